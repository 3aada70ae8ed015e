"""An engine for any objective: a power flow and the reliability indices, side by side."""

import numpy as np

from forward_pp.engines.protocol import METRICS, SAIFI, Engine, Moves
from forward_pp.engines.reliability.engine import ReliabilityEngine
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import Readings
from forward_pp.model.switching import States


class CombinedEngine:
    """It has all the METRICS, with the loss in MW and the loading in per cent.

    The indices are 0 without `reliability`, and so are the two peaks if `power` has none.
    """

    def __init__(
        self, power: Engine, reliability: ReliabilityEngine | None, base_mva: float
    ) -> None:
        self._power, self._reliability, self.base_mva = power, reliability, base_mva

    @property
    def states(self) -> States:
        return self._power.states

    @property
    def vm_pu(self) -> Floats:
        return self._power.vm_pu

    @property
    def readings(self) -> Readings:
        return self._power.readings

    @property
    def on_violated_feeder(self) -> Mask:
        return self._power.on_violated_feeder

    @property
    def metrics(self) -> Floats:
        metrics = self._in_units(self._power.metrics[None])[0]
        if self._reliability:
            metrics[SAIFI:] = self._reliability.metrics
        return metrics

    def evaluate(self, moves: Moves) -> Floats:
        return self._with_reliability(self._in_units(self._power.evaluate(moves)), moves)

    def evaluate_without_power_flow(self, moves: Moves) -> Floats:
        """Evaluate only the reliability, which is far cheaper. The other metrics stay."""
        return self._with_reliability(np.tile(self.metrics, (len(moves.states), 1)), moves)

    def work(self, moves: Moves) -> Ints:
        return self._power.work(moves) + (self._reliability.work if self._reliability else 0)

    def switch(self, branches: Ints, states: States) -> None:
        if self._reliability:
            self._reliability.switch(branches, states)
        self._power.switch(branches, states)

    def _with_reliability(self, metrics: Floats, moves: Moves) -> Floats:
        if self._reliability:
            metrics[:, SAIFI:] = self._reliability.evaluate(moves)
        return metrics

    def _in_units(self, own: Floats) -> Floats:
        metrics, count = np.zeros((len(own), METRICS)), own.shape[1]
        metrics[:, :count] = own * [1.0, 1.0, self.base_mva, 100.0, 1.0][:count]
        return metrics
