"""Isolation, restoration and the confirming `runpp`, for any number of faults on one grid."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forward_pp._errors import ForwardError
from forward_pp.flow.problem import Ints
from forward_pp.grid.ac.circuit import Circuit
from forward_pp.grid.ac.power_flow import PowerFlow
from forward_pp.grid.ac.pricing import DIVERGED, UNSERVED, VIOLATION
from forward_pp.grid.ac.restoration import WATT, Restored, restore_supply, tolerating
from forward_pp.grid.adapter import Grid
from forward_pp.grid.conversion import Complexes
from forward_pp.grid.isolation import isolate
from forward_pp.grid.limits import load_mw
from forward_pp.studies.outcome import Outcome


class Restoration(NamedTuple):
    outcome: Outcome
    isolating: int  # operations
    lost_mw: float  # once the fault is isolated
    unserved_mw: float  # in the end; neither counts what was dark before the fault
    binding: str  # what keeps the rest dark


class Restorer:
    """Holds what all faults on one grid share."""

    def __init__(self, grid: Grid) -> None:
        if not grid.given.reading.converged:
            raise ForwardError("runpp does not converge on the net as it was before the fault")
        self.grid = grid
        self.worth = np.zeros(len(grid.nodes.slack))
        self.worth[grid.nodes.of_bus] = load_mw(grid.net)
        before = PowerFlow(grid.circuit, grid.nodes.snapshot, grid.switching.given, self.worth)
        self.circuit: Circuit = tolerating(before)
        self.voltage: Complexes = before.operating.voltage[0]
        self.was_lit = self.voltage != 0

    def after(self, faulted: Ints, max_operations: int | None = None, seed: int = 0) -> Restoration:
        grid = self.grid
        switching, section = isolate(grid, faulted)
        isolating = switching.changes(grid.net, switching.closed)
        if max_operations is not None and max_operations < isolating:
            raise ForwardError(
                f"max_operations={max_operations} is too few: "
                f"it takes at least {isolating} to isolate the fault"
            )
        topology = replace(grid, switching=switching).topology()
        flow = PowerFlow(
            self.circuit, grid.nodes.snapshot, switching.given, self.worth, self.voltage
        )
        lost_mw, spared = self._newly_dark_mw(flow), flow.unserved() == 0
        left = None if max_operations is None else max_operations - isolating
        restored = restore_supply(topology, flow, left, seed)
        flow.move_to(restored.states)
        unserved_mw = self._newly_dark_mw(flow)
        shed_mw = flow.unserved()[spared].sum()
        binding = self._binding(flow, restored) if unserved_mw > WATT else ""

        after = grid.run(switching.positions(restored.states))
        if not after.reading.converged:
            raise ForwardError("runpp does not converge on any restoration that was tried")
        back_mw = max(lost_mw - (unserved_mw - shed_mw), 0.0)
        notes = [
            f"The fault cut off {lost_mw:.4g} MW, of which {round(back_mw, 9):.4g} MW is back."
        ]
        if shed_mw > WATT:
            notes.append(f"To hold the limits, {shed_mw:.4g} MW that it had left supplied is shed.")
        if binding:
            notes.append(f"What keeps the rest dark: {binding}.")
        if after.reading.breaches and grid.given.reading.breaches:
            notes.append("Limits were broken before the fault too.")
        outcome = Outcome(
            grid, topology, self.circuit, restored.states, after, tuple(notes), faulted=section
        )
        return Restoration(outcome, isolating, lost_mw, unserved_mw, binding)

    def _newly_dark_mw(self, flow: PowerFlow) -> float:
        return float(flow.unserved()[self.was_lit].sum())

    def _binding(self, flow: PowerFlow, restored: Restored) -> str:
        if flow.figures[UNSERVED] <= restored.unreachable_mw + WATT:
            return "no other supply"
        if restored.blocked is None:
            return "limits on the way to it"
        flow.move_to(restored.blocked)
        if flow.figures[VIOLATION] >= DIVERGED:
            return "voltage collapse"
        grid, vm_pu = self.grid, flow.vm_pu()[0, self.grid.nodes.of_bus]
        low, high = self.circuit.band[grid.nodes.of_bus].T
        excesses = {
            "min_vm_pu": np.where(vm_pu > 0, low - vm_pu, 0.0),
            "max_vm_pu": vm_pu - high,
            "max_loading_percent": flow.loading()[0] - self.circuit.limit,
        }
        limit, excess = max(excesses.items(), key=lambda item: item[1].max())
        worst = int(excess.argmax())
        if excess[worst] <= 0:
            return "the number of operations"
        if limit == "max_loading_percent":
            return f"{limit} of {grid.label(grid.branches.table[worst], grid.branches.row[worst])}"
        return f"{limit} of {grid.label('bus', worst)}"
