"""The AC local search, which improves the annealer's trees with a full power flow.

It evaluates the moves that the lossless model puts within 10 % of breaking even, and all moves on a
feeder that violates a limit. An operation has to save a ten-millionth of the loss. Under another
objective, it selects moves by their exact change in reliability and operations, and tries all moves
on the feeder that sets a peak.

If limits are still violated, and an open cable's charging current adds to that, the search runs
again with such cables allowed to open at both ends. That result is taken only if it meets the
limits, and with as few cables disconnected as it needs.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from forward_pp import settings
from forward_pp.engines.combined import CombinedEngine
from forward_pp.engines.protocol import (
    DEPARTURE,
    LOADING,
    LOSS,
    VIOLATION,
    Engine,
    Moves,
    move_to,
)
from forward_pp.flow.loops import components, regions
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.network import NO_VIOLATION
from forward_pp.model.switching import CLOSED, DETACHED, States
from forward_pp.model.topology import Topology
from forward_pp.search.explore import Search
from forward_pp.search.moves import Forecast, end_changes, reconfiguring
from forward_pp.search.objective import Objective, best_first, least_loss


def ac_local_search(
    topology: Topology,
    engine: Engine,
    objective: Objective,
    trees: Sequence[Mask],
    max_operations: int | None,
    deadline: float,
    descend_only: bool = False,
) -> list[States]:
    """Return the best states found from these trees, followed by the runners-up.

    The search makes improving moves first. It then explores further on a small net, under a
    violated limit or a budget, and for objectives other than the loss. `descend_only` drops the
    last two reasons, and the runners-up with them.
    """
    first, *others = map(topology.states, trees)
    move_to(engine, first)
    search = local_search_for(topology, engine, objective, max_operations, deadline)
    nearest = topology.nearest_states
    for states in others:
        search.recombine(states)
    search.settle()
    if not (topology.is_small or engine.on_violated_feeder.any()):
        if descend_only:
            return [search.best.states]
        if max_operations is None and not (objective.is_weighted or objective.of_cost):
            return [search.best.states, *search.runners_up()]

    work = search.work_for(
        settings.EXPLORING_ALL if topology.is_small else settings.EXPLORING_WEIGHTED
    )
    if objective.is_weighted and not topology.is_small:
        # The annealer models these objectives less well, so try other starts too.
        for states in [*others[:1], nearest] if objective.peaks else others[:1]:
            move_to(engine, states)
            search.descend()
            search.explore_and_descend([engine.states.copy()], work / 3)
    # Load moves to a cheaper slack until a limit stops it, so a cost makes limits bind too.
    if max_operations is not None or objective.of_cost or engine.on_violated_feeder.any():
        work = search.work_for(settings.BINDING)
        stop = search.work + work / 2
        for states in (nearest, *others):
            if search.work < stop and not search.clock.passed():
                move_to(engine, states)
                search.descend()
        search.explore_and_descend([search.best.states, nearest], work / 2)
    # Ending on a round without gain leaves little for a second call to find.
    for _ in range(settings.EXPLORATIONS):
        if not search.explore_and_descend([search.best.states], work):
            break
    return [search.best.states, *search.runners_up()]


def descended(
    topology: Topology,
    engine: Engine,
    max_operations: int | None,
    deadline: float,
    objective: Objective = least_loss,
) -> States:
    """Improve on the engine's configuration by improving moves alone."""
    search = local_search_for(topology, engine, objective, max_operations, deadline)
    search.settle()
    return search.best.states


def local_search_for(
    topology: Topology,
    engine: Engine,
    objective: Objective,
    max_operations: int | None,
    deadline: float,
) -> "LossSearch":
    kind = WeightedSearch if objective.is_weighted else LossSearch
    kind = CostSearch if objective.of_cost else kind
    return kind(topology, engine, objective, max_operations, deadline)


