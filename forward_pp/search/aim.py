"""An objective that weighs several metrics, and its translation into costs for the annealer."""

from dataclasses import dataclass, replace

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import DEPARTURE, ENS, LOADING, LOSS, SAIDI, SAIFI, AimEngine
from forward_pp.flow.problem import Faults, Floats
from forward_pp.model.failures import Failures
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Model, Topology
from forward_pp.search.objective import least_loss

AIM_STEP = 1e-6  # sums within this relative step rank as equal, and the loss decides


@dataclass(frozen=True, eq=False)
class Aim:
    """An `Objective` that ranks by unserved load, then violation, the weighted sum, and loss."""

    prices: Floats  # the weight of each metric
    per_operation: float
    grid: Model
    failures: Failures | None  # None unless the objective includes reliability

    def __call__(self, metrics: Floats, operations: Floats) -> Floats:
        unserved, violation, loss = least_loss(metrics, operations).T
        total = np.rint(np.log(np.maximum(self.total(metrics, operations), 1e-300)) / AIM_STEP)
        return np.array([unserved, violation, total, loss]).T

    def total(self, metrics: Floats, operations: Floats | float) -> Floats:
        return metrics @ self.prices + operations * self.per_operation

    @property
    def peaks(self) -> list[int]:
        return [metric for metric in (LOADING, DEPARTURE) if self.prices[metric]]

    def loss_weight(self, metrics: Floats) -> float:
        """Return the weight of the loss, or a slight one that breaks ties if it has none."""
        whole = self.total(metrics, 1.0) or 1.0
        return float(self.prices[LOSS] or settings.TIE_BREAK * whole / (metrics[LOSS] or 1.0))

    def with_extra_costs(self, topology: Topology, engine: AimEngine) -> Topology:
        """Add the cost of operations and interruptions to the problem, in units of loss."""
        unit = self.loss_weight(engine.metrics) * engine.base_mva
        switching_cost = (
            topology.extra_operations * self.per_operation / unit if self.per_operation else None
        )
        faults = (
            self._faults(topology, self.failures, engine.states, unit) if self.failures else None
        )
        problem = replace(topology.problem, switching_cost=switching_cost, faults=faults)
        return replace(topology, problem=problem, ends_differ=topology.ends_differ | bool(faults))

    def _faults(self, topology: Topology, failures: Failures, near: States, unit: float) -> Faults:
        """Model interruptions in two layers: until the first switching, and until the last."""
        grid, node, branch = self.grid, topology.node, topology.branch
        share = failures.customers / (failures.customers[node >= 0].sum() or 1.0)
        per_hour = self.prices[SAIDI] * share + self.prices[ENS] * failures.load_mw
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
            weight = self.prices[SAIFI] * share * period.rate.any() + hours * per_hour
            at_ends = failures.rate[:, None] * connected * ~period.parts
            at_nodes = np.bincount(grid.branches.ends.ravel(), at_ends.ravel(), len(node))
            node_rate, weight = (
                np.bincount(node[node >= 0], values[node >= 0]) for values in (at_nodes, weight)
            )
            edge_rate = (failures.rate - at_ends.sum(axis=1))[branch]
            layers.append((period.parts[branch], edge_rate, node_rate, weight / unit))
        return Faults(*map(np.array, zip(*layers, strict=True)))
