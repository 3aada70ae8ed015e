"""A result in words: for a terminal, and for a notebook."""

from collections.abc import Iterator
from html import escape

import pandas as pd

from forward_pp._words import abridged
from forward_pp.answers.answer import Answer, OverTime
from forward_pp.views.wording import changes, confirmation, extremes, particulars, verdict

SHOWN = 40  # rows of a table
SHOWN_BREACHES = 5


def as_text(answer: Answer) -> str:
    loss, *others = changes(answer)
    lines = ["{}: {} -> {}, {}".format(*loss, confirmation(answer))]
    lines += ["{}: {} -> {}".format(*figure) for figure in others]
    return "\n".join([*lines, *_remarks(answer, SHOWN_BREACHES)])


def as_html(answer: Answer) -> str:
    figures = pd.DataFrame(changes(answer), columns=["", "Before", "After"])
    parts = [figures.to_html(index=False, border=0)]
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


def _remarks(answer: Answer, breaches: int) -> Iterator[str]:
    yield from extremes(answer)
    yield f"Operations: {answer.operations}"
    yield verdict(answer)
    yield from _worst_breaches(answer, breaches)
    yield from (f"Not checked: {what}" for what in answer.unchecked)
    if len(unsupplied := answer.unserved):
        yield f"Unserved: {answer.unserved_mw:.4g} MW at bus {abridged(unsupplied.index.tolist())}"
    yield from (*particulars(answer), *answer.alerts)


def _worst_breaches(answer: Answer, most: int) -> Iterator[str]:
    breaches = answer.after.breaches
    for at in sorted(range(len(breaches)), key=lambda at: -breaches[at].excess)[:most]:
        when = f" at step {answer.breach_steps[at]}" if isinstance(answer, OverTime) else ""
        yield f"  {breaches[at]}{when}"
    if 0 < most < len(breaches):
        yield f"  and {len(breaches) - most} more"
