"""Which switches to fit: a beam search by their number, with swaps."""

import heapq
import time

import numpy as np

from forward_pp import settings
from forward_pp.engines.reliability.fitting import FittingEngine, Placement
from forward_pp.flow.problem import Ints
from forward_pp.runtime.threads import progress

NO_GAIN = 1e-9  # as a share of the value without any


def best_placements(engine: FittingEngine, most: int, deadline: float) -> list[Ints]:
    """Return the best devices for each count from 0. There are fewer where no more would gain."""
    if not len(engine.devices):
        return [engine.devices] * (most + 1)
    search, counts = _Search(engine, deadline), range(1, min(most, len(engine.devices)) + 1)
    for count in progress("placing switches", len(counts), counts):
        search.add_one(count)
        search.swap(count)
    for count in reversed(counts):  # the best of the next count, less one, is a start too
        search.swap(count)
    values, best = search.values, [Placement()]
    for count in range(1, most + 1):
        found = search.best(count, 1)
        gains = found and values[count][found[0]] < values[len(best[-1])][best[-1]] - search.no_gain
        best.append(found[0] if gains else best[-1])
    return [engine.devices[sorted(one)] for one in best]


class _Search:
    """To expand a placement is to evaluate it with each further switch."""

    def __init__(self, engine: FittingEngine, deadline: float) -> None:
        self._engine, self._deadline = engine, deadline
        self._width = max(settings.PLACING // (engine.work + settings.PLACING_OVERHEAD), 2)
        self._expanded: set[Placement] = set()
        self.values: list[dict[Placement, float]] = [{} for _ in range(len(engine.devices) + 2)]
        engine.value(~engine.is_tie)
        ties = np.flatnonzero(engine.is_tie)  # by what each gains if all that isolates is fitted
        self._ties = ties[np.argsort(engine.additions()[ties], kind="stable")].tolist()
        self.no_gain = NO_GAIN * engine.value(np.zeros_like(engine.is_tie))
        self._expand(Placement())

    def best(self, count: int, how_many: int) -> list[Placement]:
        """Of equally good placements, as with two switches in series, only the first counts."""
        values = self.values[count] if count < len(self.values) else {}
        distinct = {f"{value:.10g}": placed for placed, value in reversed(values.items())}
        return heapq.nsmallest(how_many, distinct.values(), key=values.__getitem__)

    def add_one(self, count: int) -> None:
        first, *others = self.best(count - 1, self._width)
        self._expand(first, even_if_late=True)
        for placed in others:
            self._expand(placed)
        # A tie gains nothing alone, so it comes together with the switch that makes it of use.
        for placed in self.best(count - 2, 1 + self._width // 8) if count > 1 else ():
            for tie in [one for one in self._ties if one not in placed][: settings.TIES_TRIED]:
                self._expand(placed | {tie})

    def swap(self, count: int) -> None:
        """Leave out each switch of the best placements in turn, until none of them is new."""
        done: list[Placement] = []
        while done != (done := self.best(count, 1 + self._width // 8)):
            for placed in done:
                for one in sorted(placed):
                    self._expand(placed - {one})

    def _expand(self, placed: Placement, even_if_late: bool = False) -> None:
        if placed in self._expanded or (time.monotonic() > self._deadline and not even_if_late):
            return
        self._expanded.add(placed)
        is_placed = np.zeros_like(self._engine.is_tie)
        is_placed[[*placed]] = True
        value = self.values[len(placed)].setdefault(placed, self._engine.value(is_placed))
        others = np.flatnonzero(~is_placed)
        totals = value + self._engine.additions()[others]
        for at in np.argsort(totals, kind="stable")[: self._width].tolist():
            self.values[len(placed) + 1].setdefault(placed | {int(others[at])}, totals[at])
