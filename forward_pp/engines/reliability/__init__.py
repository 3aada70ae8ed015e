"""The reliability engine: who loses supply after each fault, and for how long."""
