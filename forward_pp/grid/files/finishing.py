"""The last step for a net from one of pandapower's formats: update it, and check its frame."""

import math
from functools import cache
from numbers import Real

import pandapower as pp
import pandas as pd

from forward_pp._errors import ForwardError, raise_all


@cache
def element_tables() -> dict[str, pd.DataFrame]:
    """The empty tables that every net has."""
    return {
        name: table
        for name, table in pp.create_empty_network(add_stdtypes=False).items()
        if isinstance(table, pd.DataFrame) and not name.startswith("_")
    }


def finished(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """The net in the installed pandapower's format. The studies check the values in its tables."""
    # pandapower's decoder passes over a table that it cannot build, and leaves it a dict.
    raise_all(
        [
            f"the table {name} is damaged"
            for name, empty in element_tables().items()
            if not isinstance(net.get(name, empty), pd.DataFrame)
        ]
    )
    if net.bus.empty:
        raise ForwardError("the net has no buses")
    pp.convert_format(net)
    raise_all(
        [
            f"{name} must be a positive number, not {net[name]!r}"
            for name in ("f_hz", "sn_mva")
            if not (isinstance(net[name], Real) and 0 < net[name] < math.inf)
        ]
    )
    return net
