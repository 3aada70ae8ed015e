"""The report of an outage study: which outages leave load unsupplied, where they are, and why."""

from typing import Any, NamedTuple

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import InputError
from forward_pp._words import abridged
from forward_pp.adapter.grid import Grid
from forward_pp.files.failures import PathLike
from forward_pp.files.writing import REPORT_SUFFIXES, check_writable
from forward_pp.model.network import WATT
from forward_pp.pipeline.sweep import unchecked_in
from forward_pp.pipeline.task import read
from forward_pp.views.layers import NUMBERED_OUTAGES, Flagged
from forward_pp.views.report.frame import write_page
from forward_pp.views.report.map_data import map_data
from forward_pp.views.report.page import grid_name, limit_terms, never_checked
from forward_pp.views.report.plain import called, plain_words
from forward_pp.views.report.tables import number
from forward_pp.views.scene import scene_of_grid
from forward_pp.views.style import BROKEN, FAILED, UNSUPPLIED

POWERS = {
    "load_tripped_mw": "Tripped, MW",
    "load_lost_mw": "Lost after isolation, MW",
    "load_restored_mw": "Restored, MW",
    "unserved_mw": "Unserved, MW",
}
TEXTS = ("binding_limit", "broken_once_isolated", "error", "unchecked", "notes")
# Whether each sorts upwards, once rounding errors are gone. A failed outage comes last.
WORST_FIRST = {
    "unserved_mw": False,
    "broken": False,
    "max_loading_percent": False,
    "min_vm_pu": True,
}


class Row(NamedTuple):
    element: Flagged
    name: str
    figures: list[str]
    why: str
    warning: str
    estimated: bool  # it has figures, and pandapower has not confirmed them


def write_outage_report(
    net: pandapowerNet, table: pd.DataFrame, path: PathLike, **options: Any
) -> None:
    """Write the report of `table`, which `outage_study` has returned for this net and options."""
    check_writable(path, REPORT_SUFFIXES)
    task = read(net, in_outage=True, **options)
    grid, terms, powers = task.grid, [*limit_terms(task.grid, task.grid.net)], POWERS
    if task.normal_limits:
        terms.append(("These limits", "are the net’s N-1 limits"))
    if len(task.cases) > 1:
        labels = abridged(task.cases.labels.tolist())
        terms.append(("Load cases", f"{labels}. Loads are their means, except for the peak."))
        powers = POWERS | {"max_unserved_mw": "Peak unserved, MW"}
    table = table.fillna(dict.fromkeys(TEXTS, ""))
    table = table.assign(
        unsupplied=table["unserved_mw"] > WATT,
        ends_broken=(ends_broken := ~table["feasible"].fillna(True).astype(bool)),
        broken=ends_broken | (table["broken_once_isolated"] != ""),
        failed=table["error"] != "",
    )
    is_listed = table["unsupplied"] | table["broken"] | table["failed"]
    listed = table[is_listed].sort_values(
        [*WORST_FIRST],
        ascending=[*WORST_FIRST.values()],
        key=lambda one: one.astype(float).round(6),
    )
    scene, rows = scene_of_grid(grid), [_row(grid, one, powers) for one in listed.itertuples()]
    title = f"Outage study: {grid_name(scene)}"
    curtailing = table[~is_listed & (table["curtailed_mw"] > 0)]
    write_page(
        path,
        "outage_page.html",
        title,
        studied=len(table),
        totals={
            name: int(table[name].sum()) for name in ("unsupplied", "broken", "failed", "confirmed")
        },
        broken_before=bool(scene.shown.load_flow.breaches),
        curtailing=[called(grid, *_find(grid, one)) for one in curtailing.itertuples()],
        terms=terms,
        headings=[*powers.values(), "Operations"],
        rows=rows,
        numbered=NUMBERED_OUTAGES,
        unchecked=[*map(plain_words, unchecked_in(table["unchecked"])), never_checked(grid)],
        notes=_notes(grid, listed),
        other_notes=_notes(grid, table[~is_listed]),
        map=map_data(scene, [], [row.element for row in rows]),
    )


def _find(grid: Grid, outage: Any) -> tuple[str, int]:
    """Return the table and the position of an outage's element."""
    table, index = outage.element_type, outage.element_index
    if index not in grid.net[table].index:
        raise InputError(f"{table} {index} is not in this net: give the net that was studied")
    return table, grid.net[table].index.get_loc(index)


def _row(grid: Grid, outage: Any, powers: dict[str, str]) -> Row:
    table, row = _find(grid, outage)
    element = Flagged(
        table, row, FAILED if outage.failed else UNSUPPLIED if outage.unsupplied else BROKEN
    )
    figures = [number(getattr(outage, column), ".4g") for column in powers]
    figures.append("–" if pd.isna(outage.operations) else str(outage.operations))
    why, name = plain_words(outage.binding_limit), called(grid, table, row)
    estimated = not (outage.confirmed or outage.failed)
    return Row(element, name, figures, why[:1].upper() + why[1:], _warning(outage), estimated)


def _warning(outage: Any) -> str:
    if outage.failed:
        return f"This outage could not be calculated: {plain_words(outage.error)}"
    meanwhile = plain_words(outage.broken_once_isolated)
    sentences = (
        meanwhile and f"Until the plan relieves it, {meanwhile}.",
        outage.ends_broken and _broken_afterwards(outage),
        outage.curtailed_mw > WATT and f"The plan curtails {outage.curtailed_mw:.4g} MW.",
    )
    return " ".join(filter(None, sentences))


def _broken_afterwards(outage: Any) -> str:
    if pd.isna(outage.min_vm_pu):
        return "The power flow has no solution afterwards."
    # The table does not say which limit it is.
    found = f"The lowest voltage is {outage.min_vm_pu:.4f} p.u."
    if pd.notna(outage.max_loading_percent):
        found += f", and the highest loading is {outage.max_loading_percent:.1f} %."
    return f"A limit is broken afterwards. {found}"


def _notes(grid: Grid, outages: pd.DataFrame) -> list[tuple[str, str]]:
    """Return each note once, after the outages that it is about."""
    about: dict[str, list[str]] = {}
    for outage in outages.itertuples():
        about.setdefault(outage.notes, []).append(called(grid, *_find(grid, outage)))
    return [(", ".join(own), plain_words(text)) for text, own in about.items() if text]
