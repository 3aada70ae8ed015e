"""The one path that every study takes: read, search, verify, and gather the answer."""
