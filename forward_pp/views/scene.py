"""What there is to show: the grid and its substations, as it stands or around an answer."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.adapter.tables import numbers, texts
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.supply import Supply
from forward_pp.model.switching import CLOSED, DETACHED, States
from forward_pp.pipeline.answer import Answer
from forward_pp.views.overlay import Overlay

LARGE = 500  # nodes
NO_LENGTH_KM = 1e-9  # of transformers and switches, so that a far end is always farther


class Substations(NamedTuple):
    nodes: Ints  # of each: its slack, or else its first bus at the highest voltage
    names: list[str]
    of_node: Ints  # the one in which a node lies, or -1


class Situation(NamedTuple):
    closed: Mask  # of each device
    states: States
    supply: Supply
    distance_km: Floats  # of each node from its slack, along the lines; infinite without supply
    vm_pu: Floats  # phases × nodes; NaN without supply, or if `runpp` diverged
    loading_percent: Floats  # of each branch
    load_flow: LoadFlow  # with profiles, over all load cases


@dataclass(frozen=True, eq=False)
class Scene:
    grid: Grid
    shown: Situation
    before: Situation | None = None
    answer: Answer | None = None
    overlay: Overlay | None = None

    @property
    def situations(self) -> list[Situation]:
        """In the order of time."""
        return [self.before, self.shown] if self.before else [self.shown]

    @property
    def load_cases(self) -> int:
        """How many the profiles have; 0 without profiles."""
        return len(self.answer.task.cases) if self.answer and self.answer.task.cases.series else 0

    @property
    def is_large(self) -> bool:
        return len(self.grid.nodes.slack) > LARGE

    @cached_property
    def substations(self) -> Substations:
        return find_substations(self.grid)

    @cached_property
    def live(self) -> Mask:
        """The closed branches that have supply."""
        supplied = self.shown.supply.supplied[self.grid.branches.ends[:, 0]]
        return supplied & (self.shown.supply.states == CLOSED)

    @cached_property
    def far_ends(self) -> Ints:
        """Of each branch, the node that is farther from its slack."""
        ends = self.grid.branches.ends
        return ends[np.arange(len(ends)), self.shown.distance_km[ends].argmax(axis=1)]

    def change(self, result: str, layout: str, scale: float = 1.0) -> str:
        """Word a result of the power flow, before and after if something is switched."""
        changes = self.answer and self.answer.operations
        ends = self.situations if changes else [self.shown]
        return " → ".join(one.load_flow.shown(result, layout, scale) for one in ends)


def scene_of_grid(grid: Grid) -> Scene:
    return Scene(
        grid, _situation(grid, grid.switching.closed, grid.base_case, grid.base_case.load_flow)
    )


def scene_of_answer(answer: Answer) -> Scene:
    before, after = (
        _situation(answer.grid, one.closed, one.at_own_powers, one.load_flow)
        for one in (answer.before, answer.after)
    )
    return Scene(answer.grid, after, before, answer)


def _situation(grid: Grid, closed: Mask, solved: SolvedNet, load_flow: LoadFlow) -> Situation:
    states, table = grid.switching.states(closed), grid.branches.table
    drawn = np.where(table == "xward", DETACHED, states)  # its branch leads to no bus
    supply = Supply(grid.nodes, grid.branches, drawn.astype(np.int8))
    length_km = np.full(len(table), NO_LENGTH_KM)
    length_km[table == "line"] = numbers(grid.net.line, "length_km")
    distance_km = np.where(grid.nodes.slack, 0.0, np.inf)
    for node in supply.order:
        distance_km[node] = distance_km[supply.parent[node]] + length_km[supply.via[node]]
    return Situation(
        closed, states, supply, distance_km, *grid.voltages_and_loadings(solved), load_flow
    )


def find_substations(grid: Grid) -> Substations:
    """Find the substations. Those with a slack come first."""
    nodes, branches = grid.nodes, grid.branches
    joins = branches.is_transformer | (
        branches.is_coupler & (grid.switching.initial_states == CLOSED)
    )
    site = components(len(nodes.slack), branches.ends[joins])
    feeds = nodes.slack.copy()
    feeds[branches.ends[branches.changes_level & branches.usable]] = True
    rows = np.flatnonzero(feeds[nodes.of_bus])
    own = nodes.of_bus[rows]
    rows = rows[np.lexsort((-nodes.base_kv[own], ~nodes.slack[own]))]
    rows = rows[np.sort(np.unique(site[nodes.of_bus[rows]], return_index=True)[1])]
    number = np.full(len(site), -1)
    number[site[nodes.of_bus[rows]]] = np.arange(len(rows))
    given = texts(grid.net.bus, "substation")  # as SimBench has it
    names = [
        given[row] if isinstance(given[row], str) and given[row].strip() else grid.name("bus", row)
        for row in rows.tolist()
    ]
    return Substations(nodes.of_bus[rows], names, number[site])
