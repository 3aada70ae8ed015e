"""The cost of a configuration at a fixed dispatch, which is what its slacks import.

The AC local search ranks by this cost, and tries the smallest transfers of load first. It always
explores, since load moves to the cheaper slack until a limit stops it. If nothing else can be
dispatched, that is the whole search. A cone program then follows only where the answer violates a
limit or its OPF fails, and to see whether a start outside the limits is worth an OPF.
"""

from dataclasses import replace

import numpy as np

from forward_pp.engines.balanced.circuit import build_circuit
from forward_pp.engines.balanced.engine import BalancedEngine
from forward_pp.engines.balanced.evaluation import METERS
from forward_pp.engines.protocol import LOSS
from forward_pp.flow.problem import Floats
from forward_pp.model.market import Market
from forward_pp.model.network import Injections
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology


class ImportEngine(BalancedEngine):
    """The balanced engine, with a meter, a cost and the OPF's active power limits at each slack."""

    def __init__(
        self, topology: Topology, market: Market, injections: Injections, states: States
    ) -> None:
        nodes = topology.nodes
        metered = replace(nodes, max_supply=np.where(nodes.slack, 0.0, np.inf))
        circuit = build_circuit(metered, topology.branches, topology.switching, [])
        units = np.flatnonzero(market.is_slack)
        self._meter = np.searchsorted(circuit.metered, market.node[units])
        self._share = 1 / np.bincount(self._meter)[self._meter]  # of slacks on one bus
        self._costs, self._limits = market.costs.take(units), np.zeros((len(circuit.metered), 2))
        np.add.at(self._limits, self._meter, market.limits[units])
        super().__init__(circuit, injections, states)

    def _overdraft(self, sums: Floats) -> Floats:
        imports = sums[..., METERS:]
        return np.abs(imports - imports.clip(*self._limits.T))

    def _with_supply_limits(self, sums: Floats) -> Floats:
        metrics = super()._with_supply_limits(sums)
        metrics[..., LOSS] = self._costs.of(sums[..., METERS + self._meter] * self._share).sum(-1)
        return metrics
