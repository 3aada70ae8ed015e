"""`solve` on networkx graphs: its answers, its proofs and its errors."""

import copy
import math
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from graphs import graph_of, multigraph_of, optimum, problems, small_world, tight_small_world
from hypothesis import given, settings

import forward_pp as fp

quick = settings(max_examples=100, deadline=None, derandomize=True, database=None)
every_method = pytest.mark.parametrize("method", ["forward", "refined", "exact"])


def check(graph, solution):
    """The forest is radial, conserves flow, and has the cost and feasibility that are claimed."""
    forest = solution.forest
    assert list(forest) == list(graph)
    assert nx.is_forest(forest)
    for node, demand in graph.nodes(data="demand", default=0):
        inflow = forest.in_degree(node, "flow") - forest.out_degree(node, "flow")
        assert inflow == pytest.approx(demand, abs=1e-9)
    cost, fits = 0, True
    for u, v, data in forest.edges(data=True):
        edge = graph[u][v][data["key"]] if graph.is_multigraph() else graph[u][v]
        assert data["flow"] > 0
        cost += edge.get("weight", 1) * data["flow"] ** 2
        fits &= data["flow"] <= edge.get("capacity", math.inf) * (1 + 1e-9)
    assert solution.cost == pytest.approx(cost)
    assert solution.feasible == fits


def triangle():
    return graph_of({"s": 3, "a": -1, "b": -2}, [("s", "a"), ("s", "b"), ("a", "b")])


@quick
@given(problems(nodes=50, loops=25))
def test_forward_alone_gives_a_forest_that_conserves_flow(problem):
    graph = multigraph_of(problem)
    solution = fp.solve(graph, method="forward")
    assert solution.feasible
    check(graph, solution)


@quick
@given(problems() | problems(capacities=True))
def test_solve_equals_brute_force(problem):
    graph, best = multigraph_of(problem), optimum(problem)
    solution = fp.solve(graph)
    check(graph, solution)
    assert solution.feasible == (best < math.inf)
    assert solution.bound <= best + 1e-9
    if solution.feasible:
        assert solution.cost == pytest.approx(best)
        assert not solution.proved_infeasible


@quick
@given(problems(capacities=True))
def test_forward_alone_claims_no_false_proof(problem):
    solution, best = fp.solve(multigraph_of(problem), method="forward"), optimum(problem)
    assert not solution.proved_infeasible or best == math.inf
    assert not solution.proved_optimal or solution.cost == pytest.approx(best)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("nodes", [30, 60, 120, 240, 400])
def test_tight_capacities_are_met_on_small_worlds(nodes, seed):
    graph = tight_small_world(nodes, seed)
    solution = fp.solve(graph)
    assert solution.feasible
    check(graph, solution)


def test_the_same_seed_gives_the_same_forest():
    graph = small_world(60, seed=0)
    first, second = (fp.solve(graph, seed=7).forest for _ in range(2))
    assert nx.utils.graphs_equal(first, second)


@pytest.mark.parametrize("method", ["refined", "exact"])
def test_a_time_limit_that_has_passed_still_gives_an_answer(method):
    graph = small_world(60, seed=0)
    solution = fp.solve(graph, method=method, time_limit=1e-9)
    check(graph, solution)
    assert solution.feasible and not solution.proved_optimal
    assert f"lower bound {solution.bound:.6g}" in repr(solution)


@every_method
def test_an_overloaded_bridge_proves_infeasibility(method):
    graph = triangle()
    graph.add_edge("b", "far", capacity=0.999999)
    nx.set_node_attributes(graph, {"s": -4, "far": 1}, "demand")
    solution = fp.solve(graph, method=method)
    check(graph, solution)
    assert solution.proved_infeasible and not solution.proved_optimal
    assert solution.bound == math.inf


@every_method
def test_a_cut_that_is_too_small_proves_infeasibility(method):
    graph = triangle()
    nx.set_edge_attributes(graph, {("s", "a"): 1, ("s", "b"): 1.99}, "capacity")
    assert fp.solve(graph, method=method).proved_infeasible


@every_method
def test_a_capacity_met_but_for_rounding_is_met(method):
    graph = graph_of({"s": 0.3, "a": -0.1, "b": -0.2}, [("s", "a", 1, 0.3), ("a", "b", 1, 0.2)])
    graph.add_edge("s", "b", capacity=0)
    assert fp.solve(graph, method=method).feasible


@every_method
def test_an_edge_that_is_not_switchable_stays_closed(method):
    graph = triangle()
    graph.edges["a", "b"].update(switchable=False, weight=100)
    assert ("a", "b") in fp.solve(graph, method=method).forest.to_undirected().edges


