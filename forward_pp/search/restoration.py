"""Service restoration: restore the most load that the limits allow, in the fewest operations.

1. Every combination of one tie for each unsupplied section is tried. One that meets the limits ends
   the search.
2. All load is restored, whatever the limits. Each move then transfers or sheds load, and is chosen
   to remove the most violation for the load that it sheds.
3. A best-first search starts from that result and from the isolated fault, with a queue for each
   number of operations. Its moves pick up load, shed it, transfer it, or put an open point back.
4. If load is still unsupplied, the annealer runs under the limits, and stages 2 and 3 repeat from
   its tree. While under a tenth of the lost load is left, it runs up to eight times.
5. Any single move that still restores more load within the limits is made.

If a running generator prevents more load from being restored, the pipeline runs this search again
without it.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import LOSS, UNSERVED, VIOLATION, Engine, Moves, move_to
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import NO_VIOLATION, WATT, Injections
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Model, Topology
from forward_pp.search.calibration import within_limits
from forward_pp.search.explore import Search
from forward_pp.search.moves import branch_exchanges, end_changes, join, relieving, restoring
from forward_pp.search.objective import best_first, most_load
from forward_pp.search.optimise import Options


class Candidates(NamedTuple):
    """The best restoration, and alternatives to it. A complete one has no need of more load."""

    best: States
    complete: bool  # it meets the limits and supplies all load that switching can reach
    runners_up: Sequence[States] = ()
    nearest_miss: States | None = None  # restores more load, with the least violation
    full_restoration: States | None = None  # restores all reachable load, whatever the limits
    cut_short: bool = False  # by the time limit


def restore_supply(
    grid: Model,
    engine: Engine,
    injections: Injections,
    weighted_load: Floats,
    options: Options,
    thorough: bool = False,
) -> Candidates:
    """Search from the grid's initial states. `injections` and `weighted_load` are the engine's.

    With `thorough`, the search runs even if closing ties is enough, so that it finds runners-up.
    """
    initial = grid.switching.initial_states
    max_operations = grid.switching.budget(options.max_operations)
    budget = math.inf if max_operations is None else max_operations
    move_to(engine, initial)
    reachable = grid.reached(grid.switching.closable)
    if not thorough:
        states = _restore_by_ties(grid, engine, weighted_load, reachable, budget)
        if states is not None:
            return Candidates(states, complete=True)

    topology, unreachable = grid.topology(injections), float(weighted_load[~reachable].sum())
    search = _RestorationSearch(
        topology,
        engine,
        weighted_load,
        unreachable,
        options._replace(max_operations=max_operations),
        min(len(injections.weight), settings.CASES_ALLOWED_FOR),
    )
    if not search.complete:
        search.relieve(topology.nearest_states)
        search.improve([initial])
        for attempt in range(settings.ATTEMPTS_WHEN_CLOSE):
            if not search.complete and (not attempt or search.is_close):
                search.anneal(injections, options.seed + attempt * settings.CALIBRATIONS)
        search.finish()
    runners_up = [*search.runners_up()] if thorough else []
    if search.complete:
        return Candidates(search.best.states, True, runners_up, cut_short=search.clock.passed())
    alternatives = runners_up, search.nearest_miss(), topology.nearest_states
    return Candidates(search.best.states, False, *alternatives, search.clock.passed())


def _is_complete(metrics: Floats, unreachable: float) -> bool:
    return metrics[VIOLATION] < NO_VIOLATION and metrics[UNSERVED] <= unreachable + WATT


def _restore_by_ties(
    grid: Model, engine: Engine, weighted_load: Floats, reachable: Mask, max_operations: float
) -> States | None:
    """Close one tie for each unsupplied section, or return None if that is not enough.

    This is the commonest restoration, and no other takes fewer operations.
    """
    switching, unreachable = grid.switching, weighted_load[~reachable].sum()
    if _is_complete(engine.metrics, unreachable):
        return switching.initial_states
    moves = _tie_combinations(grid, weighted_load, reachable)
    if moves is None or not 0 < (ties := moves.states.shape[1]) <= max_operations:
        return None
    metrics = engine.evaluate(moves)
    best = best_first(most_load(metrics, np.zeros(len(metrics))))[0]
    states = moves.applied(best, switching.initial_states)
    operations = (switching.positions(states) != switching.closed).sum()
    return states if operations == ties and _is_complete(metrics[best], unreachable) else None


def _tie_combinations(grid: Model, weighted_load: Floats, reachable: Mask) -> Moves | None:
    """List each choice of one tie per unsupplied section; None if there are none or too many."""
    switching, ends = grid.switching, grid.nodes.rooted(grid.branches.ends)
    section = components(len(weighted_load), ends[switching.initial_states == CLOSED])
    section[grid.nodes.slack] = supplied = section[grid.nodes.slack.argmax()]
    wanted = np.unique(section[reachable & (weighted_load > 0) & (section != supplied)])
    ties = np.flatnonzero(switching.closable & (switching.initial_states != CLOSED))
    sides = section[ends[ties]]
    useful = np.isin(sides, [supplied, *wanted]).all(axis=1) & (sides[:, 0] != sides[:, 1])
    choices = [ties[useful & (sides == each).any(axis=1)].tolist() for each in wanted]
    if not 0 < math.prod(map(len, choices)) <= settings.MAX_TIE_COMBINATIONS:
        return None
    sets = {tuple(sorted(one)) for one in product(*choices) if len(set(one)) == len(one)}
    branches = np.array(sorted(sets), np.int64).reshape(len(sets), len(wanted))
    return Moves(branches, np.full(branches.shape, CLOSED, np.int8)) if sets else None


class _RestorationSearch(Search):
    """A best-first search with a queue for each number of operations."""

    def __init__(
        self,
        topology: Topology,
        engine: Engine,
        weighted_load: Floats,
        unreachable: float,
        options: Options,
        cases: int,
    ) -> None:
        super().__init__(topology, engine, most_load, options.max_operations, options.deadline)
        self._unreachable = unreachable
        lost = engine.metrics[UNSERVED] - unreachable
        self._lost_load = lost if lost > WATT else weighted_load.sum() or 1.0
        # Load that still has supply may be shed only if the isolation itself violates a limit.
        is_supplied = topology.section(engine.states) == 0
        self._protected = is_supplied & (not engine.on_violated_feeder.any())
        patience = settings.SMALL_NET_PATIENCE if topology.is_small else settings.PATIENCE
        self._patience, self._allowance = cases * patience, cases * settings.RESTORATION_WORK
        jitter = np.random.default_rng(options.seed).uniform(0.7, 1.4)
        self._violation_weights = jitter * np.array(settings.RESTORATION_VIOLATION_WEIGHTS)

    @property
    def complete(self) -> bool:
        return _is_complete(self.best.metrics, self._unreachable)

    @property
    def is_close(self) -> bool:
        """Whether so little load is left that one more transfer may well make room for all."""
        return self.best.metrics[UNSERVED] - self._unreachable < settings.CLOSE * self._lost_load

    def neighbours(self) -> Moves:
        moves = restoring(self.topology, self.engine, self._protected | self.complete)
        return moves if self.engine.on_violated_feeder.any() else join(self._reversals(), moves)

    def priorities(self, metrics: Floats, operations: Floats) -> list[tuple[Floats, Floats]]:
        unserved = metrics[:, UNSERVED] / self._lost_load + 1e-6 * metrics[:, LOSS]
        return [
            (operations, unserved + weight * metrics[:, VIOLATION])
            for weight in self._violation_weights
        ]

    def orders_of_merit(self, metrics: Floats, operations: Floats) -> list[Ints]:
        """List the two best for each amount of load, then those that restore more than the best."""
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
        patience = self._patience * (settings.PATIENCE_SHARE if self.complete else 1.0)
        return self.work > 2 * self.work_to_best + patience

    def relieve(self, states: States) -> None:
        """Start with all load restored, and transfer or shed load until the limits are met."""
        topology, engine = self.topology, self.engine
        move_to(engine, states)
        merits: dict[tuple[int, ...], float] = {}
        while engine.metrics[VIOLATION] >= NO_VIOLATION:
            moves = relieving(topology, engine, self._protected)
            keys = [*map(tuple, moves.branches.tolist())]
            earlier = np.array([merits.get(key, math.inf) for key in keys])
            # Evaluate new moves and the best earlier ones first; the rest only if none helps.
            shortlist = np.isinf(earlier).sum() + settings.RELIEF_SHORTLIST
            for batch in np.split(np.argsort(-earlier, kind="stable"), [shortlist]):
                merit = self._relief_merit(moves.take(batch))
                merits.update(zip([keys[index] for index in batch], merit, strict=True))
                if merit.any():
                    break
            else:
                return
            best = batch[merit.argmax()]
            engine.switch(moves.branches[best], moves.states[best])
        # Switching inside a section that ends without supply is needless.
        section = topology.section(engine.states)[topology.problem.ends]
        unsupplied = topology.branch[(section > 0).all(axis=1)]
        engine.switch(unsupplied, topology.switching.initial_states[unsupplied])
        if self.present().operations <= self.max_operations:
            self.remember()

    def _relief_merit(self, moves: Moves) -> Floats:
        """Return the violation that each move removes per unit of load shed; 0 if too little.

        Under a budget, a move must remove as large a share as it takes of the operations left.
        """
        before, after = self.engine.metrics, self.engine.evaluate(moves)
        used = self.topology.switching.count(self.engine.states)
        share = (self.operations_after(moves) - used) / max(self.max_operations - used, 0.5)
        relief = before[VIOLATION] - after[:, VIOLATION]
        is_enough = relief > before[VIOLATION] * np.maximum(share - 1e-9, settings.MIN_RELIEF)
        shed = np.maximum(after[:, UNSERVED] - before[UNSERVED], 0.0) / self._lost_load
        return relief * is_enough / (shed + settings.OPERATION_SHARE)

    def anneal(self, injections: Injections, seed: int) -> None:
        """Let the annealer find chains of load transfers, none of which would help on its own."""
        topology, before, most = self.topology, self.best, self.max_operations
        if not topology.problem.loops or most < topology.least_operations + 2:
            return
        budget = topology.budget(int(most)) if most < math.inf else None
        start, effort = [topology.nearest_tree], settings.FOR_RESTORATION
        trees = within_limits(
            topology, self.engine, injections, start, seed, self.clock.at, budget, effort
        )
        if trees is not start:
            self.relieve(topology.states(trees[0]))
        if self.best is not before:
            self.improve([])

    def improve(self, other_starts: list[States]) -> None:
        """Explore from the best restoration so far, and from these other states."""
        self._undo_needless_exchanges()
        self.work = self.work_to_best = 0
        self.explore([self.best.states, *other_starts], self._allowance)
        self._undo_needless_exchanges()

    def _undo_needless_exchanges(self) -> None:
        earlier = None
        while self.best is not earlier and self.best.operations > 2:
            move_to(self.engine, (earlier := self.best).states)
            self.consider(*self.evaluate(self._reversals(), math.inf))

    def _reversals(self) -> Moves:
        """List the exchanges that put an open point back where it was."""
        topology, initial = self.topology, self.topology.switching.initial_states
        closed, section = topology.closed(self.engine.states), topology.section(self.engine.states)
        is_supplied = (section[topology.problem.ends] == 0).all(axis=1)
        opened = np.flatnonzero(topology.closed(initial) & ~closed & is_supplied)
        moves = branch_exchanges(topology, closed, opened)[0]
        return moves.take(initial[moves.branches[:, 1]] != CLOSED)

    def finish(self) -> None:
        """The work allowed may run out while a single move would still restore more load."""
        earlier = None
        while self.best is not earlier:
            self._choose_open_ends()
            move_to(self.engine, (earlier := self.best).states)
            if not self.complete and earlier.metrics[VIOLATION] < NO_VIOLATION:
                pick_ups = restoring(self.topology, self.engine, self._protected)
                self.consider(*self.evaluate(pick_ups, math.inf))

    def _choose_open_ends(self) -> None:
        """Open each newly opened line at the end that gives the lower loss."""
        initial = self.topology.switching.initial_states
        for branch in np.flatnonzero((self.best.states != initial) & (initial == CLOSED)):
            move_to(self.engine, self.best.states)
            moves = end_changes(self.topology, self.engine, np.arange(len(initial)) == branch)
            self.consider(*self.evaluate(moves, math.inf))

    def nearest_miss(self) -> States:
        """Return the neighbour of the best that restores more load with the least violation."""
        move_to(self.engine, self.best.states)
        moves = self.neighbours()
        metrics = self.engine.evaluate(moves)
        more = np.flatnonzero(metrics[:, UNSERVED] < self.engine.metrics[UNSERVED] - WATT)
        if not len(more):  # the load lies beyond a section that has none
            return self.topology.nearest_states
        return moves.applied(more[metrics[more, VIOLATION].argmin()], self.best.states)
