"""One module for each section of the report; each has a `run` that prints its tables."""
