"""Rewire (Algorithm 7): swap edges until no capacity is exceeded, or the work allowed is spent.

The paper leaves nodes short of supply and reroutes a surplus to them. Here every node is supplied,
so the same fault shows as an overloaded edge, and a swap around a loop moves flow off that edge.
"""

import numpy as np

from forward_pp.flow.problem import Floats, Ints, Mask, Problem
from forward_pp.flow.tree import tolerant_capacity
from forward_pp.flow.tree_processor import peel

# Feasibility is NP-complete, so the work is capped. Its unit is one edge of a loop walked.
SWEEPS = 20
BASE_WORK = 5000
WORK_PER_EDGE = 6
WORK_PER_PRICING = 50
MOST_OPENINGS = 24  # priced on one loop


def rewire(problem: Problem, closed: Mask) -> Mask:
    """Return the least overloaded tree found from `closed`, which is left as it is."""
    if np.isinf(problem.capacity).all():
        return closed
    tree = _Tree(problem, closed)
    best, least = closed, tree.excess().sum()
    work = BASE_WORK + WORK_PER_EDGE * problem.edges
    for _ in range(SWEEPS if problem.loops > 1 else 1):
        if least == 0 or work <= 0:
            break
        for tie in np.flatnonzero(~tree.closed).tolist():
            work -= tree.relieve(tie)
            if work <= 0 or not tree.overloaded:
                break
        excess = tree.excess()
        if excess.sum() < least:
            best, least = tree.closed.copy(), excess.sum()
        # An edge that stays overloaded counts for more, until relieving it is worth overloading
        # another. That finds repairs of several swaps, as in the paper's example.
        tree.penalty[excess > 0] *= 2
    return best


class _Tree:
    """A rooted spanning tree with its flows, kept up to date through swaps."""

    def __init__(self, problem: Problem, closed: Mask) -> None:
        self.problem = problem
        self.closed = closed.copy()
        self.limit = tolerant_capacity(problem)
        self.penalty = np.ones(problem.edges)
        self.parent, self.edge, upward = peel(problem, closed)
        edges = np.array(self.edge)
        nodes = np.flatnonzero(edges >= 0)
        self.flow = np.zeros((problem.edges, upward.shape[1]))
        self.flow[edges[nodes]] = upward[nodes] * self._direction(edges[nodes], nodes)
        self.overloaded = set(np.flatnonzero(self.excess()).tolist())

    def excess(self) -> Floats:
        return np.maximum(_size(self.flow) - self.limit, 0.0)

    def relieve(self, tie: int) -> int:
        """Close a tie and open another edge of its loop, if that helps. Return the work done."""
        first, second = self.problem.ends[tie].tolist()
        rising, falling = self._paths_to_meeting(second, first)
        loop = [tie, *(self.edge[node] for node in rising + falling)]
        if self.overloaded.isdisjoint(loop):
            return len(loop)

        edges = np.array(loop)
        direction = self._direction(edges, np.array([first, *rising, *falling]))
        direction[1 + len(rising) :] *= -1
        around = self.flow[edges] * direction
        opened = self._best_opening(edges, around)
        if opened > 0:
            self.flow[edges] = (around - around[opened]) * direction
            self.closed[tie], self.closed[loop[opened]] = True, False
            self.overloaded.difference_update(loop)
            self.overloaded.update(edges[_size(self.flow[edges]) > self.limit[edges]].tolist())
            if opened <= len(rising):
                self._hang(rising[:opened], first, tie)
            else:
                self._hang(falling[: opened - len(rising)], second, tie)
        return WORK_PER_PRICING + 2 * len(loop)

    def _best_opening(self, edges: Ints, around: Floats) -> int:
        """The place on a loop to open, given the flows around it; place 0 is open now."""
        places = np.flatnonzero(self.problem.switchable[edges])
        if len(places) > MOST_OPENINGS:  # those that shift the least flow, place 0 among them
            places = places[_size(around[places]).argsort(kind="stable")[:MOST_OPENINGS]]
        # Opening an edge takes its flow off every edge of the loop.
        size = _size(around - around[places, None])
        overload = np.maximum(size - self.limit[edges], 0.0) @ self.penalty[edges]
        return int(places[np.lexsort((size**2 @ self.problem.cost[edges], overload))[0]])

    def _direction(self, edges: Ints, leaving: Ints) -> Floats:
        """A column with 1 where an edge's positive flow leaves the given node, and else -1."""
        return np.where(self.problem.ends[edges, 0] == leaving, 1.0, -1.0)[:, None]

    def _paths_to_meeting(self, one: int, other: int) -> tuple[list[int], list[int]]:
        """The nodes from each of two nodes up to, but without, their nearest common ancestor."""
        paths = [one], [other]
        seen = {one, other}
        while True:  # climb in turns, so that the work follows the loop and not the tree's depth
            for path in paths:
                above = self.parent[path[-1]]
                if above in seen:
                    beyond = paths[path is paths[0]]
                    del beyond[beyond.index(above) :]
                    return paths
                if above >= 0:
                    seen.add(above)
                    path.append(above)

    def _hang(self, path: list[int], parent: int, edge: int) -> None:
        """Hang a rising path from a new parent by its lowest node, which turns it upside down."""
        for node in path:
            self.parent[node], parent = parent, node
            self.edge[node], edge = edge, self.edge[node]


def _size(flows: Floats) -> Floats:
    return np.sqrt(np.einsum("...k,...k", flows, flows))
