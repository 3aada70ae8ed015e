"""Loops and connectivity: branch exchanges, independent regions, components and forests."""

import math
from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Floats, Ints, Mask, Problem
from forward_pp.flow.tree import (
    Loop,
    Tree,
    evaluate_loop,
    flow_cost,
    root_tree,
    scratch_loop,
    squared_flow,
    trace_loop,
)
from forward_pp.runtime.compiled import inner, kernel


class Exchanges(NamedTuple):
    """Pairs of a tie and an edge on its loop."""

    tie: Ints
    edge: Ints
    change: Floats  # in cost, if the tie is closed and the edge opened
    error_scale: Floats  # the size of the terms that cancel in `change`


def exchanges(problem: Problem, closed: Mask, ties: Ints) -> Exchanges:
    """List every way to close one of the ties and open a switchable edge on its loop."""
    tree, room = root_tree(problem, closed), 64 * len(ties)
    while True:
        found = Exchanges(*np.empty((2, room), np.int64), *np.empty((2, room)))
        count = _list_exchanges(tree, ties, scratch_loop(problem), found)
        if count <= room:
            keep = np.flatnonzero(problem.switchable[found.edge[:count]])
            return Exchanges(*(column[keep] for column in found))  # type: ignore[arg-type]
        room = count


def regions(problem: Problem, one: Mask, other: Mask) -> Ints:
    """Label the edges so that each label's edges can be taken from either tree on their own.

    The labels are the biconnected blocks of the two trees' union. An edge that only `one` closes
    lies on the loop of an edge that only `other` closes, so it shares that edge's label.
    """
    label = np.arange(problem.edges)
    _join_loops(root_tree(problem, one), np.flatnonzero(other & ~one), scratch_loop(problem), label)
    return label


def combine(problem: Problem, best: Tree, found: Tree) -> Mask:
    """Take the better of two trees in each region: less overload, then less cost, else `best`."""
    closed, label = best.closed.copy(), np.arange(problem.edges)
    _join_loops(best, np.flatnonzero(found.closed & ~closed), scratch_loop(problem), label)
    scores = np.zeros((problem.edges, 2, 2))
    _take_better(best, found, problem.tolerant_capacity, label, scores, closed)
    return closed


def components(nodes: int, ends: Ints) -> Ints:
    """Label the connected components of a graph, in the order of their lowest nodes."""
    label = np.arange(nodes)
    _kruskal(
        np.array(ends, np.int64, order="C"), np.arange(len(ends)), label, np.empty(len(ends), bool)
    )
    return label


def spanning_forest(nodes: int, ends: Ints, preference: Ints) -> Mask:
    """Take the edges in order of preference, unless they close a loop (Kruskal)."""
    taken = np.zeros(len(ends), bool)
    _kruskal(np.array(ends, np.int64, order="C"), preference, np.arange(nodes), taken)
    return taken


def on_loops(nodes: int, ends: Ints) -> Mask:
    """Mask the edges of a graph that lie on a loop."""
    forest = spanning_forest(nodes, ends, np.arange(len(ends)))
    label = regions(Problem.of_graph(nodes, ends), forest, ~forest)
    return ~forest[label]


def loops_among(chosen: Mask, nodes: int, ends: Ints) -> Mask:
    """Mask the edges that lie on a loop of chosen edges only."""
    found = np.zeros(len(ends), bool)
    found[chosen] = on_loops(nodes, ends[chosen])
    return found


@kernel
def _list_exchanges(tree: Tree, ties: Ints, loop: Loop, found: Exchanges) -> int:
    count = 0
    for tie in ties:
        split, size = trace_loop(tree, tie, loop)
        evaluate_loop(tree, tie, loop, split, size)
        drop = 0.0
        for position in range(size):
            node = loop.nodes[position]
            drop += tree.cost[tree.via[node]] * math.sqrt(squared_flow(tree, node))
        for position in range(size):
            if count < len(found.tie):
                found.tie[count], found.edge[count] = tie, tree.via[loop.nodes[position]]
                found.change[count] = loop.change[position]
                found.error_scale[count] = (
                    2.0 * drop * math.sqrt(squared_flow(tree, loop.nodes[position]))
                )
            count += 1
    return count


@inner
def leader_of(leader: Ints, item: int) -> int:
    while leader[item] != item:
        leader[item] = leader[leader[item]]
        item = leader[item]
    return item


@kernel
def _join_loops(tree: Tree, ties: Ints, loop: Loop, leader: Ints) -> None:
    for tie in ties:
        for position in range(trace_loop(tree, tie, loop)[1]):
            leader[leader_of(leader, tree.via[loop.nodes[position]])] = tie
    for edge in range(len(leader)):
        leader[edge] = leader_of(leader, edge)


@kernel
def _take_better(
    best: Tree, found: Tree, capacity: Floats, label: Ints, scores: Floats, closed: Mask
) -> None:
    for which in range(2):
        tree = found if which else best
        for node in range(1, len(tree.via)):
            edge, squared = tree.via[node], squared_flow(tree, node)
            scores[label[edge], which, 0] += max(math.sqrt(squared) - capacity[edge], 0.0)
            scores[label[edge], which, 1] += flow_cost(tree, node, squared)
    for edge in range(len(closed)):
        ours, theirs = scores[label[edge], 0], scores[label[edge], 1]
        differs = abs(theirs[0] - ours[0]) > 1e-9 * ours[0]
        is_better = theirs[0] < ours[0] if differs else theirs[1] < ours[1] * (1 - 1e-10)
        if is_better:
            closed[edge] = found.closed[edge]


@kernel
def _kruskal(ends: Ints, preference: Ints, leader: Ints, taken: Mask) -> None:
    """Fill `taken`, and turn `leader` into the labels of the components."""
    for edge in preference:
        one, other = leader_of(leader, ends[edge, 0]), leader_of(leader, ends[edge, 1])
        taken[edge] = one != other
        leader[max(one, other)] = min(one, other)
    count = 0
    for node in range(len(leader)):  # a lower node has its label already
        is_lowest = leader[node] == node
        leader[node] = count if is_lowest else leader[leader[node]]
        count += is_lowest
