"""The paper's worked figures, and each of its parts against brute force."""

import math
import random
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from graphs import (
    configurations,
    graph_of,
    incidence,
    is_configuration,
    optimum,
    problem_of,
    problems,
    small_world,
    tight_small_world,
)
from hypothesis import given, settings

import forward_pp as fp
from forward_pp.flow import tree
from forward_pp.flow.paper.forward import forward, rewire, sampled_arcs
from forward_pp.flow.paper.islander import islands, two_core
from forward_pp.flow.paper.net_concad import HORIZON
from forward_pp.flow.proofs.bound import lower_bound

quick = settings(max_examples=100, deadline=None, derandomize=True, database=None)


def flows_of(solution):
    return {(u, v): flow for u, v, flow in solution.forest.edges(data="flow")}


def sampled(graph, weight="paper"):
    problem, names = problem_of(graph), np.array(list(graph), object)
    parts, order = islands(problem), []
    for part, arcs in zip(parts, sampled_arcs(problem, parts, weight), strict=True):
        tail = names[part.nodes[part.problem.ends.ravel()]]
        order += zip(tail[arcs], tail[arcs ^ 1], strict=True)
    return order


def values_of(part, graph):
    names = list(graph)
    pairs = zip(part.nodes, part.problem.values[:, 0], strict=True)
    return {names[node]: value for node, value in pairs}


def test_the_minimum_spanning_tree_of_the_ring_costs_32_and_the_optimum_22():
    #      3 --4-- 6
    #    /1         \2
    #  (1)           5
    #    \1         /1
    #      2 --1-- 4
    ring = graph_of(
        {1: 5, 2: -1, 3: -1, 4: -1, 5: -1, 6: -1},
        [(1, 2, 1), (1, 3, 1), (2, 4, 1), (4, 5, 1), (5, 6, 2), (3, 6, 4)],
    )
    assert fp.solve(nx.minimum_spanning_tree(ring)).cost == 32
    solution = fp.solve(ring)
    assert solution.cost == 22
    assert flows_of(solution) == {(1, 2): 3, (2, 4): 2, (4, 5): 1, (1, 3): 2, (3, 6): 1}


def test_a_forest_beats_the_minimum_spanning_tree():
    #  (s) -- a -- b -- (t)
    #         |    | 1.5
    #         c -- d
    graph = graph_of(
        {"s": 2, "t": 2, "a": -1, "b": -1, "c": -1, "d": -1},
        [("s", "a"), ("a", "b"), ("b", "t"), ("a", "c"), ("c", "d"), ("b", "d", 1.5)],
    )
    solution = fp.solve(graph)
    assert flows_of(solution) == {("s", "a"): 2, ("a", "c"): 1, ("t", "b"): 2, ("b", "d"): 1}
    assert solution.cost == 10.5
    assert fp.solve(nx.minimum_spanning_tree(graph)).cost == 14


def partition(numbers):
    """The paper's reduction: feasible just when the numbers split into two equal sums."""
    half = sum(numbers) / 2 + 1
    supplies = {"s1": half, "s2": half, 0: -2} | {i: -a for i, a in enumerate(numbers, start=1)}
    limits = enumerate([1, *numbers])
    return graph_of(supplies, [(s, i, 1, limit) for i, limit in limits for s in ("s1", "s2")])


def test_the_partition_instance_splits_its_numbers_evenly():
    solution = fp.solve(partition([3, 4, 5, 4]))
    assert solution.feasible
    shares = sorted(sorted(solution.forest[source]) for source in ("s1", "s2"))
    assert shares == [[0, 1, 3], [0, 2, 4]]


def test_numbers_that_do_not_split_are_none_found_until_scip_proves_it():
    graph = partition([3, 3, 3, 5])
    searched = fp.solve(graph)
    assert not searched.feasible and not searched.proved_infeasible
    assert "none found" in repr(searched)
    assert fp.solve(graph, method="exact").proved_infeasible


