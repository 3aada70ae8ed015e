"""Anneal over which nodes are lit, and from where, on the model of `sweeps.py`.

    energy = −worth served + price·operations + penalty·violation

The penalty adapts, so that the walk stays near the limits, where the best answers are. A move
feeds some dark nodes, sheds a subtree, or hangs one on another node. Most are turned down on the
currents along their two paths alone, and only the rest are swept.
"""

import math
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.flow.problem import Floats, Ints
from forward_pp.flow.tree import NONE
from forward_pp.runtime.compiled import Records, helper, inner, kernel
from forward_pp.search.restoring.sweeps import (
    LOSS,
    OUTSIDE_BAND,
    OVERLOAD,
    SERVED,
    Radial,
    is_supplied,
    overload,
    solve_feeder,
)

SAME = 1e-6  # typical loads: closer amounts are equal, and a smaller violation is none
NEARLY = 0.03  # one sweep may show so much violation where there is none
SETTLING = 3  # further sweeps, before a state may count as the best
LEEWAY = 2  # operations beyond the most allowed, through which the walk may pass
PROPOSAL_WORK = 0.5  # in nodes swept


class Best(NamedTuple):
    via: Ints
    metrics: Floats  # as a feeder's, and last the operations


class Schedule(NamedTuple):
    heat: float  # at the start
    cold: float  # at the end
    price: float  # of an operation, as a share of the heat
    work: float
    max_operations: float
    seed: int


@kernel
def anneal(model: Radial, schedule: Schedule, best: Best, changed: Ints, before: Ints) -> None:
    """Walk on from `best`, and keep it up to date. The last two are scratch, one for each node."""
    np.random.seed(schedule.seed)
    nodes, total = model.nodes, model.metrics[0]
    for index in range(len(nodes)):
        nodes[index].via, changed[index] = best.via[index], index
    operations = _operations_at(model, changed, len(nodes))
    work = float(_solve_all(model, 3 * SETTLING))
    _remember(model, schedule, best, operations)
    penalty, cooling = 1.0, math.log(schedule.cold / schedule.heat) / schedule.work
    while work < schedule.work:
        work += PROPOSAL_WORK
        arc = int(np.random.random() * len(model.arcs))
        tail, head = model.arcs[arc].tail, model.arcs[arc].head
        if head == 0 or not is_supplied(model, tail) or nodes[tail].via == arc ^ 1:
            continue
        if nodes[head].via == arc and nodes[head].feeds_protected:
            continue
        left, joined, moved, gain, count = _propose(model, arc, changed, before)
        if count == 0:
            continue
        heat = schedule.heat * math.exp(cooling * work)
        more = _operations_at(model, changed, count)
        _swap(nodes, changed, before, count)
        more -= _operations_at(model, changed, count)
        allowed = -heat * (math.log(np.random.random()) + schedule.price * more)
        one = nodes[left].feeder if left else changed[count - 1]
        other = nodes[joined].feeder if joined else head
        relief = model.metrics[one, OUTSIDE_BAND] + model.metrics[other, OUTSIDE_BAND]
        if joined == 0 and gain < 0:  # a shed subtree's own overloads are on no path from it
            relief += model.metrics[one, OVERLOAD]
        likely = penalty * (_overload_added(model, left, joined, moved) - relief) - gain
        if likely > allowed or (more > 0 and operations + more > schedule.max_operations + LEEWAY):
            continue
        energy = _energy(total, penalty)
        _swap(nodes, changed, before, count)
        work += _solve_both(model, one, other, 1)
        if _energy(total, penalty) - energy > allowed:
            _swap(nodes, changed, before, count)
            work += _solve_both(model, one, other, 1)
        else:
            operations += more
            if _promises(total, schedule, best, operations, NEARLY):
                work += _solve_both(model, one, other, SETTLING)
                if _promises(total, schedule, best, operations, NEARLY / 10):
                    work += _solve_all(model, SETTLING)
                    _remember(model, schedule, best, operations)
        is_broken = total[OVERLOAD] + total[OUTSIDE_BAND] > SAME
        penalty *= settings.LIMIT_RAISE if is_broken else settings.LIMIT_EASE
        penalty = min(max(penalty, 1e-3), 1e6)


@inner
def _energy(total: Floats, penalty: float) -> float:
    return penalty * (total[OVERLOAD] + total[OUTSIDE_BAND]) - total[SERVED]


@helper
def _operations_at(model: Radial, changed: Ints, count: int) -> float:
    """Those on the edges at these nodes. Between two dark nodes, nothing needs to move."""
    nodes, operations = model.nodes, 0.0
    for position in range(count):
        index = changed[position]
        for place in range(model.first[index], model.first[index + 1]):
            arc = model.leaving[place]
            far = model.arcs[arc].head
            closed = nodes[far].via == arc or nodes[index].via == arc ^ 1
            if closed == model.arcs[arc].is_tie and (
                is_supplied(model, index) or is_supplied(model, far)
            ):
                operations += model.arcs[arc].operations * (not nodes[far].counted)
        nodes[index].counted = True
    for position in range(count):
        nodes[changed[position]].counted = False
    return operations


@inner
def _solve_both(model: Radial, one: int, other: int, sweeps: int) -> int:
    work = solve_feeder(model, one, sweeps)
    return work if one == other else work + solve_feeder(model, other, sweeps)


@inner
def _solve_all(model: Radial, sweeps: int) -> int:
    work = 0
    for position in range(model.first[1]):
        work += solve_feeder(model, model.arcs[model.leaving[position]].head, sweeps)
    return work


