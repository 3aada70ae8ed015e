"""A pandapower net as the studies see it: checked, converted, and ready to be switched."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import ControlError, RefusalError, raise_all
from forward_pp._words import abridged
from forward_pp.adapter.checks import net_errors, set_point_errors
from forward_pp.adapter.controllers import find_taps, tap_errors
from forward_pp.adapter.conversion import convert
from forward_pp.adapter.copies import Columns, runs_control, working_copy
from forward_pp.adapter.devices import find_switching
from forward_pp.adapter.limits import RATED, LoadFlow, load_mw, measure
from forward_pp.adapter.runpp import SolvedNet, solve_net
from forward_pp.adapter.states import STATE_COLUMN, earlier_faults, state_columns
from forward_pp.adapter.tables import names, numbers
from forward_pp.engines.balanced.circuit import Circuit, build_circuit
from forward_pp.engines.balanced.engine import BalancedEngine
from forward_pp.engines.balanced.peaks import PeakEngine
from forward_pp.engines.protocol import Readings
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.generators import Generators
from forward_pp.model.network import Complexes, Injections, TapChanger
from forward_pp.model.switching import States
from forward_pp.model.topology import Model


@dataclass(frozen=True, eq=False)
class Grid(Model):
    """The model, with its net and its two power flows. Shares no table with the user's net."""

    inputs: pandapowerNet  # from which every power flow starts
    base_case: SolvedNet  # where controllers are run, as they leave it
    taps: list[TapChanger]
    other_controllers: list[str]  # those that are run, but that the engine does not follow
    solver: ClassVar[str] = "runpp"

    @property
    def net(self) -> pandapowerNet:
        return self.base_case.net

    @cached_property
    def circuit(self) -> Circuit:
        return build_circuit(self.nodes, self.branches, self.switching, self.taps)

    def engine(
        self,
        states: States,
        injections: Injections | None = None,
        weighted_load: Floats | None = None,
        guess: Complexes | None = None,
        *,
        peaks: bool = False,
    ) -> BalancedEngine:
        kind = PeakEngine if peaks else BalancedEngine
        return kind(self.circuit, injections or self.nodes.snapshot, states, weighted_load, guess)

    def with_limits_relaxed_to(self, found: Readings) -> "Grid":
        """The grid with each limit that these readings break moved to where they break it."""
        nodes, branches, switching = self.nodes, self.branches, self.switching
        vm_pu = np.atleast_2d(np.where(found.vm_pu > 0, found.vm_pu, np.nan))
        band = np.c_[
            np.fmin(nodes.band[:, 0], vm_pu.min(axis=0)),
            np.fmax(nodes.band[:, 1], vm_pu.max(axis=0)),
        ]
        currents = found.currents[switching.branch, switching.end]
        if (currents > switching.rating).any():
            switching = replace(switching, rating=np.maximum(switching.rating, currents))
        return replace(
            self,
            nodes=replace(nodes, band=band, max_supply=np.fmax(nodes.max_supply, found.supply)),
            branches=replace(
                branches,
                limit=np.maximum(branches.limit, np.atleast_2d(found.of_rating).max(axis=0)),
            ),
            switching=switching,
        )

    def under(self, injections: Injections, powers: Columns) -> "Grid":
        """The grid at one step, given both as a case and as the net's columns."""
        inputs = working_copy(self.inputs, powers)
        return replace(
            self, nodes=self.nodes.under(injections), inputs=inputs, base_case=solve_net(inputs)
        )

    def columns(self, closed: Mask) -> Columns:
        """Those of the net's state columns that differ with the devices in these positions."""
        return state_columns(self.inputs, self.switching, closed)

    def open_points(self, closed: Mask) -> dict[str, tuple[int, ...]]:
        """The indices of all open switches, and of all lines out of service."""
        columns, points = self.columns(closed), {}
        for name, key in (("switch", "open_switches"), ("line", "open_lines")):
            table, column = self.inputs[name], STATE_COLUMN[name]
            is_closed = np.asarray(columns.get((name, column), table[column]), bool)
            points[key] = tuple(table.index[~is_closed].tolist())
        return points

    def runpp(self, closed: Mask, powers: Columns | None = None) -> SolvedNet:
        """With the devices in these positions, and these powers in place of the net's."""
        columns = {**self.columns(closed), **(powers or {})}
        try:
            return solve_net(self.inputs, columns) if columns else self.base_case
        except (RefusalError, ControlError):  # it took the net as given, so the fault is in these
            return SolvedNet(working_copy(self.inputs, columns), LoadFlow())

    def runpp_at(self, states: States) -> SolvedNet:
        return self.runpp(self.switching.positions(states))

    def nodes_of(self, buses: object) -> Ints:
        return self.nodes.of_bus[self.net.bus.index.get_indexer(buses)]

    def voltages_and_loadings(self, solved: SolvedNet) -> tuple[Floats, Floats]:
        """Each node's voltage, with a row for each phase, and each branch's highest loading in %.

        Both are NaN where there is none.
        """
        net, branches = solved.net, self.branches
        vm_pu = np.full((3 if solved.load_flow.by_phase else 1, len(self.nodes.slack)), np.nan)
        loading = np.full(len(branches.row), np.nan)
        if solved.load_flow.converged:
            found = measure(net)
            vm_pu[:, self.nodes.of_bus] = found.vm_pu
            star_points = branches.ends[branches.of("trafo3w")[: len(net.trafo3w)], 1]
            vm_pu[:, star_points] = numbers(net.res_trafo3w, "vm_internal_pu")
            for name, percent in zip(RATED, found.loading_percent, strict=True):
                own = branches.of(name)
                loading[own] = np.atleast_2d(percent).max(axis=0)[branches.row[own]]
        return vm_pu, loading

    def names(self, table: str) -> list[str]:
        """The user's; empty where there is none, or a blank one."""
        if table not in self._names:
            given = names(self.net, table, np.arange(len(self.net[table])))
            self._names[table] = [name if name.strip() else "" for name in given]
        return self._names[table]

    @cached_property
    def _names(self) -> dict[str, list[str]]:
        return {}

    def label(self, table: str, row: int) -> str:
        return f"{table} {self.net[table].index[row]}"

    def name(self, table: str, row: int) -> str:
        """The user's, with the label if others share it; or else the label alone."""
        name, label = self.names(table)[row], self.label(table, row)
        return f"{name} ({label})" if name and self._uses[table, name] > 1 else name or label

    @cached_property
    def _uses(self) -> Counter[tuple[str, str]]:
        """Of each name in each table. The buses of one station may all bear its name."""
        inside = self.branches.is_coupler | self.branches.is_transformer
        station = components(len(self.nodes.slack), self.branches.ends[inside])[self.nodes.of_bus]
        uses = Counter(
            ("bus", name) for name, _ in set(zip(self.names("bus"), station, strict=True))
        )
        for table in {"switch", *self.branches.table}:
            uses.update((table, name) for name in self.names(table))
        return uses

    def label_and_name(self, table: str, row: int) -> str:
        name = self.names(table)[row]
        return self.label(table, row) + (f" ({name})" if name else "")

    def branch_label(self, branch: int) -> str:
        return self.label(self.branches.table[branch], self.branches.row[branch])

    def labels(self, tables: np.ndarray, rows: np.ndarray) -> str:
        """Such as "line 4, 7 and trafo 0"."""
        return " and ".join(
            f"{table} {abridged(self.net[table].index[np.unique(rows[tables == table])])}"
            for table in dict.fromkeys(tables)
        )

    def branch_labels(self, chosen: Mask) -> str:
        return self.labels(self.branches.table[chosen], self.branches.row[chosen])

    def generator_labels(self, generators: Generators, chosen: Mask) -> str:
        return self.labels(generators.table[chosen], generators.row[chosen])

    def unserved(self, supplied: Mask) -> pd.DataFrame:
        """The buses in service that are not among these nodes, with their names and load."""
        unsupplied = ~supplied[self.nodes.of_bus]
        rows = np.flatnonzero(unsupplied & self.net.bus["in_service"].to_numpy())
        columns = {"name": names(self.net, "bus", rows), "load_mw": load_mw(self.net)[rows]}
        return pd.DataFrame(columns, self.net.bus.index[rows].rename("bus"))


def adapt(net: pandapowerNet, other_errors: Sequence[str] = (), run_control: bool = False) -> Grid:
    """Raise one error for all that is wrong with the net and the options, or build the grid."""
    raise_all([*other_errors, *net_errors(net)])
    inputs = working_copy(net, run_control=run_control)
    if controlled := runs_control(inputs):
        raise_all([*tap_errors(inputs)])
    try:
        given = solve_net(inputs, in_place=not controlled)  # only controllers change its inputs
    except RefusalError:
        raise_all([*set_point_errors(net)])
        raise
    nodes, branches = convert(given.net)
    switching = find_switching(given.net, nodes, branches)
    taps, others = find_taps(inputs, given.net, nodes, branches, switching.initial_states)
    faulted = np.zeros(len(branches.row), bool)
    faulted[branches.of("line")] = earlier_faults(inputs)
    return Grid(
        nodes=nodes,
        branches=branches,
        switching=switching,
        load_mw=np.bincount(nodes.of_bus, load_mw(given.net), len(nodes.slack)).astype(float),
        faulted_earlier=faulted,
        inputs=inputs,
        base_case=given,
        taps=taps,
        other_controllers=others,
    )
