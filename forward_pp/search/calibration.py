"""Annealing under voltage and loading limits, on a lossless model calibrated by AC power flow.

The model is calibrated at the best tree, in the load case with the largest violation: the limit of
each bus and each loaded branch is shifted by the model's error there. Very hot runs look for a
feasible tree first. An overloaded edge then gets a growing penalty, and a bus outside its voltage
limits a growing Lagrange multiplier. This repeats up to five times, until the limits are met or two
attempts have gained nothing.
"""

import time
from dataclasses import dataclass, field, replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.engines.combined import CombinedEngine
from forward_pp.engines.protocol import (
    DEPARTURE,
    LOADING,
    VIOLATION,
    Engine,
    move_to,
)
from forward_pp.flow import tree
from forward_pp.flow.annealer.refine import refine_whole
from forward_pp.flow.annealer.voltage_limits import voltages_of
from forward_pp.flow.problem import Budget, Floats, Mask, Problem, Voltages
from forward_pp.model.network import VIOLATION_STEP, Injections
from forward_pp.model.topology import Topology, excess
from forward_pp.search.objective import Objective


class Ceilings(NamedTuple):
    """Limits in addition to the net's own, for one load case."""

    case: int = 0
    loading: float = np.inf  # as a fraction of the rating
    departure_pu: float = np.inf


def within_limits(
    topology: Topology,
    engine: Engine,
    injections: Injections,
    trees: list[Mask],
    seed: int,
    deadline: float,
    budget: Budget | None,
    effort: settings.Effort = settings.WITH_LIMITS,
) -> list[Mask]:
    """Put trees with a smaller violation, if any are found, in front of these trees."""
    unlimited, half = trees, settings.TREES_KEPT // 2
    start = latest = trees[0]
    move_to(engine, topology.states(start))
    least, failures = engine.metrics[VIOLATION], 0
    for attempt in range(settings.CALIBRATIONS):
        give_up = failures == settings.MAX_FAILED_CALIBRATIONS
        if least < VIOLATION_STEP or give_up or time.monotonic() > deadline:
            break
        by_case = np.nan_to_num(np.maximum(excess(topology, engine.readings), 0.0), nan=1.0)
        if not by_case.any():  # it is a limit that the lossless model lacks, such as a fault level
            break
        worst = int(np.argmax(by_case.sum(axis=1) * injections.enforce_limits))
        model = calibrated(topology, engine, injections, Ceilings(worst))
        own = effort._replace(feasibility_runs=min(1 + attempt, 3, effort.feasibility_runs))
        found = refine_whole(model, [latest, start], seed + attempt, deadline, budget, own)
        move_to(engine, topology.states(latest := found[0]))
        violation = engine.metrics[VIOLATION]
        failures += violation > 0.99 * least
        if violation < least:
            least, trees = violation, [*found[:half], *unlimited[:half]]
    return trees


def calibrated(
    topology: Topology, engine: Engine, injections: Injections, ceilings: Ceilings
) -> Problem:
    """Shift each limit by the lossless model's error in the engine's present configuration."""
    (case, loading, departure), found = ceilings, engine.readings
    if len(injections.weight) > 1:  # limits do not apply to a mean flow
        topology = topology.under(injections.case(case))
    nodes, branches, problem = topology.nodes, topology.branches, topology.problem
    closed, branch = topology.closed(engine.states), topology.branch
    own, mutual = branches.own[branch], branches.mutual[branch]
    # Without current at its second end, a branch has V₂ = −V₁·mutual/own: its turns ratio.
    at_slacks = np.where(nodes.slack, np.abs(nodes.setpoint) - 1, 0.0)[branches.ends[branch]]
    rise = np.log(np.abs(mutual[:, 1] / own[:, 1])) + at_slacks[:, 0] - at_slacks[:, 1]
    drop, by_phase = topology.phase_drop, np.abs(found.voltage[case])
    if drop is None:
        drop = np.array([[problem.cost, (1 / own[:, 1]).imag * ~branches.ideal[branch]]])
    bands = np.tile([-np.inf, np.inf], (len(drop), problem.nodes, 1))
    problem = replace(problem, voltages=Voltages(np.ascontiguousarray(drop), rise, bands))

    allowed = nodes.band.copy()
    allowed[nodes.of_bus] = nodes.band[nodes.of_bus].clip(1 - departure, 1 + departure)
    limited = np.flatnonzero((topology.node > 0) & np.isfinite(allowed).any(axis=1))
    at, modelled = topology.node[limited], voltages_of(problem, closed)
    for band, vm_pu, own_pu in zip(bands, by_phase[:, limited], modelled[:, at], strict=True):
        error = np.where(vm_pu > 0, vm_pu - own_pu, 1.0)
        np.maximum.at(band[:, 0], at, allowed[limited, 0] - error)
        np.minimum.at(band[:, 1], at, allowed[limited, 1] - error)

    limit = np.minimum(branches.limit[branch], loading)
    at_switches = (found.currents[case] / topology.switching.terminal_rating)[branch].max(axis=1)
    share = np.maximum(found.of_rating[case].max(axis=0)[branch] / limit, at_switches)
    capacity = problem.capacity * (limit / branches.limit[branch] if np.isfinite(loading) else 1.0)
    size = np.linalg.norm(tree.flows(problem, closed), axis=1)
    is_loaded = (share > settings.MIN_CALIBRATION_LOADING) & (
        size > settings.MIN_CALIBRATION_LOADING * capacity
    )
    capacity = np.divide(size, share, capacity, where=is_loaded)
    return replace(problem, capacity=capacity)


