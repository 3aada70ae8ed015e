"""Where each node's supply comes from, and so which closings would be a short circuit."""

from functools import cached_property

import numpy as np

from forward_pp.flow import tree
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask, Problem
from forward_pp.model.network import Branches, Nodes
from forward_pp.model.switching import CLOSED, States

# Two slacks that are this close are taken to be in phase, but for the load on the grid upstream.
UPSTREAM_ANGLE_DEGREE = 10.0


def may_short(nodes: Nodes, branches: Branches, start: States, target: States) -> bool:
    """Say whether any closing on the way from one state to the other could be a short circuit."""
    closings = np.flatnonzero((target == CLOSED) & (start != CLOSED))
    couplers_between_sources = branches.ideal.any() and np.count_nonzero(nodes.setpoint) > 1
    if couplers_between_sources or nodes.angle_degree.any():
        return True
    if not branches.shift_degree.any():
        return False
    supply = Supply(nodes, branches, start)  # closings in phase leave every node's phase as it is
    is_known = supply.supplied[branches.ends[closings]].all()
    return bool(not is_known or supply.phase_shift_across(closings).any())


class Supply:
    """The paths from the slacks in one configuration; in a mesh, those of the fewest branches."""

    def __init__(self, nodes: Nodes, branches: Branches, states: States) -> None:
        self.nodes, self.branches, self.states = nodes, branches, states
        slacks, count = np.flatnonzero(nodes.slack), len(nodes.slack)
        # Number the nodes from 1, under a root that holds the slacks.
        ends = np.r_[branches.ends + 1, np.c_[np.zeros_like(slacks), slacks + 1]]
        closed = np.r_[states == CLOSED, np.ones(len(slacks), bool)]
        rooted = tree.root_tree(Problem.of_graph(count + 1, ends), closed)
        fed = rooted.parent[1:] > 0
        self.parent: Ints = np.where(fed, rooted.parent[1:] - 1, np.arange(count))
        self.via: Ints = np.where(fed, rooted.via[1:], tree.NONE)

        self.source, self.shift_degree = self.parent, np.zeros(count)
        downwards = branches.ends[self.via[fed], 1] == np.flatnonzero(fed)
        self.shift_degree[fed] = branches.shift_degree[self.via[fed]] * np.where(downwards, 1, -1)
        while (self.source != self.source[self.source]).any():  # each pass doubles the reach
            self.shift_degree += self.shift_degree[self.source]
            self.source = self.source[self.source]
        self.supplied: Mask = nodes.slack[self.source]
        order = rooted.order[1:] - 1
        self.order: Ints = order[(self.supplied & fed)[order]]  # below the slacks, parents first

    @cached_property
    def feeder_head(self) -> Ints:
        """Of each node: the last line on its way to leave a slack's or a transformer's busbar."""
        is_line, transforms = (
            (self.branches.table == "line").tolist(),
            self.branches.changes_level.tolist(),
        )
        heads, at_busbar = [tree.NONE] * len(self.via), self.nodes.slack.tolist()
        for node, parent, via in np.c_[
            self.order, self.parent[self.order], self.via[self.order]
        ].tolist():
            at_busbar[node] = transforms[via] or (at_busbar[parent] and not is_line[via])
            heads[node] = via if at_busbar[parent] and is_line[via] else heads[parent]
        return np.array(heads)

    def phase_shift_across(self, branches: Ints) -> Floats:
        """Return the angle across each branch at no load, in degrees; 0 if an end is dead."""
        one, other = self.branches.ends[branches].T
        upstream = np.subtract(*self.nodes.angle_degree[self.source[[one, other]]])
        shifts = self.shift_degree[one] + self.branches.shift_degree[branches]
        apart = np.abs((shifts - self.shift_degree[other] - upstream + 180) % 360 - 180)
        in_phase = apart < np.where(upstream == 0, 1e-6, UPSTREAM_ANGLE_DEGREE)
        return np.where(in_phase | ~self.supplied[one] | ~self.supplied[other], 0.0, apart)

    def fuses_set_points(self, branches: Ints) -> Mask:
        couplers = self.branches.ideal[branches]
        couplers[couplers] = [self._busbars.clash(each) for each in branches[couplers]]
        return couplers

    def must_not_close(self, branches: Ints) -> Mask:
        return (self.phase_shift_across(branches) > 0) | self.fuses_set_points(branches)

    @cached_property
    def _busbars(self) -> "Busbars":
        return Busbars(self.nodes, self.branches, self.states)


class Busbars:
    """The groups of nodes that closed couplers fuse, and the sources that hold their voltage."""

    def __init__(self, nodes: Nodes, branches: Branches, states: States) -> None:
        self._nodes, self._ends = nodes, branches.ends
        fused = branches.ideal & (states == CLOSED)
        self._busbar = components(len(nodes.slack), branches.ends[fused])
        self._sources = np.flatnonzero(nodes.setpoint)

    def _sources_at(self, coupler: int) -> list[Ints]:
        busbar = self._busbar
        return [self._sources[busbar[self._sources] == busbar[end]] for end in self._ends[coupler]]

    def joins_slacks(self, coupler: int) -> bool:
        return all(self._nodes.slack[sources].any() for sources in self._sources_at(coupler))

    def clash(self, coupler: int) -> bool:
        """Say whether this coupler would join different set points, which `runpp` refuses."""
        nodes, sources = self._nodes, np.concatenate(self._sources_at(coupler))
        held = np.abs(nodes.setpoint[sources]), nodes.angle_degree[sources[nodes.slack[sources]]]
        return not all(np.allclose(values, values[:1]) for values in held)

    def fuse(self, coupler: int) -> None:
        one, other = self._busbar[self._ends[coupler]]
        self._busbar[self._busbar == other] = one
