"""The balanced engine with two more figures: the highest loading, and the worst voltage."""

from functools import cached_property

import numpy as np

from forward_pp.engines.balanced.engine import BalancedEngine
from forward_pp.engines.protocol import VIOLATION, Moves
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.switching import States


class PeakEngine(BalancedEngine):
    """Both are over the cases in which limits count: a fraction of the rating, and p.u. from 1."""

    @property
    def metrics(self) -> Floats:
        return np.concatenate([super().metrics, self._by_feeder.max(axis=0)])

    def evaluate(self, moves: Moves) -> Floats:
        change, solved_again = self._run(moves, keep=False)
        peaks, by_feeder = solved_again[:, self._limited].max(axis=1), self._by_feeder
        ends = self.circuit.node.reshape(-1, 2)[moves.branches]
        touched = self.operating.feeder[ends].reshape(len(peaks), 1, 2 * moves.branches.shape[1])
        for figure, own in enumerate(by_feeder.T):
            count = min(touched.shape[2] + 1, len(own))
            highest = np.argpartition(-own, count - 1)[:count]
            stays = (touched != highest[:, None]).all(axis=2)
            peaks[:, figure] = np.maximum(peaks[:, figure], (own[highest] * stays).max(axis=1))
        return np.hstack([self._metrics_after(change), peaks])

    def switch(self, branches: Ints, states: States) -> None:
        super().switch(branches, states)
        vars(self).pop("_by_feeder", None)

    @cached_property
    def _limited(self) -> Ints:
        return np.flatnonzero(self._weights[:, VIOLATION])

    @cached_property
    def _by_feeder(self) -> Floats:
        operating, limited = self.operating, self._limited
        vm_pu, peaks = np.abs(operating.voltage[limited]), np.zeros((2, len(operating.feeder)))
        departure = np.abs(vm_pu - 1) * ((vm_pu > 0) & self.circuit.is_bus)
        loading = operating.loading[limited].max(axis=0)
        np.maximum.at(peaks[0], operating.feeder[self.circuit.node], loading)
        np.maximum.at(peaks[1], operating.feeder, departure.max(axis=0))
        return peaks.T
