"""What keeps load dark after a restoration. Each cause is tested before it is named."""

import numpy as np

from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow
from forward_pp.answers.notes import WHY_LOCKED
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Ints, Mask
from forward_pp.model.isolation import Isolation
from forward_pp.model.switching import CLOSED, Lock


def limit_in_the_way(grid: Grid, nearest_miss: LoadFlow) -> str:
    """The limit that the nearest miss at serving more breaks most."""
    if not nearest_miss.converged:
        return "voltage collapse"
    breaches = nearest_miss.worse_than(grid.given.load_flow)
    return breaches[0].what if breaches else "the search, which found no way to it"


def why_unreachable(grid: Grid, isolation: Isolation, faulted: Ints, dark: Mask) -> str:
    """Look for a way to these nodes, were everything but the fault itself to close."""
    switching, ends = isolation.switching, grid.branches.ends
    healthy = ~np.isin(np.arange(len(ends)), faulted)
    if not (dark & grid.reached(healthy)).any():
        return "no other supply"
    outside = healthy.copy()
    outside[switching.branch[switching.lock == Lock.FAULT]] = False
    if not (dark := dark & grid.reached(outside)).any():
        return "the faulted section, which it is in or behind"

    within_reach = grid.reached(outside & np.isfinite(switching.operations[:, CLOSED]))[ends]
    region = components(len(dark), ends[outside & ~within_reach.any(axis=1)])
    gates = outside & within_reach.any(axis=1) & np.isin(region, region[dark])[ends].any(axis=1)
    device = np.flatnonzero(gates[switching.branch] & ~switching.closed & ~switching.operable)[0]
    if device < switching.branch_count:
        label = grid.branch_label(device)
    else:
        label = grid.label("switch", switching.row[device])
    return f"{label}, which {WHY_LOCKED[switching.lock[device]]}"
