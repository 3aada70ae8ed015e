"""pandapower's optimal power flow: its inputs checked, its dispatch read, its pitfalls avoided."""
