"""Private: the paper's Problem (1) on arrays. Nothing here knows pandapower."""
