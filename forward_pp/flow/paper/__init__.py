"""FORWARD, a file for each of the paper's algorithms, and the structures that keep it fast."""
