"""A pandapower net as the studies see it: checked, converted, and ready to be switched."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import ForwardError, raise_all, some
from forward_pp.adapter.checks import net_problems, set_point_problems
from forward_pp.adapter.conversion import Branches, Loadings, Nodes, convert
from forward_pp.adapter.devices import find_switching
from forward_pp.adapter.limits import Reading, load_mw, read
from forward_pp.adapter.runpp import converges, working_copy
from forward_pp.adapter.tables import names
from forward_pp.engines.balanced.circuit import Circuit, build_circuit
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.switching import CLOSED, States, Switching
from forward_pp.model.topology import Topology, reduce_to_problem

Columns = Mapping[tuple[str, str], Any]


class Run(NamedTuple):
    """A working copy after `runpp`."""

    net: pandapowerNet
    reading: Reading


def with_columns(net: pandapowerNet, columns: Columns) -> pandapowerNet:
    work = working_copy(net)
    for (name, column), values in columns.items():
        work[name][column] = values
    return work


def run(net: pandapowerNet, columns: Columns) -> Run:
    """`runpp` on a copy of the net that has these columns."""
    work = with_columns(net, columns)
    return Run(work, read(work) if converges(work) else Reading())


@dataclass(frozen=True, eq=False)
class Grid:
    """Shares no table with the user's net."""

    given: Run
    nodes: Nodes
    branches: Branches
    switching: Switching
    circuit: Circuit

    @property
    def net(self) -> pandapowerNet:
        return self.given.net

    def topology(self, loadings: Loadings | None = None) -> Topology:
        loadings = loadings or self.nodes.snapshot
        return reduce_to_problem(self.nodes, self.branches, self.switching, loadings)

    def under(self, loadings: Loadings, powers: Columns) -> "Grid":
        """The grid at one step, given both as a case and as the net's columns."""
        return replace(self, nodes=self.nodes.under(loadings), given=run(self.net, powers))

    def label(self, table: str, row: int) -> str:
        return f"{table} {self.net[table].index[row]}"

    def branch_label(self, branch: int) -> str:
        return self.label(self.branches.table[branch], self.branches.row[branch])

    def branch_labels(self, chosen: Mask) -> str:
        """Such as "line 4, 7 and trafo 0"."""
        tables, rows = self.branches.table[chosen], self.branches.row[chosen]
        return " and ".join(
            f"{table} {some(self.net[table].index[np.unique(rows[tables == table])].tolist())}"
            for table in dict.fromkeys(tables)
        )

    def lit(self, states: States) -> Mask:
        return self.reached(states == CLOSED)

    def reached(self, closed: Mask) -> Mask:
        """The nodes that a slack reaches over these branches."""
        island = components(len(self.nodes.slack), self.branches.ends[closed])
        return np.isin(island, island[self.nodes.slack])

    @cached_property
    def load_mw(self) -> Floats:
        """The customers' demand at each node."""
        at_nodes = np.bincount(self.nodes.of_bus, load_mw(self.net), len(self.nodes.slack))
        return at_nodes.astype(float)

    def unserved(self, states: States) -> pd.DataFrame:
        """The buses in service that no slack reaches in these states, with their names and load."""
        dark = ~self.lit(states)[self.nodes.of_bus]
        rows = np.flatnonzero(dark & self.net.bus["in_service"].to_numpy())
        columns = {"name": names(self.net, "bus", rows), "load_mw": load_mw(self.net)[rows]}
        return pd.DataFrame(columns, self.net.bus.index[rows].rename("bus"))

    def run(self, closed: Mask, powers: Columns | None = None) -> Run:
        """`runpp` with the devices in these positions, and these powers in place of the net's."""
        columns = {**self.switching.columns(self.net, closed), **(powers or {})}
        try:
            return run(self.net, columns) if columns else self.given
        except ForwardError:  # it took the net as given, so it is these positions that it refuses
            return Run(with_columns(self.net, columns), Reading())


def adapt(net: pandapowerNet, other_problems: Sequence[str] = ()) -> Grid:
    """Raise one error for all that is wrong with the net and the options, or build the grid."""
    raise_all([*other_problems, *net_problems(net)])
    try:
        given = run(net, {})
    except ForwardError:
        raise_all([*set_point_problems(net)])
        raise
    nodes, branches = convert(given.net)
    switching = find_switching(given.net, nodes, branches)
    return Grid(given, nodes, branches, switching, build_circuit(nodes, branches, switching))
