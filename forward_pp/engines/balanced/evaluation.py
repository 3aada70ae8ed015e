"""What a switching move changes in unserved load, violation and loss.

Only the feeders at the move's branches are solved again. Each node keeps its part of the metrics:

    unserved  = its weighted load, if no slack reaches it
    violation = max(min_vm − |V|, |V| − max_vm, 0) + Σ max(loading − limit, 0) over its branches
    loss      = Σ Re(V·conj(I)) over the ends of its branches

so that a move changes them by the sum of the new parts less that of the old.
"""

import math
from typing import NamedTuple

from forward_pp.engines.balanced.circuit import Circuit
from forward_pp.engines.balanced.elimination import System
from forward_pp.engines.balanced.newton import Feeder, current, lay_out, newton, squared
from forward_pp.engines.balanced.taps import MOST_STEPS, reset_taps, step_taps
from forward_pp.engines.protocol import DIVERGED, Moves
from forward_pp.flow.problem import Floats, Ints
from forward_pp.flow.tree import NONE
from forward_pp.model.network import Complexes
from forward_pp.model.switching import CLOSED, States
from forward_pp.runtime.compiled import inner, kernel

METERS = 3  # the power of each limited slack follows the three metrics


class Operating(NamedTuple):
    """One configuration, solved for each of s load cases."""

    states: States
    demand: Complexes  # s × n
    generation: Floats
    weighted_load: Floats  # n: what it costs to leave each node without supply
    voltage: Complexes  # s × n; given at the slacks, and 0 where unsupplied or unsolved
    tally: Floats  # s × n × 3: each node's share of the three metrics
    loading: Floats  # s × terminals
    current: Floats  # s × terminals
    slack_power: Floats  # s × n: the power that a metered slack's copy gives
    feeder: Ints  # n: a label for each node's feeder


@kernel
def evaluate(
    circuit: Circuit,
    operating: Operating,
    moves: Moves,
    keep: bool,
    change: Floats,
    peaks: Floats,
    feeder: Feeder,
    system: System,
    visited: Ints,
    before: States,
) -> bool:
    """Fill `change` (moves × s × metrics), and keep the moves or undo each. False if no room.

    `peaks` gets the highest loading and departure from 1 p.u. of the feeders that were solved.
    """
    states = operating.states
    for move in range(len(moves.branches)):
        width = moves.branches.shape[1]
        for slot in range(width):
            before[slot] = states[moves.branches[move, slot]]
            states[moves.branches[move, slot]] = moves.states[move, slot]
        visited[-1] += 1  # the mark of this move's visits
        fits = True
        for end in range(2 * width):
            seed = circuit.node[2 * moves.branches[move, end >> 1] + (end & 1)]
            if visited[seed] != visited[-1]:
                rows = _gather(circuit, states, seed, feeder, visited)
                fits = lay_out(circuit, states, feeder, system, rows)
                if not fits:
                    break
                for case in range(len(operating.demand)):
                    _evaluate(
                        circuit,
                        operating,
                        feeder,
                        system,
                        rows,
                        case,
                        keep,
                        change[move],
                        peaks[move, case],
                    )
        if not (keep and fits):
            for slot in range(width - 1, -1, -1):
                states[moves.branches[move, slot]] = before[slot]
        if not fits:
            return False
    return True


@inner
def _gather(circuit: Circuit, states: States, seed: int, feeder: Feeder, visited: Ints) -> int:
    """List the seed's feeder breadth first, and return its size."""
    feeder.nodes[0], feeder.row[seed], visited[seed] = seed, 0, visited[-1]
    done, rows = 0, 1
    while done < rows:
        node = feeder.nodes[done]
        done += 1
        for index in range(circuit.first[node], circuit.first[node + 1]):
            terminal = circuit.terminals[index]
            other = circuit.node[terminal ^ 1]
            if states[terminal >> 1] == CLOSED and visited[other] != visited[-1]:
                feeder.nodes[rows], feeder.row[other], visited[other] = other, rows, visited[-1]
                rows += 1
    return rows


