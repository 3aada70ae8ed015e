"""The short-circuit currents of any configuration, as IEC 60909 and `calc_sc` have them.

A bus's impedance to the sources is a sum along its path in a spanning tree. Each closed loop, and
each further source, then corrects all those sums by one update of rank one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.flow.tree import NONE
from forward_pp.model.network import NO_VIOLATION, TOLERANCE, Branches, Complexes, Nodes
from forward_pp.model.switching import CLOSED, States
from forward_pp.runtime.compiled import helper, kernel

NO_MOVE = np.empty((1, 0), np.int64), np.empty((1, 0), np.int8)


class FaultNetwork(NamedTuple):
    """The grid for the highest fault currents, or for the lowest, in per unit."""

    impedance: Complexes  # of each branch, behind the ratio at its first end
    ratio: Floats
    source: Complexes  # the admittance to earth of the infeeds and machines at each node
    converters: Floats  # the current that they feed into a fault
    ka: Floats  # the fault current at each node, if its impedance were 1
    base_ka: Floats


class Currents(NamedTuple):
    """In kA at each node, and 0 without supply."""

    highest: Floats
    lowest: Floats
    head: Ints  # the first line of its feeder


class _Graph(NamedTuple):
    ends: Ints  # of each terminal, 2·branch + end
    first: Ints  # node i's terminals are terminals[first[i]:first[i + 1]]
    terminals: Ints
    slacks: Ints
    is_line: Mask
    changes_level: Mask


class _Scratch(NamedTuple):
    order: Ints  # the supplied nodes, parents first
    via: Ints  # the terminal at each node through which the tree reaches it
    at_busbar: Mask
    scale: Floats  # the product of the ratios on the way, which refers all to the slacks' level
    series: Complexes  # the impedance to each node's parent, or for a slack to earth
    own: Complexes  # each node's impedance to the sources
    updates: Complexes  # a row for each loop, and one to work in
    shares: Complexes  # of each loop, in the currents that are being solved for


@dataclass(frozen=True, eq=False)
class FaultLevels:
    nodes: Nodes
    branches: Branches
    networks: tuple[FaultNetwork, FaultNetwork]  # for the highest currents, and the lowest
    max_ka: Floats  # the rating at each node; infinite if it has none
    min_ka: Floats  # that the protection of each branch detects, if it heads a feeder; else 0

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite(self.max_ka).any() or self.min_ka.any())

    def currents(self, states: States) -> Currents:
        return self._run(states, *NO_MOVE, np.ones(2, bool))[1]

    def violations(self, states: States, branches: Ints, new_states: States) -> Floats:
        """Return how far each move leaves the ratings passed, and the protection short."""
        wanted = np.array([np.isfinite(self.max_ka).any(), self.min_ka.any()])
        return self._run(states, branches, new_states, wanted)[0]

    def hold_in(self, states: States) -> bool:
        return not self.violations(states, *NO_MOVE).sum() > NO_VIOLATION

    def overstresses(self, states: States, closings: Ints) -> Mask:
        """Mask the branches whose closing would take a bus past its rating, or further past it."""
        rows = np.r_[closings, closings[:1]][:, None]
        new_states = np.r_[np.full(len(closings), CLOSED), states[closings[:1]]].astype(np.int8)
        over = self.violations(states, rows, new_states[:, None])[:, 0]
        return over[:-1] > over[-1:] + TOLERANCE

    def weakest(self, found: Currents) -> Ints:
        """List the bus with the lowest fault current on each feeder."""
        nodes = np.flatnonzero(self.nodes.is_bus & (found.head != NONE))
        nodes = nodes[np.argsort(found.lowest[nodes], kind="stable")]
        return nodes[np.unique(found.head[nodes], return_index=True)[1]]

    def relaxed_to(self, states: States) -> "FaultLevels":
        """Move each limit that these states break to the value that they have."""
        found, min_ka = self.currents(states), self.min_ka.copy()
        weakest = self.weakest(found)
        np.minimum.at(min_ka, found.head[weakest], found.lowest[weakest])
        return replace(self, max_ka=np.maximum(self.max_ka, found.highest), min_ka=min_ka)

    @cached_property
    def _graph(self) -> _Graph:
        ends, branches = self.branches.ends.flatten(), self.branches
        first = np.r_[0, np.cumsum(np.bincount(ends, minlength=len(self.max_ka)))]
        terminals, slacks = np.argsort(ends, kind="stable"), np.flatnonzero(self.nodes.slack)
        return _Graph(
            ends, first, terminals, slacks, branches.table == "line", branches.changes_level
        )

    def _run(
        self, states: States, branches: Ints, new_states: States, wanted: Mask
    ) -> tuple[Floats, Currents]:
        count, room, is_bus = len(self.max_ka), 8, self.nodes.is_bus
        moves = np.ascontiguousarray(branches), np.ascontiguousarray(new_states)
        while True:
            found = Currents(np.zeros(count), np.zeros(count), np.zeros(count, np.int64))
            numbers = np.zeros((2, count), np.int64)
            scratch = _Scratch(
                *(numbers[0], numbers[1], np.zeros(count, bool), np.ones(count)),
                *(np.zeros(count, complex), np.zeros(count, complex)),
                *(np.zeros((room, count), complex), np.zeros(room, complex)),
            )
            excess, both = np.zeros((len(branches), 2)), np.array([states, states])
            given = self._graph, *self.networks, both, *moves
            if _evaluate(*given, self.max_ka, self.min_ka, is_bus, wanted, scratch, found, excess):
                return excess, found
            room *= 4


@kernel
def _evaluate(
    graph: _Graph,
    strongest: FaultNetwork,
    weakest: FaultNetwork,
    states: States,
    branches: Ints,
    new_states: States,
    max_ka: Floats,
    min_ka: Floats,
    is_bus: Mask,
    wanted: Mask,
    scratch: _Scratch,
    found: Currents,
    excess: Floats,
) -> bool:
    """`states` has a row to keep and one to work in. False means that the loops need more room."""
    for move in range(len(branches)):
        for slot in range(branches.shape[1]):
            states[1, branches[move, slot]] = new_states[move, slot]
        count = _span(graph, states[1], scratch, found.head)
        if wanted[0] and not _solve(graph, strongest, states[1], scratch, count, found.highest):
            return False
        if wanted[1] and not _solve(graph, weakest, states[1], scratch, count, found.lowest):
            return False
        for node in scratch.order[:count]:
            head = found.head[node]
            if found.highest[node] > max_ka[node] * (1 + TOLERANCE):
                excess[move, 0] += found.highest[node] / max_ka[node] - 1
            if (
                is_bus[node]
                and head != NONE
                and found.lowest[node] < min_ka[head] * (1 - TOLERANCE)
            ):
                excess[move, 1] += 1 - found.lowest[node] / min_ka[head]
        for slot in range(branches.shape[1]):
            states[1, branches[move, slot]] = states[0, branches[move, slot]]
    return True


@helper
def _span(graph: _Graph, states: States, scratch: _Scratch, head: Ints) -> int:
    """Grow a tree from the slacks, find each node's feeder, and return the number of nodes."""
    order, via, at_busbar = scratch.order, scratch.via, scratch.at_busbar
    for node in range(len(via)):
        via[node], head[node] = NONE - 1, NONE
    done = count = 0
    for slack in graph.slacks:
        order[count], via[slack], at_busbar[slack] = slack, NONE, True
        count += 1
    while done < count:
        node = order[done]
        done += 1
        for terminal in graph.terminals[graph.first[node] : graph.first[node + 1]]:
            other, branch = graph.ends[terminal ^ 1], terminal >> 1
            if states[branch] == CLOSED and via[other] < NONE:
                order[count], via[other] = other, terminal ^ 1
                count += 1
                leaves = at_busbar[node] and graph.is_line[branch]
                at_busbar[other] = graph.changes_level[branch] or (at_busbar[node] and not leaves)
                head[other] = branch if leaves else head[node]
    return count


