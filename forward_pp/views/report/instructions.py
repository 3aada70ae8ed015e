"""The plan in words, as a crew would be told it."""

from typing import NamedTuple

from markupsafe import Markup

from forward_pp.adapter.grid import Grid
from forward_pp.answers.answer import Answer, Restoration
from forward_pp.answers.location import KINDS, Location
from forward_pp.answers.outage_notes import back_feeders, section_in_words
from forward_pp.views.report.names import with_names
from forward_pp.views.report.tables import number


class Instruction(NamedTuple):
    action: str
    words: Markup
    reference: str  # the element in the net's tables, and its feeders
    warning: str
    figures: list[str]  # after the step
    confirmed: bool
    milestone: str  # what this step has achieved, if anything


def instructions(answer: Answer) -> list[Instruction]:
    grid, plan, found = answer.grid, answer.plan, []
    milestones = _milestones(answer) if isinstance(answer, Restoration) else {}
    for step, device, where in zip(
        plan.table.itertuples(), plan.devices, plan.locations, strict=True
    ):
        table, row = grid.switching.table[device], grid.switching.row[device]
        reference = [grid.label(table, row)] * bool(step.name)
        if table != "switch":
            service = "into" if step.action == "close" else "out of"
            reference = [f"{grid.label(table, row)} {service} service"]
        if where.feeders:
            reference.append(
                f"feeder {' / '.join(grid.name('line', one) for one in where.feeders)}"
            )
        warning = _warning(answer, step.Index - 1, step.warning)
        if step.interrupted_mw:
            reference.append(f"{step.interrupted_mw:.4g} MW without supply")
        figures = [
            number(1000 * step.loss_mw, ".2f"),
            number(step.min_vm_pu, ".4f"),
            number(step.max_loading_percent, ".1f"),
        ]
        words = _words(grid, table, row, where)
        texts = words, " · ".join(reference), warning
        milestone = with_names(grid, milestones.get(step.Index, ""))
        found.append(Instruction(step.action, *texts, figures, step.confirmed, milestone))
    return found


def _warning(answer: Answer, number: int, warning: str) -> str:
    if "parallels" not in warning and (units := answer.plan.joins(number)):
        parallel = f"parallels {' and '.join(map(answer.grid.branch_label, units))}"
        warning = "; ".join(filter(None, (parallel, warning)))
    return with_names(answer.grid, warning[:1].upper() + warning[1:])


def _milestones(answer: Restoration) -> dict[int, str]:
    """By the number of the step after which each is reached."""
    grid, outcome, last = answer.grid, answer.outcome, len(answer.plan.devices)
    section = section_in_words(grid, outcome)
    if answer.solver.planned:
        sources = [back_feeders(answer.solver, outcome)]
        sources += ["the slack"] * bool(grid.nodes.slack[outcome.section_nodes].any())
        free = "Now free for work"
        if listed := " and ".join(filter(None, sources)):
            free = f"Disconnect {listed}. Only then free for work"
        return {last: f"{free}: {section}. Earthing, and the way back, are not in this plan."}
    reclose = f" Reclose {answer.reclosing.breakers}." * bool(answer.reclosing.breakers)
    found = {len(outcome.isolating): f"The fault is now isolated, with {section}.{reclose}"}
    if outcome.returning(answer.solver.generators).any():
        back = "Only now may the tripped generators return, as far as their table allows."
        found[last] = f"{found.get(last, '')} {back}".strip()
    return found


def _words(grid: Grid, table: str, row: int, where: Location) -> Markup:
    """Such as "switch S4 at station Mill, on cable K12 towards station Ford"."""
    stations = Markup(" and ").join(_called(grid, "bus", one) for one in where.stations)
    words = _called(grid, table, row)
    if stations:
        words += (" between " if len(where.stations) > 1 else " at ") + stations
    if table == "switch" and where.cables:
        cables = zip(
            grid.branches.table[where.cables], grid.branches.row[where.cables], strict=True
        )
        words += ", on " + Markup(" and ").join(_called(grid, *cable) for cable in cables)
    for bus in where.towards:
        words += " towards " + _called(grid, "bus", bus)
    return words


def _called(grid: Grid, table: str, row: int) -> Markup:
    """`Markup` escapes whatever is put into it or added to it."""
    if grid.names(table)[row]:
        name = grid.name(table, row)
        return Markup("{} <strong><bdi>{}</bdi></strong>").format(KINDS.get(table, table), name)
    return Markup("<strong>{}</strong>").format(grid.label(table, row))
