"""Read a net from a file."""

import os
from pathlib import Path

import pandapower as pp

from forward_pp.grid.files.m_file import case_fields
from forward_pp.grid.files.matpower_net import net_from_case
from forward_pp.grid.files.text import decode


def read_net(path: str | os.PathLike[str]) -> pp.pandapowerNet:
    """Read a pandapower JSON file or a MATPOWER .m file."""
    text, _ = decode(Path(path).read_bytes())
    if Path(path).suffix.lower() == ".json":
        return pp.from_json_string(text, convert=True)
    return net_from_case(case_fields(text))
