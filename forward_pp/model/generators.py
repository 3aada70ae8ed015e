"""The generators and storage units that a fault can trip, and that can be held back."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.network import Complexes, Injections, Nodes


@dataclass(frozen=True, eq=False)
class Generators:
    """Each runs at a share of the power that the net gives it. At 0 it is disconnected."""

    table: NDArray[np.object_]
    row: Ints
    node: Ints
    power: Complexes  # that it feeds in, in per unit; negative for storage that charges
    holds_voltage: NDArray[np.bool_]

    def injections(self, nodes: Nodes, shares: Floats) -> Injections:
        """A case for each row of shares."""
        count = len(shares)
        cases = Injections._make(field.repeat(count, axis=0) for field in nodes.snapshot)
        withheld, holds = (1 - shares) * self.power, self.holds_voltage
        np.add.at(cases.demand.T, self.node[~holds], withheld.T[~holds])
        np.subtract.at(cases.generation.T, self.node[holds], withheld.real.T[holds])
        return cases

    def running_at(self, nodes: Nodes, shares: Floats) -> Nodes:
        if (shares == 1).all():
            return nodes
        held = nodes.slack.copy()
        held[self.node[self.holds_voltage & (shares > 0)]] = True
        released = np.zeros_like(held)
        released[self.node[self.holds_voltage]] = True
        setpoint = np.where(released & ~held, 0.0, nodes.setpoint)
        demand, generation, *_ = self.injections(nodes, shares[None])
        return replace(nodes, demand=demand[0], generation=generation[0], setpoint=setpoint)
