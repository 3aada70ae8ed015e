"""The algorithms of the FORWARD paper, and the data structures that keep them fast."""
