"""Which feeder supplies each node, from how far away, and in which colour it is drawn."""

from typing import NamedTuple

import numpy as np

from forward_pp.adapter.grid import Grid
from forward_pp.adapter.tables import numbers
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.supply import Supply
from forward_pp.model.switching import CLOSED, States
from forward_pp.views.style import FEEDER_COLOURS, INK

NO_LENGTH_KM = 1e-9  # of transformers and switches, so that a far end is always farther


class Feeders(NamedTuple):
    """A feeder is a line that leaves a substation, with all that it supplies."""

    heads: Ints  # the first branch of each
    of_node: Ints  # -1 in a substation, and where there is no supply
    of_branch: Ints  # of a closed branch; otherwise -1
    distance_km: Floats  # of each node from its slack, along the lines; infinite if it is dark
    colours: list[str]  # of each feeder, and lastly of the substations, so that -1 finds it

    @property
    def lit(self) -> Mask:
        return np.isfinite(self.distance_km)


def find_feeders(grid: Grid, states: States, earlier: Feeders | None = None) -> Feeders:
    """Feeders that were there `earlier` keep their colours, as far as they can."""
    ends, is_line = grid.branches.ends, grid.branches.table == "line"
    closed = (states == CLOSED) & (grid.branches.table != "xward")  # its branch leads to no bus
    supply = Supply(grid.nodes, grid.branches, np.where(closed, CLOSED, 0).astype(np.int8))
    order, parent, supplier = supply.order, supply.parent, supply.via
    length_km = np.full(len(ends), NO_LENGTH_KM)
    length_km[is_line] = numbers(grid.net.line, "length_km")
    inside, distance_km = grid.nodes.slack.copy(), np.where(grid.nodes.slack, 0.0, np.inf)
    for node in order:
        distance_km[node] = distance_km[parent[node]] + length_km[supplier[node]]
        inside[node] = inside[parent[node]] and not is_line[supplier[node]]
    firsts = order[inside[parent[order]] & ~inside[order]]
    if len(firsts) == 1:  # one colour would say nothing, so colours start at the first fork
        children = np.bincount(parent[order], minlength=len(parent))
        forks = order[(children[order] > 1) & ~inside[order]]
        firsts = order[parent[order] == forks[0]] if len(forks) else firsts
    firsts = firsts[supplier[firsts].argsort()]

    of_node = np.full(len(parent), -1)
    of_node[firsts] = np.arange(len(firsts))
    for node in order[of_node[order] < 0]:
        of_node[node] = of_node[parent[node]]
    far_end = ends[np.arange(len(ends)), distance_km[ends].argmax(axis=1)]
    of_branch = np.where(closed, of_node[far_end], -1)
    heads = supplier[firsts]
    had = dict(zip(earlier.heads, earlier.colours, strict=False)) if earlier else {}
    colours = _colours(parent[firsts], of_node[ends], [had.get(head) for head in heads])
    return Feeders(heads, of_node, of_branch, distance_km, [*colours, INK])


def _colours(busbars: Ints, touching: Ints, wishes: list[str | None]) -> list[str]:
    """Where colours must repeat, keep them apart across ties, and then on one busbar."""
    neighbours: list[list[int]] = [[] for _ in busbars]
    for one, other in np.unique(np.sort(touching), axis=0).tolist():
        if 0 <= one < other:
            neighbours[other].append(one)
    palette = len(FEEDER_COLOURS)
    chosen = np.zeros(len(busbars), int)
    used = np.array([wishes.count(colour) for colour in FEEDER_COLOURS])
    on_busbar = {busbar: np.zeros(palette) for busbar in busbars.tolist()}
    for feeder, busbar in enumerate(busbars.tolist()):
        across_ties = np.bincount(chosen[neighbours[feeder]], minlength=palette)
        unwished = np.array([colour != wishes[feeder] for colour in FEEDER_COLOURS])
        chosen[feeder] = colour = np.lexsort((used, on_busbar[busbar], unwished, across_ties))[0]
        used[colour] += 1
        on_busbar[busbar][colour] += 1
    return [FEEDER_COLOURS[colour] for colour in chosen]
