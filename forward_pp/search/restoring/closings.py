"""The commonest restoration: one tie for each dark section. Nothing takes fewer operations."""

import math
from itertools import product

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import Moves
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.switching import CLOSED
from forward_pp.model.topology import Model


def closings_alone(grid: Model, weighted_load: Floats, reachable: Mask) -> Moves | None:
    """Every way to give each loaded dark section a tie; None if one has none, or they are many."""
    switching, ends = grid.switching, grid.nodes.rooted(grid.branches.ends)
    section = components(len(weighted_load), ends[switching.initial_states == CLOSED])
    section[grid.nodes.slack] = supplied = section[grid.nodes.slack.argmax()]
    wanted = np.unique(section[reachable & (weighted_load > 0) & (section != supplied)])
    ties = np.flatnonzero(switching.closable & (switching.initial_states != CLOSED))
    sides = section[ends[ties]]
    of_use = np.isin(sides, [supplied, *wanted]).all(axis=1) & (sides[:, 0] != sides[:, 1])
    choices = [ties[of_use & (sides == each).any(axis=1)].tolist() for each in wanted]
    if not 0 < math.prod(map(len, choices)) <= settings.CLOSINGS_COMPARED:
        return None
    sets = {tuple(sorted(one)) for one in product(*choices) if len(set(one)) == len(one)}
    branches = np.array(sorted(sets), np.int64).reshape(len(sets), len(wanted))
    return Moves(branches, np.full(branches.shape, CLOSED, np.int8)) if sets else None
