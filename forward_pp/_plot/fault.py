"""Tell the faulted section from the devices that a restoration opened and locked around it."""

from collections import defaultdict

import numpy as np

from forward_pp.flow.loops import components
from forward_pp.flow.problem import Mask
from forward_pp.grid.adapter import Grid
from forward_pp.grid.switching import AT_FIRST, AT_SECOND, Switching

END_BITS = (AT_FIRST, AT_SECOND)


def faulted_branches(grid: Grid, isolated: Switching) -> Mask:
    """The branches that no switch parts from a fault; none if nothing was isolated."""
    ends, nodes = grid.branches.ends, len(grid.nodes.slack)
    # The pieces that the open devices leave, made of nodes and of branches.
    branch, end = np.nonzero(isolated.given[:, None] & END_BITS)
    piece = components(nodes + len(ends), np.c_[nodes + branch, ends[branch, end]])
    of_branch, of_ends = piece[nodes:], piece[ends]

    changed = (isolated.closed != grid.switching.closed) | (
        isolated.operable != grid.switching.operable
    )
    borders = defaultdict(set)
    for device in np.flatnonzero(changed & ~isolated.closed):
        cut = isolated.branch[device]
        for side in (of_branch[cut], *of_ends[cut, isolated.cuts[device] & END_BITS > 0]):
            borders[side].add(device)

    # A faulted piece has a branch, no slack, and nothing left in or around it that may switch.
    free = isolated.branch[isolated.operable]
    healthy = {*of_branch[free], *of_ends[free].ravel(), *piece[:nodes][grid.nodes.slack]}
    sealed = (borders.keys() & set(of_branch)) - healthy
    # So may a dead end behind it, but that has only a part of its border.
    faulted = [one for one in sealed if not any(borders[one] < borders[other] for other in sealed)]
    return np.isin(of_branch, faulted)
