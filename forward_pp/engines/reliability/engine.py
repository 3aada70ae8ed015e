"""Reliability indices: of one configuration exactly, and of many moves for a search."""

import numpy as np

from forward_pp.engines.protocol import Moves
from forward_pp.engines.reliability.sections import Graph, evaluate, graph_of
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.failures import Failures, Period
from forward_pp.model.switchgear import substation_couplers
from forward_pp.model.switching import CLOSED, DETACHED, States
from forward_pp.model.topology import Model

INDICES = ("saifi", "saidi_h", "ens_mwh")  # as `indices` returns them


def by_node(grid: Model, failures: Failures, closed: Mask) -> Floats:
    """Nodes × 2: interruptions and hours in a year; NaN where there is no supply to lose."""
    states, graph = grid.switching.states(closed), graph_of(grid, np.zeros((len(grid.load_mw), 2)))
    total = np.zeros((len(grid.load_mw), 2))
    for period in failures.periods(grid, closed, failures.times_h(grid)):
        total += _tally(graph, period, states)[0]
    return np.where(grid.supplied(states)[:, None], total, np.nan)


def indices(grid: Model, failures: Failures, closed: Mask) -> Floats:
    """SAIFI, SAIDI and energy not supplied, over the customers who have supply."""
    rate, hours = by_node(grid, failures, closed).T
    share = failures.customers / (failures.customers[~np.isnan(rate)].sum() or 1.0)
    return np.nansum([share * rate, share * hours, failures.load_mw * hours], axis=1)


class FaultHours:
    """Who loses supply after one fault in the net as given, and for how long."""

    def __init__(self, grid: Model, failures: Failures) -> None:
        self.times_h, self._rate = failures.times_h(grid), failures.rate
        self._grid, self._states = grid, grid.switching.initial_states
        self._periods = [*failures.periods(grid, grid.switching.closed, self.times_h)]

    def __call__(self, branches: Ints) -> tuple[Mask, Floats]:
        share = np.zeros_like(self._rate)
        share[branches] = 1 / self._rate[branches].sum()
        graph = graph_of(self._grid, np.zeros((len(self._grid.load_mw), 2)))
        own = (
            one._replace(rate=one.rate * share, hours=one.hours * share) for one in self._periods
        )
        rate, hours = np.sum([_tally(graph, one, self._states)[0] for one in own], axis=0).T
        return rate > 0, hours


def _tally(graph: Graph, period: Period, states: States) -> tuple[Floats, Floats]:
    tally, everything = np.zeros((len(graph.weights), 2)), np.arange(len(states))
    moves = Moves(everything[None], states[None].copy())
    return tally, changes(graph, [(period, tally)], states, moves, keep=True)[0]


def changes(
    graph: Graph, periods: list[tuple[Period, Floats]], states: States, moves: Moves, keep: bool
) -> Floats:
    moves = Moves(np.ascontiguousarray(moves.branches), np.ascontiguousarray(moves.states))
    change, before = np.zeros((len(moves.states), 3)), np.empty(moves.states.shape[1], np.int8)
    for period, tally in periods:
        evaluate(graph, period, states, tally, moves, keep, change, before)
    return change


class ReliabilityEngine:
    """`indices` as the states change, for configurations that supply all that can be reached."""

    metrics: Floats
    _periods: list[tuple[Period, Floats]]  # each with its tally at the nodes

    def __init__(self, grid: Model, failures: Failures, states: States) -> None:
        branches, switching = grid.branches, grid.switching
        reached = grid.reached(switching.closable)
        customers = failures.customers * reached
        weights = np.c_[customers / (customers.sum() or 1.0), failures.load_mw * reached]
        self._grid, self._failures, self._graph = grid, failures, graph_of(grid, weights)
        self._times_h = failures.searched_times_h(grid)
        self._moves_breakers = substation_couplers(grid)
        self._can_be_dead = np.bincount(switching.branch, minlength=len(branches.row)) > 1
        # Once every switch is of use, it no longer matters which were open.
        slowest_h = failures.switching_h[switching.isolates].max(initial=0.0)
        self._changing = len(self._times_h) + (not (self._times_h >= slowest_h).any())
        self._start_at(states.copy())
        self.work = (self._changing - 1) * len(weights) // 4  # those with ties reach everywhere

    def evaluate(self, moves: Moves) -> Floats:
        metrics = self.metrics + changes(self._graph, self._periods, self._states, moves, False)
        for move in np.flatnonzero(self._changes_the_periods(moves)).tolist():
            metrics[move] = self._from_scratch(moves.applied(move, self._states))[1]
        return metrics

    def switch(self, branches: Ints, states: States) -> None:
        moves = Moves(branches[None], states[None])
        if self._changes_the_periods(moves)[0]:
            self._start_at(moves.applied(0, self._states))
            return
        change = changes(self._graph, self._periods, self._states, moves, keep=True)
        self.metrics, self._states[branches] = self.metrics + change[0], states

    def _changes_the_periods(self, moves: Moves) -> Mask:
        """Mask the moves that change which lines are feeder heads, or which ties are dead."""
        before, after = self._states[moves.branches], moves.states
        couples = self._moves_breakers[moves.branches] & ((before == CLOSED) != (after == CLOSED))
        kills = self._can_be_dead[moves.branches] & ((before == DETACHED) != (after == DETACHED))
        return (couples | kills).any(axis=1)

    def _start_at(self, states: States) -> None:
        self._states = states
        self._periods, self.metrics = self._from_scratch(states)

    def _from_scratch(self, states: States) -> tuple[list[tuple[Period, Floats]], Floats]:
        closed = self._grid.switching.positions(states)
        periods = [*self._failures.periods(self._grid, closed, self._times_h)]
        tallies, shares = zip(*(_tally(self._graph, one, states) for one in periods), strict=True)
        return [*zip(periods, tallies, strict=True)][: self._changing], np.sum(shares, axis=0)
