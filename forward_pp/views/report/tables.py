"""The report's tables, with every cell as text."""

import math
from typing import NamedTuple

import numpy as np

from forward_pp._words import Elements
from forward_pp.adapter.tables import numbers
from forward_pp.explain.feeders import feeder_table
from forward_pp.explain.outage import back_feeders
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.restoration import Restoration
from forward_pp.views import wording
from forward_pp.views.report.plain import plain_words, with_names

# For each limit: its title, and the layout of a value.
LIMITS = {
    "min_vm_pu": ("Lowest voltage", "{:.5f} p.u."),
    "max_vm_pu": ("Highest voltage", "{:.5f} p.u."),
    "max_loading_percent": ("Loading", "{:.2f} %"),
    "in_ka": ("Current", "{:.4g} kA"),
    "max_p_mw": ("Power", "{:.4g} MW"),
    "max_ikss_ka": ("Highest fault current", "{:.2f} kA"),
    "min_ikss_ka": ("Lowest fault current", "{:.3f} kA"),
}
FEEDERS_ON_PAPER = 80  # or all that change
FEEDER_COLUMNS = {  # each with its heading, scale and layout
    "customers": ("Customers", 1, ".0f"),
    "load_mw": ("Load, MW", 1, ".3f"),
    "length_km": ("Length, km", 1, ".2f"),
    "loss_mw": ("Loss, kW", 1000, ".2f"),
    "min_vm_pu": ("Lowest voltage, p.u.", 1, ".4f"),
    "max_loading_percent": ("Highest loading, %", 1, ".1f"),
    "min_ikss_ka": ("Lowest fault current, kA", 1, ".3f"),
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
    nets = grid.inputs, answer.before.at_own_powers.net, answer.after.at_own_powers.net
    for table in ("trafo", "trafo3w"):
        given, was, is_now = (numbers(net[table], "tap_pos") for net in nets)
        for row in np.flatnonzero(
            np.isfinite(given) & ((was != given) | (is_now != given))
        ).tolist():
            title = f"Tap of {grid.name(table, row)}"
            title += " with the loads now in the net" if answer.task.cases.series else ""
            if was[row] != given[row]:
                title += f" ({given[row]:.3g} in the net, until its controller is run)"
            rows.append([title, f"{was[row]:.3g}", f"{is_now[row]:.3g}"])
    remark = ""
    if dispatch := answer.dispatch:
        rows.insert(0, ["Cost", number(dispatch.initial_cost, ".6g"), f"{dispatch.cost:.6g}"])
        remark = (
            "The cost before is for the original set points. All other figures use the new ones."
        )
    return Table("Before and after", ["", "Before", "After"], rows, remark=remark)


def violations(answer: Answer) -> Table:
    rows = []
    for one in answer.after.load_flow.breaches:
        title, layout = LIMITS[one.limit]
        title += (f", phase {one.phase}" if one.phase else "") + answer.task.cases.when(one.case)
        rows.append(
            [
                plain_words(str(one.element)),
                one.name,
                title,
                *map(layout.format, (one.allowed, one.value)),
            ]
        )
    return Table("Broken limits", ["Element", "Name", "Limit", "Allowed", "Found"], rows, 3)


def unserved(answer: Answer) -> Table:
    rows = [[f"bus {bus}", name, f"{mw:.4g}"] for bus, name, mw in answer.unserved.itertuples()]
    return Table("Without supply", ["Element", "Name", "Load, MW"], rows, 2)


def checklists(answer: Answer) -> list[Table]:
    """List every point of isolation and, for work, every generator to disconnect."""
    if not (outage := answer.restoration):
        return []
    grid, rows = answer.grid, []
    for point in answer.isolation_points.itertuples():
        name = with_names(grid, (Elements.of(point.element_type, [point.element_index]),))
        state = "was open already" if point.already_open else "opened by this plan"
        if point.was_locked:
            state += ", was locked already: leave it locked afterwards"
        elif point.locked:
            state += ", locked"
        rows.append([name, point.location, state])
    generators = []
    for table, index in back_feeders(outage).members if outage.planned else ():
        bus = Elements.of("bus", [grid.net[table].at[index, "bus"]])
        generators.append([with_names(grid, (one,)) for one in (Elements.of(table, [index]), bus)])
    return [
        Table("Points of isolation", ["Point", "Where", "State"], rows, 3),
        Table("Generators to disconnect", ["Generator", "At"], generators, 2),
    ]


def preconditions(answer: Answer) -> Table:
    """List what must be so before the first step."""
    if answer.dispatch:
        table = wording.set_points(answer.dispatch)
        return Table("Set points", [*table], table.to_numpy().tolist(), 3)
    return _curtailment(answer.restoration) if answer.restoration else Table("", [], [])


def _curtailment(outage: Restoration) -> Table:
    """Unlike `Result.curtailed`, it also has the generators that have only tripped."""
    grid, generators, rows = outage.after.grid, outage.restorer.generators, []
    in_the_end = np.where(outage.supplied[generators.node], outage.final_fractions, 0.0)
    had_supply = outage.restorer.supplied[generators.node] & generators.runs
    power = generators.peak_power * grid.net.sn_mva * np.where(generators.table == "storage", -1, 1)
    for one in np.flatnonzero(had_supply & (np.minimum(in_the_end, outage.pick_up_fractions) < 1)):
        table, row = generators.table[one], generators.row[one]
        powers = (
            _power(power[one] * part)
            for part in (1, outage.pick_up_fractions[one], in_the_end[one])
        )
        rows.append([plain_words(grid.label(table, row)), grid.names(table)[row], *powers])
    headings = ["Element", "Name", "Before the outage", "While switching", "After switching"]
    return Table("Generators to keep off or curtail", headings, rows, 2)


def _power(mva: complex) -> str:
    return f"{mva.real + 0.0:.4g} MW" + f", {mva.imag:.4g} Mvar" * bool(mva.imag)


def feeders(answer: Answer) -> Table:
    table, rows = feeder_table(answer), []
    columns = {
        name: own
        for name, own in FEEDER_COLUMNS.items()
        if name != "min_ikss_ka" or answer.grid.fault_levels
    }
    stays = np.isclose(table["length_km"], table["initial_length_km"])
    for line, feeder in table.iloc[np.argsort(stays, kind="stable")].iterrows():
        rows.append([answer.grid.name("line", answer.grid.net.line.index.get_loc(line))])
        for column, (_, scale, layout) in columns.items():
            both = (number(scale * feeder[one], layout) for one in (f"initial_{column}", column))
            rows[-1].append(wording.from_to(both))
    remark = (
        "Each feeder is named after its first line, and those that change come first. An arrow "
        "leads from the value before switching to the value after it. A feeder below a "
        "transformer has its own row, and is not counted in the feeder above."
    )
    remark += (
        " The figures are for the load and generation now in the net, not for the load cases."
        if answer.task.cases.series
        else ""
    )
    headings = ["Feeder", *(heading for heading, _, _ in columns.values())]
    return Table("Feeders", headings, rows, 1, remark, max((~stays).sum(), FEEDERS_ON_PAPER))
