"""What the command does once `cli.py` has read its arguments."""
