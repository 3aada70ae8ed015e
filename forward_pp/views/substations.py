"""The substations: each slack or transformer, with the busbars that belong to it."""

from typing import NamedTuple

import numpy as np

from forward_pp.adapter.grid import Grid
from forward_pp.adapter.tables import texts
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Ints
from forward_pp.model.switching import CLOSED


class Substations(NamedTuple):
    nodes: Ints  # of each: its slack, or else its first bus at the highest voltage
    names: list[str]
    of_node: Ints  # the one in which a node lies, or -1


def find_substations(grid: Grid) -> Substations:
    """Those with a slack come first."""
    nodes, branches = grid.nodes, grid.branches
    joins = branches.is_transformer | (
        branches.is_coupler & (grid.switching.initial_states == CLOSED)
    )
    site = components(len(nodes.slack), branches.ends[joins])
    feeds = nodes.slack.copy()
    feeds[branches.ends[branches.changes_level & branches.usable]] = True
    rows = np.flatnonzero(feeds[nodes.of_bus])
    own = nodes.of_bus[rows]
    rows = rows[np.lexsort((-nodes.base_kv[own], ~nodes.slack[own]))]
    rows = rows[np.sort(np.unique(site[nodes.of_bus[rows]], return_index=True)[1])]
    number = np.full(len(site), -1)
    number[site[nodes.of_bus[rows]]] = np.arange(len(rows))
    given = texts(grid.net.bus, "substation")  # as SimBench has it
    names = [
        given[row] if isinstance(given[row], str) and given[row].strip() else grid.name("bus", row)
        for row in rows.tolist()
    ]
    return Substations(nodes.of_bus[rows], names, number[site])
