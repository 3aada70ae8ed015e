"""How the states of branches translate into those of switches and lines."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from forward_pp.flow.problem import Floats, Ints, Mask

# A branch's state has a bit for each end that is connected.
DETACHED, AT_FIRST, AT_SECOND, CLOSED = range(4)
States = NDArray[np.int8]


def connected_ends(states: States) -> Mask:
    """Mask the connected ones of each branch's two ends."""
    return states[:, None] >> np.arange(2) & 1 > 0


class Lock(IntEnum):
    """Why a device keeps its position."""

    FREE = 0
    NO_SWITCH = 1  # an `in_service` flag that stands for none, or one beside a real breaker
    BY_USER = 2
    DISCONNECTOR = 3
    TRANSFORMER = 4
    SET_POINT = 5  # closing it would put two voltage set points on one busbar
    MESH = 6  # it is part of a high-voltage mesh
    DEAD = 7  # it borders on what was dead before a fault
    FAULT = 8
    IN_SERIES = 9  # with a device that opens the same connection
    TOO_SLOW = 10  # for an early stage of a restoration


@dataclass(frozen=True, eq=False)
class Switching:
    """The devices that can cut a branch: first each branch's `in_service` flag, then the switches.

    An end of a branch is connected when every device that cuts it is closed.
    """

    branch_count: int
    table: NDArray[np.object_]
    row: Ints
    branch: Ints
    cuts: Ints  # the bits of the ends that it cuts
    closed: Mask
    lock: Ints
    isolates: Mask  # may be opened to isolate a fault, locked or not
    is_disconnector: Mask
    breaks_current: Mask  # False for a disconnector, unless the user has made it switchable
    protects: Mask  # a circuit breaker or a fuse
    rating: Floats  # in per unit of current; infinite if it has none

    @cached_property
    def operable(self) -> Mask:
        return self.lock == Lock.FREE

    def locking(self, devices: Mask, why: Lock) -> "Switching":
        """Lock those of these devices that are still free."""
        return replace(self, lock=np.where(devices & self.operable, why, self.lock))

    def between(self, start: Mask, final: Mask) -> "Switching":
        """Start in the first positions, and free only the devices that differ in the second."""
        return replace(self, closed=start, lock=np.where(final != start, Lock.FREE, Lock.BY_USER))

    @cached_property
    def end(self) -> Ints:
        """The end of its branch, 0 or 1, at which each switch stands."""
        return (self.cuts == AT_SECOND).astype(np.int64)

    @cached_property
    def terminal_rating(self) -> Floats:
        """m × 2: the lowest rating of a switch at each end of each branch."""
        rating = np.full((self.branch_count, 2), np.inf)
        rated = np.isfinite(self.rating)
        np.minimum.at(rating, (self.branch[rated], self.end[rated]), self.rating[rated])
        return rating

    def ganged(self, device: int) -> Mask:
        """Mask the devices that move with this one: a transformer's windings share one flag."""
        same = self.row == self.row[device]
        same[same] = self.table[same] == self.table[device]
        return same

    def distinct(self, devices: Iterable[int]) -> list[int]:
        """Keep only one of any devices that are ganged."""
        return list({(self.table[one], self.row[one]): one for one in devices}.values())

    def operated(self, closed: Mask, devices: Iterable[int]) -> Mask:
        """Mask the positions after each of these devices has moved once, in turn."""
        closed = closed.copy()
        for device in devices:
            closed[self.ganged(device)] = not closed[device]
        return closed

    def states(self, closed: Mask) -> States:
        """Return the branches' states with the devices in these positions."""
        cut = np.zeros(self.branch_count, np.int64)
        np.bitwise_or.at(cut, self.branch[~closed], self.cuts[~closed])
        return (CLOSED ^ cut).astype(np.int8)

    @cached_property
    def initial_states(self) -> States:
        return self.states(self.closed)

    def positions(self, states: States) -> Mask:
        """Mask the devices' positions that give these states with the fewest changes."""
        closed = self.closed | ((states[self.branch] & self.cuts) > 0)
        uncut = self.states(closed) & ~states
        openers = np.flatnonzero(closed & self.operable & ((uncut[self.branch] & self.cuts) > 0))
        # The `in_service` flag opens only where no switch can, and of several switches the first.
        openers = openers[~self._has_switch[self.branch[openers]] | (openers >= self.branch_count)]
        _, first = np.unique(4 * self.branch[openers] + self.cuts[openers], return_index=True)
        closed[openers[first]] = False
        return closed

    @cached_property
    def _has_switch(self) -> Mask:
        switches = slice(self.branch_count, None)
        return self._count(self.branch[switches][self.operable[switches]]) > 0

    def _count(self, branches: Ints) -> Ints:
        return np.bincount(branches, minlength=self.branch_count)

    @cached_property
    def closable(self) -> Mask:
        """The branches that are closed, or may be."""
        return self._count(self.branch[~self.closed & ~self.operable]) == 0

    @cached_property
    def operations(self) -> Floats:
        """m × 4: the number of changes that each state of each branch takes; infinite if barred."""
        table = np.full((self.branch_count, 4), np.inf)
        for state in range(4):
            closed = self.positions(np.full(self.branch_count, state, np.int8))
            changed = closed != self.closed
            allowed = self.states(closed) == state
            allowed &= self._count(self.branch[changed & ~self.operable]) == 0
            table[allowed, state] = self._count(self.branch[changed])[allowed]
        return table

    @cached_property
    def open_state(self) -> States:
        """The open state that takes the fewest changes."""
        return self.operations[:, :CLOSED].argmin(axis=1).astype(np.int8)

    def lost_spares(self, states: States) -> Mask:
        """The cables that these states switch off at both ends, and that were not so as given.

        No restoration uses such a cable, since it may be out after a fault. A line that is out of
        service is another matter: where the net has no switches, that is how it draws a tie.
        """
        return (states == DETACHED) & (self.initial_states != DETACHED) & self._has_switch

    def budget(self, max_operations: int | None) -> int | None:
        """Return the budget, or None if it cannot bind: no plan moves a device over twice."""
        return (
            None
            if max_operations is None or max_operations > 2 * len(self.row)
            else int(max_operations)
        )

    def count(self, states: States) -> int:
        changed = np.flatnonzero(states != self.initial_states)
        return int(self.operations[changed, states[changed]].sum())
