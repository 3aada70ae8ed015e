"""Pre-Processor (Algorithm 3): pendant trees are in every answer, so set them aside."""

import numpy as np

from forward_pp.flow.problem import Floats, Ints, Part, Problem
from forward_pp.flow.tree_processor import peel


def two_core(problem: Problem) -> Part:
    """Return what is left without pendant trees, each tree's value moved to where it hangs."""
    peeled = peel(problem, np.ones(problem.edges, dtype=bool))
    stays = np.array(peeled.parent) < 0
    nodes = np.flatnonzero(stays)
    edges = np.flatnonzero(stays[problem.ends[:, 0]] & stays[problem.ends[:, 1]])
    renumbered = np.cumsum(stays) - 1
    core = piece(problem, edges, renumbered[problem.ends[edges]], peeled.values[nodes])
    return Part(core, nodes, edges)


def piece(problem: Problem, edges: Ints, ends: Ints, values: Floats) -> Problem:
    """The problem on some of the edges, given their ends and the values in its own numbering."""
    return Problem(
        ends, problem.cost[edges], problem.capacity[edges], problem.switchable[edges], values
    )
