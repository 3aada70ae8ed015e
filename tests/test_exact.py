"""The exact model against brute force, and how it stops."""

import math
import signal
import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandapower.networks as pn
import pyscipopt
import pytest
from graphs import (
    configurations,
    graph_of,
    is_configuration,
    optimum,
    price,
    problem_of,
    problems,
    random_problem,
    small_world,
    tight_small_world,
)
from hypothesis import example, given, settings
from hypothesis import strategies as st

import forward_pp as fp
from forward_pp.flow import tree
from forward_pp.flow.paper.forward import forward
from forward_pp.flow.paper.islander import islands
from forward_pp.flow.problem import Problem
from forward_pp.flow.proofs import exact
from forward_pp.flow.proofs.bound import lower_bound
from forward_pp.flow.proofs.cone_model import ConeModel, SolverReport
from forward_pp.flow.proofs.exact import solve_exactly

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def check(problem, proof, best):
    if best == math.inf:
        assert proof.infeasible and not proof.optimal and proof.closed is None
    else:
        assert proof.optimal and not proof.infeasible
        assert is_configuration(problem, proof.closed)
        assert price(problem, proof.closed) == pytest.approx(best, rel=1e-6, abs=1e-20)
        assert proof.bound == pytest.approx(best, rel=2e-6, abs=1e-20)


@quick
@given(problems(columns=2) | problems(columns=2, capacities=True), st.booleans())
def test_exact_equals_brute_force_warm_or_cold(problem, warm):
    start = next(configurations(problem)) if warm else None
    check(problem, solve_exactly(problem, islands(problem), start), optimum(problem))


def wide_problem(seed):
    """Costs over up to 16 orders of magnitude, and demands over up to 8."""
    rng = np.random.default_rng([seed, 7])
    nodes, loops, columns = (int(rng.integers(*span)) for span in ((4, 10), (2, 6), (1, 3)))
    problem = random_problem(seed, nodes, loops, columns=columns)
    cost_orders, demand_orders = rng.choice([4, 8, 8, 12, 16]), rng.choice([1, 1, 3, 6, 8])
    values = -(10 ** rng.uniform(0, demand_orders, problem.values.shape))
    if rng.random() < 0.6:
        values *= np.sign(-problem.values)
    source = rng.integers(nodes)
    values[source] = 0
    values[source] = -values.sum(axis=0)
    cost = 10 ** rng.uniform(-cost_orders / 2, cost_orders / 2, problem.edges)
    problem = replace(problem, cost=cost, values=values)
    if rng.random() >= 0.35:
        return problem
    trees = list(configurations(problem))
    flow = np.linalg.norm(tree.flows(problem, trees[rng.integers(len(trees))]), axis=1)
    capacity = np.where(flow > 0, flow * rng.choice([1, 1.05, 2]), rng.choice(flow, problem.edges))
    return replace(problem, capacity=np.where(rng.random(problem.edges) < 0.4, np.inf, capacity))


def ranked(problem):
    return sorted(configurations(problem), key=partial(price, problem))


@pytest.mark.slow
@quick
@given(st.integers(0, 2**32))
@example(218)  # each of these draws a false proof from a model that is scaled with less care
@example(468)
@example(851)
@example(2751)
def test_numbers_of_any_size_are_proved_right_from_any_start(seed):
    problem = wide_problem(seed)
    trees = ranked(problem)
    best = price(problem, trees[0])
    second = next((each for each in trees if price(problem, each) > best * 1.00001), trees[-1])
    for start in (second, trees[-1], None):
        check(problem, solve_exactly(problem, islands(problem), start), best)


def lie(monkeypatch, bound):
    """Have SCIP claim this bound, and find nothing."""
    monkeypatch.setattr(ConeModel, "solve", lambda *_: SolverReport([], bound, True))


@pytest.mark.parametrize("rival", ["start", "exchange", "search"])
def test_a_proof_that_a_known_tree_refutes_is_dropped(rival, monkeypatch):
    problem = problem_of(small_world(7, seed=0))
    trees = ranked(problem)
    best, second = (price(problem, each) for each in trees[:2])
    neighbour = next(each for each in trees if (each != trees[0]).sum() == 2)
    start = {"start": trees[0], "exchange": neighbour, "search": trees[-1]}[rival]
    if rival != "search":
        monkeypatch.setattr(exact, "refine", lambda *_, **__: [])
    lie(monkeypatch, second)
    proof = solve_exactly(problem, islands(problem), start)
    assert not proof.optimal and not proof.infeasible
    assert price(problem, proof.closed) == pytest.approx(best)
    assert lower_bound(problem) <= proof.bound < best


