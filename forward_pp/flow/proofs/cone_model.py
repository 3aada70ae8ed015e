"""Problem (1) as a mixed-integer second-order-cone model for SCIP.

Each node but the root picks one parent, and an edge's loss t obeys cost·‖flow‖² ≤ t·closed. That
perspective form makes a half-closed edge twice as costly, which keeps the relaxation tight.
"""

import math
import time
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from forward_pp.flow import tree
from forward_pp.flow.problem import Ints, Mask, Problem

# SCIP's tolerances are absolute near zero, so the model is scaled to these sizes in any units.
TYPICAL_COST = 1e3
TOTAL_FLOW = 1e2
# Numbers beyond these are lost in its tolerances. Each is clipped so that the bound stays valid.
MAX_EDGE_COST = 1e7  # higher costs are lowered to this
LEAST_LOSS = 1e-6  # an edge that cannot lose more is free
LEAST_FLOW = 1e-3  # a narrower limit on a flow is widened to this
MAX_SOLUTIONS = 10

SETTINGS = {
    "nlp/disable": True,  # cuts suffice for cones, and Ipopt overruns time limits
    "constraints/nonlinear/tightenlpfeastol": False,  # or the LP solver prints warnings
    "presolving/donotaggr": True,  # merging variables of unlike size cuts good trees off
    "propagating/obbt/freq": -1,
    "separating/aggregation/freq": -1,
}


class OutOfTimeError(Exception):
    """The deadline passed while the model was being built."""


class SolverReport(NamedTuple):
    solutions: list[Mask]  # SCIP's best first
    bound: float  # on all that is not excluded; infinite if nothing is left
    finished: bool


class _Edge(NamedTuple):
    """One edge's variables."""

    closed: Any
    down: Any  # its first end is the parent of its second
    up: Any
    flow: list[Any]
    loss: Any
    reach: Any  # a flow of one unit to each node, or None where real demand does that job


