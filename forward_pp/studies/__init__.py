"""Private: one file for each question that a planner asks."""
