"""Raise one island's bound step by step, by proving ever higher cutoffs.

A depth-first search needs next to no memory, but says nothing until it ends. So it is run again
and again, each time to a cutoff that should take a few times the work of the last.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from forward_pp import settings
from forward_pp.model.switching import CLOSED, States
from forward_pp.runtime.threads import Deadline, progress
from forward_pp.search.proof.branching import Goal, explore
from forward_pp.search.proof.links import Island
from forward_pp.search.proof.scratch import Scratch, Stack

# A judge is given a configuration of an island that the bound cannot rule out, with that bound.
# It has to lower the ladder's ceiling to the configuration's loss, unless that breaks a limit.
Judge = Callable[["Ladder", States, float], None]


class Ladder:
    """No configuration of the island loses less than `bound`, which rises to the `ceiling`."""

    def __init__(self, island: Island, ceiling: float, typical_loss: float, budget: float) -> None:
        links = island.links
        self.island, self.ceiling, self.work = island, ceiling, 0
        self._typical_loss, self._budget = max(typical_loss, 1e-20), budget
        self._stack, self._scratch = Stack.root(links).grown(), Scratch.of(links)
        fill = int(np.square(np.diff(links.first_fill)).sum())
        size = len(links.section) // 2 + len(links.operations) + 4 * len(links.link) + fill // 8
        self._round = (size + settings.ROUND_OF_PROOF) * len(links.weight)
        self._rungs: list[tuple[float, int]] = []  # each cutoff proved, and the work that it took
        self._top, self._cutoff, self._work_before = 0, ceiling, 0
        self._give_up_at = math.inf  # the work at which a cutoff turns out to be too high

    @property
    def bound(self) -> float:
        return min(self._rungs[-1][0] if self._rungs else 0.0, self.ceiling)

    @property
    def gap(self) -> float:
        return self.ceiling - self.bound

    def climb(self, allowance: float, judge: Judge) -> None:
        """Do about this much more work, or less if that ends in a configuration to judge."""
        if self._rungs and not self._top:
            self._start(self._next_cutoff())
        elif self._top and self.work > self._give_up_at:
            self._start(self.bound + (min(self._cutoff, self.ceiling) - self.bound) / 3)
        if self._top + 2 > len(self._stack.part):
            self._stack = self._stack.grown()
        island, stack, is_root = self.island, self._stack, not self._top
        goal = Goal(
            min(self._cutoff, self.ceiling), max(self._typical_loss, self.bound), self._budget
        )
        rounds = max(int(min(allowance, self._give_up_at - self.work) // self._round), 2)
        if is_root:
            rounds = min(rounds, max(settings.ROOT_ROUNDS, len(island.links.link) // 3))
        self._top, rounds, is_single = explore(
            island.links, stack, self._scratch, goal, self._top, rounds
        )
        self.work += (rounds + is_single * settings.JUDGING) * self._round
        if is_single:
            self._hand_over(self._top + 1, judge)
        if not self._top:
            proved = min(stack.part["bound"][0], goal.cutoff) if is_root else goal.cutoff
            self._rungs.append((float(proved), self.work - self._work_before))

    def _hand_over(self, row: int, judge: Judge) -> None:
        island, chosen = self.island, self._stack.choice["allowed"][row]
        if island.links.operations[chosen].sum() <= self._budget:
            states, opens = (
                np.full(len(island.branches), CLOSED, np.int8),
                chosen & (island.state != CLOSED),
            )
            states[island.opened[opens]] = island.state[opens]
            judge(self, states, self._stack.part["bound"][row])

    def _start(self, cutoff: float) -> None:
        self._top, self._cutoff, self._work_before = 1, cutoff, self.work
        self._give_up_at = settings.RUNG_PATIENCE * (self.work + settings.ROOT_ROUNDS * self._round)
        for table in self._stack:
            table[1] = table[0]

    def _next_cutoff(self) -> float:
        """Take the work to grow with the cutoff as it did over the last rung."""
        bound, work = self._rungs[-1]
        share = min(settings.FIRST_RUNG, settings.FIRST_LINKS / (len(self._scratch.link) + 1))
        step = share * min(self.gap, max(self._typical_loss, bound))
        if len(self._rungs) > 1:
            (lower, less), wanted = self._rungs[-2], math.log(settings.RUNG_GROWTH)
            growth = max(math.log(work / less), wanted / 2) if len(self._rungs) > 2 else wanted
            step = (bound - lower) * wanted / growth
        return self.ceiling if 1.3 * step >= self.gap else bound + step


def raise_bounds(ladders: Sequence[Ladder], judge: Judge, work: float, deadline: Deadline) -> None:
    """Share this much work in all among the islands, by their gaps. Each gets a first bound."""
    for ladder in ladders:
        if ladder.gap and not ladder.work:
            ladder.climb(min(work / len(ladders), 20 * settings.PROOF_PER_CALL), judge)
    widest = sum(ladder.gap for ladder in ladders)
    with progress("proving the minimum loss", 1.0) as bar:
        while waiting := [ladder for ladder in ladders if ladder.gap]:
            if (left := work - sum(ladder.work for ladder in ladders)) <= 0 or deadline.passed():
                return
            gap, most = sum(one.gap for one in ladders), sum(one.ceiling for one in ladders)
            bar.set_description_str(
                f"proving the minimum loss, gap {100 * gap / most:.2f} %", False
            )
            bar.miniters = 0  # so that its clock runs on while the gap stands still
            bar.update(1 - gap / widest - bar.n)
            ladder = min(waiting, key=lambda one: one.work / one.gap)
            ladder.climb(min(left, settings.PROOF_PER_CALL), judge)
