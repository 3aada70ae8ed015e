"""The switching order: one load transfer at a time, make before break wherever that is safe."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import LOSS, UNSERVED, VIOLATION, Engine, Moves, move_to
from forward_pp.flow.loops import exchanges, on_loops
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.fault_levels import FaultLevels
from forward_pp.model.network import TOLERANCE
from forward_pp.model.supply import Supply, may_short
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Topology

# An unsupplied node counts for its share of the load plus BARE_NODE, so that every node counts.
BARE_NODE, NO_LOAD = 1e-12, 1e-7


class Transfer(NamedTuple):
    """One or two branches that are switched together. Transfers sort best first."""

    violation: float  # the greater of those between the two operations and after them
    interrupted: float
    unsupplied: float  # after it: customers are not to wait for other transfers
    loss: float
    branches: tuple[int, ...]
    opens_first: bool


def order_transfers(
    topology: Topology,
    engine_with: Callable[[Floats], Engine],
    target: States,
    load: Floats,
    compared: int,
    fault_levels: FaultLevels | None = None,
) -> list[Transfer]:
    """Order the transfers from the topology's initial states to the target.

    `engine_with` builds an engine in the initial states from a weight for each node. No step should
    violate that engine's limits, so they must allow for violations at the start and the end. At
    each step, `compared` transfers are evaluated.
    """
    start = topology.switching.initial_states
    unsafe = may_short(topology.nodes, topology.branches, start, target)
    ends_supplied = np.r_[topology.section(target) == 0, False][topology.node]
    # Nodes that end unsupplied get a tiny weight, so that no transfer switches them off and on.
    ends_unsupplied = BARE_NODE / 4 / max((~ends_supplied).sum(), 1)
    engine = engine_with(
        np.where(ends_supplied, BARE_NODE + load / (load.sum() or 1.0), ends_unsupplied)
    )

    def must_not_close(branches: Ints) -> Mask:
        barred = np.zeros(len(branches), bool)
        if unsafe and len(branches):
            barred = Supply(topology.nodes, topology.branches, engine.states).must_not_close(
                branches
            )
        if fault_levels and len(branches):
            barred |= fault_levels.overstresses(engine.states, branches)
        return barred

    def next_transfers() -> list[Transfer]:
        found: list[Transfer] = []
        for branches in _candidates(
            topology, engine, target, ends_supplied, must_not_close, compared
        ):
            moves = Moves(branches, target[branches])
            # A loop stays closed for longer if its opening has to wait for load to move.
            found = sorted([*found, *_evaluate_transfers(engine, moves, must_not_close, compared)])
            if found and found[0].violation == 0:
                break
        if found:
            return found
        # Only load that is being shed is left in the way.
        pending = np.flatnonzero(engine.states != target)
        first = pending[np.argmin(target[pending] == CLOSED)]
        return [Transfer(0.0, 0.0, 0.0, 0.0, (int(first),), opens_first=True)]

    def switch(transfer: Transfer, states: States) -> None:
        engine.switch(np.array(transfer.branches), states[list(transfer.branches)])

    def order_within(allowed: float) -> list[Transfer]:
        """Look for an order in which no step has a greater violation than this."""
        move_to(engine, start)
        path: list[list[Transfer]] = []  # at each step, the transfer taken and then those left
        backtracks = settings.MAX_BACKTRACKS
        while (engine.states != target).any():
            options = next_transfers()
            while backtracks and not (options and options[0].violation <= allowed):
                if not path:  # no order avoids a violation: take the least at each step
                    backtracks, options = 0, next_transfers()
                    break
                taken, *options = path.pop()
                switch(taken, start)
                backtracks -= 1
            path.append(options or next_transfers())
            switch(path[-1][0], target)
        return [options[0] for options in path]

    def worst(order: list[Transfer]) -> float:
        return max((transfer.violation for transfer in order), default=0.0)

    # The least violation at each step can leave a far greater one for a later step.
    best = order_within(0.0)
    for _ in range(settings.ORDERS_TRIED if len(best) <= settings.SHORT_ORDER else 0):
        if not worst(best) or worst(rival := order_within(0.99 * worst(best))) >= worst(best):
            break
        best = rival
    return best


def _evaluate_transfers(
    engine: Engine, moves: Moves, must_not_close: Callable[[Ints], Mask], compared: int
) -> list[Transfer]:
    """Rank the moves that cut off no load, preferring those without a brief interruption."""
    after, unsupplied = engine.evaluate(moves), engine.metrics[UNSERVED]
    harmless = np.flatnonzero(after[:, UNSERVED] < unsupplied + BARE_NODE / 2)[:compared]
    if not len(harmless):
        return []
    moves, after = moves.take(harmless), after[harmless]
    present = engine.states[moves.branches]
    closes = (moves.states & ~present).any(axis=1)
    between = engine.evaluate(moves._replace(states=moves.states | present))[:, VIOLATION] * closes
    opens_first = closes & must_not_close(moves.branches[:, 0])
    interrupted = np.zeros(len(after))
    if (risky := opens_first | (between > TOLERANCE)).any():
        opened = engine.evaluate(moves._replace(states=moves.states & present))
        cut_off = np.maximum(opened[:, UNSERVED] - unsupplied, 0.0)
        opens_first |= risky & (cut_off < NO_LOAD) & (opened[:, VIOLATION] < between)
        between = np.where(opens_first, opened[:, VIOLATION], between)
        interrupted = cut_off * opens_first
    violation = np.round(np.maximum(between, after[:, VIOLATION]), 7)
    violation[violation < TOLERANCE] = 0.0
    branches = map(tuple, moves.branches.tolist())
    left, loss = after[:, UNSERVED].round(8), after[:, LOSS]
    transfers = sorted(map(Transfer, violation, interrupted, left, loss, branches, opens_first))
    return [each for each in transfers if each.interrupted < NO_LOAD] or transfers


def _candidates(
    topology: Topology,
    engine: Engine,
    target: States,
    ends_supplied: Mask,
    must_not_close: Callable[[Ints], Mask],
    compared: int,
) -> list[Ints]:
    """List lone openings, then transfers, then changes of end. A lone branch is listed twice."""
    problem, branch = topology.problem, topology.branch
    closed, pending = topology.closed(engine.states), engine.states != target
    opening, closing = pending & (engine.states == CLOSED), pending & (target == CLOSED)
    section = topology.section(engine.states)[problem.ends]

    needed = np.zeros(len(target), bool)  # still needed to supply some load
    needed[branch[closed]] = ~on_loops(problem.nodes, problem.ends[closed])
    needed[branch] &= section[:, 0] == 0
    needed &= ends_supplied[topology.branches.ends].all(axis=1)
    spare = np.flatnonzero(opening & ~needed)[: 4 * compared]

    joins = section[:, 0] != section[:, 1]
    ties = np.flatnonzero(closing[branch] & ~joins)
    unsafe = np.zeros(problem.edges, bool)
    unsafe[ties] = must_not_close(branch[ties])
    ties = ties[np.argsort(unsafe[ties], kind="stable")][: 4 * compared]
    found = exchanges(problem, closed, ties)
    fits = np.flatnonzero(opening[branch[found.edge]])
    fits = fits[np.lexsort((found.change[fits], unsafe[found.tie[fits]]))[:compared]]
    lone = branch[closing[branch] & joins][:compared]
    swaps = np.r_[np.c_[lone, lone], np.c_[branch[found.tie[fits]], branch[found.edge[fits]]]]
    other_ends = np.flatnonzero(pending & ~opening & ~closing)[:compared]
    groups = np.column_stack([spare, spare]), swaps, np.column_stack([other_ends, other_ends])
    return [group for group in groups if len(group)]
