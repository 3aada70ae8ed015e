"""The finish's search: make improving moves, and explore around where they end."""

from functools import cached_property

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import VIOLATION, Moves, move_to
from forward_pp.flow.loops import regions
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.switching import CLOSED, States
from forward_pp.search.explore import Search
from forward_pp.search.moves import reconfiguring
from forward_pp.search.objective import best_first


class Descent(Search):
    """Among radial configurations that supply all that can be reached."""

    def work_for(self, allowance: settings.Allowance) -> float:
        cases, nodes = self._settled.shape
        return (allowance.base + allowance.per_node * nodes) * cases**0.5

    @cached_property
    def _settled(self) -> Floats:
        """The nodes' voltages when no move near them was last found to help."""
        return np.full_like(self.engine.vm_pu, np.nan)

    def likeliest(self, near: Mask) -> tuple[Moves, Mask]:
        """The moves near these branches in that order, and which of them may well gain."""
        moves, forecast = reconfiguring(self.topology, self.engine, near)
        return moves, forecast.break_even_error < settings.PLAUSIBLE_ERROR

    def merit(self, metrics: Floats, operations: Floats) -> Floats:
        """Limits aside, and about 1 for the best so far."""
        return self.objective(metrics, operations)[:, -1] / (abs(self.best.rank[-1]) or 1)

    def neighbours(self) -> Moves:
        on_violated_feeder = self.engine.on_violated_feeder
        return self.likeliest(on_violated_feeder | ~on_violated_feeder.any())[0]

    def priorities(self, metrics: Floats, operations: Floats) -> list[tuple[Floats, Floats]]:
        queue = operations * np.isfinite(self.max_operations)
        merit = self.merit(metrics, operations)
        return [
            (queue, merit + weight * metrics[:, VIOLATION]) for weight in settings.FINISH_WEIGHTS
        ]

    def descend(self) -> None:
        """Make improving moves until there is none, looking only where something has changed."""
        topology, engine = self.topology, self.engine
        for _ in range(settings.DESCENT_ROUNDS):
            vm_pu = engine.vm_pu
            changed = (vm_pu[0] != self._settled[0]) | (vm_pu[0] == 0)
            self._settled[:] = vm_pu
            near, on_violated_feeder = (
                np.logical_or(*changed[topology.branches.ends].T),
                engine.on_violated_feeder,
            )
            moves, plausible = self.likeliest(near)
            moves = moves.take(on_violated_feeder[moves.branches[:, 0]] | plausible)
            work = self.work_for(
                settings.DESCENT_WITH_VIOLATION if on_violated_feeder.any() else settings.DESCENT
            )
            moves, metrics, operations = self.evaluate(moves, work)
            ranks, present = self.objective(metrics, operations), self.present().rank
            made = False
            for index in best_first(ranks):
                if tuple(ranks[index]) >= present or self.clock.passed():
                    break
                made |= self._try_again(moves.take(np.array([index])))
            if not made:
                break
        self.remember()

    def explore_and_descend(self, starts: list[States], allowance: float) -> bool:
        """Whether that found something better."""
        before = self.best.rank
        self.explore(starts, allowance)
        if gained := self.best.rank < before:
            move_to(self.engine, self.best.states)
            self.descend()
        return gained

    def recombine(self, states: States) -> None:
        """Take over each region of another radial configuration in which that one is better."""
        topology, engine = self.topology, self.engine
        ours, theirs = topology.closed(engine.states), topology.closed(states)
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
        first, second = self.engine.states[move.branches[0]] == CLOSED
        is_exchange = move.branches[0, 0] != move.branches[0, 1]
        return not first and second == is_exchange and self._try(move)

    def _try(self, move: Moves) -> bool:
        operations = self.operations_after(move)
        if operations[0] > self.max_operations:
            return False
        if tuple(self.objective(self.engine.evaluate(move), operations)[0]) >= self.present().rank:
            return False
        self.engine.switch(move.branches[0], move.states[0])
        return True
