"""A problem's graph as arcs, for the parts that walk it node by node.

Each edge e is two arcs: 2e from its first end to its second, and 2e + 1 back. So `arc >> 1` is an
arc's edge and `arc ^ 1` its reverse.
"""

from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Ints, Problem


class Adjacency(NamedTuple):
    tail: Ints  # of each arc; its head is its reverse's tail
    first: Ints  # node i's arcs are leaving[first[i]:first[i + 1]]
    leaving: Ints


def adjacency(problem: Problem) -> Adjacency:
    tail = problem.ends.flatten()
    first = np.zeros(problem.nodes + 1, np.int64)
    np.cumsum(np.bincount(tail, minlength=problem.nodes), out=first[1:])
    return Adjacency(tail, first, np.argsort(tail, kind="stable"))
