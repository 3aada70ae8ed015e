"""Run the restoration's annealer until it stops gaining, and turn its answer into states."""

from itertools import cycle
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.flow import tree
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Topology
from forward_pp.search.restoring.annealer import SAME, Best, Schedule, anneal
from forward_pp.search.restoring.sweeps import SERVED, Radial, radial_model

NOTHING = np.array([-1.0, 0, 0, 0, 0])  # the figures of a `Best` before any is found


class Annealed(NamedTuple):
    states: States
    vm_pu: Floats  # by the annealer's model, at the net's nodes; 0 where it has no figure


def annealed(
    topology: Topology,
    vm_pu: Floats,
    weighted_load: Floats,
    protected: Mask,
    max_operations: float,
    seed: int,
) -> Annealed | None:
    """From the given states. None if they have a closed loop, or nothing found holds the limits."""
    problem, given = topology.problem, topology.switching.initial_states
    closed, section = topology.closed(given), topology.section(given)
    if closed.sum() > problem.nodes - section.max() - 1 or not problem.edges:
        return None
    model = radial_model(topology, vm_pu, weighted_load, protected)
    rooted, nodes = tree.root_tree(problem, closed), np.arange(problem.nodes)
    arcs = 2 * rooted.via + (problem.ends[rooted.via, 1] != nodes)
    start = np.where((section == 0) & (nodes > 0), arcs, tree.NONE)
    dark_sections = len(np.unique(section[(section > 0) & (model.nodes["weighted_load"] > 0)]))
    best = _best(model, start, dark_sections, float(max_operations), seed)
    if best.metrics[SERVED] < -SAME:
        return None
    _walk(model, Schedule(1.0, 1.0, 0.0, 1.0, 0.0, 0), best)  # no steps, only its voltages
    size = np.abs(model.nodes["voltage"]) * (best.via != tree.NONE)
    return Annealed(_states(topology, best.via), np.r_[size, 0.0][topology.node])


def _walk(model: Radial, schedule: Schedule, best: Best) -> None:
    anneal(model, schedule, best, *np.zeros((2, len(best.via)), np.int64))


def _best(model: Radial, start: Ints, dark_sections: int, max_operations: float, seed: int) -> Best:
    everyone, best = (
        model.nodes["weighted_load"][1:].sum() - SAME,
        Best(start.copy(), NOTHING.copy()),
    )
    random, effort = np.random.default_rng(seed), settings.RESTORING_EFFORT
    longest = min(effort.per_load * np.count_nonzero(model.nodes["weighted_load"]), effort.patience)
    work, idle = effort.first_work, 0.0
    for heat in cycle(effort.heats):
        served, operations = best.metrics[[SERVED, -1]]
        price, patience, most = effort.price, longest, max_operations
        if (
            served > everyone
        ):  # a tie for each section, and no more, has been tried, and most changes take two
            price, most = effort.price_once_complete, operations
            patience = min(effort.per_spare_operation * (most - dark_sections - 1.5), patience)
        if idle >= patience:
            break
        # The hottest runs start afresh, since the best so far may be in the wrong valley.
        walker = Best(start.copy(), NOTHING.copy()) if heat == max(effort.heats) else best
        schedule = Schedule(
            heat, effort.cold, price, work, float(most), int(random.integers(2**31))
        )
        _walk(model, schedule, walker)
        more, fewer = walker.metrics[SERVED] - served, operations - walker.metrics[-1]
        if more > SAME or (more > -SAME and fewer > 0):
            best, idle = walker, 0.0
        else:
            idle += work
        work = min(2 * work, effort.most_work)
    return best


def _states(topology: Topology, via: Ints) -> States:
    switching, supplied = topology.switching, np.r_[True, via[1:] != tree.NONE]
    at_lit = topology.branch[supplied[topology.problem.ends].any(axis=1)]
    states = switching.initial_states.copy()
    states[at_lit] = np.where(states == CLOSED, switching.open_state, states)[at_lit]
    states[topology.branch[via[via != tree.NONE] // 2]] = CLOSED
    return states
