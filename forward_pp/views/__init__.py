"""An answer in words and in pictures."""
