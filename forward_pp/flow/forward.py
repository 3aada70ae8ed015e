"""FORWARD (Algorithm 2): sample each island's edges, then rewire what is overloaded.

J. Vendrell Gallart, R. Bent and S. Kia, "FORWARD: A Feasible Radial Reconfiguration Algorithm for
Multi-Source Distribution Networks".
"""

from collections.abc import Iterator

import numpy as np

from forward_pp.flow.laplacian import currents
from forward_pp.flow.loops import spanning_forest
from forward_pp.flow.problem import Floats, Mask, Part, Problem
from forward_pp.flow.rewire import rewire
from forward_pp.flow.sampler import Sampler
from forward_pp.flow.weights import Weight, weight_function


def forward(problem: Problem, parts: list[Part], weight: Weight = "paper") -> Mask:
    """Return a spanning tree that holds every fixed edge. It may still exceed capacities."""
    closed = np.ones(problem.edges, dtype=bool)
    for part, arcs in _sample(problem, parts, weight):
        sampled = ~part.problem.switchable
        sampled[[arc >> 1 for arc in arcs]] = True
        closed[part.edges] = rewire(part.problem, _span(part.problem, sampled))
    return closed


def sampling_order(
    problem: Problem, parts: list[Part], weight: Weight = "paper"
) -> list[tuple[int, int, int]]:
    """Return the Sampler's choices as (edge, from node, to node), island by island.

    Bridges, fixed edges, edges that only complete the tree and Rewire's swaps are not among them.
    """
    order = []
    for part, arcs in _sample(problem, parts, weight):
        tails = part.nodes[part.problem.ends.ravel()].tolist()
        order += [(int(part.edges[arc >> 1]), tails[arc], tails[arc ^ 1]) for arc in arcs]
    return order


def _sample(
    problem: Problem, parts: list[Part], weight: Weight
) -> Iterator[tuple[Part, list[int]]]:
    function = weight_function(weight)
    meshed: Floats = np.zeros((problem.edges, problem.values.shape[1]))
    if parts and weight != "paper":  # Eq. (2) does not read it, which saves a sparse solve
        meshed = currents(problem)
    for part in parts:
        values = part.problem.values
        leading = int(values.any(axis=0).argmax())  # the first column that is not all zero
        sampler = Sampler(part.problem, values[:, leading], meshed[part.edges, leading], function)
        yield part, list(sampler.arcs())


def _span(problem: Problem, closed: Mask) -> Mask:
    """Join balanced polytrees and nodes without demand by the cheapest edges (Kruskal)."""
    return spanning_forest(problem.nodes, problem.ends, np.lexsort((problem.cost, ~closed)))
