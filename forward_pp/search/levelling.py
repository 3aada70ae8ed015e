"""Lower a peak, which the annealer cannot price, by giving it costs and limits that it can."""

import time
from dataclasses import dataclass, field
from itertools import cycle
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import DEPARTURE, LOADING, AimEngine, move_to
from forward_pp.flow.annealer.refine import refine_whole
from forward_pp.flow.problem import Budget, Floats, Mask, Problem
from forward_pp.model.network import Injections
from forward_pp.model.topology import Topology
from forward_pp.search.aim import Aim
from forward_pp.search.calibration import Ceilings, calibrated


class _Judged(NamedTuple):
    rank: tuple[float, ...]
    closed: Mask
    metrics: Floats


@dataclass
class PeakMinimiser:
    """The engine judges every tree that the annealer finds."""

    topology: Topology
    engine: AimEngine
    injections: Injections
    aim: Aim
    seed: int
    deadline: float
    budget: Budget | None
    _judged: dict[bytes, _Judged] = field(default_factory=dict)

    def trees(self, start: Mask, share: float) -> list[Mask]:
        """Return the best tree, the start and the runners-up, using this share of the rounds."""
        self._judge(start)
        self._tighten_limit(start, round(share * settings.PRESSING_ROUNDS))
        best, *others = (one.closed for one in self._ranked()[: settings.TREES_KEPT])
        return [best, start, *others]

    def _tighten_limit(self, base: Mask, rounds: int) -> None:
        """Anneal under a limit just below the best peak so far, on a model calibrated nearby."""
        steps = {peak: cycle(settings.PRESSING_STEPS) for peak in self.aim.peaks}
        step = {peak: next(own) for peak, own in steps.items()}
        for _, peak in zip(range(rounds * len(steps)), cycle(steps)):
            if time.monotonic() > self.deadline:
                return
            rank, _closed, metrics = self._ranked()[0]
            ceiling = np.where(
                self.aim.prices * metrics > 0, metrics * (1 + settings.SLIGHT_STEP), np.inf
            )
            ceiling[peak] *= (1 - step[peak]) / (1 + settings.SLIGHT_STEP)
            effort = settings.PRESSING._replace(seeking_runs=int(step[peak] > settings.SLIGHT_STEP))
            found = self._anneal(self._model_under(ceiling, peak, base), base, effort)
            if self._ranked()[0].rank[:-1] < rank[:-1]:
                base = self._ranked()[0].closed
            else:
                base, step[peak] = found if step[peak] < 0 else base, next(steps[peak])

    def _model_under(self, ceiling: Floats, peak: int, base: Mask) -> Problem:
        """In the case that sets this peak."""
        topology, engine, injections = self.topology, self.engine, self.injections
        move_to(engine, topology.states(base))
        by_case = engine.of_rating if peak == LOADING else topology.nodes.departure_pu(engine.vm_pu)
        case = int(np.argmax(np.where(injections.enforce_limits, by_case.max(axis=1), -1.0)))
        if len(injections.weight) > 1:
            topology = topology.under(injections, case)
        return calibrated(
            topology, engine, Ceilings(case, ceiling[LOADING] / 100, ceiling[DEPARTURE])
        )

    def _anneal(self, model: Problem, start: Mask, effort: settings.Effort) -> Mask:
        self.seed += 1
        trees = refine_whole(model, [start], self.seed, self.deadline, self.budget, effort)
        for closed in trees:
            self._judge(closed)
        return trees[0]

    def _judge(self, closed: Mask) -> None:
        if closed.tobytes() not in self._judged:
            move_to(self.engine, states := self.topology.states(closed))
            metrics, operations = self.engine.metrics, self.topology.switching.count(states)
            rank = tuple(self.aim(metrics[None], np.array([operations]))[0])
            self._judged[closed.tobytes()] = _Judged(rank, closed, metrics)

    def _ranked(self) -> list[_Judged]:
        return sorted(self._judged.values(), key=lambda one: one.rank)
