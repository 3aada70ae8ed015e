"""Voltage limits in the annealer, as Lagrange multipliers.

A node's voltage is V = Σ (drop·S + rise) over the edges of its path, where S is what an edge sends
towards node 0. A node below its band gets a multiplier λ > 0, one above it λ < 0, and the cost
gains −Σ λ·V = −Σ Λ·(drop·S + rise), where Λ sums λ over all that an edge feeds. Λ is a flow on the
tree as S is, so one pass around a loop evaluates all of its moves.
"""

from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.flow.problem import Floats, Mask, Problem, Voltages
from forward_pp.flow.tree import Loop, Tree, root_tree
from forward_pp.runtime.compiled import helper, inner, kernel


class Multipliers(NamedTuple):
    """The Lagrange multipliers of the voltage limits, as phases × nodes."""

    own: Floats  # λ of each node
    fed: Floats  # Λ of each node's edge
    voltage: Floats  # scratch


def voltages_of(problem: Problem, closed: Mask) -> Floats:
    assert problem.voltages
    voltage = np.zeros(problem.voltages.band.shape[:2])
    _fill_voltages(root_tree(problem, closed), problem.voltages, voltage)
    return voltage


@kernel
def _fill_voltages(tree: Tree, limits: Voltages, voltage: Floats) -> None:
    find_voltages(tree, limits, voltage)


@helper
def find_voltages(tree: Tree, limits: Voltages, voltage: Floats) -> None:
    """Fill `voltage`, and renew `tree.order`, which exchanges have made stale."""
    done = 1
    tree.seen[0] = 1
    for start in range(len(tree.via)):
        climbed, node = 0, start
        while not tree.seen[node]:
            climbed, node = climbed + 1, tree.parent[node]
        node = start
        for position in range(done + climbed - 1, done - 1, -1):
            tree.order[position], tree.seen[node], node = node, 1, tree.parent[node]
        done += climbed
    tree.seen[0] = 0
    for position in range(1, len(tree.via)):
        node = tree.order[position]
        tree.seen[node] = 0
        for phase in range(len(voltage)):
            step = _step(tree, limits, phase, node)
            voltage[phase, node] = voltage[phase, tree.parent[node]] + step


@inner
def _step(tree: Tree, limits: Voltages, phase: int, node: int) -> float:
    """Return the voltage rise from a node's parent to the node."""
    edge = tree.via[node]
    step = limits.rise[edge] if tree.ends[edge, 1] == node else -limits.rise[edge]
    for column in range(len(tree.surplus)):
        step += limits.drop[phase, column, edge] * tree.surplus[column, node]
    return step


@inner
def adapt_multipliers(
    tree: Tree, limits: Voltages, multipliers: Multipliers, least: float
) -> float:
    """Adapt the multipliers after a sweep, and return the total voltage violation."""
    find_voltages(tree, limits, multipliers.voltage)
    outside = 0.0
    for phase in range(len(limits.band)):
        outside += _adapt_phase(tree, limits.band[phase], multipliers, phase, least)
    return outside


@inner
def _adapt_phase(
    tree: Tree, band: Floats, multipliers: Multipliers, phase: int, least: float
) -> float:
    own, fed, voltage = multipliers.own[phase], multipliers.fed[phase], multipliers.voltage[phase]
    outside = 0.0
    for node in range(len(own)):
        low, high = band[node, 0] - voltage[node], voltage[node] - band[node, 1]
        if max(low, high) > 0.0:
            outside += max(low, high)
            side = 1.0 if low > 0.0 else -1.0
            own[node] = side * min(
                max(side * own[node] * settings.MULTIPLIER_RAISE, least), 1e9 * least
            )
        else:
            own[node] *= settings.MULTIPLIER_EASE
        fed[node] = own[node]
    for position in range(len(own) - 1, 0, -1):
        fed[tree.parent[tree.order[position]]] += fed[tree.order[position]]
    return outside


@inner
def add_voltage_terms(
    tree: Tree,
    tie: int,
    loop: Loop,
    split: int,
    size: int,
    limits: Voltages,
    phase: int,
    fed: Floats,
) -> None:
    """Add each move's change in −Σ λ·V. Opening an edge takes its S and Λ off the whole loop."""
    across = -limits.rise[tie]
    for position in range(size):
        across += _step(tree, limits, phase, loop.nodes[position]) * (
            -1.0 if position < split else 1.0
        )
    for column in range(len(tree.surplus)):
        around, pulled = limits.drop[phase, column, tie], 0.0
        for position in range(size):
            node = loop.nodes[position]
            drop = limits.drop[phase, column, tree.via[node]]
            around += drop
            pulled += drop * fed[node] * (-1.0 if position < split else 1.0)
        for position in range(size):
            moved = fed[loop.nodes[position]] * (-1.0 if position < split else 1.0)
            loop.change[position] += loop.flow[column, position] * (pulled - moved * around)
            if column == 0:
                loop.change[position] += moved * across
