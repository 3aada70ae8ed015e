"""Any engine, with the fault levels among its limits."""

from typing import Any

import numpy as np

from forward_pp.engines.protocol import VIOLATION, Engine, Moves
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.fault_levels import NO_MOVE, FaultLevels
from forward_pp.model.network import TOLERANCE
from forward_pp.model.switching import States

NODES_PER_WORK = 8  # a path sum takes this much less time than a node's power flow


class FaultLevelEngine:
    """An `Engine`. What it does not define is the power flow's own."""

    def __init__(self, power: Engine, levels: FaultLevels) -> None:
        self._power, self._levels = power, levels
        self._excess = self._levels.violations(self.states, *NO_MOVE)[0]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._power, name)

    @property
    def metrics(self) -> Floats:
        metrics = self._power.metrics.copy()
        metrics[VIOLATION] += self._excess.sum()
        return metrics

    @property
    def on_violated_feeder(self) -> Mask:
        """Any switching may change the highest current, but only a feeder's own its lowest."""
        levels, violated = self._levels, self._power.on_violated_feeder | bool(self._excess[0])
        if self._excess[1]:
            found = levels.currents(self.states)
            weakest = levels.weakest(found)
            short = found.lowest[weakest] < levels.min_ka[found.head[weakest]] * (1 - TOLERANCE)
            on_short = np.isin(found.head, found.head[weakest[short]])
            violated = violated | on_short[levels.branches.ends].any(axis=1)
        return violated

    def evaluate(self, moves: Moves) -> Floats:
        metrics = self._power.evaluate(moves)
        metrics[:, VIOLATION] += self._levels.violations(self.states, *moves).sum(axis=1)
        return metrics

    def work(self, moves: Moves) -> Ints:
        return self._power.work(moves) + len(self._levels.max_ka) // NODES_PER_WORK

    def switch(self, branches: Ints, states: States) -> None:
        self._power.switch(branches, states)
        self._excess = self._levels.violations(self.states, *NO_MOVE)[0]
