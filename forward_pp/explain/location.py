"""Where a crew finds a device: its station, its cable and its feeder, by name."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from forward_pp.adapter.grid import Grid
from forward_pp.flow.tree import NONE
from forward_pp.model.supply import Supply

KINDS = {"bus": "station", "line": "cable", "trafo": "transformer", "trafo3w": "transformer"}
POINTS = {
    "element_type": object,
    "element_index": "int64",
    **dict.fromkeys(("name", "location"), object),
    **dict.fromkeys(("already_open", "locked", "was_locked"), bool),
}


class Location(NamedTuple):
    stations: list[int]  # rows of net.bus: one for a switch, or those that a device joins
    cables: list[int]  # branches
    towards: list[int]  # the row of the bus at the cable's other end, for a switch on it
    feeders: list[int]  # the rows of their first lines

    def as_text(self, grid: Grid) -> str:
        tables, rows = grid.branches.table[self.cables], grid.branches.row[self.cables]
        parts = [
            ("station", "bus", self.stations),
            *((KINDS.get(one, one), one, [row]) for one, row in zip(tables, rows, strict=True)),
            ("feeder", "line", self.feeders),
        ]
        return ", ".join(
            f"{kind} {' / '.join(grid.name(table, row) for row in own)}"
            for kind, table, own in parts
            if own
        )


def location(grid: Grid, device: int, supplies: list[Supply]) -> Location:
    """Feeders are those of the first of these supplies that reaches the device."""
    switching, branches = grid.switching, grid.branches
    branch = int(switching.branch[device])
    stations, cables, towards = branches.ends[branch].tolist(), [branch], []
    if branches.table[branch] == "switch":
        stations, cables = _around_bay(grid, branch)
    elif device >= switching.branch_count:
        towards = [stations.pop(1 - switching.end[device])]
    heads = [
        _feeder_head(node, supplies) for one in (branch, *cables) for node in branches.ends[one]
    ]
    feeders = [int(branches.row[head]) for head in dict.fromkeys(heads) if head != NONE]
    return Location(_buses(grid, stations), cables, _buses(grid, towards), feeders)


def _buses(grid: Grid, nodes: list[int]) -> list[int]:
    return [row for node in nodes for row in np.flatnonzero(grid.nodes.of_bus == node).tolist()]


def _feeder_head(node: int, supplies: list[Supply]) -> int:
    return next(
        (int(supply.feeder_head[node]) for supply in supplies if supply.supplied[node]), NONE
    )


def _around_bay(grid: Grid, coupler: int) -> tuple[list[int], list[int]]:
    """Follow a bus-bus switch's bay both ways, to the busbars and the branches that it joins."""
    branches, stations, cables = grid.branches, [], []
    for node in branches.ends[coupler].tolist():
        passed = [coupler]
        while grid.nodes.bay[node]:
            onward = np.setdiff1d(np.flatnonzero((branches.ends == node).any(axis=1)), passed)
            if not len(onward) or branches.table[onward[0]] != "switch":
                cables += onward.tolist()
                break
            passed.append(onward[0])
            node = branches.ends[onward[0]].sum() - node
        else:
            stations.append(node)
    return stations or branches.ends[coupler].tolist(), cables


def point_table(
    grid: Grid, points: list[int], supplies: list[Supply], locked: bool
) -> pd.DataFrame:
    """Build the table of `Result.isolation_points`."""
    switching, was_locked, rows = grid.switching, grid.locked_by_user, []
    for device in points:
        table, row = switching.table[device], switching.row[device]
        element = table, grid.net[table].index[row], grid.names(table)[row]
        locks = locked or was_locked[device], was_locked[device]
        where = location(grid, device, supplies).as_text(grid)
        rows.append((*element, where, not switching.closed[device], *locks))
    return pd.DataFrame(rows, columns=list(POINTS)).astype(POINTS)
