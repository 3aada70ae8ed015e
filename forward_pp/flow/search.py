"""The search on top of FORWARD: annealing runs on each island, combined region by region."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from itertools import cycle

import numpy as np

from forward_pp.flow import tree
from forward_pp.flow.bundles import bundle
from forward_pp.flow.chains import shrink_chains
from forward_pp.flow.problem import Budget, Mask, Part, Problem
from forward_pp.flow.stream import USUAL, Effort, Stream
from forward_pp.flow.threads import Deadline, on_threads, progress

KEPT = 8  # trees handed on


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
        parts = [Part(problem, np.arange(problem.nodes), np.arange(problem.edges))]
    clock = Deadline(deadline)

    def streams_on(part: Part, starts: list[Mask]) -> list[Stream]:
        own_budget = budget and Budget(budget.effort[part.edges], budget.limit)
        seeds = [
            [int(seed), part.edges[0], n]
            for n in range(effort.streams if part.problem.loops > 1 else 1)
        ]
        return [
            Stream(part.problem, closed[part.edges], own_budget, effort, clock, own_seed)
            for closed, own_seed in zip(cycle(starts), seeds)
        ]

    # Capacities are dear to price and seldom bind, so first search without them.
    shrunk = [shrink_chains(part) for part in bundle(parts, tree.edge_scores(problem, start)[1])]
    found = _search(shrunk, [streams_on(part, [start]) for part in shrunk], start, clock)
    overloaded = tree.edge_scores(problem, found[0])[0] > 0
    tight = [part for part in parts if overloaded[part.edges].any()]
    if not (tight and effort.capacity_runs):
        return found
    streams = [streams_on(part, [start, found[0]]) for part in tight]
    return _distinct(_search(tight, streams, found[0], clock) + found)


def _search(
    parts: Sequence[Part], streams: list[list[Stream]], elsewhere: Mask, clock: Deadline
) -> list[Mask]:
    """Follow each part's streams. The i-th tree returned has the i-th best of every part."""
    every = [stream for own in streams for stream in own]
    with progress("searching", sum(stream.problem.loops for stream in every)) as bar:
        on_threads(lambda stream: stream.follow(bar.update), every, clock)
    found = np.tile(elsewhere, (KEPT, 1))
    for part, own in zip(parts, streams, strict=True):
        bests = [stream.best for stream in own]
        trees = [reduce(own[0].better, bests), *bests]
        trees += [closed for stream in own for closed in stream.latest]
        ranked = sorted(_distinct(trees), key=partial(tree.score, part.problem))
        found[:, part.edges] = (ranked + ranked[-1:] * KEPT)[:KEPT]
    return _distinct(list(found))


def _distinct(trees: list[Mask]) -> list[Mask]:
    return list({closed.tobytes(): closed for closed in trees}.values())
