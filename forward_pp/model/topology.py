"""What radial means on a real grid: the reduction of a net to the paper's Problem (1)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from forward_pp import settings
from forward_pp.flow.loops import components, loops_among, on_loops, spanning_forest
from forward_pp.flow.problem import Budget, Floats, Ints, Mask, Problem
from forward_pp.model.network import Branches, Complexes, Injections, Nodes
from forward_pp.model.switching import CLOSED, States, Switching

COLUMNS = 8  # of nodal values, at most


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
    phase_drop: Floats | None = None  # with three phases, the `drop` of `Voltages`
    may_lose_spares: bool = False  # whether a search may open a cable at both ends

    def closed(self, states: States) -> Mask:
        return states[self.branch] == CLOSED

    def section(self, states: States) -> Ints:
        """A label for each of the problem's nodes: 0 if it is lit, or that of its dark section."""
        return components(self.problem.nodes, self.problem.ends[self.closed(states)])

    def states(self, closed: Mask) -> States:
        """The branches' states for a tree, each open branch in its `open_state`."""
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

    def under(self, injections: Injections, case: int) -> "Topology":
        """The problem for one of these cases, with its ratings."""
        one = Injections._make(field[case, None] for field in injections)._replace(
            weight=np.ones(1)
        )
        energised = self.switching.closable & (self.node[self.branches.ends[:, 0]] >= 0)
        values = nodal_values(self.node, _nominal_supply(self.nodes, self.branches, energised, one))
        capacity = terminal_capacity(self.branches, self.switching)[self.branch].min(axis=1)
        problem = replace(self.problem, values=values, capacity=capacity)
        return replace(self, problem=problem, nodes=self.nodes.under(one))

    def opening_as(self, states: States) -> "Topology":
        """What these states leave open is opened at their ends, where that takes no more."""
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
    """m × 2: what each end may carry, by its branch's limit and its switches' ratings."""
    return np.minimum(branches.rating * branches.limit[:, None], switching.terminal_rating)


def _nominal_supply(
    nodes: Nodes, branches: Branches, energised: Mask, injections: Injections
) -> Complexes:
    """The power into each node at 1 p.u. in each case, scaled so that squares sum to the mean."""
    shunt = nodes.shunt.copy()
    np.add.at(shunt, branches.ends[energised], branches.open_ended[energised] / 2)
    supply = injections.generation - injections.demand - shunt.conj()
    return (supply * np.sqrt(injections.weight)[:, None])[injections.weight > 0]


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

    def topology(
        self, injections: Injections | None = None, switching: Switching | None = None
    ) -> Topology:
        injections = injections or self.nodes.snapshot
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
        capacity = terminal_capacity(branches, switching)[branch].min(axis=1)
        problem = Problem(
            ends=node[ends[branch]],
            cost=branches.resistance[branch],
            # A mean flow says nothing of a rating; the AC finish holds those on the extreme steps.
            capacity=capacity if len(injections.weight) == 1 else np.full(len(branch), np.inf),
            switchable=free[branch],
            values=nodal_values(node, _nominal_supply(nodes, branches, closable, injections)),
        )
        return Topology(
            problem,
            node,
            branch,
            free,
            meshed,
            nodes,
            branches,
            switching,
            switching.open_state,
            branches.open_ended[:, 0] != 0,
        )

    def supplied(self, states: States) -> Mask:
        return self.reached(states == CLOSED)

    def reached(self, closed: Mask) -> Mask:
        """The nodes that a slack reaches over these branches."""
        component = components(len(self.nodes.slack), self.nodes.rooted(self.branches.ends[closed]))
        return (component == component[self.nodes.slack.argmax()]) | self.nodes.slack
