"""Bring back first what the quick switches can, and then the rest."""

from dataclasses import replace

import numpy as np

from forward_pp import settings
from forward_pp.flow.problem import Floats
from forward_pp.model.network import WATT
from forward_pp.pipeline.plan import Plan
from forward_pp.pipeline.restoration import Request, Restoration
from forward_pp.search.objective import most_load

SAME_CURTAILMENT = 1e-3  # in the sum of the output fractions


def quicker_times_h(found: Restoration) -> Floats:
    """List the switching times below that of the slowest switch that a restoration needs."""
    times_h, switching = found.restorer.switching_h, found.restorer.task.grid.switching
    slowest_h = times_h[found.after.closed != found.start].max(initial=0.0)
    return np.unique(times_h[switching.isolates & (times_h < slowest_h)])


def in_stages(direct: Restoration, request: Request) -> Restoration:
    """Put earlier stages in front of a restoration, as far as the budget of operations allows."""
    restorer, options = direct.restorer, request.options
    if not len(sooner := quicker_times_h(direct)):
        return direct
    if options.objective.per_operation and not options.objective.counts_only_operations:
        return replace(direct, why_no_stages="the objective has a price for each operation")
    if len(sooner) > settings.MOST_STAGES:
        sooner = np.quantile(sooner, np.linspace(0, 1, settings.MOST_STAGES), method="lower")
    worth = restorer.weighted_load(direct.unaffected)
    stages: list[Restoration] = []

    def continued(within_h: float) -> Restoration:
        start, tripped = (stages[-1].after.closed, stages[-1].tripped) if stages else (None, None)
        unlimited = options._replace(objective=most_load, max_operations=None)
        return restorer.work_out(
            Request(request.outage, unlimited, within_h=within_h, start=start, tripped=tripped)
        )

    supplied = restorer.supplied & ~restorer.trip_zone(request.outage)
    for within_h in sooner.tolist():
        stage = continued(within_h)
        # Nobody is to come back only to be cut off again, and no generator curtailed for a stage.
        is_kept = not worth[stage.supplied & ~direct.supplied].any()
        is_kept &= bool((stage.pick_up_fractions >= direct.pick_up_fractions)[~stage.tripped].all())
        if is_kept and worth @ stage.supplied > worth @ supplied + WATT:
            stages.append(stage)
            supplied = stage.supplied
    if not stages:
        return direct

    # Going on from the last stage saves undoing it. An objective wants its own end, though.
    ends = [direct]
    if (stages[-1].tripped != direct.tripped).any():  # they stay off until the switching is done
        ends = [restorer.work_out(request._replace(tripped=stages[-1].tripped))]
    if options.objective.counts_only_operations:
        ends.append(continued(np.inf))
    staged = [
        replace(end, stages=(*stages,))
        for end in ends
        if worth @ end.supplied > worth @ direct.supplied - WATT
        and not worth[supplied & ~end.supplied].any()
        and end.final_fractions.sum() >= direct.final_fractions.sum() - SAME_CURTAILMENT
    ]
    why = "less load or less generation would then be connected in the end"
    for one in sorted(staged, key=lambda one: one.operations):
        if options.max_operations is not None and one.operations > options.max_operations:
            why = f"that would take {one.operations} operations"
            break
        if not (steps := _flagged(one)) or steps <= _flagged(direct):
            return one
        why = "more steps would then break a limit or carry a warning"
    return replace(direct, why_no_stages=why)


def _flagged(found: Restoration) -> int:
    return len(Plan(found.restorer.task, found.after, outage=found).flagged)
