"""Improve a tree by annealing each island, and combine the results region by region."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle

import numpy as np

from forward_pp import settings
from forward_pp.flow import tree
from forward_pp.flow.annealer.chain import AnnealingChain, rank
from forward_pp.flow.problem import Budget, Floats, Ints, Mask, Part, Problem, adjacency, distinct
from forward_pp.flow.tree import NONE
from forward_pp.runtime.compiled import kernel
from forward_pp.runtime.threads import Deadline, on_threads, progress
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
    """Return the best few trees found, best first. The start must keep to any budget."""
    if budget and parts:  # a budget couples the islands
        parts = [_whole(problem)]
    # Capacities are slow to check and seldom bind, so first search without them.
    shrunk = [
        _merge_series_edges(part) for part in _bundle(parts, tree.edge_scores(problem, start)[1])
    ]
    found = _search(shrunk, [start], seed, deadline, budget, effort)
    if not effort.limited_runs:
        return found
    overloaded = tree.edge_scores(problem, found[0])[0] > 0
    tight = [part for part in parts if overloaded[part.edges].any()]
    return distinct(_search(tight, [found[0], start], seed, deadline, budget, effort) + found)


def refine_whole(
    problem: Problem,
    starts: list[Mask],
    seed: int,
    deadline: float,
    budget: Budget | None,
    effort: Effort,
) -> list[Mask]:
    """Refine without splitting into islands, which voltage limits and extra costs couple."""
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
    """Run chains on each part. The i-th tree returned has the i-th best of every part."""
    clock = Deadline(deadline)

    def chains_on(part: Part) -> list[AnnealingChain]:
        own_budget = budget and Budget(budget.operations[part.edges], budget.limit)
        count = effort.chains_for(part.problem.loops)
        seeds = [[int(seed), part.edges[0], number] for number in range(count)]
        return [
            AnnealingChain(part.problem, closed[part.edges], own_budget, effort, clock, own_seed)
            for closed, own_seed in zip(cycle(starts), seeds)
        ]

    chains = [chains_on(part) for part in parts]
    every = [chain for own in chains for chain in own]
    with progress("searching", sum(chain.problem.loops for chain in every)) as bar:
        on_threads(lambda chain: chain.run(bar.update), every, clock)
    found = np.tile(starts[0], (settings.TREES_KEPT, 1))
    for part, own in zip(parts, chains, strict=True):
        trees = [closed for chain in own for closed in (chain.best.closed, *chain.latest)]
        for chain in own[1:]:
            own[0].recombine(chain.best)
        ranked = sorted(distinct([own[0].best.closed, *trees]), key=partial(rank, part.problem))
        found[:, part.edges] = (ranked + ranked[-1:] * settings.TREES_KEPT)[: settings.TREES_KEPT]
    return distinct(found)


def _bundle(parts: Sequence[Part], edge_costs: Floats) -> Iterator[Part]:
    """Join small islands, to save the overhead of runs. Any tree's `edge_costs` set the scales."""
    waiting: list[Part] = []
    loops = 0
    for part in sorted(parts, key=lambda part: -part.problem.loops):
        waiting.append(part)
        loops += part.problem.loops
        if loops >= settings.BUNDLE_LOOPS:
            yield _join(waiting, edge_costs)
            waiting, loops = [], 0
    if waiting:
        yield _join(waiting, edge_costs)


def _join(parts: list[Part], edge_costs: Floats) -> Part:
    """Let balanced islands share their first node, which keeps their flows apart.

    Each is scaled to the same cost per loop, so that one temperature suits them all.
    """
    if len(parts) == 1:
        return parts[0]
    problems = [part.problem for part in parts]
    offsets = np.cumsum([0, *(problem.nodes - 1 for problem in problems[:-1])])
    ends = [np.where(p.ends > 0, p.ends + at, 0) for p, at in zip(problems, offsets, strict=True)]
    scales = [edge_costs[part.edges].sum() / part.problem.loops or 1.0 for part in parts]
    root = np.sum([problem.values[:1] for problem in problems], axis=0)
    scaled = zip(problems, scales, strict=True)
    last = [p.zero_sequence_cost / scale for p, scale in scaled if p.zero_sequence_cost is not None]
    joined = Problem(
        zero_sequence_cost=np.concatenate(last) if last else None,
        ends=np.concatenate(ends),
        cost=np.concatenate([p.cost / scale for p, scale in zip(problems, scales, strict=True)]),
        capacity=np.concatenate([problem.capacity for problem in problems]),
        switchable=np.concatenate([problem.switchable for problem in problems]),
        values=np.concatenate([root, *(problem.values[1:] for problem in problems)]),
    )
    nodes = np.concatenate([parts[0].nodes[:1], *(part.nodes[1:] for part in parts)])
    return Part(joined, nodes, np.concatenate([part.edges for part in parts]))


def _merge_series_edges(part: Part) -> Part:
    """Shorten the loops by merging unswitchable edges in series. Capacities are dropped.

    Edges of costs a and b around a node of value v become one of cost a + b. The neighbour beyond a
    takes b/(a + b) of v and the other the rest, which changes the cost of every tree by the same
    constant. That does not hold with a zero-sequence cost, so nothing is merged then.
    """
    problem = part.problem
    degree = np.bincount(problem.ends.ravel(), minlength=problem.nodes)
    fixed = np.flatnonzero(~problem.switchable)
    fixed_degree = np.bincount(problem.ends[fixed].ravel(), minlength=problem.nodes)
    inside = (degree == 2) & (fixed_degree == 2) & (problem.zero_sequence_cost is None)
    ends, cost, values = problem.ends.copy(), problem.cost.copy(), problem.values.copy()
    kept = np.ones(problem.edges, bool)
    if inside.any():
        graph = adjacency(problem)
        nodes = np.flatnonzero(inside)
        edges_at = np.full((problem.nodes, 2), NONE)
        edges_at[nodes] = graph.leaving[graph.first[nodes, None] + (0, 1)] >> 1
        _merge_in_series(edges_at, ends, cost, values, kept)

    renumbered = np.cumsum(~inside) - 1
    shrunk = Problem(
        ends=renumbered[ends[kept]],
        cost=cost[kept],
        capacity=np.full(kept.sum(), np.inf),
        switchable=problem.switchable[kept],
        values=values[~inside],
        zero_sequence_cost=problem.zero_sequence_cost,
    )
    return Part(shrunk, part.nodes[~inside], part.edges[kept])


@kernel
def _merge_in_series(edges_at: Ints, ends: Ints, cost: Floats, values: Floats, kept: Mask) -> None:
    for node in range(len(edges_at)):
        stays, goes = edges_at[node, 0], edges_at[node, 1]
        if stays == NONE:
            continue
        near, far = ends[stays, 0] + ends[stays, 1] - node, ends[goes, 0] + ends[goes, 1] - node
        total = cost[stays] + cost[goes]
        share = cost[goes] / total if total else 0.5
        for column in range(values.shape[1]):
            values[near, column] += share * values[node, column]
            values[far, column] += (1 - share) * values[node, column]
        ends[stays, 0], ends[stays, 1], cost[stays], kept[goes] = near, far, total, False
        for side in range(2):
            if edges_at[far, side] == goes:
                edges_at[far, side] = stays