@inner
def _evaluate(
    circuit: Circuit,
    operating: Operating,
    feeder: Feeder,
    system: System,
    rows: int,
    case: int,
    keep: bool,
    change: Floats,
    peaks: Floats,
) -> None:
    supplied = cold = solved = False
    for row in range(rows):
        node = feeder.nodes[row]
        feeder.voltage[node] = operating.voltage[case, node]
        supplied |= circuit.slack[node]
        cold |= feeder.voltage[node] == 0j
    demand, generation = operating.demand[case], operating.generation[case]
    reset_taps(circuit)
    steps = level = 0
    while supplied and level != NONE and steps <= MOST_STEPS:
        solved = newton(circuit, operating.states, feeder, system, rows, demand, generation, cold)
        if solved:
            moved = step_taps(circuit, operating.states, feeder, rows, level)
            level, steps = moved, steps + 1 if moved == level else 1
        elif cold:
            break
        cold = not solved  # failing from the voltages as they were, try once from cold
    solved = solved and level == NONE
    if not solved:
        for row in range(rows):
            if not circuit.slack[feeder.nodes[row]]:
                feeder.voltage[feeder.nodes[row]] = 0j
    for row in range(rows):
        node = feeder.nodes[row]
        violation, loss = _tally(circuit, operating, feeder.voltage, node, case, keep, peaks)
        if not supplied:
            violation = 0.0
        elif not solved:  # the loss, too, for cases in which limits do not count
            violation, loss = DIVERGED, math.sqrt(squared(demand[node]))
        metrics = (0.0 if supplied else operating.weighted_load[node], violation, loss)
        for metric in range(3):
            change[case, metric] += metrics[metric] - operating.tally[case, node, metric]
            if keep:
                operating.tally[case, node, metric] = metrics[metric]
        if circuit.meter[node] != NONE:
            terminal = circuit.terminals[circuit.first[node]]
            flow = current(circuit, operating.states, feeder.voltage, terminal)
            power = (feeder.voltage[node] * flow.conjugate()).real if solved else 0.0
            change[case, METERS + circuit.meter[node]] += power - operating.slack_power[case, node]
            if keep:
                operating.slack_power[case, node] = power
        if keep:
            operating.voltage[case, node] = feeder.voltage[node]
            operating.feeder[node] = feeder.nodes[0]


@inner
def _loading(circuit: Circuit, voltage: Complexes, terminal: int, flow: complex) -> float:
    size = squared(flow)
    if circuit.by_power[terminal >> 1]:
        size *= squared(voltage[circuit.node[terminal]])
    return math.sqrt(size) / circuit.rating[terminal]


@inner
def _switch_overload(circuit: Circuit, terminal: int, first: float, second: float) -> float:
    """Take the squared currents at a branch's ends. As in `runpp`, a line's greater one counts."""
    if circuit.is_line[terminal >> 1]:
        first = second = max(first, second)
    overload = 0.0
    for end in range(2):
        size, rating = second if end else first, circuit.switch_rating[terminal + end]
        if size > rating * rating:
            overload += math.sqrt(size) / rating - 1.0
    return overload


@inner
def _tally(
    circuit: Circuit,
    operating: Operating,
    voltage: Complexes,
    node: int,
    case: int,
    keep: bool,
    peaks: Floats,
) -> tuple[float, float]:
    """Return a node's violation and loss. A closed branch is counted whole, at its first end."""
    size = math.sqrt(squared(voltage[node]))
    violation = max(max(circuit.band[node, 0] - size, size - circuit.band[node, 1]), 0.0)
    if size > 0.0 and circuit.is_bus[node]:
        peaks[1] = max(peaks[1], abs(size - 1.0))
    loss = 0.0
    for index in range(circuit.first[node], circuit.first[node + 1]):
        terminal = circuit.terminals[index]
        closed = operating.states[terminal >> 1] == CLOSED
        if closed and terminal & 1:
            continue
        highest = first = last = 0.0
        for end in range(terminal, terminal + 1 + closed):
            flow = current(circuit, operating.states, voltage, end)
            loss += circuit.counted[end] * (voltage[circuit.node[end]] * flow.conjugate()).real
            first, last = last, squared(flow)
            loading = _loading(circuit, voltage, end, flow)
            highest = max(highest, loading)
            if keep:
                operating.loading[case, end] = loading
                operating.current[case, end] = math.sqrt(last)
        peaks[0] = max(peaks[0], highest)
        violation += max(highest - circuit.limit[terminal >> 1], 0.0)
        if closed:
            violation += _switch_overload(circuit, terminal, first, last)
    return violation, loss
