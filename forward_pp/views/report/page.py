"""Put the report together, with what was asked of the study, and write it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import abridged, counted, joined
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import NO_BAND, RATED, loading_limit, voltage_band
from forward_pp.adapter.tables import numbers
from forward_pp.explain.findings import CRITICAL, NOTE, UNCHECKED, WARNING, shortened, verdict
from forward_pp.files.failures import PathLike
from forward_pp.files.writing import REPORT_SUFFIXES, check_writable
from forward_pp.flow.problem import Floats
from forward_pp.pipeline.answer import Answer
from forward_pp.search.objective import NAMED
from forward_pp.views import wording
from forward_pp.views.report import tables
from forward_pp.views.report.frame import write_page
from forward_pp.views.report.instructions import figure_headings, instructions
from forward_pp.views.report.map_data import map_data
from forward_pp.views.report.plain import plain_words, with_names
from forward_pp.views.scene import Scene, scene_of_answer
from forward_pp.views.titles import headlines


def write_report(answer: Answer, path: PathLike) -> None:
    check_writable(path, REPORT_SUFFIXES)
    scene, steps = scene_of_answer(answer), instructions(answer)  # this confirms the plan's steps
    title, findings = f"{_kind(answer)}: {grid_name(scene)}", [*shortened(answer.findings)]
    named, worst = partial(with_names, answer.grid), findings[0].severity if findings else NOTE
    cost = [wording.cost(answer.dispatch)] if answer.dispatch else []

    def of_severity(severity: str) -> list[str]:
        return [named(one.words) for one in findings if one.severity == severity]

    write_page(
        path,
        "page.html",
        title,
        headlines=headlines(scene, worded=named),
        verdict=[named(line).removesuffix(".") for line in verdict(answer)],
        tone={CRITICAL: "bad", NOTE: "good"}.get(worst, "care"),
        confirmation=plain_words(wording.confirmation(answer)),
        terms=terms(answer),
        unchecked=[*of_severity(UNCHECKED), never_checked(answer.grid)],
        alerts=of_severity(WARNING),
        notes=[*cost, *map(plain_words, wording.particulars(answer, "→")), *of_severity(NOTE)],
        extremes=[*wording.extremes(answer, "→")],
        changes=tables.before_and_after(answer),
        preconditions=tables.preconditions(answer),
        # A generator that the fault has tripped is off already.
        set_first=bool(answer.dispatch) or any(one.kind == "curtailment" for one in findings),
        too_soon=next((named(one.words) for one in findings if one.kind == "dispatch_timing"), ""),
        steps=steps,
        columns=[*filter(None, figure_headings(answer))],
        checklists=tables.checklists(answer),
        tables=[tables.violations(answer), tables.unserved(answer), tables.feeders(answer)],
        map=map_data(scene, answer.plan.devices),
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
    return [*_purpose(answer), *limit_terms(answer.grid, answer.after.at_own_powers.net)]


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
        yield "Controllers", "were run for every figure, starting from the tap positions in the net"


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


def limit_terms(grid: Grid, switched: pandapowerNet) -> Iterator[tuple[str, str]]:
    """State the limits, for the branches that are in service in the `switched` net."""
    net, nodes = grid.net, grid.nodes
    counts = ~nodes.slack[nodes.of_bus] & (numbers(net.bus, "in_service") > 0)
    bands, kv = voltage_band(net)[counts], numbers(net.bus, "vn_kv")[counts]
    by_level = {level: _band(*bands[kv == level].T) for level in np.unique(kv).tolist()}
    if len({*by_level.values()}) > 1:
        texts = (f"At {level:g} kV: {text or 'none'}" for level, text in by_level.items())
        yield "Voltage limits", " · ".join(texts)
    elif text := _band(*bands.T):
        yield "Voltage limits", text
    used = (loading_limit(net, name)[numbers(switched[name], "in_service") > 0] for name in RATED)
    if len(loading := np.concatenate([*used])):
        yield "Loading limit", _span(loading, "%", "line or transformer")


def _band(low: Floats, high: Floats) -> str:
    sides = (
        ("at least", "a lower limit", low[low > NO_BAND[0]]),
        ("at most", "an upper limit", high[high < NO_BAND[1]]),
    )
    return ", ".join(
        f"{if_varied if np.ptp(own) else if_same} {_span(own, 'p.u.', 'bus')}"
        for if_same, if_varied, own in sides
        if len(own)
    )


def _span(values: Floats, unit: str, element: str) -> str:
    low, high = values.min(), values.max()
    if low == high:
        return f"{low:g} {unit}"
    return f"between {low:g} and {high:g} {unit} (depending on the {element})"
