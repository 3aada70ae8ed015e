"""FORWARD and Rewire (Algorithms 2 and 7): sample each island's edges, then relieve overloads.

J. Vendrell Gallart, R. Bent and S. Kia, "FORWARD: A Feasible Radial Reconfiguration Algorithm for
Multi-Source Distribution Networks".
"""

import math

import numpy as np

from forward_pp.flow.laplacian import currents
from forward_pp.flow.loops import spanning_forest
from forward_pp.flow.paper.sampler import cheapest_first, sample
from forward_pp.flow.paper.weights import Weight, weighing
from forward_pp.flow.problem import Floats, Ints, Mask, Part, Problem
from forward_pp.flow.tree import (
    NONE,
    Loop,
    Tree,
    edge_scores,
    evaluate_loop,
    exchange,
    root_tree,
    scratch_loop,
    squared_flow,
    squared_flow_after,
    trace_loop,
)
from forward_pp.runtime.compiled import inner, kernel

# Feasibility is NP-complete, so Rewire's work is capped. Its unit is one edge visited.
SWEEPS = 20
BASE_WORK, WORK_PER_EDGE = 200_000, 100
MIN_IMPROVEMENT = 1e-6  # relative; an exchange must gain more than a rounding error


def forward(problem: Problem, parts: list[Part], weight: Weight = "paper") -> Mask:
    """Return a spanning tree that holds every fixed edge. It may still exceed capacities."""
    closed = np.ones(problem.edges, dtype=bool)
    for part, arcs in zip(parts, sampled_arcs(problem, parts, weight), strict=True):
        sampled = ~part.problem.switchable
        sampled[arcs >> 1] = True
        closed[part.edges] = rewire(part.problem, _span(part.problem, sampled))
    return closed


def sampled_arcs(problem: Problem, parts: list[Part], weight: Weight) -> list[Ints]:
    """Return the Sampler's choices on each island, in order."""
    meshed: Floats = np.zeros((problem.edges, problem.values.shape[1]))
    if parts and weight != "paper":  # Eq. (2) does not read it, which saves a sparse solve
        meshed = currents(problem)
    arcs = []
    with weighing(weight) as weigher:
        for island, _, edges in parts:
            leading = int(island.values.any(axis=0).argmax())  # the first column not all zero
            arcs.append(
                sample(
                    island.with_one_cost(),
                    island.values[:, leading],
                    meshed[edges, leading],
                    weigher,
                )
            )
    return arcs


def _span(problem: Problem, closed: Mask) -> Mask:
    """Join balanced polytrees and nodes without demand by the cheapest edges (Kruskal)."""
    order = cheapest_first(problem)
    order = order[np.argsort(~closed[order], kind="stable")]
    return spanning_forest(problem.nodes, problem.ends, order)


def rewire(problem: Problem, closed: Mask) -> Mask:
    """Return the least overloaded tree that branch exchanges reach from `closed`.

    The paper leaves nodes short of supply and reroutes a surplus to them. Here every node is
    supplied, so a shortage shows as an overloaded edge. Each exchange reduces Σ penalty·max(‖flow‖
    − capacity, 0) on its loop.
    """
    best, least = closed, edge_scores(problem, closed)[0].sum()
    if least == 0:
        return closed
    tree, loop, ties = root_tree(problem, closed), scratch_loop(problem), np.flatnonzero(~closed)
    capacity, penalty = problem.tolerant_capacity, np.ones(problem.edges)
    work, switchable = BASE_WORK + WORK_PER_EDGE * problem.edges, np.array(problem.switchable)
    for _ in range(SWEEPS if problem.loops > 1 else 1):
        if least == 0 or work <= 0:
            break
        work = _sweep(tree, ties, loop, switchable, capacity, penalty, work)
        excess = edge_scores(problem, tree.closed)[0]
        if excess.sum() < least * (1 - MIN_IMPROVEMENT):
            best, least = tree.closed.copy(), excess.sum()
        # An edge that stays overloaded counts for more, until relieving it justifies overloading
        # another. That finds repairs of several swaps, as in the paper's example.
        penalty[excess > 0] *= 2
    return best


@kernel
def _sweep(
    tree: Tree,
    ties: Ints,
    loop: Loop,
    switchable: Mask,
    capacity: Floats,
    penalty: Floats,
    work: int,
) -> int:
    """On each overloaded loop, open the edge that leaves the least overload, then the least cost.

    Returns the work that is left.
    """
    for slot in range(len(ties)):
        if work <= 0:
            break
        tie = ties[slot]
        split, size = trace_loop(tree, tie, loop)
        least, cheapest, best, cost = 0.0, 0.0, NONE, 0.0
        for position in range(size):
            node = loop.nodes[position]
            least += _overload(capacity, penalty, tree.via[node], squared_flow(tree, node))
            cost += tree.cost[tree.via[node]] * squared_flow(tree, node)
        work -= size
        if least == 0:
            continue
        evaluate_loop(tree, tie, loop, split, size)
        rounding = MIN_IMPROVEMENT * least
        for cut in range(size):
            if not switchable[tree.via[loop.nodes[cut]]]:
                continue
            overload = _overload(capacity, penalty, tie, squared_flow(tree, loop.nodes[cut]))
            for position in range(size):
                if overload > least + rounding or work <= 0:
                    overload = math.inf
                    break
                edge, squared = (
                    tree.via[loop.nodes[position]],
                    squared_flow_after(loop, position, cut),
                )
                overload += _overload(capacity, penalty, edge, squared)
                work -= 1
            cheaper = loop.change[cut] < cheapest - MIN_IMPROVEMENT * (cost + abs(cheapest))
            if overload < least + (rounding if cheaper else -rounding):
                least, cheapest, best = overload, loop.change[cut], cut
        if best != NONE:
            ties[slot] = exchange(tree, tie, loop, split, size, best)
    return work


@inner
def _overload(capacity: Floats, penalty: Floats, edge: int, squared: float) -> float:
    return penalty[edge] * max(math.sqrt(squared) - capacity[edge], 0.0)
