"""The grid with its phases apart: `runpp_3ph` solves it, and the search sees sequence currents."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import InputError, RefusalError, raise_all
from forward_pp.adapter.checks import net_errors
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.grid import Grid, adapt
from forward_pp.adapter.runpp import solve_net
from forward_pp.adapter.tables import listed, numbers, rows_named, texts
from forward_pp.adapter.three_phase.checks import POWERS, three_phase_errors
from forward_pp.adapter.ties import busbars, slack_rows
from forward_pp.engines.three_phase.engine import ThreePhaseEngine
from forward_pp.engines.three_phase.network import Network, import_library, network_of
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, coarse
from forward_pp.model.network import PHASE_TURNS, Complexes, Injections, Phases
from forward_pp.model.switching import States, Switching
from forward_pp.model.topology import Topology, nodal_values

VOLTAGE_FACTOR = 1.1  # by which `runpp_3ph` turns a short-circuit power into an impedance


@dataclass(frozen=True, eq=False)
class ThreePhaseGrid(Grid):
    phases: Phases
    network: Network
    balanced: Grid  # the same with its phases added up
    solver: ClassVar[str] = "runpp_3ph"

    def engine(  # type: ignore[override]
        self,
        states: States,
        injections: Any = None,
        weighted_load: Floats | None = None,
        *,
        peaks: bool = False,
    ) -> ThreePhaseEngine:
        """For the net's own powers."""
        return ThreePhaseEngine(self.network, self, states, weighted_load, peaks)

    def topology(
        self, injections: Injections | None = None, switching: Switching | None = None
    ) -> Topology:
        topology = super().topology(injections, switching)
        others = [nodal_values(topology.node, -own[None]) for own in self._sequence_currents]
        values = np.hstack([topology.problem.values, *others])
        problem = replace(
            topology.problem,
            values=values,
            zero_sequence_cost=self._zero_resistance[topology.branch],
        )
        return replace(topology, problem=problem, phase_drop=self._phase_drop(topology.branch))

    def _phase_drop(self, edges: Ints) -> Floats:
        """Along these branches on each phase, for each unit of each sequence's two columns."""
        branches, lines = self.branches, ~self.branches.is_coupler[edges]
        positive = branches.resistance[edges] + 1j * (1 / branches.own[edges, 1]).imag * lines
        zero = self.phases.zero_impedance[edges] * (self._zero_resistance[edges] > 0) * lines
        negative_turn, zero_turn = self._turns
        turns = np.c_[np.ones(3), PHASE_TURNS.conj() * negative_turn, PHASE_TURNS * zero_turn]
        factor = turns[:, :, None] * np.array([positive, positive, zero]).conj()
        return np.stack([factor.real, -factor.imag], axis=2).reshape(3, 6, len(edges))

    @cached_property
    def _turns(self) -> list[complex]:
        """The angle of the largest negative and zero sequence current."""
        currents = (self.phases.demand @ turns for turns in (PHASE_TURNS, PHASE_TURNS.conj()))
        return [np.exp(1j * np.angle(one[coarse(np.abs(one)).argmax()])) for one in currents]

    @cached_property
    def _sequence_currents(self) -> list[Complexes]:
        """Each node's negative and zero sequence current at 1 p.u., whichever phase is a."""
        currents = []
        for turns, largest in zip((PHASE_TURNS, PHASE_TURNS.conj()), self._turns, strict=True):
            current = self.phases.demand @ turns
            current[np.abs(current) < 1e-12 * np.abs(self.phases.demand).max()] = 0.0
            currents.append(np.round(current / largest, 15))
        return currents

    @cached_property
    def _zero_resistance(self) -> Floats:
        """No zero sequence passes a transformer, so it costs nothing above those that have it."""
        branches = self.branches
        level = components(len(self.load_mw), branches.ends[~branches.is_transformer])
        has_any = (
            np.bincount(level, self._sequence_currents[1] != 0)[level[branches.ends[:, 1]]] > 0
        )
        resistance = np.where(
            branches.is_coupler, branches.resistance, self.phases.zero_impedance.real
        )
        return np.maximum(resistance, 0.0) * has_any


