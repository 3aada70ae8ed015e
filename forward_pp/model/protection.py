"""The load that a fault trips, before anyone has isolated it."""

import numpy as np

from forward_pp.flow.loops import components
from forward_pp.model.isolation import Outage
from forward_pp.model.switching import CLOSED
from forward_pp.model.topology import Model


class Protection:
    """Zones between the devices that clear a fault.

    Beside those that the net draws, each transformer and each feeder's head is taken to have one.
    """

    def __init__(self, grid: Model) -> None:
        nodes, branches, switching = grid.nodes, grid.branches, grid.switching
        count, ends, given = len(nodes.slack), branches.ends, switching.given
        transforms = np.isin(branches.table, ("trafo", "trafo3w"))
        busbar = components(count, ends[branches.is_coupler & (given == CLOSED)])
        feeds = np.isin(busbar, np.r_[busbar[nodes.slack], busbar[ends[transforms, 1]]])
        parted = (feeds[ends] & ~branches.is_coupler[:, None]) | transforms[:, None]
        parted &= ~np.isin(ends, _star_points(grid))
        parted[switching.branch[switching.protects], switching.end[switching.protects]] = True
        parted |= (given[:, None] >> np.arange(2) & 1) == 0
        branch, end = np.nonzero(~parted)
        zone = components(count + len(ends), np.c_[ends[branch, end], count + branch])
        self._grid, self._lit = grid, grid.lit(given)
        self._of_node, self._of_branch = zone[:count], zone[count:]
        self._tripped_mw: dict[tuple[int, ...], float] = {}

    def tripped_mw(self, faulted: Outage) -> float:
        zones = (
            *self._of_branch[faulted.branches].tolist(),
            *self._of_node[faulted.nodes].tolist(),
        )
        if zones not in self._tripped_mw:
            grid, inside = self._grid, np.isin(self._of_node, zones)
            out = np.isin(self._of_branch, zones) | inside[grid.branches.ends].any(axis=1)
            dark = inside | ~grid.reached((grid.switching.given == CLOSED) & ~out)
            self._tripped_mw[zones] = float(grid.load_mw[self._lit & dark].sum())
        return self._tripped_mw[zones]


def _star_points(grid: Model) -> np.ndarray:
    return np.setdiff1d(grid.branches.ends[grid.branches.of("trafo3w")], grid.nodes.of_bus)
