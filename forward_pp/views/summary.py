"""A result in words: for a terminal, and for a notebook."""

from html import escape

import pandas as pd

from forward_pp import _words
from forward_pp._words import counted
from forward_pp.explain.findings import CRITICAL, shortened, verdict
from forward_pp.pipeline.answer import Answer
from forward_pp.views.wording import changes, confirmation, cost, extremes, particulars, set_points

SHOWN = 40  # rows of a table


def as_text(answer: Answer) -> str:
    loss, *others = changes(answer)
    lead, remarks = _lead_and_remarks(answer)
    lines = ["{}: {} -> {}, {}".format(*loss, confirmation(answer))]
    lines += ["{}: {} -> {}".format(*change) for change in others]
    if answer.dispatch and len(table := set_points(answer.dispatch)):
        remarks += [
            "Set points:",
            table.loc[:, (table != "").any()].head(SHOWN).to_string(index=False),
        ]
        if len(table) > SHOWN:
            remarks.append(
                f"This table leaves out {counted(len(table) - SHOWN, 'set point')}. The report and "
                "--json have them all."
            )
    return "\n".join([*lead, *lines, *remarks])


def as_html(answer: Answer) -> str:
    is_shown = 0 < answer.steps <= SHOWN
    plan = _table("Operations", _readable(answer)) if is_shown else ""
    lead, remarks = ("<br>".join(map(escape, lines)) for lines in _lead_and_remarks(answer))
    numbers = pd.DataFrame(changes(answer), columns=["", "Before", "After"])
    parts = [lead and f"<p><b>{lead}</b></p>", numbers.to_html(index=False, border=0)]
    parts += [f"<p>{remarks}</p>", plan]
    if answer.steps > SHOWN:
        parts.append("<p>The plan is long: see <code>result.operations</code>.</p>")
    if answer.dispatch and len(table := set_points(answer.dispatch)):
        parts.append(_table("Set points", table))
    for title, table in (("Curtailed", answer.curtailed), ("Broken limits", answer.violations)):
        parts.append(_table(title, table.round(4)) if len(table) else "")
    # These classes stop a notebook from typesetting the text between two $ signs in a name.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(filter(None, parts)) + "</div>"


def _lead_and_remarks(answer: Answer) -> tuple[list[str], list[str]]:
    """The verdict leads if anything in it is critical, and otherwise follows the numbers."""
    findings, lines = [*shortened(answer.findings)], [*map(_words.as_text, verdict(answer))]
    lead, lines = (lines, []) if findings and findings[0].severity == CRITICAL else ([], lines)
    if answer.dispatch:  # an OPF is run for the money
        lead += [cost(answer.dispatch), *(one.text for one in findings if one.kind == "saving")]
    others = (one.text for one in findings if one.severity != CRITICAL and one.kind != "saving")
    reclosings = answer.steps - answer.operations
    also = f", and {counted(reclosings, 'step')} to reclose after the trip" if reclosings else ""
    numbers = *extremes(answer), f"Operations: {answer.operations}{also}"
    return lead, [*numbers, *lines, *particulars(answer), *others]


def plan_as_text(answer: Answer) -> str:
    """Lay the plan out for a terminal, unless it is empty or long."""
    is_shown = 0 < answer.steps <= SHOWN
    return _readable(answer).to_string(index=False) if is_shown else ""


def curtailed_as_text(answer: Answer) -> str:
    table = answer.curtailed.round(4)
    return f"Curtailed:\n{table.to_string(index=False)}" if len(table) else ""


def _readable(answer: Answer) -> pd.DataFrame:
    plan, at_peak = answer.plan_table, " at peak" if len(answer.task.cases) > 1 else ""
    interrupted = plan["interrupted_mw"].map(lambda mw: f"{mw:.4g}" if mw else "")
    table = pd.DataFrame(
        {
            "Step": plan.index,
            "Action": plan["action"],
            "Element": plan["element_type"] + " " + plan["element_index"].astype(str),
            "Name": plan["name"],
            "Loss, kW": (1000 * plan["loss_mw"]).map("{:.2f}".format),
            "Lowest voltage, p.u.": plan["min_vm_pu"].map("{:.4f}".format),
            "Highest loading, %": plan["max_loading_percent"].map("{:.1f}".format),
            f"Interrupted{at_peak}, MW": interrupted,
            "Time, h": plan["time_h"].map("{:.3g}".format) if plan["time_h"].nunique() > 1 else "",
            "Fault level, kA": plan["max_ikss_ka"].map(lambda ka: f"{ka:.2f}" if ka > 0 else ""),
            "Figures by": plan["confirmed"].map({True: "pandapower", False: "forward-pp"}),
            "Location": plan["location"],
            "Warning": plan["warning"],
        }
    )
    if plan["confirmed"].all():
        del table["Figures by"]
    return table.loc[:, (table != "").any()]


def _table(title: str, table: pd.DataFrame) -> str:
    return f"<p><b>{title}</b></p>" + table.to_html(index=False, border=0, max_rows=SHOWN)
