"""The sentences and figures that the summary, the pictures' titles and the report share."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from forward_pp._words import abridged, counted
from forward_pp.answers.aims import NAMED
from forward_pp.answers.answer import Answer, Dispatch, OverTime, Reconfiguration
from forward_pp.search.aim import Aim

# For each limit: the title and the layout of the figure of the same name, which it bounds.
EXTREMES = {
    "max_vm_pu": ("Highest voltage", "{:.4f} p.u."),
    "min_vm_pu": ("Lowest voltage", "{:.4f} p.u."),
    "max_loading_percent": ("Highest loading", "{:.1f} %"),
}
Change = tuple[str, str, str]  # a title, before, and after


def from_to(texts: Iterable[str]) -> str:
    """Before and after, or only one if they read the same."""
    return " → ".join(dict.fromkeys(texts))


def loss_title(answer: Answer | None) -> str:
    return f"Mean loss over {answer.steps} steps" if isinstance(answer, OverTime) else "Loss"


def confirmation(answer: Answer) -> str:
    if isinstance(answer, OverTime) and len(answer.checked) < answer.steps:
        return f"with {len(answer.checked)} steps confirmed by runpp"
    return f"confirmed by {answer.grid.solver}"


def changes(answer: Answer, *limits: str) -> list[Change]:
    """The loss, the extremes that these limits bound, and the aim's figures."""
    ends = answer.before, answer.after
    was, is_now = (one.shown("loss_mw", "{:.2f} kW", 1000) for one in ends)
    rows = [(loss_title(answer), was, is_now)]
    for limit in limits or ("min_vm_pu", "max_loading_percent"):
        title, layout = EXTREMES[limit]
        was, is_now = (one.shown(limit, layout) for one in ends)
        rows.append((title, was, is_now))
    return [*rows, *aim_changes(answer)]


def aim_changes(answer: Answer) -> Iterator[Change]:
    """Those with a price that are not shown anyway, and the priced sum."""
    if not (isinstance(answer, Reconfiguration) and isinstance(aim := answer.objective, Aim)):
        return
    before, after = answer.aim_figures

    def shown(layout: str, *values: Any) -> tuple[str, str]:
        was, is_now = ("no solution" if math.isnan(one) else layout.format(one) for one in values)
        return was, is_now

    for name, (column, title, layout, *_) in NAMED.items():
        if aim.prices[column] and name not in ("loss", "loading"):
            yield title, *shown(layout, before[column], after[column])
    if np.count_nonzero([*aim.prices, aim.per_operation]) > 1:
        yield "Priced sum", *shown("{:.6g}", *answer.objective_values)


def extremes(answer: Answer, arrow: str = "->") -> Iterator[str]:
    after, named = answer.after, answer.grid.label_and_name
    if after.max_loading_percent > 0:
        yield f"Most loaded: {named(*after.most_loaded)}"
    if worst := answer.critical_bus:
        limit = f" (limit {worst.limit_pu:g})" if math.isfinite(worst.limit_pu) else ""
        yield f"Worst voltage: {named('bus', worst.row)}, at {worst.vm_pu:.4f} p.u.{limit}"
    if after.by_phase:
        was, (percent, bus) = answer.before.unbalance[0], after.unbalance
        before = f"{was:.2f} %" if answer.before.converged else "no solution"
        yield f"Highest voltage unbalance: {before} {arrow} {percent:.2f} %, at {named('bus', bus)}"


def particulars(answer: Answer) -> Iterator[str]:
    if isinstance(answer, OverTime):
        yield f"Steps solved by runpp: {abridged(answer.checked, 24)}"
    if isinstance(answer, Dispatch):
        yield f"OPF cost: {answer.cost:.6g}"
    if isinstance(answer, Reconfiguration) and answer.search.asked_for_proof:
        yield from _model_figures(answer)
    yield from (*answer.notes, *answer.plan_notes, *answer.side_effects)


def _model_figures(answer: Reconfiguration) -> Iterator[str]:
    cost, bound = 1000 * answer.model_cost_mw(answer.states), 1000 * answer.model_bound_mw
    gap = 100 * (cost - bound) / cost if cost > 0 and math.isfinite(cost) else 0.0
    verdict = "proved optimal" if answer.proved_optimal else f"gap {gap:.1f} %"
    if (budget := answer.search.max_operations) is not None:
        verdict += f" within {counted(budget, 'operation')}"
    yield f"Model at 1 p.u., not the AC loss: cost {cost:.2f} kW, bound {bound:.2f} kW, {verdict}"
    costs = (
        f"{name} {1000 * answer.model_cost_mw(states):.2f} kW"
        for name, states, _ in answer.search.stages
    )
    yield f"Model cost by stage: {', '.join(costs)}"


def verdict(answer: Answer) -> str:
    if answer.after.breaches:
        when = ""
        if isinstance(answer, OverTime):
            when = f", at {answer.steps_in_breach} of {answer.steps} steps"
            if len(answer.checked) < answer.steps:
                when = f" on the steps solved by runpp; broken{when[1:]} in all"
        return f"Limits broken: {len(answer.after.breaches)}{when}"
    if answer.carried_taps.breaks_the_end:
        return "Limits: met, but not at the taps that the plan's steps lead to"
    too_soon = isinstance(answer, Dispatch) and answer.harm_of_dispatching_first
    if too_soon or answer.plan.breaks_a_limit or answer.carried_taps.breaks_a_step:
        return "Limits: met at the end, but not at every step of the plan"
    return "Limits: met, as far as checked" if answer.unchecked else "Limits: all met"
