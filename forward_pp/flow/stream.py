"""One sequence of annealing runs on one island: how hot, how long, and how many."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from forward_pp.flow import tree
from forward_pp.flow.anneal import Best, Limits, anneal
from forward_pp.flow.loops import combine
from forward_pp.flow.problem import Budget, Floats, Mask, Problem, Voltages
from forward_pp.flow.threads import Deadline
from forward_pp.flow.voltage_limits import Multipliers, voltages_of

# Temperatures are in units of the best tree's cost per loop.
HEATS = (0.1, 1.0, 0.4, 2.0)  # at which successive runs start; a good start needs the first alone
COLD = 0.015
QUENCH = (1e-12,) * 2  # the last sweeps of a run take only gains
SWEEPS = 10  # many short runs, once combined, beat a few long ones
WORTHWHILE = 2e-5  # of the cost: a run that gains less counts as idle
MANY_LOOPS = 1_000
# Penalties need time to adapt, and heat to leave what they forbid.
LIMITED_SWEEPS, LIMITED_HEATS = 40, (30.0, 3.0, 10.0, 1.0)
# While limits are broken, runs are so hot that only the penalties steer them.
SEEKING_HEAT, SEEKING_SWEEPS = 100.0, 200
SEEKING_STEPS = 2_000_000  # on large islands, this ends them first
PENALTY = 10.0  # at the start of a run, in units of its first temperature
STEPS_PER_CALL = 50_000  # between two looks at the clock


class Effort(NamedTuple):
    runs: int = 36  # of each stream, at most
    patience: float = 1.0  # scales the number of idle runs in a row that end it
    streams: int = 4  # on each island; fixed, whatever the machine's cores
    limited_runs: int = 12  # where limits or a budget bind; with 0, limits are ignored
    seeking_runs: int = 25  # at most, before those, until a tree keeps them


USUAL = Effort()


def rank(problem: Problem, closed: Mask) -> tuple[float, float]:
    """Overload, then cost. With voltages, the first is in fractions of the capacities and p.u."""
    overloads, costs = tree.edge_scores(problem, closed)
    overload = (overloads / _overload_unit(problem)).sum()
    if problem.voltages:
        voltage, (low, high) = voltages_of(problem, closed), problem.voltages.band.T
        overload += np.abs(voltage - voltage.clip(low, high)).sum()
    return float(overload), float(costs.sum())


def _idle_runs(loops: int) -> int:
    """More loops have more local optima, until each is too small a share of the cost to matter."""
    return len(HEATS) if loops > MANY_LOOPS else min(2 * loops - 1, 8 + loops // 40, 14)


def _overload_unit(problem: Problem) -> Floats:
    return problem.tolerant_capacity if problem.voltages else np.ones(problem.edges)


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
        self.limited = bool(problem.voltages or np.isfinite(problem.capacity).any())
        self.best, self.loop = tree.hang(problem, start), tree.scratch_loop(problem)
        # Runners-up, which AC may yet prefer.
        self.latest: deque[Mask] = deque(maxlen=0 if problem.loops > MANY_LOOPS else 2)

    def follow(self, advance: Callable[[float], object]) -> None:
        """Reheat the best tree again and again, until that stops paying."""
        loops, effort = self.problem.loops, self.effort
        if self.limited and loops > 1:
            self._seek_feasible()
        heats, sweeps, runs = HEATS, SWEEPS, effort.runs
        patience = effort.patience * _idle_runs(loops)
        if self.limited:
            heats, sweeps, runs = LIMITED_HEATS, LIMITED_SWEEPS, effort.limited_runs
        if self.limited or self.budget:
            sweeps, patience = LIMITED_SWEEPS, runs
        idle = 0
        for number in range(runs):
            if self.clock.passed() or idle >= patience:
                return
            heat, before = heats[number % len(heats)], self.cost_per_loop
            cooling = heat * (COLD / heat) ** (np.arange(sweeps) / (sweeps - 1))
            found = self._run(self.best, np.concatenate([cooling, QUENCH]))
            self.latest.append(found.closed)
            self.absorb(found)
            idle = 0 if self.cost_per_loop < before * (1 - WORTHWHILE) else idle + 1
            advance(loops / runs)

    def absorb(self, found: tree.Tree) -> None:
        problem, ours = self.problem, self.best.closed
        if np.array_equal(ours, found.closed):
            return
        # Regions taken from both could add up to more than a budget, or a voltage band, allows.
        candidates = [] if self.budget else [combine(problem, self.best, found)]
        if self.budget or problem.voltages:
            candidates = [min(ours, found.closed, *candidates, key=partial(rank, problem))]
        if not np.array_equal(ours, candidates[0]):
            self.best = tree.hang(problem, candidates[0])
            vars(self).pop("cost_per_loop", None)

    @cached_property
    def cost_per_loop(self) -> float:
        """Where the tree costs nothing, what a typical flow would cost on the dearest edge."""
        problem, best = self.problem, self.best
        cost = (problem.cost[best.via[1:]] * best.surplus[:, 1:] ** 2).sum()
        return float(
            cost / problem.loops or problem.cost.max() * np.abs(problem.values).max() ** 2 or 1
        )

    def _seek_feasible(self) -> None:
        affordable = SEEKING_STEPS // (SEEKING_SWEEPS * self.problem.loops)
        start = self.best  # not each run's best, whose last overload may be a dead end
        for _ in range(min(self.effort.seeking_runs, affordable)):
            if not rank(self.problem, self.best.closed)[0] or self.clock.passed():
                return
            self.absorb(self._run(start, np.full(SEEKING_SWEEPS, SEEKING_HEAT)))

    @cached_property
    def _limits(self) -> Limits:
        problem, budget, none = self.problem, self.budget, np.empty(0)
        return Limits(
            switchable=np.array(problem.switchable),
            capacity=problem.tolerant_capacity if self.limited else none,
            overload_unit=_overload_unit(problem),
            voltages=problem.voltages or Voltages(np.empty((0, 0)), none, np.empty((0, 2))),
            multipliers=Multipliers(none, none, none),
            effort=budget.effort if budget else np.empty(0, np.int64),
            budget=budget.limit if budget else 0,
            penalty=none,
            least_penalty=0.0,
            unit=float(np.abs(problem.values).sum() / problem.nodes) or 1.0,
        )

    def _run(self, start: tree.Tree, heats: Floats) -> tree.Tree:
        problem, limits, scale = self.problem, self._limits, self.cost_per_loop
        if constrained := self.limited or self.budget:
            limits = limits._replace(
                multipliers=Multipliers(*np.zeros((3, len(limits.voltages.band)))),
                penalty=np.full(problem.edges + 1, PENALTY * heats[0] * scale),
                least_penalty=0.01 * scale,
            )
        trial, ties = tree.copy_of(start), np.flatnonzero(~start.closed)
        best = Best(start.closed.copy(), np.array([math.inf, math.inf]))
        sweeps = max(1, STEPS_PER_CALL // len(ties))
        for first in range(0, len(heats), sweeps):
            if not self.clock.passed():
                seed, temperatures = int(self.random.integers(2**32)), heats[first : first + sweeps]
                anneal(trial, ties, self.loop, limits, scale * temperatures, seed, best)
        return tree.hang(problem, best.closed) if constrained else trial
