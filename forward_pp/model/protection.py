"""Where faults are cleared, and the load that this trips before anyone has switched."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forward_pp.flow.loops import components
from forward_pp.flow.problem import Ints, Mask
from forward_pp.model.isolation import Outage, after_an_outage
from forward_pp.model.switchgear import protected_ends, switches_at
from forward_pp.model.switching import CLOSED, DETACHED, Lock, connected_ends
from forward_pp.model.topology import Model


class Trip(NamedTuple):
    breakers: Ints  # k × 2: the branch and the end of each that the fault's current flows through
    unsupplied: Mask  # the nodes that lose their supply


class Protection:
    """The zones between those ends."""

    def __init__(self, grid: Model) -> None:
        count, ends, given = (
            len(grid.nodes.slack),
            grid.branches.ends,
            grid.switching.initial_states,
        )
        parted = protected_ends(grid, given == CLOSED) | ~connected_ends(given)
        branch, end = np.nonzero(~parted)
        zone = components(count + len(ends), np.c_[ends[branch, end], count + branch])
        self._grid, self._supplied = grid, grid.supplied(given)
        self._of_node, self._of_branch = zone[:count], zone[count:]
        self._cleared: dict[tuple[int, ...], tuple[float, tuple[int, ...]]] = {}

    def cleared(self, faulted: Outage) -> tuple[float, tuple[int, ...]]:
        """Return the load that trips, in MW, and those of the breakers that the net draws."""
        if (zones := self._zones(faulted)) not in self._cleared:
            breakers, unsupplied = self.trip(faulted)
            drawn = (switches_at(self._grid, *terminal)[:1] for terminal in breakers.tolist())
            devices = dict.fromkeys(device for one in drawn for device in one.tolist())
            self._cleared[zones] = float(self._grid.load_mw[unsupplied].sum()), (*devices,)
        return self._cleared[zones]

    def trip(self, faulted: Outage) -> Trip:
        grid, zones = self._grid, self._zones(faulted)
        ends, given = grid.branches.ends, grid.switching.initial_states
        nodes, branches = np.isin(self._of_node, zones), np.isin(self._of_branch, zones)[:, None]
        out = (branches | nodes[ends]).any(axis=1)
        supplied = ~nodes & grid.reached((given == CLOSED) & ~out)
        connected, into_branch = connected_ends(given), branches & supplied[ends]
        into_node = ~branches & nodes[ends] & (supplied[ends] & connected)[:, ::-1]
        breakers = np.argwhere(connected & (into_branch | into_node))
        return Trip(breakers, self._supplied & ~supplied)

    def _zones(self, faulted: Outage) -> tuple[int, ...]:
        return *self._of_branch[faulted.branches].tolist(), *self._of_node[faulted.nodes].tolist()


def already_cut_off(grid: Model, faulted: Outage) -> tuple[Mask, tuple[int, ...]]:
    """In a net that shows the fault's effect, find the nodes that it has left without supply.

    Also return the open breaker that is taken to have tripped, for each area that has one.
    """
    switching, ends, given = grid.switching, grid.branches.ends, grid.switching.initial_states
    supplied = grid.supplied(given)
    area = components(len(supplied), ends[given == CLOSED])
    protected = protected_ends(grid, given == CLOSED)[switching.branch]
    at_breaker = protected & (switching.cuts[:, None] >> np.arange(2) & 1 > 0)
    joined = [*faulted.nodes, *ends[faulted.branches][connected_ends(given[faulted.branches])]]
    behind, cleared = [], []
    for branch in faulted.branches[given[faulted.branches] == DETACHED].tolist():
        # A plain switch that is open beside a tripped breaker may isolate an earlier fault.
        opened = (switching.branch == branch) & ~switching.closed
        is_breaker = at_breaker[opened].any(axis=1)
        is_earlier = grid.faulted_earlier[branch] or (switching.lock[opened] == Lock.BY_USER).any()
        if not is_earlier and (is_breaker.all() or not is_breaker.any()):
            behind += ends[branch].tolist()
    for branch in faulted.branches.tolist():
        opened = (switching.branch == branch) & ~switching.closed
        if (at_breaker[opened] & supplied[ends[branch]]).any():
            cleared += ends[branch].tolist()
    cut_off = np.isin(area, area[[*joined, *behind]]) & ~supplied
    if not cut_off.any():
        return cut_off, ()
    free = after_an_outage(replace(grid, cut_off=cut_off)).operable & ~switching.closed
    sides, tripped = ends[switching.branch], []
    may_have_tripped = free & at_breaker.any(axis=1) & supplied[sides].any(axis=1)
    for each in np.setdiff1d(area[joined][cut_off[joined]], area[cleared]).tolist():
        tripped += np.flatnonzero(may_have_tripped & (area[sides] == each).any(axis=1))[:1].tolist()
    return cut_off, (*tripped,)
