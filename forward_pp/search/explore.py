"""A best-first search over configurations, which on a small net visits them all."""

import heapq
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import VIOLATION, Engine, Moves, move_to
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Topology
from forward_pp.runtime.threads import Deadline
from forward_pp.search.objective import Objective, best_first


class Ranked(NamedTuple):
    rank: tuple[float, ...]
    states: States
    metrics: Floats
    operations: float


class Search(ABC):
    """Keeps the best configuration seen. Subclasses define the moves and the order of search."""

    def __init__(
        self,
        topology: Topology,
        engine: Engine,
        objective: Objective,
        max_operations: int | None,
        deadline: float,
    ) -> None:
        self.topology, self.engine, self.objective = topology, engine, objective
        self.clock = Deadline(deadline)
        self.max_operations = math.inf if max_operations is None else max_operations
        self.work = self.work_to_best = 0
        self._evaluated: list[tuple[States, Moves, Floats, Floats]] = []
        self.best = Ranked((math.inf,), engine.states, engine.metrics, 0)
        self.remember()

    @abstractmethod
    def neighbours(self) -> Moves:
        """List the moves from the present configuration, most promising first."""

    @abstractmethod
    def priorities(self, metrics: Floats, operations: Floats) -> list[tuple[Floats, Floats]]:
        """Return each configuration's queue and its key there, for each order of search."""

    def operations_allowed(self) -> float:
        return self.max_operations

    def operations_to_expand(self) -> float:
        """Return the most operations that a configuration may have and still be expanded."""
        return self.max_operations

    def present(self) -> Ranked:
        states, metrics = self.engine.states.copy(), self.engine.metrics
        operations = self.topology.switching.count(states)
        rank = tuple(self.objective(metrics[None], np.array([operations]))[0])
        return Ranked(rank, states, metrics, operations)

    def remember(self) -> None:
        if (present := self.present()).rank < self.best.rank:
            self.best = present

    def operations_after(self, moves: Moves) -> Floats:
        switching, states = self.topology.switching, self.engine.states
        table, branches = switching.operations, moves.branches
        change = table[branches, moves.states] - table[branches, states[branches]]
        change[:, 1:][branches[:, 1:] == branches[:, :1]] = 0  # a lone change is listed twice
        return switching.count(states) + change.sum(axis=1)

    def evaluate(self, moves: Moves, allowance: float) -> tuple[Moves, Floats, Floats]:
        """Evaluate the first moves that keep to the budget of operations and the allowed work."""
        operations = self.operations_after(moves)
        chosen = np.flatnonzero(operations <= self.operations_allowed())
        work = np.cumsum(self.engine.work(moves)[chosen])
        chosen = chosen[: np.searchsorted(work, allowance) + 1]
        calls = np.flatnonzero(np.diff(work[: len(chosen)] // settings.WORK_PER_CALL)) + 1
        batches = [np.empty((0, len(self.best.metrics)))]
        for batch in np.split(chosen, calls):
            if not self.clock.passed():
                batches.append(self.engine.evaluate(moves.take(batch)))
        metrics = np.concatenate(batches)
        chosen = chosen[: len(metrics)]
        self.work += settings.ROUND_OVERHEAD + (int(work[len(chosen) - 1]) if len(chosen) else 0)
        moves, operations = moves.take(chosen), operations[chosen]
        self._evaluated.append((self.engine.states.copy(), moves, metrics, operations))
        return moves, metrics, operations

    def consider(self, moves: Moves, metrics: Floats, operations: Floats) -> None:
        """Keep the result of the best of these moves, if it beats the best so far."""
        ranks = self.objective(metrics, operations)
        for first in best_first(ranks)[:1]:
            if (rank := tuple(ranks[first])) < self.best.rank:
                states = moves.applied(first, self.engine.states)
                self.best = Ranked(rank, states, metrics[first], float(operations[first]))
                self.work_to_best = self.work

    def orders_of_merit(self, metrics: Floats, operations: Floats) -> list[Ints]:
        """Rank with and without the violations, since `runpp` may disagree about those."""
        within_limits = metrics * (np.arange(metrics.shape[1]) != VIOLATION)
        return [best_first(self.objective(each, operations)) for each in (metrics, within_limits)]

    def runners_up(self) -> Iterator[States]:
        """Yield the next best configurations evaluated, for `runpp` to choose among."""
        if not self._evaluated:
            return
        parents, moves, metrics, operations = zip(*self._evaluated, strict=True)
        firsts = np.cumsum([0, *map(len, metrics)])
        seen = {self.best.states.tobytes()}
        for order in self.orders_of_merit(np.concatenate(metrics), np.concatenate(operations)):
            enough = len(seen) + settings.SHORTLIST
            for index in order:
                batch = np.searchsorted(firsts, index, "right") - 1
                states = moves[batch].applied(index - firsts[batch], parents[batch])
                if states.tobytes() not in seen:
                    seen.add(states.tobytes())
                    yield states
                if len(seen) == enough:
                    break

    def best_by_operations(self) -> list[States]:
        """Return the best configuration evaluated for each number of operations."""
        best: dict[float, tuple[tuple[float, ...], States]] = {}
        for parent, moves, metrics, operations in self._evaluated:
            ranks = self.objective(metrics, operations)
            order = best_first(ranks)
            for index in order[np.unique(operations[order], return_index=True)[1]]:
                rank, count = tuple(ranks[index]), float(operations[index])
                if count not in best or rank < best[count][0]:
                    best[count] = rank, moves.applied(index, parent)
        return [states for _, states in best.values()]

    def has_stalled(self) -> bool:
        return False

    def explore(self, starts: list[States], allowance: float) -> None:
        """Expand the head of each queue in turn, until the queues or the allowance run out."""
        stop = self.work + allowance
        frontier = _Frontier(len(self.best.states))
        batch = starts
        while batch:
            for states in batch:
                if self.work >= stop or self.has_stalled() or self.clock.passed():
                    return
                move_to(self.engine, states)
                self._expand(frontier, min(stop - self.work, allowance / 4))
            batch = frontier.heads(self.operations_to_expand())

    def _expand(self, frontier: "_Frontier", allowance: float) -> None:
        states, moves = self.engine.states.copy(), self.neighbours()
        moves, metrics, operations = self.evaluate(frontier.unseen(states, moves), allowance)
        self.consider(moves, metrics, operations)
        frontier.add(states, moves, operations, self.priorities(metrics, operations))


class _Frontier:
    """The configurations evaluated but not yet expanded, hashed as sums of random codes."""

    def __init__(self, branches: int) -> None:
        self._codes = np.random.default_rng(0).integers(2**62, size=(branches, 4))
        self._evaluated: set[int] = set()
        self._expanded: set[tuple[bytes, float]] = set()
        self._queues: dict[tuple[int, float], list[tuple]] = defaultdict(list)
        self._ticket = count()

    def _hashes(self, states: States, moves: Moves) -> Ints:
        codes, branches = self._codes, moves.branches
        own = codes[np.arange(len(states)), states].sum()
        self._evaluated.add(int(own))
        change = codes[branches, moves.states] - codes[branches, states[branches]]
        return own + change[:, 0] + change[:, 1] * (branches[:, 0] != branches[:, 1])

    def unseen(self, states: States, moves: Moves) -> Moves:
        hashes = self._hashes(states, moves).tolist()
        return moves.take(np.array([code not in self._evaluated for code in hashes], bool))

    def add(
        self,
        states: States,
        moves: Moves,
        operations: Floats,
        priorities: list[tuple[Floats, Floats]],
    ) -> None:
        self._evaluated.update(self._hashes(states, moves).tolist())
        for way, (queues, keys) in enumerate(priorities):
            order = np.argsort(keys, kind="stable")
            for queue in np.unique(queues).tolist():
                for index in order[queues[order] == queue][: settings.QUEUED].tolist():
                    item = keys[index], next(self._ticket), operations[index], states, moves, index
                    heapq.heappush(self._queues[way, queue], item)

    def heads(self, operations_allowed: float) -> list[States]:
        """Pop the best of each queue, skipping any that only opens lines at other ends."""
        heads = []
        for (_, label), queue in sorted(self._queues.items(), key=lambda item: item[0][::-1]):
            while queue:
                _, _, operations, parent, moves, index = heapq.heappop(queue)
                states = moves.applied(index, parent)
                name = np.packbits(states == CLOSED).tobytes(), label
                if operations <= operations_allowed and name not in self._expanded:
                    self._expanded.add(name)
                    heads.append(states)
                    break
        return heads