def disconnect_spare_cables(
    topology: Topology, engine: Engine, best: States, search: Callable[[Topology], States]
) -> States | None:
    """Meet the limits by opening spare cables at both ends, or return None.

    An open cable normally stays energised from one end. It is disconnected only if its charging
    current causes the violation. `search` continues from `best` in a topology that allows this.
    """
    move_to(engine, best)
    if (violation := engine.metrics[VIOLATION]) < NO_VIOLATION:
        return None
    free = replace(topology, may_lose_spares=True)
    moves = end_changes(free, engine, engine.on_violated_feeder)
    moves = moves.take(moves.states[:, 1] == DETACHED)
    if not (engine.evaluate(moves)[:, VIOLATION] < violation - NO_VIOLATION).any():
        return None
    move_to(engine, search(free))
    if engine.metrics[VIOLATION] >= NO_VIOLATION:
        return None
    for branch in np.flatnonzero(topology.switching.lost_spares(engine.states)):
        ends = np.flatnonzero(np.isfinite(topology.switching.operations[branch, 1:CLOSED])) + 1
        ends = ends[np.argsort(topology.switching.operations[branch, ends], kind="stable")]
        moves = Moves(np.full((len(ends), 1), branch), ends[:, None].astype(np.int8))
        for needless in np.flatnonzero(engine.evaluate(moves)[:, VIOLATION] < NO_VIOLATION)[:1]:
            engine.switch(moves.branches[needless], moves.states[needless])
    return engine.states.copy()


class LossSearch(Search):
    """A search among the radial configurations that supply every reachable bus."""

    def work_for(self, allowance: settings.Allowance) -> float:
        cases, nodes = self._settled.shape
        return allowance.of(nodes) * cases**0.5

    @cached_property
    def _settled(self) -> Floats:
        """The node voltages at the last round of descent, which show where anything changed."""
        return np.full_like(self.engine.vm_pu, np.nan)

    def promising_moves(self, near: Mask) -> tuple[Moves, Mask]:
        """Return nearby moves, most promising first, and a mask of those to evaluate."""
        moves, forecast = reconfiguring(self.topology, self.engine, near)
        return moves, forecast.break_even_error < settings.PLAUSIBLE_ERROR

    def merit(self, metrics: Floats, operations: Floats) -> Floats:
        """Return the objective without the limits, scaled to about 1 for the best so far."""
        return self.objective(metrics, operations)[:, -1] / (abs(self.best.rank[-1]) or 1)

    def neighbours(self) -> Moves:
        on_violated_feeder = self.engine.on_violated_feeder
        return self.promising_moves(on_violated_feeder | ~on_violated_feeder.any())[0]

    def priorities(self, metrics: Floats, operations: Floats) -> list[tuple[Floats, Floats]]:
        queue = operations * np.isfinite(self.max_operations)
        merit = self.merit(metrics, operations)
        return [
            (queue, merit + weight * metrics[:, VIOLATION]) for weight in settings.VIOLATION_WEIGHTS
        ]

    def descend(self) -> None:
        """Make improving moves until none is left, looking only where voltages have changed."""
        topology, engine = self.topology, self.engine
        for _ in range(settings.DESCENT_ROUNDS):
            vm_pu = engine.vm_pu
            changed = (vm_pu[0] != self._settled[0]) | (vm_pu[0] == 0)
            self._settled[:] = vm_pu
            near, on_violated_feeder = (
                np.logical_or(*changed[topology.branches.ends].T),
                engine.on_violated_feeder,
            )
            moves, plausible = self.promising_moves(near)
            moves = moves.take(on_violated_feeder[moves.branches[:, 0]] | plausible)
            work = self.work_for(
                settings.DESCENT_WITH_VIOLATION if on_violated_feeder.any() else settings.DESCENT
            )
            moves, metrics, operations = self.evaluate(moves, work)
            ranks, present = self.objective(metrics, operations), self.present().rank
            made = False
            for index in best_first(ranks):
                if tuple(ranks[index]) >= present or self.clock.passed():
                    break
                made |= self._try_again(moves.take(np.array([index])))
            if not made:
                break
        self.remember()

    def settle(self) -> None:
        """Descend, and go back to the net's own open points wherever they are no worse."""
        self.descend()
        before = self.best
        self.recombine(self.topology.nearest_states)
        if self.best is not before:
            self.descend()

    def explore_and_descend(self, starts: list[States], allowance: float) -> bool:
        """Explore, descend from any improvement, and return whether there was one."""
        before = self.best.rank
        self.explore(starts, allowance)
        if gained := self.best.rank < before:
            move_to(self.engine, self.best.states)
            self.descend()
        return gained

    def recombine(self, states: States) -> None:
        """Adopt another radial configuration's open points wherever they are better."""
        topology, engine = self.topology, self.engine
        ours, theirs = topology.closed(engine.states), topology.closed(states)
        differing = np.flatnonzero(ours != theirs)
        label = regions(topology.problem, ours, theirs)[differing]
        order = np.argsort(label, kind="stable")
        for region in np.split(differing[order], np.flatnonzero(np.diff(label[order])) + 1):
            if len(region) and not self.clock.passed():
                branches = topology.branch[region]
                self._try(Moves(branches[None], states[branches][None]))
        self.remember()

    def _try_again(self, move: Moves) -> bool:
        """Try a move that was evaluated before others were made, if it still applies."""
        first, second = self.engine.states[move.branches[0]] == CLOSED
        is_exchange = move.branches[0, 0] != move.branches[0, 1]
        return not first and second == is_exchange and self._try(move)

    def _try(self, move: Moves) -> bool:
        operations = self.operations_after(move)
        if operations[0] > self.max_operations:
            return False
        if tuple(self.objective(self.engine.evaluate(move), operations)[0]) >= self.present().rank:
            return False
        self.engine.switch(move.branches[0], move.states[0])
        return True


