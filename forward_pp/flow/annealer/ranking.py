"""Which of two trees the annealer keeps, with all that its problem adds to the paper's."""

import numpy as np

from forward_pp.flow import tree
from forward_pp.flow.annealer.interruptions import interruption_costs
from forward_pp.flow.annealer.voltage_limits import voltages_of
from forward_pp.flow.loops import regions
from forward_pp.flow.problem import Floats, Mask, Problem


def scores(problem: Problem, closed: Mask) -> tuple[Floats, Floats]:
    """Each edge's overload and its cost."""
    overloads, costs = tree.edge_scores(problem, closed)
    if problem.faults:
        costs += interruption_costs(problem, tree.root_tree(problem, closed))
    if problem.switching_cost is not None:
        costs += problem.switching_cost * closed
    return overloads / problem.overload_unit, costs


def rank(problem: Problem, closed: Mask) -> tuple[float, float]:
    """How far a tree breaks its limits, and then its cost."""
    excess, cost = map(np.sum, scores(problem, closed))
    if problem.voltages:
        voltage, (low, high) = (
            voltages_of(problem, closed),
            np.moveaxis(problem.voltages.band, 2, 0),
        )
        excess += np.abs(voltage - voltage.clip(low, high)).sum()
    return float(excess), float(cost)


def combine_priced(problem: Problem, best: Mask, found: Mask) -> Mask:
    """As `loops.combine`. A region may change the cost at a breaker outside it."""
    label = regions(problem, best, found)
    overload, cost = (
        np.bincount(label, theirs - ours)[label]
        for ours, theirs in zip(scores(problem, best), scores(problem, found), strict=True)
    )
    return np.where(np.where(np.abs(overload) > 1e-12, overload, cost) < 0, found, best)
