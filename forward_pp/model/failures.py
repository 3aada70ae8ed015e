"""How often each branch fails, how long its repair and each switching take, and who is hit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.isolation import Outage, after_an_outage
from forward_pp.model.protection import Protection
from forward_pp.model.switchgear import assumed_switches, protected_ends, switches_at
from forward_pp.model.switching import CLOSED, DETACHED, connected_ends
from forward_pp.model.topology import Model


class Period(NamedTuple):
    """The time after a fault between two switching times, in which the same switches are of use."""

    can_isolate: Mask  # m × 2: the ends of branches at which the fault can be cut off by then
    can_close: Mask  # m × 2: those that can be closed by then, should they be open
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
        """Return the different switching times that come before the last repair."""
        times = np.union1d(self.switching_h[grid.switching.isolates], self._opens_h(grid))
        return times[times < self.repair_h[self.rate > 0].max(initial=0.0)]

    def searched_times_h(self, grid: Model) -> Floats:
        """Return the switching times, grouped if they are too many for so large a grid."""
        times = self.times_h(grid)
        most = max(settings.PERIODS_TIMES_NODES // len(self.load_mw), settings.FEWEST_PERIODS)
        return times if len(times) <= most else np.quantile(times, np.arange(1, most + 1) / most)

    def periods(self, grid: Model, closed: Mask, times_h: Floats) -> Iterator[Period]:
        """With the devices in these positions, from the tripping of the protection to the repair.

        They also hold once a search has opened or closed a line, unless that leaves it dead.
        """
        switched = replace(grid, switching=replace(grid.switching, closed=closed))
        protects = protected_ends(grid, switched.switching.initial_states == CLOSED)
        would_be_open = ~closed | ~grid.switching.positions(np.full(len(self.rate), DETACHED))
        closing_h = np.where(after_an_outage(switched).operable, self.switching_h, np.inf)
        closes_h = _by_end(grid, np.maximum, would_be_open, closing_h, 0.0)
        opens_h = self._opens_h(grid)
        for start, end in zip([-1.0, *times_h], [*times_h, np.inf], strict=True):
            hours = np.minimum(self.repair_h, end) - np.minimum(self.repair_h, max(start, 0.0))
            parts, rate = protects | (opens_h <= start), self.rate * (start < 0)
            yield Period(parts, closes_h <= start, rate, self.rate * hours)

    def slow_breakers(self, grid: Model) -> list[int]:
        """List the breakers that trip for a fault which a quicker switch then parts from them."""
        count, ends, given = len(self.load_mw), grid.branches.ends, grid.switching.initial_states
        if len(np.unique(self.switching_h[grid.switching.isolates])) < 2:
            return []
        joins = connected_ends(given) & ~protected_ends(grid, given == CLOSED)
        opens_h, protection, slow = self._opens_h(grid), Protection(grid), []

        @cache
        def sections(before_h: float) -> Ints:
            """Label the nodes and then the branches, as parted by the switches that are quicker."""
            branch, end = np.nonzero(joins & (opens_h >= before_h))
            return components(count + len(ends), np.c_[ends[branch, end], count + branch])

        zone = sections(0.0)
        is_quick = (joins & (opens_h < self.switching_h.max())).any(axis=1)
        for own in np.unique(zone[count:][is_quick]):
            faults = np.flatnonzero((zone[count:] == own) & (self.rate > 0))
            if not len(faults):
                continue
            for branch, end in protection.trip(Outage(faults[:1], faults[:0])).breakers.tolist():
                behind = count + branch if zone[count + branch] == own else ends[branch, end]
                for device in switches_at(grid, branch, end)[:1].tolist():
                    section = sections(self.switching_h[device])
                    slow += [device] if (section[count + faults] != section[behind]).any() else []
        return slow

    def _opens_h(self, grid: Model) -> Floats:
        """Return how soon each end of each branch can be opened."""
        drawn = _by_end(grid, np.minimum, grid.switching.isolates, self.switching_h, np.inf)
        return np.where(
            assumed_switches(grid) & np.isinf(drawn), self.switching_h[: len(drawn), None], drawn
        )


def _by_end(grid: Model, combine: np.ufunc, devices: Mask, hours: Floats, none: float) -> Floats:
    switching = grid.switching
    table = np.full((switching.branch_count, 2), none)
    for end in range(2):
        own = devices & (switching.cuts >> end & 1 > 0)
        combine.at(table[:, end], switching.branch[own], hours[own])
    return table
