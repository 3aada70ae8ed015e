"""The plan in words, as a crew would be told it."""

from collections import defaultdict
from typing import NamedTuple

from markupsafe import Markup

from forward_pp._words import Words, counted
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.tables import switch_types
from forward_pp.explain.location import KINDS, Location
from forward_pp.explain.outage import back_feeders, section_in_words, undrawn_breakers
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.plan import Plan
from forward_pp.pipeline.restoration import Restoration
from forward_pp.views.report.plain import called, with_names
from forward_pp.views.report.tables import number


class Instruction(NamedTuple):
    action: str
    words: Markup
    reference: str  # its feeders, and what else helps to place the step
    warning: str
    figures: list[str]  # after the step
    confirmed: bool
    milestone: str  # what this step has achieved, if anything


def figure_headings(answer: Answer) -> list[str]:
    fault_level = "Highest fault level, kA" if answer.grid.fault_levels else ""
    return ["Loss, kW", "Lowest voltage, p.u.", "Highest loading, %", fault_level]


def instructions(answer: Answer) -> list[Instruction]:
    grid, plan, outage, found = answer.grid, answer.plan, answer.restoration, []
    milestones = _milestones(outage, plan) if outage else {}
    tripped = {*outage.breakers} if outage else set()
    for step, device, where in zip(
        answer.plan_table.itertuples(), plan.devices, plan.locations, strict=True
    ):
        table, row = grid.switching.table[device], grid.switching.row[device]
        reference = []
        if device in tripped:
            tripped.remove(device)
            is_fuse = table == "switch" and switch_types(grid.net)[row] == "FUSE"
            reference = ["it has blown, so replace it" if is_fuse else "it has tripped"]
            reference = (
                reference if step.action == "close" else ["it has tripped: confirm that it is open"]
            )
        if table != "switch":
            reference.append(
                "put into service" if step.action == "close" else "take out of service"
            )
        if where.feeders:
            reference.append(
                f"feeder {' / '.join(grid.name('line', one) for one in where.feeders)}"
            )
        if len(set(plan.times_h)) > 1:
            reference.append(f"after {60 * step.time_h:.3g} min")
        if step.interrupted_mw:
            who = counted(round(step.interrupted_customers), "customer")
            most = "up to " if len(plan.cases) > 1 else ""
            reference.append(f"{most}{step.interrupted_mw:.4g} MW ({who}) without supply")
        warning = "; ".join(with_names(grid, clause) for clause in answer.warnings[step.Index - 1])
        figures = [
            number(1000 * step.loss_mw, ".2f"),
            number(step.min_vm_pu, ".4f"),
            number(step.max_loading_percent, ".1f"),
            *([number(step.max_ikss_ka, ".2f")] if grid.fault_levels else []),
        ]
        words = _words(grid, table, row, where)
        texts = words, " · ".join(reference), warning[:1].upper() + warning[1:]
        milestone = with_names(grid, milestones.get(step.Index, ()))
        found.append(Instruction(step.action, *texts, figures, step.confirmed, milestone))
    return found


def _milestones(outage: Restoration, plan: Plan) -> dict[int, Words]:
    """Say what has been achieved, by the number of the step after which it is."""
    section, last = section_in_words(outage, in_full=True), len(plan.devices)
    if outage.planned:
        state = (
            "and locked, but not earthed"
            if outage.restorer.task.locks
            else "but not yet locked or earthed"
        )
        words: Words = (
            f"Switched out, {state}: ",
            *section,
            ". Check each point of isolation in the table.",
        )
        if count := len(back_feeders(outage).members):
            which = f"{count} generators" if count > 1 else "generator"
            words += (f" Before you issue the permit, disconnect the {which} in the table.",)
        if outage.after.grid.nodes.slack[outage.inside].any():
            words += (" The infeed there has to be disconnected upstream.",)
        return {last: words}
    found: dict[int, Words] = defaultdict(tuple)
    made = 0
    for stage, leg in zip(outage.all_stages, outage.legs, strict=True):
        if leg.isolating:
            section = section_in_words(stage)
            found[made + len(leg.isolating)] += (
                "The fault is now isolated. The dead section is ",
                *section,
                ". ",
            )
        made += len(leg.isolating) + len(leg.reclosing) + int((leg.between != leg.end).sum())
    if breakers := undrawn_breakers(outage):
        found[plan.isolating_steps] += "Reclose ", *breakers, ". "
    if outage.returning.any():
        found[last] += (
            "Now reconnect the generators, up to the power that the table of generators gives.",
        )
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
    return Markup("<strong>{}</strong>").format(called(grid, table, row))
