"""What may switch, and how the states of branches translate into those of switches and lines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pandapower.auxiliary import pandapowerNet

from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.grid.checks import BUS_COLUMNS, SWITCHED, lines_by_service, numbers
from forward_pp.grid.conversion import Branches

# A branch's state has a bit for each end that is connected.
DETACHED, AT_FIRST, AT_SECOND, CLOSED = range(4)
States = NDArray[np.int8]
STATE_COLUMN = {
    "switch": "closed",
    **dict.fromkeys(("line", "trafo", "trafo3w", "impedance"), "in_service"),
}


@dataclass(frozen=True, eq=False)
class Switching:
    """The devices that can cut a branch: first each branch's `in_service` flag, then the switches.

    An end of a branch is connected when every device that cuts it is closed.
    """

    branch_count: int
    table: NDArray[np.object_]
    row: Ints
    branch: Ints
    cuts: Ints  # the bits of the ends that it cuts
    closed: Mask
    operable: Mask  # by a reconfiguration
    isolates: Mask  # may be opened to isolate a fault

    def states(self, closed: Mask) -> States:
        """The branches' states with the devices in these positions."""
        cut = np.zeros(self.branch_count, np.int64)
        np.bitwise_or.at(cut, self.branch[~closed], self.cuts[~closed])
        return (CLOSED ^ cut).astype(np.int8)

    @cached_property
    def given(self) -> States:
        return self.states(self.closed)

    def positions(self, states: States) -> Mask:
        """The devices' positions that give these states with the fewest changes."""
        closed = self.closed | ((states[self.branch] & self.cuts) > 0)
        uncut = self.states(closed) & ~states
        openers = np.flatnonzero(closed & self.operable & ((uncut[self.branch] & self.cuts) > 0))
        # The `in_service` flag opens only where no switch can, and of several switches the first.
        openers = openers[~self._has_switch[self.branch[openers]] | (openers >= self.branch_count)]
        _, first = np.unique(4 * self.branch[openers] + self.cuts[openers], return_index=True)
        closed[openers[first]] = False
        return closed

    @cached_property
    def _has_switch(self) -> Mask:
        switches = slice(self.branch_count, None)
        return self._count(self.branch[switches][self.operable[switches]]) > 0

    def _count(self, branches: Ints) -> Ints:
        return np.bincount(branches, minlength=self.branch_count)

    @cached_property
    def operations(self) -> Floats:
        """m × 4: the number of changes that each state of each branch takes; infinite if barred."""
        table = np.full((self.branch_count, 4), np.inf)
        for state in range(4):
            closed = self.positions(np.full(self.branch_count, state, np.int8))
            changed = closed != self.closed
            allowed = self.states(closed) == state
            allowed &= self._count(self.branch[changed & ~self.operable]) == 0
            table[allowed, state] = self._count(self.branch[changed])[allowed]
        return table

    @cached_property
    def open_state(self) -> States:
        """The open state that takes the fewest changes."""
        return self.operations[:, :CLOSED].argmin(axis=1).astype(np.int8)

    def count(self, states: States) -> int:
        changed = np.flatnonzero(states != self.given)
        return int(self.operations[changed, states[changed]].sum())

    def columns(self, net: pandapowerNet, closed: Mask) -> dict[tuple[str, str], Mask]:
        """The net's state columns that differ from these positions, rewritten."""
        columns = {}
        for name, column in STATE_COLUMN.items():
            devices = np.flatnonzero((self.table == name) & (self.row >= 0))
            old = numbers(net[name], column) > 0
            new = old.copy()
            new[self.row[devices]] = True
            new[self.row[devices[~closed[devices]]]] = False
            if (new != old).any():
                columns[name, column] = new
        return columns

    def changes(self, net: pandapowerNet, closed: Mask) -> int:
        """How many of the net's elements differ from these positions."""
        columns = self.columns(net, closed).items()
        return sum(
            int((net[name][column].to_numpy() != new).sum()) for (name, column), new in columns
        )


def find_switching(net: pandapowerNet, branches: Branches) -> Switching:
    """Read what may switch from the tables; `docs/tables.md` gives the rules."""
    count = len(branches.row)
    in_service, by_service, locked = branches.usable.copy(), *np.zeros((2, count), bool)
    lines = branches.of("line")
    in_service[lines] &= numbers(net.line, "in_service") > 0
    by_service[lines] = lines_by_service(net)
    locked[lines] = numbers(net.line, "switchable") == 0
    live = numbers(net.bus, "in_service") > 0
    for column in BUS_COLUMNS["line"]:
        locked[lines] |= ~live[net.bus.index.get_indexer(net.line[column])]
    locked |= ~branches.usable
    # Where no switching could supply a branch, or it is a switch, its flag is no row of a table.
    flagged = branches.usable & (branches.table != "switch") & (branches.table != "xward")

    branch, cuts = _place_switches(net, branches)
    rows = np.flatnonzero(branch >= 0)
    branch, kind = branch[rows], net.switch["et"].to_numpy()[rows]
    choice = numbers(net.switch, "switchable")[rows]
    operable = np.where(np.isnan(choice), (kind == "l") | (kind == "b"), choice > 0)
    free = ~locked[np.r_[:count, branch]]
    return Switching(
        branch_count=count,
        table=np.r_[branches.table, np.full(len(rows), "switch", object)],
        row=np.r_[np.where(flagged, branches.row, -1), rows],
        branch=np.r_[:count, branch],
        cuts=np.r_[np.full(count, CLOSED), cuts[rows]],
        closed=np.r_[in_service, numbers(net.switch, "closed")[rows] > 0],
        operable=np.r_[by_service, operable] & free,
        isolates=np.r_[by_service, choice != 0] & free,
    )


def _place_switches(net: pandapowerNet, branches: Branches) -> tuple[Ints, Ints]:
    """Each switch's branch (-1 if it has none) and the end that it cuts."""
    branch, cuts = np.full(len(net.switch), -1), np.full(len(net.switch), AT_FIRST)
    couplers = branches.of("switch")
    branch[branches.row[couplers]] = couplers
    kind, bus = net.switch["et"].to_numpy(), net.switch["bus"].to_numpy()
    for et, name in SWITCHED.items():
        rows = np.flatnonzero(kind == et)
        if name == "bus" or not len(rows):
            continue
        element = net[name].index.get_indexer(net.switch["element"].to_numpy()[rows])
        ends = np.column_stack([net[name][column].to_numpy() for column in BUS_COLUMNS[name]])
        terminal = (ends[element] == bus[rows, None]).argmax(axis=1)
        winding = terminal * len(net[name]) if name == "trafo3w" else 0
        branch[rows] = branches.of(name)[element + winding]
        cuts[rows] = np.where(terminal == 0, AT_FIRST, AT_SECOND)
    return branch, cuts


def mismatches(net: pandapowerNet, studied: pandapowerNet) -> list[str]:
    """Name the tables whose branches or switches differ between two nets."""
    problems = []
    for name in STATE_COLUMN:
        columns = [*BUS_COLUMNS[name], *(("et", "element") if name == "switch" else ())]
        ours, theirs = (each[name][columns].sort_index() for each in (net, studied))
        if not (np.array_equal(ours.index, theirs.index) and np.array_equal(ours, theirs)):
            problems.append(f"{name}: its elements are not those of the net that was studied")
    return problems
