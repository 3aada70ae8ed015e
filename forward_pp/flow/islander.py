"""Islander (Algorithm 4): split at articulation nodes into islands that are solved apart.

The paper splits at sources only. Its proof that a split keeps feasibility and the optimum holds at
any articulation node, so this splits at all of them.
"""

from collections.abc import Iterator

import numpy as np

from forward_pp.flow.adjacency import adjacency
from forward_pp.flow.pre_processor import piece, two_core
from forward_pp.flow.problem import Part, Problem
from forward_pp.flow.tree_processor import fold


def islands(problem: Problem) -> list[Part]:
    """Return the biconnected blocks that hold a loop, each balanced. Other edges are bridges.

    An island's node 0 is its gate, the node by which it hangs from the blocks after it.
    """
    if problem.loops == 0:
        return []
    core, core_nodes, core_edges = two_core(problem)
    blocks = list(_blocks(core))

    # Every node but the root is a member of one block, and folds into that block's gate.
    order, gate_of = [], [-1] * core.nodes
    block_of, place = [-1] * core.nodes, [0] * core.nodes
    for block, (gate, members) in enumerate(blocks):
        order += members
        for position, node in enumerate(members, start=1):
            gate_of[node], block_of[node], place[node] = gate, block, position
    values = fold(core.values, order, gate_of)

    # An edge joins two members of a block, or a member and the gate, whose own block comes later.
    end_blocks = np.array(block_of)[core.ends] % (len(blocks) + 1)
    edge_block = end_blocks.min(axis=1)
    ends = np.where(end_blocks == edge_block[:, None], np.array(place)[core.ends], 0)
    by_block = np.argsort(edge_block, kind="stable")
    stops = np.bincount(edge_block).cumsum().tolist()

    parts = []
    for (gate, members), start, stop in zip(blocks, [0, *stops], stops, strict=False):
        if stop - start > 1:
            nodes, edges = np.array([gate, *members]), by_block[start:stop]
            balanced = values[nodes]
            balanced[0] = -balanced[1:].sum(axis=0)
            island = piece(core, edges, ends[edges], balanced)
            parts.append(Part(island, core_nodes[nodes], core_edges[edges]))
    return parts


def _blocks(problem: Problem) -> Iterator[tuple[int, list[int]]]:
    """Yield each biconnected block as its gate and its other nodes, outermost blocks first.

    This is Hopcroft and Tarjan's depth-first search, from the node that supplies the most.
    """
    _, head, leaving = adjacency(problem)
    root = int(problem.values[:, 0].argmax())
    unassigned = [root]
    position = [-1] * problem.nodes  # in `unassigned`; along a path it rises, as a depth does
    position[root] = 0
    low = [0] * problem.nodes  # the lowest position that a node's subtree has an edge to
    tried = [0] * problem.nodes
    path = [root]
    while True:
        node = path[-1]
        if tried[node] < len(leaving[node]):
            other = head[leaving[node][tried[node]]]
            tried[node] += 1
            if position[other] < 0:
                position[other] = low[other] = len(unassigned)
                unassigned.append(other)
                path.append(other)
            elif position[other] < low[node]:
                low[node] = position[other]
            continue
        path.pop()
        if not path:
            return
        parent = path[-1]
        if low[node] >= position[parent]:
            yield parent, unassigned[position[node] :]
            del unassigned[position[node] :]
        elif low[node] < low[parent]:
            low[parent] = low[node]
