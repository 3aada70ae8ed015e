"""One sequence of annealing runs on one island: how hot, how long, and how many."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from forward_pp.flow import tree
from forward_pp.flow.anneal import Best, Limits, anneal
from forward_pp.flow.loops import combine
from forward_pp.flow.problem import Budget, Floats, Mask, Problem
from forward_pp.flow.threads import Deadline

# Temperatures are in units of the best tree's cost per loop.
HEATS = (1.0, 0.3, 0.5, 0.1)  # at which successive runs start
COLD = 3e-3
QUENCH = (1e-12,) * 3  # the last sweeps of a run take only gains
RUNS, MOST_RUNS, SWEEPS = 12, 18, 40  # many short runs, once combined, beat a few long ones
MANY_LOOPS = 1_000
# While capacities are exceeded, runs are so hot that only the penalties steer them.
SEEKING_HEAT, SEEKING_SWEEPS = 100.0, 200
SEEKING_STEPS = 2_000_000  # on large islands, this ends them first
PENALTY = 10.0  # at the start of a run, in units of its first temperature
TIGHT = 30.0  # runs under capacities start this much hotter
STEPS_PER_CALL = 50_000  # between two looks at the clock


class Effort(NamedTuple):
    length: float = 1.0  # scales the number of runs
    streams: int = 4  # on each island; fixed, whatever the machine's cores
    capacity_runs: int = RUNS  # where capacities bind; with 0, they are ignored
    seeking_runs: int = 25  # at most, before those, until a tree keeps them


USUAL = Effort()


class Stream:
    def __init__(
        self,
        problem: Problem,
        start: Mask,
        budget: Budget | None,
        effort: Effort,
        clock: Deadline,
        seed: Sequence[int],
    ) -> None:
        self.problem, self.budget, self.effort, self.clock = problem, budget, effort, clock
        self.random = np.random.default_rng(seed)
        self.capacitated = bool(np.isfinite(problem.capacity).any())
        self.best = start
        self.latest: deque[Mask] = deque(maxlen=2)  # runners-up, which AC may yet prefer

    def follow(self, advance: Callable[[float], object]) -> None:
        """Reheat the best tree again and again."""
        loops = self.problem.loops
        if self.capacitated and loops > 1:
            self._seek_feasible()
        usual_runs = self.effort.capacity_runs if self.capacitated else _runs_for(loops)
        runs = math.ceil(self.effort.length * usual_runs)
        for number in range(runs):
            if self.clock.passed():
                return
            heat = HEATS[number % len(HEATS)] * (TIGHT if self.capacitated else 1)
            cooling = heat * (COLD / heat) ** np.linspace(0, 1, SWEEPS)
            self.latest.append(self._run(self.best, np.r_[cooling, QUENCH]))
            self.best = self.better(self.best, self.latest[-1])
            advance(loops / runs)

    def better(self, best: Mask, found: Mask) -> Mask:
        if self.budget:  # regions taken from both could add up to more than it allows
            return min(best, found, key=lambda closed: tree.score(self.problem, closed))
        return combine(self.problem, best, found)

    def _seek_feasible(self) -> None:
        affordable = SEEKING_STEPS // (SEEKING_SWEEPS * self.problem.loops)
        start = self.best  # not each run's best, whose last overload may be a dead end
        for _ in range(min(self.effort.seeking_runs, affordable)):
            if not tree.overload(self.problem, self.best) or self.clock.passed():
                return
            found = self._run(start, np.full(SEEKING_SWEEPS, SEEKING_HEAT))
            self.best = self.better(self.best, found)

    def _run(self, start: Mask, heats: Floats) -> Mask:
        problem, budget = self.problem, self.budget
        hung = tree.hang(problem, start)
        scale = _cost_per_loop(problem, hung)
        limits = Limits(
            switchable=np.array(problem.switchable),
            capacity=tree.tolerant_capacity(problem) if self.capacitated else np.empty(0),
            effort=budget.effort if budget else np.empty(0, np.int64),
            budget=budget.limit if budget else 0,
            penalty=np.full(problem.edges + 1, PENALTY * heats[0] * scale),
            least_penalty=0.01 * scale,
            unit=float(np.abs(problem.values).sum() / problem.nodes) or 1.0,
        )
        ties, loop = np.flatnonzero(~start), tree.scratch_loop(problem)
        best = Best(start.copy(), np.full(2, np.inf))
        sweeps = max(1, STEPS_PER_CALL // len(ties))
        for first in range(0, len(heats), sweeps):
            if not self.clock.passed():
                seed = int(self.random.integers(2**32))
                anneal(hung, ties, loop, limits, scale * heats[first : first + sweeps], seed, best)
        return best.closed if self.capacitated or budget else hung.closed


def _runs_for(loops: int) -> int:
    """More loops have more local optima, until each is too small a share of the cost to matter."""
    return RUNS if loops > MANY_LOOPS else min(2 * loops - 1, max(RUNS, loops // 3), MOST_RUNS)


def _cost_per_loop(problem: Problem, hung: tree.Tree) -> float:
    """Where the tree costs nothing, what a typical flow would cost on the dearest edge."""
    cost = (problem.cost[hung.via[1:]] * hung.surplus[:, 1:] ** 2).sum()
    return float(
        cost / problem.loops or problem.cost.max() * np.abs(problem.values).max() ** 2 or 1
    )
