"""What a control room should be told about an outage. Each cause is tested before it is named."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from forward_pp._words import Elements, Words, counted, joined
from forward_pp.adapter.failures import customers_by_node
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow, measure
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.adapter.tables import numbers
from forward_pp.explain.findings import CRITICAL, Finding, in_its_case, note, warning
from forward_pp.explain.notes import WHY_LOCKED, on_regulators
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Mask
from forward_pp.model.isolation import Isolation, Outage
from forward_pp.model.network import WATT
from forward_pp.model.switchgear import switches_at
from forward_pp.model.switching import Lock, connected_ends

if TYPE_CHECKING:
    from forward_pp.pipeline.plan import Plan
    from forward_pp.pipeline.restoration import Restoration
    from forward_pp.pipeline.task import Task

UNITS = {"pu": "p.u.", "percent": "%", "ka": "kA", "mw": "MW"}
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
        unit = UNITS[breach.limit.rsplit("_", 1)[1]]
        value = f", which would reach {breach.value:.5g} {unit} against {breach.allowed:.5g}"
        return f"{breach.limit} of ", breach.element, task.cases.when(breach.case), value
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
    section = f"the {'switched-out' if planned else 'faulted'} section, which it is in or behind"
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


def section_in_words(found: "Restoration", in_full: bool = False) -> Words:
    grid = found.after.grid
    section = grid.branches_and_buses(found.section, found.inside)
    return (section.in_full() if in_full else section,)


def generator_elements(found: "Restoration", chosen: Mask) -> Elements:
    generators = found.restorer.generators
    return found.after.grid.elements(generators.table[chosen], generators.row[chosen])


def back_feeders(found: "Restoration") -> Elements:
    """Name the generators in what planned work cuts off; an idle one too, since it may start."""
    cut_off = found.inside | (found.restorer.supplied & ~found.supplied)
    return generator_elements(found, cut_off[found.restorer.generators.node]).in_full()


def points_of_isolation(found: "Restoration") -> Elements:
    grid = found.after.grid
    return grid.devices_named(found.points).in_full()


def on_outage(found: "Restoration") -> Iterator[Finding]:
    yield from _on_planned_work(found) if found.planned else _on_fault(found)
    yield from _on_generators(found)
    yield from _on_priority_loads(found)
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
    for flag in found.points[found.points < grid.switching.branch_count].tolist():
        if not grid.switching.closed[flag] and (
            drawn := grid.device_elements((grid.switching.branch == flag) & found.after.closed)
        ):
            yield warning(
                "isolation_assumed",
                *("The net has ", grid.branch_elements([flag]), " out of service, but ", drawn),
                " closed. The plan takes it to be disconnected already, so check that first.",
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
    if (lines := found.lines_taken_out) and not found.restorer.task.locks:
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
    if (live := found.restorer.live) and (buses := found.after.grid.bus_elements(live.cut_off)):
        lead, cause = (
            "In the net as given, ",
            " had no supply, and this fault is taken to be the cause.",
        )
        yield note("live_state", lead, buses, cause)
        for several in filter(lambda breakers: len(breakers) > 1, live.breakers):
            grid = found.after.grid
            yield note(
                "live_state",
                *("The net does not show which of ", grid.devices_named(several)),
                " has tripped. The plan takes the one with which the grid would have run best.",
            )
        if behind := found.after.grid.bus_elements(live.behind & found.supplied):
            yield warning(
                "live_state",
                *(
                    "The plan energises ",
                    behind,
                    ", which lies behind an open switch of the faulted ",
                ),
                "section. If an earlier fault or work lies there, name that element too.",
            )
    if reason := found.why_no_stages:
        yield note("no_stages", f"The quicker switches are not used first, because {reason}.")
    if (shed_mw := found.restorer.load_mw(found.unaffected & ~found.supplied)) > WATT:
        yield warning(
            "load_shed", f"To hold the limits, {shed_mw:.4g} MW that it had left supplied is shed."
        )
    for _, kind, why in found.causes[:1]:
        more = " That is the first obstacle; there may be more." if kind in (LOCK, SECTION) else ""
        yield note("not_restored", "What keeps the rest dark: ", *why, f".{more}")


def _on_planned_work(found: "Restoration") -> Iterator[Finding]:
    restorer = found.restorer
    state = (
        "and locked, but not earthed" if restorer.task.locks else "but not yet locked or earthed"
    )
    yield note("outage", f"Switched out, {state}: ", *section_in_words(found, True), ".")
    if points := points_of_isolation(found):
        advice = (
            ""
            if restorer.task.locks
            else " Pass lock=True to keep later studies from closing them."
        )
        yield note("isolation_points", "The points of isolation are ", points, ".", advice)
    if generators := back_feeders(found):
        sequel = " before the work, so that nothing feeds what is cut off."
        yield warning("back_feed", "Disconnect ", generators, sequel)
    counts = restorer.weighted_load(found.unaffected) > 0
    causes: list[tuple[Mask, Words]]
    causes = [(found.inside & counts, (", inside the section that is switched out",))]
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


def _on_priority_loads(found: "Restoration") -> Iterator[Finding]:
    """Name the loads left without supply that rank above the usual, or above some other load."""
    grid = found.after.grid
    loads, priority = grid.net.load, numbers(grid.net.load, "priority", 1.0)
    ranks_high = priority > priority[priority > 0].min(initial=1.0)
    is_dark = ~found.supplied[grid.nodes_of(loads["bus"])] & (numbers(loads, "in_service") > 0)
    for row in np.flatnonzero(ranks_high & is_dark).tolist():
        name = grid.names("load")[row]
        words = replace(grid.element("load", row), name=name), f", of priority {priority[row]:g}"
        yield warning("priority_unserved", "A priority load stays without supply: ", *words, ".")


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


def on_reclosing(found: "Restoration", isolating_steps: int) -> Iterator[Finding]:
    restorer, grid, zone = found.restorer, found.after.grid, found.restorer.trip_zone(found.outage)
    drawn = grid.devices_named(found.breakers)
    undrawn = undrawn_breakers(found)
    if drawn or undrawn:
        lead = "The plan starts from the state in which the fault has tripped "
        words: Words = (
            lead,
            *joined([(drawn,), undrawn]),
            f", with {restorer.load_mw(zone):.4g} MW at first.",
        )
        if undrawn:
            words += (
                f" Reclose after step {isolating_steps}, once the fault is isolated. The net has "
                "no switch for that, so it is no step of the plan, but all figures count on it.",
            )
        if (
            back := (zone & found.unaffected)[restorer.generators.node]
            & restorer.generators.runs
            & ~found.tripped
        ).any():
            named = generator_elements(found, back)
            words += " The figures assume that ", named, " reconnects once the breaker is closed."
        yield note("reclose", *words)


def on_waiting(found: "Restoration", plan: "Plan") -> Iterator[Finding]:
    """Add up how long the customers wait. A breaker that is not drawn recloses once it can."""
    grid, zone, isolated = (
        found.after.grid,
        found.restorer.trip_zone(found.outage),
        plan.isolating_steps,
    )
    customers = customers_by_node(grid)
    waiting = [
        zone,
        *(
            dark | (zone & (made < isolated))
            for made, dark in enumerate((step.unsupplied for step in plan.steps), 1)
        ),
    ]
    if plan.devices and customers[zone].any():
        minutes = 60 * np.diff(plan.times_h, prepend=0.0) @ (np.array(waiting[:-1]) @ customers)
        text = f"Up to the last step, after {plan.times_h[-1]:.3g} h, the fault costs "
        text += f"{minutes:.0f} customer-minutes."
        if left := customers[waiting[-1]].sum():
            text += f" Each further hour until the repair costs {60 * left:.0f} more."
        if np.isnan(
            [*numbers(grid.net.switch, "switching_h"), *numbers(grid.net.load, "customers")]
        ).any():
            text += (
                " Where the net does not say, a switch takes an hour and a load is one customer."
            )
        yield note("customer_minutes", text)


def undrawn_breakers(found: "Restoration") -> Words:
    """Name the tripped breakers that are to be reclosed, but that the net does not draw."""
    grid, first, breakers = found.after.grid, found.all_stages[0], []
    ends = grid.branches.ends
    live = connected_ends(grid.switching.states(first.isolated)) & first.unaffected[ends]
    for branch, end in found.restorer.protection.trip(found.outage).breakers.tolist():
        if live[branch, end] and not len(switches_at(grid, branch, end)):
            bus = grid.element("bus", int(np.argmax(grid.nodes.of_bus == ends[branch, end])))
            breakers.append(("the breaker of ", grid.branch_elements([branch]), " at ", bus))
    return joined(breakers)


def on_emergency_limits(task: "Task", solved: list[SolvedNet]) -> Iterator[Finding]:
    """Say that the limits for an outage were applied, and where the answer needs them."""
    if task.normal_limits:
        words: Words = ("The net's N-1 limits are applied in place of its normal ones.",)
        flows = [
            task.normal_limits.judge(measure(one.net)) for one in solved if one.load_flow.converged
        ]
        if flows and (passed := LoadFlow.joined(flows).worst_breaches):
            words += (
                f" The answer passes {counted(len(passed), 'normal limit')}, most of all at ",
                *passed[0].words,
                ".",
            )
        yield note("emergency_limits", *words)
