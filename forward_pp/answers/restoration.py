"""Isolation, restoration and the confirming `runpp`, for any number of faults on one grid."""

from dataclasses import replace
from typing import NamedTuple

from forward_pp._errors import ForwardError, some
from forward_pp.adapter.conversion import Complexes
from forward_pp.adapter.estimate import estimate
from forward_pp.adapter.grid import Grid, Run
from forward_pp.adapter.limits import TOLERANCE, Reading
from forward_pp.answers.answer import Outcome
from forward_pp.answers.binding import limit_in_the_way, why_unreachable
from forward_pp.answers.divergence import why_no_power_flow
from forward_pp.answers.notes import disagreement
from forward_pp.engines.balanced.circuit import Circuit
from forward_pp.engines.balanced.engine import PowerFlow
from forward_pp.flow.problem import Ints
from forward_pp.model.isolation import Isolation, isolate, ready_to_restore
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.search.restoration import WATT, Restored, restore_supply


class Restoration(NamedTuple):
    outcome: Outcome
    lost_mw: float  # once the fault is isolated
    unserved_mw: float  # in the end; neither counts what was dark before the fault
    binding: str  # what keeps the rest dark


class Restorer:
    """Holds what all faults on one grid share."""

    def __init__(self, grid: Grid) -> None:
        if not grid.given.reading.converged:
            cause = why_no_power_flow(grid, grid.switching.given)
            raise ForwardError(f"runpp does not converge on the net before the fault: {cause}")
        self.grid, self.switching = grid, ready_to_restore(grid)
        self.worth = grid.load_mw * grid.lit(grid.switching.given)
        before = PowerFlow(grid.circuit, grid.nodes.snapshot, grid.switching.given, self.worth)
        self.circuit: Circuit = before.tolerating()
        self.expected_before = estimate(grid, before)
        self.voltage: Complexes = before.operating.voltage[0]

    def after(self, faulted: Ints, max_operations: int | None = None, seed: int = 0) -> Restoration:
        grid = self.grid
        isolation = isolate(grid, self.switching, faulted)
        switching, isolating = isolation.switching, len(isolation.sequence)
        if max_operations is not None and max_operations < isolating:
            raise ForwardError(
                f"max_operations={max_operations} is too few: "
                f"it takes at least {isolating} to isolate the fault"
            )
        topology = replace(grid, switching=switching).topology()
        flow = PowerFlow(
            self.circuit, grid.nodes.snapshot, switching.given, self.worth, self.voltage
        )
        left = None if max_operations is None else max_operations - isolating
        restored = restore_supply(topology, flow, left, seed)

        states = restored.states
        flow.move_to(states)
        after = grid.run(switching.positions(states))
        # Load that the model overrates may be dark at the answer, so compare before the fault too.
        pairs = (estimate(grid, flow), after.reading), (self.expected_before, grid.given.reading)
        if parting := disagreement(pairs):
            candidates = [states, switching.given, *restored.runners_up]
            states, after = self._choice_of_runpp(topology, candidates)
        if not after.reading.converged:
            raise ForwardError("runpp does not converge on any restoration that was tried")

        spared, lit = grid.lit(switching.given), grid.lit(states)
        lost_mw, unserved_mw, back_mw, shed_mw = (
            float(self.worth[nodes].sum())
            for nodes in (~spared, ~lit, lit & ~spared, spared & ~lit)
        )
        notes = [f"The fault cut off {lost_mw:.4g} MW, of which {back_mw:.4g} MW is back."]
        if shed_mw > WATT:
            notes.append(f"To hold the limits, {shed_mw:.4g} MW that it had left supplied is shed.")
        binding = ""
        if unserved_mw > WATT:
            dark = ~lit & (self.worth > 0)
            if self.worth[dark & (topology.node >= 0)].sum() <= WATT:
                binding = why_unreachable(grid, isolation, faulted, dark)
            elif left is not None and self._budget_binds(topology, flow, unserved_mw, seed):
                binding = "the number of operations"
            else:
                binding = limit_in_the_way(
                    grid, self._nearest_miss(topology, flow, restored, states)
                )
            more = " That is the first obstacle; there may be more." * (", which " in binding)
            notes.append(f"What keeps the rest dark: {binding}.{more}")
        if after.reading.breaches and grid.given.reading.breaches:
            notes.append("Limits were broken before the fault too.")
        lines = self._lines_like_ties(isolation)
        if lines:
            notes.append(
                f"Out of service, line {some(lines)} looks like a tie. To keep it out of a later "
                'reconfiguration, or in a saved net, set "switchable" to False on it.'
            )
        outcome = Outcome(
            *(grid, topology, self.circuit, states, after, tuple(notes)),
            faulted=isolation.section,
            isolating=isolation.sequence,
            faulted_lines=lines,
            disagreement=parting,
        )
        return Restoration(outcome, lost_mw, unserved_mw, binding)

    def _choice_of_runpp(self, topology: Topology, candidates: list[States]) -> tuple[States, Run]:
        grid, switching = self.grid, topology.switching

        def rank(candidate: tuple[States, Run]) -> tuple[float, ...]:
            states, (_, reading) = candidate
            added = sum(breach.excess for breach in reading.worse_than(grid.given.reading))
            dark_mw = self.worth[~grid.lit(states)].sum()
            steps = round(added / TOLERANCE), round(dark_mw / WATT), switching.count(states)
            return not reading.converged, *steps, reading.loss_mw

        return min(((one, grid.run(switching.positions(one))) for one in candidates), key=rank)

    def _lines_like_ties(self, isolation: Isolation) -> tuple[int, ...]:
        lines = self.grid.branches.of("line")
        out = isolation.section & ~isolation.switching.closed[: len(isolation.section)]
        like_ties = (out & self.grid.switching.operable[: len(out)])[lines]
        return tuple(self.grid.net.line.index[like_ties].tolist())

    def _budget_binds(
        self, topology: Topology, flow: PowerFlow, unserved_mw: float, seed: int
    ) -> bool:
        flow.move_to(topology.switching.given)
        freely = restore_supply(topology, flow, None, seed).states
        return bool(self.worth[~self.grid.lit(freely)].sum() < unserved_mw - WATT)

    def _nearest_miss(
        self, topology: Topology, flow: PowerFlow, restored: Restored, chosen: States
    ) -> Reading:
        if chosen is restored.states and restored.blocked is not None:
            flow.move_to(restored.blocked)
            return estimate(self.grid, flow)
        return self.grid.run(topology.switching.positions(restored.states)).reading
