"""pandapower: its tables in, its power flow and OPF, and the states back."""
