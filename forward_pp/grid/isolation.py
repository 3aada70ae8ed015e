"""Cut a fault off at the nearest switches."""

from dataclasses import replace

import numpy as np

from forward_pp._errors import ForwardError
from forward_pp.flow.problem import Ints, Mask
from forward_pp.grid.adapter import Grid
from forward_pp.grid.switching import CLOSED, Switching


def isolate(grid: Grid, faulted: Ints) -> tuple[Switching, Mask]:
    """Cut these branches off, and lock all that could feed them.

    Returns the switching from there on, and the branches of the faulted section.
    """
    section = _Section(grid)
    for branch in faulted.tolist():
        section.add_fault(branch)
    section.spread()
    switching = grid.switching
    locked = np.isin(switching.branch, list(section.touched))
    operable = switching.operable & ~locked
    return replace(switching, closed=section.closed, operable=operable), section.inside


class _Section:
    """The faulted branches, and all that no switch parts from them."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.switching, self.circuit = grid, grid.switching, grid.circuit
        self.closed = grid.switching.closed.copy()
        self.touched: set[int] = set()
        self.inside = np.zeros(grid.switching.branch_count, bool)
        self.nodes: list[int] = []
        self.reached: set[int] = set()

    def add_fault(self, branch: int) -> None:
        self.touched.add(branch)
        ends = (2 * branch, 2 * branch + 1)
        switches = [len(self._switches(terminal)) > 0 for terminal in ends]
        # A transformer always has breakers, even in a net that leaves them out.
        own_breakers = self.grid.branches.table[branch] == "trafo" and not any(switches)
        if own_breakers or (self.switching.isolates[branch] and not all(switches)):
            self.closed[branch] = False
        for terminal in ends:
            self._leave_by(terminal)

    def spread(self) -> None:
        circuit = self.circuit
        for node in self.nodes:  # grows as it goes
            for terminal in circuit.terminals[
                circuit.first[node] : circuit.first[node + 1]
            ].tolist():
                branch = terminal // 2
                if branch in self.touched and self._is_cut(terminal):
                    continue
                self.touched.add(branch)
                if self.switching.given[branch] != CLOSED or self._open_switch(terminal):
                    continue
                if self.switching.isolates[branch]:
                    self.closed[branch] = False
                else:
                    self._leave_by(terminal ^ 1)

    def _leave_by(self, terminal: int) -> None:
        """Stop at this end of a branch in the section, or take in the node beyond it."""
        node = int(self.circuit.node[terminal])
        self.inside[terminal // 2] = True
        if node in self.reached or self._is_cut(terminal) or self._open_switch(terminal):
            return
        if not self.circuit.slack[node]:
            self.nodes.append(node)
            self.reached.add(node)
            return
        # The breaker at the slack is not in the net, so the branch's own flag stands in for it.
        switching, branch = self.switching, terminal // 2
        table, row = self.grid.branches.table[branch], self.grid.branches.row[branch]
        if switching.row[branch] < 0:
            label = self.grid.label(table, row)
            raise ForwardError(f"{label}: it joins the fault to a slack, but may not be opened")
        self.closed[(switching.table == table) & (switching.row == row)] = False

    def _switches(self, terminal: int) -> Ints:
        switching, branch = self.switching, terminal // 2
        devices = np.flatnonzero(switching.branch == branch)[1:]
        is_coupler = self.grid.branches.table[branch] == "switch"
        return devices[is_coupler | (switching.cuts[devices] == 1 << terminal % 2)]

    def _is_cut(self, terminal: int) -> bool:
        return not (self.closed[terminal // 2] and self.closed[self._switches(terminal)].all())

    def _open_switch(self, terminal: int) -> bool:
        switches = self._switches(terminal)
        switches = switches[self.switching.isolates[switches]]
        self.closed[switches[:1]] = False
        return len(switches) > 0
