"""Isolation, restoration and the confirming `runpp`, for any number of faults on one grid."""

from dataclasses import replace

import numpy as np

from forward_pp._errors import DivergenceError, InputError, abridged
from forward_pp.adapter.estimate import estimate
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.answers.answer import Restoration
from forward_pp.answers.binding import limit_in_the_way, why_unreachable
from forward_pp.answers.divergence import why_no_power_flow
from forward_pp.answers.snapshot import caveat
from forward_pp.engines.protocol import Engine, move_to
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.isolation import isolate, ready_to_restore
from forward_pp.model.network import WATT, Complexes
from forward_pp.model.switching import States, Switching
from forward_pp.model.topology import Topology
from forward_pp.search.objective import best_of, most_load
from forward_pp.search.restoration import restore_supply


class Restorer:
    """Holds what all faults on one grid share."""

    def __init__(self, grid: Grid) -> None:
        if not grid.given.load_flow.converged:
            cause = why_no_power_flow(grid, grid.switching.given)
            raise DivergenceError(f"runpp does not converge on the net before the fault: {cause}")
        self.grid, self.switching = grid, ready_to_restore(grid)
        self.worth = grid.load_mw * grid.lit(grid.switching.given)
        before = grid.engine(grid.switching.given)
        self.tolerant = replace(grid, circuit=before.tolerating(grid.circuit))
        self.expected_before = estimate(grid, before)
        self.voltage: Complexes = before.operating.voltage[0]

    def after(self, faulted: Ints, max_operations: int | None = None, seed: int = 0) -> Restoration:
        grid = self.grid
        isolation = isolate(grid, self.switching, faulted)
        switching, isolating = isolation.switching, len(isolation.sequence)
        if max_operations is not None and max_operations < isolating:
            raise InputError(
                f"max_operations={max_operations} is too few: "
                f"it takes at least {isolating} to isolate the fault"
            )
        topology = grid.topology(switching=switching)
        engine = self.tolerant.engine(switching.given, worth=self.worth, guess=self.voltage)
        left = None if max_operations is None else max_operations - isolating
        restored = restore_supply(topology, engine, self.worth, left, seed)

        move_to(engine, states := restored.best)
        after = grid.runpp(switching.positions(states))
        # Load that the model overrates may be dark at the answer, so compare before the fault too.
        pairs = (
            (estimate(grid, engine), after.load_flow),
            (self.expected_before, grid.given.load_flow),
        )
        if distrust := caveat(grid, pairs):
            candidates = [states, switching.given, *restored.runners_up]
            states, after = self._choice_of_runpp(switching, candidates)
        if not after.load_flow.converged:
            raise DivergenceError("runpp does not converge on any restoration that was tried")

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
            elif left is not None and self._budget_binds(topology, engine, unserved_mw, seed):
                binding = "the number of operations"
            elif states is restored.best and restored.nearest_miss is not None:
                move_to(engine, restored.nearest_miss)
                binding = limit_in_the_way(grid, estimate(grid, engine))
            else:  # runpp has turned the search's best down
                binding = limit_in_the_way(grid, grid.runpp(switching.positions(restored.best))[1])
            more = " That is the first obstacle; there may be more." * (", which " in binding)
            notes.append(f"What keeps the rest dark: {binding}.{more}")
        if after.load_flow.breaches and grid.given.load_flow.breaches:
            notes.append("Limits were broken before the fault too.")
        taken_out = isolation.section & (grid.switching.operable & ~switching.closed)[: len(states)]
        if lines := tuple(grid.net.line.index[taken_out[grid.branches.of("line")]].tolist()):
            notes.append(
                f"Out of service, line {abridged(lines)} looks like a tie. To keep it out of a "
                'later reconfiguration, or in a saved net, set "switchable" to False on it.'
            )
        return Restoration(
            grid=grid,
            topology=topology,
            states=states,
            solved=after,
            own_notes=notes,
            caveat=distrust,
            isolating=isolation.sequence,
            faulted_lines=lines,
            section=isolation.section,
            lost_mw=lost_mw,
            unserved_mw=unserved_mw,
            binding=binding,
        )

    def _choice_of_runpp(
        self, switching: Switching, candidates: list[States]
    ) -> tuple[States, SolvedNet]:
        grid = self.grid

        def score(candidate: tuple[States, SolvedNet]) -> tuple[Floats, int]:
            states, (_, load_flow) = candidate
            added = sum(breach.excess for breach in load_flow.worse_than(grid.given.load_flow))
            dark_mw = self.worth[~grid.lit(states)].sum()
            return np.array([dark_mw, added, load_flow.loss_mw]), switching.count(states)

        solved = ((states, grid.runpp(switching.positions(states))) for states in candidates)
        return best_of(most_load, solved, score)

    def _budget_binds(
        self, topology: Topology, engine: Engine, unserved_mw: float, seed: int
    ) -> bool:
        freely = restore_supply(topology, engine, self.worth, None, seed).best
        return bool(self.worth[~self.grid.lit(freely)].sum() < unserved_mw - WATT)
