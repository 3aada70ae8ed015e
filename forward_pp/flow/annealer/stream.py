"""One sequence of annealing runs on one island: how hot, how long, and how many."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from forward_pp.flow import tree
from forward_pp.flow.annealer.anneal import Best, Limits, anneal
from forward_pp.flow.annealer.voltage_limits import Multipliers, rank
from forward_pp.flow.loops import combine
from forward_pp.flow.problem import Budget, Floats, Mask, Problem, Voltages
from forward_pp.runtime.threads import Deadline

# Temperatures are in units of the best tree's cost per loop.
HEATS = (0.1, 1.0, 0.4, 2.0)  # at which successive runs start; a good start needs the first alone
COLD = 0.008
QUENCH = (1e-12,) * 2  # the last sweeps of a run take only gains
SWEEPS = 10  # many short runs, once combined, beat a few long ones
WORTHWHILE = 2e-5  # of the cost: a run that gains less counts as idle
MANY_LOOPS = 1_000
# Penalties need time to adapt, and heat to leave what they forbid.
LIMITED_SWEEPS, LIMITED_HEATS = 40, (30.0, 3.0, 10.0, 1.0)
# While limits are broken, runs are so hot that only the penalties steer them. These take
# long to learn a hard case, so later runs are longer.
SEEKING_HEAT, SEEKING_SWEEPS = 100.0, 200
SEEKING_STEPS = 2_000_000  # on large islands, this ends them first
PENALTY = 10.0  # at the start of a run, in units of its first temperature
STEPS_PER_CALL = 50_000  # between two looks at the clock


class Effort(NamedTuple):
    runs: int = 36  # of each stream, at most
    patience: float = 1.0  # scales the idle runs in a row that end a stream without constraints
    streams: int = 4  # on each island; fixed, whatever the machine's cores
    limited_runs: int = 12  # in place of `runs` where limits bind; with 0, they are ignored
    seeking_runs: int = 8  # at most, before those, until a tree keeps the limits

    def streams_for(self, loops: int) -> int:
        return 1 if loops == 1 else min(self.streams, 2) if loops > MANY_LOOPS else self.streams

    def idle_runs_for(self, loops: int) -> float:
        """More loops have more local optima, until each is too small a share of the cost."""
        usual = len(HEATS) if loops > MANY_LOOPS else min(2 * loops - 1, 7 + loops // 8, 14)
        return self.patience * usual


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
        self.limited = bool(problem.voltages or np.isfinite(problem.capacity).any())
        self.loop = tree.scratch_loop(problem)
        self.unit = float(np.abs(problem.values).sum() / problem.nodes) or 1.0
        self._keep(start)
        # Runners-up, which AC may yet prefer.
        self.latest: deque[Mask] = deque(maxlen=0 if problem.loops > MANY_LOOPS else 2)

    def follow(self, advance: Callable[[float], object]) -> None:
        """Reheat the best tree again and again, until that stops paying."""
        loops, effort = self.problem.loops, self.effort
        if self.limited and loops > 1:
            self._seek_feasible()
        heats, sweeps, runs, patience = HEATS, SWEEPS, effort.runs, effort.idle_runs_for(loops)
        if self.limited:
            heats, runs = LIMITED_HEATS, effort.limited_runs
        if self.limited or self.budget:  # a run may trade cost for a limit, so none is idle
            sweeps, runs, patience = LIMITED_SWEEPS, min(runs, USUAL.limited_runs), math.inf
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
        better = ours if self.budget else combine(problem, self.best, found)
        if self.budget or problem.voltages:
            better = min(ours, found.closed, better, key=partial(rank, problem))
        if not np.array_equal(ours, better):
            self._keep(better)

    def _keep(self, closed: Mask) -> None:
        problem, self.best = self.problem, tree.hang(self.problem, closed)
        cost = (problem.cost[self.best.via[1:]] * self.best.surplus[:, 1:] ** 2).sum()
        # Where the tree costs nothing, take what a typical flow would cost on the dearest edge.
        self.cost_per_loop = float(cost / problem.loops or problem.cost.max() * self.unit**2 or 1)

    def _seek_feasible(self) -> None:
        start = self.best  # not each run's best, whose last overload may be a dead end
        sweeps, affordable = SEEKING_SWEEPS, SEEKING_STEPS // self.problem.loops
        for _ in range(self.effort.seeking_runs):
            if sweeps > affordable or self.clock.passed():
                return
            if not rank(self.problem, self.best.closed)[0]:
                return
            self.absorb(self._run(start, np.full(sweeps, SEEKING_HEAT)))
            sweeps, affordable = min(2 * sweeps, 4 * SEEKING_SWEEPS), affordable - sweeps

    def _run(self, start: tree.Tree, heats: Floats) -> tree.Tree:
        problem, budget, scale, none = self.problem, self.budget, self.cost_per_loop, np.empty(0)
        constrained = self.limited or budget
        limits = Limits(
            switchable=np.array(problem.switchable),
            capacity=problem.tolerant_capacity if self.limited else none,
            overload_unit=problem.overload_unit,
            voltages=problem.voltages or Voltages(np.empty((0, 0)), none, np.empty((0, 2))),
            multipliers=Multipliers(*np.zeros((3, problem.nodes if problem.voltages else 0))),
            effort=budget.effort if budget else np.empty(0, np.int64),
            budget=budget.limit if budget else 0,
            penalty=np.full(problem.edges + 1, PENALTY * heats[0] * scale) if constrained else none,
            least_penalty=0.01 * scale,
            unit=self.unit,
        )
        trial, ties = tree.copy_of(start), np.flatnonzero(~start.closed)
        best = Best(start.closed.copy(), np.array([math.inf, math.inf]))
        sweeps = max(1, STEPS_PER_CALL // len(ties))
        for first in range(0, len(heats), sweeps):
            if not self.clock.passed():
                seed, temperatures = int(self.random.integers(2**32)), heats[first : first + sweeps]
                anneal(trial, ties, self.loop, limits, scale * temperatures, seed, best)
        return tree.hang(problem, best.closed) if constrained else trial
