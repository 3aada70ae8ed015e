"""The plan in words, as a crew would be told it."""

from typing import NamedTuple

from markupsafe import Markup

from forward_pp._words import Words, joined
from forward_pp.adapter.grid import Grid
from forward_pp.explain.location import KINDS, Location
from forward_pp.explain.outage import back_feeders, breakers_to_reclose, section_in_words
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.restoration import Restoration
from forward_pp.views.report.tables import number
from forward_pp.views.wording import with_names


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
    milestones = _milestones(answer.restoration, len(plan.devices)) if answer.restoration else {}
    for step, device, where in zip(
        answer.plan_table.itertuples(), plan.devices, plan.locations, strict=True
    ):
        table, row = grid.switching.table[device], grid.switching.row[device]
        reference = [grid.label(table, row)] if step.name else []
        if table != "switch":
            service = "into" if step.action == "close" else "out of"
            reference = [f"{grid.label(table, row)} {service} service"]
        if where.feeders:
            reference.append(
                f"feeder {' / '.join(grid.name('line', one) for one in where.feeders)}"
            )
        warning = "; ".join(with_names(grid, clause) for clause in answer.warnings[step.Index - 1])
        if step.interrupted_mw:
            reference.append(f"{step.interrupted_mw:.4g} MW without supply")
        figures = [
            number(1000 * step.loss_mw, ".2f"),
            number(step.min_vm_pu, ".4f"),
            number(step.max_loading_percent, ".1f"),
        ]
        words = _words(grid, table, row, where)
        texts = words, " · ".join(reference), warning[:1].upper() + warning[1:]
        milestone = with_names(grid, milestones.get(step.Index, ()))
        found.append(Instruction(step.action, *texts, figures, step.confirmed, milestone))
    return found


def _milestones(outage: Restoration, last: int) -> dict[int, Words]:
    """Say what has been achieved, by the number of the step after which it is."""
    section = section_in_words(outage)
    if outage.planned:
        slack = "the slack" if outage.after.grid.nodes.slack[outage.inside].any() else ""
        sources = joined([(back_feeders(outage),), (slack,)])
        lead = ("Disconnect ", *sources, ". Only then free") if sources else ("Now free",)
        sequel = ". Earthing, and the way back, are not in this plan."
        return {last: (*lead, " for work: ", *section, sequel)}
    breakers = breakers_to_reclose(outage)
    reclose = (" Reclose ", *breakers, ".") if breakers else ()
    found = {len(outage.isolating): ("The fault is now isolated, with ", *section, ".", *reclose)}
    if outage.returning.any():
        back = "Only now may the tripped generators return, as far as their table allows."
        found[last] = (*found[last], " ", back) if last in found else (back,)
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
