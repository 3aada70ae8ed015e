"""Nets in files: reading pandapower's and MATPOWER's formats, and writing pandapower's."""

from forward_pp.grid.files.reading import read_net

__all__ = ["read_net"]
