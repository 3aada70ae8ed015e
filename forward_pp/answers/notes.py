"""What a planner should be told beside the figures."""

from collections.abc import Iterator

import numpy as np

from forward_pp._words import abridged, counted
from forward_pp.adapter.devices import HIGH_VOLTAGE_KV
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.jumpers import REACTANCE_PU, jumpers
from forward_pp.adapter.runpp import USUAL_TOLERANCE, SolvedNet
from forward_pp.adapter.tables import listed, numbers
from forward_pp.flow.loops import on_loops
from forward_pp.flow.problem import Mask
from forward_pp.model.failures import Failures
from forward_pp.model.isolation import energised, switched_off
from forward_pp.model.supply import Supply
from forward_pp.model.switching import CLOSED, Lock, States
from forward_pp.model.topology import Topology
from forward_pp.search.optimise import SearchRecord

WHY_LOCKED = {
    Lock.NO_SWITCH: "is out of service",
    Lock.BY_USER: 'is locked by "switchable"',
    Lock.DISCONNECTOR: "is a disconnector",
    Lock.TRANSFORMER: "is a transformer's switch",
    Lock.SET_POINT: "would join different voltage set points",
    Lock.MESH: "belongs to a high-voltage mesh",
    Lock.DEAD: "would energise what was dead before the outage",
}


def notes_on(grid: Grid, topology: Topology, states: States) -> Iterator[str]:
    """For a reconfiguration that ends in these states."""
    net, given = grid.net, grid.switching.initial_states
    nearest = topology.nearest_states
    if not grid.base_case.load_flow.converged:
        yield "The power flow of the net as given does not converge."
    if loops := int(((given == CLOSED) & (nearest != CLOSED)).sum()):
        yield f"As given, {loops} loop(s) were closed; a meshed net often loses less than a radial."
    if ((given != CLOSED) & (nearest == CLOSED)).any():
        cut_off = grid.unserved(grid.supplied(given))
        yield f"As given, {len(cut_off)} bus(es) with {cut_off.load_mw.sum():.4g} MW had no supply."
    woken = switched_off(grid)
    if woken.any() and (woken := woken & energised(grid, states, grid.supplied(states))).any():
        yield (
            f"The plan energises what was dead: {grid.branch_labels(woken)}. Where that is out for "
            'repair, set "switchable" to False on its line or its switches.'
        )
    if (lost := grid.switching.lost_spares(states)).any():
        yield (
            f"Lost as a spare: {grid.branch_labels(lost)}, now open at both ends. The limits were "
            "met only without its charging current. No restoration will use it, and the "
            "reliability does not count on it, until one of its ends is closed again."
        )
    yield from on_regulators(grid, states)
    yield from _loops_that_stay(grid, topology)
    if held := _devices_among(grid, grid.switching.lock == Lock.SET_POINT):
        yield f"To keep different voltage set points apart, {held} stays open."
    if not topology.has_choice:
        either_end = np.isfinite(grid.switching.operations[topology.free, 1:CLOSED]).all(axis=1)
        lead = "There is no open point to move"
        if either_end.any() or (states != given).any():
            lead = "There is only one radial way to supply the load"
        yield f"{lead}: {_why_no_choice(grid)}."
    from_kv, to_kv = grid.nodes.base_kv[grid.branches.ends[grid.branches.of("line")]].T
    if (at_odds := np.abs(from_kv - to_kv) > 0.1 * to_kv).any():
        odd = net.line.index[at_odds]
        yield f"Check vn_kv: the two ends of line {abridged(odd)} are at different voltage levels."


def _devices_among(grid: Grid, chosen: Mask) -> str:
    chosen = chosen & (grid.switching.row >= 0)
    return grid.labels(grid.switching.table[chosen], grid.switching.row[chosen])


