"""An open cable stays live from one end, as a spare, unless only its charging breaks the limits."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from forward_pp.engines.protocol import VIOLATION, Engine, Moves, move_to
from forward_pp.model.network import NO_VIOLATION
from forward_pp.model.switching import CLOSED, DETACHED, States
from forward_pp.model.topology import Topology
from forward_pp.search.moves import end_changes


def giving_up_spares(
    topology: Topology, engine: Engine, best: States, search: Callable[[Topology], States]
) -> States | None:
    """States that hold the limits with cables open at both ends, where the best others do not.

    `search` goes on from the best, in a topology that allows such cables.
    """
    move_to(engine, best)
    if (violation := engine.metrics[VIOLATION]) < NO_VIOLATION:
        return None
    free = replace(topology, may_lose_spares=True)
    moves = end_changes(free, engine, engine.on_violated_feeder)
    moves = moves.take(moves.states[:, 1] == DETACHED)
    if not (engine.evaluate(moves)[:, VIOLATION] < violation - NO_VIOLATION).any():
        return None
    move_to(engine, search(free))
    if engine.metrics[VIOLATION] >= NO_VIOLATION:
        return None
    for branch in np.flatnonzero(topology.switching.lost_spares(engine.states)):
        ends = np.flatnonzero(np.isfinite(topology.switching.operations[branch, 1:CLOSED])) + 1
        ends = ends[np.argsort(topology.switching.operations[branch, ends], kind="stable")]
        moves = Moves(np.full((len(ends), 1), branch), ends[:, None].astype(np.int8))
        for needless in np.flatnonzero(engine.evaluate(moves)[:, VIOLATION] < NO_VIOLATION)[:1]:
            engine.switch(moves.branches[needless], moves.states[needless])
    return engine.states.copy()
