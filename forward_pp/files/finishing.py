"""Convert a net read from JSON or Excel to the installed format, and check its structure."""

import math
import reprlib
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from numbers import Real
from typing import Any

import pandapower as pp
import pandas as pd

from forward_pp._errors import InputError, raise_all
from forward_pp.files.failures import naming

_BUS_COLUMNS = {"bus", "from_bus", "hv_bus", "bus_dc"}


@cache
def element_tables() -> dict[str, pd.DataFrame]:
    """Return the empty tables that every net has."""
    return {
        name: table
        for name, table in pp.create_empty_network(add_stdtypes=False).items()
        if isinstance(table, pd.DataFrame) and not name.startswith("_")
    }


def naming_version(parameters: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Let each failure give the file's version, unless that is the installed one."""
    version = parameters.get("version", pp.__version__)
    form = parameters.get("format_version", pp.__format_version__)
    origin = f"saved by pandapower {version}"
    if form != pp.__format_version__:
        origin += f" in format {form}"
    elif version == pp.__version__:
        return nullcontext()
    return naming(origin, f"the installed pandapower {pp.__version__} cannot convert it")


def finished(net: pp.pandapowerNet, tables: Iterable[str], notes: list[str]) -> pp.pandapowerNet:
    """Convert the net to the installed pandapower's format. `tables` are those in its file."""
    # pandapower's decoder passes over a table that it cannot build, and leaves it a dict.
    raise_all(
        [
            f"the table {name} is damaged: pandapower reads it as {reprlib.repr(net[name])}"
            for name in dict.fromkeys([*element_tables(), *tables])
            if name in net and not isinstance(net[name], pd.DataFrame)
        ]
    )
    if net.bus.empty:
        raise InputError("the net has no buses")
    pp.convert_format(net)
    raise_all(
        [
            f"{name} must be a positive number, not {net[name]!r}"
            for name in ("f_hz", "sn_mva")
            if not (isinstance(net[name], Real) and 0 < net[name] < math.inf)
        ]
        + [
            f"{name} has the column p_kw of pandapower 1 instead of p_mw, but the file is not "
            "marked as saved by that version"
            for name in ("load", "sgen", "gen")
            if "p_kw" in net[name] and "p_mw" not in net[name]
        ]
    )
    notes += [
        f"{name!r} is not a table of pandapower {pp.__version__}, so no power flow uses its rows"
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and len(table) and name not in element_tables()
        if _BUS_COLUMNS.intersection(table.columns)
    ]
    return net
