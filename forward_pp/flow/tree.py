"""A spanning tree as a parent array with subtree sums, and the loops that its ties close.

The edge above a node carries the sum of the values below it. Closing a tie and opening an edge of
flow f takes f off every edge of their loop, with flows signed along it. With R = Σ cost and
G = Σ cost·flow around the loop, the cost Σ cost·‖flow‖² changes by R·‖f‖² − 2·f·G.
"""

from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Floats, Ints, Mask, Problem
from forward_pp.runtime.compiled import inner, kernel

NONE = -1


class Tree(NamedTuple):
    """Closed edges rooted at node 0. A forest's further trees are rooted at their lowest node."""

    ends: Ints
    cost: Floats
    zero_sequence_cost: Floats  # empty where `cost` is for every column
    closed: Mask
    parent: Ints
    via: Ints  # the edge from each node to its parent
    surplus: Floats  # k × n: what each node's subtree sends up that edge
    order: Ints  # parents before children, as first rooted
    seen: Ints  # scratch, all 0 between calls


class Loop(NamedTuple):
    """Scratch space for the loop that a tie closes. Each other edge is the `via` of a node."""

    nodes: Ints  # those above the tie's first end, upwards, then those above its second end
    spare: Ints
    flow: Floats  # k × n, signed along the loop
    change: Floats  # in cost, if the edge is opened in place of the tie


def root_tree(problem: Problem, closed: Mask) -> Tree:
    """Root the closed edges, and sum the values up to the root (the paper's Tree-Processor)."""
    parent, via, order, seen = np.zeros((4, problem.nodes), np.int64)
    tree = Tree(
        np.array(problem.ends, np.int64, order="C"),
        np.array(problem.cost, np.float64),
        np.array(
            () if problem.zero_sequence_cost is None else problem.zero_sequence_cost, np.float64
        ),
        closed.copy(),
        parent,
        via,
        np.array(problem.values.T, np.float64, order="C"),
        order,
        seen,
    )
    _root(tree, np.empty(problem.nodes, np.int64), np.empty(2 * problem.edges, np.int64))
    return tree


def scratch_loop(problem: Problem) -> Loop:
    n, k = problem.values.shape
    return Loop(np.empty(n, np.int64), np.empty(n, np.int64), np.empty((k, n)), np.empty(n))


def flows(problem: Problem, closed: Mask) -> Floats:
    """Return each edge's flow (m × k), positive from its first end to its second."""
    tree = root_tree(problem, closed)
    below = np.flatnonzero(tree.parent != NONE)
    edges = tree.via[below]
    flow = np.zeros((problem.edges, problem.values.shape[1]))
    flow[edges] = (tree.surplus[:, below] * np.where(tree.ends[edges, 0] == below, 1, -1)).T
    return flow


def edge_scores(problem: Problem, closed: Mask) -> tuple[Floats, Floats]:
    """Return each edge's overload and its cost."""
    flow = flows(problem, closed)
    squared = np.einsum("ij,ij->i", flow, flow)
    costs = problem.cost * squared
    if problem.zero_sequence_cost is not None:
        costs = (problem.column_costs * flow**2).sum(axis=1)
    return np.maximum(np.sqrt(squared) - problem.tolerant_capacity, 0.0), costs


def score(problem: Problem, closed: Mask) -> tuple[float, float]:
    """Return the total overload and the total cost."""
    overloads, costs = edge_scores(problem, closed)
    return float(overloads.sum()), float(costs.sum())


def cost(problem: Problem, closed: Mask) -> float:
    return score(problem, closed)[1]


