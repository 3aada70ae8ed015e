"""The search for the most load that the limits let back, with the fewest operations."""

import math
from typing import NamedTuple

import numpy as np

from forward_pp.engines.balanced.engine import PowerFlow
from forward_pp.engines.balanced.pricing import LOSS, UNSERVED, VIOLATION, Moves
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Topology
from forward_pp.search.explore import Search, violation_rank
from forward_pp.search.moves import end_changes, restoring

ALLOWANCE = 2_000_000  # of work, as in `explore`
# The search ends once it has done twice the work that its best took, and this much more.
PATIENCE_WHEN_COMPLETE, PATIENCE = 100_000, 250_000
WATT = 1e-6  # MW: amounts of load closer than this rank as equal
# What a unit of violation weighs against all the load that is out, in each order of search.
WEIGHTS = np.array([1.0, 10.0])


class Restored(NamedTuple):
    states: States
    runners_up: list[States]
    blocked: States | None  # the nearest miss at serving more; None if no more can be reached


def restore_supply(
    topology: Topology, flow: PowerFlow, max_operations: int | None, seed: int
) -> Restored:
    """`flow` starts with the fault isolated, and its worth is load in MW."""
    search = _Restoration(topology, flow, max_operations, seed)
    if not search.complete:
        search.explore([search.best], ALLOWANCE)
        search.choose_ends()
    blocked = None if search.complete else search.nearest_miss()
    return Restored(search.best, [*search.runners_up()], blocked)


class _Restoration(Search):
    """No new violation, then most load, then fewest operations, then least loss."""

    def __init__(
        self, topology: Topology, flow: PowerFlow, max_operations: int | None, seed: int
    ) -> None:
        super().__init__(topology, flow, max_operations, math.inf)
        unreachable = topology.node[flow.circuit.origin] < 0
        self._unreachable_mw = float(flow.unserved()[unreachable].sum())
        self._out_mw = flow.figures[UNSERVED] - self._unreachable_mw
        self._out_mw = self._out_mw if self._out_mw > WATT else flow.operating.worth.sum() or 1.0
        # Nobody is cut off for the sake of others, only to mend what the isolation has broken.
        section = components(
            topology.problem.nodes, topology.problem.ends[topology.closed(self.best)]
        )
        self._spared = (section == section[0]) & (not flow.violated.any())
        self._weights = WEIGHTS * np.random.default_rng(seed).uniform(0.7, 1.4)

    @property
    def complete(self) -> bool:
        violation, unserved_watt, *_ = self.best_rank
        return violation == 0 and unserved_watt <= self._unreachable_mw / WATT + 1

    def rank(self, figures: Floats, operations: Floats) -> Floats:
        unserved = np.round(figures[:, UNSERVED] / WATT + 0.123)  # round figures lie off the step
        return np.c_[violation_rank(figures), unserved, operations, figures[:, LOSS]]

    def neighbours(self) -> Moves:
        return restoring(self.topology, self.flow, self._spared | self.complete)

    def priorities(self, figures: Floats, operations: Floats) -> list[tuple[Floats, Floats]]:
        unserved = figures[:, UNSERVED] / self._out_mw + 1e-6 * figures[:, LOSS]
        return [(operations, unserved + weight * figures[:, VIOLATION]) for weight in self._weights]

    def orders_of_merit(self, figures: Floats, operations: Floats) -> list[Ints]:
        """The two best for each amount of load; and those that serve more, by least violation."""
        ranks = self.rank(figures, operations)
        order = np.lexsort(ranks.T[::-1])
        levels = ranks[order, :2]
        repeated = np.zeros(len(order), bool)
        repeated[2:] = (levels[2:] == levels[:-2]).all(axis=1)
        return [order[~repeated], order[levels[:, 1] < self.best_rank[1]]]

    def operations_allowed(self) -> float:
        _, _, operations, _ = self.best_rank
        return operations if self.complete else self.max_operations

    def operations_to_expand(self) -> float:
        return self.operations_allowed() - 1

    def has_stalled(self) -> bool:
        patience = PATIENCE_WHEN_COMPLETE if self.complete else PATIENCE
        return self.work > 2 * self.work_to_best + patience

    def choose_ends(self) -> None:
        """Give each line that the search has opened the end that loses less."""
        given = self.topology.switching.given
        for branch in np.flatnonzero((self.best != given) & (given == CLOSED)):
            self.flow.move_to(self.best)
            moves = end_changes(self.topology, self.flow, np.arange(len(given)) == branch)
            self.consider(*self.price(moves, math.inf))

    def nearest_miss(self) -> States:
        self.flow.move_to(self.best)
        moves = self.neighbours()
        figures = self.flow.price(moves)
        more = np.flatnonzero(figures[:, UNSERVED] < self.flow.figures[UNSERVED] - WATT)
        if not len(more):  # the load lies beyond a section that has none
            return self.topology.nearest_states
        return moves.applied(more[figures[more, VIOLATION].argmin()], self.best)
