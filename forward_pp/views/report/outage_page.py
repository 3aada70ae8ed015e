"""The report of an outage study: which outages leave load dark, where they are, and why."""

from datetime import date
from importlib.metadata import version
from typing import Any, NamedTuple

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from plotly.offline import get_plotlyjs

from forward_pp._errors import InputError
from forward_pp.adapter.grid import Grid
from forward_pp.files.failures import PathLike
from forward_pp.files.writing import REPORT_SUFFIXES, check_writable, replacing
from forward_pp.pipeline.task import read
from forward_pp.views.layers import NUMBERED_OUTAGES, Flagged
from forward_pp.views.report.map_data import map_data
from forward_pp.views.report.page import TEMPLATES, grid_name, never_checked
from forward_pp.views.report.plain import called, plain_words
from forward_pp.views.report.tables import number
from forward_pp.views.scene import scene_of_grid
from forward_pp.views.style import BROKEN, DARK, FAILED

POWERS = {
    "load_tripped_mw": "Tripped, MW",
    "load_lost_mw": "Dark once isolated, MW",
    "load_restored_mw": "Restored, MW",
    "unserved_mw": "Unserved, MW",
}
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
    page = _page(read(net, in_outage=True, **options).grid, table).encode("utf-8", errors="replace")
    with replacing(path) as temporary:
        temporary.write_bytes(page)


def _page(grid: Grid, table: pd.DataFrame) -> str:
    table = table.fillna(dict.fromkeys(("binding_limit", "error", "unchecked", "notes"), ""))
    table = table.assign(
        dark=table["unserved_mw"] > 0,
        broken=~table["feasible"].fillna(True).astype(bool),
        failed=table["error"] != "",
    )
    is_listed = table["dark"] | table["broken"] | table["failed"]
    listed = table[is_listed].sort_values(
        [*WORST_FIRST],
        ascending=[*WORST_FIRST.values()],
        key=lambda one: one.astype(float).round(6),
    )
    scene, rows = scene_of_grid(grid), [_row(grid, one) for one in listed.itertuples()]
    title = f"Outage study: {grid_name(scene)}"
    curtailing = table[~is_listed & (table["curtailed_mw"] > 0)]
    return TEMPLATES.get_template("outage_page.html").render(
        title=title,
        title_in_css="".join(f"\\{ord(letter):06x}" for letter in title),
        studied=len(table),
        totals={name: int(table[name].sum()) for name in ("dark", "broken", "failed", "confirmed")},
        broken_before=bool(scene.shown.load_flow.breaches),
        curtailing=[called(grid, *_find(grid, one)) for one in curtailing.itertuples()],
        headings=[*POWERS.values(), "Operations"],
        rows=rows,
        numbered=NUMBERED_OUTAGES,
        unchecked=[
            *map(plain_words, filter(None, table["unchecked"].unique())),
            never_checked(grid),
        ],
        notes=_notes(rows, listed["notes"]),
        map=map_data(scene, [], [row.element for row in rows]),
        plotly=get_plotlyjs(),
        date=date.today().isoformat(),
        versions={name: version(name) for name in ("forward-pp", "pandapower")},
    )


def _find(grid: Grid, outage: Any) -> tuple[str, int]:
    """Return the table and the position of an outage's element."""
    table, index = outage.element_type, outage.element_index
    if index not in grid.net[table].index:
        raise InputError(f"{table} {index} is not in this net: give the net that was studied")
    return table, grid.net[table].index.get_loc(index)


def _row(grid: Grid, outage: Any) -> Row:
    table, row = _find(grid, outage)
    element = Flagged(table, row, FAILED if outage.failed else DARK if outage.dark else BROKEN)
    figures = [number(getattr(outage, column), ".4g") for column in POWERS]
    figures.append("–" if pd.isna(outage.operations) else str(outage.operations))
    why, name = plain_words(outage.binding_limit), called(grid, table, row)
    estimated = not (outage.confirmed or outage.failed)
    return Row(element, name, figures, why[:1].upper() + why[1:], _warning(outage), estimated)


def _warning(outage: Any) -> str:
    if outage.failed:
        return f"It could not be worked out: {plain_words(outage.error)}"
    if not outage.broken:
        return ""
    if pd.isna(outage.min_vm_pu):
        return "The power flow has no solution afterwards."
    # The table does not say which limit it is.
    found = f"The lowest voltage is {outage.min_vm_pu:.4f} p.u."
    if pd.notna(outage.max_loading_percent):
        found += f", and the highest loading {outage.max_loading_percent:.1f} %."
    return f"A limit is broken afterwards. {found}"


def _notes(rows: list[Row], texts: pd.Series) -> list[tuple[str, str]]:
    """Return each note once, after the outages that it is about."""
    about: dict[str, list[str]] = {}
    for row, text in zip(rows, texts, strict=True):
        about.setdefault(text, []).append(row.name)
    return [(", ".join(own), plain_words(text)) for text, own in about.items() if text]
