"""FORWARD (Algorithm 2): sample each island's edges, then rewire what is overloaded.

J. Vendrell Gallart, R. Bent and S. Kia, "FORWARD: A Feasible Radial Reconfiguration Algorithm for
Multi-Source Distribution Networks".
"""

import numpy as np

from forward_pp.flow.laplacian import currents
from forward_pp.flow.loops import spanning_forest
from forward_pp.flow.paper.rewire import rewire
from forward_pp.flow.paper.sampler import cheapest_first, sample
from forward_pp.flow.paper.weights import Weight, weighing
from forward_pp.flow.problem import Floats, Ints, Mask, Part, Problem


def forward(problem: Problem, parts: list[Part], weight: Weight = "paper") -> Mask:
    """A spanning tree that holds every fixed edge. It may still exceed capacities."""
    closed = np.ones(problem.edges, dtype=bool)
    for part, arcs in zip(parts, sampled_arcs(problem, parts, weight), strict=True):
        sampled = ~part.problem.switchable
        sampled[arcs >> 1] = True
        closed[part.edges] = rewire(part.problem, _span(part.problem, sampled))
    return closed


def sampled_arcs(problem: Problem, parts: list[Part], weight: Weight) -> list[Ints]:
    """The Sampler's choices on each island, in order."""
    meshed: Floats = np.zeros((problem.edges, problem.values.shape[1]))
    if parts and weight != "paper":  # Eq. (2) does not read it, which saves a sparse solve
        meshed = currents(problem)
    arcs = []
    with weighing(weight) as weigher:
        for island, _, edges in parts:
            leading = int(island.values.any(axis=0).argmax())  # the first column not all zero
            arcs.append(
                sample(
                    island.with_one_cost(),
                    island.values[:, leading],
                    meshed[edges, leading],
                    weigher,
                )
            )
    return arcs


def _span(problem: Problem, closed: Mask) -> Mask:
    """Join balanced polytrees and nodes without demand by the cheapest edges (Kruskal)."""
    order = cheapest_first(problem)
    order = order[np.argsort(~closed[order], kind="stable")]
    return spanning_forest(problem.nodes, problem.ends, order)
