"""What radial means on a real grid: the reduction of a net to the paper's Problem (1)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from forward_pp import settings
from forward_pp.flow.loops import components, loops_among, on_loops, spanning_forest
from forward_pp.flow.problem import Budget, Floats, Ints, Mask, Problem, coarse
from forward_pp.model.fault_levels import FaultLevels
from forward_pp.model.network import (
    PHASE_TURNS,
    Branches,
    Complexes,
    Injections,
    Nodes,
    Phases,
    Readings,
)
from forward_pp.model.switching import CLOSED, States, Switching

COLUMNS = 8  # of nodal values, at most
AnyModel = TypeVar("AnyModel", bound="Model")


@dataclass(frozen=True, eq=False)
class Topology:
    """A flow problem whose spanning trees are the net's radial, fully supplied configurations.

    All slacks are its node 0. Each mesh that has to stay closed is one node too.
    """

    problem: Problem
    node: Ints  # the problem's node for each of the net's; -1 where nothing can reach it
    branch: Ints  # the net's branch for each edge of the problem
    free: Mask  # the branches that may both open and close
    meshed: Mask  # the branches on loops that stay
    nodes: Nodes
    branches: Branches
    switching: Switching
    open_state: States  # of each branch, until a search finds a better end to open
    ends_differ: Mask  # the branches for which it matters which end is open
    phases: Phases | None
    phase_drop: Floats | None = None  # with three phases, the `drop` of `Voltages`
    may_lose_spares: bool = False  # whether a search may open a cable at both ends

    def closed(self, states: States) -> Mask:
        return states[self.branch] == CLOSED

    def section(self, states: States) -> Ints:
        """Label each of the problem's nodes: 0 if it is supplied, and else by its section."""
        return components(self.problem.nodes, self.problem.ends[self.closed(states)])

    def states(self, closed: Mask) -> States:
        """Return the branches' states for a tree, each open branch in its `open_state`."""
        states = np.where(self.free, self.open_state, self.switching.initial_states)
        states[self.branch[closed]] = CLOSED
        return states

    @cached_property
    def nearest_tree(self) -> Mask:
        """The tree that the fewest operations reach; the given one, if the net is radial."""
        problem = self.problem
        preference = np.lexsort((problem.cost, self.extra_operations, problem.switchable))
        return spanning_forest(problem.nodes, problem.ends, preference)

    @cached_property
    def nearest_states(self) -> States:
        return self.states(self.nearest_tree)

    @property
    def least_operations(self) -> int:
        """0 if the net as given is radial, with every bus that can be reached supplied."""
        return self.switching.count(self.nearest_states)

    @cached_property
    def has_choice(self) -> bool:
        """Whether there is more than one radial configuration."""
        problem = self.problem
        return (problem.switchable & on_loops(problem.nodes, problem.ends)).sum() > problem.loops

    @property
    def is_small(self) -> bool:
        """Whether a search on an engine can visit most configurations."""
        return bool((~self.nodes.bay & ~self.nodes.slack).sum() <= settings.FEW_NODES)

    @property
    def is_dense(self) -> bool:
        """Whether it has so many loops that eliminating its nodes could take minutes."""
        return self.problem.loops > max(settings.MANY_LOOPS, self.problem.nodes // 5)

    def budget(self, operations: int) -> Budget:
        extra, spare = self.extra_operations, operations - self.least_operations
        return Budget(extra, int(extra[self.nearest_tree].sum()) + spare)

    def at_voltages(self, vm_pu: Floats) -> "Topology":
        """The problem corrected for these voltages at the net's nodes, 0 where unknown.

        A load that sees a lower voltage draws more current, and adds more to the drop that others
        see. To first order, the two effects are those of dividing its power by |V|².
        """
        known = (self.node >= 0) & (vm_pu > 0)
        level = np.ones(self.problem.nodes)
        level[self.node[known]] = vm_pu[known]
        values = _balanced(self.problem.values / level[:, None] ** 2)
        capacity = self.problem.capacity / level[self.problem.ends].mean(axis=1)
        return replace(self, problem=replace(self.problem, values=values, capacity=capacity))

    def under(self, injections: Injections) -> "Topology":
        """Return the problem with the powers of these load cases."""
        nodes, branches, branch = self.nodes.under(injections), self.branches, self.branch
        shunt = nodes.shunt.copy()
        energised = self.switching.closable & (self.node[branches.ends[:, 0]] >= 0)
        np.add.at(shunt, branches.ends[energised], branches.open_ended[energised] / 2)
        supply = injections.generation - injections.demand.sum(axis=2) - shunt.conj()
        # Scaled like this, the squares of the flows add up to their mean over the cases.
        supply = (supply * np.sqrt(injections.weight)[:, None])[injections.weight > 0]
        capacity = terminal_capacity(branches, self.switching)[branch].min(axis=1)
        if len(injections.weight) > 1:  # a mean flow says nothing of a rating
            capacity[:] = np.inf
        problem = replace(self.problem, values=nodal_values(self.node, supply), capacity=capacity)
        if not self.phases:
            return replace(self, problem=problem, nodes=nodes)
        currents, zero_resistance, drop = _sequence_model(nodes.demand, branches, self.phases)
        values = [problem.values, *(nodal_values(self.node, -own[None]) for own in currents)]
        problem = replace(
            problem, values=np.hstack(values), zero_sequence_cost=zero_resistance[branch]
        )
        return replace(self, problem=problem, nodes=nodes, phase_drop=drop[..., branch])

    def opening_as(self, states: States) -> "Topology":
        """Open each branch at the end that these states open, if that takes no more operations."""
        operations = np.take_along_axis(
            self.switching.operations, np.c_[states, self.open_state], 1
        )
        taken = (states != CLOSED) & (operations[:, 0] == operations[:, 1])
        return replace(self, open_state=np.where(taken, states, self.open_state))

    @cached_property
    def extra_operations(self) -> Ints:
        """How many more operations each edge takes closed than open."""
        operations = self.switching.operations[self.branch]
        extra = operations[:, CLOSED] - operations[:, :CLOSED].min(axis=1)
        return np.where(self.problem.switchable, extra, 0).astype(np.int64)


def terminal_capacity(branches: Branches, switching: Switching) -> Floats:
    """Return what each branch end may carry, by the branch's limit and its switches' ratings."""
    return np.minimum(branches.rating * branches.limit[:, None], switching.terminal_rating)


def _sequence_model(
    demand: Complexes, branches: Branches, phases: Phases
) -> tuple[list[Complexes], Floats, Floats]:
    """Describe unbalanced demand by symmetrical components, for the lossless model.

    Returns each node's negative and zero sequence current at 1 p.u., each branch's zero sequence
    resistance, and its voltage drop on each phase for a unit of each sequence's P and Q.
    """
    currents, turns = [], []
    for rotation in (PHASE_TURNS, PHASE_TURNS.conj()):
        current = demand @ rotation
        # Measure angles from the largest current, so that it does not matter which phase is a.
        turns.append(np.exp(1j * np.angle(current[coarse(np.abs(current)).argmax()])))
        current[np.abs(current) < 1e-12 * np.abs(demand).max()] = 0.0
        currents.append(np.round(current / turns[-1], 15))
    # No zero sequence current passes a transformer, so it causes no loss on the level above.
    level = components(len(demand), branches.ends[~branches.is_transformer])
    carries_any = np.bincount(level, currents[1] != 0)[level[branches.ends[:, 1]]] > 0
    is_coupler = branches.is_coupler
    resistance = np.where(is_coupler, branches.resistance, phases.zero_impedance.real)
    resistance = np.maximum(resistance, 0.0) * carries_any
    has_reactance = branches.usable & ~is_coupler
    reactance = (1 / np.where(has_reactance, branches.own[:, 1], 1.0)).imag
    positive = branches.resistance + 1j * reactance
    zero = phases.zero_impedance * (resistance > 0) * ~is_coupler
    by_phase = np.c_[np.ones(3), PHASE_TURNS.conj() * turns[0], PHASE_TURNS * turns[1]]
    drop = by_phase[:, :, None] * np.array([positive, positive, zero]).conj()
    return currents, resistance, np.stack([drop.real, -drop.imag], axis=2).reshape(3, 6, -1)


def nodal_values(node: Ints, supplies: Complexes) -> Floats:
    """Columns of P and Q, or for many cases their leading singular vectors."""
    reached = node >= 0
    parts = [part for supply in supplies for part in (supply.real, supply.imag)]
    values: Floats = np.column_stack(
        [np.bincount(node[reached], part[reached]) for part in parts]
    ).astype(float)
    if len(supplies) > 1:
        values[0] = 0.0
        vectors, sizes, _ = np.linalg.svd(values, full_matrices=False)
        values = (vectors * sizes)[:, :COLUMNS]
        values *= np.where(values.sum(axis=0) > 0, -1, 1)  # FORWARD expects the root to supply
    return _balanced(values)


def _balanced(values: Floats) -> Floats:
    values[0] = -values[1:].sum(axis=0)
    return values


@dataclass(frozen=True, eq=False)
class Model:
    """The whole grid as arrays."""

    nodes: Nodes
    branches: Branches
    switching: Switching
    load_mw: Floats  # the customers' demand at each node
    faulted_earlier: Mask  # the branches that are known to be out after a fault
    phases: Phases | None  # None for a balanced power flow
    cut_off: Mask  # the nodes that are without supply because of the fault that is being studied
    fault_levels: FaultLevels | None  # None unless they are asked for

    def topology(
        self, injections: Injections | None = None, switching: Switching | None = None
    ) -> Topology:
        nodes, branches, switching = self.nodes, self.branches, switching or self.switching
        count = len(nodes.slack)
        root, ends = int(nodes.slack.argmax()), nodes.rooted(branches.ends)
        reached = self.reached(switching.closable)
        closable = switching.closable & reached[ends[:, 0]]

        # A loop with no line in it, such as parallel transformers, is meant to be there.
        lineless = closable & (switching.initial_states == CLOSED) & (branches.table != "line")
        free = closable & np.isfinite(switching.operations[:, :CLOSED]).any(axis=1)
        free &= ~loops_among(lineless, count, ends)
        meshed = loops_among(closable & ~free, count, ends)

        group = components(count, ends[meshed])
        group[nodes.slack | (group == group[root])] = -1
        node = np.full(count, -1)
        node[reached] = np.unique(group[reached], return_inverse=True)[1]
        branch = np.flatnonzero(closable & (node[ends[:, 0]] != node[ends[:, 1]]))
        problem = Problem(
            ends=node[ends[branch]],
            cost=branches.resistance[branch],
            capacity=np.full(len(branch), np.inf),
            switchable=free[branch],
            values=np.zeros((node.max() + 1, 2)),
        )
        parts = node, branch, free, meshed, nodes, branches, switching, switching.open_state
        unloaded = Topology(problem, *parts, branches.open_ended[:, 0] != 0, self.phases)
        return unloaded.under(injections or nodes.snapshot)

    def with_limits_relaxed_to(self: AnyModel, found: Readings, states: States) -> AnyModel:
        """Move each limit that these states break to the worst value that their readings show."""
        nodes, branches, switching = self.nodes, self.branches, self.switching
        vm_pu = np.where(found.voltage != 0, np.abs(found.voltage), np.nan)
        low, high = (extreme.reduce(vm_pu, axis=(0, 1)) for extreme in (np.fmin, np.fmax))
        band = np.c_[np.fmin(nodes.band[:, 0], low), np.fmax(nodes.band[:, 1], high)]
        max_supply = np.fmax(nodes.max_supply, found.slack_power.max(axis=0))
        limit = np.maximum(branches.limit, found.of_rating.max(axis=(0, 1)))
        currents = found.currents[:, switching.branch, switching.end].max(axis=0)
        if (currents > switching.rating).any():
            switching = replace(switching, rating=np.maximum(switching.rating, currents))
        nodes = replace(nodes, band=band, max_supply=max_supply)
        branches = replace(branches, limit=limit)
        levels = self.fault_levels and self.fault_levels.relaxed_to(states)
        return replace(
            self, nodes=nodes, branches=branches, switching=switching, fault_levels=levels
        )

    @property
    def has_power(self) -> Mask:
        return (self.load_mw > 0) | self.nodes.demand.any(axis=1) | (self.nodes.generation != 0)

    def supplied(self, states: States) -> Mask:
        return self.reached(states == CLOSED)

    def reached(self, closed: Mask) -> Mask:
        """Mask the nodes that a slack reaches over these branches."""
        component = components(len(self.nodes.slack), self.nodes.rooted(self.branches.ends[closed]))
        return (component == component[self.nodes.slack.argmax()]) | self.nodes.slack


def excess(grid: Model | Topology, found: Readings) -> Floats:
    """Cases × limits: how far each is broken, or if negative, its margin; NaN if unsolved."""
    vm_pu, most = np.abs(found.voltage), grid.nodes.max_supply
    counts, (low, high) = (vm_pu > 0) & ~grid.nodes.slack, grid.nodes.band.T
    with np.errstate(invalid="ignore"):
        parts = (
            (low - vm_pu) * counts,
            (vm_pu - high) * counts,
            found.of_rating - grid.branches.limit,
            found.currents / grid.switching.terminal_rating - 1,
            (found.slack_power - most) / np.where(most > 0, most, 1.0),
        )
    by_case = np.fmax(np.hstack([part.reshape(len(vm_pu), -1) for part in parts]), -1.0)
    return np.where(np.isnan(found.loss)[:, None], np.nan, by_case)


def limit_at(grid: Model, position: int) -> tuple[int, str, int]:
    """Return the case, the limit and its node, branch or device at a position in `excess`."""
    (nodes, phases), switching = grid.nodes.demand.shape, grid.switching
    branches, limits = switching.branch_count, ("min_vm_pu", "max_vm_pu", "max_loading_percent")
    starts = np.cumsum([0, nodes * phases, nodes * phases, branches * phases, 2 * branches, nodes])
    case, position = divmod(position, starts[-1])
    part = int(starts.searchsorted(position, "right")) - 1
    limit, at = (*limits, "in_ka", "max_p_mw")[part], position - starts[part]
    if limit == "in_ka":
        is_there = 2 * switching.branch + switching.end == at
        return case, limit, int(np.where(is_there, switching.rating, np.inf).argmin())
    return case, limit, at % (branches if limit == "max_loading_percent" else nodes)
