"""Shorten the loops before a search, by merging edges in series that may not open.

Edges of costs a and b around a node of value v become one of cost a + b. The neighbour beyond a
takes b/(a + b) of v and the other the rest, which changes the cost of every tree by one constant.
"""

import numpy as np

from forward_pp.flow.problem import Floats, Ints, Mask, Part, Problem, adjacency
from forward_pp.flow.tree import NONE
from forward_pp.runtime.compiled import kernel


def shrink_chains(part: Part) -> Part:
    """Remove each node that only joins two fixed edges. Capacities are dropped.

    With two costs on each edge, the columns would have to be shared out apart, so none is removed.
    """
    problem = part.problem
    degree = np.bincount(problem.ends.ravel(), minlength=problem.nodes)
    fixed = np.flatnonzero(~problem.switchable)
    fixed_degree = np.bincount(problem.ends[fixed].ravel(), minlength=problem.nodes)
    inside = (degree == 2) & (fixed_degree == 2) & (problem.zero_sequence_cost is None)
    ends, cost, values = problem.ends.copy(), problem.cost.copy(), problem.values.copy()
    kept = np.ones(problem.edges, bool)
    if inside.any():
        graph = adjacency(problem)
        nodes = np.flatnonzero(inside)
        edges_at = np.full((problem.nodes, 2), NONE)
        edges_at[nodes] = graph.leaving[graph.first[nodes, None] + (0, 1)] >> 1
        _merge_in_series(edges_at, ends, cost, values, kept)

    renumbered = np.cumsum(~inside) - 1
    shrunk = Problem(
        ends=renumbered[ends[kept]],
        cost=cost[kept],
        capacity=np.full(kept.sum(), np.inf),
        switchable=problem.switchable[kept],
        values=values[~inside],
        zero_sequence_cost=problem.zero_sequence_cost,
    )
    return Part(shrunk, part.nodes[~inside], part.edges[kept])


@kernel
def _merge_in_series(edges_at: Ints, ends: Ints, cost: Floats, values: Floats, kept: Mask) -> None:
    for node in range(len(edges_at)):
        stays, goes = edges_at[node, 0], edges_at[node, 1]
        if stays == NONE:
            continue
        near, far = ends[stays, 0] + ends[stays, 1] - node, ends[goes, 0] + ends[goes, 1] - node
        total = cost[stays] + cost[goes]
        share = cost[goes] / total if total else 0.5
        for column in range(values.shape[1]):
            values[near, column] += share * values[node, column]
            values[far, column] += (1 - share) * values[node, column]
        ends[stays, 0], ends[stays, 1], cost[stays], kept[goes] = near, far, total, False
        for side in range(2):
            if edges_at[far, side] == goes:
                edges_at[far, side] = stays
