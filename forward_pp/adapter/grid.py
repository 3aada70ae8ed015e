"""A pandapower net as the studies see it: checked, converted, and ready to be switched."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import InputError, RefusalError, raise_all
from forward_pp._words import Elements
from forward_pp.adapter.checks import set_point_errors
from forward_pp.adapter.controllers import find_taps, tap_errors
from forward_pp.adapter.conversion import convert, slack_generators
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.devices import find_switching
from forward_pp.adapter.fault_levels import read_fault_levels, with_fault_levels
from forward_pp.adapter.limits import RATED, Limits, LoadFlow, Measured, measure
from forward_pp.adapter.powers import load_mw
from forward_pp.adapter.runpp import BALANCED, PowerFlow, SolvedNet
from forward_pp.adapter.states import (
    ISOLATED_BUSES,
    OPEN_POINTS,
    STATE_COLUMN,
    earlier_faults,
    state_columns,
)
from forward_pp.adapter.switch_currents import switch_rating_ka
from forward_pp.adapter.tables import Columns, listed, names, numbers
from forward_pp.adapter.three_phase import with_phases
from forward_pp.adapter.ties import busbars, slack_rows
from forward_pp.engines.balanced.circuit import Circuit, build_circuit
from forward_pp.engines.balanced.engine import BalancedEngine
from forward_pp.engines.fault_levels import FaultLevelEngine
from forward_pp.engines.protocol import Engine
from forward_pp.engines.three_phase.engine import ThreePhaseEngine
from forward_pp.engines.three_phase.network import Network, import_library, network_of
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import Complexes, Injections, Readings, TapChanger
from forward_pp.model.switching import Lock, States
from forward_pp.model.topology import Model


@dataclass(frozen=True, eq=False)
class Grid(Model):
    """The model, with its net and its two power flows: pandapower's and our own engine."""

    power_flow: PowerFlow
    inputs: pandapowerNet  # a private copy of the user's net, from which every power flow starts
    base_case: SolvedNet  # its first load case, as any controllers have left it
    taps: list[TapChanger]
    other_controllers: list[str]  # those that are run, but that the engine does not follow
    judge: "Judge"
    _names: dict[str, list[str]] = field(default_factory=dict)

    @property
    def net(self) -> pandapowerNet:
        return self.base_case.net

    def engine(
        self,
        states: States,
        injections: Injections | None = None,
        weighted_load: Floats | None = None,
        guess: Complexes | None = None,
        peaks: bool = False,
    ) -> Engine:
        """Start an engine in these states, by default in the first load case alone."""
        injections = injections or self.nodes.snapshot
        engine: Engine
        if isinstance(arrays := self._engine_arrays, Network):
            engine = ThreePhaseEngine(arrays, self, injections, states, weighted_load, peaks)
        else:
            engine = BalancedEngine(arrays, injections, states, weighted_load, guess, peaks)
        if self.fault_levels and self.fault_levels.has_limits:
            return cast(Engine, FaultLevelEngine(engine, self.fault_levels))
        return engine

    def judged(self, found: Readings, states: States, cases: Ints) -> LoadFlow:
        """Hold an engine's readings in these states against all the limits."""
        load_flow, levels = self.judge(found, cases), self.fault_levels
        if not levels:
            return load_flow
        return with_fault_levels(load_flow, self.net, levels, levels.currents(states), cases[0])

    @cached_property
    def _engine_arrays(self) -> Circuit | Network:
        if self.phases:
            return network_of(self, self.phases, self.net.sn_mva)
        return build_circuit(self.nodes, self.branches, self.switching, self.taps)

    def columns(self, closed: Mask) -> Columns:
        """Return the net's state columns that differ with the devices in these positions."""
        return state_columns(self.inputs, self.switching, closed)

    def open_points(self, closed: Mask) -> dict[str, tuple[int, ...]]:
        """List the indices of all open switches, and of all lines out of service."""
        columns, points = self.columns(closed), {}
        for name, key in OPEN_POINTS.items():
            table, column = self.inputs[name], STATE_COLUMN[name]
            is_closed = np.asarray(columns.get((name, column), table[column]), bool)
            points[key] = tuple(table.index[~is_closed].tolist())
        return points

    def nodes_of(self, buses: object) -> Ints:
        return self.nodes.of_bus[self.net.bus.index.get_indexer(buses)]

    def voltages_and_loadings(self, solved: SolvedNet) -> tuple[Floats, Floats]:
        """Return the voltages as phases × nodes, and each branch's loading in %; NaN if none."""
        net, branches = solved.net, self.branches
        vm_pu = np.full(self.nodes.demand.T.shape, np.nan)
        loading = np.full(len(branches.row), np.nan)
        if solved.load_flow.converged:
            found = measure(net)
            vm_pu[:, self.nodes.of_bus] = found.vm_pu[0]
            star_points = branches.ends[branches.of("trafo3w")[: len(net.trafo3w)], 1]
            vm_pu[:, star_points] = numbers(net.res_trafo3w, "vm_internal_pu")
            for name, percent in zip(RATED, found.loading_percent, strict=True):
                own = branches.of(name)
                loading[own] = percent[0].max(axis=0)[branches.row[own]]
        return vm_pu, loading

    def names(self, table: str) -> list[str]:
        """List the names of a table's elements. A missing or blank name is empty."""
        if table not in self._names:
            given = names(self.net, table, np.arange(len(self.net[table])))
            self._names[table] = [name if name.strip() else "" for name in given]
        return self._names[table]

    def label(self, table: str, row: int) -> str:
        return f"{table} {self.net[table].index[row]}"

    def name(self, table: str, row: int) -> str:
        """Return an element's name, with its index if others share the name or it has none."""
        name, label = self.names(table)[row], self.label(table, row)
        return f"{name} ({label})" if name and self._uses[table, name] > 1 else name or label

    @cached_property
    def _uses(self) -> Counter[tuple[str, str]]:
        """How often each table uses each name. A station's buses may all bear its name."""
        inside = self.branches.is_coupler | self.branches.is_transformer
        station = components(len(self.nodes.slack), self.branches.ends[inside])[self.nodes.of_bus]
        uses = Counter(
            ("bus", name) for name, _ in set(zip(self.names("bus"), station, strict=True))
        )
        for table in {"switch", *self.branches.table}:
            uses.update((table, name) for name in self.names(table))
        return uses

    def label_and_name(self, table: str, row: int) -> str:
        return str(self.in_full(self.element(table, row)))

    def in_full(self, elements: Elements) -> Elements:
        """A list on which safety depends is never cut short, and has the names that crews use."""
        members = elements.members
        own = (self.names(table)[self.net[table].index.get_loc(index)] for table, index in members)
        return Elements(members, most_shown=len(members), names=tuple(own))

    def elements(self, tables: np.ndarray, rows: Ints) -> Elements:
        """Name the elements in these rows of these tables, each once."""
        members = (
            (table, index)
            for table in dict.fromkeys(tables)
            for index in self.net[table].index[np.unique(rows[tables == table])].tolist()
        )
        return Elements(tuple(members))

    def element(self, table: str, row: int) -> Elements:
        return Elements.of(table, [self.net[table].index[row]])

    def branch_elements(self, chosen: Mask | list[int]) -> Elements:
        return self.elements(self.branches.table[chosen], self.branches.row[chosen])

    def device_elements(self, chosen: Mask) -> Elements:
        chosen = chosen & (self.switching.row >= 0)
        return self.elements(self.switching.table[chosen], self.switching.row[chosen])

    @property
    def locked_by_user(self) -> Mask:
        """Mask the devices whose `switchable` is False, or whose line's is."""
        switching = self.switching
        locked = switching.lock == Lock.BY_USER
        for name in (
            "trafo",
            "trafo3w",
            "impedance",
        ):  # no search operates these, so none has a Lock
            own = (switching.table == name) & (switching.row >= 0)
            locked[own] = numbers(self.inputs[name], "switchable")[switching.row[own]] == 0
        return locked

    def devices_named(self, devices: Iterable[int]) -> Elements:
        return self.device_elements(np.isin(np.arange(len(self.switching.row)), [*devices]))

    def bus_elements(self, nodes: Mask) -> Elements:
        return listed(self.net, "bus", nodes[self.nodes.of_bus], 10)

    def branches_and_buses(self, branches: Mask, nodes: Mask) -> Elements:
        return Elements(
            (*self.branch_elements(branches).members, *self.bus_elements(nodes).members)
        )

    def unserved(self, supplied: Mask) -> pd.DataFrame:
        """List the buses in service that are not among these nodes, with their names and load."""
        of_bus = self.nodes.of_bus
        rows = np.flatnonzero(~supplied[of_bus] & self.net.bus["in_service"].to_numpy())
        columns = {"name": names(self.net, "bus", rows), "load_mw": self.load_mw[of_bus[rows]]}
        return pd.DataFrame(columns, self.net.bus.index[rows].rename("bus"))


