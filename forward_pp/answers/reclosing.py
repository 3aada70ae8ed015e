"""The net shows no breaker as tripped, so a restoration has no step that closes one again."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from forward_pp.adapter.grid import Grid
from forward_pp.adapter.tables import switch_types
from forward_pp.answers.outage import OutageSolver, Outcome
from forward_pp.model.protection import Protection
from forward_pp.model.switching import connected_ends


class Reclosing(NamedTuple):
    """Both are empty where the isolating steps see to every breaker that trips."""

    breakers: str = ""
    note: str = ""


def reclosing(solver: OutageSolver, outcome: Outcome) -> Reclosing:
    if solver.planned:
        return Reclosing()
    grid, generators = solver.grid, solver.generators
    trip = Protection(grid).trip(outcome.outage)
    if not (breakers := " and ".join(_to_reclose(grid, outcome, trip.breakers.tolist()))):
        return Reclosing()
    note = (
        f"At first the fault trips {breakers}, with {solver.load_mw(trip.unsupplied):.4g} MW. "
        f"Reclose there after step {len(outcome.isolating)}, once the fault is isolated: that is "
        "no step of the plan, but all figures count on it."
    )
    if (back := (trip.unsupplied & outcome.unaffected)[generators.node]).any():
        named = grid.generator_labels(generators, back)
        note += f" They also take {named} to be running again from then on."
    return Reclosing(breakers, note)


def _to_reclose(grid: Grid, outcome: Outcome, breakers: list[list[int]]) -> Iterator[str]:
    switching = grid.switching
    live = (
        connected_ends(switching.states(outcome.isolated)) & outcome.unaffected[grid.branches.ends]
    )
    for branch, end in breakers:
        here = np.flatnonzero((switching.branch == branch) & (switching.cuts >> end & 1 > 0))
        drawn = here[switching.protects[here]]
        if not live[branch, end] or np.isin(drawn, outcome.isolating).any():
            continue
        if len(drawn):
            is_fuse = switch_types(grid.net)[row := switching.row[drawn[0]]] == "FUSE"
            yield grid.label("switch", row) + (" (a fuse, to be replaced)" if is_fuse else "")
        else:
            bus = int(np.argmax(grid.nodes.of_bus == grid.branches.ends[branch, end]))
            yield f"the breaker of {grid.branch_label(branch)} at {grid.label('bus', bus)}"
