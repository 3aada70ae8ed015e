"""What keeps load dark after an outage. Each cause is tested before it is named."""

from typing import NamedTuple

import numpy as np

from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow
from forward_pp.answers.notes import WHY_LOCKED
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Mask
from forward_pp.model.isolation import Isolation, Outage
from forward_pp.model.switching import Lock

LIMIT, LOCK, SECTION, NO_SUPPLY = range(4)


class Cause(NamedTuple):
    nodes: Mask
    kind: int
    why: str


def limit_in_the_way(grid: Grid, nearest_miss: LoadFlow) -> str:
    """The limit that the nearest miss at serving more breaks most."""
    if not nearest_miss.converged:
        return "voltage collapse"
    breaches = nearest_miss.worse_than(grid.base_case.load_flow)
    return breaches[0].what if breaches else "the search, which found no way to it"


def out_of_reach(
    grid: Grid, isolation: Isolation, faulted: Outage, unsupplied: Mask, planned: bool
) -> list[Cause]:
    """Why no switching reaches some of these nodes, with what is easiest to mend first."""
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
    section = "freed" if planned else "faulted"
    causes = [
        *_behind_locks(grid, isolation, unsupplied & has_a_way_round, outside, within_reach),
        Cause(
            unsupplied & has_a_way & ~has_a_way_round,
            SECTION,
            f"the {section} section, which it is in or behind",
        ),
        Cause(unsupplied & ~has_a_way, NO_SUPPLY, "no other supply"),
    ]
    return [cause for cause in causes if cause.nodes.any()]


def _behind_locks(
    grid: Grid, isolation: Isolation, unsupplied: Mask, outside: Mask, within_reach: Mask
) -> list[Cause]:
    if not unsupplied.any():
        return []
    switching, ends, causes = isolation.switching, grid.branches.ends, []
    borders = within_reach[ends].any(axis=1)
    island = components(len(unsupplied), ends[outside & ~borders])
    for each in np.unique(island[unsupplied]):
        gates = outside & borders & (island[ends] == each).any(axis=1)
        device = np.argmax(gates[switching.branch] & ~switching.closed & ~switching.operable)
        if device < switching.branch_count:
            label = grid.branch_label(int(device))
        else:
            label = grid.label("switch", switching.row[device])
        why = f"{label}, which {WHY_LOCKED[switching.lock[device]]}"
        causes.append(Cause(unsupplied & (island == each), LOCK, why))
    return causes
