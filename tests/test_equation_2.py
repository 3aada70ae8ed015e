"""FORWARD with the rolling estimator, against a plain transcription and published optima."""

import math
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from graphs import graph_of, multigraph_of, problem_of, problems, small_world
from hypothesis import given, settings
from hypothesis import strategies as st

import forward_pp as fp
from forward_pp.flow.paper.forward import sampled_arcs
from forward_pp.flow.paper.islander import islands
from forward_pp.flow.paper.net_concad import HORIZON
from forward_pp.flow.paper.sampler import MINOR
from forward_pp.flow.problem import Part


def transcribed(graph):
    """The Sampler's edges, with every candidate, path and region worked out anew at each step."""
    total = -sum(demand for _, demand in graph.nodes(data="demand") if demand < 0)
    share = {node: demand / total for node, demand in graph.nodes(data="demand")}
    source = {node: node for node in graph if share[node] < 0}  # of each node's polytree
    fed_by, carried, chosen = {}, {}, []

    def path(node):
        while node in fed_by:
            yield node
            node = fed_by[node][0]

    def surplus(node):
        return -sum(share[other] for other in source if source[other] == source[node])

    def demand(j):
        return max(-surplus(j), 0) if j in source else share[j]

    def rank(i, j):
        estimate = sum(fed_by[node][1] * carried[node] for node in path(i))
        weight = surplus(i) / (graph[i][j]["weight"] * demand(j) ** 2 + estimate)
        needed = demand(j)
        if j not in source:
            region = nx.node_connected_component(graph.subgraph(set(graph) - set(source)), j)
            if len({source[node] for node in nx.node_boundary(graph, region)}) == 1:
                return 0, -weight
            needed = sum(share[node] for node in region)
        supply = -sum(min(share[node], 0) for node in source if source[node] == source[i])
        return 1 if surplus(i) > needed - 1e-12 or supply < MINOR else 2, -weight

    while candidates := [
        (i, j)
        for i in source
        for j in graph[i]
        if surplus(i) > 1e-12 and (j not in source or surplus(j) <= 1e-12)
    ]:
        i, j = min(candidates, key=lambda edge: rank(*edge))
        chosen.append((i, j))
        taken, load = source.get(j, j), demand(j)
        fed_by[taken], carried[taken] = (i, graph[i][j]["weight"]), 0.0
        for node in path(taken):
            carried[node] += load
        source |= {node: source[i] for node in [j, *source] if source.get(node, j) == taken}
    return chosen


def sampled(graph, weight="paper"):
    """The graph is taken as one island."""
    problem = problem_of(graph)
    whole = Part(problem, np.arange(problem.nodes), np.arange(problem.edges))
    (arcs,) = sampled_arcs(problem, [whole], weight)
    names = np.array(graph)[problem.ends.ravel()]
    return list(zip(names[arcs].tolist(), names[arcs ^ 1].tolist(), strict=True))


