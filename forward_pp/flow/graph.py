"""`solve`: Problem (1) on a networkx graph, for any flow whose cost is quadratic."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import networkx as nx
import numpy as np

from forward_pp._errors import raise_all
from forward_pp._words import abridged
from forward_pp.flow import tree
from forward_pp.flow.annealer.refine import refine
from forward_pp.flow.paper.forward import forward
from forward_pp.flow.paper.islander import islands
from forward_pp.flow.paper.weights import Weight, weight_errors
from forward_pp.flow.problem import Mask, Problem
from forward_pp.flow.proofs.bound import lower_bound, proved_infeasible
from forward_pp.flow.proofs.exact import GAP, import_scip, solve_exactly
from forward_pp.options import option_errors

BALANCE_TOLERANCE = 1e-9  # of the total supply

Edge = tuple[Any, ...]  # (u, v), or (u, v, key) in a multigraph


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """What `solve` found, and what it proved.

    Attributes:
        feasible: Whether `forest` keeps every capacity. If not, it is the least overloaded
            configuration found.
        cost: The sum of weight × flow² over `forest`.
        forest: A DiGraph on all nodes. Its edges point along their ``flow``, which is above 0 and
            in the unit of ``demand``. Nodes and edges keep their attributes, and an edge of a
            MultiGraph gains its ``key``.
        proved_infeasible: No configuration keeps every capacity. If this and `feasible` are both
            false, none was found but one may exist.
        proved_optimal: No feasible configuration is cheaper by more than a millionth.
        bound: No feasible configuration costs less. Infinite if `proved_infeasible`.

    Examples:
        >>> import forward_pp as fp
        >>> import networkx as nx
        >>> pipe = nx.Graph([("well", "town", {"capacity": 2})])
        >>> nx.set_node_attributes(pipe, {"well": -3, "town": 3}, "demand")
        >>> fp.solve(pipe)
        <Solution: proved infeasible; 1 of 1 edges in use over capacity>
    """

    feasible: bool
    cost: float
    forest: nx.DiGraph
    proved_infeasible: bool
    proved_optimal: bool
    bound: float

    def __repr__(self) -> str:
        used = self.forest.number_of_edges()
        if self.feasible:
            proof = "proved optimal" if self.proved_optimal else f"lower bound {self.bound:.6g}"
            return f"<Solution: cost {self.cost:.6g}, {proof}; {used} edges in use>"
        verdict = "proved infeasible" if self.proved_infeasible else "none found, one may exist"
        edges = self.forest.edges.values()
        over = sum(edge["flow"] > edge.get("capacity", math.inf) for edge in edges)
        return f"<Solution: {verdict}; {over} of {used} edges in use over capacity>"


def solve(
    graph: nx.Graph,
    *,
    method: str = "refined",
    weight: Weight = "paper",
    time_limit: float | None = None,
    seed: int = 0,
) -> Solution:
    """Find the radial configuration that meets all demand at the least Σ weight × flow².

    The attributes are those of ``networkx.min_cost_flow``, except that a missing ``weight`` is 1,
    since 0 would make every configuration free. Demands must sum to 0 within 10⁻⁹ of the total
    supply, and a flow may exceed its capacity by the fraction 10⁻⁹. Of parallel edges at most one
    is closed, and a self-loop is always open. A graph without nodes or demand has a solution of
    cost 0 with no edges. A directed graph is refused, because flow may take an edge either way.

    SCIP works in floating point, so ``method="exact"`` scales its model to the best tree known.
    Each bound, and each claim that nothing is feasible, is checked against the start, SCIP's own
    solutions, every single branch exchange from those and, while time remains, the search's result.
    If one of these trees refutes the claim, the best is kept, and that part of the graph falls back
    to the bound of its meshed flow. ``proved_optimal`` is then false, unless that bound suffices.

    Args:
        graph: A connected Graph or MultiGraph, which is not changed. Nodes have a ``demand``
            (default 0, negative for a supply), and the demands sum to 0. Edges have a ``weight``
            (cost per flow², default 1), a ``capacity`` (in the unit of demand, default none) and
            ``switchable`` (default True; False keeps the edge closed).
        method: ``"forward"`` is the paper's algorithm alone, ``"refined"`` searches on from its
            result, and ``"exact"`` hands that to SCIP for a proof (needs the ``exact`` extra).
        weight: The order in which FORWARD samples edges, not the name of an attribute:
            ``"paper"``, ``"electrical"``, or a function that scores a candidate edge from its
            ``supply``, ``demand``, ``cost``, ``path_cost``, ``capacity`` and ``meshed_flow``.
        time_limit: Seconds after which the search and SCIP stop with their best so far. FORWARD
            and the bound always finish.
        seed: Without a time limit, the same seed gives the same result.

    Raises:
        ForwardError: The graph or an option is not valid; the message lists every error.

    Examples:
        >>> import forward_pp as fp
        >>> import networkx as nx
        >>> ring = nx.cycle_graph(["well", "a", "b", "c"])
        >>> nx.set_node_attributes(ring, {"well": -4, "a": 1, "b": 1, "c": 2}, "demand")
        >>> solution = fp.solve(ring)
        >>> solution.cost
        9.0
        >>> sorted(solution.forest.edges(data="flow"))
        [('a', 'b', 1.0), ('well', 'a', 2.0), ('well', 'c', 2.0)]

    References:
        J. Vendrell Gallart, R. Bent and S. Kia, "FORWARD: A Feasible Radial Reconfiguration
        Algorithm for Multi-Source Distribution Networks", Problem (1).
    """
    errors = option_errors(method=method, seed=seed, time_limit=time_limit)
    deadline = math.inf if errors or time_limit is None else time.monotonic() + time_limit
    problem, edges = read_graph(graph, errors + weight_errors(weight))
    if method == "exact":
        import_scip()  # fail before the search rather than after it
    forest = nx.DiGraph()
    forest.add_nodes_from(graph.nodes.items())
    if problem.edges == 0:
        return Solution(True, 0.0, forest, False, True, 0.0)

    parts = islands(problem)
    closed = forward(problem, parts, weight)
    if method != "forward":
        closed = refine(problem, parts, closed, seed, deadline)[0]
    infeasible = proved_infeasible(problem, parts, closed)
    if infeasible:
        bound = math.inf
    elif method == "exact":
        best, bound, _, infeasible = solve_exactly(problem, parts, closed, deadline)
        closed = closed if best is None else best
    else:
        bound = lower_bound(problem) if parts else tree.cost(problem, closed)

    forest.add_edges_from(_flowing(graph, edges, problem, closed))
    overload, cost = tree.score(problem, closed)
    feasible = overload == 0
    return Solution(
        feasible=feasible,
        cost=cost,
        forest=forest,
        proved_infeasible=infeasible,
        proved_optimal=feasible and bound >= cost * (1 - GAP),
        bound=min(bound, cost) if feasible else bound,
    )


def _flowing(graph: nx.Graph, edges: list[Edge], problem: Problem, closed: Mask) -> Iterator[Edge]:
    """Yield the closed edges that carry flow, each pointing along its flow."""
    flows = tree.flows(problem, closed)[:, 0]
    rounding = 1e-14 * np.abs(problem.values).sum()
    for index in np.flatnonzero(np.abs(flows) > rounding):
        u, v, *key = edge = edges[index]
        data = {**graph.edges[edge], "flow": abs(float(flows[index]))}
        if key:
            data["key"] = key[0]
        yield (u, v, data) if flows[index] > 0 else (v, u, data)


def read_graph(graph: nx.Graph, other_errors: list[str]) -> tuple[Problem, list[Edge]]:
    """Return the problem and its edges' names, or raise one error that lists all that is wrong."""
    if not isinstance(graph, nx.Graph):
        kind = type(graph).__name__
        raise_all([*other_errors, f"graph must be a networkx Graph or MultiGraph, not {kind}"])
    nodes = list(graph)
    rows = list(graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges.data())
    edges = [row[:-1] for row in rows]
    demand = [value for _, value in graph.nodes(data="demand", default=0)]
    cost = [row[-1].get("weight", 1) for row in rows]
    capacity = [row[-1].get("capacity", math.inf) for row in rows]
    switchable = [row[-1].get("switchable", True) for row in rows]

    demand_errors = _attribute_errors("node", nodes, "demand", demand)
    fixed = [
        edge for edge, flag in zip(edges, switchable, strict=True) if _is_flag(flag) and not flag
    ]
    raise_all(
        [
            *other_errors,
            *(demand_errors or _balance_errors(demand)),
            *_attribute_errors("edge", edges, "weight", cost),
            *_attribute_errors("edge", edges, "capacity", capacity),
            *_attribute_errors("edge", edges, "switchable", switchable),
            *_shape_errors(graph),
            *_fixed_loop_errors(fixed),
        ]
    )

    values = -np.array(demand, dtype=float).reshape(-1, 1)
    if nodes:  # the largest value absorbs what rounding left of the balance
        values[np.abs(values).argmax()] -= math.fsum(values[:, 0])
    number = {node: index for index, node in enumerate(nodes)}
    ends = np.array([(number[u], number[v]) for u, v, *_ in edges], dtype=np.int64).reshape(-1, 2)
    proper = np.flatnonzero(ends[:, 0] != ends[:, 1])  # a self-loop is always open
    problem = Problem(
        ends[proper],
        np.array(cost, dtype=float)[proper],
        np.array(capacity, dtype=float)[proper],
        np.array(switchable, dtype=bool)[proper],
        values,
    )
    return problem, [edges[index] for index in proper]


