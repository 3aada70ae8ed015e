"""The fast search on Problem (1): annealed branch exchange."""
