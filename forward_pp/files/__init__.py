"""Nets in files: reading pandapower's and MATPOWER's formats, and writing pandapower's."""

from forward_pp.files.reading import read_net
from forward_pp.files.writing import NET_SUFFIXES, check_writable, replacing, write_net

__all__ = ["NET_SUFFIXES", "check_writable", "read_net", "replacing", "write_net"]
