"""What a control room should be told about an outage. Each cause is tested before it is named."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from forward_pp._words import Elements, Words, counted, joined
from forward_pp.adapter.failures import customers_by_node
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow
from forward_pp.adapter.tables import numbers
from forward_pp.explain.findings import CRITICAL, Finding, in_its_case, note, warning
from forward_pp.explain.notes import WHY_LOCKED, on_regulators
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Mask
from forward_pp.model.isolation import Isolation, Outage, dead_branches
from forward_pp.model.network import WATT
from forward_pp.model.switchgear import switches_at
from forward_pp.model.switching import Lock, connected_ends

if TYPE_CHECKING:
    from forward_pp.pipeline.plan import Plan
    from forward_pp.pipeline.restoration import Restoration
    from forward_pp.pipeline.task import Task
    from forward_pp.pipeline.verify import Outcome

LIMIT, LOCK, SECTION, NO_SUPPLY = range(4)
EMERGENCY_LIMITS = "The net's N-1 limits are applied in place of its normal ones."
BROKEN_BEFORE = "Limits were broken before the {} too."
STEPS_UNCHECKED = (
    "The steps between the isolation and the final state were not checked, so plan the restoration "
    "of this outage on its own before you rely on them."
)
IF_HEALTHY = (
    " That equipment is assumed to be unavailable. If it is healthy and nobody is working on it, "
    "energise it in the net and run the study again."
)


class Cause(NamedTuple):
    """Why some nodes are not restored."""

    nodes: Mask
    kind: int
    obstacle: Words  # for the column binding_limit, whose phrases programs match
    why: Words  # a clause that can follow "because"
    advice: Words = ()


def limit_in_the_way(task: "Task", nearest_miss: LoadFlow) -> tuple[Words, Words]:
    """Name the limit that is broken most by the nearest miss at restoring more, in both ways."""
    if not nearest_miss.converged:
        return ("voltage collapse",), ("the power flow would not converge",)
    for breach in nearest_miss.worse_than(task.before.load_flow)[:1]:
        element, value, when = *breach.words_if_done, task.cases.when(breach.case)
        return (f"{breach.limit} of ", element, ", which", value, when), (element, value, when)
    return ("the search, which found no way to it",), ("the search found no way to supply it",)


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
    which = "switched-out" if planned else "faulted"
    section = (f"the {which} section, which it is in or behind",)
    behind = (f"it is in the {which} section, or can be fed only through that section",)
    causes = [
        Cause(unsupplied & has_a_way & ~has_a_way_round, SECTION, section, behind),
        Cause(
            unsupplied & ~has_a_way, NO_SUPPLY, ("no other supply",), ("it has no other supply",)
        ),
    ]
    if (locked_out := unsupplied & has_a_way_round).any():
        borders = within_reach[ends].any(axis=1)
        island = components(len(unsupplied), ends[outside & ~borders])
        for each in np.unique(island[locked_out]):
            touches = (island[ends] == each).any(axis=1)
            gates = outside & borders & touches
            device = np.argmax(gates[switching.branch] & ~switching.closed & ~switching.operable)
            gate = grid.element(switching.table[device], switching.row[device])
            lock = switching.lock[device]
            obstacle = gate, f", which {WHY_LOCKED[lock]}"
            why = grid.in_full(gate), f" may not be closed, as it {WHY_LOCKED[lock]}"
            advice = _on_dead_equipment(grid, touches) if lock == Lock.DEAD else ()
            causes.insert(-2, Cause(locked_out & (island == each), LOCK, obstacle, why, advice))
    return [cause for cause in causes if cause.nodes.any()]


def _on_dead_equipment(grid: Grid, branches: Mask) -> Words:
    """Never advise energising what a lock may be protecting."""
    is_beside = (branches & dead_branches(grid))[grid.switching.branch] & ~grid.switching.closed
    if locks := grid.in_full(grid.device_elements(is_beside & grid.locked_by_user)):
        return " There may be work in progress on it, as there is a lock on ", locks, "."
    return (IF_HEALTHY,)


def section_in_words(found: "Restoration", in_full: bool = False) -> Words:
    grid = found.after.grid
    section = grid.branches_and_buses(found.section, found.inside)
    return (grid.in_full(section) if in_full else section,)


def generator_elements(found: "Restoration", chosen: Mask) -> Elements:
    generators = found.restorer.generators
    return found.after.grid.elements(generators.table[chosen], generators.row[chosen])


def back_feeders(found: "Restoration") -> Elements:
    """Name the generators in what planned work cuts off; an idle one too, since it may start."""
    cut_off = found.inside | (found.restorer.supplied & ~found.supplied)
    generators = generator_elements(found, cut_off[found.restorer.generators.node])
    return found.after.grid.in_full(generators)


def points_of_isolation(found: "Restoration") -> Elements:
    grid = found.after.grid
    return grid.in_full(grid.devices_named(found.points))


def on_points_of_isolation(found: "Restoration") -> Iterator[Finding]:
    if points := points_of_isolation(found):
        advice = " Pass lock=True to keep later studies from closing them."
        advice = " The plan locks them." if found.restorer.task.locks else advice
        yield note("isolation_points", "The points of isolation are ", points, ".", advice)


def on_outage(found: "Restoration") -> Iterator[Finding]:
    yield from _on_planned_work(found) if found.planned else _on_fault(found)
    grid, before = found.after.grid, found.restorer.task.before.load_flow
    if (off_mw := grid.load_mw[~found.restorer.supplied & ~found.supplied].sum()) > WATT:
        amount = f"{off_mw:.4g} MW{' on average' if len(found.after.cases) > 1 else ''}"
        yield note("off_before", f"{amount} had no supply before this outage, and still has none.")
    yield from _on_generators(found)
    yield from _on_priority_loads(found)
    if (fed := found.inside & grid.nodes.slack).any():
        yield warning(
            "slack_in_section",
            *("The slack at ", grid.in_full(grid.bus_elements(fed))),
            " has no switch in the net, so runpp still shows a voltage there. Disconnect it "
            "upstream.",
        )
    for flag in found.points[found.points < grid.switching.branch_count].tolist():
        if not grid.switching.closed[flag] and (
            drawn := grid.device_elements((grid.switching.branch == flag) & found.after.closed)
        ):
            yield warning(
                "isolation_assumed",
                *("The net has ", grid.in_full(grid.branch_elements([flag]))),
                *(" out of service, but ", grid.in_full(drawn)),
                " closed. The plan assumes that it is disconnected already, so check that first.",
            )
    was_locked = found.restorer.task.grid.locked_by_user[found.points]
    if shared := grid.in_full(grid.devices_named(found.points[was_locked])):
        yield warning(
            "was_locked",
            *("These points of isolation were locked already, perhaps for other work: ", shared),
            ". Whichever job ends first, leave them locked until no job needs them.",
        )
    if grid.taps:
        yield from on_regulators(grid, found.after.states)
    for branch in found.outage.branches.tolist():
        table, row = grid.branches.table[branch], grid.branches.row[branch]
        if "parallel" in grid.net[table] and (units := grid.net[table]["parallel"].iloc[row]) > 1:
            yield note(
                "parallel_units",
                grid.element(table, row),
                f" stands for {units:g} units in parallel, which share their switches, so all of "
                "them are out. To study the loss of only one, give each unit a row of its own.",
            )
    if found.pick_up is not found.after:
        for breach in found.pick_up.load_flow.worse_than(before)[:1]:
            lead = (
                "A limit is broken after the load is picked up and before the generators "
                "reconnect: "
            )
            worst = in_its_case(breach, found.after.cases)
            yield Finding("limit_at_pick_up", CRITICAL, (lead, *worst, "."))
    if found.after.load_flow.breaches and before.breaches:
        yield note("broken_before", BROKEN_BEFORE.format("work" if found.planned else "fault"))
    if not found.searched_all and found.causes and found.causes[0].kind == LIMIT:
        yield note(
            "partial_search",
            "Because the net is large, only the feeders within a few ties of the outage were "
            "searched.",
        )
    if (lines := found.lines_taken_out) and not found.restorer.task.locks:
        yield note(
            "looks_like_a_tie",
            *("After the plan, ", Elements.of("line", lines), " is out of service, and so "),
            "looks like a tie to a later study, also in a saved net. To keep a reconfiguration "
            'from closing it, set "switchable" to False on it.',
        )


def _on_fault(found: "Restoration") -> Iterator[Finding]:
    lost_mw, back_mw = found.lost_and_restored_mw
    mean = " Loads are the means over the load cases." if len(found.after.cases) > 1 else ""
    lost = (
        f"Isolating the fault leaves {lost_mw:.4g} MW without supply, of which the plan restores "
        f"{back_mw:.4g} MW."
    )
    if not lost_mw:
        lost = "No load is lost once the fault is isolated."
    yield note("outage", lost + mean)
    grid = found.after.grid
    if (live := found.restorer.live) and (buses := grid.bus_elements(live.cut_off)):
        yield note(
            "live_state",
            *("In the net that you gave, there is no supply at ", buses),
            ". The plan assumes that this fault is the cause.",
        )
        for several in filter(lambda breakers: len(breakers) > 1, live.breakers):
            yield note(
                "live_state",
                *("The net does not show which of ", grid.in_full(grid.devices_named(several))),
                " has tripped. The plan assumes that it is the one with which the grid would have "
                "run best before the fault.",
            )
        if behind := grid.in_full(grid.bus_elements(live.behind & found.supplied)):
            yield warning(
                "live_state",
                *("The plan energises ", behind),
                ", which lies behind an open switch of the faulted section. If there is an earlier "
                "fault or work there, add that element to the outage.",
            )
    if reason := found.why_no_stages:
        yield note(
            "no_stages",
            f"The plan does not restore load early with the faster switches, because {reason}.",
        )
    if (shed_mw := found.restorer.load_mw(found.unaffected & ~found.supplied)) > WATT:
        yield warning(
            "load_shed",
            f"To meet the limits, the plan sheds {shed_mw:.4g} MW that the fault had not cut off.",
        )
    for _, kind, _, why, advice in found.causes[:1]:
        more = " There may be other obstacles too." if kind in (LOCK, SECTION) else ""
        more += " The search does not prove that no other plan restores more." * (kind == LIMIT)
        lead = "The remaining load is not restored, because "
        yield note("not_restored", lead, *why, ".", *advice, more)


def _on_planned_work(found: "Restoration") -> Iterator[Finding]:
    restorer = found.restorer
    state = (
        "and locked, but not earthed" if restorer.task.locks else "but not yet locked or earthed"
    )
    yield note("outage", f"Switched out, {state}: ", *section_in_words(found, True), ".")
    yield from on_points_of_isolation(found)
    if generators := back_feeders(found):
        sequel = " before work starts, to prevent back-feed into the disconnected part of the grid."
        yield warning("back_feed", "Disconnect ", generators, sequel)
    counts = restorer.weighted_load(found.unaffected) > 0
    causes: list[tuple[Mask, Words]]
    causes = [(found.inside & counts, ("it is inside the section that is switched out.",))]
    causes += [
        (nodes & ~found.inside, (*why, ".", *advice)) for nodes, *_, why, advice in found.causes
    ]
    for nodes, why in filter(lambda cause: cause[0].any(), causes):
        what = [f"{restorer.load_mw(nodes):.4g} MW"] if restorer.load_mw(nodes) else []
        what += (
            ["generation"]
            if nodes[restorer.generators.node[restorer.generators.runs]].any()
            else []
        )
        lead = f"The plan cannot keep {' and '.join(what)} at "
        buses = found.after.grid.bus_elements(nodes)
        yield note("not_restored", lead, buses, " supplied, because ", *why)


def _on_priority_loads(found: "Restoration") -> Iterator[Finding]:
    """Name the loads left without supply that rank above the usual, or above some other load."""
    grid = found.after.grid
    loads, priority = grid.net.load, numbers(grid.net.load, "priority", 1.0)
    ranks_high = priority > priority[priority > 0].min(initial=1.0)
    is_unsupplied = ~found.supplied[grid.nodes_of(loads["bus"])] & (
        numbers(loads, "in_service") > 0
    )
    for row in np.flatnonzero(ranks_high & is_unsupplied).tolist():
        words = grid.in_full(grid.element("load", row)), f", of priority {priority[row]:g}"
        yield warning("priority_unserved", "A priority load stays without supply: ", *words, ".")


def _on_generators(found: "Restoration") -> Iterator[Finding]:
    generators, power_mw = found.restorer.generators, found.restorer.generation_mw
    if (back := found.returning).any():
        yield note(
            "generators_tripped",
            *("The fault trips ", generator_elements(found, back)),
            ". Each switching step is calculated with this generation off. The final result has "
            "it reconnected.",
        )
    running = ~found.tripped & (found.pick_up_fractions < 1)
    for when, held, fractions in (
        ("Before switching", running, found.pick_up_fractions),
        (
            "After the tripped generators reconnect",
            (found.final_fractions < 1) & back.any(),
            found.final_fractions,
        ),
    ):
        if held.any():
            amount = "up to " if len(found.after.cases) > 1 else ""
            amount += f"{(power_mw * (1 - fractions))[held].sum():.4g} MW in total"
            if generators.power[held].imag.any():
                amount += ", with reactive power reduced in proportion"
            named = generator_elements(found, held)
            yield warning("curtailment", f"{when}, ", named, f" must be curtailed by {amount}.")
    if (running | (found.final_fractions < 1)).any():
        yield note(
            "curtailment",
            "The figures assume this curtailment, but it is not written to the net: see "
            "Result.curtailed. "
            "Before you study this net again, multiply each listed scaling by its share.",
        )
    off = (found.restorer.supplied & ~found.supplied)[generators.node] & generators.runs
    if off.any() and not found.planned:
        lead = f"The plan leaves {power_mw[off].sum():.4g} MW of generation disconnected: "
        yield note("generators_off", lead, generator_elements(found, off), ".")


def on_reclosing(found: "Restoration", isolating_steps: int) -> Iterator[Finding]:
    restorer, grid, zone = found.restorer, found.after.grid, found.restorer.trip_zone(found.outage)
    drawn = grid.in_full(grid.devices_named(found.breakers))
    undrawn = undrawn_breakers(found)
    if drawn or undrawn:
        lead = "The plan starts from the state in which the fault has tripped "
        words: Words = (
            lead,
            *joined([(drawn,), undrawn]),
            f", which interrupts {restorer.load_mw(zone):.4g} MW.",
        )
        if undrawn:
            words += (
                f" Reclose the tripped breaker after step {isolating_steps}, once the fault is "
                "isolated. The net has no switch for it, so this is not a numbered step, but all "
                "figures assume that it is done.",
            )
        if (
            back := (zone & found.unaffected)[restorer.generators.node]
            & restorer.generators.runs
            & ~found.tripped
        ).any():
            named = generator_elements(found, back)
            words += (
                " The figures assume that ",
                named,
                " will reconnect after the breaker is closed.",
            )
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
            unsupplied | (zone & (made < isolated))
            for made, unsupplied in enumerate((step.unsupplied for step in plan.steps), 1)
        ),
    ]
    if plan.devices and customers[zone].any():
        minutes = 60 * np.diff(plan.times_h, prepend=0.0) @ (np.array(waiting[:-1]) @ customers)
        text = f"Until the last switching step, at {plan.times_h[-1]:.3g} h, the fault causes "
        text += f"{minutes:.0f} customer-minutes."
        if left := customers[waiting[-1]].sum():
            text += f" Each further hour until the repair adds {60 * left:.0f}."
        if np.isnan(
            [*numbers(grid.net.switch, "switching_h"), *numbers(grid.net.load, "customers")]
        ).any():
            text += (
                " Where the net has no data, a switch is assumed to take an hour, and a load "
                "counts as one customer."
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


def on_emergency_limits(task: "Task", after: "Outcome") -> Iterator[Finding]:
    """Say that the limits for an outage were applied, and where the answer needs them."""
    if task.normal_limits:
        words: Words = (EMERGENCY_LIMITS,)
        if passed := after.judged_by(task.normal_limits).worst_breaches:
            words += (
                f" The result breaks {counted(len(passed), 'normal limit')}. At the worst, ",
                *passed[0].words,
                ".",
            )
        yield note("emergency_limits", *words)