def test_the_forest_names_the_parallel_edge_that_it_uses():
    graph = nx.MultiGraph()
    graph.add_nodes_from([("s", {"demand": -2, "height": 9}), ("t", {"demand": 2})])
    graph.add_edge("t", "s", "thin", weight=1, capacity=1)
    graph.add_edge("t", "s", "good", weight=2, name="main")
    graph.add_edge("t", "s", "dear", weight=3)
    forest = fp.solve(graph).forest
    assert forest.edges["s", "t"] == {"weight": 2, "name": "main", "flow": 2, "key": "good"}
    assert forest.nodes["s"]["height"] == 9


@every_method
def test_any_hashable_nodes_any_numbers_and_self_loops(method):
    s, a, b = (0, "x"), frozenset([1]), object()
    graph = graph_of(
        {s: Fraction(3), a: np.float32(-1), b: Decimal(-2)},
        [(s, a, np.int8(1)), (a, a, 0), (s, b, Fraction(1, 2), Decimal(5)), (a, b)],
    )
    assert fp.solve(graph, method=method).cost == 3


@every_method
def test_the_graph_is_not_changed_nor_shared(method):
    graph = triangle()
    before = copy.deepcopy(graph)
    forest = fp.solve(graph, method=method).forest
    nx.set_node_attributes(forest, 0, "demand")
    assert nx.utils.graphs_equal(graph, before)


@every_method
@pytest.mark.parametrize("graph", [nx.Graph(), nx.empty_graph(1), nx.complete_graph(4)])
def test_with_nothing_to_supply_no_edge_is_used(graph, method):
    solution = fp.solve(graph, method=method)
    assert solution.feasible and solution.proved_optimal and solution.cost == 0
    assert list(solution.forest) == list(graph) and not solution.forest.edges


def test_the_electrical_weight_starts_nearer_the_optimum_than_the_papers():
    graphs = [small_world(100, seed) for seed in range(5)]
    paper, electrical = (
        sum(fp.solve(graph, method="forward", weight=weight).cost for graph in graphs)
        for weight in ("paper", "electrical")
    )
    assert electrical < paper


def test_a_weight_of_ones_own_decides_the_forest():
    graph = triangle()
    graph.edges["a", "b"]["weight"] = 5
    graph.edges["s", "b"]["weight"] = 2
    dearest = fp.solve(graph, method="forward", weight=lambda edge: edge.cost)
    assert set(dearest.forest.edges) == {("s", "b"), ("b", "a")}


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (lambda edge: 1 / 0, "weight raised ZeroDivisionError.*Candidate"),
        (lambda a, b: 1, "weight raised TypeError"),
        (lambda edge: math.nan, "must return a number, but gave nan"),
        (lambda edge: None, "must return a number, but gave None"),
        (lambda edge: "1", "must return a number, but gave '1'"),
        ("length", 'weight must be "paper", "electrical" or a function'),
        ([], 'weight must be "paper"'),
    ],
)
def test_a_bad_weight_is_explained(weight, message):
    with pytest.raises(fp.ForwardError, match=message):
        fp.solve(triangle(), weight=weight)


def test_one_error_lists_every_fault():
    graph = graph_of(
        {"s": 3, "a": math.nan, "b": -math.inf, "c": 10**400, "alone": 0},
        [("s", "a", -1), ("s", "b", "2", -1), ("a", "b", math.inf, None), ("b", "c", -2)],
    )
    nx.set_edge_attributes(graph, False, "switchable")
    graph.edges["b", "c"]["switchable"] = "no"
    with pytest.raises(fp.ForwardError) as error:
        fp.solve(graph, method="best", seed=-1, time_limit="1")
    for fault in [
        "method must be",
        "seed must be",
        "time_limit must be",
        "node 'a': demand is NaN",
        "node 'b': demand is not finite",
        "node 'c': demand is too large",
        "edges ('s', 'a'), ('b', 'c'): weight is negative",
        "edge ('s', 'b'): weight is not a number",
        "edge ('a', 'b'): weight is not finite",
        "edge ('s', 'b'): capacity is negative",
        "edge ('a', 'b'): capacity is not a number",
        "edge ('b', 'c'): switchable is neither True nor False",
        "disconnected: no path leads from node 's' to 'alone'",
        "not switchable form a loop, at ('a', 'b')",
    ]:
        assert fault in str(error.value)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (graph_of({0: 3, 1: -2}, [(0, 1)]), "unbalanced: its nodes demand 2 and supply 3"),
        (graph_of({0: 0, 1: -1e-30}, [(0, 1)]), "unbalanced"),
        (triangle().to_directed(), "directed.*to_undirected"),
        ([(0, 1)], "must be a networkx Graph or MultiGraph, not list"),
    ],
)
def test_an_unbalanced_or_wrong_kind_of_graph_is_refused(graph, message):
    with pytest.raises(fp.ForwardError, match=message):
        fp.solve(graph)


@pytest.mark.slow
def test_solve_does_not_import_pandapower():
    script = (
        "import sys, networkx, forward_pp; forward_pp.solve(networkx.path_graph(2));"
        "sys.exit('pandapower' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
