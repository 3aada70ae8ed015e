"""Reliability indices: of one configuration exactly, and of many moves for a search."""

from dataclasses import replace

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import Moves
from forward_pp.engines.reliability.sections import Graph, graph_of, price
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.failures import Failures, Period
from forward_pp.model.protection import protected_ends
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Model


def by_node(grid: Model, failures: Failures, closed: Mask) -> Floats:
    """Nodes × 2: interruptions and hours in a year; NaN where there is no supply to lose."""
    grid = replace(grid, switching=replace(grid.switching, closed=closed))
    states, graph = grid.switching.given, graph_of(grid, np.zeros((len(grid.load_mw), 2)))
    protects, total = protected_ends(grid, states == CLOSED), np.zeros((len(grid.load_mw), 2))
    for period in failures.periods(grid, protects, failures.times_h(grid)):
        total += _tally(graph, period, states)[0]
    return np.where(grid.lit(states)[:, None], total, np.nan)


def indices(grid: Model, failures: Failures, closed: Mask) -> Floats:
    """SAIFI, SAIDI and energy not supplied, over the customers who have supply."""
    rate, hours = by_node(grid, failures, closed).T
    share = failures.customers / (failures.customers[~np.isnan(rate)].sum() or 1.0)
    return np.nansum([share * rate, share * hours, failures.load_mw * hours], axis=1)


def _tally(graph: Graph, period: Period, states: States) -> tuple[Floats, Floats]:
    tally, everything = np.zeros((len(graph.weights), 2)), np.arange(len(states))
    moves = Moves(everything[None], states[None].copy())
    return tally, _change(graph, [(period, tally)], states, moves, keep=True)[0]


def _change(
    graph: Graph, periods: list[tuple[Period, Floats]], states: States, moves: Moves, keep: bool
) -> Floats:
    moves = Moves(np.ascontiguousarray(moves.branches), np.ascontiguousarray(moves.states))
    change, before = np.zeros((len(moves.states), 3)), np.empty(moves.states.shape[1], np.int8)
    for period, tally in periods:
        price(graph, period, states, tally, moves, keep, change, before)
    return change


class ReliabilityEngine:
    """`indices` as the states change, for configurations that supply all that can be reached."""

    def __init__(self, grid: Model, failures: Failures, states: States) -> None:
        reached = grid.reached(grid.switching.closable)
        customers = failures.customers * reached
        weights = np.c_[customers / (customers.sum() or 1.0), failures.load_mw * reached]
        self._graph, self._states = graph_of(grid, weights), states.copy()
        times_h = failures.times_h(grid)
        has_all_switches = (
            len(times_h) and times_h[-1] == failures.switching_h[grid.switching.isolates].max()
        )
        if len(times_h) > settings.PERIODS:
            times_h = np.quantile(times_h, np.arange(1, settings.PERIODS + 1) / settings.PERIODS)
        periods = [*failures.periods(grid, protected_ends(grid, grid.switching.closable), times_h)]
        tallies, shares = zip(
            *(_tally(self._graph, one, self._states) for one in periods), strict=True
        )
        self.figures: Floats = np.sum(shares, axis=0)
        # Once every switch is of use, it no longer matters which were open.
        self._periods = [*zip(periods, tallies, strict=True)][
            : len(periods) - bool(has_all_switches)
        ]
        self.work = (len(self._periods) - 1) * len(weights) // 4  # those with ties reach everywhere

    def price(self, moves: Moves) -> Floats:
        return self.figures + _change(self._graph, self._periods, self._states, moves, keep=False)

    def switch(self, branches: Ints, states: States) -> None:
        moves = Moves(branches[None], states[None])
        self.figures = (
            self.figures + _change(self._graph, self._periods, self._states, moves, True)[0]
        )
        self._states[branches] = states
