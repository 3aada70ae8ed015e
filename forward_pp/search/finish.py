"""The AC finish: from the lossless model's best trees to the best under the real power flow."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from forward_pp.adapter.conversion import Complexes
from forward_pp.engines.balanced.engine import PowerFlow
from forward_pp.engines.balanced.pricing import LOSS, UNSERVED, VIOLATION, Moves
from forward_pp.flow.loops import regions
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Topology
from forward_pp.search.explore import Search, violation_rank
from forward_pp.search.moves import reconfiguring, select, strained, touching

OPERATION = 1e-7  # of the loss: an operation has to save more than this
PLAUSIBLE = 0.1  # the lossless model's largest likely error in a move's price
ROUNDS, EXPLORATIONS = 30, 4  # at most
# Allowances of work, as in `explore`: a base, and a part for each node of the net.
ROUND, STRAINED_ROUND = (20_000, 1), (100_000, 40)
EXPLORING = (8_000, 0)
EXPLORING_ALL, FEW_NODES = (30_000, 0), 25  # on so small a net, that reaches most configurations
BINDING = (900_000, 40)  # where limits or a budget bind, which the lossless model sees poorly


def finish(
    topology: Topology,
    flow: PowerFlow,
    trees: Sequence[Mask],
    max_operations: int | None,
    deadline: float,
) -> list[States]:
    """The best states found from these trees, then the runners-up. `flow` starts at the first."""
    search = _Finish(topology, flow, max_operations, deadline)
    others = [topology.states(closed) for closed in trees[1:]]
    nearest = topology.nearest_states
    for states in others:
        search.absorb(states)
    search.descend()
    search.absorb(nearest)
    search.descend()

    binding = max_operations is not None or bool(flow.violated.any())
    is_small = (~flow.circuit.bay & ~flow.circuit.slack).sum() <= FEW_NODES
    allowance = search.allowance(BINDING if binding else EXPLORING_ALL if is_small else EXPLORING)
    if binding:
        stop = search.work + allowance / 2
        for states in (nearest, *others):
            if search.work < stop and not search.clock.passed():
                flow.move_to(states)
                search.descend()
        search.explore_and_descend([search.best, nearest], allowance / 2)
    # Ending on a round without gain leaves little for a second call to find.
    for _ in range(EXPLORATIONS):
        if not search.explore_and_descend([search.best], allowance):
            break
    return [search.best, *search.runners_up()]


class _Finish(Search):
    """Least violation, then least loss, then fewest operations."""

    def allowance(self, work: tuple[int, int]) -> float:
        base, per_node = work
        return (base + per_node * len(self.flow.circuit.origin)) * len(self.flow.by_case) ** 0.5

    @cached_property
    def _settled(self) -> Complexes:
        """The nodes' voltages when no move near them was last found to help."""
        return np.full_like(self.flow.operating.voltage[0], np.nan)

    def rank(self, figures: Floats, operations: Floats) -> Floats:
        loss = figures[:, LOSS] + operations * (OPERATION * np.abs(figures[:, LOSS]) + 1e-15)
        return np.c_[np.round(figures[:, UNSERVED]), violation_rank(figures), loss]

    def neighbours(self) -> Moves:
        violated = self.flow.violated
        near = touching(self.flow, violated if violated.any() else ~violated)
        return reconfiguring(self.topology, self.flow, near)[0]

    def priorities(self, figures: Floats, operations: Floats) -> list[tuple[Floats, Floats]]:
        queue = operations * np.isfinite(self.max_operations)
        *_, best_loss = self.best_rank
        violation, loss = figures[:, VIOLATION], figures[:, LOSS] / (abs(best_loss) or 1)
        # A slight violation is often the bridge between two configurations that hold the limits.
        return [(queue, loss + weight * violation) for weight in (1e4, 3.0)]

    def descend(self) -> None:
        """Make improving moves until there is none, looking only where something has changed."""
        flow = self.flow
        for _ in range(ROUNDS):
            changed = flow.operating.voltage[0] != self._settled
            changed |= flow.operating.voltage[0] == 0
            self._settled[:] = flow.operating.voltage[0]
            moves, doubt = reconfiguring(self.topology, flow, touching(flow, changed))
            moves = select(moves, strained(flow)[moves.branches[:, 0]] | (doubt < PLAUSIBLE))
            allowance = self.allowance(STRAINED_ROUND if flow.violated.any() else ROUND)
            moves, figures, operations = self.price(moves, allowance)
            ranks, present = self.rank(figures, operations), self.present_rank()
            made = False
            for index in np.lexsort(ranks.T[::-1]):
                if tuple(ranks[index]) >= present or self.clock.passed():
                    break
                made |= self._try_again(select(moves, np.array([index])))
            if not made:
                break
        self.remember()

    def explore_and_descend(self, starts: list[States], allowance: float) -> bool:
        """Returns whether that found something better."""
        before = self.best_rank
        self.explore(starts, allowance)
        if gained := self.best_rank < before:
            self.flow.move_to(self.best)
            self.descend()
        return gained

    def absorb(self, states: States) -> None:
        """Take over each region of another radial configuration in which that one is better."""
        topology, flow = self.topology, self.flow
        ours, theirs = topology.closed(flow.states), topology.closed(states)
        differing = np.flatnonzero(ours != theirs)
        label = regions(topology.problem, ours, theirs)[differing]
        order = np.argsort(label, kind="stable")
        for region in np.split(differing[order], np.flatnonzero(np.diff(label[order])) + 1):
            if len(region) and not self.clock.passed():
                branches = topology.branch[region]
                self._try(Moves(branches[None], states[branches][None]))
        self.remember()

    def _try_again(self, move: Moves) -> bool:
        """Try a move that was priced before others were made, unless they have overtaken it."""
        first, second = self.flow.states[move.branches[0]] == CLOSED
        is_exchange = move.branches[0, 0] != move.branches[0, 1]
        return not first and second == is_exchange and self._try(move)

    def _try(self, move: Moves) -> bool:
        operations = self.operations_after(move)
        if operations[0] > self.max_operations:
            return False
        if tuple(self.rank(self.flow.price(move), operations)[0]) >= self.present_rank():
            return False
        self.flow.switch(move.branches[0], move.states[0])
        return True
