"""An `Engine` that holds each phase's voltage and current.

A small grid is solved whole for each move. On a large one, a move between low-voltage areas solves
only those, with the voltage held on the far side of their transformers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import (
    DEPARTURE,
    DIVERGED,
    LOADING,
    LOSS,
    UNSERVED,
    VIOLATION,
    Moves,
    Readings,
)
from forward_pp.engines.three_phase.network import Flows, Network, Subgrid
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import NO_VIOLATION, PHASE_TURNS
from forward_pp.model.switching import CLOSED, States, connected_ends
from forward_pp.model.topology import Model

SUMS, WIDTH = LOADING, DEPARTURE + 1  # the figures that add up come first, and then two peaks
WORK_PER_NODE = 12  # that of the balanced engine being 1
NODES_PER_BATCH = 200_000


class _Tally(NamedTuple):
    """Each node's and each branch's share of the five figures."""

    nodes: Floats
    branches: Floats


class ThreePhaseEngine:
    """`grid` has the limits. Of each node's and branch's phases, the worst one is shown."""

    def __init__(
        self,
        network: Network,
        grid: Model,
        states: States,
        weighted_load: Floats | None,
        peaks: bool,
    ) -> None:
        count, branches = len(grid.nodes.slack), len(states)
        self._network, self._grid, self._width = network, grid, WIDTH if peaks else SUMS
        self._weighted_load = np.where(
            grid.nodes.slack, 0.0, 1.0 if weighted_load is None else weighted_load
        )
        self.states = states.copy()
        nodes, none = np.arange(count), np.empty(0, np.int64)
        self._whole = Subgrid(nodes, nodes, np.arange(branches), none, np.empty(0, complex))
        self._voltage, self._current = np.zeros((count, 3), complex), np.zeros((branches, 2, 3))
        self._tally = _Tally(np.zeros((count, WIDTH)), np.zeros((branches, WIDTH)))
        self._solve_whole()

    @property
    def metrics(self) -> Floats:
        return _combined(*self._tally)[: self._width]

    @property
    def vm_pu(self) -> Floats:
        size = np.abs(self._voltage)
        return np.take_along_axis(size, np.abs(size - 1).argmax(axis=1)[:, None], 1).T

    @property
    def phase_vm_pu(self) -> Floats:
        return np.abs(self._voltage).T

    @property
    def of_rating(self) -> Floats:
        return self._tally.branches[None, :, LOADING]

    @property
    def loading(self) -> Floats:
        return self.of_rating[0] / self._grid.branches.limit

    @property
    def on_violated_feeder(self) -> Mask:
        area, ends = self._area, self._grid.branches.ends
        violation = np.bincount(area, self._tally.nodes[:, VIOLATION])
        np.add.at(violation, area[ends[:, 1]], self._tally.branches[:, VIOLATION])
        is_broken = violation > NO_VIOLATION
        # A transformer's far side may be switched to relieve it too.
        return np.logical_or(*is_broken[area[ends]].T)

    @property
    def readings(self) -> Readings:
        solved = (self._tally.nodes[:, VIOLATION] != DIVERGED).all()
        loss = float(self._tally.branches[:, LOSS].sum()) if solved else np.nan
        of_rating = self._current / self._grid.branches.rating[:, :, None]
        return Readings(
            loss=loss,
            vm_pu=self.phase_vm_pu,
            supply=np.full(len(self._voltage), np.nan),
            of_rating=of_rating.max(axis=1).T,
            currents=np.zeros((len(self.states), 2)),
        )

    def evaluate(self, moves: Moves) -> Floats:
        metrics = np.empty((len(moves.states), WIDTH))
        groups: dict[tuple[int, ...], list[int]] = {}
        for move, areas in enumerate(self._areas_of(moves.branches)):
            groups.setdefault(areas, []).append(move)
        for areas, chosen in groups.items():
            part = self._part(areas) if areas else self._whole
            others = _Tally(self._tally.nodes.copy(), self._tally.branches.copy())
            others.nodes[part.own] = others.branches[part.branches] = 0.0
            outside, calls = (
                _combined(*others),
                1 + len(chosen) * len(part.nodes) // NODES_PER_BATCH,
            )
            for batch in np.array_split(chosen, min(calls, len(chosen))):
                flows = self._network.flows(part, self.states, moves.take(batch))
                inside = _combined(*self._tallied(part, flows))
                metrics[batch, :SUMS] = inside[:, :SUMS] + outside[:SUMS]
                metrics[batch, SUMS:] = np.maximum(inside[:, SUMS:], outside[SUMS:])
        return metrics[:, : self._width]

    def work(self, moves: Moves) -> Ints:
        size = np.bincount(self._area)
        one, other = self._area[self._grid.branches.ends[moves.branches[:, 0]]].T
        is_local = self._is_leaf[one] & self._is_leaf[other]
        return WORK_PER_NODE * np.where(
            is_local, size[one] + size[other] * (one != other), size.sum()
        )

    def switch(self, branches: Ints, states: States) -> None:
        if not len(branches):
            return
        [areas] = self._areas_of(branches[None])
        if areas:
            part = self._part(areas)
            self.states[branches] = states
            self._solve(part)
            self._find_areas()
        else:
            self.states[branches] = states
            self._solve_whole()

    def _solve_whole(self) -> None:
        self._find_areas()
        self._solve(self._whole)
        self._held = self._voltage @ PHASE_TURNS.conj() / 3
        if self._is_leaf.any():  # so that moves are compared with the same approximation
            self._solve(self._part(np.flatnonzero(self._is_leaf).tolist()))

    def _find_areas(self) -> None:
        """Areas end at transformers here. A leaf is one that they feed, and that feeds none."""
        grid = self._grid
        ends, transforms = grid.branches.ends, grid.branches.is_transformer
        self._area = components(
            len(self._weighted_load), ends[(self.states == CLOSED) & ~transforms]
        )
        self._is_leaf = np.full(
            self._area.max() + 1, len(self._weighted_load) > settings.SOLVED_WHOLE
        )
        self._is_leaf[self._area[ends[transforms, 0]]] = self._is_leaf[
            self._area[grid.nodes.slack]
        ] = False

    def _areas_of(self, branches: Ints) -> list[tuple[int, ...]]:
        """For each row of branches, the leaves to solve; none for the whole grid."""
        areas = self._area[self._grid.branches.ends[branches]].reshape(-1, 2 * branches.shape[1])
        return [
            tuple(sorted(set(row.tolist()))) if self._is_leaf[row].all() else () for row in areas
        ]

    def _part(self, areas: Sequence[int]) -> Subgrid:
        """With the transformers that feed them, and the dark far ends of their ties."""
        grid, chosen = self._grid, np.zeros(len(self._is_leaf), bool)
        chosen[list(areas)] = True
        inside = chosen[self._area][grid.branches.ends]
        # A tie to another area counts where it is connected.
        connected = connected_ends(self.states)
        branches = np.flatnonzero(inside.all(axis=1) | (inside & connected).any(axis=1))
        ends = grid.branches.ends[branches]
        held = np.unique(ends[grid.branches.is_transformer[branches], 0])
        held = held[self._held[held] != 0]
        own = np.flatnonzero(chosen[self._area])
        return Subgrid(np.union1d(ends, own), own, branches, held, self._held[held])

    def _solve(self, part: Subgrid) -> None:
        still = part.branches[:1, None]
        flows = self._network.flows(part, self.states, Moves(still, self.states[still]))
        own, (nodes, branches) = part.own, self._tallied(part, flows)
        self._tally.nodes[own], self._tally.branches[part.branches] = nodes[0], branches[0]
        self._voltage[own] = flows.voltage[0, part.nodes.searchsorted(own)]
        self._current[part.branches] = flows.current[0]

    def _tallied(self, part: Subgrid, flows: Flows) -> _Tally:
        grid, own = self._grid, part.own
        at = part.nodes.searchsorted(own)
        size, supplied, solved = (
            np.abs(flows.voltage[:, at]),
            flows.supplied[:, at],
            flows.solved[:, None],
        )
        low, high = np.where(
            grid.nodes.slack[own, None], [-np.inf, np.inf], grid.nodes.band[own]
        ).T[:, :, None]
        nodes = np.zeros((*supplied.shape, WIDTH))
        nodes[..., UNSERVED] = self._weighted_load[own] * (~supplied & solved)
        outside = np.maximum(np.maximum(low - size, size - high), 0.0).sum(axis=2)
        nodes[..., VIOLATION] = np.where(solved, outside * supplied, DIVERGED)
        nodes[..., DEPARTURE] = np.abs(size - 1).max(axis=2) * (
            supplied & solved & grid.nodes.is_bus[own]
        )
        of_rating = (flows.current / grid.branches.rating[part.branches, :, None]).max(axis=2)
        branches = np.zeros((*flows.loss.shape, WIDTH))
        branches[..., VIOLATION] = np.maximum(
            of_rating - grid.branches.limit[part.branches, None], 0.0
        ).sum(axis=2)
        branches[..., LOSS] = flows.loss * grid.branches.counted[part.branches, 0]
        branches[..., LOADING] = of_rating.max(axis=2)
        return _Tally(nodes, branches)


def _combined(nodes: Floats, branches: Floats) -> Floats:
    """Three sums, and two peaks."""
    both = np.concatenate([nodes, branches], axis=-2)
    return np.concatenate([both[..., :SUMS].sum(axis=-2), both[..., SUMS:].max(axis=-2)], axis=-1)
