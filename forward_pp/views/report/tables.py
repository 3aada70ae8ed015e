"""The report's tables, with every cell as text."""

import math
from typing import NamedTuple

import numpy as np

from forward_pp.adapter.tables import numbers
from forward_pp.answers.answer import Answer, Dispatch, OverTime
from forward_pp.views import wording

# For each limit: its title, and the layout of a value.
LIMITS = {
    "min_vm_pu": ("Lowest voltage", "{:.5f} p.u."),
    "max_vm_pu": ("Highest voltage", "{:.5f} p.u."),
    "max_loading_percent": ("Loading", "{:.2f} %"),
    "in_ka": ("Current", "{:.4g} kA"),
    "max_p_mw": ("Power", "{:.4g} MW"),
}
FEEDER_COLUMNS = {  # each with its heading, scale and layout
    "customers": ("Customers", 1, ".0f"),
    "load_mw": ("Load, MW", 1, ".3f"),
    "length_km": ("Length, km", 1, ".2f"),
    "loss_mw": ("Loss, kW", 1000, ".2f"),
    "min_vm_pu": ("Lowest voltage, p.u.", 1, ".4f"),
    "max_loading_percent": ("Highest loading, %", 1, ".1f"),
}


class Table(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the others hold numbers
    remark: str = ""


def number(value: float, layout: str) -> str:
    return format(value, layout) if math.isfinite(value) else "–"


def before_and_after(answer: Answer) -> Table:
    figures = wording.changes(answer, "min_vm_pu", "max_vm_pu", "max_loading_percent")
    grid, rows = answer.grid, [list(row) for row in figures]
    dark = grid.unserved(grid.lit(grid.switching.given)), answer.unserved
    rows.append(["Load without supply", *(f"{one['load_mw'].sum():.4g} MW" for one in dark)])
    for table in ("trafo", "trafo3w"):
        given, was, is_now = (
            numbers(net[table], "tap_pos") for net in (grid.inputs, grid.net, answer.solved.net)
        )
        for row in np.flatnonzero(
            np.isfinite(given) & ((was != given) | (is_now != given))
        ).tolist():
            rows.append(
                [f"Tap of {grid.name(table, row)}", f"{was[row]:.3g}", f"{is_now[row]:.3g}"]
            )
    remark = "Both are at the OPF’s dispatch." * isinstance(answer, Dispatch)
    return Table("Before and after", ["", "Before", "After"], rows, remark=remark)


def violations(answer: Answer) -> Table:
    steps, rows = answer.breach_steps if isinstance(answer, OverTime) else None, []
    for at, one in enumerate(answer.after.breaches):
        title, layout = LIMITS[one.limit]
        title += f", phase {one.phase}" * bool(one.phase)
        title += f", at step {steps[at]} of the profiles" if steps else ""
        element = f"{one.element_type} {one.element_index}"
        rows.append([element, one.name, title, *map(layout.format, (one.allowed, one.value))])
    return Table("Broken limits", ["Element", "Name", "Limit", "Allowed", "Found"], rows, 3)


def unserved(answer: Answer) -> Table:
    rows = [[f"bus {bus}", name, f"{mw:.4g}"] for bus, name, mw in answer.unserved.itertuples()]
    return Table("Without supply", ["Element", "Name", "Load, MW"], rows, 2)


def curtailed(answer: Answer) -> Table:
    rows = [
        [
            f"{one.element_type} {one.element_index}",
            one.name,
            *(f"{one.p_mw * share + 0.0:.4g}" for share in (1, one.switching_share, one.share)),
        ]
        for one in answer.curtailed.itertuples()
    ]
    headings = ["Element", "Name", "As given, MW", "While switching, MW", "In the end, MW"]
    remark = "The plan and its figures count on this."
    return Table("Generators to hold back", headings, rows, 2, remark)


def feeders(answer: Answer) -> Table:
    rows = []
    for line, feeder in answer.feeders.iterrows():
        rows.append([feeder["name"] or f"line {line}"])
        for column, (_, scale, layout) in FEEDER_COLUMNS.items():
            both = (number(scale * feeder[one], layout) for one in (f"initial_{column}", column))
            rows[-1].append(wording.from_to(both))
    remark = "A feeder is named after its first line. An arrow leads from before to after."
    remark += " The figures are at the net’s own powers." * isinstance(answer, OverTime)
    headings = ["Feeder", *(heading for heading, _, _ in FEEDER_COLUMNS.values())]
    return Table("Feeders", headings, rows, remark=remark)
