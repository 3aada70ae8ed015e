"""The methods that a pandapower user would turn to without forward-pp."""
