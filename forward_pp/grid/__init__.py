"""Private: all that knows pandapower's tables."""
