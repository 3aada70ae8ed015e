"""A result in words: for a terminal, and for a notebook."""

import math
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from forward_pp._errors import abridged, counted
from forward_pp.answers.aims import NAMED
from forward_pp.answers.answer import Answer, Dispatch, OverTime, Reconfiguration
from forward_pp.search.aim import Aim

SHOWN = 40  # rows of a table
SHOWN_BREACHES = 5


def as_text(answer: Answer) -> str:
    loss, *others = figures(answer)
    lines = ["{}: {} -> {}, {}".format(*loss, confirmation(answer))]
    lines += ["{}: {} -> {}".format(*figure) for figure in others]
    return "\n".join([*lines, *_remarks(answer, SHOWN_BREACHES)])


def confirmation(answer: Answer) -> str:
    if isinstance(answer, OverTime) and len(answer.checked) < answer.steps:
        return f"with {len(answer.checked)} steps confirmed by runpp"
    return f"confirmed by {answer.grid.solver}"


def as_html(answer: Answer) -> str:
    changes = pd.DataFrame(figures(answer), columns=["", "Before", "After"])
    parts = [changes.to_html(index=False, border=0)]
    parts.append("<p>" + "<br>".join(escape(remark) for remark in _remarks(answer, 0)) + "</p>")
    if 0 < answer.operations <= SHOWN:
        parts.append(_table("Operations", _readable(answer.plan.table)))
    elif answer.operations:
        parts.append("<p>The plan is long: see <code>result.operations</code>.</p>")
    if len(curtailed := answer.curtailed):
        parts.append(_table("Curtailed", curtailed.round(4)))
    if answer.after.breaches:
        parts.append(_table("Broken limits", answer.violations.round(4)))
    # These classes stop a notebook from typesetting the text between two $ signs in a name.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def plan_as_text(answer: Answer) -> str:
    """Empty for a plan that is empty or long."""
    is_shown = 0 < answer.operations <= SHOWN
    return _readable(answer.plan.table).to_string(index=False) if is_shown else ""


def curtailed_as_text(answer: Answer) -> str:
    table = answer.curtailed.round(4)
    return f"Curtailed:\n{table.to_string(index=False)}" if len(table) else ""


def _readable(plan: pd.DataFrame) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "Step": plan.index,
            "Action": plan["action"],
            "Element": plan["element_type"] + " " + plan["element_index"].astype(str),
            "Name": plan["name"],
            "Loss, kW": (1000 * plan["loss_mw"]).map("{:.2f}".format),
            "Lowest voltage, p.u.": plan["min_vm_pu"].map("{:.4f}".format),
            "Highest loading, %": plan["max_loading_percent"].map("{:.1f}".format),
            "Interrupted, MW": plan["interrupted_mw"].map(lambda mw: f"{mw:.4g}" if mw else ""),
            "Figures by": plan["confirmed"].map({True: "pandapower", False: "engine"}),
            "Location": plan["location"],
            "Warning": plan["warning"],
        }
    )
    if plan["confirmed"].all():
        del table["Figures by"]
    return table.loc[:, (table != "").any()]


def _table(title: str, table: pd.DataFrame) -> str:
    return f"<p><b>{title}</b></p>" + table.to_html(index=False, border=0, max_rows=SHOWN)


def figures(answer: Answer) -> list[tuple[str, str, str]]:
    loss = f"Mean loss over {answer.steps} steps" if isinstance(answer, OverTime) else "Loss"
    rows: tuple[tuple, ...] = (
        (loss, "loss_mw", "{:.2f} kW", 1000),
        ("Lowest voltage", "min_vm_pu", "{:.4f} p.u.", 1),
        ("Highest loading", "max_loading_percent", "{:.1f} %", 1),
    )
    before, after = answer.before.shown, answer.after.shown
    return [*((title, before(*how), after(*how)) for title, *how in rows), *aim_figures(answer)]


def aim_figures(answer: Answer) -> Iterator[tuple[str, str, str]]:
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


def extremes(answer: Answer) -> Iterator[str]:
    grid, after = answer.grid, answer.after

    def named(table: str, row: int) -> str:
        name = grid.names(table)[row]
        return grid.label(table, row) + (f" ({name})" if name else "")

    if after.max_loading_percent > 0:
        yield f"Most loaded: {named(*after.most_loaded)}"
    yield f"Worst voltage: {named('bus', after.worst_bus)}, at {after.worst_vm_pu:.4f} p.u."
    if after.by_phase:
        was, (percent, bus) = answer.before.unbalance[0], after.unbalance
        before = f"{was:.2f} %" if answer.before.converged else "no solution"
        yield f"Highest voltage unbalance: {before} -> {percent:.2f} %, at {named('bus', bus)}"


def _remarks(answer: Answer, breaches: int) -> Iterator[str]:
    yield from extremes(answer)
    yield f"Operations: {answer.operations}"
    yield verdict(answer)
    yield from _worst_breaches(answer, breaches)
    yield from (f"Not checked: {what}" for what in answer.unchecked)
    if len(dark := answer.unserved):
        yield f"Unserved: {dark.load_mw.sum():.4g} MW at bus {abridged(dark.index.tolist())}"
    yield from (*particulars(answer), *answer.alerts)


def particulars(answer: Answer) -> Iterator[str]:
    if isinstance(answer, OverTime):
        yield f"Steps solved by runpp: {abridged(answer.checked, 24)}"
    if isinstance(answer, Dispatch):
        yield f"OPF cost: {answer.cost:.6g}"
    if isinstance(answer, Reconfiguration) and answer.search.asked_for_proof:
        yield from _model_figures(answer)
    yield from (*answer.notes, *answer.side_effects)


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
    if answer.plan.breaks_a_limit:
        return "Limits: met at the end, but not at every step of the plan"
    return "Limits: met, as far as checked" if answer.unchecked else "Limits: all met"


def _worst_breaches(answer: Answer, most: int) -> Iterator[str]:
    breaches = answer.after.breaches
    for at in sorted(range(len(breaches)), key=lambda at: -breaches[at].excess)[:most]:
        when = f" at step {answer.breach_steps[at]}" if isinstance(answer, OverTime) else ""
        yield f"  {breaches[at]}{when}"
    if 0 < most < len(breaches):
        yield f"  and {len(breaches) - most} more"