@pytest.mark.parametrize("feasible_start", [True, False])
def test_infeasibility_that_a_known_tree_refutes_is_dropped(feasible_start, monkeypatch):
    problem = problem_of(tight_small_world(7, seed=0))
    trees = ranked(problem)
    assert price(problem, trees[-1]) == math.inf
    lie(monkeypatch, math.inf)
    proof = solve_exactly(problem, islands(problem), trees[0 if feasible_start else -1])
    assert not proof.optimal and not proof.infeasible
    assert proof.bound <= optimum(problem) <= price(problem, proof.closed) < math.inf


@pytest.mark.parametrize(("flow", "cost"), [(1e-9, 1e-6), (1e9, 1e9), (1e-6, 1e12), (1e6, 1e-12)])
def test_units_do_not_decide(flow, cost):
    problem = problem_of(small_world(7, seed=0))
    scaled = replace(problem, values=problem.values * flow, cost=problem.cost * cost)
    proof = solve_exactly(scaled, islands(scaled), None)
    assert proof.optimal
    assert price(problem, proof.closed) == pytest.approx(optimum(problem))


def test_a_capacity_missed_by_less_than_scips_tolerance_is_missed():
    graph = graph_of({"s": 3, "a": -1, "b": -2}, [("s", "a"), ("s", "b", 1, 2 - 1e-7), ("a", "b")])
    problem = problem_of(graph)
    check(problem, solve_exactly(problem, islands(problem), None), 13)


@pytest.mark.parametrize("seed", range(5))
def test_scip_accepts_the_warm_start(seed):
    island = max(islands(random_problem(seed, 20, 8, columns=2)), key=lambda p: len(p.edges))[0]
    start = forward(island, islands(island))
    cost = tree.cost(island, start)
    cone = ConeModel(pyscipopt, island, cost, math.inf)
    cone.start_from(start)
    (solution,) = cone.model.getSols()
    assert cone.model.checkSol(solution, original=True)
    assert cone.model.getSolObjVal(solution) * cone.cost_unit == pytest.approx(cost)


@pytest.mark.slow
def test_case33bw_is_proved_in_silence(capfd):
    net = pn.case33bw()
    values = np.zeros((33, 2))
    values[net.load.bus] = -net.load[["p_mw", "q_mvar"]].to_numpy()
    values[0] = -values.sum(axis=0)
    ends = net.line[["from_bus", "to_bus"]].to_numpy(np.int64)
    cost = net.line.r_ohm_per_km.to_numpy()
    problem = Problem(ends, cost, np.full(37, np.inf), np.ones(37, dtype=bool), values)
    start = net.line.in_service.to_numpy()
    tree.cost(problem, start)  # compiling may speak
    capfd.readouterr()
    proof = solve_exactly(problem, islands(problem), start)
    assert proof.optimal
    assert np.flatnonzero(~proof.closed).tolist() == [6, 8, 13, 31, 36]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("seconds", [0, 0.5])
def test_a_deadline_leaves_the_start_or_better_and_a_bound(seconds):
    problem = problem_of(small_world(200, seed=0))
    parts = islands(problem)
    start = forward(problem, parts)
    proof = solve_exactly(problem, parts, start, time.monotonic() + seconds)
    assert not proof.optimal and not proof.infeasible
    assert lower_bound(problem) <= proof.bound < tree.cost(problem, proof.closed)
    assert tree.cost(problem, proof.closed) <= tree.cost(problem, start)


def test_a_cold_start_without_time_finds_and_proves_nothing():
    problem = problem_of(small_world(30, seed=0))
    proof = solve_exactly(problem, islands(problem), None, time.monotonic())
    assert proof.closed is None and not proof.optimal and not proof.infeasible


def test_ctrl_c_inside_scip_is_a_keyboard_interrupt(monkeypatch):
    class Interrupted(pyscipopt.Model):
        def optimizeNogil(self):
            def press(model, event):
                signal.raise_signal(signal.SIGINT)

            self.attachEventHandlerCallback(press, [pyscipopt.SCIP_EVENTTYPE.FIRSTLPSOLVED])
            self.optimize()

    monkeypatch.setattr(pyscipopt, "Model", Interrupted)
    with pytest.raises(KeyboardInterrupt):
        fp.solve(small_world(30, seed=0), method="exact", time_limit=60)


def test_without_the_extra_the_error_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(
        fp.ForwardError, match=r'method="exact" needs the package pyscipopt.*\[exact\]'
    ):
        fp.solve(small_world(7, seed=0), method="exact")
