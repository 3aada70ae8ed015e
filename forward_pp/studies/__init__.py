"""A file for each question that a planner asks."""
