"""What a planner should be told about a reconfiguration, a power flow and the reliability."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from forward_pp._words import Words, counted
from forward_pp.adapter.devices import HIGH_VOLTAGE_KV
from forward_pp.adapter.failures import CUSTOMERS, defaults_used, find_failures
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.jumpers import REACTANCE_PU, jumpers
from forward_pp.adapter.powers import LOADS
from forward_pp.adapter.runpp import USUAL_TOLERANCE, SolvedNet
from forward_pp.adapter.tables import listed, numbers
from forward_pp.explain.findings import Finding, in_its_case, note, warning
from forward_pp.explain.proof import none_feasible
from forward_pp.flow.loops import loops_among, on_loops
from forward_pp.flow.problem import Mask
from forward_pp.model.isolation import (
    after_an_outage,
    apart_from,
    energised,
    switched_off,
    switched_off_buses,
)
from forward_pp.model.supply import Supply
from forward_pp.model.switching import CLOSED, DETACHED, Lock, States
from forward_pp.model.topology import Topology
from forward_pp.search.objective import EQUAL_SUMS

if TYPE_CHECKING:
    from forward_pp.pipeline.answer import Answer

CUT_SHORT = note("time_limit", "The time limit cut the search short.")
TIES_COUNT_IN_FULL = note(
    "limits",
    "Limits are not checked after a fault, so each tie is assumed to carry all the load that it "
    "can reach. The reliability study "
    "checks them with limits=True (--limits).",
)
WHY_LOCKED = {
    Lock.NO_SWITCH: "is out of service",
    Lock.BY_USER: 'is locked by "switchable"',
    Lock.DISCONNECTOR: "is a disconnector",
    Lock.TRANSFORMER: "is a transformer switch",
    Lock.SET_POINT: "would join different voltage set points",
    Lock.MESH: "belongs to a high-voltage mesh",
    Lock.DEAD: "would energise equipment that was switched off before the outage",
    Lock.TOO_SLOW: "cannot be operated so soon",
}
NOT_OPERATED = {
    Lock.BY_USER: 'Devices that are locked by "switchable"',
    Lock.DISCONNECTOR: "Disconnectors",
    Lock.MESH: "Devices in a high-voltage mesh",
    Lock.TRANSFORMER: "Transformer switches",
}


def on_reconfiguration(answer: "Answer", topology: Topology) -> Iterator[Finding]:
    grid, states, task = answer.grid, answer.after.states, answer.task
    given, nearest = grid.switching.initial_states, topology.nearest_states
    if not answer.before.load_flow.converged:
        when = task.cases.when(answer.before.load_flow.worst_case("loss_mw"))
        yield note(
            "start", f"With the original switch positions, the power flow does not converge{when}."
        )
    if loops := int(((given == CLOSED) & (nearest != CLOSED)).sum()):
        lead = f"Before switching, the net had {counted(loops, 'closed loop')}."
        yield note("start", f"{lead} A meshed net often has a lower loss than a radial one.")
    if ((given != CLOSED) & (nearest == CLOSED)).any():
        cut_off = grid.unserved(grid.supplied(given))
        buses = f"{counted(len(cut_off), 'bus')} with {cut_off.load_mw.sum():.4g} MW"
        yield note("start", f"Before switching, {buses} had no supply.")
    supplied = grid.supplied(states)
    woken = switched_off(grid) & energised(grid, states, supplied)
    woken_buses = apart_from(grid, switched_off_buses(grid) & supplied, woken, states)
    if named := grid.branches_and_buses(woken, woken_buses):
        yield warning(
            "energises_dead",
            *("The plan energises equipment that was switched off: ", named),
            '. If any of it is out for repair, set "switchable" to False on every open switch '
            "or line around it.",
        )
    if (lost := grid.switching.lost_spares(states)).any():
        yield warning(
            "lost_spare",
            *("The plan leaves ", grid.branch_elements(lost)),
            " open at both ends, so it is lost as a spare. The limits were met only without its "
            "charging current. Restoration plans and reliability indices will not use it until "
            "one of its ends is closed again.",
        )
    yield from on_regulators(grid, states)
    yield from _loops_that_stay(grid, topology)
    if held := grid.device_elements(grid.switching.lock == Lock.SET_POINT):
        yield note("locked", "To keep different voltage set points apart, ", held, " stays open.")
    if not topology.has_choice:
        either_end = np.isfinite(grid.switching.operations[topology.free, 1:CLOSED]).all(axis=1)
        lead = "There is no open point to move. "
        if either_end.any():
            lead = "An open point can move only to the other end of its own line. "
        elif (states != given).any():
            lead = "There is only one radial way to supply the load. "
        yield note("no_choice", lead, *_why_no_choice(grid), ".")
    from_kv, to_kv = grid.nodes.base_kv[grid.branches.ends[grid.branches.of("line")]].T
    if (at_odds := np.abs(from_kv - to_kv) > 0.1 * to_kv).any():
        lead, lines = "Check vn_kv: the two ends of ", listed(grid.net, "line", at_odds, 10)
        yield warning("voltage_levels", lead, lines, " are at different voltage levels.")
    if task.options.method == "forward" or answer.dispatch:
        return
    if (cured := answer.before.load_flow.worst_breaches) and answer.after.holds_limits:
        lead = f"The plan corrects {counted(len(cured), 'broken limit')}. At the worst, "
        yield note("start", lead, *in_its_case(cured[0], task.cases), " before switching.")
    was, is_now = answer.objective_values
    if not topology.least_operations and is_now > was * (1 + 2 * EQUAL_SUMS):
        what = "objective gets worse" if task.objective.is_weighted else "loss rises"
        yield note("limits_first", f"The {what}, because meeting the limits takes priority.")
    if answer.after.load_flow.breaches and topology.has_choice:
        yield note("none_feasible", *none_feasible(answer))


def on_target(answer: "Answer") -> Iterator[Finding]:
    """A target is taken as it is, radial or not."""
    grid, closed = answer.grid, answer.after.states == CLOSED
    ends, lines = grid.nodes.rooted(grid.branches.ends), grid.branches.table == "line"
    if (looped := loops_among(closed, len(grid.nodes.slack), ends) & lines).any():
        lead = "The target is not radial. It has a closed loop through "
        yield warning("closed_loop", lead, grid.branch_elements(looped), ".")
    yield from on_regulators(grid, answer.after.states)


def _loops_that_stay(grid: Grid, topology: Topology) -> Iterator[Finding]:
    lines = grid.branches.of("line")
    stuck, kv = topology.meshed[lines], grid.nodes.base_kv[grid.branches.ends[lines, 0]]
    if (grid.switching.lock == Lock.MESH).any() and (high := stuck & (kv > HIGH_VOLTAGE_KV)).any():
        levels = " and ".join(f"{level:g}" for level in np.unique(kv[high]))
        yield note(
            "closed_loop",
            f"The mesh at {levels} kV feeds lower levels, and stays closed: ",
            *(listed(grid.net, "line", high, 10), '. Set "switchable" to True where it may open.'),
        )
        stuck = stuck & ~high
    if stuck.any():
        lead = "A loop stays closed, because no switch on it may be opened. It runs through "
        yield note("closed_loop", lead, listed(grid.net, "line", stuck, 10), ".")


def _why_no_choice(grid: Grid) -> Words:
    switching, lines = grid.switching, grid.branches.of("line")
    is_out = numbers(grid.net.line, "in_service") == 0
    if spare := listed(grid.net, "line", is_out & (switching.lock[lines] == Lock.NO_SWITCH), 10):
        advice = '). To use such a line as a tie, set net.line["switchable"] to True for it'
        return "Lines that are out of service are not switched (", spare, advice
    ends = grid.nodes.rooted(grid.branches.ends)
    looped = on_loops(len(grid.nodes.slack), ends)[switching.branch]
    for lock, devices in NOT_OPERATED.items():
        if locked := grid.device_elements(looped & (switching.lock == lock)):
            advice = '). Set "switchable" to True on any that may be operated'
            if lock == Lock.BY_USER:  # True would also let a disconnector switch under load
                advice = '). To allow it, clear the "switchable" cell of any that may be operated'
            return f"{devices} are not operated (", locked, advice
    if not looped.any():
        return ("This grid has no ties, so there is nothing to reconfigure",)
    return (
        "No loop has a second switch that could be opened. Add a tie or a switch, or set "
        'net.line["switchable"] to True where a line may go out of service',
    )


def on_regulators(grid: Grid, states: States) -> Iterator[Finding]:
    """Name those that are fed from the bus whose voltage their controller is to hold."""
    taps = [tap for tap in grid.taps if grid.branches.is_regulator[tap.terminal // 2]]
    supply = Supply(grid.nodes, grid.branches, states) if taps else None
    for tap in taps:
        branch = tap.terminal // 2
        if supply and (supply.parent[supply.via == branch] == tap.node).any():
            yield warning(
                "regulator_reversed",
                *("The regulator ", grid.branch_elements([branch])),
                " is fed from the side that its controller measures, so its tap cannot correct "
                "that voltage and may run to its end stop. If it would be blocked, take the "
                "controller out of service.",
            )


def on_power_flow(grid: Grid, solved: list[SolvedNet]) -> Iterator[Finding]:
    """Say what it takes to repeat these power flows with pandapower, beyond a plain call."""
    own, solver = grid.net.user_pf_options, grid.power_flow.solver
    used = [run.net._options for run in (grid.base_case, *solved) if run.load_flow.converged]
    asked = own.get("tolerance_mva", USUAL_TOLERANCE)
    if (loosest := max((one["tolerance_mva"] for one in used), default=asked)) > asked:
        yield note(
            "power_flow",
            f"{solver} converges only with tolerance_mva={loosest:g}, which was used: ",
            *(grid.branch_elements([grid.branches.least_impedance()]), " has nearly no impedance."),
        )
    if any(one["init_results"] for one in used):
        start = 'forward-pp\'s own power flow. To repeat it, use init="results"'
        yield note(
            "power_flow",
            f"From its default initial voltages, {solver} finds no solution or a collapsed one, so "
            "it was started "
            f"from the voltages of {'balanced runpp' if grid.phases else start}.",
        )
    if lines := listed(grid.net, "line", jumpers(grid.net)):
        yield note(
            "power_flow",
            *("pandapower cannot solve a line without length or impedance, so ", lines),
            f" was given a reactance of {REACTANCE_PU:g} p.u. in the calculation, and no "
            "resistance.",
        )


def on_search(answer: "Answer") -> Iterator[Finding]:
    grid, record = answer.grid, answer.search.record if answer.search else None
    if (record and record.cut_short) or (answer.restoration and answer.restoration.cut_short):
        yield CUT_SHORT
    if failures := answer.task.objective.failures:
        yield from on_reliability(grid, answer.after.closed)
        groups, times = len(failures.searched_times_h(grid)), len(failures.times_h(grid))
        if groups < times:
            yield note(
                "reliability_data",
                f"Because the net is large, the search put the {times} different values of "
                "switching_h "
                f"into {groups} groups. The indices that are reported use the exact values.",
            )


def on_defaults(grid: Grid) -> Iterator[Finding]:
    if used := [*defaults_used(grid.net)]:
        yield note("reliability_data", f"Defaults were used: {'; '.join(used)}.")


def on_reliability(grid: Grid, closed: Mask) -> Iterator[Finding]:
    """Say what the reliability indices take for granted with the devices in these positions."""
    grid = replace(grid, switching=replace(grid.switching, closed=closed))
    net, switching = grid.net, after_an_outage(grid)
    yield from on_defaults(grid)
    if named := grid.device_elements(~closed & (switching.lock == Lock.DISCONNECTOR)):
        yield note(
            "no_tie",
            *(
                "An open disconnector is not used as a tie, either here or in a restoration: ",
                named,
            ),
            '. Set "switchable" to True on any that may be closed to restore supply.',
        )
    if named := grid.branch_elements(switched_off(grid) & (switching.initial_states == DETACHED)):
        lead = (
            "A branch that is open at both ends is not used as a tie, either here or in a "
            "restoration: "
        )
        yield note("no_tie", lead, named, ". If it is healthy, close one of its ends.")
    if named := grid.devices_named(find_failures(grid, {}).slow_breakers(grid)):
        yield note(
            "reliability_data",
            *("This result needs remote control of ", grid.in_full(named)),
            ", because it assumes that a tripped breaker is reclosed as soon as a faster switch "
            "has isolated the fault.",
        )
    if others := ", ".join(name for name in LOADS if name not in CUSTOMERS and len(net[name])):
        yield note(
            "reliability_data", f"Only loads count as customers. The elements in {others} do not."
        )
