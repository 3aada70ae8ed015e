"""A result or a table in words: for a terminal, and for a notebook."""

from html import escape

import pandas as pd

from forward_pp import _words
from forward_pp._words import counted
from forward_pp.explain.findings import CRITICAL, shortened, verdict
from forward_pp.model.network import WATT
from forward_pp.pipeline.answer import Answer
from forward_pp.views.wording import changes, confirmation, extremes, particulars, set_points

SHOWN = 40  # rows of a table
OUTAGE_HEADINGS = {
    "name": "Name",
    "load_tripped_mw": "Tripped, MW",
    "load_lost_mw": "Lost, MW",
    "unserved_mw": "Unserved, MW",
    "curtailed_mw": "Curtailed, MW",
    "operations": "Operations",
    "feasible": "Limits",
    "confirmed": "Figures by",
    "binding_limit": "What keeps load dark",
    "error": "Error",
}
TRADE_OFF_HEADINGS = {
    "operations": "Operations",
    "objective": "Objective",
    "loss_mw": "Loss, kW",
    "min_vm_pu": "Lowest voltage, p.u.",
    "max_loading_percent": "Highest loading, %",
    "saidi_h": "SAIDI, h",
    "feasible": "Limits",
}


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
            remarks.append(f"And {len(table) - SHOWN} more: the report and --json have them all.")
    return "\n".join([*lead, *lines, *remarks])


def as_html(answer: Answer) -> str:
    is_shown = 0 < answer.steps <= SHOWN
    plan = _table("Operations", _readable(answer.plan_table)) if is_shown else ""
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
    others = (one.text for one in findings if one.severity != CRITICAL)
    reclosings = answer.steps - answer.operations
    also = f", and {counted(reclosings, 'step')} to reclose what has tripped" if reclosings else ""
    numbers = *extremes(answer), f"Operations: {answer.operations}{also}"
    return lead, [*numbers, *lines, *particulars(answer), *others]


def plan_as_text(answer: Answer) -> str:
    """Lay the plan out for a terminal, unless it is empty or long."""
    is_shown = 0 < answer.steps <= SHOWN
    return _readable(answer.plan_table).to_string(index=False) if is_shown else ""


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
            "Time, h": plan["time_h"].map("{:.3g}".format) if plan["time_h"].nunique() > 1 else "",
            "Fault level, kA": plan["max_ikss_ka"].map(lambda ka: f"{ka:.2f}" if ka > 0 else ""),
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


def outages_as_text(table: pd.DataFrame) -> str:
    failed, broken = table["error"] != "", ~table["feasible"].fillna(True)
    lines = [
        f"{counted(len(table), 'outage')}: {(table['unserved_mw'] > WATT).sum()} with load left "
        f"dark, {broken.sum()} with limits broken, {failed.sum()} not worked out",
        f"Confirmed by pandapower: {table['confirmed'].sum()}",
    ]
    unchecked = (what for row in table["unchecked"].dropna() for what in row.split("; ") if what)
    lines += [f"Not checked: {what}" for what in dict.fromkeys(unchecked)][:5]
    if len(table) > SHOWN:
        lines.append(f"The worst {SHOWN} follow; -o writes them all.")
    order = table.assign(failed=failed, broken=broken).sort_values(
        ["failed", "unserved_mw", "broken", "load_lost_mw"], ascending=False
    )
    worst = order[list(OUTAGE_HEADINGS)].head(SHOWN).round(4).astype(object)
    worst["feasible"] = worst["feasible"].map({True: "met", False: "broken"})
    worst["confirmed"] = worst["confirmed"].map({True: "pandapower", False: "engine"})
    worst = worst.where(worst.notna(), "").rename(columns=OUTAGE_HEADINGS).reset_index()
    shown = worst.loc[:, (worst != "").any()].to_string(index=False)
    return "\n".join([*lines, *(["", shown] if len(table) else [])])


def trade_off_as_text(table: pd.DataFrame) -> str:
    """Show the budgets that gain anything, and then what their rows say in words."""
    gains = table.drop_duplicates("operations")
    shown = gains[[*TRADE_OFF_HEADINGS]].assign(loss_mw=1000 * gains["loss_mw"])
    shown["feasible"] = shown["feasible"].map({True: "met", False: "broken"})
    lines = [shown.rename(columns=TRADE_OFF_HEADINGS).round(4).to_string(index=False)]
    for column, lead in (("unchecked", "not checked: "), ("notes", "")):
        for text, rows in gains[gains[column] != ""].groupby(column, sort=False):
            used = ", ".join(map(str, rows["operations"]))
            lines.append(f"With {used} operations: {lead}{text}")
    return "\n".join(lines)