def adapt_three_phase(net: pandapowerNet, other_errors: list[str]) -> ThreePhaseGrid:
    """As `adapt`."""
    own = net_errors(net) or [*three_phase_errors(net)]
    raise_all([*other_errors, *own])
    import_library()
    balanced = adapt(net)
    inputs = working_copy(balanced.inputs, three_phase=True)
    try:
        given = solve_net(inputs)
    except RefusalError as error:
        busbar, supplied = busbars(inputs), numbers(balanced.net.res_bus, "vm_pu") > 0
        if supplied.any() and np.isin(busbar[supplied], busbar[slack_rows(inputs)]).all():
            raise InputError(
                f"{listed(inputs, 'ext_grid', numbers(inputs.ext_grid, 'in_service') > 0)} feeds "
                "no line or transformer in the net as given, which runpp_3ph cannot solve"
            ) from error
        raise
    impedance, susceptance = _zero_sequence(balanced, given.net["_zero_admittance"])
    phases = Phases(_demand(balanced), impedance, susceptance, _source_impedance(balanced))
    network = network_of(balanced, phases, net.sn_mva, _source_current(balanced))
    shared = {field.name: getattr(balanced, field.name) for field in fields(balanced)}
    shared.update(inputs=inputs, base_case=given)
    return ThreePhaseGrid(**shared, phases=phases, network=network, balanced=balanced)


def _demand(grid: Grid) -> Complexes:
    net, demand = grid.net, np.zeros((len(grid.load_mw), 3), complex)
    for name in POWERS:
        table, is_by_phase = net[name], name.startswith("asymmetric")
        phases = ["_a", "_b", "_c"] if is_by_phase else [""] * 3
        power = np.column_stack(
            [numbers(table, f"p{one}_mw") + 1j * numbers(table, f"q{one}_mvar") for one in phases]
        )
        factor = (
            numbers(table, "scaling") * (-1 if "sgen" in name else 1) / (1 if is_by_phase else 3)
        )
        power = np.where(numbers(table, "in_service")[:, None] > 0, power * factor[:, None], 0)
        # Between two phases, a power falls on each of them as it would at balanced voltages.
        share, is_delta = 1 / (1 - PHASE_TURNS[1]), texts(table, "type") == "delta"
        power[is_delta] = (power * share + np.roll(power, 1, axis=1) * (1 - share))[is_delta]
        np.add.at(demand, grid.nodes.of_bus[rows_named(net, name, "bus")], power / net.sn_mva)
    return demand


def _zero_sequence(grid: Grid, of_transformers: Complexes) -> tuple[Complexes, Floats]:
    """Each branch's impedance and susceptance, given pandapower's admittances to earth."""
    net, branches = grid.net, grid.branches
    impedance = np.ones(len(branches.row), complex)
    susceptance = np.zeros(len(branches.row))
    lines, parallel = branches.of("line"), numbers(net.line, "parallel")
    km = numbers(net.line, "length_km")
    ohm = grid.nodes.base_kv[branches.ends[lines, 0]] ** 2 / net.sn_mva
    per_km = numbers(net.line, "r0_ohm_per_km") + 1j * numbers(net.line, "x0_ohm_per_km")
    impedance[lines] = per_km * km / parallel / ohm
    farad = 1e-9 * numbers(net.line, "c0_nf_per_km") * km * parallel
    susceptance[lines] = 2 * np.pi * net.f_hz * farad * ohm
    is_earthed = np.abs(of_transformers) > 1e-12
    impedance[branches.of("trafo")[is_earthed]] = 1 / of_transformers[is_earthed]
    return impedance, susceptance


def _source_impedance(grid: Grid) -> Complexes:
    net, admittance = grid.net, np.zeros((len(grid.load_mw), 2), complex)
    grids = net.ext_grid[net.ext_grid["in_service"]]
    rx = numbers(grids, "rx_max")
    x = VOLTAGE_FACTOR * net.sn_mva / numbers(grids, "s_sc_max_mva") / np.hypot(rx, 1)
    both = np.c_[x * (rx + 1j), x * numbers(grids, "x0x_max") * (numbers(grids, "r0x0_max") + 1j)]
    np.add.at(admittance, grid.nodes_of(grids["bus"]), 1 / both)
    return np.divide(1, admittance, admittance * 0, where=admittance != 0)


def _source_current(grid: Grid) -> Complexes:
    """What each slack gives in the balanced power flow of the net as given."""
    net, nodes, power = grid.net, grid.nodes, np.zeros(len(grid.load_mw), complex)
    if grid.base_case.load_flow.converged:
        given = numbers(net.res_ext_grid, "p_mw", 0.0) + 1j * numbers(
            net.res_ext_grid, "q_mvar", 0.0
        )
        np.add.at(power, nodes.of_bus[rows_named(net, "ext_grid", "bus")], given / net.sn_mva)
    return np.divide(power, nodes.setpoint, power * 0, where=nodes.slack).conj()
