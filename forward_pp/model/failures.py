"""How often each branch fails, how long its repair and each switching take, and who is hit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.switching import Lock
from forward_pp.model.topology import Model


class Period(NamedTuple):
    """The time after a fault between two switching times, in which the same switches are of use."""

    parts: Mask  # m × 2: the ends of branches at which the fault can be cut off by then
    closes: Mask  # m × 2: those that can be closed by then, should they be open
    rate: Floats  # of each branch's faults in a year, in the first period; 0 in the others
    hours: Floats  # in a year, that each branch's faults spend in this period


@dataclass(frozen=True, eq=False)
class Failures:
    rate: Floats  # of each branch, in a year
    repair_h: Floats
    switching_h: Floats  # of each device
    customers: Floats  # at each node
    load_mw: Floats

    def times_h(self, grid: Model) -> Floats:
        """The different switching times that come before the last repair."""
        times = np.unique(self.switching_h[grid.switching.isolates])
        return times[times < self.repair_h[self.rate > 0].max(initial=0.0)]

    def periods(self, grid: Model, protects: Mask, times_h: Floats) -> Iterator[Period]:
        """The first begins as the protection trips, and the last ends with the repair."""
        switching = grid.switching
        may_close = switching.isolates & (switching.lock != Lock.BY_USER)
        may_close &= ~grid.faulted_earlier[switching.branch]

        def by_end(combine: np.ufunc, devices: Mask, hours: Floats, none: float) -> Floats:
            table = np.full((switching.branch_count, 2), none)
            for end in range(2):
                own = devices & (switching.cuts >> end & 1 > 0)
                combine.at(table[:, end], switching.branch[own], hours[own])
            return table

        opens_h = by_end(np.minimum, switching.isolates, self.switching_h, np.inf)
        slowest = np.where(may_close, self.switching_h, np.inf)
        closes_h = np.maximum(by_end(np.maximum, ~switching.closed, slowest, 0.0), opens_h)
        for start, end in zip([-1.0, *times_h], [*times_h, np.inf], strict=True):
            hours = np.minimum(self.repair_h, end) - np.minimum(self.repair_h, max(start, 0.0))
            parts, rate = protects | (opens_h <= start), self.rate * (start < 0)
            yield Period(parts, closes_h <= start, rate, self.rate * hours)
