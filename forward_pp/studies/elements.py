"""The lines, transformers and buses that a user names for an outage."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import abridged
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.tables import names
from forward_pp.model.isolation import Outage
from forward_pp.options import OUTAGE_TABLES

Selection = int | str | Iterable[int | str]


class Chosen(NamedTuple):
    rows: dict[str, list[int]]  # the positions in each table
    errors: list[str]

    def outages(self, grid: Grid) -> list[Outage]:
        """Return an outage for each element."""
        none, outages = np.empty(0, np.int64), []
        for table, rows in self.rows.items():
            if table == "bus":
                outages += [Outage(none, node[None]) for node in grid.nodes.of_bus[rows]]
            else:
                outages += [Outage(own, none) for own in grid.branches.windings(table).T[rows]]
        return outages

    def table(self, net: pandapowerNet) -> pd.DataFrame:
        """List the elements. Those of the first table keep their index, and others get labels."""
        first, found = next(iter(self.rows)), []
        for table, rows in self.rows.items():
            named = zip(names(net, table, np.array(rows, int)), net[table].index[rows], strict=True)
            found += [(name, table, int(index)) for name, index in named]
        labels = [index if table == first else f"{table} {index}" for _, table, index in found]
        dtypes = {"name": object, "element_type": object, "element_index": "int64"}
        index = pd.Index(labels, None if labels else "int64", name=first)
        return pd.DataFrame(found, index, list(dtypes)).astype(dtypes)


def named_together(net: Any, *selections: Selection) -> Chosen:
    """Find the elements of one outage, from a selection for each of the OUTAGE_TABLES."""
    wanted = dict(zip(OUTAGE_TABLES, map(_as_list, selections), strict=True))
    if not any(wanted.values()):
        return Chosen({}, ["name at least one element, in lines, trafos, trafos3w or buses"])
    return _find(net, wanted)


def each_of(net: Any, element: Any, index: Selection | None) -> Chosen:
    """Find the elements to study in turn. Three-winding transformers count as "trafo" too."""
    if not (isinstance(element, str) and element in OUTAGE_TABLES):
        return Chosen({}, [f'element must be "line", "trafo", "trafo3w" or "bus", not {element!r}'])
    if index is None:
        return _find(net, dict.fromkeys([element, "trafo3w"] if element == "trafo" else [element]))
    wanted: dict[str, list[Any]] = {element: []}
    for one in _as_list(index):
        if element == "trafo" and (label := re.fullmatch(r"trafo3w (\d+)", str(one))):
            wanted.setdefault("trafo3w", []).append(int(label[1]))
        else:
            wanted[element].append(one)
    return _find(net, wanted)


def _find(net: Any, wanted: Mapping[str, list[Any] | None]) -> Chosen:
    found = {table: _find_rows(net, table, elements) for table, elements in wanted.items()}
    errors = [one for _, own in found.values() for one in own]
    return Chosen({table: [*dict.fromkeys(rows)] for table, (rows, _) in found.items()}, errors)


def _find_rows(net: Any, table: str, elements: list[Any] | None) -> tuple[list[int], list[str]]:
    """Return the positions of these indices or names, or of all, and what is wrong with them."""
    if not (isinstance(net, pandapowerNet) and isinstance(net.get(table), pd.DataFrame)):
        return [], []  # the net's own checks will say so
    if elements is None:
        return [*range(len(net[table]))], []
    index, rows, unknown, errors = net[table].index, [], [], []
    if len(elements) > 1 and all(isinstance(one, bool) for one in elements):
        return [], [f"{table}: give indices or names, not a mask; use net.{table}.index[mask]"]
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
        errors.append(f"{table} {abridged(unknown)}: this is not {kinds} net.{table}")
    return rows, errors


def _as_list(elements: Any) -> list[Any]:
    if hasattr(elements, "tolist"):  # numpy's and pandas' arrays, also of no dimension
        elements = elements.tolist()
    is_many = isinstance(elements, Iterable) and not isinstance(elements, str)
    return list(elements) if is_many else [elements]