@pytest.fixture
def sixteen_nodes():
    """The figure that shows Pre-Processor, Islander and Net-Concad."""
    supplies = [5, 12, 12, -1, -4, -1, -3, -2, -3, -1, -3, -2, -1, -2, -3, -3]
    core = [(1, 4), (4, 5), (5, 6), (6, 1), (1, 7), (7, 9), (9, 16), (16, 10), (10, 8), (8, 1)]
    pendant = [(8, 11), (3, 9), (3, 14), (3, 15), (9, 12), (12, 13)]
    return graph_of(dict(enumerate(supplies, start=1)), [*core, (2, 8), (2, 10), *pendant])


def test_pre_processor_moves_pendant_values_into_the_core(sixteen_nodes):
    values = values_of(two_core(problem_of(sixteen_nodes)), sixteen_nodes)
    assert values == {1: 5, 2: 12, 4: -1, 5: -4, 6: -1, 7: -3, 8: -5, 9: 1, 10: -1, 16: -3}


def test_islander_makes_node_1_a_source_in_one_island_and_a_sink_in_the_other(sixteen_nodes):
    values = [values_of(part, sixteen_nodes) for part in islands(problem_of(sixteen_nodes))]
    assert sorted(values, key=len) == [
        {1: 6, 4: -1, 5: -4, 6: -1},
        {1: -1, 2: 12, 7: -3, 8: -5, 9: 1, 10: -1, 16: -3},
    ]


def test_the_sampler_takes_the_ring_in_the_figures_order():
    #  (1) -- 2 -- (3)     The figure gives no costs. With these, 1 -> 2 has by far the greatest
    #   |           |      weight, and waits because source 1 cannot supply node 2.
    #   4 -- (5) -- 6
    ring = graph_of(
        {1: 3, 2: -15, 3: 10, 4: -11, 5: 20, 6: -7},
        [(1, 2, 0.01), (2, 3, 4), (3, 6, 4), (6, 5, 3), (5, 4, 1), (4, 1, 100)],
    )
    assert sampled(ring) == [(5, 4), (5, 6), (1, 2), (3, 2), (6, 3)]
    flows = flows_of(fp.solve(ring, method="forward"))
    assert flows == {(5, 4): 11, (5, 6): 9, (6, 3): 2, (3, 2): 12, (1, 2): 3}


def test_the_sampler_serves_a_pendent_region_before_a_heavier_edge():
    # Once s has taken a, only s can reach p, although the edges to b weigh more.
    graph = graph_of(
        {"s": 8, "t": 1, "a": -1, "p": -4, "b": -4},
        [("s", "a", 0.01), ("s", "p", 9), ("a", "p", 8), ("a", "t", 9), ("s", "b"), ("b", "t")],
    )
    assert sampled(graph)[:3] == [("s", "a"), ("a", "p"), ("s", "b")]


def test_the_sampler_leaves_an_edge_that_is_too_thin_for_last():
    graph = graph_of({"s": 3, "a": -2, "b": -1}, [("s", "a", 0.01, 1), ("s", "b"), ("b", "a")])
    assert sampled(graph) == [("s", "b"), ("b", "a")]


@pytest.fixture
def rewire_example():
    capacities = {(1, 5): 20, (1, 6): 12, (5, 3): 20, (5, 6): 10, (5, 4): 10}
    capacities |= {(4, 3): 20, (2, 5): 10, (2, 6): 10, (2, 4): 20}
    return graph_of(
        {1: 20, 2: 30, 3: -20, 4: -10, 5: -10, 6: -10},
        [(u, v, 1, capacity) for (u, v), capacity in capacities.items()],
    )


def test_rewire_repairs_the_tree_that_the_figure_samples(rewire_example):
    problem = problem_of(rewire_example)
    figure = [{1, 6}, {2, 4}, {2, 5}, {4, 3}, {1, 5}]
    closed = np.array([set(edge) in figure for edge in rewire_example.edges])
    assert tree.score(problem, closed)[0] == pytest.approx(10)
    repaired = rewire(problem, closed)
    assert is_configuration(problem, repaired)
    assert tree.score(problem, repaired)[0] == 0


@pytest.mark.parametrize("weight", ["paper", "electrical"])
def test_forward_alone_solves_rewires_example(rewire_example, weight):
    assert fp.solve(rewire_example, method="forward", weight=weight).feasible


