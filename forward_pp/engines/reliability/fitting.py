"""What the reliability gains from each further switch with remote control, or each new breaker."""

import numpy as np

from forward_pp.engines.protocol import Moves
from forward_pp.engines.reliability.engine import changes
from forward_pp.engines.reliability.sections import CAN_CLOSE, CAN_ISOLATE, graph_of
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.failures import Failures
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Model

Placement = frozenset[int]  # positions among the candidates


class FittingEngine:
    """Evaluates a weighted sum of SAIFI, SAIDI and the energy not supplied, at fixed open points.

    A candidate is a switch that, once fitted, can isolate or close in some period after a fault in
    which it could not before. The engine learns that from the same grid with every switch fitted.
    """

    def __init__(
        self,
        as_given: tuple[Model, Failures],
        all_fitted: tuple[Model, Failures],
        closed: Mask,
        weights: Floats,
    ) -> None:
        grid, failures = as_given
        switching, self._weights = grid.switching, weights
        self._states = switching.states(closed)
        supplied = grid.supplied(self._states)
        customers = failures.customers * supplied
        shares = np.c_[customers / (customers.sum() or 1.0), failures.load_mw * supplied]
        self._graph = graph_of(grid, shares)
        quickest_h = all_fitted[1].times_h(all_fitted[0])[:1]
        times_h = np.union1d(failures.searched_times_h(grid), quickest_h)
        periods, fitted = (
            [*own.periods(model, closed, times_h)] for model, own in (as_given, all_fitted)
        )
        branch, end = at = switching.branch, switching.end
        gains = np.array(
            [
                CAN_ISOLATE * (new.can_isolate & ~old.can_isolate)[at]
                + CAN_CLOSE * ((new.can_close & ~old.can_close)[at] & ~closed)
                for old, new in zip(periods, fitted, strict=True)
            ]
        )
        gains *= switching.isolates & (np.arange(len(end)) >= switching.branch_count)
        self.devices = np.flatnonzero(gains.any(axis=0))
        self.is_tie = (gains[:, self.devices] & CAN_CLOSE > 0).any(axis=0)
        self._branch, changing = branch[self.devices], np.flatnonzero(gains.any(axis=1))
        self._bits = (gains << end)[changing][:, self.devices].astype(np.int8)
        self._periods = [(periods[one], np.zeros((len(shares), 2))) for one in changing]

        # A switch affects only the feeders that are joined to its own, short of the slacks.
        ends, is_slack = grid.branches.ends, grid.nodes.slack
        joins = self._states == CLOSED
        for period, _ in self._periods:
            joins |= period.can_close.all(axis=1)
        group = components(len(shares), ends[joins & ~is_slack[ends].any(axis=1)])
        own = ends[self._branch]
        self._groups = group[np.where(is_slack[own], own[:, ::-1], own)]
        self.work = int(np.bincount(group)[self._groups].max(axis=1).sum()) * len(changing)

        self._placed, self._value = np.zeros(len(self.devices), bool), 0.0
        self._additions = np.zeros(len(self.devices))
        self._fitted = np.tile(self._states, (len(changing), 1))
        self._keep(np.arange(len(self._states)), self._fitted.copy())
        self._is_stale = ~self._placed

    def value(self, placed: Mask) -> float:
        """Return the sum with these candidates fitted, less the part that none of them affects."""
        changed = placed != self._placed
        fitted = np.tile(self._states, (len(self._periods), 1))
        np.bitwise_or.at(fitted.T, self._branch[placed], self._bits.T[placed])
        self._keep(self._branch[changed], fitted)
        links = self._groups[self.is_tie & (placed | self._placed)]
        joined = components(int(self._groups.max()) + 1, links)[self._groups]
        self._is_stale |= np.isin(joined, joined[changed]).any(axis=1)
        self._placed = placed.copy()
        return self._value

    def additions(self) -> Floats:
        """Return the change in that value, were each candidate added alone."""
        stale, self._is_stale = np.flatnonzero(self._is_stale), np.zeros_like(self._placed)
        branches, self._additions[stale] = self._branch[stale], 0.0
        for period, states, bits in zip(self._periods, self._fitted, self._bits, strict=True):
            moves = Moves(branches[:, None], (states[branches] | bits[stale])[:, None])
            found = changes(self._graph, [period], states, moves, keep=False)
            self._additions[stale] += found @ self._weights
        return self._additions

    def _keep(self, branches: Ints, fitted: States) -> None:
        for period, states, new in zip(self._periods, self._fitted, fitted, strict=True):
            moves = Moves(branches[None], new[branches][None])
            self._value += (
                changes(self._graph, [period], states, moves, keep=True)[0] @ self._weights
            )
        self._fitted = fitted
