"""A study's table in words, for a terminal."""

import re

import pandas as pd

from forward_pp._words import abridged, counted
from forward_pp.explain.outage import BROKEN_BEFORE, EMERGENCY_LIMITS, STEPS_UNCHECKED
from forward_pp.model.network import WATT
from forward_pp.pipeline.sweep import unchecked_in
from forward_pp.views.report.plain import plain_words
from forward_pp.views.summary import SHOWN

OUTAGE_HEADINGS = {
    "name": "Name",
    "load_tripped_mw": "Tripped, MW",
    "load_lost_mw": "Lost after isolation, MW",
    "unserved_mw": "Unserved, MW",
    "max_unserved_mw": "Peak unserved, MW",
    "curtailed_mw": "Curtailed, MW",
    "operations": "Operations",
    "feasible": "Limits",
    "confirmed": "Figures by",
    "binding_limit": "Why load is not restored",
    "broken_once_isolated": "Until the plan relieves it",
    "error": "Error",
}
TRADE_OFF_HEADINGS = {
    "objective": "Objective",
    "loss_mw": "Loss, kW",
    "min_vm_pu": "Lowest voltage, p.u.",
    "max_loading_percent": "Highest loading, %",
    "saidi_h": "SAIDI, h",
    "feasible": "Limits",
}
HOSTING_HEADINGS = {
    "name": "Name",
    "initial_capacity_mw": "Before switching, MW",
    "capacity_mw": "Capacity, MW",
    "operations": "Operations",
    "binding_limit": "Limited by",
    "binding_case": "In load case",
    "confirmed": "Figures by",
    "error": "Error",
}
PLACEMENT_HEADINGS = {
    "ens_mwh": "Not supplied, MWh",
    "saidi_h": "SAIDI, h",
    "saifi": "SAIFI",
    "operations": "Operations",
    "switches": "Switches",
}
MOST_REMARKS = 12
# The notes of an outage that change what "limits met" means.
ON_THE_VERDICT = EMERGENCY_LIMITS, BROKEN_BEFORE.format("fault"), STEPS_UNCHECKED


def _laid_out(table: pd.DataFrame, headings: dict[str, str]) -> str:
    """Leave out the columns that are empty."""
    cells = table[list(headings)].round(4).astype(object)
    for column, words in (
        ("feasible", ("broken", "met")),
        ("confirmed", ("forward-pp", "pandapower")),
    ):
        if column in cells:
            cells[column] = cells[column].map(dict(zip((False, True), words, strict=True)))
    for column in cells.columns.intersection(["binding_limit", "broken_once_isolated"]):
        cells[column] = cells[column].map(plain_words, na_action="ignore")
    cells = cells.where(cells.notna(), "").rename(columns=headings).reset_index()
    return cells.loc[:, (cells != "").any()].to_string(index=False) if len(table) else ""


def _remarks(table: pd.DataFrame, rows_called: str, most: int | None = MOST_REMARKS) -> list[str]:
    """Give each sentence of the rows' `unchecked` and `notes` once, with the rows that have it."""
    rows: dict[str, list[object]] = {}
    texts = table.reindex(columns=["unchecked", "notes"]).fillna("")
    for label, unchecked, notes in texts.itertuples():
        sentences = [f"Not checked: {one}." for one in unchecked_in([unchecked])]
        for text in filter(None, [*sentences, *re.split(r"(?<=\.) (?=[A-Z])", notes)]):
            rows.setdefault(text, []).append(label)
    lines = [
        text if len(own) == len(table) else f"For {rows_called} {abridged(own, 5)}: {text}"
        for text, own in sorted(rows.items(), key=lambda one: -len(one[1]))
    ]
    if most and len(lines) > most:
        lines[most:] = [
            f"This list leaves out {counted(len(lines) - most, 'remark')}; -o writes them all."
        ]
    return lines


def outages_as_text(table: pd.DataFrame, has_load_cases: bool) -> str:
    failed, broken = table["error"] != "", ~table["feasible"].fillna(True)
    lines = [
        f"{counted(len(table), 'outage')}: {(table['unserved_mw'] > WATT).sum()} with load left "
        f"without supply, {broken.sum()} with limits broken in the final state, "
        f"{failed.sum()} not calculated",
        f"Confirmed by pandapower: {table['confirmed'].sum()}",
    ]
    if (is_strained := table["broken_once_isolated"].fillna("") != "").any():
        lines[1:1] = [
            f"Outages that break a limit until their plan relieves it: {is_strained.sum()}"
        ]
    solved = table[~failed]
    notes = [" ".join(one for one in ON_THE_VERDICT if one in own) for own in solved["notes"]]
    lines += _remarks(solved.assign(notes=notes), str(table.index.name))
    if len(solved):
        lines.append("Each outage has its own notes, which -o, --json and --report give in full.")
    if len(table) > SHOWN:
        lines.append(f"The worst {SHOWN} follow; -o writes them all.")
    if has_load_cases:
        lines.append("Loads are the means over the load cases, except for the peak.")
    else:
        table = table.assign(max_unserved_mw="")
    order = table.assign(failed=failed, broken=broken, strained=is_strained).sort_values(
        ["failed", "unserved_mw", "broken", "strained", "load_lost_mw"], ascending=False
    )
    return "\n".join([*lines, "", _laid_out(order.head(SHOWN), OUTAGE_HEADINGS)]).strip()


def trade_off_as_text(table: pd.DataFrame) -> str:
    """Show the budgets that gain anything, and then what their rows say in words."""
    gains = table.drop_duplicates("operations").set_index("operations").rename_axis("Operations")
    shown = _laid_out(gains.assign(loss_mw=1000 * gains["loss_mw"]), TRADE_OFF_HEADINGS)
    return "\n".join([shown, *_remarks(gains, "operations")])


def hosting_as_text(table: pd.DataFrame) -> str:
    lines = _remarks(table, "bus")
    if len(table) > SHOWN:
        lines.append(
            f"These are the {SHOWN} lowest of {len(table)} capacities; -o writes them all."
        )
    least = table.sort_values("capacity_mw", kind="stable", na_position="first").head(SHOWN)
    if not table["operations"].any():
        least = least.assign(initial_capacity_mw="", operations="")
    return "\n".join([_laid_out(least, HOSTING_HEADINGS), *lines])


def placement_as_text(table: pd.DataFrame) -> str:
    shown = table.assign(switches=[", ".join(map(str, one)) for one in table["switches"]])
    shown = shown if table["operations"].any() else shown.assign(operations="")
    # A remark on a single count may say what else has to be bought, so none is left out.
    return "\n".join([_laid_out(shown, PLACEMENT_HEADINGS), *_remarks(table, "count", None)])
