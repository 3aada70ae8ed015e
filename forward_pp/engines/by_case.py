"""One engine out of several, for load cases that have different limits."""

from collections.abc import Sequence

import numpy as np

from forward_pp.engines.protocol import LOADING, UNSERVED, Engine, Moves
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import Readings
from forward_pp.model.switching import States


class ByCaseEngine:
    """An `Engine`. Each part solves the load cases whose `group` is its position."""

    def __init__(self, parts: Sequence[Engine], group: Ints) -> None:
        self._parts, self._order = parts, group.argsort(kind="stable").argsort()

    @property
    def states(self) -> States:
        return self._parts[0].states

    @property
    def metrics(self) -> Floats:
        return _joined([one.metrics for one in self._parts])

    @property
    def readings(self) -> Readings:
        fields = zip(*(one.readings for one in self._parts), strict=True)
        return Readings._make(np.concatenate(field)[self._order] for field in fields)

    @property
    def vm_pu(self) -> Floats:
        return np.concatenate([one.vm_pu for one in self._parts])[self._order]

    @property
    def on_violated_feeder(self) -> Mask:
        return np.any([one.on_violated_feeder for one in self._parts], axis=0)

    def evaluate(self, moves: Moves) -> Floats:
        return _joined([one.evaluate(moves) for one in self._parts])

    def work(self, moves: Moves) -> Ints:
        return np.sum([one.work(moves) for one in self._parts], axis=0)

    def switch(self, branches: Ints, states: States) -> None:
        for one in self._parts:
            one.switch(branches, states)


def _joined(metrics: list[Floats]) -> Floats:
    """Violations and losses add up. The unserved load and the peaks do not."""
    column = np.arange(metrics[0].shape[-1])
    adds_up = (column > UNSERVED) & (column < LOADING)
    return np.where(adds_up, np.sum(metrics, axis=0), np.max(metrics, axis=0))
