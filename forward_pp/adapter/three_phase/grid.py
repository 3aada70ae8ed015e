"""The grid with its phases apart: `runpp_3ph` solves it, and the search sees sequence currents."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import raise_all
from forward_pp.adapter.checks import net_complaints
from forward_pp.adapter.grid import Grid, adapt
from forward_pp.adapter.runpp import solve, working_copy
from forward_pp.adapter.tables import numbers, rows_named, texts
from forward_pp.adapter.three_phase.checks import POWERS, three_phase_complaints
from forward_pp.engines.three_phase.engine import ThreePhaseEngine
from forward_pp.engines.three_phase.network import Network, import_library, network_of
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, coarse
from forward_pp.model.network import PHASE_TURNS, Complexes, Loadings, Phases
from forward_pp.model.switching import States, Switching
from forward_pp.model.topology import Topology, nodal_values

VOLTAGE_FACTOR = 1.1  # by which `runpp_3ph` turns a short-circuit power into an impedance


@dataclass(frozen=True, eq=False)
class ThreePhaseGrid(Grid):
    phases: Phases
    network: Network
    solver: ClassVar[str] = "runpp_3ph"

    def engine(  # type: ignore[override]
        self, states: States, loadings: Any = None, worth: Floats | None = None, peaks: bool = False
    ) -> ThreePhaseEngine:
        """For the net's own powers."""
        return ThreePhaseEngine(self.network, self, states, worth, peaks)

    def topology(
        self, loadings: Loadings | None = None, switching: Switching | None = None
    ) -> Topology:
        topology = super().topology(loadings, switching)
        others = [nodal_values(topology.node, -own[None]) for own in self._unbalance]
        values = np.hstack([topology.problem.values, *others])
        problem = replace(
            topology.problem, values=values, last_cost=self._zero_resistance[topology.branch]
        )
        return replace(topology, problem=problem)

    @cached_property
    def _unbalance(self) -> list[Complexes]:
        """Each node's negative and zero sequence current at 1 p.u., whichever phase is a."""
        currents = []
        for turns in (PHASE_TURNS, PHASE_TURNS.conj()):
            current = self.phases.demand @ turns
            current[np.abs(current) < 1e-12 * np.abs(self.phases.demand).max()] = 0.0
            largest = current[coarse(np.abs(current)).argmax()]
            currents.append(np.round(current * np.exp(-1j * np.angle(largest)), 15))
        return currents

    @cached_property
    def _zero_resistance(self) -> Floats:
        """No zero sequence passes a transformer, so it costs nothing above those that have it."""
        branches = self.branches
        level = components(len(self.load_mw), branches.ends[~branches.is_transformer])
        has_any = np.bincount(level, self._unbalance[1] != 0)[level[branches.ends[:, 1]]] > 0
        resistance = np.where(
            branches.is_coupler, branches.resistance, self.phases.zero_impedance.real
        )
        return np.maximum(resistance, 0.0) * has_any


def adapt_three_phase(net: pandapowerNet, other_complaints: list[str]) -> ThreePhaseGrid:
    """As `adapt`."""
    own = net_complaints(net) or [*three_phase_complaints(net)]
    raise_all([*other_complaints, *own])
    import_library()
    balanced = adapt(net)
    inputs = working_copy(balanced.inputs, three_phase=True)
    given = solve(inputs)
    phases = _phases(balanced, given.net)
    # What each slack gives as things stand. A weak one's share of the loss is a detail.
    power = np.zeros(len(balanced.load_mw), complex)
    if balanced.given.load_flow.converged:
        at = balanced.nodes.of_bus[rows_named(balanced.net, "ext_grid", "bus")]
        p_mw, q_mvar = (
            numbers(balanced.net.res_ext_grid, name, 0.0) for name in ("p_mw", "q_mvar")
        )
        np.add.at(power, at, (p_mw + 1j * q_mvar) / net.sn_mva)
    current = np.divide(
        power, balanced.nodes.setpoint, power * 0, where=balanced.nodes.slack
    ).conj()
    shared = {field.name: getattr(balanced, field.name) for field in fields(balanced)}
    network = network_of(balanced, phases, net.sn_mva, current)
    shared.update(inputs=inputs, given=given)
    return ThreePhaseGrid(**shared, phases=phases, network=network)


def _phases(grid: Grid, tried: pandapowerNet) -> Phases:
    """`tried` is a working copy on which `runpp_3ph` has been tried."""
    net, nodes, branches = grid.net, grid.nodes, grid.branches
    demand = np.zeros((len(nodes.slack), 3), complex)
    for name in POWERS:
        table, columns = net[name], ["_a", "_b", "_c"] if "asymmetric" in name else [""] * 3
        power = np.column_stack(
            [
                numbers(table, f"p{phase}_mw") + 1j * numbers(table, f"q{phase}_mvar")
                for phase in columns
            ]
        )
        factor = (
            numbers(table, "scaling") * (-1 if "sgen" in name else 1) / (1 if columns[0] else 3)
        )
        power = np.where(numbers(table, "in_service")[:, None] > 0, power * factor[:, None], 0)
        # Between two phases, a power falls on each of them as it would at balanced voltages.
        share = 1 / (1 - PHASE_TURNS[1])
        is_delta = texts(table, "type") == "delta"
        power[is_delta] = (power * share + np.roll(power, 1, axis=1) * (1 - share))[is_delta]
        np.add.at(demand, nodes.of_bus[rows_named(net, name, "bus")], power / net.sn_mva)

    impedance, susceptance, lines = (
        np.ones(len(branches.row), complex),
        np.zeros(len(branches.row)),
        branches.of("line"),
    )
    ohm, km = (
        nodes.base_kv[branches.ends[lines, 0]] ** 2 / net.sn_mva,
        numbers(net.line, "length_km"),
    )
    per_km = numbers(net.line, "r0_ohm_per_km") + 1j * numbers(net.line, "x0_ohm_per_km")
    impedance[lines] = per_km * km / numbers(net.line, "parallel") / ohm
    farad = 1e-9 * numbers(net.line, "c0_nf_per_km") * km * numbers(net.line, "parallel")
    susceptance[lines] = 2 * np.pi * net.f_hz * farad * ohm
    admittance = tried["_zero_admittance"]
    impedance[branches.of("trafo")] = np.divide(
        1, admittance, np.ones_like(admittance), where=np.abs(admittance) > 1e-12
    )

    grids, source = (
        net.ext_grid[net.ext_grid["in_service"]],
        np.zeros((len(nodes.slack), 2), complex),
    )
    rx, size = (
        numbers(grids, "rx_max"),
        VOLTAGE_FACTOR * net.sn_mva / numbers(grids, "s_sc_max_mva"),
    )
    x = size / np.hypot(rx, 1)
    both = np.c_[x * (rx + 1j), x * numbers(grids, "x0x_max") * (numbers(grids, "r0x0_max") + 1j)]
    np.add.at(source, nodes.of_bus[net.bus.index.get_indexer(grids["bus"])], 1 / both)
    return Phases(
        demand, impedance, susceptance, np.divide(1, source, source * 0, where=source != 0)
    )