def _attribute_errors(kind: str, labels: list[Any], name: str, values: list[Any]) -> list[str]:
    labels_by_error = defaultdict(list)
    for label, value in zip(labels, values, strict=True):
        if error := _value_error(name, value):
            labels_by_error[error].append(repr(label))
    return [
        f"{kind}{'s' * (len(names) > 1)} {abridged(names)}: {name} {error}"
        for error, names in labels_by_error.items()
    ]


def _value_error(name: str, value: Any) -> str | None:
    if name == "switchable":
        return None if _is_flag(value) else "is neither True nor False"
    if not isinstance(value, (float, int, Real, Decimal)):
        return "is not a number"
    try:
        number = float(value)
    except OverflowError:
        return "is too large"
    if math.isnan(number):
        return "is NaN"
    if number < 0 and name != "demand":
        return "is negative"
    if abs(number) > 1e90 and name != "capacity":  # weight × flow² has to fit in a float
        return "is not finite" if math.isinf(number) else "is too large"
    return None


def _is_flag(value: object) -> bool:
    return isinstance(value, (int, np.bool_, np.integer)) and value in (0, 1)


def _balance_errors(demands: list[Any]) -> list[str]:
    demand = math.fsum(value for value in demands if value > 0)
    supply = abs(math.fsum(value for value in demands if value < 0))
    if abs(demand - supply) <= BALANCE_TOLERANCE * supply:
        return []
    return [
        f"the graph is unbalanced: its nodes demand {demand:.12g} and supply {supply:.12g} "
        "(a supply is a negative demand)"
    ]


def _shape_errors(graph: nx.Graph) -> list[str]:
    if graph.is_directed():
        return [
            "the graph is directed, but flow may go either way along an edge. Pass "
            "graph.to_undirected()"
        ]
    components = list(nx.connected_components(graph))
    if len(components) < 2:
        return []
    largest = max(components, key=len)
    inside = next(node for node in graph if node in largest)
    outside = [repr(node) for node in graph if node not in largest]
    return [f"the graph is disconnected: no path leads from node {inside!r} to {abridged(outside)}"]


def _fixed_loop_errors(fixed: list[Edge]) -> list[str]:
    joined = nx.utils.UnionFind()
    closing = []
    for edge in fixed:
        if joined[edge[0]] == joined[edge[1]]:
            closing.append(repr(edge))
        joined.union(*edge[:2])
    if not closing:
        return []
    return [f"edges that are not switchable form a loop, at {abridged(closing)}"]
