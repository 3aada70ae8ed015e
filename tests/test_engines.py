"""One suite for every engine: the protocol, and each search on it against brute force."""

from dataclasses import replace
from functools import partial

import brute_force
import numpy as np
import pandas as pd
import pytest
from nets import random_net, with_band, with_sequence_data
from runpp_engine import RunppEngine

from forward_pp.engines.protocol import LOSS, UNSERVED, VIOLATION, Moves, move_to
from forward_pp.model.isolation import Outage, isolation_of, ready_to_restore
from forward_pp.model.switching import CLOSED, DETACHED
from forward_pp.pipeline.task import read
from forward_pp.search.objective import Objective, best_of, least_loss, most_load
from forward_pp.search.optimise import Options, optimise
from forward_pp.search.ordering import order_transfers
from forward_pp.search.restoration import restore_supply


def own_engine(grid, states, weighted_load=None):
    return grid.engine(states, weighted_load=weighted_load)


# Each with its phases, and its accuracy. In a balanced net, each phase adds the same violation.
ENGINES = {
    "balanced": (own_engine, 1, 1e-6),
    "three-phase": (own_engine, 3, 3e-4),
    "runpp": (RunppEngine, 1, 1e-6),
}


@pytest.fixture(params=ENGINES)
def kind(request):
    return ENGINES[request.param]


@pytest.fixture
def make(kind):
    return kind[0]


@pytest.fixture
def grid_of(kind):
    return lambda net: read(with_sequence_data(net), three_phase=kind[1] == 3).grid


@pytest.fixture(params=[1, 2])
def net(request):
    net = with_band(random_net(request.param, buses=6, ties=2), 0.97)
    net.line["max_i_ka"] = np.linspace(0.2, 0.06, len(net.line))
    return net


def truth(net, states):
    solved = brute_force.solve_all(net, (states == CLOSED)[None])
    return np.ravel([solved.unserved_mw, solved.violation, solved.loss_mw])


def test_a_move_costs_what_it_was_priced_at_and_pricing_changes_nothing(kind, make, grid_of, net):
    grid = grid_of(net)
    given, lines = grid.switching.initial_states, np.arange(len(net.line))
    engine = make(grid, given, grid.load_mw)
    flipped = np.where(given == CLOSED, DETACHED, CLOSED).astype(np.int8)
    moves = Moves(np.c_[lines, lines], np.c_[flipped, flipped])
    prices = engine.evaluate(moves)
    assert engine.metrics == pytest.approx(truth(net, given) * [1, kind[1], 1], abs=kind[2])
    assert (engine.work(moves) > 0).all()
    for move, price in enumerate(prices):
        move_to(engine, states := moves.applied(move, given))
        assert engine.metrics == pytest.approx(price, abs=kind[2] / 3)
        assert price == pytest.approx(truth(net, states) * [1, kind[1], 1], abs=kind[2])
        assert (engine.vm_pu[0] > 0).tolist() == grid.supplied(states).tolist()
        assert engine.on_violated_feeder.any() == (price[VIOLATION] > 1e-7)
        assert engine.on_violated_feeder[engine.readings.of_rating[0].max(axis=0) > 1].all()


@pytest.mark.parametrize("three_phase", [False, True])
def test_several_load_cases_give_the_mean_loss_and_the_summed_violation(three_phase, net):
    p_mw = pd.DataFrame(np.array([0.3 * net.load.p_mw, net.load.p_mw, 1.2 * net.load.p_mw[::-1]]))
    task = read(with_sequence_data(net), three_phase=three_phase, profiles={("load", "p_mw"): p_mw})
    given, lines = task.before.states, np.arange(len(net.line))
    engine = task.grid.engine(given, task.cases.injections(task.cases.all))
    moves = Moves(
        lines[:, None], np.where(given == CLOSED, DETACHED, CLOSED).astype(np.int8)[:, None]
    )
    for move, found in enumerate(engine.evaluate(moves)):
        by_case = []
        for _, powers in p_mw.iterrows():
            net.load["p_mw"] = powers
            by_case.append(truth(net, moves.applied(move, given)))
        _, violation, loss_mw = np.sum(by_case, axis=0) * [1, 3 if three_phase else 1, 1 / 3]
        assert found[[VIOLATION, LOSS]] == pytest.approx(
            [violation, loss_mw], abs=1e-3 if three_phase else 1e-6
        )


