"""Cut a fault off at the nearest switches, and keep dead what was dead before it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forward_pp.flow.loops import components
from forward_pp.flow.problem import Ints, Mask
from forward_pp.model.switchgear import (
    assumed_switches,
    bare_transformers,
    has_breaker,
    one_per_connection,
)
from forward_pp.model.switching import (
    CLOSED,
    DETACHED,
    Lock,
    States,
    Switching,
    connected_ends,
)
from forward_pp.model.topology import Model


class Outage(NamedTuple):
    """What is faulted, or is to be switched out for work."""

    branches: Ints
    nodes: Ints

    @classmethod
    def together(cls, outages: list["Outage"]) -> "Outage":
        return cls._make(map(np.concatenate, zip(*outages, strict=True)))


class Isolation(NamedTuple):
    switching: Switching  # from then on, with all that could feed the section locked
    section: Mask  # its branches
    nodes: Ints  # and its nodes
    sequence: tuple[int, ...]  # the devices to operate, in order
    points: Ints  # all the open devices that part the section from the rest


def dead_branches(grid: Model) -> Mask:
    """Mask what an earlier fault may have left: without supply, or switched off at both ends."""
    switching = grid.switching
    dead = (switching.initial_states == DETACHED) & switching.closed[: switching.branch_count]
    unsupplied = ~grid.supplied(switching.initial_states) & ~grid.cut_off
    if grid.nodes.bay.any():  # between the open switches of one bay there is nothing to be faulted
        has_branch = np.isin(
            np.arange(len(unsupplied)), grid.branches.ends[~grid.branches.is_coupler]
        )
        unsupplied &= has_branch | ~grid.nodes.bay
    dead |= unsupplied[grid.branches.ends].any(axis=1)
    return dead | grid.faulted_earlier


def energised(grid: Model, states: States, supplied: Mask) -> Mask:
    """Mask the branches that are connected to one of the supplied nodes."""
    live_ends = connected_ends(states) & supplied[grid.branches.ends]
    return live_ends[:, 0] | live_ends[:, 1]


def switched_off(grid: Model) -> Mask:
    """Mask the cables and transformers among the dead branches that are without voltage."""
    given = grid.switching.initial_states
    return (
        dead_branches(grid)
        & ~energised(grid, given, grid.supplied(given))
        & ~grid.branches.is_coupler
    )


def switched_off_buses(grid: Model) -> Mask:
    """Mask the buses that are dead, but not because of the fault that is being studied."""
    return ~(grid.supplied(grid.switching.initial_states) | grid.cut_off | grid.nodes.bay)


def apart_from(grid: Model, nodes: Mask, branches: Mask, states: States) -> Mask:
    """Mask the nodes that none of these branches is connected to, and so cannot stand for."""
    nodes = nodes.copy()
    nodes[grid.branches.ends[branches][connected_ends(states[branches])]] = False
    return nodes


def after_an_outage(grid: Model) -> Switching:
    """The one rule for which ties count, in a restoration and in the reliability indices.

    It is what a reconfiguration may close, and a standby transformer's breaker too, but nothing
    that would energise what is dead.
    """
    switching = grid.switching
    standby = (switching.lock == Lock.TRANSFORMER) & ~switching.closed
    switching = replace(switching, lock=np.where(standby, Lock.FREE, switching.lock))
    return switching.locking(dead_branches(grid)[switching.branch], Lock.DEAD)


def ready_to_restore(grid: Model) -> Switching:
    switching = after_an_outage(grid)
    return one_per_connection(grid.nodes, grid.branches, switching, even_if_charged=True)


def isolation_of(grid: Model, faulted: Outage) -> Isolation:
    switching = grid.switching
    section = _Section(grid, faulted, switching.isolates, np.ones_like(grid.nodes.slack))
    if section.kept_out:  # a breaker that is not drawn opens only if that can keep someone supplied
        within_reach = grid.reached(switching.closable & ~section.touched)
        if not within_reach[section.kept_out].all():
            section = _Section(grid, faulted, switching.isolates, within_reach)
    opened = section.opened()
    breakers = [device for device in opened if switching.breaks_current[device]]
    disconnectors = [device for device in opened if not switching.breaks_current[device]]
    closed, tripped, reclosed = section.closed, [], []
    if disconnectors:
        tripped = _breakers_to_open_first(grid, faulted, breakers, disconnectors)
        closed = _opening(switching, closed, tripped)
        leads_on = grid.has_power.copy()
        leads_on[grid.branches.ends[~grid.branches.is_coupler]] = True
        for device in tripped:  # a breaker that feeds only its own bay has no need to close again
            ends, states = grid.branches.ends, switching.states(closed)
            island = components(len(leads_on), ends[states == CLOSED])
            in_use = island[(leads_on & ~grid.nodes.bay) | grid.nodes.slack]
            if np.isin(island[ends[switching.branch[device]]], in_use).all():
                closed = closed | switching.ganged(device)
                reclosed.append(device)
    lock = np.where(section.touched[switching.branch], Lock.FAULT, switching.lock)
    sequence = *breakers, *tripped, *disconnectors, *reclosed
    after = replace(switching, closed=closed, lock=lock)
    nodes = np.array(section.nodes, np.int64)
    return Isolation(after, section.inside, nodes, sequence, _points(grid, after, section, nodes))


def _points(grid: Model, after: Switching, section: "_Section", nodes: Ints) -> Ints:
    """A branch that only leads to the section needs no more than its nearer end open."""
    on_edge = np.flatnonzero(section.touched[after.branch] & ~after.closed & (after.row >= 0))
    branch = after.branch[on_edge]
    near = np.isin(grid.branches.ends[branch], nodes) @ np.array([1, 2])
    is_cut_near = ~after.initial_states[branch] & near == near
    counts = section.inside[branch] | (after.cuts[on_edge] & near > 0) | ~is_cut_near
    return np.array(after.distinct(on_edge[counts].tolist()), np.int64)


def breakers_around(grid: Model, faulted: Outage) -> list[int]:
    """List the nearest drawn switches around an outage that can break current."""
    drawn = grid.switching.isolates & grid.switching.breaks_current
    wider = _Section(grid, faulted, drawn, np.zeros_like(grid.nodes.slack))
    return [one for one in wider.opened() if grid.switching.isolates[one]]


def with_disconnectors_dead(grid: Model, devices: list[int], outage: Outage) -> list[int]:
    """Amend the order of planned work, so that breakers are open while disconnectors open."""
    switching = grid.switching
    last = max(
        (at for at, one in enumerate(devices) if not switching.breaks_current[one]), default=-1
    )
    if last < 0:
        return devices
    first = [one for one in devices[:last] if switching.breaks_current[one]]
    closed = switching.operated(switching.closed, first)
    isolation = isolation_of(replace(grid, switching=replace(switching, closed=closed)), outage)
    closed = switching.operated(closed, isolation.sequence)
    final = switching.operated(switching.closed, devices)
    # What the isolation leaves open beyond the answer closes at once.
    rest = [one for one in (*isolation.sequence, *devices[last:]) if closed[one] != final[one]]
    return [*first, *isolation.sequence, *dict.fromkeys(rest)]


def _opening(switching: Switching, closed: Mask, devices: list[int]) -> Mask:
    return closed & ~np.any([switching.ganged(device) for device in devices], axis=0)


def _breakers_to_open_first(
    grid: Model, faulted: Outage, breakers: list[int], disconnectors: list[int]
) -> list[int]:
    """Return the further breakers that must be open while these disconnectors open."""
    switching = grid.switching
    around = [one for one in breakers_around(grid, faulted) if one not in breakers]

    def live(opened: list[int]) -> int:
        states = switching.states(_opening(switching, switching.closed, [*breakers, *opened]))
        supplied = grid.supplied(states)
        return sum(carries_voltage(grid, states, supplied, device) for device in disconnectors)

    least = live(around)
    for device in list(around):
        if live(others := [other for other in around if other != device]) == least:
            around = others
    return around


def carries_voltage(grid: Model, states: States, supplied: Mask, switch: int) -> bool:
    """Say whether a closed switch is energised, and so may carry current."""
    branch, end = grid.switching.branch[switch], grid.switching.end[switch]
    return bool(states[branch] >> end & 1 and supplied[grid.branches.ends[branch, end]])


class _Section:
    """What is faulted, and all that none of the `usable` devices parts from them.

    Breakers that the net does not draw keep out only those nodes that are `worth_keeping`.
    """

    def __init__(self, grid: Model, faulted: Outage, usable: Mask, worth_keeping: Mask) -> None:
        self.grid, self.switching, self.node_at = grid, grid.switching, grid.branches.ends.ravel()
        self.usable, self.worth_keeping = usable, worth_keeping
        self.closed = grid.switching.closed.copy()
        self.inside, self.touched = np.zeros((2, grid.switching.branch_count), bool)
        self.touched[faulted.branches] = True
        self.nodes: list[int] = np.unique(faulted.nodes).tolist()
        self.reached = set(self.nodes)
        self.kept_out: list[int] = []  # by those breakers
        for branch in faulted.branches.tolist():
            is_bare = grid.branches.is_transformer[branch] and bare_transformers(grid)[branch]
            for terminal in (2 * branch, 2 * branch + 1):
                self._leave_by(terminal, by_flag=is_bare or usable[branch], passed=[terminal])
        self._spread()

    def opened(self) -> list[int]:
        return self.switching.distinct(
            np.flatnonzero(self.closed != self.switching.closed).tolist()
        )

    def _spread(self) -> None:
        for node in self.nodes:  # grows as it goes
            for terminal in np.flatnonzero(self.node_at == node).tolist():
                branch = terminal // 2
                if self.inside[branch]:
                    continue
                self.touched[branch] = True
                if self.switching.initial_states[branch] != CLOSED or self._open_switch(terminal):
                    continue
                if self.usable[branch]:
                    self.closed[self.switching.ganged(branch)] = False
                else:
                    self._leave_by(terminal ^ 1, by_flag=False, passed=[terminal, terminal ^ 1])

    def _leave_by(self, terminal: int, by_flag: bool, passed: list[int]) -> None:
        """Stop at this end of a branch in the section, or take in the node beyond it.

        `by_flag` says that the branch's `in_service` stands in for a breaker that is not drawn.
        It also does so for one at a terminal that the section has `passed` on this branch.
        """
        branch, node, nodes = terminal // 2, int(self.node_at[terminal]), self.grid.nodes
        self.inside[branch] = True
        was_cut = not self.switching.initial_states[branch] >> terminal % 2 & 1
        if was_cut or node in self.reached or self._open_switch(terminal):
            return
        stops = nodes.slack[node] or (by_flag and not has_breaker(self.grid, node))
        may_keep_out = not stops and self.worth_keeping[node] and not nodes.bay[node]
        if may_keep_out and assumed_switches(self.grid).ravel()[passed].any():
            stops = True
            self.kept_out.append(node)
        if stops:
            if self.switching.row[branch] >= 0:  # a coupler has no flag
                self.closed[self.switching.ganged(branch)] = False
        else:
            self.nodes.append(node)
            self.reached.add(node)

    def _switches(self, terminal: int) -> Ints:
        switching, branch = self.switching, terminal // 2
        devices = np.flatnonzero(switching.branch == branch)[1:]
        is_coupler = self.grid.branches.is_coupler[branch]
        return devices[is_coupler | (switching.cuts[devices] == 1 << terminal % 2)]

    def _open_switch(self, terminal: int) -> bool:
        switches = self._switches(terminal)
        switches = switches[self.usable[switches]]
        best = np.argsort(~self.switching.breaks_current[switches], kind="stable")[:1]
        self.closed[switches[best]] = False
        return len(switches) > 0
