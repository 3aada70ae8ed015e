"""Sampler (Algorithm 6): grow polytrees from the sources, the most urgent edge first.

The paper weighs and sorts all candidates for each edge. Here they wait in heaps: an arc into a
region with its own polytree, and an arc into a polytree with that one. Each polytree offers its
best to a heap of offers. As trees grow, f̂ rises and supply falls, so a candidate loses rank,
and is weighed again when it comes to the top. Those near a change are weighed at once.

That gives the paper's order, with three exceptions:

- beyond the horizon of a merge (`net_concad.HORIZON`);
- where an edge that could not carry its demand becomes able to;
- where a very wide front would need over 16 weighings for each edge sampled. The best of those
  weighed is then taken.
"""

from typing import Any, NamedTuple

import numpy as np

from forward_pp.flow.paper.net_concad import (
    Condensed,
    condense,
    expose,
    feed,
    polytree_of,
    super_node,
    take_section,
)
from forward_pp.flow.paper.weights import Candidate, Weigher, weigh
from forward_pp.flow.problem import Floats, Ints, Problem, coarse
from forward_pp.flow.tree import NONE
from forward_pp.runtime.compiled import Records, helper, inner, kernel, records

# The priorities, most urgent first. The weight decides within each.
OUT_OF_DATE = -1  # an offer that must be made again before any is taken
PENDENT = 0  # into a region that no other polytree can supply
SUFFICIENT = 1  # the polytree and the edge can supply the whole super node
INSUFFICIENT = 2
OVERLOADED = 3  # the edge or its path cannot carry even the demand at its end

MINOR = 0.08  # a source below this share of all supply does not wait, lest it block others
# The reweighings allowed at first, and for each edge sampled. Only a very wide front needs more.
CREDIT, CREDIT_PER_STEP = 20_000, 16
OFFER, OUTLETS, INLETS = range(3)  # each polytree's records among the heaps, after the arcs'
OFFERS = -2  # the record of that heap, last but for NONE's


class _Sampler(NamedTuple):
    net: Condensed
    heaps: Records
    state: Any  # one record, which `sample` explains


def sample(problem: Problem, values: Floats, meshed_flow: Floats, weigher: Weigher) -> Ints:
    """Return an island's arcs in the order sampled, until no polytree has a surplus."""
    total_supply = float(values[values > 0].sum())
    negligible = 1e-12 * total_supply
    net = condense(problem, values, meshed_flow, negligible)
    state = records(
        1,
        total_supply=total_supply,
        negligible=negligible,  # what rounding leaves of a balance
        step=1,
        polytrees=len(net.polytrees),
        credit=CREDIT,
        first_changed=NONE,  # of the arcs to weigh at once
    )
    heaps = empty_heaps(len(net.arcs) + 3 * len(net.polytrees) + 1)
    turn = np.argsort(cheapest_first(problem))
    heaps["turn"][: len(net.arcs)] = np.c_[2 * turn, 2 * turn + 1].ravel()
    weigher = weigher._replace(supply_unit=total_supply, cost_unit=float(problem.cost.max()))
    arcs = np.empty(problem.nodes, np.int64)
    return arcs[: _sample(net, heaps, state, weigher, arcs)]


def cheapest_first(problem: Problem) -> Ints:
    return np.argsort(coarse(problem.cost), kind="stable")


@kernel
def _sample(net: Condensed, heaps: Records, states: Records, weigher: Weigher, arcs: Ints) -> int:
    state = states[0]
    sampler = _Sampler(net, heaps, state)
    for polytree in range(len(net.polytrees)):
        _mark_around(sampler, take_section(net, polytree, net.polytrees[polytree].source))
    while True:
        arc = _best_offer(sampler, weigher)
        if arc == NONE:
            return state.step - 1
        arcs[state.step - 1] = arc
        state.step += 1
        state.credit += CREDIT_PER_STEP
        _add(sampler, net.arcs[arc])


