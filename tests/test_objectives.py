"""Aims other than the loss, the trade-off against operations, and the side effects."""

import copy
from dataclasses import replace

import brute_force
import fault_count
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    random_net,
    runpp_loss,
    runpp_violation,
    with_band,
    with_reliability_data,
    with_switches,
)
from pandapower.control import DiscreteTapControl

import forward_pp as fp
from forward_pp.engines.protocol import ENS, SAIFI, move_to
from forward_pp.engines.reliability.engine import indices
from forward_pp.flow.annealer.chain import rank
from forward_pp.flow.annealer.refine import refine_whole
from forward_pp.options import OBJECTIVES as NAMES
from forward_pp.pipeline.task import read
from forward_pp.search.moves import reconfiguring
from forward_pp.settings import Effort


def figures_of(net, start, reliability=fault_count.indices):
    return {
        "loss": runpp_loss(net),
        "loading": pd.concat([net.res_line, net.res_trafo]).loading_percent.max(),
        "voltage": (net.res_bus.vm_pu - 1).abs().max(),
        "operations": (net.line.in_service != start.line.in_service).sum()
        + (net.switch.closed != start.switch.closed).sum(),
        **reliability(net),
    }


def by_the_study(net):
    found = fp.reliability(net)
    return {"saifi": found.saifi, "saidi": found.saidi_h, "ens": found.ens_mwh}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_each_objective_and_random_prices_equal_brute_force(seed):
    random = np.random.default_rng(seed)
    net = with_reliability_data(
        random_net(seed, buses=7, ties=2, slacks=1 + seed % 2, solar=seed > 1), seed
    )
    net.line["max_i_ka"] = random.uniform(0.2, 0.5, len(net.line))
    rows = []
    for closed in brute_force.spanning_trees(net):
        tree = copy.deepcopy(net)
        tree.line["in_service"] = closed
        rows.append({**figures_of(tree, net), "violation": runpp_violation(tree)})
    every = pd.DataFrame(rows)
    dicts = [
        (
            random.random(7) * (random.random(7) < 0.6) / every[list(NAMES)].std().clip(1e-9)
        ).to_dict()
        for _ in range(3)
    ]
    for objective in (*NAMES, *filter(lambda prices: any(prices.values()), dicts)):
        prices = pd.Series({objective: 1.0} if isinstance(objective, str) else objective)
        for budget in (None, 2):
            allowed = every[every.operations <= (budget or np.inf)]
            total = allowed[prices.index] @ prices
            best = brute_force.best(allowed.violation.round(6), total.round(7), allowed.loss)
            result = fp.reconfigure(net, objective=objective, max_operations=budget, apply=False)
            assert result.loss_mw == pytest.approx(allowed.loss.iloc[best]), (objective, budget)
    table = fp.trade_off(net, 4, objective="saidi")
    for budget, row in table.iterrows():
        allowed = every[every.operations <= budget]
        best = brute_force.best(allowed.violation.round(6), allowed.saidi)
        assert row.objective == row.saidi_h == pytest.approx(allowed.saidi.iloc[best])


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_engine_prices_each_move_as_it_turns_out(seed):
    net = with_reliability_data(
        with_switches(random_net(seed, buses=12, ties=3, slacks=2, c=100.0)), seed
    )
    net.load["scaling"] = 0.2
    task = read(net, objective=dict.fromkeys(NAMES, 1.0))
    grid, aim, topology = task.grid, task.objective, task.grid.topology()
    engine = task.engine(grid.nodes.snapshot, start := grid.switching.initial_states)
    moves, _ = reconfiguring(topology, engine, np.ones(len(start), bool))
    for move, priced in enumerate(engine.evaluate(moves)):
        move_to(engine, states := moves.applied(move, start))
        assert priced == pytest.approx(engine.metrics, abs=1e-7)
        assert priced[SAIFI : ENS + 1] == pytest.approx(
            indices(grid, aim.failures, grid.switching.positions(states))
        )


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_annealer_alone_finds_the_least_interruptions_among_reclosers(seed):
    random = np.random.default_rng(seed)
    net = with_reliability_data(random_net(seed, buses=10, ties=4), seed)
    net.load["scaling"] = 0.2
    task = read(net, objective={"saifi": 1.0, "operations": 0.002})
    grid, aim = task.grid, task.objective
    problem = aim.with_extra_costs(
        topology := grid.topology(),
        task.engine(grid.nodes.snapshot, grid.switching.initial_states),
    ).problem
    breaker = problem.faults.breaker | (random.random(problem.faults.breaker.shape) < 0.25)
    problem = replace(
        problem,
        faults=problem.faults._replace(breaker=breaker),
        capacity=np.full(problem.edges, np.inf),
    )
    least = min(
        rank(problem, closed[topology.branch]) for closed in brute_force.spanning_trees(net)
    )
    found = refine_whole(problem, [topology.nearest_tree], seed, np.inf, None, Effort())[0]
    assert rank(problem, found)[1] == pytest.approx(least[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "objective", "known"),
    [
        ("mv_oberrhein", "loading", 78.36),
        ("1-MV-rural--0-sw", "loading", 37.40),
        ("case33bw", "voltage", 0.05871),
        ("case136ma.m", "voltage", 0.03298),
        ("mv_oberrhein", "saidi", 1.4692),
        ("case136ma.m", "saifi", 0.8982),
        ("1-MV-rural--0-sw", "ens", 12.976),
    ],
)
def test_what_long_searches_have_found_is_reached(named, name, objective, known):
    net = named(name)
    assert fp.reconfigure(net, objective=objective).feasible
    assert figures_of(net, net, by_the_study)[objective] <= known * 1.001


