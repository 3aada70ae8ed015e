"""The search for the most load that the limits let back, with the fewest operations."""

import math
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import LOSS, UNSERVED, VIOLATION, Engine, Moves, move_to
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.network import VIOLATION_STEP, WATT
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Topology
from forward_pp.search.explore import Search
from forward_pp.search.moves import end_changes, restoring
from forward_pp.search.objective import best_first, most_load


class Candidates(NamedTuple):
    best: States
    runners_up: list[States]
    nearest_miss: States | None  # at serving more; None if no more can be reached


def restore_supply(
    topology: Topology, engine: Engine, worth: Floats, max_operations: int | None, seed: int
) -> Candidates:
    """From the topology's given states. `worth` is the engine's: each node's load in MW."""
    move_to(engine, topology.switching.given)
    search = _Restoration(topology, engine, worth, max_operations, seed)
    if not search.complete:
        search.explore([search.best.states], settings.RESTORING)
        search.choose_ends()
    nearest_miss = None if search.complete else search.nearest_miss()
    return Candidates(search.best.states, [*search.runners_up()], nearest_miss)


class _Restoration(Search):
    def __init__(
        self,
        topology: Topology,
        engine: Engine,
        worth: Floats,
        max_operations: int | None,
        seed: int,
    ) -> None:
        super().__init__(topology, engine, most_load, max_operations, math.inf)
        self._unreachable_mw = float(worth[topology.node < 0].sum())
        out_mw = engine.figures[UNSERVED] - self._unreachable_mw
        self._out_mw = out_mw if out_mw > WATT else worth.sum() or 1.0
        # Nobody is cut off for the sake of others, only to mend what the isolation has broken.
        self._spared = (topology.section(engine.states) == 0) & (not engine.strained.any())
        self._weights = np.array(settings.RESTORING_WEIGHTS) * np.random.default_rng(seed).uniform(
            0.7, 1.4
        )

    @property
    def complete(self) -> bool:
        unserved_mw, violation, _ = self.best.figures
        return violation < VIOLATION_STEP / 2 and unserved_mw <= self._unreachable_mw + WATT

    def neighbours(self) -> Moves:
        return restoring(self.topology, self.engine, self._spared | self.complete)

    def priorities(self, figures: Floats, operations: Floats) -> list[tuple[Floats, Floats]]:
        unserved = figures[:, UNSERVED] / self._out_mw + 1e-6 * figures[:, LOSS]
        return [(operations, unserved + weight * figures[:, VIOLATION]) for weight in self._weights]

    def orders_of_merit(self, figures: Floats, operations: Floats) -> list[Ints]:
        """The two best for each amount of load; and those that serve more, by least violation."""
        ranks = self.objective(figures, operations)
        order = best_first(ranks)
        levels = ranks[order, :2]
        repeated = np.zeros(len(order), bool)
        repeated[2:] = (levels[2:] == levels[:-2]).all(axis=1)
        return [order[~repeated], order[levels[:, 1] < self.best.rank[1]]]

    def operations_allowed(self) -> float:
        return self.best.operations if self.complete else self.max_operations

    def operations_to_expand(self) -> float:
        return self.operations_allowed() - 1

    def has_stalled(self) -> bool:
        patience = settings.PATIENCE_WHEN_COMPLETE if self.complete else settings.RESTORING_PATIENCE
        return self.work > 2 * self.work_to_best + patience

    def choose_ends(self) -> None:
        """Give each line that the search has opened the end that loses less."""
        given = self.topology.switching.given
        for branch in np.flatnonzero((self.best.states != given) & (given == CLOSED)):
            move_to(self.engine, self.best.states)
            moves = end_changes(self.topology, self.engine, np.arange(len(given)) == branch)
            self.consider(*self.price(moves, math.inf))

    def nearest_miss(self) -> States:
        move_to(self.engine, self.best.states)
        moves = self.neighbours()
        figures = self.engine.price(moves)
        more = np.flatnonzero(figures[:, UNSERVED] < self.engine.figures[UNSERVED] - WATT)
        if not len(more):  # the load lies beyond a section that has none
            return self.topology.nearest_states
        return moves.applied(more[figures[more, VIOLATION].argmin()], self.best.states)
