"""Prove the optimum of Problem (1) with SCIP, island by island, and verify SCIP's claims."""

import math
import time
from contextlib import suppress
from types import ModuleType
from typing import NamedTuple

import numpy as np

from forward_pp._errors import import_extra
from forward_pp.flow import tree
from forward_pp.flow.annealer.refine import refine
from forward_pp.flow.loops import components, exchanges
from forward_pp.flow.paper.forward import forward
from forward_pp.flow.problem import Budget, Mask, Part, Problem
from forward_pp.flow.proofs.bound import lower_bound
from forward_pp.flow.proofs.cone_model import ConeModel, OutOfTimeError

GAP = 1e-6  # a tree is optimal when no other can be cheaper by this fraction
MAX_ROUNDS = 50  # of excluding a tree that looks good only within SCIP's tolerances
LEAST_SHARE = 0.1  # a tree below this share of the cost that scaled the model needs a new model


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
    # Any tree shows the bridges' flows.
    closed = forward(problem, parts) if start is None else start.copy()
    bridges = np.ones(problem.edges, dtype=bool)
    for part in parts:
        bridges[part.edges] = False
    overload, cost = tree.edge_scores(problem, closed)
    left = budget and Budget(
        budget.operations, budget.limit - int(budget.operations[bridges].sum())
    )
    if overload[bridges].any() or (left and not parts and left.limit < 0):
        return INFEASIBLE

    # Small islands go first, and pass on the time that they do not use. A budget couples them all.
    by_size = [[part] for part in sorted(parts, key=lambda part: part.problem.loops)]
    groups = [_Group(own, left, closed) for own in ([parts] if budget and parts else by_size)]
    for done, group in enumerate(groups):
        now = time.monotonic()
        if start is not None or now < deadline:
            group.offer(group.best)
        group.ask(scip, now + (deadline - now) / (len(groups) - done))
        group.try_exchanges()
        group.write_to(closed)
        if group.bound == math.inf:
            _anneal(problem, [group], closed, deadline, budget)
            if group.bound == math.inf:
                return INFEASIBLE
    _anneal(problem, [group for group in groups if group.claim], closed, deadline, budget)

    bound = float(cost[bridges].sum()) + sum(group.bound for group in groups)
    bound = max(bound, lower_bound(problem))
    found = all(group.cost < math.inf for group in groups)
    return Proof(closed if found else None, bound, all(group.proved for group in groups), False)


class _Group:
    """Islands that are solved together, with the best trees known and SCIP's lower bound.

    Each of SCIP's trees is evaluated again, and its bound is dropped if any tree refutes it.
    """

    def __init__(self, parts: list[Part], budget: Budget | None, closed: Mask) -> None:
        self.parts, self.budget = parts, budget
        self.best, self.cost = self.share_of(closed), math.inf
        self.known = [self.best]  # the start, and SCIP's solutions
        self.meshed_bound = sum(lower_bound(part.problem) for part in parts)
        self.claim = 0.0  # SCIP's lower bound

    @property
    def bound(self) -> float:
        refuted = self.cost < self.claim * (1 - GAP)
        return min(max(self.meshed_bound, 0.0 if refuted else self.claim), self.cost)

    @property
    def proved(self) -> bool:
        return self.cost < math.inf and self.bound >= self.cost * (1 - GAP)

    def share_of(self, closed: Mask) -> list[Mask]:
        return [closed[part.edges] for part in self.parts]

    def write_to(self, closed: Mask) -> None:
        for part, own in zip(self.parts, self.best, strict=True):
            closed[part.edges] = own

    def offer(self, trees: list[Mask]) -> float:
        """Keep the trees if they are the best. Their cost is infinite if they break a limit."""
        cost, operations = 0.0, 0
        for part, closed in zip(self.parts, trees, strict=True):
            overload, own_cost = tree.score(part.problem, closed)
            cost += math.inf if overload > 0 else own_cost
            operations += (
                int(self.budget.operations[part.edges[closed]].sum()) if self.budget else 0
            )
        if self.budget and operations > self.budget.limit:
            return math.inf
        if cost < self.cost:
            self.best, self.cost = trees, cost
        return cost

    def ask(self, scip: ModuleType, deadline: float) -> None:
        """Have SCIP look for better trees and a bound, in a model scaled to the best cost known."""
        with suppress(OutOfTimeError):
            while not self.proved and time.monotonic() < deadline:
                ceiling = self.cost
                self._solve(self._model(scip, deadline))
                if not self.cost < LEAST_SHARE * ceiling:
                    return
                self.claim = 0.0  # its tolerances were too coarse for a tree this cheap

    def _model(self, scip: ModuleType, deadline: float) -> ConeModel:
        model = ConeModel(scip, self.cost, deadline)
        for part in self.parts:
            model.add_island(part.problem)
        if self.budget:
            operations = [self.budget.operations[part.edges] for part in self.parts]
            model.limit_operations(operations, self.budget.limit)
        if self.cost < math.inf:
            model.start_from(self.best)
        return model

    def _solve(self, model: ConeModel) -> None:
        cheapest_excluded = math.inf
        for _ in range(MAX_ROUNDS):
            report = model.solve(GAP / 2)
            solutions = [trees for trees in report.solutions if self._are_trees(trees)]
            self.known += solutions
            costs = [self.offer(trees) for trees in solutions]
            self.claim = max(self.claim, min(report.bound, cheapest_excluded))
            settled = self.claim >= self.cost * (1 - GAP) or self.cost < LEAST_SHARE * model.ceiling
            if settled or not report.finished or not costs:
                return
            model.exclude(solutions[0])
            cheapest_excluded = min(cheapest_excluded, costs[0])

    def _are_trees(self, trees: list[Mask]) -> bool:
        return all(
            closed.sum() == problem.nodes - 1
            and not components(problem.nodes, problem.ends[closed]).any()
            for (problem, _, _), closed in zip(self.parts, trees, strict=True)
        )

    def try_exchanges(self) -> None:
        """Evaluate each tree one exchange from a known one that may cost less than SCIP's bound."""
        for trees in self.known if self.claim else ():
            pairs = list(zip(self.parts, trees, strict=True))
            cost = sum(tree.cost(part.problem, closed) for part, closed in pairs)
            for island, ((problem, _, _), closed) in enumerate(pairs):
                found = exchanges(problem, closed, np.flatnonzero(~closed))
                rounding = 1e-12 * (cost + found.error_scale)
                least = cost + found.change - rounding
                for move in np.argsort(least):
                    if least[move] >= min(self.claim * (1 - GAP), self.cost):
                        break
                    rival = closed.copy()
                    rival[found.tie[move]], rival[found.edge[move]] = True, False
                    self.offer([*trees[:island], rival, *trees[island + 1 :]])


def _anneal(
    problem: Problem, groups: list[_Group], closed: Mask, deadline: float, budget: Budget | None
) -> None:
    """Let the search try to refute these groups' claims, and write their best trees to `closed`."""
    within_budget = not budget or budget.operations[closed].sum() <= budget.limit
    if groups and within_budget and time.monotonic() < deadline:
        parts = [part for group in groups for part in group.parts]
        rivals = refine(problem, parts, closed, deadline=deadline, budget=budget)
        for group in groups:
            for rival in rivals:
                group.offer(group.share_of(rival))
            group.write_to(closed)
