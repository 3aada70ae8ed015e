"""The order in which to switch: one loop at a time, closing first wherever that is safe."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from forward_pp.adapter.conversion import Loadings
from forward_pp.adapter.limits import TOLERANCE
from forward_pp.engines.balanced.circuit import Circuit
from forward_pp.engines.balanced.engine import PowerFlow
from forward_pp.engines.balanced.pricing import LOSS, UNSERVED, VIOLATION, Moves
from forward_pp.flow import tree
from forward_pp.flow.loops import components, exchanges, on_loops
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Topology
from forward_pp.search.moves import select

COMPARED = 24  # moves at each step
RETREATS = 200  # from steps after which every way on breaks a limit
# A dark node counts for its share of the load, and this much more, so that one without any counts.
BARE_NODE, NO_LOAD = 1e-12, 1e-7

Barred = Callable[[States], Callable[[Ints], Mask]]  # in these states, which must not close


class Transfer(NamedTuple):
    """One or two branches that change together. The least is the best."""

    violation: float  # the greater of that half-way and that afterwards
    interrupted: float
    loss: float
    branches: tuple[int, ...]
    opens_first: bool


def order_transfers(
    topology: Topology,
    circuit: Circuit,
    loadings: Loadings,
    target: States,
    load: Floats,
    barred: Barred,
) -> list[Transfer]:
    """From the topology's given states to the target."""
    end = PowerFlow(circuit, loadings, target)
    ends_lit = end.unserved() == 0
    worth = (BARE_NODE + load / (load.sum() or 1.0)) * ends_lit[: len(load)]
    start = topology.switching.given
    # On the way, each limit may be broken as far as the start or the end breaks it.
    circuit = PowerFlow(end.tolerating(), loadings, start).tolerating()
    flow = PowerFlow(circuit, loadings, start, worth)

    def next_transfers() -> list[Transfer]:
        must_not_close = barred(flow.states)
        for branches in _candidates(topology, flow, target, ends_lit, must_not_close):
            if found := _priced(flow, Moves(branches, target[branches]), must_not_close):
                return found
        # Only load that is being shed is left in the way.
        pending = np.flatnonzero(flow.states != target)
        first = pending[np.argmin(target[pending] == CLOSED)]
        return [Transfer(0.0, 0.0, 0.0, (int(first),), opens_first=True)]

    def switch(transfer: Transfer, states: States) -> None:
        flow.switch(np.array(transfer.branches), states[list(transfer.branches)])

    path: list[list[Transfer]] = []  # at each step, the transfer taken and then those left
    retreats = RETREATS
    while (flow.states != target).any():
        options = next_transfers()
        while retreats and not (options and options[0].violation == 0):
            if not path:  # no order avoids a violation: take the least at each step
                retreats, options = 0, next_transfers()
                break
            taken, *options = path.pop()
            switch(taken, start)
            retreats -= 1
        path.append(options or next_transfers())
        switch(path[-1][0], target)
    return [options[0] for options in path]


def _priced(
    flow: PowerFlow, moves: Moves, must_not_close: Callable[[Ints], Mask]
) -> list[Transfer]:
    """Of the moves that leave nobody dark, those that interrupt nobody if there are any."""
    after, dark = flow.price(moves), flow.figures[UNSERVED]
    harmless = np.flatnonzero(after[:, UNSERVED] < dark + BARE_NODE / 2)[:COMPARED]
    if not len(harmless):
        return []
    moves, after = select(moves, harmless), after[harmless]
    present = flow.states[moves.branches]
    closes = (moves.states & ~present).any(axis=1)
    between = flow.price(moves._replace(states=moves.states | present))[:, VIOLATION] * closes
    opens_first = closes & must_not_close(moves.branches[:, 0])
    interrupted = np.zeros(len(after))
    if (doubtful := opens_first | (between > TOLERANCE)).any():
        opened = flow.price(moves._replace(states=moves.states & present))
        cut_off = np.maximum(opened[:, UNSERVED] - dark, 0.0)
        opens_first |= doubtful & (cut_off < NO_LOAD) & (opened[:, VIOLATION] < between)
        between = np.where(opens_first, opened[:, VIOLATION], between)
        interrupted = cut_off * opens_first
    violation = np.round(np.maximum(between, after[:, VIOLATION]), 7)
    violation[violation < TOLERANCE] = 0.0
    branches = map(tuple, moves.branches.tolist())
    transfers = sorted(map(Transfer, violation, interrupted, after[:, LOSS], branches, opens_first))
    return [each for each in transfers if each.interrupted < NO_LOAD] or transfers


def _candidates(
    topology: Topology,
    flow: PowerFlow,
    target: States,
    ends_lit: Mask,
    must_not_close: Callable[[Ints], Mask],
) -> list[Ints]:
    """Pairs of branches to switch, as lone openings and then as all else; a lone one is doubled."""
    problem, branch = topology.problem, topology.branch
    closed, pending = topology.closed(flow.states), flow.states != target
    opening, closing = pending & (flow.states == CLOSED), pending & (target == CLOSED)
    section = components(problem.nodes, problem.ends[closed])[problem.ends]

    needed = np.zeros(len(target), bool)  # to supply somebody, for now
    needed[branch[closed]] = ~on_loops(problem.nodes, problem.ends[closed])
    needed[branch] &= flow.unserved()[flow.circuit.node[2 * branch]] == 0
    needed &= ends_lit[flow.circuit.node].reshape(-1, 2).all(axis=1)
    spare = np.flatnonzero(opening & ~needed)[: 4 * COMPARED]

    joins = section[:, 0] != section[:, 1]
    ties = np.flatnonzero(closing[branch] & ~joins)
    unsafe = np.zeros(problem.edges, bool)
    unsafe[ties] = must_not_close(branch[ties])
    ties = ties[np.argsort(unsafe[ties], kind="stable")][: 4 * COMPARED]
    found = exchanges(problem, tree.hang(problem, closed), ties)
    fits = np.flatnonzero(opening[branch[found.edge]])
    fits = fits[np.lexsort((found.change[fits], unsafe[found.tie[fits]]))[:COMPARED]]
    lone = branch[closing[branch] & joins][:COMPARED]
    swaps = np.r_[np.c_[lone, lone], np.c_[branch[found.tie[fits]], branch[found.edge[fits]]]]
    other_ends = np.flatnonzero(pending & ~opening & ~closing)[:COMPARED]
    return [np.c_[spare, spare], swaps, np.c_[other_ends, other_ends]]
