"""Shorten the loops before a search, by merging edges in series that may not open."""

import numpy as np

from forward_pp.flow.problem import Part, Problem


def shrink_chains(part: Part) -> Part:
    """Remove each node that only joins two fixed edges. Capacities are dropped.

    Sharing the node's value between its neighbours, the nearer taking more, changes the cost of
    every tree by one constant.
    """
    problem = part.problem
    degree = np.bincount(problem.ends.ravel(), minlength=problem.nodes)
    fixed = np.flatnonzero(~problem.switchable)
    fixed_degree = np.bincount(problem.ends[fixed].ravel(), minlength=problem.nodes)
    inside = (degree == 2) & (fixed_degree == 2)
    ends, cost, values = problem.ends.copy(), problem.cost.copy(), problem.values.copy()
    edges_at: dict[int, list[int]] = {node: [] for node in np.flatnonzero(inside).tolist()}
    for edge, pair in zip(fixed.tolist(), ends[fixed].tolist(), strict=True):
        for node in pair:
            edges_at.get(node, []).append(edge)

    kept = np.ones(problem.edges, bool)
    for node, (stays, goes) in edges_at.items():
        near, far = (int(ends[edge, 0] + ends[edge, 1]) - node for edge in (stays, goes))
        total = cost[stays] + cost[goes]
        share = cost[goes] / total if total else 0.5
        values[near] += share * values[node]
        values[far] += (1 - share) * values[node]
        ends[stays], cost[stays], kept[goes] = (near, far), total, False
        if far in edges_at:
            edges_at[far][edges_at[far].index(goes)] = stays

    renumbered = np.cumsum(~inside) - 1
    shrunk = Problem(
        ends=renumbered[ends[kept]],
        cost=cost[kept],
        capacity=np.full(kept.sum(), np.inf),
        switchable=problem.switchable[kept],
        values=values[~inside],
    )
    return Part(shrunk, part.nodes[~inside], part.edges[kept])
