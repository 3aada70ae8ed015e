"""A chain of annealing runs on one island, and the ranking of the trees that it finds."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from forward_pp import settings
from forward_pp.flow import tree
from forward_pp.flow.annealer.anneal import BestTree, Constraints, ExtraCosts, anneal
from forward_pp.flow.annealer.interruptions import exposure_of, interruption_costs
from forward_pp.flow.annealer.voltage_limits import Multipliers, voltages_of
from forward_pp.flow.loops import combine, regions
from forward_pp.flow.problem import Budget, Faults, Floats, Mask, Problem, Voltages
from forward_pp.runtime.threads import Deadline

NO_FAULTS = Faults(np.empty((0, 0, 2), bool), *np.empty((3, 0, 0)))


class AnnealingChain:
    def __init__(
        self,
        problem: Problem,
        start: Mask,
        budget: Budget | None,
        effort: settings.Effort,
        clock: Deadline,
        seed: Sequence[int],
    ) -> None:
        self.problem, self.budget, self.effort, self.clock = problem, budget, effort, clock
        self.random = np.random.default_rng(seed)
        # The kernel draws from a Mersenne Twister, which a `RandomState` is quick to seed again.
        twister = np.random.MT19937(0)
        self._draws = np.random.Generator(twister)
        self._reseed = np.random.RandomState(twister).seed
        self.limited = bool(problem.voltages or np.isfinite(problem.capacity).any())
        self.loop = tree.scratch_loop(problem)
        self.unit = float(np.abs(problem.values).sum() / problem.nodes) or 1.0
        self._keep(start)
        # The AC power flow may prefer one of these runners-up.
        self.latest: deque[Mask] = deque(maxlen=0 if problem.loops > settings.MANY_LOOPS else 2)

    def run(self, advance: Callable[[float], object]) -> None:
        """Reheat the best tree repeatedly, until the runs stop improving it."""
        loops, effort = self.problem.loops, self.effort
        if self.limited and loops > 1:
            self._seek_feasible()
        temperatures, sweeps, runs, patience = (
            settings.START_TEMPERATURES,
            settings.SWEEPS,
            effort.runs,
            effort.idle_runs_for(loops),
        )
        if self.limited:
            temperatures, runs = settings.LIMITED_TEMPERATURES, effort.limited_runs
        if self.limited or self.budget:  # a run may trade cost for a limit, so none is idle
            sweeps, runs, patience = (
                settings.LIMITED_SWEEPS,
                min(runs, settings.USUAL.limited_runs),
                math.inf,
            )
        idle = 0
        for number in range(runs):
            if self.clock.passed() or idle >= patience:
                return
            hot, before = temperatures[number % len(temperatures)], self.cost_per_loop
            cooling = hot * (settings.END_TEMPERATURE / hot) ** (np.arange(sweeps) / (sweeps - 1))
            found = self._anneal(self.best, np.concatenate([cooling, settings.QUENCH]))
            self.latest.append(found.closed)
            self.recombine(found)
            idle = 0 if self.cost_per_loop < before * (1 - settings.MIN_GAIN) else idle + 1
            advance(loops / runs)

    def recombine(self, found: tree.Tree) -> None:
        problem, ours = self.problem, self.best.closed
        if np.array_equal(ours, found.closed):
            return
        # Regions taken from both could add up to more than a budget, or a voltage band, allows.
        if self.budget:
            better = ours
        elif problem.has_extra_costs:
            better = _combine_with_extra_costs(problem, ours, found.closed)
        else:
            better = combine(problem, self.best, found)
        if self.budget or problem.voltages or problem.has_extra_costs:
            better = min(ours, found.closed, better, key=partial(rank, problem))
        if not np.array_equal(ours, better):
            self._keep(better)

    def _keep(self, closed: Mask) -> None:
        problem, self.best = self.problem, tree.root_tree(self.problem, closed)
        cost = (problem.column_costs[self.best.via[1:]].T * self.best.surplus[:, 1:] ** 2).sum()
        if problem.faults:
            cost += interruption_costs(problem, self.best).sum()
        # Where the tree costs nothing, use the cost of a typical flow on the costliest edge.
        self.cost_per_loop = float(cost / problem.loops or problem.cost.max() * self.unit**2 or 1)

    def _seek_feasible(self) -> None:
        start = self.best  # not each run's best, whose last overload may be a dead end
        affordable = settings.FEASIBILITY_STEPS // self.problem.loops
        for number in range(self.effort.feasibility_runs):
            sweeps = settings.FEASIBILITY_SWEEPS[min(number, len(settings.FEASIBILITY_SWEEPS) - 1)]
            affordable -= sweeps
            if affordable < 0 or self.clock.passed() or not rank(self.problem, self.best.closed)[0]:
                return
            self.recombine(self._anneal(start, np.full(sweeps, settings.FEASIBILITY_TEMPERATURE)))

    def _anneal(self, start: tree.Tree, temperatures: Floats) -> tree.Tree:
        problem, budget, scale, none = self.problem, self.budget, self.cost_per_loop, np.empty(0)
        constrained = self.limited or budget
        voltages = problem.voltages or Voltages(np.empty((0, 0, 0)), none, np.empty((0, 0, 2)))
        limits = Constraints(
            switchable=np.array(problem.switchable),
            capacity=problem.tolerant_capacity if self.limited else none,
            overload_unit=problem.overload_unit,
            voltages=voltages,
            multipliers=Multipliers(*np.zeros((3, *voltages.band.shape[:2]))),
            operations=budget.operations if budget else np.empty(0, np.int64),
            budget=budget.limit if budget else 0,
            penalty=np.full(problem.edges + 1, settings.PENALTY * temperatures[0] * scale)
            if constrained
            else none,
            least_penalty=0.01 * scale,
            unit=self.unit,
        )
        faults = problem.faults or NO_FAULTS
        switching_cost = none if problem.switching_cost is None else problem.switching_cost
        extra = ExtraCosts(
            switching_cost, faults, exposure_of(faults, start), np.zeros(len(faults.weight))
        )
        trial, ties = tree.Tree._make(map(np.copy, start)), np.flatnonzero(~start.closed)
        best = BestTree(start.closed.copy(), np.array([math.inf, math.inf]))
        sweeps = max(1, settings.STEPS_PER_CALL // len(ties))
        for first in range(0, len(temperatures), sweeps):
            if not self.clock.passed():
                self._reseed(int(self.random.integers(2**32)))
                batch = scale * temperatures[first : first + sweeps]
                anneal(trial, ties, self.loop, limits, extra, batch, self._draws, best)
        return tree.root_tree(problem, best.closed) if constrained else trial


def scores(problem: Problem, closed: Mask) -> tuple[Floats, Floats]:
    """Return each edge's overload and its cost, including any extra costs."""
    overloads, costs = tree.edge_scores(problem, closed)
    if problem.faults:
        costs += interruption_costs(problem, tree.root_tree(problem, closed))
    if problem.switching_cost is not None:
        costs += problem.switching_cost * closed
    return overloads / problem.overload_unit, costs


def rank(problem: Problem, closed: Mask) -> tuple[float, float]:
    """Return a tree's total violation and its cost."""
    excess, cost = map(np.sum, scores(problem, closed))
    if problem.voltages:
        voltage, (low, high) = (
            voltages_of(problem, closed),
            np.moveaxis(problem.voltages.band, 2, 0),
        )
        excess += np.abs(voltage - voltage.clip(low, high)).sum()
    return float(excess), float(cost)


def _combine_with_extra_costs(problem: Problem, best: Mask, found: Mask) -> Mask:
    """Combine as `loops.combine` does. A region may change the cost at a breaker outside it."""
    label = regions(problem, best, found)
    overload, cost = (
        np.bincount(label, theirs - ours)[label]
        for ours, theirs in zip(scores(problem, best), scores(problem, found), strict=True)
    )
    return np.where(np.where(np.abs(overload) > 1e-12, overload, cost) < 0, found, best)
