"""The rolling estimator of Eq. (2): f̂(i) = Σ R·(demand carried so far), from the source to i.

Each new load changes f̂ on all of its feeder, so walking the paths would be quadratic on a long one.
They are kept as link-cut trees instead (Sleator and Tarjan, 1985), in which loading a path and
summing along it take logarithmic time. Each node stands for the edge that feeds it. A path is a
splay tree, with the source to the left; the `up` of its top is the node from which the path hangs.
"""

import math
from typing import Any

from forward_pp.flow.tree import NONE
from forward_pp.runtime.compiled import Records, helper, inner, records


def unconnected(nodes: int) -> Records:
    """One more record, the last, is that of NONE: an empty path."""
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