@helper
def _solve(
    graph: _Graph, network: FaultNetwork, states: States, scratch: _Scratch, count: int, ka: Floats
) -> bool:
    order, via, scale, own = scratch.order[:count], scratch.via, scratch.scale, scratch.own
    for node in order:
        if via[node] == NONE:
            scale[node] = 1.0
            own[node] = scratch.series[node] = 1 / network.source[node]
            continue
        parent, branch, is_second = graph.ends[via[node] ^ 1], via[node] >> 1, via[node] & 1
        ratio = network.ratio[branch]
        scale[node] = scale[parent] * (ratio if is_second else 1 / ratio)
        scratch.series[node] = network.impedance[branch] * scale[graph.ends[via[node] | 1]] ** 2
        own[node] = own[parent] + scratch.series[node]

    loops = 0
    for link in range(len(states) + count):  # the branches outside the tree, then the other sources
        if link < len(states):
            one, other = graph.ends[2 * link], graph.ends[2 * link + 1]
            in_tree = via[one] == 2 * link or via[other] == 2 * link + 1
            if states[link] != CLOSED or via[one] < NONE or in_tree:
                continue
            impedance = network.impedance[link] * scale[other] ** 2
        else:
            one, other = order[link - len(states)], NONE
            if via[one] == NONE or network.source[one] == 0:
                continue
            impedance = scale[one] ** 2 / network.source[one]
        if loops + 1 == len(scratch.updates):
            return False
        row = scratch.updates[loops]
        for node in order:
            row[node] = 1.0 * (node == one) - 1.0 * (node == other)
        _to_voltages(graph, scratch, order, loops)
        around = impedance + row[one] - (row[other] if other != NONE else 0j)
        if abs(around) > 1e-12 * abs(own[one]):  # or it is a loop of couplers
            for node in order:
                row[node] /= np.sqrt(around)
                own[node] -= row[node] * row[node]
            loops += 1

    row = scratch.updates[loops]
    for node in order:
        row[node] = network.converters[node] / scale[node] * own[node].conjugate() / abs(own[node])
    _to_voltages(graph, scratch, order, loops)
    for node in order:
        from_sources = network.ka[node] * scale[node] ** 2 / abs(own[node])
        ka[node] = from_sources + network.base_ka[node] * scale[node] * abs(row[node] / own[node])
    return True


@helper
def _to_voltages(graph: _Graph, scratch: _Scratch, order: Ints, loops: int) -> None:
    """Turn the currents in the row after the `loops` into the voltages that they cause."""
    row, via, shares = scratch.updates[loops], scratch.via, scratch.shares
    for loop in range(loops):
        shares[loop] = 0j
        for node in order:
            shares[loop] += scratch.updates[loop, node] * row[node]
    for node in order[::-1]:
        if via[node] != NONE:
            row[graph.ends[via[node] ^ 1]] += row[node]
    for node in order:
        row[node] *= scratch.series[node]
        if via[node] != NONE:
            row[node] += row[graph.ends[via[node] ^ 1]]
    for loop in range(loops):
        for node in order:
            row[node] -= scratch.updates[loop, node] * shares[loop]
