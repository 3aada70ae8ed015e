"""Problem (1) of the FORWARD paper on arrays: the lossless model. Nothing here uses pandapower."""
