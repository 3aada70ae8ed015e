"""Planned work: of the ways to free a section, one whose every step is harmless."""

import numpy as np

from forward_pp import settings
from forward_pp._errors import InputError
from forward_pp.answers.answer import Restoration
from forward_pp.answers.outage import Outages, Outcome, Request
from forward_pp.answers.outage_plan import outage_plan
from forward_pp.answers.plan import Plan
from forward_pp.answers.restoration import confirmed
from forward_pp.model.network import WATT


def freeing(outages: Outages, request: Request) -> Restoration:
    """A tie that cannot be closed first without harm is barred, to see what can be done without."""
    most, requests = request.max_operations, [request]
    tried: list[tuple[tuple[float, ...], int, Request, Outcome]] = []
    while requests and len(tried) < settings.PLANS_TRIED:
        request = requests.pop(0)
        outcome = outages.work_out(request)
        plan = outage_plan(outages, outcome, trusts_engine=True)
        # Breakers that open only for a disconnector's sake count too.
        if most is not None and request.max_operations is not None and len(plan.devices) > most:
            if outcome.operations == len(outcome.isolating):
                raise InputError(
                    f"max_operations={most} is too few: it takes at least {len(plan.devices)} to "
                    "isolate the section"
                )
            requests.append(request._replace(max_operations=outcome.operations - 1))
            continue
        tried.append((_rank(outages, outcome, plan), len(tried), request, outcome))
        if (
            tried[-1][0][:2] <= tried[0][0][:2]
            and (tie := _tie_to_blame(outages, outcome, plan)) >= 0
        ):
            requests.append(request._replace(barred=(*request.barred, tie)))
    _, _, request, outcome = min(tried)
    return confirmed(outages, request, outcome)


def _rank(outages: Outages, outcome: Outcome, plan: Plan) -> tuple[float, ...]:
    added = sum(breach.excess for breach in outcome.after.worse_than(outages.grid.given.load_flow))
    dark = round(outages.worth[~outcome.lit].sum() / WATT)
    return (
        round(added, 6),
        dark,
        round(plan.cut_off_mw / WATT),
        bool(plan.suspects),
        len(plan.devices),
    )


def _tie_to_blame(outages: Outages, outcome: Outcome, plan: Plan) -> int:
    """The branch whose closing is nearest to the first step that needs care, or -1."""
    devices, switching = np.array(plan.devices, np.int64), outages.grid.switching
    closings = np.flatnonzero(outcome.closed[devices] & ~switching.closed[devices])
    if not (plan.suspects and len(closings)):
        return -1
    return int(
        switching.branch[devices[closings[np.abs(closings - plan.suspects[0] - 0.1).argmin()]]]
    )
