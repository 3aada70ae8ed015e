"""Newton's method on the currents of one feeder, radial or meshed.

At each node but the slack, with S its demand less its generation, which may depend on |V|:

    Σ (own·V + mutual·V_far) over its terminals + shunt·V + conj(S / V) = 0

A generator that holds a voltage gives Q, and each step adds droop·(set point − |V|) to that, until
the set point is met or Q leaves its range.
"""

import math
from typing import NamedTuple

from forward_pp.engines.balanced.circuit import Circuit
from forward_pp.engines.balanced.elimination import System, add_fill_in, entry, solve
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.flow.tree import NONE
from forward_pp.model.network import Complexes
from forward_pp.model.switching import CLOSED, States
from forward_pp.runtime.compiled import inner

ITERATIONS = 14
SETTLED = 1e-5  # the error after a step of this size is about its square
GIVE_UP = 3.0  # p.u. in one step


class Feeder(NamedTuple):
    """Scratch for the feeder in hand. Its nodes are the rows of the system."""

    nodes: Ints
    row: Ints  # of each node
    entry: Ints  # of each terminal that leads to an earlier row
    voltage: Complexes  # of each node
    reactive: Floats  # what each node's generator gives
    regulating: Mask  # whether that is still within its range


@inner
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner
def current(circuit: Circuit, states: States, voltage: Complexes, terminal: int) -> complex:
    """Return the current into a branch at one of its terminals."""
    state, here = states[terminal >> 1], voltage[circuit.node[terminal]]
    if state == CLOSED:
        there = voltage[circuit.node[terminal ^ 1]]
        return circuit.own[terminal] * here + circuit.mutual[terminal] * there
    return circuit.open_ended[terminal] * here if state >> (terminal & 1) & 1 else 0j


@inner
def lay_out(circuit: Circuit, states: States, feeder: Feeder, system: System, rows: int) -> bool:
    """Find the pattern of the feeder's equations. False if the system has no room for it."""
    for row in range(rows):
        system.slot[row] = system.child[row] = NONE
    system.start[rows] = 0
    for row in range(rows - 1, -1, -1):
        system.start[row] = system.start[row + 1]
        if system.start[row] + row > len(system.column):
            return False
        node = feeder.nodes[row]
        for index in range(circuit.first[node], circuit.first[node + 1]):
            terminal = circuit.terminals[index]
            other = circuit.node[terminal ^ 1]
            feeder.entry[terminal] = NONE
            unknown = not (circuit.slack[node] or circuit.slack[other])
            if states[terminal >> 1] == CLOSED and unknown and feeder.row[other] < row:
                feeder.entry[terminal] = entry(system, row, feeder.row[other])
        add_fill_in(system, row)
    return True


@inner
def _add_branches(
    circuit: Circuit, states: States, feeder: Feeder, system: System, row: int
) -> None:
    node = feeder.nodes[row]
    for index in range(system.start[row + 1], system.start[row]):
        system.across[index, 0] = system.across[index, 1] = 0j
        system.down[index, 0] = system.down[index, 1] = 0j
    admittance = circuit.shunt[node]
    outflow = admittance * feeder.voltage[node]
    for index in range(circuit.first[node], circuit.first[node + 1]):
        terminal = circuit.terminals[index]
        outflow += current(circuit, states, feeder.voltage, terminal)
        state = states[terminal >> 1]
        if state == CLOSED:
            admittance += circuit.own[terminal]
            if circuit.node[terminal ^ 1] == node:
                admittance += circuit.mutual[terminal]
        elif state >> (terminal & 1) & 1:
            admittance += circuit.open_ended[terminal]
        if feeder.entry[terminal] != NONE:
            system.across[feeder.entry[terminal], 0] += circuit.mutual[terminal]
            system.down[feeder.entry[terminal], 0] += circuit.mutual[terminal ^ 1]
    system.diagonal[row, 0], system.diagonal[row, 1] = admittance, 0j
    system.solution[row] = -outflow
    if circuit.slack[node]:
        system.diagonal[row, 0], system.solution[row] = 1.0 + 0j, 0j


