"""What the limits add to the interruptions: load that a tie reaches, but cannot carry."""

import time
from functools import partial

import numpy as np
import pandas as pd

from forward_pp import settings
from forward_pp._words import abridged, counted
from forward_pp.engines.reliability.engine import FaultHours
from forward_pp.explain.findings import Finding, not_checked, note, warning
from forward_pp.explain.notes import CUT_SHORT
from forward_pp.explain.outage import LIMIT
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.failures import Failures
from forward_pp.model.isolation import Outage, energised
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.outages import restored
from forward_pp.pipeline.restoration import Request, Restoration, Restorer
from forward_pp.pipeline.sweep import Row, Scenario, answered, row_of, sweep, unchecked_in
from forward_pp.pipeline.task import Task

COLUMNS = {
    **dict.fromkeys(("nodes", "added", "error", "unchecked"), object),
    **dict.fromkeys(("added_mwh", "min_vm_pu", "max_loading_percent"), float),
    **dict.fromkeys(("confirmed", "cut_short", "feasible"), "boolean"),
}
BROKEN_AFTER = "Limits are broken in "
WORST = {"added_mwh": 1, "min_vm_pu": -1, "max_loading_percent": 1}


def added_by_limits(
    task: Task, failures: Failures, outages: dict[str, Outage], n_jobs: int
) -> tuple[Floats, list[Finding]]:
    """Restore supply after each of these faults that can happen, as an outage study does.

    Returns the interruptions and the hours in a year that this adds at each node.
    """
    grid, restorer = task.grid, Restorer(task)
    is_live = energised(grid, grid.switching.initial_states, restorer.supplied)
    labels = [
        name for name, one in outages.items() if (failures.rate * is_live)[one.branches].any()
    ]
    faults = [outages[name] for name in labels]
    columns = partial(_row, failures, fault_hours := FaultHours(grid, failures))

    def scenario(at: int) -> Scenario:
        return Scenario(
            restorer.task, partial(answered, partial(restored, restorer, faults[at]), columns)
        )

    table = sweep(task, pd.Index(labels), scenario, COLUMNS, WORST, n_jobs, restorer.order(faults))
    total, solved = np.zeros((len(grid.load_mw), 2)), table[table["error"] == ""]
    for nodes, added in zip(solved["nodes"], solved["added"], strict=True):
        total[nodes] += added
    held = solved.index[[len(nodes) > 0 for nodes in solved["nodes"]]]
    words = (
        f"No limit prevents load from being restored after any of {counted(len(solved), 'fault')}."
    )
    if len(held):
        cause = "a limit" if task.options.max_operations is None else "a limit or max_operations"
        words = (
            f"After {len(held)} of {counted(len(solved), 'fault')} ({abridged(held, 5)}), {cause} "
            "prevents or delays the restoration of load that a tie could reach. That adds "
            f"{solved['added_mwh'].sum():.3f} MWh a year to the energy not supplied."
        )
    confirmed = f" pandapower has confirmed {solved['confirmed'].sum()} of these restorations."
    findings = [note("limits", words, confirmed)] if len(solved) else []
    if len(broken := solved.index[~solved["feasible"]]):
        words = (
            f"{BROKEN_AFTER}{len(broken)} of the {counted(len(solved), 'restoration')} that these "
            f"figures assume (after a fault on {abridged(broken, 5)}). The outage study shows "
            "each."
        )
        findings.append(warning("limits", words))
    for error, rows in table[table["error"] != ""].groupby("error", sort=False):
        for branches in (outages[label].branches for label in rows.index):
            is_hit, hours = fault_hours(branches)
            waits_h = (failures.repair_h[branches].max() - hours) * is_hit
            total[:, 1] += failures.rate[branches].sum() * waits_h
        words = (
            f"the restoration of {abridged(rows.index)}, so all the interrupted customers are "
            "assumed to wait for the repair"
        )
        findings.append(not_checked("not_worked_out", f"{words}. The cause: {error}"))
    if solved["cut_short"].any():
        findings.append(CUT_SHORT)
    findings += [not_checked("limits", what) for what in unchecked_in(solved["unchecked"])]
    return total, findings


def _held_off(found: Restoration) -> Mask:
    nodes = [one.nodes for one in found.causes if one.kind == LIMIT]
    return np.any([np.zeros_like(found.supplied), *nodes], axis=0)


def _row(failures: Failures, fault_hours: FaultHours, answer: Answer) -> Row:
    found = answer.restoration
    assert found
    restorer, branches = found.restorer, found.outage.branches
    rate, repair_h = failures.rate[branches].sum(), failures.repair_h[branches].max()
    is_hit, without_limits_h = fault_hours(branches)
    back_h, is_off = np.zeros_like(without_limits_h), np.zeros_like(is_hit)

    # Whoever a limit keeps off with the switches that are of use by some time waits for the next.
    times_h = fault_hours.times_h[fault_hours.times_h < repair_h]
    needed_h = times_h[np.isclose(times_h[:, None], np.unique(without_limits_h)).any(axis=1)]
    if len(times_h) > settings.MOST_STAGES + 1:
        shares = np.linspace(0, 1, settings.MOST_STAGES + 1)
        times_h = np.union1d(needed_h, np.quantile(times_h, shares, method="lower"))
    slowest_h = restorer.switching_h[answer.grid.switching.isolates].max(initial=0.0)
    for start, end in zip(times_h, [*times_h[1:], repair_h], strict=False):
        if start >= slowest_h:
            is_off = _held_off(found)
        elif start in needed_h or is_off.any():
            options = answer.task.options._replace(max_operations=None)
            request = Request(found.outage, options, within_h=start, explains=True)
            is_off = _held_off(restorer.work_out(request))
        back_h[is_off] = end
    back_h[_held_off(found)] = repair_h

    added_h = np.where(back_h > without_limits_h * (1 + 1e-9), back_h - without_limits_h, 0.0)
    nodes = np.flatnonzero(added_h)
    return row_of(answer) | {
        "nodes": nodes,
        "added": rate * np.c_[~is_hit, added_h][nodes],
        "added_mwh": rate * added_h @ failures.load_mw,
        "cut_short": found.cut_short or time.monotonic() > answer.task.options.deadline,
    }
