"""Net-Concad (Algorithm 5) and Tree-Update: an island condensed into super nodes.

A sampled super node is a polytree. An unsampled one, here a region, is a connected set of nodes
that no polytree has reached. The paper condenses the whole island for each edge; this looks at one
super node when it is needed. The paths from the sources carry the rolling estimator of Eq. (2).

A merge counts as one more load: the edges that lead to the polytree in deficit carry that deficit.
The path to one of its nodes is then the path to the joining edge, that edge, and the node's path
from its own source.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Problem, adjacency
from forward_pp.flow.tree import NONE
from forward_pp.runtime.compiled import Records, helper, inner, records

HORIZON = 64  # arcs of one super node that are looked at, which keeps FORWARD near linear


class Condensed(NamedTuple):
    """An island's super nodes, as records whose fields `condense` explains."""

    nodes: Records
    arcs: Records
    polytrees: Records
    paths: Records


def condense(problem: Problem, values: Floats, meshed_flow: Floats, negligible: float) -> Condensed:
    """Build the records, with a polytree for each section that has a source."""
    section = components(problem.nodes, problem.ends[~problem.switchable])
    values = np.where(np.abs(values) > negligible, values, 0.0)
    section_demand = -np.bincount(section, values)[section]
    sources = np.flatnonzero(values > 0)
    sources = sources[np.unique(section[sources], return_index=True)[1]]
    graph = adjacency(problem)
    nodes = records(
        problem.nodes,
        value=values,
        # All that fixed edges tie to a node is supplied with it.
        section_demand=np.where(section_demand > negligible, section_demand, 0.0),
        first=graph.first[:-1],  # its arcs are those that `leaving` names from here to `last`
        last=graph.first[1:],
        sampled_by=NONE,  # the polytree that took it
        is_listed=False,  # scratch, all False between calls
        listed=NONE,  # not of this node: the column holds the nodes that the last call has found
    )
    arcs = records(
        2 * problem.edges,
        tail=graph.tail,
        head=problem.ends[:, ::-1].ravel(),
        cost=problem.cost.repeat(2),
        capacity=problem.capacity.repeat(2),
        switchable=problem.switchable.repeat(2),
        meshed_flow=np.outer(meshed_flow, (1, -1)).ravel(),
        leaving=graph.leaving,  # not of this arc, as in `Adjacency`
    )
    count = len(sources)
    polytrees = records(
        count, source=sources, merged_into=np.arange(count), surplus=0.0, supply=0.0
    )
    return Condensed(nodes, arcs, polytrees, unconnected(problem.nodes))


@inner
def polytree_of(net: Condensed, node: int) -> int:
    polytree, all_of_them = net.nodes[node].sampled_by, net.polytrees
    while polytree != NONE and all_of_them[polytree].merged_into != polytree:
        own = all_of_them[polytree]
        polytree = own.merged_into = all_of_them[own.merged_into].merged_into
    return polytree


@helper
def take_section(net: Condensed, polytree: int, entry: int) -> int:
    """Add a node and all that fixed edges tie to it (Tree-Update). List them, and count them."""
    nodes = net.nodes
    nodes[entry].sampled_by, nodes[0].listed = polytree, entry
    done, count = 0, 1
    while done < count:
        node = nodes[nodes[done].listed]
        done += 1
        net.polytrees[polytree].surplus += node.value
        net.polytrees[polytree].supply += max(node.value, 0.0)
        for index in range(node.first, node.last):
            arc = net.arcs[net.arcs[index].leaving]
            if not arc.switchable and nodes[arc.head].sampled_by == NONE:
                feed(net.paths, arc.head, arc, -nodes[arc.head].value)
                nodes[arc.head].sampled_by, nodes[count].listed = polytree, arc.head
                count += 1
    return count


