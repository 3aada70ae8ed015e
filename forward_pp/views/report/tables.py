"""The report's tables, with every cell as text."""

import math
from typing import NamedTuple

import numpy as np

from forward_pp.adapter.generators import curtailment, power_mva, shares_by_element
from forward_pp.adapter.tables import numbers
from forward_pp.answers.answer import Answer, Dispatch, OverTime, Restoration
from forward_pp.views import wording

# For each limit: its title, and the layout of a value.
LIMITS = {
    "min_vm_pu": ("Lowest voltage", "{:.5f} p.u."),
    "max_vm_pu": ("Highest voltage", "{:.5f} p.u."),
    "max_loading_percent": ("Loading", "{:.2f} %"),
    "in_ka": ("Current", "{:.4g} kA"),
    "max_p_mw": ("Power", "{:.4g} MW"),
}
SET_POINTS = {
    "p_mw": ("Active power", "{:.4f} MW"),
    "q_mvar": ("Reactive power", "{:.4f} Mvar"),
    **dict.fromkeys(("vm_pu", "vm_from_pu", "vm_to_pu"), ("Voltage", "{:.4f} p.u.")),
}
FEEDERS_ON_PAPER = 80  # or all that change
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
    on_paper: int | None = None  # how many of the rows are printed, if not all


def number(value: float, layout: str) -> str:
    return format(value, layout) if math.isfinite(value) else "–"


def before_and_after(answer: Answer) -> Table:
    figures = wording.changes(answer, "min_vm_pu", "max_vm_pu", "max_loading_percent")
    grid, rows = answer.grid, [list(row) for row in figures]
    unsupplied = grid.unserved(grid.supplied(grid.switching.initial_states)), answer.unserved
    rows.append(["Load without supply", *(f"{one['load_mw'].sum():.4g} MW" for one in unsupplied)])
    for table in ("trafo", "trafo3w"):
        given, was, is_now = (
            numbers(net[table], "tap_pos") for net in (grid.inputs, grid.net, answer.solved.net)
        )
        for row in np.flatnonzero(
            np.isfinite(given) & ((was != given) | (is_now != given))
        ).tolist():
            moved = f" ({given[row]:.3g} in the net, until its controller is run)" * bool(
                was[row] != given[row]
            )
            title = f"Tap of {grid.name(table, row)}{moved}"
            rows.append([title, f"{was[row]:.3g}", f"{is_now[row]:.3g}"])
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


def preconditions(answer: Answer) -> Table:
    """What must be so before the first step."""
    if isinstance(answer, Dispatch):
        return _set_points(answer)
    return _held_back(answer) if isinstance(answer, Restoration) else Table("", [], [])


def _set_points(answer: Dispatch) -> Table:
    net, rows = answer.undispatched, []
    for (table, column), needed in answer.set_points.items():
        if column in SET_POINTS:
            title, layout = SET_POINTS[column]
            scaling = 1.0 if column.startswith("vm") else numbers(net[table], "scaling", 1.0)
            given = numbers(net[table], column) * scaling
            if (table, "scaling") in answer.set_points and not column.startswith("vm"):
                needed = needed * answer.set_points[table, "scaling"]
            for row in np.flatnonzero(np.abs(needed - given) > 5e-5).tolist():
                element = answer.grid.label(table, row), answer.grid.names(table)[row]
                rows.append([*element, title, *map(layout.format, (given[row], needed[row]))])
    headings = ["Element", "Name", "Set point", "As given", "Needed"]
    return Table("Set points", headings, rows, 3)


def _held_back(answer: Restoration) -> Table:
    """Unlike `Result.curtailed`, it has those too that have only tripped."""
    net, generators, outcome = answer.grid.net, answer.solver.generators, answer.outcome
    in_the_end = np.where(outcome.supplied[generators.node], outcome.shares, 0.0)
    in_the_end[~answer.solver.supplied[generators.node]] = 1.0  # what was dark before is no news
    switching = np.where(answer.solver.supplied[generators.node], outcome.pick_up_shares, 1.0)
    shares = (shares_by_element(net, generators, one) for one in (in_the_end, switching))
    rows = []
    for one in curtailment(net, *shares).itertuples():
        [given] = power_mva(net[one.element_type].loc[[one.element_index]])
        powers = (_power(given * share) for share in (1, one.switching_share, one.share))
        rows.append([f"{one.element_type} {one.element_index}", one.name, *powers])
    headings = ["Element", "Name", "As given", "While switching", "In the end"]
    return Table("Generators to keep off or hold back", headings, rows, 2)


def _power(mva: complex) -> str:
    return f"{mva.real + 0.0:.4g} MW" + f", {mva.imag:.4g} Mvar" * bool(mva.imag)


def feeders(answer: Answer) -> Table:
    table, rows = answer.feeders, []
    stays = np.isclose(table["length_km"], table["initial_length_km"])
    for line, feeder in table.iloc[np.argsort(stays, kind="stable")].iterrows():
        rows.append([answer.grid.name("line", answer.grid.net.line.index.get_loc(line))])
        for column, (_, scale, layout) in FEEDER_COLUMNS.items():
            both = (number(scale * feeder[one], layout) for one in (f"initial_{column}", column))
            rows[-1].append(wording.from_to(both))
    remark = (
        "Each is named after its first line, and those that change come first. An arrow leads from "
        "before to after. What lies in a further feeder below a transformer counts only there."
    )
    remark += " The figures are at the net’s own powers." * isinstance(answer, OverTime)
    headings = ["Feeder", *(heading for heading, _, _ in FEEDER_COLUMNS.values())]
    return Table("Feeders", headings, rows, 1, remark, max((~stays).sum(), FEEDERS_ON_PAPER))
