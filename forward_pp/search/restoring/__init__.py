"""The search for the most load that the limits let back, with the fewest operations."""
