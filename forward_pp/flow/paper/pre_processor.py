"""Pre-Processor (Algorithm 3): pendant trees are in every answer, so set them aside."""

import numpy as np

from forward_pp.flow.problem import Floats, Ints, Part, Problem
from forward_pp.runtime.compiled import kernel


def two_core(problem: Problem) -> Part:
    """What is left without pendant trees, each tree's value moved to where it hangs."""
    degree, neighbours = np.zeros((2, problem.nodes), np.int64)
    values = np.array(problem.values, order="C")
    _peel(np.array(problem.ends, order="C"), values, degree, neighbours)
    stays = degree > 0
    nodes = np.flatnonzero(stays)
    edges = np.flatnonzero(stays[problem.ends[:, 0]] & stays[problem.ends[:, 1]])
    renumbered = np.cumsum(stays) - 1
    core = piece(problem, edges, renumbered[problem.ends[edges]], values[nodes])
    return Part(core, nodes, edges)


def piece(problem: Problem, edges: Ints, ends: Ints, values: Floats) -> Problem:
    """The problem on some of the edges, given their ends and the values in its own numbering."""
    own = problem.cost[edges], problem.capacity[edges], problem.switchable[edges]
    zero_sequence_cost = (
        None if problem.zero_sequence_cost is None else problem.zero_sequence_cost[edges]
    )
    return Problem(ends, *own, values, zero_sequence_cost)


@kernel
def _peel(ends: Ints, values: Floats, degree: Ints, neighbours: Ints) -> None:
    """Once a node has one neighbour left, the sum of their numbers names it."""
    for edge in range(len(ends)):
        for end in range(2):
            degree[ends[edge, end]] += 1
            neighbours[ends[edge, end]] += ends[edge, 1 - end]
    for node in range(len(degree)):
        while degree[node] == 1:
            neighbour = neighbours[node]
            for column in range(values.shape[1]):
                values[neighbour, column] += values[node, column]
            degree[node] = 0
            degree[neighbour] -= 1
            neighbours[neighbour] -= node
            node = neighbour
