"""What can be switched: the grid as arrays. It knows no pandapower."""
