"""The control room's rules for the order of switching at transformers and disconnectors."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from forward_pp.flow.problem import Mask
from forward_pp.model.isolation import Outage, breakers_around
from forward_pp.model.switchgear import switches_at
from forward_pp.model.switching import CLOSED, Lock
from forward_pp.model.topology import Model


def in_transformer_order(grid: Model, devices: list[int], closes: list[bool]) -> list[int]:
    """Swap a transformer's breakers, to open its low side first and close its high side first.

    The load current stops at the first opening and starts at the last closing, whichever they are.
    """
    branches, ordered = grid.branches, list(devices)
    touched = np.zeros(len(grid.nodes.slack), bool)
    touched[branches.ends[grid.switching.branch[devices]]] = True
    near = (touched | grid.nodes.bay)[branches.ends] & branches.changes_level[:, None]
    slots: dict[tuple, list[tuple[int, float]]] = defaultdict(list)
    for branch, end in np.argwhere(near).tolist():
        level_kv = grid.nodes.base_kv[branches.ends[branch, end]]
        for device in switches_at(grid, branch, end).tolist():
            if devices.count(device) == 1:
                slot = devices.index(device)
                unit = branches.table[branch], branches.row[branch]
                slots[unit, closes[slot]].append((slot, -level_kv if closes[slot] else level_kv))
    for own in slots.values():
        for (slot, _), (source, _) in zip(
            sorted(own), sorted(own, key=lambda one: one[::-1]), strict=True
        ):
            ordered[slot] = devices[source]
    return ordered


def switches_load(grid: Model, closed: Mask, device: int) -> bool:
    """Say whether operating this device makes or breaks a load's current, or a loop."""
    switching, nodes, branch = grid.switching, grid.nodes, grid.switching.branch[device]
    own = switching.ganged(device)
    joined, parted = switching.states(closed | own), switching.states(closed & ~own)
    if joined[branch] != CLOSED:
        return False
    with_it, without = grid.supplied(joined), grid.supplied(parted)
    has_power = (grid.load_mw > 0) | nodes.demand.any(axis=1) | (nodes.generation != 0)
    return bool(without[grid.branches.ends[branch]].all() or has_power[with_it & ~without].any())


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
    for device in devices:
        around: list[int] = []
        if not switching.breaks_current[device] and switches_load(grid, closed, device):
            joined = replace(switching, closed=closed | switching.ganged(device))
            outage = Outage(switching.branch[[device]], np.empty(0, np.int64))
            around = breakers_around(replace(grid, switching=joined), outage)
            around = [one for one in around if switching.lock[one] != Lock.BY_USER]
            if switches_load(grid, switching.operated(closed, around), device):
                around = []
            for breaker in list(around):
                others = [one for one in around if one != breaker]
                if not switches_load(grid, switching.operated(closed, others), device):
                    around = others
        amended += [*around, device, *around]
        closed = switching.operated(closed, [device])
    return amended
