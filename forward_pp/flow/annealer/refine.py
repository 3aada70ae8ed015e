"""The search on top of FORWARD: annealing runs on each island, combined region by region."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import cycle

import numpy as np

from forward_pp import settings
from forward_pp.flow import tree
from forward_pp.flow.annealer.bundles import bundle
from forward_pp.flow.annealer.chains import shrink_chains
from forward_pp.flow.annealer.ranking import rank
from forward_pp.flow.annealer.stream import AnnealingChain
from forward_pp.flow.problem import Budget, Mask, Part, Problem
from forward_pp.runtime.clock import Deadline
from forward_pp.runtime.progress import progress
from forward_pp.runtime.threads import on_threads
from forward_pp.settings import USUAL, Effort


def refine(
    problem: Problem,
    parts: Sequence[Part],
    start: Mask,
    seed: int = 0,
    deadline: float = math.inf,
    budget: Budget | None = None,
    effort: Effort = USUAL,
) -> list[Mask]:
    """Search from a tree, which keeps to any budget. Returns the best few found, best first."""
    if budget and parts:  # it couples the islands
        parts = [_whole(problem)]
    # Capacities are dear to price and seldom bind, so first search without them.
    shrunk = [shrink_chains(part) for part in bundle(parts, tree.edge_scores(problem, start)[1])]
    found = _search(shrunk, [start], seed, deadline, budget, effort)
    if not effort.limited_runs:
        return found
    overloaded = tree.edge_scores(problem, found[0])[0] > 0
    tight = [part for part in parts if overloaded[part.edges].any()]
    return _distinct(_search(tight, [found[0], start], seed, deadline, budget, effort) + found)


def refine_whole(
    problem: Problem,
    starts: list[Mask],
    seed: int,
    deadline: float,
    budget: Budget | None,
    effort: Effort,
) -> list[Mask]:
    """As `refine`, for a problem with voltage limits or prices, which couple the islands."""
    parts = [_whole(problem)] if problem.loops else []
    return _search(parts, starts, seed, deadline, budget, effort)


def _whole(problem: Problem) -> Part:
    return Part(problem, np.arange(problem.nodes), np.arange(problem.edges))


def _search(
    parts: Sequence[Part],
    starts: list[Mask],
    seed: int,
    deadline: float,
    budget: Budget | None,
    effort: Effort,
) -> list[Mask]:
    """Follow streams on each part. The i-th tree returned has the i-th best of every part."""
    clock = Deadline(deadline)

    def streams_on(part: Part) -> list[AnnealingChain]:
        own_budget = budget and Budget(budget.operations[part.edges], budget.limit)
        count = effort.streams_for(part.problem.loops)
        seeds = [[int(seed), part.edges[0], number] for number in range(count)]
        return [
            AnnealingChain(part.problem, closed[part.edges], own_budget, effort, clock, own_seed)
            for closed, own_seed in zip(cycle(starts), seeds)
        ]

    streams = [streams_on(part) for part in parts]
    every = [stream for own in streams for stream in own]
    with progress("searching", sum(stream.problem.loops for stream in every)) as bar:
        on_threads(lambda stream: stream.follow(bar.update), every, clock)
    found = np.tile(starts[0], (settings.TREES_KEPT, 1))
    for part, own in zip(parts, streams, strict=True):
        trees = [closed for stream in own for closed in (stream.best.closed, *stream.latest)]
        for stream in own[1:]:
            own[0].recombine(stream.best)
        ranked = sorted(_distinct([own[0].best.closed, *trees]), key=partial(rank, part.problem))
        found[:, part.edges] = (ranked + ranked[-1:] * settings.TREES_KEPT)[: settings.TREES_KEPT]
    return _distinct(list(found))


def _distinct(trees: list[Mask]) -> list[Mask]:
    return list({closed.tobytes(): closed for closed in trees}.values())
