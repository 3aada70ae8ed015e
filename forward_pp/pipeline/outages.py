"""Turn an outage that the engine has worked out into an answer that pandapower confirms."""

from dataclasses import replace

import numpy as np

from forward_pp import settings
from forward_pp._errors import DivergenceError
from forward_pp._words import Words
from forward_pp.engines.protocol import UNSERVED, VIOLATION
from forward_pp.explain.findings import Finding, in_its_case
from forward_pp.explain.outage import LIMIT, Cause, limit_in_the_way
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.isolation import Outage
from forward_pp.model.network import TOLERANCE, WATT
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.plan import Plan
from forward_pp.pipeline.restoration import Request, Restoration, Restorer
from forward_pp.pipeline.stages import in_stages, quicker_times_h
from forward_pp.pipeline.task import Task
from forward_pp.pipeline.verify import Outcome
from forward_pp.search.objective import best_of


def restored(restorer: Restorer, outage: Outage, task: Task | None = None) -> Answer:
    """`task` is the restorer's own, unless a row of a table is given less time or no pandapower."""
    restorer = restorer.in_live_state(outage)
    task = replace(task or restorer.task, grid=restorer.task.grid)
    request, found = Request(outage, task.options), None
    if restorer.planned:
        request, found = _safest_plan_for_work(restorer, request)
    # Load that the model gets wrong is invisible once it has no supply, so compare before too.
    if not (mismatch := task.before.provisional.mismatch):
        found = found or in_stages(restorer.work_out(request), request)
        if task.confirms:
            after = found.after.confirmed()
            pick_up = after if found.pick_up is found.after else found.pick_up.confirmed()
            found = replace(found, after=after, pick_up=pick_up)
        if not (task.confirms and (mismatch := found.after.mismatch or found.pick_up.mismatch)):
            return _answer(task, found, None)
    task = replace(task, unconfirmed_findings=None)
    found = restorer.work_out(request._replace(thorough=True))
    found = _choice_of_pandapower(_with_section_out(task, found), found)
    if not restorer.planned and len(quicker_times_h(found)):
        found = replace(found, why_no_stages="pandapower had to choose among the candidates")
    return _answer(task, _with_generators_back(found), mismatch)


def broken_once_isolated(found: Restoration, confirms: bool) -> Words:
    """Name the worst limit that the fault itself breaks, until the plan relieves it."""
    first, task = found.all_stages[0], found.restorer.task
    if task.cases.are_few and not (confirms or first.is_strained):
        return ()  # the region alone has shown that, which spares a power flow of the whole grid
    cases = task.cases.curtailed(np.where(first.tripped, 0.0, 1.0))
    isolated = Outcome(task.grid, cases, first.isolated, confirms).load_flow
    if not isolated.converged:
        return ("the power flow has no solution",)
    worse = isolated.worse_than_all([task.before.provisional.load_flow, found.pick_up.load_flow])
    return in_its_case(worse[0], cases) if worse else ()


def _answer(task: Task, found: Restoration, mismatch: Finding | None) -> Answer:
    if not found.after.load_flow.converged:
        solver = task.grid.power_flow.solver
        raise DivergenceError(f"{solver} does not converge on any restoration that was tried")
    return Answer(_with_section_out(task, found), found.after, mismatch, restoration=found)


def _with_section_out(task: Task, found: Restoration) -> Task:
    """The reliability indices must not count on the isolated section as a tie."""
    if not task.objective.failures:
        return task
    grid = replace(task.grid, faulted_earlier=task.grid.faulted_earlier | found.section)
    return task.with_options(objective=replace(task.objective, grid=grid))


def _score(task: Task, found: Restoration, outcome: Outcome, supplied: Mask) -> Floats:
    """Return the metrics, counting only the violation that the outage adds."""
    metrics = task.metrics(outcome)
    metrics[UNSERVED] = found.restorer.weighted_load(found.unaffected)[~supplied].sum()
    metrics[VIOLATION] = outcome.load_flow.excess_over(task.before.load_flow)
    return metrics


