"""The search on top of FORWARD: annealing runs on each island, combined region by region."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from forward_pp.flow import tree
from forward_pp.flow.anneal import Best, Limits, anneal
from forward_pp.flow.chains import shrink_chains
from forward_pp.flow.loops import combine
from forward_pp.flow.problem import Floats, Ints, Mask, Part, Problem
from forward_pp.flow.threads import Deadline, on_threads, progress

STREAMS = 4  # independent sequences of runs on each island; fixed, whatever the machine's cores
KEPT = 8  # trees handed on
HEATS = (1.0, 0.1, 0.3, 0.03)  # at which successive runs start, in costs per loop
COLD = 1e-3
RUNS = 6
SWEEPS = 100
STEPS_PER_CALL = 50_000  # between two looks at the clock


class Budget(NamedTuple):
    """Only trees with Σ effort[closed] ≤ limit are allowed."""

    effort: Ints
    limit: int


class _Stream(NamedTuple):
    problem: Problem
    start: Mask
    budget: Budget | None
    random: np.random.Generator
    length: float


def refine(
    problem: Problem,
    parts: Sequence[Part],
    starts: Sequence[Mask],
    seed: int = 0,
    deadline: float = math.inf,
    budget: Budget | None = None,
    length: float = 1.0,
) -> list[Mask]:
    """Search from the trees in `starts`, and return the best few trees found, best first.

    Under a budget, which couples the islands, the starts must keep to it. `length` scales the
    number of runs.
    """
    if budget and parts:
        parts = [Part(problem, np.arange(problem.nodes), np.arange(problem.edges))]
    clock = Deadline(deadline)

    # Capacities are dear to price and seldom bind, so first search without them.
    shrunk = [shrink_chains(part.problem) for part in parts]
    free = [
        Part(small.problem, part.nodes[small.nodes], part.edges[small.edges])
        for part, small in zip(parts, shrunk, strict=True)
    ]
    found = _search(parts=free, starts=starts, seed=seed, clock=clock, budget=budget, length=length)
    overloaded = tree.edge_scores(problem, found[0])[0] > 0
    tight = [part for part in parts if overloaded[part.edges].any()]
    if not tight:
        return found
    starts = [found[0], *(_graft(found[0], start, tight) for start in starts)]
    return _search(tight, starts, seed, clock, budget, length) + found


def _graft(base: Mask, other: Mask, parts: Sequence[Part]) -> Mask:
    closed = base.copy()
    for part in parts:
        closed[part.edges] = other[part.edges]
    return closed


def _search(
    parts: Sequence[Part],
    starts: Sequence[Mask],
    seed: int,
    clock: Deadline,
    budget: Budget | None,
    length: float,
) -> list[Mask]:
    streams = []
    for island, part in enumerate(parts):
        own_budget = budget and _restrict(budget, part, starts[0])
        for number in range(STREAMS):
            start = starts[number % len(starts)][part.edges]
            random = np.random.default_rng([int(seed), island, number])
            streams.append(_Stream(part.problem, start, own_budget, random, length))

    with progress("searching", sum(stream.problem.loops for stream in streams)) as bar:
        runs = on_threads(lambda stream: _follow(stream, clock, bar), streams, clock)

    found = np.tile(starts[0], (KEPT, 1))
    for island, part in enumerate(parts):
        own = runs[island * STREAMS : (island + 1) * STREAMS]
        trees = [closed for stream in own for closed in stream]
        if not budget:
            bests = [stream[0] for stream in own]
            trees.insert(0, reduce(lambda a, b: combine(part.problem, a, b), bests))
        ranked = sorted(_distinct(trees), key=lambda closed: _score(part.problem, closed))
        for rank in range(KEPT):
            found[rank, part.edges] = ranked[min(rank, len(ranked) - 1)]
    return _distinct(list(found))


def _restrict(budget: Budget, part: Part, closed: Mask) -> Budget:
    effort = budget.effort[part.edges]
    elsewhere = budget.effort[closed].sum() - effort[closed[part.edges]].sum()
    return Budget(effort, budget.limit - int(elsewhere))


def _distinct(trees: list[Mask]) -> list[Mask]:
    return list({closed.tobytes(): closed for closed in trees}.values())


def _score(problem: Problem, closed: Mask) -> tuple[float, float]:
    overload, cost = tree.edge_scores(problem, closed)
    return float(overload.sum()), float(cost.sum())


def _follow(stream: _Stream, clock: Deadline, bar) -> list[Mask]:
    """Reheat the best tree again and again. Returns it first, then what each run ended on."""
    problem, best = stream.problem, stream.start
    ends = []
    runs = math.ceil(RUNS * stream.length)
    for number in range(runs):
        if clock.passed():
            break
        scale = tree.cost(problem, best) / problem.loops or 1.0
        temperatures = scale * np.append(np.geomspace(HEATS[number % len(HEATS)], COLD, SWEEPS), [1e-12] * 3)
        ends.append(_run(stream, best, temperatures, scale, clock))
        if stream.budget:
            best = min(best, ends[-1], key=lambda closed: _score(problem, closed))
        else:
            best = combine(problem, best, ends[-1])
        bar.update(problem.loops / runs)
    return [best, *ends]


def _run(stream: _Stream, start: Mask, temperatures: Floats, scale: float, clock: Deadline) -> Mask:
    problem, budget = stream.problem, stream.budget
    capacitated = bool(np.isfinite(problem.capacity).any())
    limits = Limits(
        switchable=np.array(problem.switchable),
        capacity=tree.tolerant_capacity(problem) if capacitated else np.empty(0),
        effort=budget.effort if budget else np.empty(0, np.int64),
        budget=budget.limit if budget else 0,
        penalty=np.full(problem.edges + 1, scale),
        least_penalty=0.01 * scale,
        unit=float(np.abs(problem.values).sum() / problem.nodes) or 1.0,
    )
    hung, ties, loop = tree.hang(problem, start), np.flatnonzero(~start), tree.scratch_loop(problem)
    best = Best(start.copy(), np.full(2, np.inf))
    sweeps = max(1, STEPS_PER_CALL // len(ties))
    for first in range(0, len(temperatures), sweeps):
        if clock.passed():
            break
        seed = int(stream.random.integers(2**32))
        anneal(hung, ties, loop, limits, temperatures[first : first + sweeps], seed, best)
    return best.closed if capacitated or budget else hung.closed
