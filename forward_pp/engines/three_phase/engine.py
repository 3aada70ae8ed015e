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
)
from forward_pp.engines.three_phase.network import Flows, Network, Subgrid
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import NO_VIOLATION, PHASE_TURNS, Injections, Readings
from forward_pp.model.switching import CLOSED, States, connected_ends
from forward_pp.model.topology import Model

SUMS, WIDTH = LOADING, DEPARTURE + 1  # the metrics that add up come first, and then two peaks
WORK_PER_NODE = 12  # that of the balanced engine being 1
NODES_PER_BATCH = 200_000


class _Tally(NamedTuple):
    """Each node's and each branch's share of the five metrics, over all load cases."""

    nodes: Floats
    branches: Floats


class ThreePhaseEngine:
    """An `Engine` for the limits of `grid`. The other arguments are the balanced engine's."""

    def __init__(
        self,
        network: Network,
        grid: Model,
        injections: Injections,
        states: States,
        weighted_load: Floats | None,
        peaks: bool,
    ) -> None:
        (cases, count), branches = injections.generation.shape, len(states)
        self._network, self._grid, self._width = network, grid, WIDTH if peaks else SUMS
        self._weighted_load = np.where(
            grid.nodes.slack, 0.0, 1.0 if weighted_load is None else weighted_load
        )
        self.states, self._injections = states.copy(), injections
        nodes, none = np.arange(count), np.empty(0, np.int64)
        self._whole = Subgrid(nodes, nodes, np.arange(branches), none, np.empty(0, complex))
        self._source = injections.setpoint_pu * np.exp(1j * np.angle(grid.nodes.setpoint))
        self._voltage = np.zeros((cases, count, 3), complex)
        self._current, self._loss = np.zeros((cases, branches, 2, 3)), np.zeros((cases, branches))
        self._tally = _Tally(np.zeros((count, WIDTH)), np.zeros((branches, WIDTH)))
        self._solve_whole()

    @property
    def metrics(self) -> Floats:
        return _combined(*self._tally)[: self._width]

    @property
    def vm_pu(self) -> Floats:
        size = np.abs(self._voltage)
        return np.take_along_axis(size, np.abs(size - 1).argmax(axis=2)[..., None], 2)[..., 0]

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
        branches = self._grid.branches
        return Readings(
            loss=self._loss @ branches.counted[:, 0],
            voltage=self._voltage.swapaxes(1, 2).copy(),
            of_rating=(self._current / branches.rating[:, :, None]).max(axis=2).swapaxes(1, 2),
            currents=np.zeros(self._current.shape[:3]),  # `runpp_3ph` gives no switch's current
            slack_power=np.full(self._source.shape, np.nan),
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
            outside, size = _combined(*others), len(chosen) * len(part.nodes) * len(self._source)
            for batch in np.array_split(chosen, min(1 + size // NODES_PER_BATCH, len(chosen))):
                flows = self._flows(part, moves.take(batch))
                inside = _combined(*self._tallied(part, flows))
                metrics[batch, :SUMS] = inside[:, :SUMS] + outside[:SUMS]
                metrics[batch, SUMS:] = np.maximum(inside[:, SUMS:], outside[SUMS:])
        return metrics[:, : self._width]

    def work(self, moves: Moves) -> Ints:
        size = np.bincount(self._area)
        one, other = self._area[self._grid.branches.ends[moves.branches[:, 0]]].T
        is_local = self._is_leaf[one] & self._is_leaf[other]
        nodes = np.where(is_local, size[one] + size[other] * (one != other), size.sum())
        return WORK_PER_NODE * len(self._source) * nodes

    def switch(self, branches: Ints, states: States) -> None:
        if not len(branches):
            return
        [areas] = self._areas_of(branches[None])
        part = self._part(areas) if areas else None
        self.states[branches] = states
        if part:
            self._solve(part)
            self._find_areas()
        else:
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
        self._is_leaf[self._area[ends[transforms, 0]]] = False
        self._is_leaf[self._area[grid.nodes.slack]] = False

    def _areas_of(self, branches: Ints) -> list[tuple[int, ...]]:
        """For each row of branches, the leaves to solve; none for the whole grid."""
        areas = self._area[self._grid.branches.ends[branches]].reshape(-1, 2 * branches.shape[1])
        return [
            tuple(sorted(set(row.tolist()))) if self._is_leaf[row].all() else () for row in areas
        ]

    def _part(self, areas: Sequence[int]) -> Subgrid:
        """Cut out these areas, with the transformers that feed them and the far ends of ties."""
        grid, chosen = self._grid, np.zeros(len(self._is_leaf), bool)
        chosen[list(areas)] = True
        inside = chosen[self._area][grid.branches.ends]
        # A tie to another area counts where it is connected.
        connected = connected_ends(self.states)
        branches = np.flatnonzero(inside.all(axis=1) | (inside & connected).any(axis=1))
        ends = grid.branches.ends[branches]
        held = np.unique(ends[grid.branches.is_transformer[branches], 0])
        held = held[self._held[:, held].all(axis=0)]
        own = np.flatnonzero(chosen[self._area])
        return Subgrid(np.union1d(ends, own), own, branches, held, self._held[:, held])

    def _flows(self, part: Subgrid, moves: Moves) -> Flows:
        return self._network.flows(part, self.states, moves, self._injections, self._source)

    def _solve(self, part: Subgrid) -> None:
        still = part.branches[:1, None]
        flows = self._flows(part, Moves(still, self.states[still]))
        own, (nodes, branches) = part.own, self._tallied(part, flows)
        self._tally.nodes[own], self._tally.branches[part.branches] = nodes[0], branches[0]
        self._voltage[:, own] = flows.voltage[0][:, part.nodes.searchsorted(own)]
        self._source[:, own] = flows.source_voltage[0][:, part.nodes.searchsorted(own)]
        self._current[:, part.branches] = flows.current[0]
        self._loss[:, part.branches] = np.where(flows.solved[0, :, None], flows.loss[0], np.nan)

    def _tallied(self, part: Subgrid, flows: Flows) -> _Tally:
        nodes, branches, own = self._grid.nodes, self._grid.branches, part.own
        at, solved = part.nodes.searchsorted(own), flows.solved[..., None]
        size, supplied = np.abs(flows.voltage[:, :, at]), flows.supplied[:, :, at]
        band = np.where(nodes.slack[own, None], [-np.inf, np.inf], nodes.band[own])
        low, high = band[:, :1], band[:, 1:]
        outside = np.maximum(np.maximum(low - size, size - high), 0.0).sum(axis=3)
        of_rating = (flows.current / branches.rating[part.branches, :, None]).max(axis=3)
        overload = np.maximum(of_rating - branches.limit[part.branches, None], 0.0).sum(axis=3)
        departure = np.abs(size - 1).max(axis=3) * (supplied & nodes.is_bus[own])
        weight, limited = self._injections.weight, self._injections.enforce_limits
        tally = _Tally(*(np.zeros((len(size), len(of), WIDTH)) for of in (own, part.branches)))
        tally.nodes[..., UNSERVED] = self._weighted_load[own] * (~supplied & solved).any(axis=1)
        violation = np.where(solved, outside * supplied * limited[:, None], DIVERGED)
        tally.nodes[..., VIOLATION] = violation.sum(axis=1)
        tally.nodes[..., DEPARTURE] = departure[:, limited].max(axis=1)
        tally.branches[..., VIOLATION] = overload[:, limited].sum(axis=1)
        tally.branches[..., LOSS] = weight @ flows.loss * branches.counted[part.branches, 0]
        tally.branches[..., LOADING] = of_rating[:, limited].max(axis=(1, 3))
        return tally


def _combined(nodes: Floats, branches: Floats) -> Floats:
    """Three sums, and two peaks."""
    both = np.concatenate([nodes, branches], axis=-2)
    return np.concatenate([both[..., :SUMS].sum(axis=-2), both[..., SUMS:].max(axis=-2)], axis=-1)