@helper
def super_node(net: Condensed, start: int) -> tuple[int, float, bool, bool]:
    """Conncomp: list the super node that holds this node, as far as the horizon.

    Returns the count and the demand of what was listed, whether that is all of it, and whether it
    touches only one polytree.
    """
    nodes, own = net.nodes, polytree_of(net, start)
    nodes[0].listed, nodes[start].is_listed = start, True
    done, count, arcs, demand, neighbour, pendent = 0, 1, 0, 0.0, NONE, True
    while done < count:
        node = nodes[nodes[done].listed]
        arcs += node.last - node.first
        if arcs > HORIZON:
            break
        done += 1
        demand -= node.value
        for index in range(node.first, node.last):
            head = net.arcs[net.arcs[index].leaving].head
            other = polytree_of(net, head)
            if other != own:
                if neighbour != NONE and neighbour != other:
                    pendent = False
                neighbour = other
            elif not nodes[head].is_listed:
                nodes[count].listed, nodes[head].is_listed = head, True
                count += 1
    for position in range(count):
        nodes[nodes[position].listed].is_listed = False
    return done, demand, done == count, pendent


def unconnected(nodes: int) -> Records:
    """Start the paths for Eq. (2)'s estimator f̂(i) = Σ R·(demand carried), from the source to i.

    Each new load changes f̂ on its whole feeder, so walking the paths would be quadratic. They are
    link-cut trees instead (Sleator and Tarjan, 1985), in which loading a path and summing along it
    take logarithmic time. Each node stands for the edge that feeds it. A path is a splay tree with
    the source to the left, and the `up` of its top is the node from which it hangs. The last record
    is that of NONE, an empty path.
    """
    links = dict.fromkeys(("up", "left", "right"), NONE)
    edge = {"cost": 0.0, "capacity": math.inf, "carried": 0.0}
    # Over a node and all below it in the splay tree: Σ R, f̂, and the least capacity to spare.
    totals = {"resistance": 0.0, "drop": 0.0, "headroom": math.inf}
    return records(nodes + 1, **links, **edge, **totals, owed=0.0)  # demand not yet passed down


@helper
def feed(paths: Records, node: int, arc: Any, demand: float) -> None:
    """Hang the top node of a tree from an arc, whose whole path then carries this much more."""
    expose(paths, node)
    own = paths[node]
    own.up, own.cost, own.capacity, own.carried = arc.tail, arc.cost, arc.capacity, 0.0
    expose(paths, node)
    _load(paths, node, max(demand, 0.0))


@helper
def expose(paths: Records, node: int) -> None:
    """Make the way from the source to this node one path, whose totals the node then holds."""
    below, top = NONE, node
    while top != NONE:
        _splay(paths, top)
        paths[top].right = below
        _total(paths, top)
        below, top = top, paths[top].up
    _splay(paths, node)


@helper
def _splay(paths: Records, node: int) -> None:
    while not _is_top(paths, node):
        parent = paths[node].up
        if not _is_top(paths, parent):
            in_line = (paths[paths[parent].up].left == parent) == (paths[parent].left == node)
            _rotate(paths, parent if in_line else node)
        _rotate(paths, node)
    _pass_down(paths, node)


@helper
def _rotate(paths: Records, node: int) -> None:
    parent = paths[node].up
    own, above, grandparent = paths[node], paths[parent], paths[paths[parent].up]
    _pass_down(paths, parent)
    _pass_down(paths, node)
    if grandparent.left == parent:
        grandparent.left = node
    elif grandparent.right == parent:
        grandparent.right = node
    if above.left == node:
        moved = own.right
        above.left, own.right = moved, parent
    else:
        moved = own.left
        above.right, own.left = moved, parent
    own.up = above.up
    above.up, paths[moved].up = node, parent
    _total(paths, parent)
    _total(paths, node)


@inner
def _is_top(paths: Records, node: int) -> bool:
    above = paths[paths[node].up]
    return above.left != node and above.right != node


@inner
def _load(paths: Records, node: int, demand: float) -> None:
    own = paths[node]
    own.carried += demand
    own.owed += demand
    own.drop += own.resistance * demand
    own.headroom -= demand


@inner
def _pass_down(paths: Records, node: int) -> None:
    own = paths[node]
    _load(paths, own.left, own.owed)
    _load(paths, own.right, own.owed)
    own.owed = 0.0


@inner
def _total(paths: Records, node: int) -> None:
    own = paths[node]
    left, right = paths[own.left], paths[own.right]
    own.resistance = left.resistance + own.cost + right.resistance
    own.drop = left.drop + own.cost * own.carried + right.drop
    own.headroom = min(left.headroom, own.capacity - own.carried, right.headroom)
