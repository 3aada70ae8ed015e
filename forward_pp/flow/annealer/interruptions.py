"""Interruption costs in the annealer: a breaker costs its zone's fault rate times all it feeds.

Each node keeps the weight of the customers `behind` it, and in `zone` the rate of the downstream
faults that no downstream breaker clears. Going down one side of a loop and up the other, each node
adds its faults to its own protection zone, and its customers to all upstream faults. So two passes
evaluate every open point of the loop.
"""

from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Faults, Floats, Problem
from forward_pp.flow.tree import Loop, Tree, reroute
from forward_pp.runtime.compiled import helper, inner, kernel


class Exposure(NamedTuple):
    """The customers and the fault rate downstream of each node, as layers × nodes."""

    behind: Floats
    zone: Floats
    own_weight: Floats  # scratch: of each position of a loop, without its neighbours on the loop
    own_rate: Floats


def exposure_of(faults: Faults, tree: Tree) -> Exposure:
    """Sum the exposure up a tree that has had no exchange since it was rooted."""
    scratch = np.zeros((2, *faults.weight.shape))
    exposure = Exposure(faults.weight.copy(), faults.node_rate.copy(), *scratch)
    if len(faults.weight):
        _sum_up(tree, faults, exposure)
    return exposure


def interruption_costs(problem: Problem, tree: Tree) -> Floats:
    """Return the interruption cost of the breakers on each edge."""
    assert problem.faults
    costs = np.zeros(problem.edges)
    _list_costs(tree, problem.faults, exposure_of(problem.faults, tree), costs)
    return costs


@kernel
def _sum_up(tree: Tree, faults: Faults, exposure: Exposure) -> None:
    for layer in range(len(faults.weight)):
        for position in range(len(tree.order) - 1, 0, -1):
            node = tree.order[position]
            exposure.behind[layer, tree.parent[node]] += exposure.behind[layer, node]
            exposure.zone[layer, tree.parent[node]] += _passed_up(
                tree, faults, exposure, layer, node
            )


@kernel
def _list_costs(tree: Tree, faults: Faults, exposure: Exposure, costs: Floats) -> None:
    for node in range(1, len(tree.via)):
        costs[tree.via[node]] = interruption_cost(tree, faults, exposure, node)


@helper
def interruption_cost(tree: Tree, faults: Faults, exposure: Exposure, node: int) -> float:
    """Return the interruption cost of the breakers on the edge that feeds this node."""
    edge, cost = tree.via[node], 0.0
    for layer in range(len(faults.weight)):
        if _has_breaker(faults, layer, edge):
            above = faults.breaker[layer, edge, 1 if tree.ends[edge, 0] == node else 0]
            rate = exposure.zone[layer, node] + faults.edge_rate[layer, edge] * above
            cost += rate * exposure.behind[layer, node]
    return cost


@inner
def _has_breaker(faults: Faults, layer: int, edge: int) -> bool:
    return faults.breaker[layer, edge, 0] or faults.breaker[layer, edge, 1]


@inner
def _passed_up(tree: Tree, faults: Faults, exposure: Exposure, layer: int, node: int) -> float:
    """Return the rate of the faults on this node's branch that reach its parent uncleared."""
    edge = tree.via[node]
    near = 0 if tree.ends[edge, 0] == node else 1
    if faults.breaker[layer, edge, 1 - near]:
        return 0.0
    return faults.edge_rate[layer, edge] + exposure.zone[layer, node] * (
        not faults.breaker[layer, edge, near]
    )


@inner
def _top(tree: Tree, tie: int, loop: Loop, split: int) -> int:
    return tree.parent[loop.nodes[split - 1]] if split else tree.ends[tie, 0]


@helper
def add_interruption_terms(
    tree: Tree, tie: int, loop: Loop, split: int, size: int, faults: Faults, exposure: Exposure
) -> None:
    for layer in range(len(faults.weight)):
        for position in range(size):
            node = loop.nodes[position]
            weight, rate = exposure.behind[layer, node], exposure.zone[layer, node]
            if position not in (0, split):
                weight -= exposure.behind[layer, loop.nodes[position - 1]]
                rate -= _passed_up(tree, faults, exposure, layer, loop.nodes[position - 1])
            exposure.own_weight[layer, position], exposure.own_rate[layer, position] = weight, rate
        head = _top(tree, tie, loop, split)
        while head and not _has_breaker(faults, layer, tree.via[head]):
            head = tree.parent[head]
        present = 0.0
        for side in range(2):
            start, count = (split, size - split) if side else (0, split)
            # The customers that a fault here interrupts, and the fault rate on this side only.
            hit, below, is_below, cost = exposure.behind[layer, head], 0.0, False, 0.0
            for step in range(size):
                position = (
                    start + count - 1 - step if step < count else split - start + step - count
                )
                node = loop.nodes[position]
                edge = tie if step == count else tree.via[loop.nodes[position - (step > count)]]
                near = 0 if tree.ends[edge, 0] == node else 1
                for end in (1 - near, near):
                    if faults.breaker[layer, edge, end]:
                        hit, is_below = 0.0, True
                    rate = (
                        exposure.own_rate[layer, position]
                        if end == near
                        else faults.edge_rate[layer, edge]
                    )
                    cost, below = cost + rate * hit, below + rate * is_below
                cost += below * exposure.own_weight[layer, position]
                hit += exposure.own_weight[layer, position] * is_below
                if step == count - 1:
                    present += cost
                else:
                    loop.change[position - (step < count)] += cost
        for position in range(size):
            loop.change[position] -= present


@helper
def move_exposure(
    tree: Tree,
    top: int,
    loop: Loop,
    split: int,
    size: int,
    cut: int,
    faults: Faults,
    exposure: Exposure,
    passed: Floats,
) -> None:
    """Update the exposure after an exchange. `passed` is from `passed_to_top` before it."""
    start = 0 if cut < split else split
    for layer in range(len(faults.weight)):
        reroute(exposure.behind[layer], loop, split, size, cut)
        zone, change = exposure.zone[layer], -passed[layer]
        for position in range(size):
            zone[loop.nodes[position]] = exposure.own_rate[layer, position]
        for step in range(size):  # children first: what has moved, the rest of its side, the other
            position = cut - step if step <= cut - start else (start + step) % size
            node = loop.nodes[position]
            rate = _passed_up(tree, faults, exposure, layer, node)
            if tree.parent[node] == top:
                change += rate
            else:
                zone[tree.parent[node]] += rate
        node = top
        zone[node] += change
        while node and not _has_breaker(faults, layer, tree.via[node]):
            node = tree.parent[node]
            zone[node] += change


@helper
def passed_to_top(
    tree: Tree,
    tie: int,
    loop: Loop,
    split: int,
    size: int,
    faults: Faults,
    exposure: Exposure,
    passed: Floats,
) -> int:
    """Return the node at which the loop's sides meet, and fill in the fault rate reaching it."""
    for layer in range(len(faults.weight)):
        passed[layer] = 0.0
        for position in range(size):
            if position in (split - 1, size - 1):
                passed[layer] += _passed_up(tree, faults, exposure, layer, loop.nodes[position])
    return _top(tree, tie, loop, split)
