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
from forward_pp.flow.problem import Mask, Part, Problem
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
    problem: Problem, parts: list[Part], start: Mask | None, deadline: float = math.inf
) -> Proof:
    """Return the best tree, never worse than a feasible `start`, and what is proved about it."""
    scip = import_scip()
    # Any tree shows the bridges' flows.
    closed = forward(problem, parts) if start is None else start.copy()
    bridges = np.ones(problem.edges, dtype=bool)
    for part in parts:
        bridges[part.edges] = False
    overload, cost = tree.edge_scores(problem, closed)
    if overload[bridges].any():
        return INFEASIBLE

    # Small islands go first, and pass on the time that they do not use.
    islands = [_Island(part, closed) for part in sorted(parts, key=lambda part: part.problem.loops)]
    for done, island in enumerate(islands):
        now = time.monotonic()
        if start is not None or now < deadline:
            island.offer(island.best)
        island.ask(scip, now + (deadline - now) / (len(islands) - done))
        island.try_exchanges()
        closed[island.part.edges] = island.best
        if island.bound == math.inf:
            _anneal(problem, [island], closed, deadline)
            if island.bound == math.inf:
                return INFEASIBLE
    _anneal(problem, [island for island in islands if island.claim], closed, deadline)

    bound = float(cost[bridges].sum()) + sum(island.bound for island in islands)
    bound = max(bound, lower_bound(problem))
    found = all(island.cost < math.inf for island in islands)
    return Proof(closed if found else None, bound, all(one.proved for one in islands), False)


class _Island:
    """An island, with the best tree known and SCIP's lower bound.

    Each of SCIP's trees is evaluated again, and its bound is dropped if any tree refutes it.
    """

    def __init__(self, part: Part, closed: Mask) -> None:
        self.part, self.problem = part, part.problem
        self.best, self.cost = closed[part.edges], math.inf
        self.known = [self.best]  # the start, and SCIP's solutions
        self.meshed_bound = lower_bound(part.problem)
        self.claim = 0.0  # SCIP's lower bound

    @property
    def bound(self) -> float:
        refuted = self.cost < self.claim * (1 - GAP)
        return min(max(self.meshed_bound, 0.0 if refuted else self.claim), self.cost)

    @property
    def proved(self) -> bool:
        return self.cost < math.inf and self.bound >= self.cost * (1 - GAP)

    def offer(self, closed: Mask) -> float:
        """Keep the tree if it is the best. Its cost is infinite if it breaks a limit."""
        overload, cost = tree.score(self.problem, closed)
        if overload > 0:
            return math.inf
        if cost < self.cost:
            self.best, self.cost = closed, cost
        return cost

    def ask(self, scip: ModuleType, deadline: float) -> None:
        """Have SCIP look for better trees and a bound, in a model scaled to the best cost known."""
        with suppress(OutOfTimeError):
            while not self.proved and time.monotonic() < deadline:
                model = ConeModel(scip, self.problem, self.cost, deadline)
                if self.cost < math.inf:
                    model.start_from(self.best)
                self._solve(model)
                if not self.cost < LEAST_SHARE * model.ceiling:
                    return
                self.claim = 0.0  # its tolerances were too coarse for a tree this cheap

    def _solve(self, model: ConeModel) -> None:
        cheapest_excluded = math.inf
        for _ in range(MAX_ROUNDS):
            report = model.solve(GAP / 2)
            solutions = [closed for closed in report.solutions if self._is_tree(closed)]
            self.known += solutions
            costs = [self.offer(closed) for closed in solutions]
            self.claim = max(self.claim, min(report.bound, cheapest_excluded))
            settled = self.claim >= self.cost * (1 - GAP) or self.cost < LEAST_SHARE * model.ceiling
            if settled or not report.finished or not costs:
                return
            model.exclude(solutions[0])
            cheapest_excluded = min(cheapest_excluded, costs[0])

    def _is_tree(self, closed: Mask) -> bool:
        nodes, ends = self.problem.nodes, self.problem.ends[closed]
        return len(ends) == nodes - 1 and not components(nodes, ends).any()

    def try_exchanges(self) -> None:
        """Evaluate each tree one exchange from a known one that may cost less than SCIP's bound."""
        for closed in self.known if self.claim else ():
            cost = tree.cost(self.problem, closed)
            found = exchanges(self.problem, closed, np.flatnonzero(~closed))
            rounding = 1e-12 * (cost + found.error_scale)
            least = cost + found.change - rounding
            for move in np.argsort(least):
                if least[move] >= min(self.claim * (1 - GAP), self.cost):
                    break
                rival = closed.copy()
                rival[found.tie[move]], rival[found.edge[move]] = True, False
                self.offer(rival)


def _anneal(problem: Problem, islands: list[_Island], closed: Mask, deadline: float) -> None:
    """Have the search try to refute these islands' claims. Write their best trees to `closed`."""
    if islands and time.monotonic() < deadline:
        rivals = refine(problem, [island.part for island in islands], closed, deadline=deadline)
        for island in islands:
            for rival in rivals:
                island.offer(rival[island.part.edges])
            closed[island.part.edges] = island.best