class CostSearch(LossSearch):
    """The search for the least cost of the slacks' imports, to which the loss is a poor guide."""

    def promising_moves(self, near: Mask) -> tuple[Moves, Mask]:
        """Any move may gain. Those that transfer the least load are the likeliest to fit."""
        moves, forecast = reconfiguring(self.topology, self.engine, near)
        order = np.argsort(forecast.error_scale, kind="stable")
        return moves.take(order), np.ones(len(order), bool)

    def work_for(self, allowance: settings.Allowance) -> float:
        return max(map(super().work_for, (allowance, settings.DESCENT_WITH_VIOLATION)))


class WeightedSearch(LossSearch):
    """The search for an objective other than the loss, which selects moves by that objective."""

    engine: CombinedEngine

    def promising_moves(self, near: Mask) -> tuple[Moves, Mask]:
        objective, engine, at_peaks = self.objective, self.engine, self._on_peak_feeders()
        moves, (change, error_scale) = reconfiguring(self.topology, engine, near | at_peaks)
        if objective.failures:  # on a large net, keep the moves that transfer the least load
            nearest = np.argsort(error_scale, kind="stable")
            kept = np.sort(
                nearest[np.cumsum(engine.work(moves)[nearest]) <= settings.SCREENING_WORK]
            )
            moves, change, error_scale = moves.take(kept), change[kept], error_scale[kept]
        present, weight = self.present(), objective.loss_weight(engine.metrics) * engine.base_mva
        known = objective.total(
            engine.evaluate_without_power_flow(moves), self.operations_after(moves)
        )
        known -= objective.total(present.metrics, present.operations)
        error = Forecast(change + known / weight, error_scale).break_even_error
        may_lower_peak = at_peaks[moves.branches[:, 0]]
        order = np.lexsort((change + known / weight, np.maximum(error, 0.0), ~may_lower_peak))
        return moves.take(order), (may_lower_peak | (error < settings.PLAUSIBLE_ERROR))[order]

    def merit(self, metrics: Floats, operations: Floats) -> Floats:
        objective, best = self.objective, self.best
        total = objective.total(metrics, operations)
        if not objective.weights[LOSS]:
            total += objective.loss_weight(best.metrics) * metrics[:, LOSS]
        return total / (
            objective.total(best.metrics, best.operations) or objective.per_operation or 1.0
        )

    def _on_peak_feeders(self) -> Mask:
        """Mask the branches of the feeders that set the peak loading or voltage deviation."""
        topology, engine, at = self.topology, self.engine, []
        ends = topology.node[topology.branches.ends]
        if LOADING in self.objective.peaks:
            at.append(ends[engine.readings.of_rating.max(axis=(0, 1)).argmax()].max())
        if DEPARTURE in self.objective.peaks:
            at.append(topology.node[topology.nodes.departure_pu(engine.vm_pu).max(axis=0).argmax()])
        if not at or 0 in at:  # a peak in the mesh at the slacks may depend on any feeder
            return np.full(len(ends), bool(at))
        edges = topology.problem.ends[topology.closed(engine.states)]
        feeder = components(topology.problem.nodes, edges[edges.min(axis=1) > 0])
        return np.logical_or(*np.isin(feeder, feeder[at])[ends].T)
