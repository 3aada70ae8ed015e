"""What a planner is told beside the numbers: the findings, and the verdict on them."""
