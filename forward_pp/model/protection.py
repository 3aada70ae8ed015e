"""Where faults are cleared, and the load that this trips before anyone has switched."""

from typing import NamedTuple

import numpy as np

from forward_pp.flow.loops import components
from forward_pp.flow.problem import Ints, Mask
from forward_pp.model.isolation import Outage
from forward_pp.model.switchgear import protected_ends
from forward_pp.model.switching import CLOSED, connected_ends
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
        self._tripped_mw: dict[tuple[int, ...], float] = {}

    def tripped_mw(self, faulted: Outage) -> float:
        if (zones := self._zones(faulted)) not in self._tripped_mw:
            self._tripped_mw[zones] = float(self._grid.load_mw[self.trip(faulted).unsupplied].sum())
        return self._tripped_mw[zones]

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
