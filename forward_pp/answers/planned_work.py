"""Planned work: of the ways to free a section, one whose every step is harmless."""

import math
from typing import NamedTuple

from forward_pp import settings
from forward_pp._errors import InputError
from forward_pp.answers.answer import Restoration
from forward_pp.answers.outage import OutageSolver, Outcome, Request
from forward_pp.answers.outage_plan import outage_plan
from forward_pp.answers.plan import Plan
from forward_pp.answers.restoration import confirm
from forward_pp.model.network import WATT


class _Rank(NamedTuple):
    added_violation: float
    unsupplied: int  # in watts of worth
    interrupted: int
    needs_care: bool
    operations: int


def free_for_work(solver: OutageSolver, request: Request) -> Restoration:
    """A tie that cannot be closed first without harm is barred, to see what can be done without."""
    most = math.inf if request.max_operations is None else request.max_operations
    tried: list[tuple[_Rank, Request, Outcome]] = []
    while len(tried) < settings.PLANS_TRIED:
        outcome = solver.work_out(request)
        plan = outage_plan(solver, outcome, trusts_engine=True)
        if len(plan.devices) > most:  # by breakers that open only for a disconnector's sake
            if outcome.operations == len(outcome.isolating):
                raise InputError(
                    f"max_operations={most} is too few: it takes at least {len(plan.devices)} to "
                    "isolate the section"
                )
            request = request._replace(max_operations=outcome.operations - 1)
            continue
        tried.append((rank := _rank(solver, outcome, plan), request, outcome))
        first, tie = tried[0][0], _tie_to_blame(solver, outcome, plan)
        if tie is None or (rank.added_violation, rank.unsupplied) > (
            first.added_violation,
            first.unsupplied,
        ):
            break
        request = request._replace(barred=(*request.barred, tie))
    _, request, outcome = min(tried, key=lambda one: one[0])
    return confirm(solver, request, outcome)


def _rank(solver: OutageSolver, outcome: Outcome, plan: Plan) -> _Rank:
    return _Rank(
        added_violation=round(outcome.after.excess_over(solver.grid.base_case.load_flow), 6),
        unsupplied=round(solver.weighted_load[~outcome.supplied].sum() / WATT),
        interrupted=round(plan.cut_off_mw / WATT),
        needs_care=bool(plan.suspects),
        operations=len(plan.devices),
    )


def _tie_to_blame(solver: OutageSolver, outcome: Outcome, plan: Plan) -> int | None:
    """The branch that closes at the first step that needs care, or next, or else last before it."""
    switching = solver.grid.switching
    closes = outcome.closed & ~switching.closed
    closings = [at for at, device in enumerate(plan.devices) if closes[device]]
    if not (plan.suspects and closings):
        return None
    step = next((at for at in closings if at >= plan.suspects[0]), closings[-1])
    return int(switching.branch[plan.devices[step]])
