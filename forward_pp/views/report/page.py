"""Put the report together, and write it."""

from collections.abc import Iterable
from datetime import date
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from forward_pp._words import abridged
from forward_pp.answers.answer import Answer, Dispatch, Restoration
from forward_pp.files.failures import PathLike
from forward_pp.files.writing import REPORT_SUFFIXES, check_writable, replacing
from forward_pp.views import wording
from forward_pp.views.report import tables
from forward_pp.views.report.instructions import instructions
from forward_pp.views.report.map_data import map_data
from forward_pp.views.report.names import with_names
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
    title, alerts = f"{_kind(answer)}: {_grid_name(scene)}", answer.alerts
    if parallel := [at for at, one in enumerate(steps, 1) if one.warning.startswith("Parallels")]:
        alerts.append(
            f"Two supplies run in parallel after step {abridged(parallel, 30)}. That raises the "
            "fault level, which was not checked."
        )
    tone = "care" if answer.unserved_mw or answer.unchecked or alerts else "good"

    def named(messages: Iterable[str]) -> list[str]:
        return [with_names(answer.grid, message) for message in messages]

    return _TEMPLATES.get_template("page.html").render(
        title=title,
        title_in_css="".join(f"\\{ord(letter):06x}" for letter in title),
        headlines=named(headlines(scene)),
        verdict=wording.verdict(answer),
        tone="bad" if answer.after.breaches or answer.carried_taps.breaks_the_end else tone,
        unserved_mw=answer.unserved_mw,
        confirmation=wording.confirmation(answer),
        terms=terms(answer),
        unchecked=[*named(answer.unchecked), NEVER_CHECKED],
        alerts=named(alerts),
        notes=named(wording.particulars(answer)),
        extremes=[*wording.extremes(answer, "→")],
        changes=tables.before_and_after(answer),
        preconditions=tables.preconditions(answer),
        too_soon=isinstance(answer, Dispatch)
        and with_names(answer.grid, answer.harm_of_dispatching_first),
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
    if isinstance(answer, Restoration):
        return "Planned work" if answer.solver.planned else "Restoration"
    return "Reconfiguration and dispatch" if isinstance(answer, Dispatch) else "Reconfiguration"