def _choice_of_pandapower(task: Task, found: Restoration) -> Restoration:
    restorer, grid = found.restorer, task.grid

    def supplied_in(outcome: Outcome) -> Mask:
        return grid.supplied(outcome.states) & ~found.inside

    def score(one: Outcome) -> tuple[Floats, int]:
        return _score(task, found, one, supplied_in(one)), int((one.closed != found.isolated).sum())

    candidates = found.after.closed, found.isolated, *task.shortlist(found.runners_up)
    tried = [found.variant(one, found.pick_up_fractions) for one in candidates]
    best = best_of(task.objective, tried, score)
    supplied = supplied_in(best)
    causes = [one._replace(nodes=one.nodes & ~supplied) for one in found.causes]
    causes = [one for one in causes if one.nodes.any()]
    if (
        refused := found.supplied & ~supplied & (restorer.weighted_load(found.unaffected) > 0)
    ).any():
        causes.insert(0, Cause(refused, LIMIT, *limit_in_the_way(task, tried[0].load_flow)))
    return replace(found, pick_up=best, after=best, supplied=supplied, causes=causes)


def _with_generators_back(found: Restoration) -> Restoration:
    """All returning generators get the same output fraction: the most that breaks nothing more."""
    returning, before = found.returning, found.restorer.task.before

    def at(part: float) -> Restoration:
        fractions = np.where(returning, part, np.where(found.tripped, 1.0, found.pick_up_fractions))
        after = found.variant(found.after.closed, fractions)
        pick_up = found.pick_up if returning.any() else after
        return replace(found, final_fractions=fractions, after=after, pick_up=pick_up)

    if not found.tripped.any():
        return replace(found, final_fractions=found.pick_up_fractions)
    allowed = found.pick_up.load_flow.excess_over(before.load_flow) + TOLERANCE
    low, high, part, best = 0.0, 1.0, 1.0, at(0.0)
    for _ in range(settings.CURTAILING_HALVINGS if returning.any() else 0):
        if (trial := at(part)).after.load_flow.excess_over(before.load_flow) <= allowed:
            low, best = part, trial
        else:
            high = part
        if low == high:
            break
        part = (low + high) / 2
    return best


def _safest_plan_for_work(restorer: Restorer, request: Request) -> tuple[Request, Restoration]:
    """Plan work. A tie that cannot be closed first without harm is barred, to try without it."""
    task, most = restorer.task, request.options.max_operations
    tried: list[tuple[tuple, Request, Restoration]] = []
    while len(tried) < settings.PLANS_TRIED:
        found = restorer.work_out(request)
        plan = Plan(task, found.after, outage=found)
        if most is not None and len(plan.devices) > most:  # breakers open for a disconnector too
            if found.operations == len(found.isolating):
                raise restorer.too_few(most, len(plan.devices))
            options = request.options._replace(max_operations=found.operations - 1)
            request = request._replace(options=options)
            continue
        metrics = _score(_with_section_out(task, found), found, found.after, found.supplied)
        _, unserved, *objective = task.objective(metrics[None], np.array([len(plan.devices)]))[0]
        served = round(metrics[VIOLATION], 6), unserved
        harm = round(plan.cut_off_mw / WATT), bool(plan.flagged)
        tried.append(((served, harm, objective), request, found))
        if (tie := _tie_to_bar(found, plan)) is None or served > tried[0][0][0]:
            break
        request = request._replace(barred=(*request.barred, tie))
    return min(tried, key=lambda one: one[0])[1:]


def _tie_to_bar(found: Restoration, plan: Plan) -> int | None:
    """Choose the first tie closed at or after the first flagged step, or else the last closed."""
    switching = found.after.grid.switching
    closes = found.after.closed & ~switching.closed
    closings = [at for at, device in enumerate(plan.devices) if closes[device]]
    if not (plan.flagged and closings):
        return None
    step = next((at for at in closings if at >= plan.flagged[0]), closings[-1])
    return int(switching.branch[plan.devices[step]])