def test_rewire_lessens_an_overload_that_it_cannot_remove():
    graph = tight_small_world(200, seed=0)
    free = problem_of(small_world(200, seed=0))
    problem = problem_of(graph)
    problem = replace(problem, capacity=problem.capacity / 10)
    start = forward(free, islands(free))
    closed = rewire(problem, start)
    assert is_configuration(problem, closed)
    assert 0 < tree.score(problem, closed)[0] < tree.score(problem, start)[0]


@quick
@given(problems(nodes=60, loops=30, columns=3, capacities=True))
def test_forward_returns_a_configuration_with_any_weight(problem):
    parts, lots = islands(problem), random.Random(0)
    for weight in ("paper", "electrical", lambda edge: lots.random()):
        assert is_configuration(problem, forward(problem, parts, weight))


@quick
@given(problems(nodes=4 * HORIZON, loops=60))
def test_the_sampler_balances_every_polytree(problem):
    parts = islands(problem)
    for (island, _, _), arcs in zip(parts, sampled_arcs(problem, parts, "paper"), strict=True):
        closed = ~island.switchable
        closed[arcs >> 1] = True
        forest = nx.MultiGraph(island.ends[closed].tolist())
        forest.add_nodes_from(range(island.nodes))
        assert nx.is_forest(forest)
        assert all(island.values[list(c)].sum() == 0 for c in nx.connected_components(forest))


def test_a_later_column_leads_where_the_first_is_all_zero():
    problem = problem_of(small_world(40, seed=1))
    padded = replace(problem, values=np.hstack([0 * problem.values, problem.values]))
    assert (forward(padded, islands(padded)) == forward(problem, islands(problem))).all()


@quick
@given(problems(nodes=30, loops=0, columns=3))
def test_tree_processor_conserves_flow(problem):
    flows = tree.flows(problem, np.ones(problem.edges, dtype=bool))
    assert (incidence(problem) @ flows == problem.values).all()


@quick
@given(problems(nodes=40, loops=8, columns=2))
def test_islands_are_the_balanced_blocks_that_hold_a_loop(problem):
    graph = nx.MultiGraph(problem.ends.tolist())
    blocks = [b for b in nx.biconnected_components(graph) if graph.subgraph(b).size() > 1]
    parts = islands(problem)
    assert sorted(sorted(part.nodes) for part in parts) == sorted(map(sorted, blocks))
    for island, nodes, edges in parts:
        assert (nodes[island.ends] == problem.ends[edges]).all()
        assert not island.values.sum(axis=0).any()


@quick
@given(problems(nodes=12, loops=3, columns=2, capacities=True))
def test_islands_keep_the_optimum(problem):
    overload, cost = tree.edge_scores(problem, next(configurations(problem)))
    cost[overload > 0] = math.inf
    parts = islands(problem)
    for part in parts:
        cost[part.edges] = 0
    by_islands = cost.sum() + sum(optimum(part.problem) for part in parts)
    assert by_islands == pytest.approx(optimum(problem))


@quick
@given(problems(columns=2))
def test_the_bound_is_the_cheapest_meshed_flow(problem):
    matrix = incidence(problem)
    conditions = np.block([[np.diag(problem.cost), matrix.T], [matrix, 0 * matrix @ matrix.T]])
    wanted = np.vstack([np.zeros((problem.edges, problem.values.shape[1])), problem.values])
    flows = np.linalg.lstsq(conditions, wanted, rcond=None)[0][: problem.edges]
    bound = lower_bound(problem)
    assert bound == pytest.approx((problem.cost @ flows**2).sum(), abs=1e-8)
    assert bound <= optimum(problem) + 1e-9


@quick
@given(problems())
def test_the_bound_holds_for_costs_of_any_size(problem):
    spread = 10.0 ** np.random.default_rng(problem.edges).integers(-20, 20, problem.edges)
    problem = replace(problem, cost=problem.cost * spread)
    least = min(tree.cost(problem, closed) for closed in configurations(problem))
    assert 0 <= lower_bound(problem) <= least * (1 + 1e-9)


def test_the_bound_of_a_densely_meshed_graph_is_its_effective_resistance():
    # Between two of n nodes that are all joined by 1 ohm, it is 2 / n.
    graph = nx.complete_graph(120)
    nx.set_node_attributes(graph, {3: -1, 7: 1}, "demand")
    assert lower_bound(problem_of(graph)) == pytest.approx(2 / 120)