class Judge:
    """Holds an engine's readings against the net's limits, just as pandapower's results are."""

    def __init__(self, net: pandapowerNet, model: Model) -> None:
        self._limits, self._base_mva, self._of_bus = Limits(net), net.sn_mva, model.nodes.of_bus
        self._rated = [*map(model.branches.windings, RATED)]
        switching, rating_ka = model.switching, switch_rating_ka(net)
        rated = np.flatnonzero(np.isfinite(switching.rating))
        self._switches = switching.row[rated], switching.branch[rated], switching.end[rated]
        self._base_ka = rating_ka[switching.row[rated]] / switching.rating[rated]
        self._slack_gens = slack_generators(net, model.nodes.of_bus)
        self._counts = len(net.switch), len(net.gen), 0

    def __call__(self, found: Readings, cases: Ints, limits: Limits | None = None) -> LoadFlow:
        switch_ka, gen_mw, unbalance = (np.zeros((len(cases), 1, rows)) for rows in self._counts)
        rows, branch, end = self._switches
        switch_ka[:, 0, rows] = found.currents[:, branch, end] * self._base_ka
        rows, slacks, sharing = self._slack_gens
        gen_mw[:, 0, rows] = found.slack_power[:, slacks] * self._base_mva / sharing
        vm_pu = np.abs(found.voltage[..., self._of_bus])
        vm_pu[vm_pu == 0] = np.nan
        loadings = [100 * found.of_rating[..., own].max(axis=2) for own in self._rated]
        loss_mw = found.loss * self._base_mva
        measured = Measured(loss_mw, vm_pu, loadings, switch_ka, gen_mw, unbalance)
        return (limits or self._limits).judge(measured, cases)


