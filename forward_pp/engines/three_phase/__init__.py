"""The three-phase engine, on power-grid-model."""
