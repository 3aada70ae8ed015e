"""What a control room should be told about an outage."""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from forward_pp._words import abridged
from forward_pp.adapter.generators import find_generators
from forward_pp.adapter.grid import Grid
from forward_pp.answers.binding import LIMIT, LOCK, SECTION
from forward_pp.answers.notes import on_regulators
from forward_pp.answers.outage import OutageSolver, Outcome
from forward_pp.flow.problem import Mask
from forward_pp.model.network import WATT


def outage_notes(solver: OutageSolver, outcome: Outcome) -> list[str]:
    on_load = _on_planned_work if solver.planned else _on_fault
    notes = on_load(solver, outcome), _on_generators(solver, outcome), _others(solver, outcome)
    return [*chain(*notes)]


def lines_taken_out(grid: Grid, outcome: Outcome) -> tuple[int, ...]:
    """Those of the section that could be taken for ties."""
    flags = slice(grid.switching.branch_count)
    taken_out = np.flatnonzero(outcome.section & (grid.switching.operable & ~outcome.closed)[flags])
    rows = grid.branches.row[taken_out[grid.branches.table[taken_out] == "line"]]
    return tuple(grid.net.line.index[rows].tolist()) if len(rows) else ()


def section_in_words(grid: Grid, outcome: Outcome) -> str:
    inside = outcome.inside
    parts = [grid.branch_labels(outcome.section)] if outcome.section.any() else []
    parts += [_buses(grid, inside)] if inside[grid.nodes.of_bus].any() else []
    return " and ".join(parts)


def back_feeders(solver: OutageSolver, outcome: Outcome) -> str:
    """The generators in what planned work cuts off; an idle one too, since it may start."""
    found = find_generators(solver.grid.net, solver.grid.nodes, idle_too=True)
    cut_off = outcome.inside | (solver.supplied & ~outcome.supplied)
    return solver.grid.generator_labels(found, cut_off[found.node])


def _buses(grid: Grid, nodes: Mask) -> str:
    return f"bus {abridged(grid.net.bus.index[nodes[grid.nodes.of_bus]])}"


def _on_fault(solver: OutageSolver, outcome: Outcome) -> Iterator[str]:
    lost_mw, back_mw = solver.lost_and_back_mw(outcome)
    shed_mw = solver.load_mw(outcome.unaffected & ~outcome.supplied)
    yield f"The fault cut off {lost_mw:.4g} MW, of which {back_mw:.4g} MW is back."
    if shed_mw > WATT:
        yield f"To hold the limits, {shed_mw:.4g} MW that it had left supplied is shed."
    for _, kind, why in outcome.causes[:1]:
        more = " That is the first obstacle; there may be more." * (kind in (LOCK, SECTION))
        yield f"What keeps the rest dark: {why}.{more}"


def _on_planned_work(solver: OutageSolver, outcome: Outcome) -> Iterator[str]:
    grid, inside = solver.grid, outcome.inside
    yield f"Freed for work: {section_in_words(grid, outcome)}."
    if generators := back_feeders(solver, outcome):
        yield f"Disconnect {generators} before the work, so that nothing feeds what is cut off."

    def who(nodes: Mask) -> str:
        what = [f"{solver.load_mw(nodes):.4g} MW"] if solver.load_mw(nodes) else []
        what += ["generation"] if nodes[solver.generators.node].any() else []
        return f"{' and '.join(what)} at {_buses(grid, nodes)}"

    if (nodes := inside & (solver.weighted_load > 0)).any():
        yield f"Cannot be kept supplied: {who(nodes)}, inside the section that the switches free."
    for nodes, _, why in outcome.causes:
        if (nodes := nodes & ~inside).any():
            yield f"Cannot be kept supplied: {who(nodes)}. The obstacle: {why}."


def _on_generators(solver: OutageSolver, outcome: Outcome) -> Iterator[str]:
    generators = solver.generators
    named = partial(solver.grid.generator_labels, generators)
    if (back := outcome.returning(generators)).any():
        yield (
            f"The fault trips {named(back)}. The plan's steps are without them, and the final "
            "figures are for their return."
        )
    running = ~outcome.tripped & (outcome.pick_up_shares < 1)
    for when, held, shares in (
        ("Before switching", running, outcome.pick_up_shares),
        ("Once they are back", (outcome.shares < 1) & back.any(), outcome.shares),
    ):
        if held.any():
            held_mw = (solver.generation_mw * (1 - shares))[held].sum()
            also = ", and in reactive power in proportion" * bool(generators.power[held].imag.any())
            yield f"{when}, {named(held)} must be held back, by {held_mw:.4g} MW in all{also}."
    if (running | (outcome.shares < 1)).any():
        yield "The figures count on that, but the net keeps its own powers: see Result.curtailed."
    off = (solver.supplied & ~outcome.supplied)[generators.node]
    if off.any() and not solver.planned:
        yield f"Left disconnected: {named(off)}, with {solver.generation_mw[off].sum():.4g} MW."


def _others(solver: OutageSolver, outcome: Outcome) -> Iterator[str]:
    grid = solver.grid
    if (fed := outcome.inside & grid.nodes.slack).any():
        buses = _buses(grid, fed)
        yield (
            f"The slack at {buses} has no switch in the net, so runpp still shows a voltage there. "
            "Disconnect it upstream."
        )
    if grid.taps:
        yield from on_regulators(grid, grid.switching.states(outcome.closed))
    for branch in outcome.outage.branches.tolist():
        table, row = grid.branches.table[branch], grid.branches.row[branch]
        if "parallel" in grid.net[table] and (units := grid.net[table]["parallel"].iloc[row]) > 1:
            yield (
                f"{grid.label(table, row)} stands for {units:g} in parallel, which share their "
                "switches, so all of them are out. Give each a row of its own to lose only one."
            )
    if outcome.pick_up is not outcome.after:
        for breach in outcome.pick_up.worse_than(grid.base_case.load_flow)[:1]:
            yield f"At pick-up, before the generators return, a limit is broken ({breach})."
    if outcome.after.breaches and grid.base_case.load_flow.breaches:
        yield f"Limits were broken before the {'work' if solver.planned else 'fault'} too."
    if not outcome.searched_all and outcome.causes and outcome.causes[0].kind == LIMIT:
        yield "On so large a net, only the feeders within a few ties of the outage were searched."
    if lines := lines_taken_out(grid, outcome):
        yield (
            f"Out of service, line {abridged(lines)} looks like a tie. To keep it out of a "
            'later reconfiguration, or in a saved net, set "switchable" to False on it.'
        )
