"""The search for the most load that the limits let back, with the fewest operations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import LOSS, UNSERVED, VIOLATION, Engine, Moves, move_to
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import NO_VIOLATION, WATT
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Model, Topology
from forward_pp.search.explore import Search
from forward_pp.search.moves import branch_exchanges, end_changes, restoring
from forward_pp.search.objective import best_first, most_load
from forward_pp.search.restoring.annealing import annealed
from forward_pp.search.restoring.closings import closings_alone

MODEL_ERROR = 1e-4  # p.u.: with no more, the annealer has seen the grid as the engine does


class Candidates(NamedTuple):
    best: States
    complete: bool  # it holds the limits, and serves all that can be reached
    runners_up: Sequence[States] = ()
    nearest_miss: States | None = None  # at serving more; None if it is complete
    full_restoration: States | None = None  # the same, at serving all that can be reached


def restore_supply(
    grid: Model,
    engine: Engine,
    weighted_load: Floats,
    max_operations: int | None,
    seed: int,
    thorough: bool = False,
) -> Candidates:
    """From the grid's given states. `weighted_load` is the same as the engine's.

    `thorough` searches on the engine in any case, and so finds runners-up.
    """
    given, most = (
        grid.switching.initial_states,
        math.inf if max_operations is None else max_operations,
    )
    move_to(engine, given)
    reachable = grid.reached(grid.switching.closable)
    unreachable = float(weighted_load[~reachable].sum())
    if (
        not thorough
        and (states := _by_closing(grid, engine, weighted_load, reachable, most)) is not None
    ):
        return Candidates(states, complete=True)

    topology = grid.topology()
    search = _Restoration(topology, engine, weighted_load, unreachable, max_operations, seed)
    if not search.complete:
        starts, is_settled = search.anneal(weighted_load, seed)
        if thorough or topology.is_small or not is_settled:
            search.explore([given, *starts], settings.RESTORING)
        search.shorten(weighted_load, seed)
        search.choose_ends()
    nearest_miss = None if search.complete else search.nearest_miss()
    full_restoration = None if search.complete else topology.nearest_states
    runners_up = [*search.runners_up()] if thorough else []
    return Candidates(
        search.best.states, search.complete, runners_up, nearest_miss, full_restoration
    )


def _is_complete(metrics: Floats, unreachable: float) -> bool:
    return metrics[VIOLATION] < NO_VIOLATION and metrics[UNSERVED] <= unreachable + WATT


def _by_closing(
    grid: Model, engine: Engine, weighted_load: Floats, reachable: Mask, max_operations: float
) -> States | None:
    given, unreachable = grid.switching.initial_states, weighted_load[~reachable].sum()
    if _is_complete(engine.metrics, unreachable):
        return given
    moves = closings_alone(grid, weighted_load, reachable)
    if moves is None or not 0 < moves.states.shape[1] <= max_operations:
        return None
    metrics = engine.evaluate(moves)
    best = best_first(most_load(metrics, np.zeros(len(metrics))))[0]
    states = moves.applied(best, given)
    one_each = (
        grid.switching.positions(states) != grid.switching.closed
    ).sum() == moves.states.shape[1]
    return states if one_each and _is_complete(metrics[best], unreachable) else None


class _Restoration(Search):
    patience = settings.RESTORING_PATIENCE

    def __init__(
        self,
        topology: Topology,
        engine: Engine,
        weighted_load: Floats,
        unreachable: float,
        max_operations: int | None,
        seed: int,
    ) -> None:
        super().__init__(topology, engine, most_load, max_operations, math.inf)
        self._unreachable = unreachable
        out = engine.metrics[UNSERVED] - unreachable
        self._out = out if out > WATT else weighted_load.sum() or 1.0
        # Nobody is cut off for the sake of others, only to mend what the isolation has broken.
        self.unaffected = (topology.section(engine.states) == 0) & (
            not engine.on_violated_feeder.any()
        )
        self._weights = np.array(settings.RESTORING_WEIGHTS) * np.random.default_rng(seed).uniform(
            0.7, 1.4
        )

    @property
    def complete(self) -> bool:
        return _is_complete(self.best.metrics, self._unreachable)

    def anneal(self, weighted_load: Floats, seed: int) -> tuple[list[States], bool]:
        """What the annealer finds, and whether the engine bears its model out.

        That model takes the voltage of a mesh at the slacks as fixed. Where that breaks a limit, a
        second search takes it from the first one's answer.
        """
        engine, starts = self.engine, []
        for _ in range(2):
            options = self.unaffected, self.max_operations, seed
            if not (found := annealed(self.topology, engine.vm_pu[0], weighted_load, *options)):
                break
            starts.append(found.states)
            move_to(engine, found.states)
            self.remember()
            if engine.metrics[VIOLATION] < NO_VIOLATION:
                error = np.abs(found.vm_pu - engine.vm_pu[0])[found.vm_pu > 0].max(initial=0.0)
                return starts, error < MODEL_ERROR
        return starts, False

    def shorten(self, weighted_load: Floats, seed: int) -> None:
        """Look for as much load in fewer operations, which the annealer counts for little.

        A search of its own starts from the given states. Within this one, the way from there would
        be no gain on the best, and so be given up too soon.
        """
        self._undo_needless_exchanges()
        # With all the load back, each opening that is saved saves a closing too.
        if (fewer := int(self.best.operations) - 1 - self.complete) > 0:
            move_to(self.engine, given := self.topology.switching.initial_states)
            rival = _Restoration(
                self.topology, self.engine, weighted_load, self._unreachable, fewer, seed
            )
            rival.patience = settings.SHORTENING_PATIENCE
            rival.explore([given], settings.RESTORING)
            self.best = min(self.best, rival.best, key=lambda one: one.rank)

    def _undo_needless_exchanges(self) -> None:
        topology, given, earlier = self.topology, self.topology.switching.initial_states, None
        while self.best is not earlier and self.best.operations > 2:
            move_to(self.engine, (earlier := self.best).states)
            closed, section = topology.closed(earlier.states), topology.section(earlier.states)
            is_supplied = (section[topology.problem.ends] == 0).all(axis=1)
            opened = np.flatnonzero(topology.closed(given) & ~closed & is_supplied)
            moves = branch_exchanges(topology, closed, opened)[0]
            self.consider(
                *self.evaluate(moves.take(given[moves.branches[:, 1]] != CLOSED), math.inf)
            )

    def neighbours(self) -> Moves:
        return restoring(self.topology, self.engine, self.unaffected | self.complete)

    def priorities(self, metrics: Floats, operations: Floats) -> list[tuple[Floats, Floats]]:
        unserved = metrics[:, UNSERVED] / self._out + 1e-6 * metrics[:, LOSS]
        return [(operations, unserved + weight * metrics[:, VIOLATION]) for weight in self._weights]

    def orders_of_merit(self, metrics: Floats, operations: Floats) -> list[Ints]:
        """The two best for each amount of load; and those that serve more, by least violation."""
        ranks = self.objective(metrics, operations)
        order = best_first(ranks)
        levels = ranks[order, :2]
        repeated = np.zeros(len(order), bool)
        repeated[2:] = (levels[2:] == levels[:-2]).all(axis=1)
        return [order[~repeated], order[levels[:, 1] < self.best.rank[1]]]

    def operations_allowed(self) -> float:
        return self.best.operations if self.complete else self.max_operations

    def operations_to_expand(self) -> float:
        return self.operations_allowed() - 1

    def has_stalled(self) -> bool:
        patience = min(
            self.patience, settings.PATIENCE_WHEN_COMPLETE if self.complete else math.inf
        )
        return self.work > 2 * self.work_to_best + patience

    def choose_ends(self) -> None:
        """Give each line that the search has opened the end that loses less."""
        given = self.topology.switching.initial_states
        for branch in np.flatnonzero((self.best.states != given) & (given == CLOSED)):
            move_to(self.engine, self.best.states)
            moves = end_changes(self.topology, self.engine, np.arange(len(given)) == branch)
            self.consider(*self.evaluate(moves, math.inf))

    def nearest_miss(self) -> States:
        move_to(self.engine, self.best.states)
        moves = self.neighbours()
        metrics = self.engine.evaluate(moves)
        more = np.flatnonzero(metrics[:, UNSERVED] < self.engine.metrics[UNSERVED] - WATT)
        if not len(more):  # the load lies beyond a section that has none
            return self.topology.nearest_states
        return moves.applied(more[metrics[more, VIOLATION].argmin()], self.best.states)