@inner
def _add_power(
    circuit: Circuit, feeder: Feeder, system: System, row: int, demand: complex, generation: float
) -> None:
    """Add the current conj(S / V) and its derivatives; S may depend on |V|."""
    node = feeder.nodes[row]
    voltage = feeder.voltage[node]
    reciprocal = voltage * (1.0 / squared(voltage))  # 1 / conj(V)
    power = demand - complex(generation, feeder.reactive[node])
    linear, quadratic = circuit.dependence[node, 0], circuit.dependence[node, 1]
    if feeder.regulating[node] or linear != 0j or quadratic != 0j:
        size = math.sqrt(squared(voltage))
        gain = linear * (size - 1.0) + quadratic * (size * size - 1.0)
        rate = linear + quadratic * (2.0 * size)
        power += complex(demand.real * gain.real, demand.imag * gain.imag)
        slope = complex(demand.real * rate.real, demand.imag * rate.imag)
        if feeder.regulating[node]:
            slope += 1j * circuit.droop
            shortfall = math.sqrt(squared(circuit.setpoint[node])) - size
            system.solution[row] -= 1j * circuit.droop * shortfall * reciprocal
        pull = slope.conjugate() * reciprocal * (0.5 / size)
        system.diagonal[row, 0] += pull * voltage.conjugate()
        system.diagonal[row, 1] += pull * voltage
    drawn = power.conjugate() * reciprocal
    system.solution[row] -= drawn
    system.diagonal[row, 1] -= drawn * reciprocal


@inner
def _step(circuit: Circuit, feeder: Feeder, system: System, rows: int, loaded: bool) -> float:
    """Apply the solved step, and return its squared size."""
    size = 0.0
    for row in range(rows):
        node, change = feeder.nodes[row], system.solution[row]
        voltage = feeder.voltage[node]
        if loaded and feeder.regulating[node]:
            magnitude = math.sqrt(squared(voltage))
            reached = magnitude + (change * voltage.conjugate()).real / magnitude
            shortfall = math.sqrt(squared(circuit.setpoint[node])) - reached
            feeder.reactive[node] += circuit.droop * shortfall
            size += min(1e4 * shortfall * shortfall, 1e-3)  # this error falls only linearly
        feeder.voltage[node] = voltage + change
        size += squared(change)
    return size


@inner
def _hold_reactive_ranges(circuit: Circuit, feeder: Feeder, rows: int) -> bool:
    """Fix each generator beyond its range at that bound, as `runpp` does. True if none was."""
    held = True
    for row in range(rows):
        node = feeder.nodes[row]
        for side in range(2 * feeder.regulating[node]):
            bound = circuit.reactive_range[node, side]
            if (feeder.reactive[node] - bound) * (2 * side - 1) > 0.0:
                feeder.reactive[node], feeder.regulating[node], held = bound, False, False
    return held


@inner
def newton(
    circuit: Circuit,
    states: States,
    feeder: Feeder,
    system: System,
    rows: int,
    demand: Complexes,
    generation: Floats,
    cold: bool,
) -> bool:
    """Solve for feeder.voltage. A cold start first finds the voltages without load."""
    for row in range(rows):
        node = feeder.nodes[row]
        feeder.reactive[node] = 0.0
        feeder.regulating[node] = circuit.setpoint[node] != 0j and not circuit.slack[node]
        if cold and not circuit.slack[node]:
            feeder.voltage[node] = 0j
    iteration = 0 if cold else 1
    while iteration < ITERATIONS:
        for row in range(rows):
            node = feeder.nodes[row]
            _add_branches(circuit, states, feeder, system, row)
            if iteration and not circuit.slack[node]:
                _add_power(circuit, feeder, system, row, demand[node], generation[node])
        solve(system, rows)
        size = _step(circuit, feeder, system, rows, iteration > 0)
        if not size < GIVE_UP * GIVE_UP * rows:
            return False
        iteration += 1
        if size < SETTLED * SETTLED * rows:
            if _hold_reactive_ranges(circuit, feeder, rows):
                return True
            iteration = 1
    return False
