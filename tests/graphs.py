"""Graphs for the tests, and brute force to compare with."""

import itertools
import math

import networkx as nx
import numpy as np
from hypothesis import strategies as st

from forward_pp.flow.problem import Problem


def graph_of(supplies, edges):
    """A graph from {node: supply} and edges (u, v), (u, v, weight) or (u, v, weight, capacity)."""
    graph = nx.Graph()
    graph.add_nodes_from((node, {"demand": -supply}) for node, supply in supplies.items())
    for u, v, *numbers in edges:
        graph.add_edge(u, v, **dict(zip(("weight", "capacity"), numbers, strict=False)))
    return graph


def problem_of(graph):
    """The graph as a Problem, with nodes and edges numbered in the graph's order."""
    number = {node: index for index, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    return Problem(
        np.array([(number[u], number[v]) for u, v, _ in edges]),
        np.array([data.get("weight", 1) for *_, data in edges], dtype=float),
        np.array([data.get("capacity", math.inf) for *_, data in edges], dtype=float),
        np.array([data.get("switchable", True) for *_, data in edges]),
        np.array([[-demand] for _, demand in graph.nodes(data="demand", default=0)], dtype=float),
    )


def multigraph_of(problem):
    """A one-column Problem as a MultiGraph whose keys are the edges' numbers."""
    graph = nx.MultiGraph()
    for node, value in enumerate(problem.values[:, 0].tolist()):
        graph.add_node(node, demand=-value)
    for edge, (u, v) in enumerate(problem.ends.tolist()):
        graph.add_edge(
            u,
            v,
            edge,
            weight=problem.cost[edge],
            capacity=problem.capacity[edge],
            switchable=problem.switchable[edge],
        )
    return graph


def is_configuration(problem, closed):
    """Whether the closed edges are a spanning tree that holds every fixed edge."""
    graph = nx.MultiGraph(problem.ends[closed].tolist())
    graph.add_nodes_from(range(problem.nodes))
    return nx.is_tree(graph) and closed[~problem.switchable].all()


def incidence(problem):
    matrix = np.zeros((problem.nodes, problem.edges))
    matrix[problem.ends[:, 0], np.arange(problem.edges)] = 1
    matrix[problem.ends[:, 1], np.arange(problem.edges)] = -1
    return matrix


def price(problem, closed):
    """A tree's cost by dense linear algebra; infinite if it exceeds a capacity."""
    flows = np.linalg.solve(incidence(problem)[1:, closed], problem.values[1:])
    size = np.linalg.norm(flows, axis=1)
    if (size > problem.capacity[closed] * (1 + 1e-9) + 1e-12 * size.max(initial=0)).any():
        return math.inf
    return float(problem.cost[closed] @ size**2)


def configurations(problem):
    """Every spanning tree that holds the fixed edges."""
    matrix = incidence(problem)[1:]
    for opened in itertools.combinations(np.flatnonzero(problem.switchable), problem.loops):
        closed = np.ones(problem.edges, dtype=bool)
        closed[list(opened)] = False
        if abs(np.linalg.det(matrix[:, closed])) > 0.5:
            yield closed


def optimum(problem):
    """The least cost of all configurations; infinite if none is feasible."""
    return min(price(problem, closed) for closed in configurations(problem))


def random_problem(seed, nodes, loops, *, columns=1, capacities=False):
    """Several sources, with zero demands, zero costs, parallel edges and fixed edges."""
    rng = np.random.default_rng(seed)
    ends = [(rng.integers(node), node) for node in range(1, nodes)]
    ends += [rng.choice(nodes, 2, replace=False) for _ in range(loops)]
    edges = len(ends)
    switchable = (rng.random(edges) < 0.8) | (np.arange(edges) >= nodes - 1)
    values = rng.integers(-6, 4, (nodes, columns)) * (rng.random((nodes, columns)) < 0.8)
    values[0] -= values.sum(axis=0)
    capacity = np.full(edges, math.inf)
    if capacities:
        limited = rng.random(edges) < 0.6
        capacity[limited] = rng.integers(0, 2 + np.abs(values).sum() // 2, limited.sum())
    order, names = rng.permutation(edges), rng.permutation(nodes)
    return Problem(
        names[np.array(ends)][order],
        rng.integers(0, 6, edges).astype(float),
        capacity,
        switchable[order],
        values[names.argsort()].astype(float),
    )


def problems(*, nodes=8, loops=4, columns=1, capacities=False):
    """A hypothesis strategy for random problems of at most the given size."""
    return st.builds(
        random_problem,
        st.integers(0, 2**32),
        st.integers(2, nodes),
        st.integers(0, loops),
        columns=st.integers(1, columns),
        capacities=st.just(capacities),
    )


def small_world(nodes, seed):
    """A Watts-Strogatz graph with a source for every twenty nodes, and at least two."""
    rng = np.random.default_rng(seed)
    graph = nx.connected_watts_strogatz_graph(nodes, 4, 0.2, seed=seed)
    demand = rng.uniform(1, 10, nodes)
    sources = rng.choice(nodes, max(2, nodes // 20), replace=False)
    demand[sources] = 0
    demand[sources] = -demand.sum() * rng.dirichlet(np.full(len(sources), 5.0))
    nx.set_node_attributes(graph, dict(enumerate(demand.tolist())), "demand")
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.1, 1) for edge in graph.edges}, "weight")
    return graph


def tight_small_world(nodes, seed):
    """Capacities 5 % above the flows of a hidden tree; other edges draw from the same values."""
    rng = np.random.default_rng([seed, 1])
    graph = small_world(nodes, seed)
    shuffled = nx.Graph()
    shuffled.add_weighted_edges_from((u, v, rng.random()) for u, v in graph.edges)
    hidden = nx.minimum_spanning_tree(shuffled)
    below = dict(graph.nodes(data="demand"))
    capacities = []
    for parent, child in reversed(list(nx.bfs_edges(hidden, 0))):
        below[parent] += below[child]
        capacities.append(1.05 * abs(below[child]))
        graph.edges[parent, child]["capacity"] = capacities[-1]
    for *_, data in graph.edges(data=True):
        data.setdefault("capacity", rng.choice(capacities))
    return graph
