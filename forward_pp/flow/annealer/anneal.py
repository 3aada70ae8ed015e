"""Annealed branch exchange: close a tie, and draw the edge of its loop that opens.

Each edge, or the tie itself, is drawn with weight exp(−Δ/T). Δ is the change in Σ cost·‖flow‖² that
`tree.evaluate_loop` gives, plus that in

    penalty·(1 + (‖flow‖ − capacity) / unit)    on each overloaded edge,
    penalty·(operations − budget)               if the budget is exceeded,

and in the terms of `voltage_limits`, of `interruptions`, and of any switching costs.
A penalty rises after each sweep that violates its limit.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from forward_pp import settings
from forward_pp.flow.annealer.interruptions import (
    Exposure,
    add_interruption_terms,
    interruption_cost,
    move_exposure,
    passed_to_top,
)
from forward_pp.flow.annealer.voltage_limits import (
    Multipliers,
    adapt_multipliers,
    add_voltage_terms,
)
from forward_pp.flow.problem import Faults, Floats, Ints, Mask, Voltages
from forward_pp.flow.tree import (
    NONE,
    Loop,
    Tree,
    evaluate_loop,
    exchange,
    flow_cost,
    reroute,
    squared_flow,
    squared_flow_after,
    trace_loop,
)
from forward_pp.runtime.compiled import inner, kernel

FORBIDDEN = math.inf


class Constraints(NamedTuple):
    """Capacities, voltages and the budget of operations, with penalties that adapt."""

    switchable: Mask
    capacity: Floats  # empty where capacities are ignored
    overload_unit: Floats  # the unit in which each edge's overload counts
    voltages: Voltages  # empty where there are none
    multipliers: Multipliers
    operations: Ints  # empty where there is no budget
    budget: int
    penalty: Floats  # for each edge's overload, and last for each operation over the budget
    least_penalty: float
    unit: float  # the size of a typical flow


class ExtraCosts(NamedTuple):
    """The costs of a tree other than its loss. Each array is empty if there is no such cost."""

    switching_cost: Floats
    faults: Faults
    exposure: Exposure
    passed: Floats  # scratch, for each layer


class BestTree(NamedTuple):
    """The best tree within the budget that a run has passed through."""

    closed: Mask
    score: Floats  # its overload and its cost


@kernel
def anneal(
    tree: Tree,
    ties: Ints,
    loop: Loop,
    limits: Constraints,
    extra: ExtraCosts,
    temperatures: Floats,
    random: Generator,
    best: BestTree,
) -> None:
    """Sweep over all ties once for each temperature."""
    constrained = len(limits.capacity) > 0 or len(limits.operations) > 0
    excess, fed = -limits.budget, limits.multipliers.fed
    for edge in range(len(limits.operations)):
        excess += limits.operations[edge] * tree.closed[edge]
    switching_cost, faults, exposure, passed = extra
    for temperature in temperatures:
        for slot in range(len(ties)):
            tie = ties[slot]
            split, size = trace_loop(tree, tie, loop)
            evaluate_loop(tree, tie, loop, split, size)
            for phase in range(len(fed)):
                add_voltage_terms(tree, tie, loop, split, size, limits.voltages, phase, fed[phase])
            if len(passed):
                add_interruption_terms(tree, tie, loop, split, size, faults, exposure)
            for position in range(size):
                edge = tree.via[loop.nodes[position]]
                if len(switching_cost):
                    loop.change[position] += switching_cost[tie] - switching_cost[edge]
                if not limits.switchable[edge]:
                    loop.change[position] = FORBIDDEN
                elif len(limits.operations):
                    after = excess + limits.operations[tie] - limits.operations[edge]
                    loop.change[position] += limits.penalty[-1] * (max(after, 0) - max(excess, 0))
            if len(limits.capacity):
                margin = settings.FROZEN * temperature
                _add_overload_penalties(tree, tie, loop, size, limits, margin, random)
            cut = _draw(loop.change, size, temperature, random)
            if cut != NONE:
                for phase in range(len(fed)):
                    reroute(fed[phase], loop, split, size, cut)
                if len(passed):
                    top = passed_to_top(tree, tie, loop, split, size, faults, exposure, passed)
                ties[slot] = exchange(tree, tie, loop, split, size, cut)
                if len(passed):
                    move_exposure(tree, top, loop, split, size, cut, faults, exposure, passed)
                if len(limits.operations):
                    excess += limits.operations[tie] - limits.operations[ties[slot]]
        if constrained:
            _review(tree, limits, extra, excess, best)


@inner
def _draw(change: Floats, size: int, temperature: float, random: Generator) -> int:
    """Draw a position with weight exp(−change / temperature), or NONE, whose change is 0."""
    least = 0.0
    for position in range(size):
        least = min(least, change[position])
    coldness = 1.0 / temperature
    total = math.exp(least * coldness)
    for position in range(size):
        above = (change[position] - least) * coldness
        change[position] = math.exp(-above) if above < settings.FROZEN else 0.0
        total += change[position]
    pick = random.random() * total
    for position in range(size):
        pick -= change[position]
        if pick < 0.0:
            return position
    return NONE


@inner
def _overload_penalty(limits: Constraints, edge: int, squared: float) -> float:
    """Penalise an overload, with a step at the capacity so that a slight one is not free."""
    capacity = limits.capacity[edge]
    if squared <= capacity * capacity:
        return 0.0
    return limits.penalty[edge] * (1.0 + (math.sqrt(squared) - capacity) / limits.unit)


@inner
def _add_overload_penalties(
    tree: Tree,
    tie: int,
    loop: Loop,
    size: int,
    limits: Constraints,
    margin: float,
    random: Generator,
) -> None:
    """Add each move's change in penalties, giving up on a move once it cannot be drawn."""
    present = 0.0
    for position in range(size):
        node = loop.nodes[position]
        present += _overload_penalty(limits, tree.via[node], squared_flow(tree, node))
    least = 0.0
    for cut in range(size):
        if size > settings.LONG_LOOP and random.random() * size > settings.LONG_LOOP:
            loop.change[cut] = FORBIDDEN
            continue
        change = loop.change[cut] - present
        change += _overload_penalty(limits, tie, squared_flow(tree, loop.nodes[cut]))
        for position in range(size):
            if change > least + margin:
                change = FORBIDDEN
                break
            squared = squared_flow_after(loop, position, cut)
            change += _overload_penalty(limits, tree.via[loop.nodes[position]], squared)
        loop.change[cut] = change
        least = min(least, change)


