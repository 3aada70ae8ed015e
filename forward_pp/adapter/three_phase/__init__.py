"""What `runpp_3ph` needs of a net, and the grid that it confirms."""