@kernel
def _root(tree: Tree, first: Ints, following: Ints) -> None:
    nodes = len(tree.parent)
    for node in range(nodes):
        first[node] = tree.parent[node] = tree.via[node] = NONE
    for half in range(len(following)):
        if tree.closed[half // 2]:
            node = tree.ends[half // 2, half % 2]
            following[half], first[node] = first[node], half
    done = found = 0
    for root in range(nodes):
        if tree.seen[root]:
            continue
        tree.seen[root], tree.order[found] = 1, root
        found += 1
        while done < found:
            node = tree.order[done]
            done += 1
            half = first[node]
            while half != NONE:
                child = tree.ends[half // 2, 1 - half % 2]
                if not tree.seen[child]:
                    tree.seen[child], tree.order[found] = 1, child
                    tree.parent[child], tree.via[child] = node, half // 2
                    found += 1
                half = following[half]
    for position in range(nodes - 1, -1, -1):
        node = tree.order[position]
        tree.seen[node] = 0
        if tree.parent[node] != NONE:
            for column in range(len(tree.surplus)):
                tree.surplus[column, tree.parent[node]] += tree.surplus[column, node]


@inner
def trace_loop(tree: Tree, tie: int, loop: Loop) -> tuple[int, int]:
    """Climb from both ends of a tie until the paths meet, which they must.

    Returns the loop's number of nodes above the first end, and its number in all.
    """
    one, other = tree.ends[tie, 0], tree.ends[tie, 1]
    ones = others = 0
    while True:
        if one != NONE:
            if tree.seen[one]:
                split, beyond = ones, tree.seen[one] - 1
                break
            loop.nodes[ones] = one
            ones += 1
            tree.seen[one] = ones
            one = tree.parent[one]
        if other != NONE:
            if tree.seen[other]:
                split, beyond = tree.seen[other] - 1, others
                break
            loop.spare[others] = other
            others += 1
            tree.seen[other] = others
            other = tree.parent[other]
    for position in range(ones):
        tree.seen[loop.nodes[position]] = 0
    for position in range(others):
        tree.seen[loop.spare[position]] = 0
    for position in range(beyond):
        loop.nodes[split + position] = loop.spare[position]
    return split, split + beyond


@inner
def evaluate_loop(tree: Tree, tie: int, loop: Loop, split: int, size: int) -> None:
    """Fill `loop.flow` and `loop.change`."""
    cost, resistance = tree.cost, 0.0
    for position in range(size):
        loop.change[position] = 0.0
    for column in range(len(tree.surplus)):
        if column == 0 or (len(tree.zero_sequence_cost) and column == len(tree.surplus) - 2):
            cost = tree.zero_sequence_cost if column else tree.cost
            resistance = cost[tie]
            for position in range(size):
                resistance += cost[tree.via[loop.nodes[position]]]
        gradient = 0.0
        for position in range(size):
            node = loop.nodes[position]
            flow = tree.surplus[column, node] * (-1.0 if position < split else 1.0)
            loop.flow[column, position] = flow
            gradient += cost[tree.via[node]] * flow
        for position in range(size):
            flow = loop.flow[column, position]
            loop.change[position] += flow * (resistance * flow - 2.0 * gradient)


@inner
def squared_flow(tree: Tree, node: int) -> float:
    """Return the squared flow on the edge that feeds this node."""
    squared = 0.0
    for column in range(len(tree.surplus)):
        squared += tree.surplus[column, node] * tree.surplus[column, node]
    return squared


@inner
def flow_cost(tree: Tree, node: int, squared: float) -> float:
    """Return the cost of the edge that feeds this node, from its `squared_flow`."""
    edge = tree.via[node]
    if not len(tree.zero_sequence_cost):
        return tree.cost[edge] * squared
    last = tree.surplus[-2, node] ** 2 + tree.surplus[-1, node] ** 2
    return tree.cost[edge] * (squared - last) + tree.zero_sequence_cost[edge] * last


@inner
def squared_flow_after(loop: Loop, position: int, cut: int) -> float:
    """Return the squared flow at a position of an evaluated loop, if the edge at `cut` opens."""
    squared = 0.0
    for column in range(len(loop.flow)):
        flow = loop.flow[column, position] - loop.flow[column, cut]
        squared += flow * flow
    return squared


@inner
def exchange(tree: Tree, tie: int, loop: Loop, split: int, size: int, cut: int) -> int:
    """Close the tie and open the edge at position `cut` of its loop. Returns that edge."""
    for column in range(len(tree.surplus)):
        reroute(tree.surplus[column], loop, split, size, cut)
    above, edge = tree.ends[tie, 1 if cut < split else 0], tie
    for position in range(0 if cut < split else split, cut + 1):
        node = loop.nodes[position]
        tree.parent[node], above = above, node
        tree.via[node], edge = edge, tree.via[node]
    tree.closed[tie], tree.closed[edge] = True, False
    return edge


@inner
def reroute(sums: Floats, loop: Loop, split: int, size: int, cut: int) -> None:
    """Update the sums over each node's subtree for the exchange at `cut`."""
    start, stop, far_start, far_stop = (0, split, split, size)
    if cut >= split:
        start, stop, far_start, far_stop = (split, size, 0, split)
    moved = sums[loop.nodes[cut]]
    for position in range(far_start, far_stop):
        sums[loop.nodes[position]] += moved
    for position in range(cut + 1, stop):
        sums[loop.nodes[position]] -= moved
    for position in range(cut, start, -1):
        sums[loop.nodes[position]] = moved - sums[loop.nodes[position - 1]]
    sums[loop.nodes[start]] = moved
