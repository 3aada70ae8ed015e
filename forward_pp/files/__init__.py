"""Read nets in pandapower's and MATPOWER's formats, read profiles, and write nets."""

from forward_pp.files.profiles import read_profiles
from forward_pp.files.reading import read_net
from forward_pp.files.writing import NET_SUFFIXES, check_writable, replacing, write_net

__all__ = ["NET_SUFFIXES", "check_writable", "read_net", "read_profiles", "replacing", "write_net"]