class ConeModel:
    """A model of one island, rooted at its node 0, and scaled for trees that cost about `ceiling`.

    Costlier trees may be cut off. With an infinite ceiling it has no costs, and any tree will do.
    """

    def __init__(self, scip: ModuleType, problem: Problem, ceiling: float, deadline: float) -> None:
        self.total = scip.quicksum
        self.model = scip.Model()
        self.model.hideOutput()
        self.model.setParams(SETTINGS)
        self.ceiling = ceiling
        self.cost_unit = ceiling / TYPICAL_COST
        self.deadline = deadline
        self.problem = problem
        self.flow_unit = unit = float(np.abs(problem.values[1:]).sum()) / TOTAL_FLOW or 1.0
        values = problem.values / unit
        # An edge carries what the subtree below it needs: at most all demand, or all supply.
        demand, supply = np.maximum(-values[1:], 0).sum(0), np.maximum(values[1:], 0).sum(0)
        # Choosing parents permits a loop cut off from the root, unless every node needs supply.
        needs_reach = not (values[1:] < -1e-4 * TOTAL_FLOW).all(axis=0).any()
        costs = np.minimum(problem.cost * unit**2 / self.cost_unit, MAX_EDGE_COST)
        self.edges: list[_Edge] = []
        edges = self.edges
        for edge, cost in enumerate(costs.tolist()):
            self._check_clock()
            capacity = problem.capacity[edge] / unit
            affordable = math.sqrt(TYPICAL_COST / cost) if cost else math.inf
            most = min(capacity, 1.001 * affordable)
            spans = np.minimum([demand, supply], most)
            spans = np.where(spans > 0, np.maximum(spans, LEAST_FLOW), 0).T.tolist()
            if cost * min(most, TOTAL_FLOW) ** 2 < LEAST_LOSS:
                cost = 0.0
            edges.append(self._add_edge(cost, spans, problem.nodes - 1 if needs_reach else 0))
            if len(spans) > 1 and 0 < capacity < np.linalg.norm(np.max(spans, axis=1)):
                squared = self.total(flow * flow for flow in edges[-1].flow)
                scale = max(capacity, 1e-3) ** -2  # so that the tolerance is relative
                self.model.addCons(scale * squared <= scale * capacity**2)
            if not problem.switchable[edge]:
                self.model.chgVarLb(edges[-1].closed, 1)
        self._add_nodes(problem.ends, values.tolist(), edges)

    def start_from(self, closed: Mask) -> None:
        """Hand SCIP a whole solution, so that it prunes from the first node on."""
        solution, problem = self.model.createSol(), self.problem
        flows = tree.flows(problem, closed) / self.flow_unit
        losses = tree.edge_scores(problem, closed)[1] / self.cost_unit
        one_each = np.full((problem.nodes, 1), -1.0)
        one_each[0] += problem.nodes
        reach = tree.flows(replace(problem, values=one_each), closed)[:, 0]
        for index in np.flatnonzero(closed):
            edge = self.edges[index]
            solution[edge.closed] = 1
            solution[edge.down if reach[index] > 0 else edge.up] = 1
            solution[edge.loss] = losses[index]
            for variable, flow in zip(edge.flow, flows[index], strict=True):
                solution[variable] = flow
            if edge.reach is not None:
                solution[edge.reach] = reach[index]
        self.model.addSol(solution)

    def exclude(self, closed: Mask) -> None:
        """Forbid one configuration: some edge that it leaves open has to close."""
        self.model.freeTransform()
        opened = (self.edges[index].closed for index in np.flatnonzero(~closed))
        self.model.addCons(self.total(opened) >= 1)

    def solve(self, gap: float) -> SolverReport:
        model = self.model
        self._check_clock()
        model.setParam("limits/time", min(max(self.deadline - time.monotonic(), 0.0), 1e20))
        model.setParam("limits/gap", gap)
        model.optimizeNogil()
        status = model.getStatus()
        if status == "userinterrupt":  # SCIP catches Ctrl-C itself
            raise KeyboardInterrupt
        if status == "infeasible":
            return SolverReport([], math.inf, True)
        solutions = [
            np.array([found[edge.closed] > 0.5 for edge in self.edges])
            for found in model.getSols()[:MAX_SOLUTIONS]
        ]
        bound = model.getDualbound() * self.cost_unit if self.ceiling < math.inf else 0.0
        return SolverReport(solutions, bound, status in ("optimal", "gaplimit"))

    def _add_edge(self, cost: float, spans: list[list[float]], most_reach: int) -> _Edge:
        """`spans` holds, per column, the most that flows from parent to child, and back."""
        model = self.model
        closed, down, up = (model.addVar(vtype="B") for _ in range(3))
        model.addCons(down + up == closed)

        def flow_within(to_child: float, to_parent: float) -> Any:
            most = max(to_child, to_parent)
            flow = model.addVar(lb=-most, ub=most)
            model.addCons(flow <= to_child * down + to_parent * up)
            model.addCons(-flow <= to_child * up + to_parent * down)
            return flow

        flows = [flow_within(*span) for span in spans]
        loss = model.addVar(obj=1.0)
        if cost:
            model.addCons(self.total(cost * flow * flow for flow in flows) <= loss * closed)
        reach = flow_within(most_reach, -1) if most_reach else None
        return _Edge(closed, down, up, flows, loss, reach)

    def _add_nodes(self, ends: Ints, values: list[list[float]], edges: list[_Edge]) -> None:
        """One parent for each node but the root, and Kirchhoff's law."""
        incident: list[list[tuple[int, _Edge]]] = [[] for _ in values]
        for (first, second), edge in zip(ends.tolist(), edges, strict=True):
            incident[first].append((1, edge))
            incident[second].append((-1, edge))
        for node, around in enumerate(incident):
            self._check_clock()
            parents = self.total(edge.up if sign > 0 else edge.down for sign, edge in around)
            self.model.addCons(parents == min(node, 1))
            if node == 0:  # its balance follows from the others'
                continue
            for column, value in enumerate(values[node]):
                outflow = self.total(sign * edge.flow[column] for sign, edge in around)
                self.model.addCons(outflow == value)
            if edges[0].reach is not None:
                self.model.addCons(self.total(sign * edge.reach for sign, edge in around) == -1)

    def _check_clock(self) -> None:
        if time.monotonic() >= self.deadline:
            raise OutOfTimeError
