"""What an OPF may set, within which limits, and at what cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import TOLERANCE, Complexes, Injections, Nodes


class Costs(NamedTuple):
    """The cost of each power x is quadratic·x², plus the greatest of some straight lines."""

    quadratic: Floats
    slopes: Floats  # powers × lines; a power with fewer lines repeats its last
    intercepts: Floats

    def of(self, power: Floats) -> Floats:
        lines = self.slopes * power[..., None] + self.intercepts
        return self.quadratic * power**2 + lines.max(axis=-1)

    def marginal(self, power: Floats) -> Floats:
        line = (self.slopes * power[:, None] + self.intercepts).argmax(axis=1)
        return 2 * self.quadratic * power + self.slopes[np.arange(len(power)), line]

    def take(self, chosen: Ints) -> "Costs":
        return Costs._make(field[chosen] for field in self)


class DcLines(NamedTuple):
    """Each is a pair of units, for which factor·P(first) + P(second) + loss = 0."""

    units: Ints
    factor: Floats
    loss: Floats


@dataclass(frozen=True, eq=False)
class Market:
    """The units whose power an OPF chooses, and the limits that it holds, in per unit.

    A dispatch lists every unit's active power and then its reactive power, positive if it feeds in.
    """

    table: NDArray[np.object_]  # of each unit
    row: Ints
    node: Ints
    is_slack: Mask
    limits: Floats  # powers × 2
    costs: Costs
    dc_lines: DcLines
    demand: Complexes  # at each node: all that is not a unit
    band: Floats  # nodes × 2; both are the same where a source holds its set point
    rating: Floats  # the current allowed at either end of each branch

    def cost(self, dispatch: Floats) -> float:
        return float(self.costs.of(dispatch).sum())

    @cached_property
    def turnover(self) -> float:
        """The load at the dearest slack's price: a cost's size, even where earnings cancel it."""
        prices = np.abs(self.costs.marginal(self.idle)[: len(self.node)])
        return float(np.abs(self.demand).sum() * (prices[self.is_slack].max() or prices.max()))

    def allows(self, dispatch: Floats) -> bool:
        return bool((np.abs(dispatch - dispatch.clip(*self.limits.T)) < TOLERANCE).all())

    @cached_property
    def holds_voltage(self) -> Mask:
        return np.diff(self.band)[:, 0] < TOLERANCE

    @property
    def prices_only_imports(self) -> bool:
        """Whether a power flow settles every power, and only the active ones have a cost."""
        is_free = (np.diff(self.limits)[:, 0] > TOLERANCE) & ~np.tile(self.is_slack, 2)
        slacks, reactive = self.node[self.is_slack], slice(len(self.node), None)
        return bool(
            not (is_free.any() or self.costs.slopes[reactive].any())
            and not self.costs.quadratic[reactive].any()
            and self.holds_voltage[slacks].all()
            and len(set(slacks)) == len(slacks)
        )

    @property
    def idle(self) -> Floats:
        """The dispatch that is nearest to no power at all."""
        return np.clip(0.0, *self.limits.T)

    def injections(self, nodes: Nodes, dispatch: Floats, vm_pu: Floats) -> Injections:
        """Make a load case of a dispatch. Only the slacks hold their `vm_pu`."""
        active, reactive = dispatch.reshape(2, -1) * ~self.is_slack
        demand = self.demand.copy()
        np.subtract.at(demand, self.node, active + 1j * reactive)
        return nodes.snapshot._replace(
            demand=demand[None, :, None],
            generation=np.zeros((1, len(demand))),
            setpoint_pu=(vm_pu * nodes.slack)[None],
        )

    def without_grid_limits(self) -> "Market":
        """Keep only the limits of the units other than slacks, and the slacks' voltages."""
        none, at_slacks = [-np.inf, np.inf], self.node[self.is_slack]
        band = np.tile([0.0, np.inf], (len(self.band), 1))
        band[at_slacks] = self.band[at_slacks]
        limits = np.where(np.tile(self.is_slack, 2)[:, None], none, self.limits)
        return replace(self, limits=limits, band=band, rating=np.full_like(self.rating, np.inf))
