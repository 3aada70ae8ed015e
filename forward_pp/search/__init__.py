"""The searches over configurations, for any engine and objective."""
