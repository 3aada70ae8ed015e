"""Tap control, step for step as pandapower runs it: solve, move the taps, and solve again.

A tap at position n is an ideal transformer at one terminal, of ratio t(n) = 1 + (n − neutral)·step.
With r = t(n) / t(the model's position), that terminal's own admittance is divided by |r|², its
mutual one by conj(r), and the other terminal's mutual one by r.

A discrete controller moves one step while its bus is outside the dead band. A continuous one moves
by gain·(|V| − set point) while |1 − set point / |V|| is at least its tolerance. A dead band makes
the end depend on the start, so every configuration starts from the net's own positions.
"""

from typing import Any

from forward_pp.engines.balanced.circuit import Circuit
from forward_pp.engines.balanced.newton import Feeder, squared
from forward_pp.flow.tree import NONE
from forward_pp.model.switching import DETACHED, States
from forward_pp.runtime.compiled import inner

MOST_STEPS = 30  # pandapower's


@inner
def reset_taps(circuit: Circuit) -> None:
    for index in range(len(circuit.taps)):
        _set(circuit, circuit.taps[index], circuit.taps[index].start)


@inner
def step_taps(circuit: Circuit, states: States, feeder: Feeder, rows: int, level: int) -> int:
    """Move the feeder's unsettled taps on the first level from this one that has any.

    Gives that level, or NONE once all have settled.
    """
    moved = NONE
    for index in range(len(circuit.taps)):
        tap = circuit.taps[index]
        in_feeder = feeder.row[tap.node] < rows and feeder.nodes[feeder.row[tap.node]] == tap.node
        is_live = in_feeder and states[tap.terminal >> 1] != DETACHED
        if is_live and tap.level >= level and (moved == NONE or moved == tap.level):
            position = _next_position(tap, abs(feeder.voltage[tap.node]))
            if position != tap.position:
                _set(circuit, tap, position)
                moved = tap.level
    return moved


@inner
def _next_position(tap: Any, vm_pu: float) -> float:
    if tap.continuous:
        if abs(1 - tap.low / vm_pu) < tap.tolerance:
            return tap.position
        return min(max(tap.position + tap.gain * (vm_pu - tap.low), tap.minimum), tap.maximum)
    change = tap.gain * (1.0 * (vm_pu > tap.high) - 1.0 * (vm_pu < tap.low))
    has_room = tap.position < tap.maximum if change > 0 else tap.position > tap.minimum
    return tap.position + change * has_room


@inner
def _set(circuit: Circuit, tap: Any, position: float) -> None:
    if position != tap.position:
        tap.position, terminal = position, tap.terminal
        inverse = tap.modelled_ratio / (1 + (position - tap.neutral) * tap.step)
        circuit.own[terminal] = tap.own * squared(inverse)
        circuit.open_ended[terminal] = tap.open_ended * squared(inverse)
        circuit.mutual[terminal] = tap.mutual * inverse.conjugate()
        circuit.mutual[terminal ^ 1] = tap.far_mutual * inverse
