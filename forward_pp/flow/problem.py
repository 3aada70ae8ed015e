"""Problem (1) of the paper, as arrays."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

# A flow may pass its capacity by this fraction, so that rounding never decides feasibility.
CAPACITY_TOLERANCE = 1e-9


class Voltages(NamedTuple):
    """Limits on the node voltages, which are linear in the flows and relative to node 0."""

    drop: Floats  # phases × k × m: along an edge, for each unit of flow in each column
    rise: Floats  # m: from an edge's first end to its second, without any flow
    band: Floats  # phases × n × 2


class Faults(NamedTuple):
    """Fault rates. In each layer, a fault interrupts all that its upstream breaker feeds."""

    breaker: Mask  # layers × m × 2, at each end of each edge
    edge_rate: Floats  # layers × m, while the edge is closed
    node_rate: Floats  # layers × n
    weight: Floats  # layers × n


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the spanning tree that minimises Σ cost·‖flow‖², with ‖flow‖ ≤ capacity on each edge.

    The graph is connected. It may have parallel edges but no edge from a node to itself, and the
    edges that may not open form no loop. A solution is a mask of closed edges; the paper's forest
    is that tree less its edges of zero flow.
    """

    ends: Ints  # m × 2; a flow is positive from the first end to the second
    cost: Floats  # m, at least 0
    capacity: Floats  # m, infinite where there is none
    switchable: Mask  # m, False where the edge must stay closed
    values: Floats  # n × k, supply positive; each column sums to 0, and the first leads FORWARD
    zero_sequence_cost: Floats | None = None  # m: in place of `cost` for the last two columns
    voltages: Voltages | None = None  # only the annealer enforces them, without islands
    faults: Faults | None = None  # only the annealer adds these last two to the cost
    switching_cost: Floats | None = None  # m, for each closed edge

    @classmethod
    def of_graph(cls, nodes: int, ends: Ints) -> "Problem":
        """Build a problem without flows, for questions about the graph. It may be disconnected."""
        none = np.zeros(len(ends))
        return cls(ends, none, none, none > 0, np.zeros((nodes, 0)))

    @property
    def nodes(self) -> int:
        return len(self.values)

    @property
    def edges(self) -> int:
        return len(self.ends)

    @cached_property
    def tolerant_capacity(self) -> Floats:
        # The second term lets an edge of no capacity carry a rounding error.
        return self.capacity * (1 + CAPACITY_TOLERANCE) + 1e-13 * np.abs(self.values).sum()

    @cached_property
    def overload_unit(self) -> Floats:
        """With voltage limits in p.u., an overload counts as a fraction of the capacity."""
        return self.tolerant_capacity if self.voltages else np.ones(self.edges)

    @cached_property
    def column_costs(self) -> Floats:
        """The cost of each edge for each column of flow, m × k."""
        costs = np.repeat(self.cost[:, None], self.values.shape[1], axis=1)
        if self.zero_sequence_cost is not None:
            costs[:, -2:] = self.zero_sequence_cost[:, None]
        return costs

    def with_one_cost(self) -> "Problem":
        """Average each edge's sequence costs, weighted by the flow in each column."""
        if self.zero_sequence_cost is None:
            return self
        carried = np.square(self.values[1:]).sum(axis=0) + 1e-300
        return replace(
            self, cost=self.column_costs @ carried / carried.sum(), zero_sequence_cost=None
        )

    @property
    def has_extra_costs(self) -> bool:
        return self.faults is not None or self.switching_cost is not None

    @property
    def loops(self) -> int:
        return self.edges - self.nodes + 1


class Part(NamedTuple):
    """A balanced piece of a larger problem, with its nodes' and edges' numbers in that one."""

    problem: Problem
    nodes: Ints
    edges: Ints


class Budget(NamedTuple):
    """Only trees with Σ operations[closed] ≤ limit are allowed."""

    operations: Ints
    limit: int


def coarse(numbers: Floats) -> Floats:
    """Scale and round numbers, so that equal values stay equal after a change of unit."""
    return (numbers / (np.abs(numbers).max() or 1.0)).astype(np.float32)


class Adjacency(NamedTuple):
    """Edge e is two arcs: 2e from its first end, and 2e + 1 back. `arc ^ 1` is an arc's reverse."""

    tail: Ints  # of each arc; its head is its reverse's tail
    first: Ints  # node i's arcs are leaving[first[i]:first[i + 1]]
    leaving: Ints


def adjacency(problem: Problem) -> Adjacency:
    tail = problem.ends.flatten()
    first = np.zeros(problem.nodes + 1, np.int64)
    np.cumsum(np.bincount(tail, minlength=problem.nodes), out=first[1:])
    return Adjacency(tail, first, np.argsort(tail, kind="stable"))


def distinct(arrays: Iterable[NDArray[Any]]) -> list[NDArray[Any]]:
    return list({one.tobytes(): one for one in arrays}.values())
