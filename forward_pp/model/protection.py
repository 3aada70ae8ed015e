"""Where faults are cleared, and the load that this trips before anyone has switched."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forward_pp.flow.loops import components
from forward_pp.flow.problem import Ints, Mask
from forward_pp.model.isolation import Outage, after_an_outage, dead_branches, isolation_of
from forward_pp.model.switchgear import bays, protected_ends, switches_at
from forward_pp.model.switching import CLOSED, Lock, connected_ends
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

    def zone(self, faulted: Outage) -> Mask:
        """Mask the nodes that no breaker parts from the fault."""
        return np.isin(self._of_node, self._zones(faulted))

    def trip(self, faulted: Outage) -> Trip:
        grid, zones = self._grid, self._zones(faulted)
        ends, given = grid.branches.ends, grid.switching.initial_states
        nodes, branches = self.zone(faulted), np.isin(self._of_branch, zones)[:, None]
        out = (branches | nodes[ends]).any(axis=1)
        supplied = ~nodes & grid.reached((given == CLOSED) & ~out)
        connected, into_branch = connected_ends(given), branches & supplied[ends]
        into_node = ~branches & nodes[ends] & (supplied[ends] & connected)[:, ::-1]
        breakers = np.argwhere(connected & (into_branch | into_node))
        return Trip(breakers, self._supplied & ~supplied)

    def _zones(self, faulted: Outage) -> tuple[int, ...]:
        return *self._of_branch[faulted.branches].tolist(), *self._of_node[faulted.nodes].tolist()


class LiveState(NamedTuple):
    """What a fault has done already in the net as given."""

    cut_off: Mask  # the nodes that it has left without supply
    behind: Mask  # those of them that lie behind an open switch
    breakers: tuple[Ints, ...]  # for each unsupplied area, the open ones that may have tripped


def live_state(grid: Model, faulted: Outage) -> LiveState:
    switching, ends, given = grid.switching, grid.branches.ends, grid.switching.initial_states
    supplied, isolation = grid.supplied(given), isolation_of(grid, faulted)
    area = components(len(supplied), ends[given == CLOSED])
    joined = np.r_[faulted.nodes, ends[faulted.branches][connected_ends(given[faulted.branches])]]
    around_fault = np.isin(area, area[joined]) & ~supplied
    behind = np.zeros_like(supplied)
    if not isolation.sequence:  # someone has isolated it, and so cut off what lies beyond
        points = isolation.points[switching.lock[isolation.points] != Lock.BY_USER]
        beyond = ends[np.r_[switching.branch[points], faulted.branches[: len(points)]]]
        is_earlier = ~np.isin(np.arange(len(area)), ends[~grid.faulted_earlier])
        behind = np.isin(area, np.setdiff1d(area[beyond], area[is_earlier])) & ~supplied
    cut_off = around_fault | behind
    if not around_fault.any():
        return LiveState(cut_off, behind, ())

    protected, bay = protected_ends(grid, given == CLOSED), bays(grid)
    cuts = switching.cuts[:, None] >> np.arange(2) & 1 > 0
    is_breaker = (protected[switching.branch] & cuts).any(axis=1)
    in_head_bay = np.isin(bay[ends], bay[ends[protected & grid.nodes.bay[ends]]]).any(axis=1)
    is_breaker |= (in_head_bay & grid.branches.is_coupler)[switching.branch]
    sides, zone = ends[switching.branch], Protection(grid).zone(faulted)
    live = replace(grid, cut_off=cut_off)
    may_close = after_an_outage(live).operable
    is_locked = (switching.lock == Lock.BY_USER) & ~dead_branches(live)[switching.branch]
    feeds = (may_close | is_locked) & ~switching.closed & is_breaker & supplied[sides].any(axis=1)
    at_zone, tripped = zone[sides].any(axis=1) | np.isin(switching.branch, faulted.branches), []
    for each in np.unique(area[around_fault]).tolist():
        borders = feeds & (area[sides] == each).any(axis=1)
        # A switch that only stands for a breaker may as well be a tie to a reserve supply.
        borders = _preferring(borders, switching.protects) & may_close
        if borders.any():
            tripped.append(np.flatnonzero(_preferring(borders, at_zone)))
    return LiveState(cut_off, behind & ~around_fault, (*tripped,))


def _preferring(devices: Mask, preferred: Mask) -> Mask:
    return devices & preferred if (devices & preferred).any() else devices
