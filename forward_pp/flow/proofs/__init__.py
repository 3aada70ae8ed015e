"""What can be proved about Problem (1): bounds, infeasibility and the optimum."""
