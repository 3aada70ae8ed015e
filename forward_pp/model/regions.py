"""The part of a large grid in which an outage is worked out, so that its size does not matter."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Ints, Mask
from forward_pp.model.isolation import Outage
from forward_pp.model.network import Injections, Readings, TapChanger
from forward_pp.model.switching import CLOSED, Lock
from forward_pp.model.topology import AnyModel, Model


class Region(NamedTuple):
    """Numbers in the whole grid, in rising order."""

    nodes: Ints
    branches: Ints
    devices: Ints
    boundary_nodes: Mask  # its nodes that are only the far ends of ties, which stay open
    boundary_branches: Mask  # those ties

    def outage(self, outage: Outage) -> Outage:
        return Outage(
            self.branches.searchsorted(outage.branches), self.nodes.searchsorted(outage.nodes)
        )

    def of(self, grid: AnyModel) -> AnyModel:
        """Cut this region out of the grid. Its boundary nodes have neither supply nor load."""
        if len(self.nodes) == len(grid.load_mw) and not self.boundary_nodes.any():
            return grid
        branches = rows_of(grid.branches, self.branches)
        branches = replace(branches, ends=self.nodes.searchsorted(branches.ends))
        switching = rows_of(grid.switching, self.devices, branch_count=len(self.branches))
        switching = replace(switching, branch=self.branches.searchsorted(switching.branch))
        return replace(
            grid,
            nodes=rows_of(grid.nodes, self.nodes, of_bus=np.empty(0, np.int64)),
            branches=branches,
            switching=switching.locking(self.boundary_branches[switching.branch], Lock.DEAD),
            load_mw=grid.load_mw[self.nodes] * ~self.boundary_nodes,
            cut_off=grid.cut_off[self.nodes],
            faulted_earlier=grid.faulted_earlier[self.branches],
        )

    def injections(self, whole: Injections) -> Injections:
        return Injections._make([*(field[:, self.nodes] for field in whole[:3]), *whole[3:]])

    def patched(self, whole: Readings, before: Readings, after: Readings) -> Readings:
        """Return the whole grid's readings once the region's have changed like this."""
        found = Readings._make(field.copy() for field in whole)
        inside, own = ~self.boundary_nodes, ~self.boundary_branches
        found.voltage[..., self.nodes[inside]] = after.voltage[..., inside]
        found.slack_power[:, self.nodes[inside]] = after.slack_power[:, inside]
        found.of_rating[..., self.branches[own]] = after.of_rating[..., own]
        found.currents[:, self.branches] = after.currents
        return found._replace(loss=whole.loss + after.loss - before.loss)

    def taps(self, taps: list[TapChanger]) -> list[TapChanger]:
        return [
            tap._replace(
                terminal=2 * int(self.branches.searchsorted(tap.terminal // 2)) + tap.terminal % 2,
                node=int(self.nodes.searchsorted(tap.node)),
            )
            for tap in taps
            if tap.terminal // 2 in self.branches
        ]


def rows_of(arrays: Any, rows: Ints, **others: Any) -> Any:
    """Copy a dataclass of arrays with only these rows of each."""
    columns = {field.name: getattr(arrays, field.name) for field in fields(arrays)}
    taken = {
        name: column[rows]
        for name, column in columns.items()
        if isinstance(column, np.ndarray) and name not in others
    }
    return replace(arrays, **taken, **others)


class Areas:
    """Supply areas: what closed branches join, slacks aside. None affects another's power flow."""

    def __init__(self, grid: Model, as_one: bool) -> None:
        nodes, ends, given = grid.nodes, grid.branches.ends, grid.switching.initial_states
        self._grid, self._stiff = grid, nodes.slack & np.isinf(nodes.max_supply)
        # What is dead goes with its neighbours, since it may be a way from one to the other.
        joins = (given == CLOSED) | ~grid.supplied(given)[ends].all(axis=1)
        self._area = components(len(nodes.slack), ends[joins & ~self._stiff[ends].any(axis=1)])
        self._size = np.bincount(self._area[~nodes.bay], minlength=len(nodes.slack))
        self._is_one_area = as_one
        self._is_one_region = as_one or self._size.sum() <= settings.REGION
        across = (np.diff(self._area[ends]) != 0).ravel()
        self._ties = self._area[ends[across & (given != CLOSED)]]

    def hit_by(self, outage: Outage) -> tuple[int, ...]:
        """Return the areas that an outage lies in, or none if the grid is one region."""
        if self._is_one_region:
            return ()
        ends = self._grid.branches.ends
        nodes = np.r_[ends[outage.branches].ravel(), outage.nodes]
        if (slacks := outage.nodes[self._stiff[outage.nodes]]).size:
            nodes = np.r_[nodes, ends[np.isin(ends, slacks).any(axis=1)].ravel()]
        elif not self._stiff[nodes].all():
            nodes = nodes[~self._stiff[nodes]]
        return tuple(sorted(set(self._area[nodes].tolist())))

    def of_nodes(self, nodes: Ints) -> tuple[int, ...]:
        """Return the areas that these nodes lie in, or none if all affect each other."""
        return () if self._is_one_area else tuple(np.unique(self._area[nodes]).tolist())

    def are_stiff(self, nodes: Ints) -> bool:
        return bool(self._stiff[nodes].all())

    def size(self, areas: tuple[int, ...]) -> int:
        return int(self._size[[*areas]].sum()) if areas else len(self._size)

    def alone(self, areas: tuple[int, ...]) -> Region:
        """These areas without their neighbours, or with none the whole grid."""
        return self._region(np.isin(np.arange(len(self._size)), areas) | (not areas))

    def around(self, areas: tuple[int, ...]) -> Region:
        """These areas, those that are a tie away, and further rings as long as they are small."""
        chosen = np.zeros(len(self._size), bool)
        chosen[list(areas)] = True
        chosen = self._with_neighbours(chosen) | (not areas)
        while (wider := self._with_neighbours(chosen)).sum() > chosen.sum():
            if self._size[wider].sum() > settings.REGION:
                break
            chosen = wider
        return self._region(chosen)

    def _region(self, chosen: Mask) -> Region:
        grid = self._grid
        ends, inside = grid.branches.ends, chosen[self._area]
        own = np.logical_or(*(inside & ~self._stiff)[ends].T)
        own |= (inside[ends].any(axis=1)) & self._stiff[ends].all(axis=1)
        nodes = np.union1d(ends[own], np.flatnonzero(inside))
        if not grid.nodes.slack[nodes].any():
            nodes = np.union1d(nodes, [grid.nodes.slack.argmax()])
        devices = np.flatnonzero(own[grid.switching.branch])
        outside = ~(inside | self._stiff)
        at_boundary = np.logical_or(*outside[ends[own]].T)
        return Region(nodes, np.flatnonzero(own), devices, outside[nodes], at_boundary)

    def _with_neighbours(self, chosen: Mask) -> Mask:
        wider = chosen.copy()
        wider[self._ties[chosen[self._ties].any(axis=1)]] = True
        return wider
