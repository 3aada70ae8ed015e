"""Why a net has no power flow, as far as trials can show it."""

import numpy as np

from forward_pp._errors import DivergenceError
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.runpp import LOOSEST_TOLERANCE, converges, rounding_floor, solve_net
from forward_pp.adapter.tables import numbers, rows_named
from forward_pp.adapter.three_phase.grid import ThreePhaseGrid
from forward_pp.engines.balanced.engine import BalancedEngine
from forward_pp.model.switching import CLOSED, States

# No line carries so much, or is so long for its voltage.
IMPLAUSIBLE_KA, IMPLAUSIBLE_KM_PER_KV = 10.0, 10.0
SHARES = 10 ** np.linspace(0, -6, 61)  # of the load, to try


def no_convergence(grid: Grid, states: States, alone: bool, when: str = "") -> DivergenceError:
    """The error for a net on which no configuration that was tried has a power flow."""
    cause = why_no_power_flow(grid, states)
    if grid.base_case.load_flow.converged:
        given = grid.switching.initial_states
        loops = ((given == CLOSED) & (states != CLOSED)).sum()
        loops -= ((given != CLOSED) & (states == CLOSED)).sum()
        if dark_mw := grid.load_mw[grid.supplied(states) & ~grid.supplied(given)].sum():
            cause += f" As given it converges, with {dark_mw:.4g} MW left dark."
        elif loops > 0:
            cause += f" As given it converges, with {loops} more loop(s) closed."
        cause += ' Set "switchable" to False on what must stay.' if dark_mw or loops > 0 else ""
    advice = " FORWARD alone tries one; method 'refined' searches further." if alone else ""
    return DivergenceError(
        f"no radial configuration that was tried converges{when}: {cause}{advice}"
    )


def why_no_power_flow(grid: Grid, states: States) -> str:
    if isinstance(grid, ThreePhaseGrid):
        grid = grid.balanced
        if grid.runpp_at(states).load_flow.converged:
            return (
                "runpp_3ph finds no solution, though runpp does with the phases added up. Check "
                "the powers on each phase, and the zero-sequence data."
            )
    net, columns = grid.net, grid.columns(grid.switching.positions(states))
    if (floor := rounding_floor(net)) >= LOOSEST_TOLERANCE:
        loose = working_copy(grid.inputs, columns)
        loose.user_pf_options["tolerance_mva"] = 100 * floor
        if converges(loose):
            branch = grid.branches.least_impedance()
            is_coupler = grid.branches.is_coupler[branch]
            remedy = "Set its z_ohm to 0" if is_coupler else "Use a bus-bus switch in its place"
            return (
                f"{grid.branch_label(branch)} has so little impedance that rounding keeps runpp "
                f"from settling. {remedy}."
            )
    length_km = numbers(net.line, "length_km")
    too_long = length_km / numbers(net.bus, "vn_kv")[rows_named(net, "line", "from_bus")]
    if too_long.max(initial=0.0) > IMPLAUSIBLE_KM_PER_KV:
        row = int(too_long.argmax())
        if solve_net(
            grid.inputs, {**columns, ("line", "length_km"): length_km / 1000}
        ).load_flow.converged:
            return (
                f"{grid.label('line', row)} is {length_km[row]:g} km long, and with a thousandth "
                "of each length it converges. Were metres typed as km?"
            )
    share = next((share for share in SHARES if _scaled(grid, states, share).solved[0]), None)
    if share is None:
        return "it has no power flow even without load. Try pandapower's diagnostic."
    if share == 1:
        options = f" with user_pf_options {net.user_pf_options}" if net.user_pf_options else ""
        return f"the search's own power flow has a solution, which runpp does not find{options}."
    feeding_in = -np.minimum(grid.nodes.demand.real, 0)
    generated = (grid.nodes.generation + feeding_in).sum() * net.sn_mva
    cause = (
        f"in the last, the grid carries only about {100 * share:.2g} % of its "
        f"{grid.load_mw.sum():.6g} MW of load"
        f"{f' and {generated:.6g} MW of generation' if generated > 0 else ''}."
    )
    if (engine := _scaled(grid, states, 1e-3)).solved[0]:
        # Of the current at a thousandth, leave out what flows without any load.
        current = np.abs(engine.currents - _scaled(grid, states, 0.0).currents)[:, 0]
        base_ka = net.sn_mva / (np.sqrt(3) * grid.nodes.base_kv[grid.branches.ends[:, 0]])
        ka = 1000 * current * base_ka
        line = int(np.argmax(ka * (grid.branches.table == "line")))
        if ka[line] > IMPLAUSIBLE_KA:
            where = grid.branch_label(line)
            cause += f" That would take {ka[line]:.3g} kA in {where}. Were kW typed as MW?"
    return cause


def _scaled(grid: Grid, states: States, share: float) -> BalancedEngine:
    case = grid.nodes.snapshot
    case = case._replace(demand=case.demand * share, generation=case.generation * share)
    return grid.engine(states, case)
