"""The control room's rules for the order of switching at transformers and disconnectors."""

from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from itertools import count, groupby

import numpy as np

from forward_pp.flow.loops import components
from forward_pp.flow.problem import Ints, Mask
from forward_pp.model.isolation import Outage, breakers_around
from forward_pp.model.switchgear import bays, switches_at
from forward_pp.model.switching import CLOSED, Lock
from forward_pp.model.topology import Model


def in_transformer_order(grid: Model, start: Mask, devices: list[int]) -> list[int]:
    """Swap a transformer's breakers, to open its low side first and close its high side first.

    The load current stops at the first opening and starts at the last closing, whichever they are.
    """
    branches, ordered, bay = grid.branches, list(devices), bays(grid)
    uses = Counter(devices)
    slot_of = {device: slot for slot, device in enumerate(devices) if uses[device] == 1}
    touched = np.isin(bay, bay[branches.ends[grid.switching.branch[devices]]])
    slots: dict[tuple, list[tuple[bool, int]]] = defaultdict(list)
    for branch, end in np.argwhere(
        touched[branches.ends] & branches.changes_level[:, None]
    ).tolist():
        for device in filter(slot_of.__contains__, switches_at(grid, branch, end).tolist()):
            opens, is_high = bool(start[device]), end == 0
            unit = branches.table[branch], branches.row[branch]
            slots[unit, opens].append((is_high == opens, slot_of[device]))
    for own in slots.values():
        for slot, (_, source) in zip(sorted(slot for _, slot in own), sorted(own), strict=True):
            ordered[slot] = devices[source]
    return ordered


def with_shortest_interruption(grid: Model, closed: Mask, devices: Ints) -> list[int]:
    """Order a transfer that opens first, so that one opening and one closing span the interruption.

    A cable's other end closes before that, or opens after it.
    """
    switching = grid.switching
    opening, closing = devices[closed[devices]].tolist(), devices[~closed[devices]].tolist()
    if len(devices) < 3 or len(np.unique(switching.branch[devices])) < 2:
        return [*opening, *closing]
    unsupplied = ~grid.supplied(switching.states(switching.operated(closed, opening)))

    def split(side: list[int]) -> tuple[list[int], list[int]]:
        """Return those to operate during the interruption, and the others."""
        if not switching.breaks_current[side].all():  # a disconnector is to move while it is dead
            return side, []
        side = sorted(side, key=rank)
        return side[:1], side[1:]

    def rank(device: int) -> tuple[bool, bool, bool]:
        """A real switch at the interrupted end leaves the cable on the side that has supply."""
        node = grid.branches.ends[switching.branch[device], switching.end[device]]
        return (
            switching.is_disconnector[device],
            device < switching.branch_count,
            not unsupplied[node],
        )

    (breaking, finishing), (making, preparing) = split(opening), split(closing)
    return [*preparing, *breaking, *making, *finishing]


def switches_load(grid: Model, closed: Mask, device: int) -> bool:
    """Say whether operating this device makes or breaks a load's current, or a loop's."""
    switching, branches, branch = grid.switching, grid.branches, grid.switching.branch[device]
    own, ends = switching.ganged(device), branches.ends[branch]
    joined, parted = switching.states(closed | own), switching.states(closed & ~own)
    busbar = components(len(grid.load_mw), branches.ends[branches.ideal & (parted == CLOSED)])
    # A closed coupler beside it takes the current, as when a feeder changes busbars.
    if joined[branch] != CLOSED or (branches.ideal[branch] and np.equal(*busbar[ends])):
        return False
    with_it, without = grid.supplied(joined), grid.supplied(parted)
    return bool(without[ends].all() or grid.has_power[with_it & ~without].any())


def idle_disconnectors(grid: Model, start: Mask, final: Mask) -> list[int]:
    """List the disconnectors that are to close, and can do so without load before all else."""
    found = []
    for device in np.flatnonzero(final & ~start & grid.switching.is_disconnector).tolist():
        if not switches_load(grid, start, device):
            start = grid.switching.operated(start, [device])
            found.append(device)
    return found


def with_breakers_open(grid: Model, closed: Mask, devices: list[int]) -> list[int]:
    """Open the breakers around each disconnector that would switch load, and reclose them."""
    switching, amended = grid.switching, []
    for breaks_current, run in groupby(devices, switching.breaks_current.__getitem__):
        steps = [*run]
        if not breaks_current:  # opening first may spare the breakers on the other side
            orders = steps, sorted(steps, key=(~closed).__getitem__)
            *_, around, steps = min(_made_dead(grid, closed, order) for order in orders)
            amended += [*around, *steps, *around]
        else:
            amended += steps
        closed = switching.operated(closed, steps)
    return amended


def _made_dead(
    grid: Model, closed: Mask, disconnectors: list[int]
) -> tuple[int, float, list[int], list[int]]:
    """Return how many still switch load, the load interrupted, the breakers, and the order."""
    switching = grid.switching

    def live(opened: list[int]) -> int:
        before = (switching.operated(closed, [*opened, *disconnectors[:at]]) for at in count())
        return sum(map(partial(switches_load, grid), before, disconnectors))

    def unsupplied_mw(opened: list[int]) -> float:
        states = switching.states(switching.operated(closed, opened))
        return float(grid.load_mw[~grid.supplied(states)].sum())

    joined = closed.copy()
    joined[disconnectors] = True
    outage = Outage(switching.branch[disconnectors], np.empty(0, np.int64))
    around = breakers_around(replace(grid, switching=replace(switching, closed=joined)), outage)
    around = [one for one in around if switching.lock[one] != Lock.BY_USER]
    least = live(around)
    for breaker in sorted(around, key=lambda one: -unsupplied_mw([one])):
        if live(others := [one for one in around if one != breaker]) <= least:
            around = others
    return least, unsupplied_mw(around), around, disconnectors