def random_graph(seed, nodes, ties, sources):
    random = np.random.default_rng(seed)
    graph = nx.empty_graph(nodes)
    graph.add_edges_from((node, int(random.integers(node))) for node in range(1, nodes))
    graph.add_edges_from(random.choice(nodes, 2, replace=False).tolist() for _ in range(ties))
    demand = random.uniform(1, 10, nodes)
    demand[:sources] = -demand[sources:].sum() * random.dirichlet(np.ones(sources))
    nx.set_node_attributes(graph, dict(enumerate(demand.tolist())), "demand")
    nx.set_edge_attributes(graph, {edge: random.uniform(0.1, 1) for edge in graph.edges}, "weight")
    return graph


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(3, 50), st.integers(1, 30))
def test_with_one_source_it_equals_the_transcription(seed, nodes, ties):
    graph = random_graph(seed, nodes, ties, sources=1)
    assert sampled(graph) == transcribed(graph)


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.integers(6, HORIZON // 4), st.integers(1, 12), st.integers(2, 5))
def test_with_merging_polytrees_it_equals_the_transcription(seed, nodes, ties, sources):
    graph = random_graph(seed, nodes, ties, sources)
    assert sampled(graph) == transcribed(graph)


def equation_2(edge):
    estimate = edge.cost * edge.demand**2 + edge.path_cost
    return edge.supply / estimate if estimate else math.inf


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_a_callers_weight_that_spells_out_equation_2_gives_the_same_tree(seed, sources):
    graph = random_graph(seed, 30, 15, sources)
    assert sampled(graph, equation_2) == sampled(graph)


def test_a_weight_sees_the_numbers_that_its_fields_name():
    ring = graph_of({"s": 6, "a": -1, "b": -2, "c": -3}, [("s", "a", 1), ("a", "b", 2)])
    ring.add_edge("b", "c", weight=3, capacity=7)
    ring.add_edge("c", "s", weight=10)
    seen = {}

    def cheapest(edge):
        seen[edge.cost] = edge
        return -edge.cost

    assert sampled(ring, cheapest) == [("s", "a"), ("a", "b"), ("b", "c")]
    estimate = 1 * 3 / 6 + 2 * 2 / 6  # s -> a carries a and b by now, and a -> b carries b
    # With x on b -> c, the drops around the ring cancel: (x + 3) + 2(x + 2) + 3x = 10(3 - x).
    assert seen[3][1:] == pytest.approx((3, 3, estimate * 6**2, 7, 23 / 16))


def test_an_edge_that_costs_nothing_to_use_goes_first():
    ring = graph_of({"s": 1, "a": 0, "b": -1}, [("s", "a", 9), ("s", "b", 1), ("a", "b", 5)])
    assert sampled(ring) == [("s", "a"), ("s", "b")]


@settings(max_examples=100)
@given(problems(nodes=30, loops=15, capacities=True), st.sampled_from([1e-3, 0.7, 1e6]))
def test_the_tree_does_not_depend_on_units_even_where_weights_tie(problem, unit):
    values, capacity = problem.values * unit, problem.capacity * unit
    scaled = replace(problem, values=values, capacity=capacity, cost=problem.cost / unit)
    forests = [fp.solve(multigraph_of(one), method="forward").forest for one in (problem, scaled)]
    assert set(forests[0].edges(data="key")) == set(forests[1].edges(data="key"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case136ma.m", "mv_oberrhein", "1-MV-rural--0-sw"])
def test_the_tree_does_not_depend_on_sn_mva(named, name):
    states = set()
    for sn_mva in (0.1, 1.0, 37.0, 1000.0):
        net = named(name)
        net.sn_mva = sn_mva
        fp.reconfigure(net, method="forward")
        states.add((*net.line.in_service, *net.switch.closed))
    assert len(states) == 1


@pytest.mark.parametrize(
    ("name", "best_kw"), [("case33bw", 139.551), ("case70da.m", 301.645), ("case118zh.m", 869.730)]
)
def test_forward_alone_is_within_5_percent_of_the_best_known(named, name, best_kw):
    assert 1000 * fp.reconfigure(named(name), method="forward").loss_mw < 1.05 * best_kw


def one_long_ring(nodes):
    graph = nx.cycle_graph(nodes)
    nx.set_node_attributes(graph, dict.fromkeys(graph, 1) | {0: 1 - nodes}, "demand")
    return graph


def wide_front(nodes):
    graph = small_world(nodes, seed=0)
    nx.set_node_attributes(graph, dict.fromkeys(graph, 1) | {0: 1 - nodes}, "demand")
    return graph


@pytest.mark.parametrize("build", [one_long_ring, wide_front, lambda n: small_world(n, seed=0)])
def test_each_edge_is_weighed_a_bounded_number_of_times(build):
    graph, calls = build(4000), []
    problem = problem_of(graph)
    sampled_arcs(problem, islands(problem), lambda edge: calls.append(None) or equation_2(edge))
    assert len(calls) < 30 * problem.edges
