"""Put the report together, with what was asked of the study, and write it."""

from collections.abc import Iterator
from datetime import date
from functools import partial
from importlib.metadata import version

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from forward_pp._words import abridged, counted, joined
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import NO_BAND, RATED, loading_limit, voltage_band
from forward_pp.adapter.tables import numbers
from forward_pp.explain.findings import CRITICAL, NOTE, UNCHECKED, WARNING, shortened, verdict
from forward_pp.files.failures import PathLike
from forward_pp.files.writing import REPORT_SUFFIXES, check_writable, replacing
from forward_pp.flow.problem import Floats
from forward_pp.pipeline.answer import Answer
from forward_pp.search.objective import NAMED
from forward_pp.views import wording
from forward_pp.views.report import tables
from forward_pp.views.report.instructions import figure_headings, instructions
from forward_pp.views.report.map_data import map_data
from forward_pp.views.report.plain import plain_words, with_names
from forward_pp.views.scene import Scene, scene_of_answer
from forward_pp.views.titles import headlines

TEMPLATES = Environment(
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
    title, findings = f"{_kind(answer)}: {grid_name(scene)}", [*shortened(answer.findings)]
    named, worst = (
        partial(with_names, answer.grid),
        findings[0].severity if findings else NOTE,
    )

    def of_severity(severity: str) -> list[str]:
        return [named(one.words) for one in findings if one.severity == severity]

    return TEMPLATES.get_template("page.html").render(
        title=title,
        title_in_css="".join(f"\\{ord(letter):06x}" for letter in title),
        headlines=headlines(scene, worded=named),
        verdict=[named(line).removesuffix(".") for line in verdict(answer)],
        tone={CRITICAL: "bad", NOTE: "good"}.get(worst, "care"),
        confirmation=plain_words(wording.confirmation(answer)),
        terms=terms(answer),
        unchecked=[
            *of_severity(UNCHECKED),
            never_checked(answer.grid),
        ],
        alerts=of_severity(WARNING),
        notes=[*map(plain_words, wording.particulars(answer, "→")), *of_severity(NOTE)],
        extremes=[*wording.extremes(answer, "→")],
        changes=tables.before_and_after(answer),
        preconditions=tables.preconditions(answer),
        too_soon=next((named(one.words) for one in findings if one.kind == "dispatch_timing"), ""),
        steps=steps,
        columns=[*filter(None, figure_headings(answer))],
        checklists=tables.checklists(answer),
        tables=[tables.violations(answer), tables.unserved(answer), tables.feeders(answer)],
        map=map_data(scene, answer.plan.devices),
        plotly=get_plotlyjs(),
        date=date.today().isoformat(),
        versions={name: version(name) for name in ("forward-pp", "pandapower")},
    )


def never_checked(grid: Grid) -> str:
    levels = "" if grid.fault_levels else "fault levels, "
    return f"protection settings, {levels}and the transients of switching"


def grid_name(scene: Scene) -> str:
    name, stations = scene.grid.net.get("name"), scene.substations
    if isinstance(name, str) and name.strip():
        return name
    main = stations.names[: scene.grid.nodes.slack[stations.nodes].sum()]
    return f"the grid of {abridged(main, 3)}"


def _kind(answer: Answer) -> str:
    if answer.restoration:
        return "Planned work" if answer.restoration.planned else "Restoration"
    if not answer.search:
        return "Switching"
    return "Reconfiguration and dispatch" if answer.dispatch else "Reconfiguration"


def terms(answer: Answer) -> list[tuple[str, str]]:
    return [*_purpose(answer), *_limits(answer)]


def _purpose(answer: Answer) -> Iterator[tuple[str, str]]:
    grid = answer.grid
    if outage := answer.restoration:
        branches, nodes = outage.outage
        buses = grid.bus_elements(np.isin(np.arange(len(grid.load_mw)), nodes))
        named = with_names(grid, joined([(grid.branch_elements(branches.tolist()),), (buses,)]))
        yield "Work on" if outage.planned else "Fault on", named
    budget = answer.task.options.max_operations
    is_plain_outage = outage and answer.task.objective.counts_only_operations and budget is None
    if (outage or answer.search) and not is_plain_outage:
        within = "" if budget is None else f", within {counted(budget, 'operation')}"
        yield (
            "Minimised",
            ("Load without supply, then: " if outage else "") + _objective(answer) + within,
        )
    if grid.power_flow.run_control:
        yield "Controllers", "were run for every figure, from the net’s own tap positions"


def _objective(answer: Answer) -> str:
    if not (objective := answer.task.objective).is_weighted:
        return "OPF cost" if answer.dispatch else "Loss"
    terms = [(one.title, objective.weights[one.column], one.unit) for one in NAMED.values()]
    terms = [
        one for one in (*terms, ("Operations", objective.per_operation, "operation")) if one[1]
    ]
    if len(terms) == 1:
        return f"{terms[0][0]}, then the loss"
    return " + ".join(f"{title} at {price:g} per {unit}" for title, price, unit in terms)


def _limits(answer: Answer) -> Iterator[tuple[str, str]]:
    net, nodes = answer.grid.net, answer.grid.nodes
    counts = ~nodes.slack[nodes.of_bus] & (numbers(net.bus, "in_service") > 0)
    low, high = voltage_band(net)[counts].T
    sides = {"at least": low[low > NO_BAND[0]], "at most": high[high < NO_BAND[1]]}
    if band := [f"{side} {_span(own, 'p.u.')}" for side, own in sides.items() if len(own)]:
        yield "Voltage limits", ", ".join(band)
    used = (
        loading_limit(net, name)[numbers(answer.after.at_own_powers.net[name], "in_service") > 0]
        for name in RATED
    )
    if len(loading := np.concatenate([*used])):
        yield "Loading limit", _span(loading, "%")


def _span(values: Floats, unit: str) -> str:
    low, high = values.min(), values.max()
    return f"{low:g} {unit}" if low == high else f"{low:g} to {high:g} {unit} (by element)"
