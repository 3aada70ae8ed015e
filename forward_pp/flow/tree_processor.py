"""Tree-Processor (Algorithm 1): a tree has one flow, found by peeling its pendant nodes."""

from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Floats, Mask, Problem


class Peeled(NamedTuple):
    """What peeling leaves. A node that stays has no parent and no edge: both are -1."""

    parent: list[int]  # the node into which each node was folded
    edge: list[int]  # the edge to that parent
    values: Floats  # a node's value plus all folded into it, which is its flow to its parent


def peel(problem: Problem, closed: Mask) -> Peeled:
    """Fold pendant nodes into their neighbours until none is left; of a tree, one node stays."""
    edges = np.flatnonzero(closed)
    ends = problem.ends[edges].ravel()
    degrees = np.bincount(ends, minlength=problem.nodes)
    # Once a node has one edge left, the sum of its edges' numbers names it: no adjacency lists.
    edge_sum = np.bincount(ends, edges.repeat(2), problem.nodes).astype(np.int64).tolist()
    end_sum = (problem.ends[:, 0] + problem.ends[:, 1]).tolist()
    degree = degrees.tolist()

    parent, edge = [-1] * problem.nodes, [-1] * problem.nodes
    pendant = np.flatnonzero(degrees == 1).tolist()
    for node in pendant:
        if degree[node] == 0:  # the last node of a tree, which is the last in the queue too
            pendant.pop()
            break
        edge[node] = last_edge = edge_sum[node]
        parent[node] = neighbour = end_sum[last_edge] - node
        edge_sum[neighbour] -= last_edge
        degree[neighbour] -= 1
        if degree[neighbour] == 1:
            pendant.append(neighbour)
    return Peeled(parent, edge, fold(problem.values, pendant, parent))


def fold(values: Floats, order: list[int], into: list[int]) -> Floats:
    """Add each node's value to that of the node it folds into, in the order given."""
    folded = np.empty(values.shape)
    for index, column in enumerate(values.T.tolist()):
        for node in order:
            column[into[node]] += column[node]
        folded[:, index] = column
    return folded
