"""Join small islands for the search, which would otherwise spend its time starting runs."""

from collections.abc import Iterator, Sequence

import numpy as np

from forward_pp import settings
from forward_pp.flow.problem import Floats, Part, Problem


def bundle(parts: Sequence[Part], edge_costs: Floats) -> Iterator[Part]:
    """`edge_costs` are those of any tree of the whole problem; they set the islands' scales."""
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
