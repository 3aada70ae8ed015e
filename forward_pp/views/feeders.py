"""Which feeder supplies each node, from how far away, and in which colour it is drawn."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from forward_pp.adapter.grid import Grid
from forward_pp.adapter.tables import numbers
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.switching import CLOSED, States
from forward_pp.views.style import FEEDER_COLOURS, INK

NO_LENGTH_KM = 1e-9  # of transformers and switches; a sparse graph cannot hold a zero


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
    distance_km, order, parent, supplier = _shortest_paths(grid, closed)
    inside = grid.nodes.slack.copy()
    for node in order:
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


def _shortest_paths(grid: Grid, closed: Mask) -> tuple[Floats, Ints, Ints, Ints]:
    """Each node's distance; the supplied nodes, parents first; each one's parent and branch."""
    ends, count = grid.branches.ends, len(grid.nodes.slack)
    length_km = np.full(len(ends), NO_LENGTH_KM)
    length_km[grid.branches.of("line")] = numbers(grid.net.line, "length_km")
    # Of parallel branches keep the shortest, or the matrix would add them up.
    by_length = np.flatnonzero(closed)[length_km[closed].argsort(kind="stable")]
    used = by_length[np.unique(np.sort(ends[by_length]), axis=0, return_index=True)[1]]
    slacks = np.flatnonzero(grid.nodes.slack)
    pairs = np.r_[ends[used], np.c_[slacks, np.full(len(slacks), count)]].astype(np.int32)
    weights = np.r_[length_km[used], np.full(len(slacks), NO_LENGTH_KM)]
    graph = csr_array((weights, tuple(pairs.T)), shape=(count + 1, count + 1))
    distance_km, parent = dijkstra(graph, directed=False, indices=count, return_predecessors=True)

    reached = np.flatnonzero(parent >= 0).astype(np.int32)
    tree = csr_array((np.ones(len(reached)), (parent[reached], reached)), shape=graph.shape)
    order = breadth_first_order(tree, count, return_predecessors=False)[1 + len(slacks) :]
    supplier = np.full(count, -1)
    for child, other in (ends[used].T, ends[used].T[::-1]):
        feeds = parent[child] == other
        supplier[child[feeds]] = used[feeds]
    return distance_km[:count], order, parent[:count], supplier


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
