"""Put the report together, and write it."""

from datetime import date
from functools import partial
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from forward_pp._words import abridged
from forward_pp.explain.findings import CRITICAL, NOTE, UNCHECKED, WARNING, shortened, verdict
from forward_pp.files.failures import PathLike
from forward_pp.files.writing import REPORT_SUFFIXES, check_writable, replacing
from forward_pp.pipeline.answer import Answer
from forward_pp.views import wording
from forward_pp.views.report import tables
from forward_pp.views.report.instructions import instructions
from forward_pp.views.report.map_data import map_data
from forward_pp.views.report.terms import terms
from forward_pp.views.scene import Scene, scene_of_answer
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
    title, findings = f"{_kind(answer)}: {_grid_name(scene)}", [*shortened(answer.findings)]
    named, worst = (
        partial(wording.with_names, answer.grid),
        findings[0].severity if findings else NOTE,
    )

    def of_severity(severity: str) -> list[str]:
        return [named(one.words) for one in findings if one.severity == severity]

    return _TEMPLATES.get_template("page.html").render(
        title=title,
        title_in_css="".join(f"\\{ord(letter):06x}" for letter in title),
        headlines=headlines(scene, worded=named),
        verdict=[named(line).removesuffix(".") for line in verdict(answer)],
        tone={CRITICAL: "bad", NOTE: "good"}.get(worst, "care"),
        confirmation=wording.confirmation(answer),
        terms=terms(answer),
        unchecked=[*of_severity(UNCHECKED), NEVER_CHECKED],
        alerts=of_severity(WARNING),
        notes=[*wording.particulars(answer), *of_severity(NOTE)],
        extremes=[*wording.extremes(answer, "→")],
        changes=tables.before_and_after(answer),
        preconditions=tables.preconditions(answer),
        too_soon=next((named(one.words) for one in findings if one.kind == "dispatch_timing"), ""),
        steps=steps,
        tables=[tables.violations(answer), tables.unserved(answer), tables.feeders(answer)],
        map=map_data(scene, answer.plan.devices),
        plotly=get_plotlyjs(),
        date=date.today().isoformat(),
        versions={name: version(name) for name in ("forward-pp", "pandapower")},
    )


def _grid_name(scene: Scene) -> str:
    name, stations = scene.grid.net.get("name"), scene.substations
    if isinstance(name, str) and name.strip():
        return name
    main = stations.names[: scene.grid.nodes.slack[stations.nodes].sum()]
    return f"the grid of {abridged(main, 3)}"


def _kind(answer: Answer) -> str:
    if answer.restoration:
        return "Planned work" if answer.restoration.planned else "Restoration"
    return "Reconfiguration and dispatch" if answer.dispatch else "Reconfiguration"