def _loops_that_stay(grid: Grid, topology: Topology) -> Iterator[str]:
    lines, index = grid.branches.of("line"), grid.net.line.index
    stuck, kv = topology.meshed[lines], grid.nodes.base_kv[grid.branches.ends[lines, 0]]
    if (grid.switching.lock == Lock.MESH).any() and (high := stuck & (kv > HIGH_VOLTAGE_KV)).any():
        levels = " and ".join(f"{level:g}" for level in np.unique(kv[high]))
        yield (
            f"The mesh at {levels} kV feeds lower levels, and stays closed: line "
            f'{abridged(index[high])}. Set "switchable" to True where it may open.'
        )
        stuck = stuck & ~high
    if stuck.any():
        lines_on_it = abridged(index[stuck])
        yield f"A loop stays closed, as nothing on it may open: line {lines_on_it}."


def _why_no_choice(grid: Grid) -> str:
    switching, lines = grid.switching, grid.branches.of("line")
    in_service = numbers(grid.net.line, "in_service") > 0
    if spare := grid.net.line.index[
        ~in_service & (switching.lock[lines] == Lock.NO_SWITCH)
    ].tolist():
        return (
            f"what is out of service may not switch (line {abridged(spare)}); "
            'to use a line as a tie, set net.line["switchable"] to True for it'
        )
    ends = grid.nodes.rooted(grid.branches.ends)
    looped = on_loops(len(grid.nodes.slack), ends)[switching.branch]
    for lock in (Lock.BY_USER, Lock.DISCONNECTOR, Lock.MESH, Lock.TRANSFORMER):
        if locked := _devices_among(grid, looped & (switching.lock == lock)):
            what = f"what {WHY_LOCKED[lock]} stays as it is ({locked})"
            return f'{what}; set "switchable" to True on what may operate'
    return (
        "no loop has a switch to open but its open point; add a tie or a switch, or set "
        'net.line["switchable"] to True where a line may go out of service'
    )


def on_regulators(grid: Grid, states: States) -> Iterator[str]:
    """Name those that are fed from the bus whose voltage their controller is to hold."""
    taps = [tap for tap in grid.taps if grid.branches.is_regulator[tap.terminal // 2]]
    supply = Supply(grid.nodes, grid.branches, states) if taps else None
    for tap in taps:
        branch = tap.terminal // 2
        if supply and (supply.parent[supply.via == branch] == tap.node).any():
            yield (
                f"The regulator {grid.branch_label(branch)} is fed from the side that its "
                "controller measures, so its tap cannot correct that voltage and may run to its "
                "end stop. If it would be blocked, take the controller out of service."
            )


def on_power_flow(grid: Grid, after: SolvedNet) -> Iterator[str]:
    """What it takes to repeat the figures with pandapower, beyond a plain call."""
    own, solver = grid.net.user_pf_options, grid.solver
    used = [run.net._options for run in (grid.base_case, after) if run.load_flow.converged]
    asked = own.get("tolerance_mva", USUAL_TOLERANCE)
    if (loosest := max((one["tolerance_mva"] for one in used), default=asked)) > asked:
        yield (
            f"{solver} converges only with tolerance_mva={loosest:g}, which was used: "
            f"{grid.branch_label(grid.branches.least_impedance())} has nearly no impedance."
        )
    if any(one["init_results"] for one in used):
        start = 'forward-pp\'s own power flow. To repeat it, use init="results"'
        yield (
            f"From its own start, {solver} finds no solution or a collapsed one, so it was started "
            f"from the voltages of {'balanced runpp' if after.load_flow.by_phase else start}."
        )
    if (lines := jumpers(grid.net)).any():
        yield (
            "pandapower cannot solve a line without length or impedance, so "
            f"{listed(grid.net, 'line', lines)} was given a reactance of {REACTANCE_PU:g} p.u. in "
            "the calculation, and no resistance."
        )


def on_switching_times(grid: Grid, failures: Failures) -> Iterator[str]:
    groups, times = len(failures.searched_times_h(grid)), len(failures.times_h(grid))
    if groups < times:
        yield (
            f"In so large a net, the search put the {times} different values of switching_h into "
            f"{groups} groups. The indices that are reported use the exact values."
        )


def on_search(found: SearchRecord) -> Iterator[str]:
    if found.cut_short:
        yield "The time limit cut the search short."
    if found.proved_bound is not None and found.max_operations is not None:
        budget = counted(found.max_operations, "operation")
        yield f"The bound, and any proof, hold only within {budget}."
