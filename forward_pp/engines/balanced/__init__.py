"""The balanced AC power flow, compiled, with tap control."""
