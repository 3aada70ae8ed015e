"""The lines, transformers and buses that a user names for an outage."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import abridged
from forward_pp.adapter.checks import amount_errors
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.tables import names
from forward_pp.flow.problem import Ints
from forward_pp.model.isolation import Outage

Elements = int | str | Iterable[int | str]
TABLES = {  # each with the argument that names its elements
    "line": "lines",
    "trafo": "trafos",
    "trafo3w": "trafos3w",
    "bus": "buses",
}


def find_rows(net: Any, table: str, elements: list[Any]) -> tuple[list[int], list[str]]:
    """The positions of these indices or names, and what is wrong with them."""
    if not (isinstance(net, pandapowerNet) and isinstance(net.get(table), pd.DataFrame)):
        return [], []  # the net's own checks will say so
    index, rows, unknown, errors = net[table].index, [], [], []
    by_name = defaultdict(list)
    if has_names := any(isinstance(one, str) for one in elements):
        for row, name in enumerate(names(net, table, np.arange(len(index)))):
            by_name[name.strip()].append(row)
    for one in elements:
        if isinstance(one, Integral) and not isinstance(one, bool) and one in index:
            rows.append(index.get_loc(one))
        elif isinstance(one, str) and one.strip() and (found := by_name[one.strip()]):
            rows.append(found[0])
            if len(found) > 1:
                namesakes = f"{table} {abridged(index[found])}"
                errors.append(f"{table} {one!r}: that is the name of {namesakes}; give an index")
        else:
            unknown.append(one if isinstance(one, Integral) else repr(one))
    if unknown:
        kinds = "an index or a name in" if has_names else "an index of"
        errors.append(f"{table} {abridged(unknown)}: not {kinds} net.{table}")
    return rows, errors


def outages_of(grid: Grid, table: str, rows: Ints | list[int]) -> list[Outage]:
    """An outage for each of these positions in one of the TABLES."""
    none = np.empty(0, np.int64)
    if table == "bus":
        return [Outage(none, node[None]) for node in grid.nodes.of_bus[rows]]
    windings = grid.branches.of(table).reshape(3 if table == "trafo3w" else 1, -1)
    return [Outage(branches, none) for branches in windings.T[rows]]


def priority_errors(net: Any) -> Iterator[str]:
    return amount_errors(net, "load", "priority", 1.0)


def as_list(elements: Any) -> list[Any]:
    if hasattr(elements, "tolist"):  # numpy's and pandas' arrays, also of no dimension
        elements = elements.tolist()
    is_many = isinstance(elements, Iterable) and not isinstance(elements, str)
    return list(elements) if is_many else [elements]
