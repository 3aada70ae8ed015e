"""Skew heaps in one array. Two of them merge, and any entry leaves, in logarithmic time.

A heap is itself a record, whose `left` is its top entry.
"""

from forward_pp.flow.tree import NONE
from forward_pp.runtime.compiled import Records, helper, inner, records


def empty_heaps(count: int) -> Records:
    """One more record, the last, is that of NONE."""
    links = dict.fromkeys(("up", "left", "right"), NONE)
    key = {"priority": 0, "weight": 0.0, "turn": 0}
    samplers = {"arc": NONE, "weighed_at": 0, "changed_at": 0, "next_changed": NONE}
    return records(count + 1, **links, **key, **samplers)


@inner
def goes_before(heaps: Records, one: int, other: int) -> bool:
    ours, theirs = heaps[one], heaps[other]
    if ours.priority != theirs.priority:
        return ours.priority < theirs.priority
    if ours.weight != theirs.weight:
        return ours.weight > theirs.weight
    return ours.turn < theirs.turn


@inner
def push(heaps: Records, heap: int, entry: int) -> None:
    _meld(heaps, heap, heaps[heap].left, entry)


@inner
def pour(heaps: Records, source: int, heap: int) -> None:
    push(heaps, heap, heaps[source].left)
    heaps[source].left = NONE


@helper
def remove(heaps: Records, entry: int) -> None:
    """From whichever heap holds it, if any does."""
    own = heaps[entry]
    if own.up != NONE:
        parent = heaps[own.up]
        if parent.left != entry:
            parent.right = parent.left
        _meld(heaps, own.up, own.left, own.right)
        own.up = own.left = own.right = NONE


@helper
def _meld(heaps: Records, parent: int, one: int, other: int) -> None:
    """Make the union of two heaps the parent's left child."""
    while one != NONE and other != NONE:
        if goes_before(heaps, other, one):
            one, other = other, one
        heaps[parent].left, heaps[one].up = one, parent
        parent, one = one, heaps[one].right
        heaps[parent].right = heaps[parent].left
    rest = other if one == NONE else one
    heaps[parent].left, heaps[rest].up = rest, parent