@inner
def _review(
    tree: Tree, limits: Constraints, extra: ExtraCosts, excess: int, best: BestTree
) -> None:
    """Adapt the penalties after a sweep, and keep the tree if it is the best so far."""
    overload = cost = 0.0
    for node in range(1, len(tree.via)):
        edge, squared = tree.via[node], squared_flow(tree, node)
        cost += flow_cost(tree, node, squared) + (
            extra.switching_cost[edge] if len(extra.switching_cost) else 0.0
        )
        if len(extra.passed):
            cost += interruption_cost(tree, extra.faults, extra.exposure, node)
        if len(limits.capacity):
            beyond = max(math.sqrt(squared) - limits.capacity[edge], 0.0)
            overload += beyond / limits.overload_unit[edge]
            _adapt(limits, edge, beyond > 0.0)
    if len(limits.multipliers.fed):
        overload += adapt_multipliers(tree, limits.voltages, limits.multipliers, 0.1 * limits.unit)
    _adapt(limits, len(limits.penalty) - 1, excess > 0)
    if excess > 0 or overload > best.score[0]:
        return
    if overload < best.score[0] or cost < best.score[1]:
        best.score[0], best.score[1] = overload, cost
        for edge in range(len(best.closed)):
            best.closed[edge] = tree.closed[edge]


@inner
def _adapt(limits: Constraints, index: int, broken: bool) -> None:
    penalty = limits.penalty[index] * (settings.PENALTY_RAISE if broken else settings.PENALTY_EASE)
    limits.penalty[index] = min(max(penalty, limits.least_penalty), 1e12 * limits.least_penalty)
