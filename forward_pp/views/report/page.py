"""Put the report together, and write it."""

from collections.abc import Iterator
from datetime import date
from importlib.metadata import version

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from forward_pp._errors import counted
from forward_pp.adapter.limits import NO_BAND, RATED, loading_limit, voltage_band
from forward_pp.adapter.runpp import runs_control
from forward_pp.answers.aims import NAMED
from forward_pp.answers.answer import Answer, Dispatch, Reconfiguration, Restoration
from forward_pp.answers.location import KINDS
from forward_pp.files.failures import PathLike
from forward_pp.files.writing import REPORT_SUFFIXES, check_writable, replacing
from forward_pp.flow.problem import Floats
from forward_pp.search.aim import Aim
from forward_pp.views import summary
from forward_pp.views.report import tables
from forward_pp.views.report.instructions import instructions
from forward_pp.views.report.map_data import map_data
from forward_pp.views.scene import scene_of_answer
from forward_pp.views.titles import headlines

NEVER_CHECKED = "protection settings, fault levels, and the transients of switching"
_TEMPLATES = Environment(
    loader=PackageLoader(__package__, "."),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def write_report(answer: Answer, path: PathLike) -> None:
    check_writable(path, REPORT_SUFFIXES)
    page = _page(answer).encode("utf-8", errors="replace")
    with replacing(path) as temporary:
        temporary.write_bytes(page)


def _page(answer: Answer) -> str:
    scene, steps = scene_of_answer(answer), instructions(answer)  # this confirms the plan's steps
    unserved_mw = answer.unserved["load_mw"].sum()
    tone = "care" if unserved_mw or answer.unchecked or answer.alerts else "good"
    name = answer.grid.net.get("name")
    return _TEMPLATES.get_template("page.html").render(
        title=_kind(answer) + (f": {name}" if isinstance(name, str) and name.strip() else ""),
        headlines=headlines(scene),
        verdict=summary.verdict(answer),
        tone="bad" if answer.after.breaches else tone,
        unserved_mw=unserved_mw,
        confirmation=summary.confirmation(answer),
        terms=[*_purpose(answer), *_limits(answer)],
        unchecked=[*answer.unchecked, NEVER_CHECKED],
        alerts=answer.alerts,
        notes=[*summary.particulars(answer)],
        extremes=[line.replace("->", "→") for line in summary.extremes(answer)],
        changes=tables.before_and_after(answer),
        curtailed=tables.curtailed(answer),
        steps=steps,
        tables=[tables.violations(answer), tables.unserved(answer), tables.feeders(answer)],
        map=map_data(scene),
        plotly=get_plotlyjs(),
        date=date.today().isoformat(),
        versions={name: version(name) for name in ("forward-pp", "pandapower")},
    )


def _kind(answer: Answer) -> str:
    if isinstance(answer, Restoration):
        return "Planned work" if answer.solver.planned else "Restoration"
    return "Reconfiguration and dispatch" if isinstance(answer, Dispatch) else "Reconfiguration"


def _purpose(answer: Answer) -> Iterator[tuple[str, str]]:
    grid = answer.grid
    if isinstance(answer, Restoration):
        branches, nodes = answer.outcome.outage
        elements = [(grid.branches.table[one], grid.branches.row[one]) for one in branches]
        elements += [("bus", row) for row in np.flatnonzero(np.isin(grid.nodes.of_bus, nodes))]
        named = (
            f"{KINDS[table]} {grid.names(table)[row]} ({grid.label(table, row)})"
            if grid.names(table)[row]
            else grid.label(table, row)
            for table, row in elements
        )
        yield "Work on" if answer.solver.planned else "Fault on", ", ".join(named)
    elif isinstance(answer, Reconfiguration):
        budget = answer.search.max_operations
        within = "" if budget is None else f", within {counted(budget, 'operation')}"
        yield "Minimised", _aim(answer) + within
    if runs_control(grid.inputs):
        yield "Controllers", "were run for every figure, from the net’s own tap positions"


def _aim(answer: Reconfiguration) -> str:
    if not isinstance(aim := answer.objective, Aim):
        return "OPF cost" if isinstance(answer, Dispatch) else "Loss"
    terms = [(one.title, aim.prices[one.column], one.unit) for one in NAMED.values()]
    terms = [one for one in (*terms, ("Operations", aim.per_operation, "operation")) if one[1]]
    if len(terms) == 1:
        return f"{terms[0][0]}, then the loss"
    return " + ".join(f"{title} at {price:g} per {unit}" for title, price, unit in terms)


def _limits(answer: Answer) -> Iterator[tuple[str, str]]:
    net, nodes = answer.grid.net, answer.grid.nodes
    low, high = voltage_band(net)[~nodes.slack[nodes.of_bus]].T
    sides = {"at least": low[low > NO_BAND[0]], "at most": high[high < NO_BAND[1]]}
    if band := [f"{side} {_span(own, 'p.u.')}" for side, own in sides.items() if len(own)]:
        yield "Voltage limits", ", ".join(band)
    if len(loading := np.concatenate([loading_limit(net, table) for table in RATED])):
        yield "Loading limit", _span(loading, "%")


def _span(values: Floats, unit: str) -> str:
    low, high = values.min(), values.max()
    return f"{low:g} {unit}" if low == high else f"{low:g} to {high:g} {unit} (by element)"
