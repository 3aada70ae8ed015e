"""Check a networkx graph and turn it into a Problem."""

import math
from collections import defaultdict
from decimal import Decimal
from numbers import Real
from typing import Any

import networkx as nx
import numpy as np

from forward_pp._errors import raise_all
from forward_pp._words import abridged
from forward_pp.flow.problem import Problem

BALANCE_TOLERANCE = 1e-9  # of the total supply

Edge = tuple[Any, ...]  # (u, v), or (u, v, key) in a multigraph


def read_graph(graph: nx.Graph, other_errors: list[str]) -> tuple[Problem, list[Edge]]:
    """The problem and its edges' names, or one error with all faults and `other_errors`."""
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
    culprits = defaultdict(list)
    for label, value in zip(labels, values, strict=True):
        if fault := _fault(name, value):
            culprits[fault].append(repr(label))
    return [
        f"{kind}{'s' * (len(names) > 1)} {abridged(names)}: {name} {fault}"
        for fault, names in culprits.items()
    ]


def _fault(name: str, value: Any) -> str | None:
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
        return ["the graph is directed, but flow may go either way: pass graph.to_undirected()"]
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
