"""A problem's graph as Python lists, for the parts that walk it node by node.

Each edge e is two arcs: 2e from its first end to its second, and 2e + 1 back. So `arc >> 1` is an
arc's edge and `arc ^ 1` its reverse.
"""

from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Problem


class Adjacency(NamedTuple):
    tail: list[int]  # per arc
    head: list[int]  # per arc
    leaving: list[tuple[int, ...]]  # per node, its arcs


def adjacency(problem: Problem) -> Adjacency:
    tails = problem.ends.ravel()
    # Tuples of numbers, unlike lists, drop out of the garbage collector's passes.
    arcs = tuple(np.argsort(tails, kind="stable").tolist())
    stops = np.bincount(tails, minlength=problem.nodes).cumsum().tolist()
    leaving = [arcs[start:stop] for start, stop in zip([0, *stops], stops, strict=False)]
    return Adjacency(tails.tolist(), problem.ends[:, ::-1].ravel().tolist(), leaving)