@helper
def _add(sampler: _Sampler, arc: Any) -> None:
    """Add an arc (Tree-Update), and mark the arcs whose rank may rise by it."""
    net, heaps, state = sampler
    giver, fed = polytree_of(net, arc.tail), polytree_of(net, arc.head)
    _withdraw(heaps, _records_of(net, giver) + OFFER)
    if fed == NONE:
        feed(net.paths, arc.head, arc, -net.nodes[arc.head].value)
        count = take_section(net, giver, arc.head)
    else:
        count, taken = super_node(net, arc.head)[0], net.polytrees[fed]
        feed(net.paths, taken.source, arc, -taken.surplus)  # its source now draws on the giver
        net.polytrees[giver].surplus += taken.surplus
        net.polytrees[giver].supply += taken.supply
        taken.merged_into = giver
        remove(heaps, _records_of(net, fed) + OFFER)
        for heap in range(OUTLETS, INLETS + 1):
            pour(heaps, _records_of(net, fed) + heap, _records_of(net, giver) + heap)
        state.polytrees -= 1
        if state.polytrees == 1:  # every region has become pendent
            count = len(net.nodes)
            for node in range(count):
                net.nodes[node].listed = node
    if abs(net.polytrees[giver].surplus) <= state.negligible:
        net.polytrees[giver].surplus = 0.0
    _mark_around(sampler, count)
    changed = state.first_changed if state.polytrees > 1 else NONE
    while changed != NONE:
        head = net.arcs[changed].head
        if net.nodes[head].sampled_by == NONE:  # this region may have become small, or pendent
            count, _, whole, _ = super_node(net, head)
            if whole:
                _mark_around(sampler, count)
        changed = heaps[changed].next_changed


@helper
def _mark_around(sampler: _Sampler, count: int) -> None:
    """Mark the arcs that leave or enter the first `count` listed nodes, and start in a polytree."""
    net, heaps, state = sampler
    for position in range(count):
        node = net.nodes[net.nodes[position].listed]
        for index in range(2 * node.first, 2 * node.last):
            arc = net.arcs[index >> 1].leaving ^ (index & 1)
            entry = heaps[arc]
            if net.nodes[net.arcs[arc].tail].sampled_by != NONE and entry.changed_at != state.step:
                entry.next_changed, entry.changed_at = state.first_changed, state.step
                state.first_changed = arc


@helper
def _best_offer(sampler: _Sampler, weigher: Weigher) -> int:
    """Return the best arc of all polytrees, or NONE."""
    net, heaps, state = sampler
    while state.first_changed != NONE:
        _queue(sampler, weigher, state.first_changed)
        state.first_changed = heaps[state.first_changed].next_changed
    best = NONE
    while _has_stale_top(heaps, len(heaps) + OFFERS, state.step):
        offer = heaps[OFFERS].left
        if heaps[offer].priority != OUT_OF_DATE and best != NONE:
            if state.credit <= 0:
                return heaps[best].arc
            state.credit -= 1
        arc = _best_arc(sampler, weigher, offer)
        remove(heaps, offer)
        heaps[offer].priority = PENDENT  # anything but out of date, even if it has no arc to offer
        if arc != NONE:
            heaps[offer].priority, heaps[offer].turn = heaps[arc].priority, heaps[arc].turn
            supply = net.polytrees[polytree_of(net, net.arcs[arc].tail)].surplus
            _weigh(sampler, weigher, heaps[offer], arc, supply)
            push(heaps, len(heaps) + OFFERS, offer)
            if best == NONE or goes_before(heaps, offer, best):
                best = offer
    return NONE if heaps[OFFERS].left == NONE else heaps[heaps[OFFERS].left].arc