def test_the_search_finds_the_best_configuration(make, grid_of, net):
    grid = grid_of(net)
    found = optimise(grid.topology(), partial(make, grid), grid.nodes.snapshot, Options())
    solved = brute_force.solve_all(net, brute_force.spanning_trees(net))
    best = brute_force.best(solved.violation, solved.loss_mw)
    assert truth(net, found.states)[LOSS] == pytest.approx(solved.loss_mw[best])


@pytest.mark.slow
def test_the_search_follows_another_objective(make, grid_of, net):
    class MostLoss(Objective):
        def __call__(self, metrics, operations):
            return np.c_[np.round(metrics[:, UNSERVED]), -metrics[:, LOSS]]

    grid = grid_of(net)
    options = Options(objective=MostLoss(least_loss.weights))
    found = optimise(grid.topology(), partial(make, grid), grid.nodes.snapshot, options)
    solved = brute_force.solve_all(net, brute_force.spanning_trees(net))
    assert truth(net, found.states)[LOSS] == pytest.approx(solved.loss_mw.max())


@pytest.mark.slow
def test_restoration_brings_back_the_most_load(make, grid_of, net):
    net.line["max_i_ka"], net.bus["min_vm_pu"] = [1.0] * 5 + [0.06] * 2, 0.5
    grid = grid_of(net)
    switching = isolation_of(
        replace(grid, switching=ready_to_restore(grid)), Outage(np.array([1]), np.array([], int))
    ).switching
    engine = make(grid, switching.initial_states, grid.load_mw)
    best = restore_supply(
        replace(grid, switching=switching), engine, grid.nodes.snapshot, grid.load_mw, Options()
    ).best
    solved = brute_force.solve_all(net, brute_force.forests(net, without=1))
    spared = brute_force.lit_buses(net, solved.closed)[
        :, grid.supplied(switching.initial_states)
    ].all(axis=1)
    least = solved.unserved_mw[spared & (solved.violation == 0)].min()
    assert truth(net, best)[[UNSERVED, VIOLATION]] == pytest.approx([least, 0])


@pytest.mark.slow
def test_a_plan_reaches_its_target_and_leaves_nobody_dark(make, grid_of, net):
    grid = grid_of(net)
    topology, states = grid.topology(), grid.switching.initial_states.copy()
    target = topology.states(
        max(brute_force.spanning_trees(net), key=lambda tree: tree[-2:].sum())[topology.branch]
    )
    for transfer in order_transfers(
        topology, partial(make, grid, states.copy()), target, grid.load_mw, 24
    ):
        states[list(transfer.branches)] = target[list(transfer.branches)]
        assert truth(net, states)[UNSERVED] == 0
    assert (states == target).all() and (target != grid.switching.initial_states).any()


@pytest.mark.parametrize(
    ("objective", "holder", "rival", "rival_wins"),
    [
        (least_loss, (0, 0.1, 1, 0), (0, 0, 2, 4), True),
        (least_loss, (0, 0.1, 1, 0), (0, 0.1 - 5e-7, 2, 0), False),
        (least_loss, (0, 0, 1, 0), (0, 0, 1 - 1e-8, 2), False),
        (least_loss, (0, 0, np.nan, 0), (0, 9, 9, 9), True),
        (most_load, (2, 0, 1, 1), (1, 0, 9, 9), True),
        (most_load, (2, 0, 1, 1), (1, 0.1, 1, 1), False),
        (most_load, (1, 0, 1, 3), (1, 0, 9, 2), True),
    ],
)
def test_what_is_better(objective, holder, rival, rival_wins):
    best = best_of(objective, [holder, rival], lambda one: (np.array(one[:3], float), one[3]))
    assert (best is rival) == rival_wins