class _Evaluated(NamedTuple):
    rank: tuple[float, ...]
    closed: Mask
    metrics: Floats


@dataclass
class PeakMinimiser:
    """Lowers the peak loading or voltage deviation by annealing under ever tighter limits."""

    topology: Topology
    engine: CombinedEngine
    injections: Injections
    objective: Objective
    seed: int
    deadline: float
    budget: Budget | None
    _evaluated: dict[bytes, _Evaluated] = field(default_factory=dict)

    def trees(self, start: Mask, share: float) -> list[Mask]:
        """Return the best tree, the start and the runners-up, using this share of the rounds."""
        self._evaluate(start)
        self._tighten_limit(start, round(share * settings.TIGHTENING_ROUNDS))
        best, *others = (one.closed for one in self._ranked()[: settings.TREES_KEPT])
        return [best, start, *others]

    def _tighten_limit(self, base: Mask, rounds: int) -> None:
        """Anneal under a limit just below the best peak so far, on a model calibrated nearby."""
        steps = {peak: cycle(settings.TIGHTENING_STEPS) for peak in self.objective.peaks}
        step = {peak: next(own) for peak, own in steps.items()}
        for _, peak in zip(range(rounds * len(steps)), cycle(steps)):
            if time.monotonic() > self.deadline:
                return
            rank, _closed, metrics = self._ranked()[0]
            ceiling = np.where(
                self.objective.weights * metrics > 0, metrics * (1 + settings.SLIGHT_STEP), np.inf
            )
            ceiling[peak] *= (1 - step[peak]) / (1 + settings.SLIGHT_STEP)
            effort = settings.TIGHTENING._replace(
                feasibility_runs=int(step[peak] > settings.SLIGHT_STEP)
            )
            found = self._anneal(self._model_under(ceiling, peak, base), base, effort)
            if self._ranked()[0].rank[:-1] < rank[:-1]:
                base = self._ranked()[0].closed
            else:
                base, step[peak] = found if step[peak] < 0 else base, next(steps[peak])

    def _model_under(self, ceiling: Floats, peak: int, base: Mask) -> Problem:
        """Calibrate the model with this ceiling, in the load case that sets the peak."""
        topology, engine, injections = self.topology, self.engine, self.injections
        move_to(engine, topology.states(base))
        by_case = topology.nodes.departure_pu(engine.vm_pu)
        if peak == LOADING:
            by_case = engine.readings.of_rating.max(axis=1)
        case = int(np.argmax(np.where(injections.enforce_limits, by_case.max(axis=1), -1.0)))
        ceilings = Ceilings(case, ceiling[LOADING] / 100, ceiling[DEPARTURE])
        return calibrated(topology, engine, injections, ceilings)

    def _anneal(self, model: Problem, start: Mask, effort: settings.Effort) -> Mask:
        self.seed += 1
        trees = refine_whole(model, [start], self.seed, self.deadline, self.budget, effort)
        for closed in trees:
            self._evaluate(closed)
        return trees[0]

    def _evaluate(self, closed: Mask) -> None:
        if closed.tobytes() not in self._evaluated:
            move_to(self.engine, states := self.topology.states(closed))
            metrics, operations = self.engine.metrics, self.topology.switching.count(states)
            rank = tuple(self.objective(metrics[None], np.array([operations]))[0])
            self._evaluated[closed.tobytes()] = _Evaluated(rank, closed, metrics)

    def _ranked(self) -> list[_Evaluated]:
        return sorted(self._evaluated.values(), key=lambda one: one.rank)