@inner
def _best_arc(sampler: _Sampler, weigher: Weigher, offer: int) -> int:
    """Return a polytree's best outlet if it has a surplus, and otherwise its best inlet."""
    net, heaps, state = sampler
    giving = net.polytrees[(offer - len(net.arcs)) // 3].surplus > state.negligible
    heap, best = offer + (OUTLETS if giving else INLETS), NONE
    while _has_stale_top(heaps, heap, state.step):
        if best != NONE and state.credit <= 0:
            return best
        arc = heaps[heap].left
        state.credit -= best != NONE
        stays = _queue(sampler, weigher, arc) == heap
        if stays and (best == NONE or goes_before(heaps, arc, best)):
            best = arc
    return heaps[heap].left


@helper
def _queue(sampler: _Sampler, weigher: Weigher, arc: int) -> int:
    """Weigh an arc, and put it in the heap where it belongs now. Returns that heap, or NONE.

    A polytree's outlets share one supply, which changes at every step. Weighing them all at a
    fixed supply keeps them comparable; the true one counts when the best of them is offered.
    """
    net, heaps, state = sampler
    remove(heaps, arc)
    own = net.arcs[arc]
    origin, target = polytree_of(net, own.tail), polytree_of(net, own.head)
    if origin == target:
        return NONE
    surplus = net.polytrees[origin].surplus
    keeper, kind, supply = origin, OUTLETS, state.total_supply
    if target != NONE and surplus > state.negligible:
        keeper, kind, supply = target, INLETS, surplus
    demand, room = _weigh(sampler, weigher, heaps[arc], arc, supply)
    heaps[arc].priority = _priority(sampler, origin, own.head, demand, room + state.negligible)
    push(heaps, _records_of(net, keeper) + kind, arc)
    _withdraw(heaps, _records_of(net, keeper) + OFFER)
    return _records_of(net, keeper) + kind


@inner
def _priority(sampler: _Sampler, origin: int, head: int, demand: float, room: float) -> int:
    net, _, state = sampler
    own = net.polytrees[origin]
    if room < min(own.surplus, demand):
        return OVERLOADED
    if net.nodes[head].sampled_by == NONE:
        if state.polytrees == 1:
            return PENDENT
        _, demand, whole, pendent = super_node(net, head)
        if not whole:
            return SUFFICIENT
        if pendent:
            return PENDENT
    suffices = min(own.surplus + state.negligible, room) >= demand
    is_minor = own.supply < MINOR * state.total_supply - state.negligible
    return SUFFICIENT if suffices or is_minor else INSUFFICIENT


@helper
def _weigh(
    sampler: _Sampler, weigher: Weigher, entry: Any, arc: int, supply: float
) -> tuple[float, float]:
    """Weigh an arc. Return the demand at its end, and how much it and its path can carry."""
    net, _, state = sampler
    own = net.arcs[arc]
    target, path = polytree_of(net, own.head), net.paths[own.tail]
    demand = net.nodes[own.head].section_demand
    if target != NONE:
        demand = max(-net.polytrees[target].surplus, 0.0)
    expose(net.paths, own.tail)
    path_cost = path.drop * state.total_supply
    candidate = Candidate(supply, demand, own.cost, path_cost, own.capacity, own.meshed_flow)
    entry.weight, entry.arc, entry.weighed_at = weigh(weigher, candidate), arc, state.step
    return demand, min(own.capacity, path.headroom)


@inner
def _records_of(net: Condensed, polytree: int) -> int:
    return len(net.arcs) + 3 * polytree


@helper
def _withdraw(heaps: Records, offer: int) -> None:
    if heaps[offer].priority != OUT_OF_DATE:
        remove(heaps, offer)
        heaps[offer].priority, heaps[offer].weighed_at = OUT_OF_DATE, 0
        push(heaps, len(heaps) + OFFERS, offer)


@inner
def _has_stale_top(heaps: Records, heap: int, step: int) -> bool:
    return heaps[heap].left != NONE and heaps[heaps[heap].left].weighed_at != step


def empty_heaps(count: int) -> Records:
    """Allocate skew heaps, which merge and remove any entry in logarithmic time.

    A heap is itself a record, whose `left` is its top entry. The last record is that of NONE.
    """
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
    """Remove an entry from whichever heap holds it, if any does."""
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
