"""Searches over switch configurations, for any power flow engine and objective."""
