"""In what order should the control room switch, and what will it see after each step?"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from forward_pp.flow import tree
from forward_pp.flow.problem import Mask, Problem
from forward_pp.flow.threads import progress
from forward_pp.grid.ac.ordering import order_branches
from forward_pp.grid.ac.power_flow import PowerFlow
from forward_pp.grid.ac.pricing import DIVERGED, LOSS, VIOLATION
from forward_pp.grid.adapter import Grid
from forward_pp.grid.limits import Reading, names
from forward_pp.grid.switching import CLOSED, States
from forward_pp.studies.outcome import Outcome

LONGEST_BY_RUNPP = 100  # steps; a longer plan takes its figures from the compiled power flow
COLUMNS = {
    "element_type": object,
    "element_index": "int64",
    "action": object,
    "name": object,
    "loss_mw": float,
    "min_vm_pu": float,
    "max_loading_percent": float,
    "warning": object,
}


def switching_plan(outcome: Outcome) -> pd.DataFrame:
    grid, switching = outcome.grid, outcome.grid.switching
    devices = _ordered_devices(outcome)
    flow = None
    if len(devices) > LONGEST_BY_RUNPP:
        flow = PowerFlow(grid.circuit, grid.nodes.snapshot, switching.given)

    rows, closed, states = [], switching.closed.copy(), switching.given
    for device in progress("checking each step", len(devices), devices):
        table, row, branch = (
            switching.table[device],
            switching.row[device],
            switching.branch[device],
        )
        closed[device] = not closed[device]
        before, states = states, switching.states(closed)
        warning = _paralleling(grid, before, branch) if states[branch] == CLOSED else ""
        reading = _estimate(grid, flow, states) if flow else grid.run(closed).reading
        action, (name,) = "close" if closed[device] else "open", names(grid.net, table, row[None])
        figures = reading.loss_mw, reading.min_vm_pu, reading.max_loading_percent
        rows.append((table, grid.net[table].index[row], action, name, *figures, warning))
    steps = pd.RangeIndex(1, len(rows) + 1, name="step")
    return pd.DataFrame(rows, steps, list(COLUMNS)).astype(COLUMNS)


def _ordered_devices(outcome: Outcome) -> list[int]:
    """First those that isolate a fault; then branch by branch, closing before opening."""
    grid, start, final = outcome.grid, outcome.topology.switching, outcome.closed
    isolating = np.flatnonzero(start.closed != grid.switching.closed).tolist()
    # The windings of one transformer share one flag.
    isolating = list({(start.table[one], start.row[one]): one for one in isolating}.values())
    order = order_branches(outcome.topology, outcome.circuit, grid.nodes.snapshot, outcome.states)
    place = {branch: position for position, branch in enumerate(order)}
    rest, branch = np.flatnonzero(final != start.closed).tolist(), start.branch.tolist()
    return isolating + sorted(rest, key=lambda one: (place[branch[one]], not final[one]))


def _estimate(grid: Grid, flow: PowerFlow, states: States) -> Reading:
    flow.move_to(states)
    if flow.figures[VIOLATION] >= DIVERGED:
        return Reading()
    vm_pu = flow.vm_pu()[0, grid.nodes.of_bus]
    lowest = vm_pu[vm_pu > 0].min()
    return Reading(flow.figures[LOSS] * grid.net.sn_mva, lowest, 100 * flow.loading().max())


def _paralleling(grid: Grid, states: States, branch: int) -> str:
    """What to beware of when this branch is closed onto the net in these states."""
    supplies = list(_supplies(grid, states == CLOSED, grid.branches.ends[branch].tolist()))
    if len(supplies) < 2:
        return ""
    (one, one_shift), (other, other_shift) = supplies
    warnings = []
    if one != other:
        buses = (grid.net.bus.index[grid.nodes.of_bus == slack][0] for slack in (one, other))
        warnings.append("parallels the slacks at buses {} and {}".format(*buses))
    apart = abs((one_shift + grid.branches.shift_degree[branch] - other_shift + 180) % 360 - 180)
    if apart > 1e-6:
        warnings.append(f"parallels transformers whose phase shifts differ by {apart:g} degrees")
    return "; ".join(warnings)


def _supplies(grid: Grid, closed: Mask, nodes: list[int]) -> Iterator[tuple[int, float]]:
    """For each of the nodes that is supplied: its slack, and the phase shift on the way from it."""
    branches, slacks = grid.branches, np.flatnonzero(grid.nodes.slack)
    # Number the nodes from 1, under a root that holds the slacks.
    ends = np.r_[branches.ends + 1, np.c_[np.zeros_like(slacks), slacks + 1]]
    graph = Problem.of_graph(len(grid.nodes.slack) + 1, ends)
    hung = tree.hang(graph, np.r_[closed, np.ones(len(slacks), bool)])
    for node in (node + 1 for node in nodes):
        shift = 0.0
        while hung.parent[node] > 0:
            via = hung.via[node]
            shift += branches.shift_degree[via] * (1 if ends[via, 1] == node else -1)
            node = hung.parent[node]
        if hung.parent[node] == 0:
            yield node - 1, shift
