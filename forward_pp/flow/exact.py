"""Prove the optimum of Problem (1) with SCIP, island by island, from a tree already found."""

import math
import time
from contextlib import suppress
from types import ModuleType
from typing import NamedTuple

import numpy as np

from forward_pp._errors import import_extra
from forward_pp.flow import tree
from forward_pp.flow.bound import lower_bound
from forward_pp.flow.cone_model import ConeModel, OutOfTimeError
from forward_pp.flow.forward import forward
from forward_pp.flow.problem import Budget, Mask, Part, Problem

GAP = 1e-6  # a tree is optimal when no other can be cheaper by this fraction
MOST_ROUNDS = 50  # of excluding a tree that only SCIP's tolerances made look good


class Proof(NamedTuple):
    closed: Mask | None  # the best feasible tree; None if none was found
    bound: float  # no feasible tree costs less; infinite if there is none
    optimal: bool
    infeasible: bool


INFEASIBLE = Proof(None, math.inf, optimal=False, infeasible=True)


def import_scip() -> ModuleType:
    return import_extra("pyscipopt", "exact", 'method="exact"')


def solve_exactly(
    problem: Problem,
    parts: list[Part],
    start: Mask | None,
    deadline: float = math.inf,
    budget: Budget | None = None,
) -> Proof:
    """Return the best tree, never worse than a feasible `start`, and what is proved about it."""
    scip = import_scip()
    # Any tree shows the bridges' flows, and the size of the costs.
    closed = forward(problem, parts) if start is None else start.copy()
    bridges = np.ones(problem.edges, dtype=bool)
    for part in parts:
        bridges[part.edges] = False
    overload, cost = tree.edge_scores(problem, closed)
    if budget is not None:
        budget = Budget(budget.effort, budget.limit - int(budget.effort[bridges].sum()))
    if overload[bridges].any() or (budget is not None and not parts and budget.limit < 0):
        return INFEASIBLE

    # Small islands go first, and pass on the time that they do not use. A budget couples them all.
    groups = [[part] for part in sorted(parts, key=lambda part: part.problem.loops)]
    if budget is not None and parts:
        groups = [parts]
    bound, found, optimal = float(cost[bridges].sum()), True, True
    for done, group in enumerate(groups):
        now = time.monotonic()
        own_deadline = now + (deadline - now) / (len(groups) - done)
        trees = [closed[part.edges] for part in group]
        best, upper, lower = _solve(scip, group, trees, start is not None, own_deadline, budget)
        if lower == math.inf:
            return INFEASIBLE
        for part, island_tree in zip(group, best, strict=True):
            closed[part.edges] = island_tree
        bound += lower
        found &= upper < math.inf
        optimal &= _proves(lower, upper)
    return Proof(closed if found else None, max(bound, lower_bound(problem)), optimal, False)


def _solve(
    scip: ModuleType,
    group: list[Part],
    trees: list[Mask],
    warm: bool,
    deadline: float,
    budget: Budget | None,
) -> tuple[list[Mask], float, float]:
    """Return a group's best trees, their cost (infinite if not feasible), and a lower bound."""
    upper = _price(group, trees, budget) if warm else math.inf
    lower = sum(lower_bound(part.problem) for part in group)
    if _proves(lower, upper) or time.monotonic() >= deadline:
        return trees, upper, lower
    typical = sum(tree.cost(part.problem, own) for part, own in zip(group, trees, strict=True))
    model = ConeModel(scip, typical or _dearest(group) or 1.0, deadline)
    with suppress(OutOfTimeError):
        for part in group:
            model.add_island(part.problem, ceiling=upper)
        if budget is not None:
            model.limit_effort([budget.effort[part.edges] for part in group], budget.limit)
        if upper < math.inf:
            model.start_from(trees)
        for _ in range(MOST_ROUNDS):
            outcome = model.solve(GAP / 2)
            # SCIP's word is not taken for a tree's cost or feasibility: both are worked out anew.
            if outcome.trees and (cost := _price(group, outcome.trees, budget)) < upper:
                trees, upper = outcome.trees, cost
            lower = max(lower, min(outcome.bound, upper))
            if _proves(lower, upper) or not outcome.finished or not outcome.trees:
                break
            model.exclude(outcome.trees)
    return trees, upper, min(lower, upper)


def _proves(lower: float, upper: float) -> bool:
    return upper < math.inf and lower >= upper * (1 - GAP)


def _price(group: list[Part], trees: list[Mask], budget: Budget | None) -> float:
    """The cost of a tree for each island, or infinity if they break a capacity or the budget."""
    cost, effort = 0.0, 0
    for part, closed in zip(group, trees, strict=True):
        if tree.overload(part.problem, closed) > 0:
            return math.inf
        cost += tree.cost(part.problem, closed)
        if budget is not None:
            effort += int(budget.effort[part.edges[closed]].sum())
    return cost if budget is None or effort <= budget.limit else math.inf


def _dearest(group: list[Part]) -> float:
    """The cost of the largest value on the dearest edge: a scale for when a tree costs nothing."""
    return max(float(part.problem.cost.max() * (part.problem.values**2).max()) for part in group)
