"""What is better: the one ranking by which the searches, and then pandapower, choose."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from forward_pp import settings
from forward_pp.engines.combined import CombinedEngine
from forward_pp.engines.protocol import (
    DEPARTURE,
    ENS,
    LOADING,
    LOSS,
    METRICS,
    SAIDI,
    SAIFI,
    UNSERVED,
    VIOLATION,
)
from forward_pp.flow.problem import Faults, Floats
from forward_pp.model.failures import Failures
from forward_pp.model.network import TOLERANCE, VIOLATION_STEP, WATT
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Model, Topology

Item = TypeVar("Item")

OPERATION = 1e-7  # an operation must save more than this share of the loss
EQUAL_SUMS = 1e-6  # weighted sums within this relative step rank as equal, and the loss decides


class Metric(NamedTuple):
    column: int
    title: str
    layout: str
    unit: str  # of its price


NAMED = {  # by the name that the user gives it in an objective
    "loss": Metric(LOSS, "Loss", "{:.6f} MW", "MW"),
    "loading": Metric(LOADING, "Highest loading", "{:.1f} %", "per cent"),
    "voltage": Metric(DEPARTURE, "Largest departure from 1 p.u.", "{:.5f} p.u.", "p.u."),
    "saifi": Metric(SAIFI, "SAIFI", "{:.4f} a year", "interruption"),
    "saidi": Metric(SAIDI, "SAIDI", "{:.4f} h a year", "hour"),
    "ens": Metric(ENS, "Energy not supplied", "{:.3f} MWh a year", "MWh"),
}
RELIABILITY = ("saifi", "saidi", "ens")


@dataclass(frozen=True, eq=False)
class Objective:
    """Ranks by unserved load, then violation, then a weighted sum of metrics, then the loss.

    After an outage the first two change places, since load comes back only within the limits.
    """

    weights: Floats  # of each metric
    per_operation: float = 0.0
    after_outage: bool = False
    grid: Model | None = None  # on which the reliability is worked out
    failures: Failures | None = None  # None unless the reliability has a weight
    of_cost: bool = False  # the engine gives an OPF's cost in place of the loss

    def __call__(self, metrics: Floats, operations: Floats) -> Floats:
        """Return a row of sort keys for each configuration. The last key varies smoothly."""
        violation = np.rint(metrics[:, VIOLATION] / VIOLATION_STEP)
        if self.after_outage:
            # Offset the rounding so that round MW values never fall on a boundary.
            keys = [violation, np.rint(metrics[:, UNSERVED] / WATT + 0.123)]
        else:
            keys = [np.rint(metrics[:, UNSERVED]), violation]
        if self.is_weighted:
            total = np.maximum(self.total(metrics, operations), 1e-300)
            keys.append(np.rint(np.log(total) / EQUAL_SUMS))
        loss = metrics[:, LOSS] + operations * (OPERATION * np.abs(metrics[:, LOSS]) + 1e-15)
        return np.array([*keys, loss]).T

    def total(self, metrics: Floats, operations: Floats | float) -> Floats:
        return metrics @ self.weights[: metrics.shape[-1]] + operations * self.per_operation

    @cached_property
    def is_weighted(self) -> bool:
        """Whether anything but the loss has a weight."""
        return bool(self.per_operation or np.delete(self.weights, LOSS).any())

    @property
    def counts_only_operations(self) -> bool:
        return not self.weights.any()

    @property
    def peaks(self) -> list[int]:
        return [metric for metric in (LOADING, DEPARTURE) if self.weights[metric]]

    def loss_weight(self, metrics: Floats) -> float:
        """Return the weight of the loss, or a slight one that breaks ties if it has none."""
        whole = self.total(metrics, 1.0) or 1.0
        return float(self.weights[LOSS] or settings.TIE_BREAK * whole / (metrics[LOSS] or 1.0))

    def with_extra_costs(self, topology: Topology, engine: CombinedEngine) -> Topology:
        """Add the cost of operations and interruptions to the problem, in units of loss."""
        unit = self.loss_weight(engine.metrics) * engine.base_mva
        switching_cost = (
            topology.extra_operations * self.per_operation / unit if self.per_operation else None
        )
        faults = self._faults(topology, engine.states, unit) if self.failures else None
        problem = replace(topology.problem, switching_cost=switching_cost, faults=faults)
        return replace(topology, problem=problem, ends_differ=topology.ends_differ | bool(faults))

    def _faults(self, topology: Topology, near: States, unit: float) -> Faults:
        """Model interruptions in two layers: until the first switching, and until the last."""
        grid, failures, node, branch = self.grid, self.failures, topology.node, topology.branch
        assert grid and failures
        share = failures.customers / (failures.customers[node >= 0].sum() or 1.0)
        per_hour = self.weights[SAIDI] * share + self.weights[ENS] * failures.load_mw
        times_h = failures.times_h(grid)
        times_h = np.unique([*times_h[:1], *times_h[-1:]]) if per_hour.any() else times_h[:0]
        periods = [*failures.periods(grid, grid.switching.positions(near), times_h)][
            : max(len(times_h), 1)
        ]
        # An open line's faults fall on the end that stays connected, or half on each that may.
        operations = grid.switching.operations[:, 1:CLOSED]
        connected = np.isfinite(operations) & (operations <= operations.min(axis=1)[:, None])
        connected = connected / np.maximum(connected.sum(axis=1), 1)[:, None]
        layers = []
        for period in periods:
            hours = period.hours.sum() / (failures.rate.sum() or 1.0)
            weight = self.weights[SAIFI] * share * period.rate.any() + hours * per_hour
            at_ends = failures.rate[:, None] * connected * ~period.can_isolate
            at_nodes = np.bincount(grid.branches.ends.ravel(), at_ends.ravel(), len(node))
            node_rate, weight = (
                np.bincount(node[node >= 0], values[node >= 0]) for values in (at_nodes, weight)
            )
            edge_rate = (failures.rate - at_ends.sum(axis=1))[branch]
            layers.append((period.can_isolate[branch], edge_rate, node_rate, weight / unit))
        return Faults(*map(np.array, zip(*layers, strict=True)))


least_loss = Objective(np.eye(METRICS)[LOSS])
least_cost = replace(least_loss, of_cost=True)
most_load = Objective(np.zeros(METRICS), per_operation=1.0, after_outage=True)


def best_first(keys: Floats) -> np.ndarray:
    return np.lexsort(keys.T[::-1])


def best_of(
    objective: Objective,
    candidates: Iterable[Item],
    score: Callable[[Item], tuple[Floats, int]],
) -> Item:
    """Return the best candidate; the earliest wins a tie.

    The metrics are NaN where the power flow has no solution. Violations that differ by less than
    its tolerance count as equal.
    """

    def better(best: Item, other: Item) -> Item:
        metrics, operations = map(np.array, zip(score(best), score(other), strict=True))
        if (unsolved := np.isnan(metrics).any(axis=1)).any():
            return best if unsolved[1] else other
        if np.ptp(metrics[:, VIOLATION]) <= TOLERANCE:
            metrics[:, VIOLATION] = 0.0
        return (best, other)[best_first(objective(metrics, operations))[0]]

    return reduce(better, candidates)
