"""Why a net has no power flow, as far as trials can show it."""

from dataclasses import replace

import numpy as np

from forward_pp._errors import DivergenceError
from forward_pp._words import abridged, counted
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.runpp import BALANCED, LOOSEST_TOLERANCE, rounding_floor
from forward_pp.adapter.tables import numbers, rows_named
from forward_pp.model.network import Readings
from forward_pp.model.switching import CLOSED
from forward_pp.pipeline.task import Task
from forward_pp.pipeline.verify import Outcome

# No line carries so much, or is so long for its voltage.
IMPLAUSIBLE_KA, IMPLAUSIBLE_KM_PER_KV = 10.0, 10.0
FRACTIONS = 10 ** np.linspace(0, -6, 61)  # of the load, to try


def refuse_divergence_before(task: Task, before_what: str) -> None:
    if not task.before.provisional.load_flow.converged:
        when, cause = why_no_power_flow(task.before)
        solver = task.grid.power_flow.solver
        raise DivergenceError(f"{solver} does not converge on the net {before_what}{when}: {cause}")


def no_convergence(task: Task, last: Outcome) -> DivergenceError:
    """Build the error for a net on which no configuration that was tried has a power flow."""
    grid, given, (when, cause) = task.grid, task.before.states, why_no_power_flow(last)
    if task.before.load_flow.converged:
        loops = (given == CLOSED).sum() - (last.states == CLOSED).sum()
        if cut_off_mw := grid.load_mw[grid.supplied(last.states) & ~grid.supplied(given)].sum():
            cause += (
                " With its original switch positions the net converges, but leaves "
                f"{cut_off_mw:.4g} MW without supply."
            )
        elif loops > 0:
            more = counted(loops, "more closed loop")
            cause += f" With its original switch positions the net converges, with {more}."
        if cut_off_mw or loops > 0:
            cause += ' Set "switchable" to False on the switches and lines that must not change.'
    if task.options.method == "forward":
        cause += (
            " Method 'forward' tries only one configuration; method 'refined' searches further."
        )
    return DivergenceError(f"no radial configuration that was tried converges{when}: {cause}")


def why_no_power_flow(outcome: Outcome) -> tuple[str, str]:
    """Name the load cases that have no power flow, and give the cause in the first of them."""
    cases, failed = outcome.cases, np.flatnonzero(np.isnan(outcome.load_flow.by_case["loss_mw"]))
    when = f" in load case {abridged(cases.labels[failed].tolist())}" if cases.series else ""
    if outcome.grid.phases:
        balanced = replace(outcome.grid, phases=None, power_flow=BALANCED)
        outcome = Outcome(balanced, cases, outcome.closed)
        if outcome.solve(failed[0]).load_flow.converged:
            return when, (
                "runpp_3ph finds no solution, though runpp does with the phases added up. Check "
                "the powers on each phase, and the zero-sequence data."
            )
    return when, _fault_in_the_data(outcome, failed[0]) or _too_much_power(outcome, failed[0])


def _fault_in_the_data(outcome: Outcome, case: int) -> str:
    grid, net = outcome.grid, outcome.grid.net
    if (floor := rounding_floor(net)) >= LOOSEST_TOLERANCE:
        loose = working_copy(grid.inputs)
        loose.user_pf_options["tolerance_mva"] = 100 * floor
        if (
            Outcome(replace(grid, inputs=loose), outcome.cases, outcome.closed)
            .solve(case)
            .load_flow.converged
        ):
            branch = grid.branches.least_impedance()
            is_coupler = grid.branches.is_coupler[branch]
            remedy = "Set its z_ohm to 0" if is_coupler else "Use a bus-bus switch in its place"
            return (
                f"{grid.branch_elements([branch])} has so little impedance that rounding errors "
                f"keep runpp from converging. {remedy}."
            )
    length_km = numbers(net.line, "length_km")
    too_long = length_km / numbers(net.bus, "vn_kv")[rows_named(net, "line", "from_bus")]
    if too_long.max(initial=0.0) > IMPLAUSIBLE_KM_PER_KV:
        row = int(too_long.argmax())
        if outcome.solve(case, {("line", "length_km"): length_km / 1000}).load_flow.converged:
            return (
                f"{grid.label('line', row)} is {length_km[row]:g} km long, and with a thousandth "
                "of each length it converges. Were metres typed as km?"
            )
    return ""


def _too_much_power(outcome: Outcome, case: int) -> str:
    grid, net, at = outcome.grid, outcome.grid.net, np.array([case])
    full = outcome.cases.injections(at)

    def scaled(fraction: float) -> Readings:
        part = full._replace(demand=full.demand * fraction, generation=full.generation * fraction)
        return grid.engine(outcome.states, part).readings

    fraction = next((one for one in FRACTIONS if not np.isnan(scaled(one).loss[0])), None)
    if fraction is None:
        return "the power flow has no solution even without load. Try pandapower's diagnostic."
    if fraction == 1:
        options = f" with user_pf_options {net.user_pf_options}" if net.user_pf_options else ""
        return f"the search's own power flow has a solution, which runpp does not find{options}."
    generated = (full.generation - np.minimum(full.demand.sum(axis=2).real, 0)).sum() * net.sn_mva
    cause = (
        f"in the last configuration tried, the grid can carry only about {100 * fraction:.2g} % of "
        "its "
        f"{outcome.cases.load_mw(at).sum():.6g} MW of load"
        f"{f' and {generated:.6g} MW of generation' if generated > 0 else ''}."
    )
    if not np.isnan((light := scaled(1e-3)).loss[0]):
        # Of the current at a thousandth, leave out what flows without any load.
        current = np.abs(light.currents - scaled(0.0).currents)[0, :, 0]
        base_ka = net.sn_mva / (np.sqrt(3) * grid.nodes.base_kv[grid.branches.ends[:, 0]])
        ka = 1000 * current * base_ka
        line = int(np.argmax(ka * (grid.branches.table == "line")))
        if ka[line] > IMPLAUSIBLE_KA:
            where = grid.branch_elements([line])
            cause += f" That would take {ka[line]:.3g} kA in {where}. Were kW typed as MW?"
    return cause