def adapt(
    inputs: pandapowerNet,
    power_flow: PowerFlow = BALANCED,
    first_case: Columns | None = None,
    in_service: Columns | None = None,
    fault_levels: bool = False,
) -> Grid:
    """Solve the private copy of a valid net in its first load case, and convert it."""
    if power_flow.run_control:
        raise_all([*tap_errors(inputs)])
    if power_flow.three_phase:
        import_library()
    try:
        base_case = balanced = power_flow._replace(three_phase=False).solve(inputs, first_case)
    except RefusalError:
        raise_all([*set_point_errors(inputs)])
        raise
    net, phases = balanced.net, None
    nodes, branches = convert(net, in_service)
    levels = (
        read_fault_levels(working_copy(inputs, in_service), nodes, branches)
        if fault_levels
        else None
    )
    switching = find_switching(net, nodes, branches)
    if power_flow.three_phase:
        _refuse_a_slack_without_branches(net)
        base_case = power_flow.solve(inputs, first_case)
        nodes, phases = with_phases(base_case.net, nodes, branches)
    taps: list[TapChanger] = []
    others: list[str] = []
    if power_flow.run_control:
        taps, others = find_taps(inputs, net, nodes, branches, switching.initial_states)
    faulted = np.zeros(len(branches.row), bool)
    faulted[branches.of("line")] = earlier_faults(inputs)
    isolated = net.bus.index.isin(inputs.get(ISOLATED_BUSES, ()))
    isolated &= ~(numbers(net.res_bus, "vm_pu") > 0) if balanced.load_flow.converged else True
    faulted |= np.isin(branches.ends, nodes.of_bus[isolated]).any(axis=1)
    parts = (
        nodes,
        branches,
        switching,
        load_mw(net, nodes, {}),
        faulted,
        phases,
        np.zeros_like(nodes.slack),
        levels,
    )
    return Grid(*parts, power_flow, inputs, base_case, taps, others, Judge(net, Model(*parts)))


def _refuse_a_slack_without_branches(solved: pandapowerNet) -> None:
    busbar, supplied = busbars(solved), numbers(solved.res_bus, "vm_pu") > 0
    if supplied.any() and np.isin(busbar[supplied], busbar[slack_rows(solved)]).all():
        raise InputError(
            f"{listed(solved, 'ext_grid', numbers(solved.ext_grid, 'in_service') > 0)} feeds no "
            "line or transformer in the net as given, and runpp_3ph cannot solve such a net"
        )
