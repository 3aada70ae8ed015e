"""Where a crew finds a device: its station, its cable and its feeder, by name."""

import numpy as np

from forward_pp.adapter.grid import Grid
from forward_pp.flow.tree import NONE
from forward_pp.model.supply import Supply

KINDS = {"line": "cable", "trafo": "transformer", "trafo3w": "transformer"}


def location(grid: Grid, device: int, supplies: list[Supply]) -> str:
    """Feeders are those of the first of these supplies that reaches the device."""
    switching, branches = grid.switching, grid.branches
    branch = int(switching.branch[device])
    ends = branches.ends[branch].tolist()
    if branches.table[branch] == "switch":
        stations, cables = _around_bay(grid, branch)
    else:
        is_flag, cables = device < switching.branch_count, [branch]
        stations = ends if is_flag else [ends[switching.end[device]]]
    buses = [row for node in stations for row in np.flatnonzero(grid.nodes.of_bus == node).tolist()]
    parts = [("station", [_name(grid, "bus", row) for row in buses])]
    for cable in cables:
        table = branches.table[cable]
        parts.append((KINDS.get(table, table), [_name(grid, table, branches.row[cable])]))
    heads = [
        _feeder_head(node, supplies) for one in (branch, *cables) for node in branches.ends[one]
    ]
    heads = [head for head in dict.fromkeys(heads) if head != NONE]
    parts.append(("feeder", [_name(grid, "line", branches.row[head]) for head in heads]))
    return ", ".join(f"{kind} {' / '.join(labels)}" for kind, labels in parts if labels)


def _name(grid: Grid, table: str, row: int) -> str:
    return grid.names(table)[row] or grid.label(table, row)


def _feeder_head(node: int, supplies: list[Supply]) -> int:
    return next((int(supply.feeder_head[node]) for supply in supplies if supply.lit[node]), NONE)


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
