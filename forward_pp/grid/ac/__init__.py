"""The compiled AC power flow, and the search that it guides."""
