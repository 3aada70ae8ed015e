"""The order of the devices that lead from one set of positions to another."""

from dataclasses import replace
from functools import partial

import numpy as np

from forward_pp import settings
from forward_pp.adapter.grid import Grid
from forward_pp.flow.problem import Mask
from forward_pp.model.isolation import Outage, isolation_of
from forward_pp.search.ordering import order_transfers


def in_order(grid: Grid, start: Mask, final: Mask, quickly: bool) -> list[int]:
    """No step is to break a limit further than the grid as given, the start or the end does."""
    changing = np.flatnonzero(final != start)
    if len(changing) < 2:
        return changing.tolist()
    switching, target = grid.switching.between(start, final), grid.switching.states(final)
    topology = grid.topology(switching=switching)
    ends = {
        states.tobytes(): states
        for states in (grid.switching.initial_states, switching.initial_states, target)
    }
    for states in ends.values():
        grid = grid.with_limits_relaxed_to(grid.engine(states).readings)
    compared = settings.FEW_TRANSFERS if quickly else settings.TRANSFERS_COMPARED
    engine_with, devices = partial(grid.engine, switching.initial_states, None), []
    for transfer in order_transfers(topology, engine_with, target, grid.load_mw, compared):
        own = changing[np.isin(switching.branch[changing], transfer.branches)]
        devices += own[np.argsort(final[own] == transfer.opens_first, kind="stable")].tolist()
    return switching.distinct(devices)


def with_disconnectors_dead(grid: Grid, devices: list[int], outage: Outage) -> list[int]:
    """Planned work's order, with breakers opened for the moment in which disconnectors open."""
    switching = grid.switching
    last = max(
        (at for at, one in enumerate(devices) if not switching.breaks_current[one]), default=-1
    )
    if last < 0:
        return devices
    first = [one for one in devices[:last] if switching.breaks_current[one]]
    closed = switching.operated(switching.closed, first)
    isolation = isolation_of(replace(grid, switching=replace(switching, closed=closed)), outage)
    closed = switching.operated(closed, isolation.sequence)
    final = switching.operated(switching.closed, devices)
    # What the isolation leaves open beyond the answer closes at once.
    rest = [one for one in (*isolation.sequence, *devices[last:]) if closed[one] != final[one]]
    return [*first, *isolation.sequence, *dict.fromkeys(rest)]