@inner
def _promises(
    total: Floats, schedule: Schedule, best: Best, operations: float, violation: float
) -> bool:
    more, fewer = total[SERVED] - best.metrics[SERVED], best.metrics[-1] - operations
    is_leaner = fewer > 0 or (fewer == 0 and total[LOSS] < best.metrics[LOSS] * (1 - 1e-6))
    is_allowed = (
        total[OVERLOAD] + total[OUTSIDE_BAND] < violation and operations <= schedule.max_operations
    )
    return is_allowed and (more > SAME or (more > -SAME and is_leaner))


@inner
def _remember(model: Radial, schedule: Schedule, best: Best, operations: float) -> None:
    total = model.metrics[0]
    if _promises(total, schedule, best, operations, SAME):
        for index in range(len(model.nodes)):
            best.via[index] = model.nodes[index].via
        for figure in range(len(total)):
            best.metrics[figure] = total[figure]
        best.metrics[-1] = operations


@inner
def _propose(
    model: Radial, arc: int, changed: Ints, before: Ints
) -> tuple[int, int, complex, float, int]:
    """Make the move that this arc suggests, in `via` alone.

    Gives the node that a current leaves and the one that it joins, 0 for none; that current; the
    worth gained; and how many nodes have changed. Of a subtree that leaves the
    root, the last of those is the head.
    """
    nodes, tail, head = model.nodes, model.arcs[arc].tail, model.arcs[arc].head
    if nodes[head].via == arc:
        if not model.arcs[arc].switchable:
            return 0, 0, 0j, 0.0, 0
        return (
            tail,
            0,
            nodes[head].drawn,
            -nodes[head].fed_worth,
            _shed(model, head, changed, before),
        )
    if nodes[head].via == NONE:
        count, moved, weighted_load = _feed(model, arc, changed, before)
        return 0, tail, moved, weighted_load, count
    cut = _cut_above(model, tail, head)
    if cut == NONE:
        return 0, 0, 0j, 0.0, 0
    count, node = 0, head
    while count == 0 or changed[count - 1] != cut:
        changed[count], before[count] = node, nodes[node].via
        nodes[node].via, arc = arc, nodes[node].via ^ 1
        count, node = count + 1, nodes[node].parent
    return node, tail, nodes[cut].drawn, 0.0, count


@inner
def _cut_above(model: Radial, tail: int, head: int) -> int:
    """A node on the way up from `head` at which the loop may open: a near one, or at a tie."""
    nodes, cut, to_tie = model.nodes, head, np.random.random() < settings.BACK_TO_TIE
    while cut != 0:
        while nodes[tail].depth > nodes[cut].depth:
            tail = nodes[tail].parent
        arc = model.arcs[nodes[cut].via]
        if tail == cut:
            break
        if arc.switchable and (arc.is_tie if to_tie else np.random.random() < settings.NEAR_CUT):
            return cut
        cut = nodes[cut].parent
    return NONE


@inner
def _feed(model: Radial, arc: int, changed: Ints, before: Ints) -> tuple[int, complex, float]:
    """Light the arc's head, with what no switch parts from it, and at random some beyond."""
    nodes, reach = model.nodes, np.random.random() * settings.FEEDING_REACH
    source = nodes[model.arcs[arc].tail].voltage if model.arcs[arc].tail else 1 + 0j
    changed[0], before[0] = model.arcs[arc].head, NONE
    nodes[changed[0]].via = arc
    done, count, demand, weighted_load = 0, 1, 0j, 0.0
    while done < count:
        index = changed[done]
        done += 1
        demand, weighted_load = (
            demand + nodes[index].demand,
            weighted_load + nodes[index].weighted_load,
        )
        nodes[index].drawn = 0j
        for position in range(model.first[index], model.first[index + 1]):
            onward = model.arcs[model.leaving[position]]
            is_taken = not onward.switchable or (not onward.is_tie and np.random.random() < reach)
            if is_taken and not is_supplied(model, onward.head):
                changed[count], before[count] = onward.head, NONE
                nodes[onward.head].via = model.leaving[position]
                count += 1
    return count, demand / source.conjugate(), weighted_load


@inner
def _shed(model: Radial, top: int, changed: Ints, before: Ints) -> int:
    nodes, done, count = model.nodes, 0, 1
    changed[0] = top
    while done < count:
        index = changed[done]
        before[done], nodes[index].via = nodes[index].via, NONE
        done += 1
        for position in range(model.first[index], model.first[index + 1]):
            arc = model.leaving[position]
            if nodes[model.arcs[arc].head].via == arc:
                changed[count] = model.arcs[arc].head
                count += 1
    changed[0], changed[count - 1] = changed[count - 1], changed[0]
    before[0], before[count - 1] = before[count - 1], before[0]
    return count


@inner
def _swap(nodes: Records, changed: Ints, before: Ints, count: int) -> None:
    """Undo the move, or make it again."""
    for position in range(count):
        node = nodes[changed[position]]
        node.via, before[position] = before[position], node.via


@inner
def _overload_added(model: Radial, left: int, joined: int, moved: complex) -> float:
    """On the paths from two nodes to where they meet, were a current moved between them."""
    nodes, added = model.nodes, 0.0
    while left != joined:
        if nodes[left].depth > nodes[joined].depth:
            node, change = nodes[left], -moved
            left = node.parent
        else:
            node, change = nodes[joined], moved
            joined = node.parent
        added += overload(model, node.via ^ 1, node.drawn + change)
        added -= overload(model, node.via ^ 1, node.drawn)
    return added
