"""Pre-Processor and Islander (Algorithms 3 and 4): split the graph into independent islands.

Pendant trees are in every solution, so they are set aside. The paper splits the rest at sources
only. Its proof holds at any articulation node, so this splits at all of them.
"""

from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Adjacency, Floats, Ints, Part, Problem, adjacency, coarse
from forward_pp.flow.tree import NONE
from forward_pp.runtime.compiled import kernel


class _Blocks(NamedTuple):
    """Biconnected blocks, outermost first. Every node but the root is a member of one.

    A block hangs from those after it by one more node, its gate.
    """

    block: Ints  # of each node
    place: Ints  # of each node in its block, where the gate is 0
    values: Floats  # of each node, with those of all the blocks that hang from it


def islands(problem: Problem) -> list[Part]:
    """Return the biconnected blocks that hold a loop, each balanced, with its gate as node 0."""
    if problem.loops == 0:
        return []
    core, core_nodes, core_edges = two_core(problem)
    blocks = _Blocks(
        np.full(core.nodes, core.nodes), np.zeros(core.nodes, np.int64), core.values.copy()
    )
    root = int(coarse(core.values[:, 0]).argmax())
    _find_blocks(adjacency(core), root, blocks, np.full((5, core.nodes), NONE))

    # An edge joins two members of a block, or a member and the gate, whose own block comes later.
    end_blocks = blocks.block[core.ends]
    edge_block = np.minimum(*end_blocks.T)
    ends = np.where(end_blocks == edge_block[:, None], blocks.place[core.ends], 0)
    by_block = np.argsort(edge_block, kind="stable")
    sizes = np.bincount(edge_block)
    stops = sizes.cumsum()

    parts = []
    for block in np.flatnonzero(sizes > 1).tolist():
        edges = by_block[stops[block] - sizes[block] : stops[block]]
        nodes = np.empty(ends[edges].max() + 1, np.int64)
        nodes[ends[edges]] = core.ends[edges]
        balanced = blocks.values[nodes]
        balanced[0] = -balanced[1:].sum(axis=0)
        island = piece(core, edges, ends[edges], balanced)
        parts.append(Part(island, core_nodes[nodes], core_edges[edges]))
    return parts


@kernel
def _find_blocks(graph: Adjacency, root: int, blocks: _Blocks, scratch: Ints) -> None:
    """Find the blocks by Hopcroft and Tarjan's depth-first search."""
    unassigned, parent, tried = scratch[0], scratch[1], scratch[2]
    position = scratch[3]  # in `unassigned`; along a path it rises, as a depth does
    low = scratch[4]  # the lowest position that a node's subtree has an edge to
    unassigned[0], position[root], low[root], tried[root] = root, 0, 0, graph.first[root]
    node, waiting, block = root, 1, 0
    while True:
        if tried[node] < graph.first[node + 1]:
            other = graph.tail[graph.leaving[tried[node]] ^ 1]
            tried[node] += 1
            if position[other] == NONE:
                position[other] = low[other] = waiting
                unassigned[waiting], parent[other], tried[other] = other, node, graph.first[other]
                node, waiting = other, waiting + 1
            else:
                low[node] = min(low[node], position[other])
            continue
        gate = parent[node]
        if gate == NONE:
            return
        if low[node] >= position[gate]:
            for index in range(position[node], waiting):
                member = unassigned[index]
                blocks.block[member], blocks.place[member] = block, index - position[node] + 1
                for column in range(blocks.values.shape[1]):
                    blocks.values[gate, column] += blocks.values[member, column]
            waiting, block = position[node], block + 1
        low[gate] = min(low[gate], low[node])
        node = gate


def two_core(problem: Problem) -> Part:
    """Remove the pendant trees, and move each one's value to the node that it hangs from."""
    degree, neighbours = np.zeros((2, problem.nodes), np.int64)
    values = np.array(problem.values, order="C")
    _peel(np.array(problem.ends, order="C"), values, degree, neighbours)
    stays = degree > 0
    nodes = np.flatnonzero(stays)
    edges = np.flatnonzero(stays[problem.ends[:, 0]] & stays[problem.ends[:, 1]])
    renumbered = np.cumsum(stays) - 1
    core = piece(problem, edges, renumbered[problem.ends[edges]], values[nodes])
    return Part(core, nodes, edges)


def piece(problem: Problem, edges: Ints, ends: Ints, values: Floats) -> Problem:
    """Build the problem on some of the edges. `ends` and `values` are in its own numbering."""
    own = problem.cost[edges], problem.capacity[edges], problem.switchable[edges]
    zero_sequence_cost = (
        None if problem.zero_sequence_cost is None else problem.zero_sequence_cost[edges]
    )
    return Problem(ends, *own, values, zero_sequence_cost)


@kernel
def _peel(ends: Ints, values: Floats, degree: Ints, neighbours: Ints) -> None:
    """Remove leaves repeatedly. A leaf's sum of neighbour numbers is its one neighbour."""
    for edge in range(len(ends)):
        for end in range(2):
            degree[ends[edge, end]] += 1
            neighbours[ends[edge, end]] += ends[edge, 1 - end]
    for node in range(len(degree)):
        while degree[node] == 1:
            neighbour = neighbours[node]
            for column in range(values.shape[1]):
                values[neighbour, column] += values[node, column]
            degree[node] = 0
            degree[neighbour] -= 1
            neighbours[neighbour] -= node
            node = neighbour
