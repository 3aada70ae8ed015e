"""The search on top of FORWARD: annealing runs on each island, combined region by region."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from forward_pp.flow import tree
from forward_pp.flow.chains import shrink_chains
from forward_pp.flow.loops import combine
from forward_pp.flow.problem import Budget, Mask, Part, Problem
from forward_pp.flow.stream import Stream, distinct, score
from forward_pp.flow.threads import Deadline, on_threads, progress

STREAMS = 4  # independent sequences of runs on each island; fixed, whatever the machine's cores
KEPT = 8  # trees handed on


class _Settings(NamedTuple):
    seed: int
    clock: Deadline
    budget: Budget | None
    length: float
    persist: bool


def refine(
    problem: Problem,
    parts: Sequence[Part],
    starts: Sequence[Mask],
    seed: int = 0,
    deadline: float = math.inf,
    *,
    budget: Budget | None = None,
    length: float = 1.0,
    persist: bool = True,
) -> list[Mask]:
    """Search from the trees in `starts`, and return the best few trees found, best first.

    Under a budget the starts must keep to it. `length` scales the search. With `persist`, it goes
    on for much longer while capacities are exceeded.
    """
    if budget and parts:  # it couples the islands
        parts = [Part(problem, np.arange(problem.nodes), np.arange(problem.edges))]
    settings = _Settings(int(seed), Deadline(deadline), budget, length, persist)

    # Capacities are dear to price and seldom bind, so first search without them.
    found = _search([shrink_chains(part) for part in parts], starts, settings)
    overloaded = tree.edge_scores(problem, found[0])[0] > 0
    tight = [part for part in parts if overloaded[part.edges].any()]
    if not tight:
        return found
    inside = np.zeros(problem.edges, bool)
    inside[np.concatenate([part.edges for part in tight])] = True
    starts = [found[0], *(np.where(inside, start, found[0]) for start in starts)]
    return distinct(_search(tight, starts, settings) + found)


def _search(parts: Sequence[Part], starts: Sequence[Mask], settings: _Settings) -> list[Mask]:
    found = np.tile(starts[0], (KEPT, 1))
    with progress("searching", STREAMS * sum(part.problem.loops for part in parts)) as bar:
        jobs = [_jobs(part, starts, settings, bar.update) for part in parts]
        runs = iter(on_threads(lambda job: job(), [j for own in jobs for j in own], settings.clock))
    for part, own in zip(parts, jobs, strict=True):
        streams = [next(runs) for _ in own]
        trees = [stream[0] for stream in streams]
        if not settings.budget:
            trees.insert(0, reduce(partial(combine, part.problem), trees))
        trees += [closed for stream in streams for closed in stream[-2:]]
        trees += [start[part.edges] for start in starts if settings.clock.passed()]
        ranked = sorted(distinct(trees), key=partial(score, part.problem))
        found[:, part.edges] = (ranked + ranked[-1:] * KEPT)[:KEPT]
    return distinct(list(found))


def _jobs(
    part: Part, starts: Sequence[Mask], settings: _Settings, advance: Callable[[float], object]
) -> list[Callable[[], list[Mask]]]:
    budget = settings.budget and settings.budget.within(part.edges, starts[0])
    streams = STREAMS if part.problem.loops > 1 else len(starts)
    return [
        partial(
            Stream(part.problem, budget, settings.clock, [settings.seed, part.edges[0], n]).follow,
            starts[n % len(starts)][part.edges],
            settings.length,
            settings.persist,
            advance,
        )
        for n in range(streams)
    ]
