"""A result in words: for a terminal, and for a notebook."""

import math
from collections.abc import Iterator
from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from forward_pp._errors import counted, some

if TYPE_CHECKING:
    from forward_pp.result import Result

SHOWN = 40  # rows of a table
SHOWN_BREACHES = 5


def as_text(result: "Result") -> str:
    (loss, *others), over_time = _figures(result), result._outcome.over_time
    source = "confirmed by runpp"
    if over_time and len(over_time.checked) < over_time.steps:
        source = f"with {len(over_time.checked)} steps confirmed by runpp"
    lines = ["{}: {} -> {}, {}".format(*loss, source)]
    lines += ["{}: {} -> {}".format(*figure) for figure in others]
    return "\n".join([*lines, *_remarks(result, SHOWN_BREACHES)])


def as_html(result: "Result") -> str:
    figures = pd.DataFrame(_figures(result), columns=["", "Before", "After"])
    parts = [figures.to_html(index=False, border=0)]
    parts.append("<p>" + "<br>".join(escape(remark) for remark in _remarks(result, 0)) + "</p>")
    if 0 < result._outcome.operations <= SHOWN:
        parts.append(_table("Operations", _readable(result.operations)))
    elif result._outcome.operations:
        parts.append("<p>The plan is long: see <code>result.operations</code>.</p>")
    if not result.feasible:
        parts.append(_table("Broken limits", result.violations.round(4)))
    # These classes stop a notebook from typesetting the text between two $ signs in a name.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def plan_as_text(result: "Result") -> str:
    return _readable(result.operations).to_string(index=False)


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
            "Location": plan["location"],
            "Warning": plan["warning"],
        }
    )
    return table.loc[:, (table != "").any()]


def _table(title: str, table: pd.DataFrame) -> str:
    return f"<p><b>{title}</b></p>" + table.to_html(index=False, border=0, max_rows=SHOWN)


def _figures(result: "Result") -> list[tuple[str, str, str]]:
    over_time = result._outcome.over_time
    loss = f"Mean loss over {over_time.steps} steps" if over_time else "Loss"
    rows = (
        (loss, "loss_mw", 1000, "{:.2f} kW"),
        ("Lowest voltage", "min_vm_pu", 1, "{:.4f} p.u."),
        ("Highest loading", "max_loading_percent", 1, "{:.1f} %"),
    )
    figures = []
    for title, figure, scale, layout in rows:
        before, after = (
            layout.format(scale * getattr(reading, figure)) if reading.converged else "no solution"
            for reading in (result._before, result._after)
        )
        figures.append((title, before, after))
    return figures


def _remarks(result: "Result", breaches: int) -> Iterator[str]:
    outcome = result._outcome
    yield f"Operations: {outcome.operations}"
    yield from _verdict(result, breaches)
    if len(dark := result.unserved):
        yield f"Unserved: {result.unserved_mw:.4g} MW at bus {some(dark.index.tolist())}"
    if outcome.over_time:
        yield f"Steps solved by runpp: {some(outcome.over_time.checked, 24)}"
    if outcome.cost is not None:
        yield f"OPF cost: {outcome.cost:.6g}"
    if outcome.found:
        cost, bound = 1000 * result.model_cost_mw, 1000 * result.model_bound_mw
        gap = 100 * (cost - bound) / cost if cost > 0 and math.isfinite(cost) else 0.0
        verdict = "proved optimal" if result.proved_optimal else f"gap {gap:.1f} %"
        if (budget := outcome.found.max_operations) is not None:
            verdict += f" within {counted(budget, 'operation')}"
        yield (
            f"Model at 1 p.u., not the AC loss: cost {cost:.2f} kW, bound {bound:.2f} kW, {verdict}"
        )
        costs = (
            f"{stage.name} {1000 * result._model_cost_mw(stage.states):.2f} kW"
            for stage in outcome.found.stages
        )
        yield f"Model cost by stage: {', '.join(costs)}"
    yield from result.notes


def _verdict(result: "Result", breaches: int) -> Iterator[str]:
    if not result.feasible:
        over_time = result._outcome.over_time
        when = f", at {over_time.steps_in_breach} of {over_time.steps} steps" if over_time else ""
        if over_time and len(over_time.checked) < over_time.steps:
            when = f" on the steps solved by runpp; broken{when[1:]} in all"
        yield f"Limits broken: {len(result.violations)}{when}"
        yield from _worst_breaches(result.violations, breaches)
    elif result._plan.breaks_a_limit:
        yield "Limits: met at the end, but not at every step of the plan"
    else:
        yield "Limits: met, as far as checked" if result.unchecked else "Limits: all met"
    for what in result.unchecked:
        yield f"Not checked: {what}"


def _worst_breaches(violations: pd.DataFrame, most: int) -> Iterator[str]:
    for row in violations.nlargest(most, "excess").itertuples():
        when = f" at step {row.step}" if "step" in violations else ""
        element = f"{row.element_type} {row.element_index}"
        yield f"  {element}: {row.value:.5g} against {row.limit} {row.allowed:.5g}{when}"
    if 0 < most < len(violations):
        yield f"  and {len(violations) - most} more"
