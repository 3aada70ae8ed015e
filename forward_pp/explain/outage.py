"""What a control room should be told about an outage. Each cause is tested before it is named."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from forward_pp._words import Elements, Words, joined
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow
from forward_pp.adapter.tables import switch_types
from forward_pp.explain.findings import CRITICAL, Finding, in_its_case, note, warning
from forward_pp.explain.notes import WHY_LOCKED, on_regulators
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Mask
from forward_pp.model.isolation import Isolation, Outage
from forward_pp.model.network import WATT
from forward_pp.model.switching import Lock, connected_ends

if TYPE_CHECKING:
    from forward_pp.pipeline.restoration import Restoration
    from forward_pp.pipeline.task import Task

LIMIT, LOCK, SECTION, NO_SUPPLY = range(4)


class Cause(NamedTuple):
    """Why some nodes are not restored."""

    nodes: Mask
    kind: int
    why: Words


def limit_in_the_way(task: "Task", nearest_miss: LoadFlow) -> Words:
    """Name the limit that is broken most by the nearest miss at restoring more."""
    if not nearest_miss.converged:
        return ("voltage collapse",)
    for breach in nearest_miss.worse_than(task.before.load_flow)[:1]:
        return f"{breach.limit} of ", breach.element, task.cases.when(breach.case)
    return ("the search, which found no way to it",)


def out_of_reach(
    grid: Grid, isolation: Isolation, faulted: Outage, unsupplied: Mask, planned: bool
) -> list[Cause]:
    """Say why no switching reaches some of these nodes, with what is easiest to mend first."""
    if not unsupplied.any():
        return []
    switching, ends = isolation.switching, grid.branches.ends
    within_reach = grid.reached(switching.closable)
    within_reach[isolation.nodes] = False
    if not (unsupplied := unsupplied & ~within_reach).any():
        return []
    at_fault = np.zeros_like(unsupplied)
    at_fault[faulted.nodes] = True
    healthy = ~np.logical_or(*at_fault[ends].T)
    healthy[faulted.branches] = False
    outside = healthy.copy()
    outside[switching.branch[switching.lock == Lock.FAULT]] = False
    has_a_way, has_a_way_round = grid.reached(healthy) | at_fault, grid.reached(outside) & ~at_fault
    section = f"the {'freed' if planned else 'faulted'} section, which it is in or behind"
    causes = [
        Cause(unsupplied & has_a_way & ~has_a_way_round, SECTION, (section,)),
        Cause(unsupplied & ~has_a_way, NO_SUPPLY, ("no other supply",)),
    ]
    if (locked_out := unsupplied & has_a_way_round).any():
        borders = within_reach[ends].any(axis=1)
        island = components(len(unsupplied), ends[outside & ~borders])
        for each in np.unique(island[locked_out]):
            gates = outside & borders & (island[ends] == each).any(axis=1)
            device = np.argmax(gates[switching.branch] & ~switching.closed & ~switching.operable)
            gate = grid.element(switching.table[device], switching.row[device])
            why = gate, f", which {WHY_LOCKED[switching.lock[device]]}"
            causes.insert(-2, Cause(locked_out & (island == each), LOCK, why))
    return [cause for cause in causes if cause.nodes.any()]


def section_in_words(found: "Restoration") -> Words:
    grid = found.after.grid
    return joined([(grid.branch_elements(found.section),), (grid.bus_elements(found.inside),)])


def generator_elements(found: "Restoration", chosen: Mask) -> Elements:
    generators = found.restorer.generators
    return found.after.grid.elements(generators.table[chosen], generators.row[chosen])


def back_feeders(found: "Restoration") -> Elements:
    """Name the generators in what planned work cuts off; an idle one too, since it may start."""
    cut_off = found.inside | (found.restorer.supplied & ~found.supplied)
    return generator_elements(found, cut_off[found.restorer.generators.node])


def on_outage(found: "Restoration") -> Iterator[Finding]:
    yield from _on_planned_work(found) if found.planned else _on_fault(found)
    yield from _on_generators(found)
    grid, before = found.after.grid, found.restorer.task.before.load_flow
    if (fed := found.inside & grid.nodes.slack).any():
        yield warning(
            "slack_in_section",
            *(
                "The slack at ",
                grid.bus_elements(fed),
                " has no switch in the net, so runpp still ",
            ),
            "shows a voltage there. Disconnect it upstream.",
        )
    if grid.taps:
        yield from on_regulators(grid, found.after.states)
    for branch in found.outage.branches.tolist():
        table, row = grid.branches.table[branch], grid.branches.row[branch]
        if "parallel" in grid.net[table] and (units := grid.net[table]["parallel"].iloc[row]) > 1:
            yield note(
                "parallel_units",
                grid.element(table, row),
                f" stands for {units:g} in parallel, which share their switches, so all of them "
                "are out. Give each a row of its own to lose only one.",
            )
    if found.pick_up is not found.after:
        for breach in found.pick_up.load_flow.worse_than(before)[:1]:
            lead = "At pick-up, before the generators return, a limit is broken ("
            worst = in_its_case(breach, found.after.cases)
            yield Finding("limit_at_pick_up", CRITICAL, (lead, *worst, ")."))
    if found.after.load_flow.breaches and before.breaches:
        event = "work" if found.planned else "fault"
        yield note("broken_before", f"Limits were broken before the {event} too.")
    if not found.searched_all and found.causes and found.causes[0].kind == LIMIT:
        yield note(
            "partial_search",
            "On so large a net, only the feeders within a few ties of the outage were searched.",
        )
    if lines := found.lines_taken_out:
        yield note(
            "looks_like_a_tie",
            *("Out of service, ", Elements.of("line", lines), " looks like a tie. To keep it out "),
            'of a later reconfiguration, or in a saved net, set "switchable" to False on it.',
        )


def _on_fault(found: "Restoration") -> Iterator[Finding]:
    lost_mw, back_mw = found.lost_and_restored_mw
    mean = " Loads are the means over the load cases." if len(found.after.cases) > 1 else ""
    yield note(
        "outage", f"The fault cut off {lost_mw:.4g} MW, of which {back_mw:.4g} MW is back.{mean}"
    )
    if (shed_mw := found.restorer.load_mw(found.unaffected & ~found.supplied)) > WATT:
        yield warning(
            "load_shed", f"To hold the limits, {shed_mw:.4g} MW that it had left supplied is shed."
        )
    for _, kind, why in found.causes[:1]:
        more = " That is the first obstacle; there may be more." if kind in (LOCK, SECTION) else ""
        yield note("not_restored", "What keeps the rest dark: ", *why, f".{more}")


def _on_planned_work(found: "Restoration") -> Iterator[Finding]:
    restorer = found.restorer
    yield note("outage", "Freed for work: ", *section_in_words(found), ".")
    if generators := back_feeders(found):
        sequel = " before the work, so that nothing feeds what is cut off."
        yield warning("back_feed", "Disconnect ", generators, sequel)
    counts = restorer.weighted_load(found.unaffected) > 0
    causes: list[tuple[Mask, Words]]
    causes = [(found.inside & counts, (", inside the section that the switches free",))]
    causes += [
        (nodes & ~found.inside, (". The obstacle: ", *why)) for nodes, _, why in found.causes
    ]
    for nodes, why in filter(lambda cause: cause[0].any(), causes):
        what = [f"{restorer.load_mw(nodes):.4g} MW"] if restorer.load_mw(nodes) else []
        what += (
            ["generation"]
            if nodes[restorer.generators.node[restorer.generators.runs]].any()
            else []
        )
        lead = f"Cannot be kept supplied: {' and '.join(what)} at "
        yield note("not_restored", lead, found.after.grid.bus_elements(nodes), *why, ".")


def _on_generators(found: "Restoration") -> Iterator[Finding]:
    generators, power_mw = found.restorer.generators, found.restorer.generation_mw
    if (back := found.returning).any():
        yield note(
            "generators_tripped",
            *(
                "The fault trips ",
                generator_elements(found, back),
                ". The plan's steps are without ",
            ),
            "them, and the final figures are for their return.",
        )
    running = ~found.tripped & (found.pick_up_fractions < 1)
    for when, held, fractions in (
        ("Before switching", running, found.pick_up_fractions),
        ("Once they are back", (found.final_fractions < 1) & back.any(), found.final_fractions),
    ):
        if held.any():
            amount = f"{(power_mw * (1 - fractions))[held].sum():.4g} MW in all"
            amount += " at their peaks" if len(found.after.cases) > 1 else ""
            if generators.power[held].imag.any():
                amount += ", and in reactive power in proportion"
            named = generator_elements(found, held)
            yield warning("curtailment", f"{when}, ", named, f" must be held back, by {amount}.")
    if (running | (found.final_fractions < 1)).any():
        yield note(
            "curtailment",
            "The figures count on that, but the net keeps its own powers: see Result.curtailed. "
            "Before you study this net again, multiply each listed scaling by its share.",
        )
    off = (found.restorer.supplied & ~found.supplied)[generators.node] & generators.runs
    if off.any() and not found.planned:
        named, amount = generator_elements(found, off), f", with {power_mw[off].sum():.4g} MW."
        yield note("generators_off", "Left disconnected: ", named, amount)


def on_reclosing(found: "Restoration") -> Iterator[Finding]:
    """The net shows no breaker as tripped, so the plan has no step that closes one again."""
    if breakers := breakers_to_reclose(found):
        restorer = found.restorer
        tripped = restorer.protection.trip(found.outage).unsupplied
        words: Words = (
            *(
                "At first the fault trips ",
                *breakers,
                f", with {restorer.load_mw(tripped):.4g} MW. ",
            ),
            f"Reclose there after step {len(found.isolating)}, once the fault is isolated: that is "
            "no step of the plan, but all figures count on it.",
        )
        if (
            back := (tripped & found.unaffected)[restorer.generators.node]
            & restorer.generators.runs
        ).any():
            named = generator_elements(found, back)
            words += " They also take ", named, " to be running again from then on."
        yield note("reclose", *words)


def breakers_to_reclose(found: "Restoration") -> Words:
    """Name the breakers that the fault trips, and that the isolating steps do not operate."""
    grid, breakers = found.after.grid, []
    switching, ends = grid.switching, grid.branches.ends
    live = connected_ends(switching.states(found.isolated)) & found.unaffected[ends]
    tripping = (
        [] if found.planned else found.restorer.protection.trip(found.outage).breakers.tolist()
    )
    for branch, end in tripping:
        here = np.flatnonzero((switching.branch == branch) & (switching.cuts >> end & 1 > 0))
        drawn = here[switching.protects[here]]
        if not live[branch, end] or np.isin(drawn, found.isolating).any():
            continue
        words: Words
        if len(drawn):
            is_fuse = switch_types(grid.net)[row := switching.row[drawn[0]]] == "FUSE"
            words = grid.element("switch", row), " (a fuse, to be replaced)" if is_fuse else ""
        else:
            bus = grid.element("bus", int(np.argmax(grid.nodes.of_bus == ends[branch, end])))
            words = "the breaker of ", grid.branch_elements([branch]), " at ", bus
        breakers.append(words)
    return joined(breakers)