def test_a_price_on_operations(named):
    result = fp.reconfigure(named("mv_oberrhein"), objective={"loss": 1000, "operations": 1})
    assert (len(result.operations), round(1000 * result.loss_mw, 3)) == (6, 948.542)


def test_the_trade_off_can_be_replayed(named):
    net = named("case33bw")
    table = fp.trade_off(net, 10)
    assert (1000 * table.loss_mw[2::2]).round(3).tolist() == [
        153.493,
        144.537,
        142.165,
        139.551,
        139.551,
    ]
    assert table.operations.tolist() == [0, 0, 2, 2, 4, 4, 6, 6, 8, 8, 8]
    net.line["in_service"] = ~net.line.index.isin(table.open_lines[4])
    assert [runpp_loss(net), fp.reliability(net).ens_mwh] == pytest.approx(
        [table.loss_mw[4], table.ens_mwh[4]]
    )
    net.line["in_service"] = True
    assert fp.trade_off(net, 6).index.tolist() == [5, 6]
    with pytest.raises(fp.ForwardError, match="at least 5"):
        fp.trade_off(net, 4)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [3, 40])
@pytest.mark.parametrize("objective", ["loading", "voltage"])
def test_with_profiles_the_peak_is_over_all_steps(objective, steps):
    net, random = random_net(3, buses=7, ties=2), np.random.default_rng(steps)
    p_mw = pd.DataFrame(random.uniform(0, 1, (steps, len(net.load))) ** 3)
    trees, peaks = brute_force.spanning_trees(net), []
    for closed in trees:
        grid = read(copy.deepcopy(net)).grid
        injections = [
            grid.nodes.snapshot._replace(demand=np.r_[0, row + 1j * net.load.q_mvar][None, :, None])
            for row in p_mw.values
        ]
        engines = [grid.engine(np.where(closed, 3, 0).astype(np.int8), one) for one in injections]
        peaks.append(
            max(
                one.readings.of_rating.max() if objective == "loading" else 1 - one.vm_pu.min()
                for one in engines
            )
        )
    result = fp.reconfigure(net, objective=objective, profiles={("load", "p_mw"): p_mw})
    reached = result.max_loading_percent / 100 if objective == "loading" else 1 - result.min_vm_pu
    assert reached == pytest.approx(min(peaks), rel=1e-5)


def test_with_tap_control_the_aim_is_that_of_the_controlled_net(named):
    net = with_band(named("mv_oberrhein"), 0.9, 1.1)
    for trafo in net.trafo.index:
        DiscreteTapControl(net, trafo, 1.0, 1.02)
    least_loss = fp.reconfigure(net, run_control=True, apply=False)
    result = fp.reconfigure(net, objective="loading", run_control=True)
    pp.runpp(net, run_control=True)
    assert result.max_loading_percent == pytest.approx(net.res_trafo.loading_percent.max())
    assert result.max_loading_percent < 0.9 * least_loss.max_loading_percent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"objective": "cost"}, "objective must be one of"),
        ({"objective": ["loss"]}, "objective must be one of"),
        ({"objective": {}}, "at least one price"),
        ({"objective": {"los": 1}}, "'los' is not one of"),
        ({"objective": {"loss": -1}}, "the price of 'loss' must be"),
        ({"objective": {"ens": np.nan}}, "the price of 'ens' must be"),
        ({"objective": "saidi", "method": "exact"}, "method 'exact' knows only the loss"),
        ({"objective": "saidi", "method": "forward"}, "method 'forward' knows only the loss"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, cause):
    with pytest.raises(fp.ForwardError, match=cause):
        fp.reconfigure(fp.cases.ieee13(), **options)


def test_a_loading_needs_ratings(named):
    net = named("case33bw")
    net.line["max_i_ka"] = np.nan
    with pytest.raises(fp.ForwardError, match="needs ratings"):
        fp.reconfigure(net, objective="loading")


def test_the_summary_tells_the_side_effects(named):
    net = named("mv_oberrhein")
    result = fp.reconfigure(net)
    text, feeders = str(result), result.feeders
    assert f"Most loaded: trafo {net.res_trafo.loading_percent.idxmax()} " in text
    assert f"Worst voltage: bus {(net.res_bus.vm_pu - 1).abs().idxmax()} " in text
    assert "Interruptions (SAIFI) rise by 13 %" in text and "from 85.5 % to 94.5 %" in text
    assert (
        "6 operations of the 10 would give 96 % of the loss saving" in text and "Model" not in text
    )
    assert feeders.customers.sum() == feeders.initial_customers.sum() == len(net.load)
    assert feeders.load_mw.sum() == pytest.approx(net.res_load.p_mw.sum())
    assert feeders.length_km.sum() == pytest.approx(net.line.length_km.sum())
    assert feeders.loss_mw.sum() == pytest.approx(net.res_line.pl_mw.sum())
    assert feeders.min_vm_pu.min() == result.min_vm_pu
    assert feeders.max_loading_percent.max() == net.res_line.loading_percent.max()
