"""`reconfigure` against published optima, brute force and `runpp`."""

import copy
import pickle

import brute_force
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    assert_radial_and_supplied,
    assert_same_tables,
    random_net,
    runpp_loss,
    runpp_violation,
    with_switches,
)

import forward_pp as fp
from forward_pp.runtime import threads

seeds = st.integers(0, 10**6)
STATES = ("res", ("switch", "closed"), ("line", "in_service"))


@pytest.mark.parametrize(
    ("name", "best_kw"),
    [
        ("case33bw", 139.551),
        ("case70da.m", 301.645),
        ("case118zh.m", 869.730),
        ("case136ma.m", 280.193),
        ("case533mt_hi.m", 143.890),
    ],
)
def test_every_seed_reaches_the_published_optimum_and_a_second_call_keeps_it(named, name, best_kw):
    net = named(name)
    for seed in range(10):
        result = fp.reconfigure(net, seed=seed, apply=False)
        assert 1000 * result.loss_mw == pytest.approx(best_kw, rel=1e-4)
    result.apply(net)
    assert_radial_and_supplied(net)
    assert runpp_loss(net) == pytest.approx(result.loss_mw)
    assert fp.reconfigure(net).operations.empty


@pytest.mark.slow
@pytest.mark.parametrize("case", [fp.cases.ieee13, fp.cases.ieee18, fp.cases.ieee33])
def test_the_papers_cases_match_brute_force(case):
    net = case()
    every = brute_force.solve_all(net, brute_force.spanning_trees(net))
    least = every.loss_mw[brute_force.best(every.violation, every.loss_mw)]
    assert fp.reconfigure(net).loss_mw == pytest.approx(least, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "given_kw", "exchange_kw", "margin", "violation"),
    [
        ("mv_oberrhein", 1017.697, 946.462, 1.001, 0),
        ("mv_oberrhein generation", 151.849, 130.386, 1.001, 0),
        ("create_cigre_network_mv", 303.582, 303.502, 1.001, 0.0142),
        ("1-MV-rural--0-sw", 220.481, 154.776, 1.001, 0),
        ("1-MV-urban--0-sw", 294.141, 247.849, 1.001, 0),
        ("1-MV-rural--2-sw", 1199.080, np.inf, 1, 0.0112),
        ("lv_schutterwald", 100.581, 97.073, 1.01, 0),
    ],
)
def test_real_grids_match_branch_exchange(named, name, given_kw, exchange_kw, margin, violation):
    net, original = named(name), named(name)
    result = fp.reconfigure(net)
    assert_same_tables(net, original, but=STATES)
    assert_radial_and_supplied(net)
    assert 1000 * result.initial_loss_mw == pytest.approx(given_kw, abs=1e-3)
    assert 1000 * result.loss_mw <= margin * exchange_kw
    assert result.loss_mw == pytest.approx(runpp_loss(net))
    assert runpp_violation(net) <= violation
    assert result.violations.excess.sum() == pytest.approx(runpp_violation(net))
    assert result.feasible == (violation == 0)
    assert 0 < result.model_bound_mw <= result.model_cost_mw
    again = fp.reconfigure(net)  # among limits that cannot be met, local optima abound
    assert again.operations.empty or not result.feasible
    assert again.violations.excess.sum() <= result.violations.excess.sum()


def test_a_voltage_floor_moves_the_optimum(named):
    net = named("case33bw")
    net.bus["min_vm_pu"] = 0.94
    result = fp.reconfigure(net)
    assert 1000 * result.loss_mw == pytest.approx(139.978, abs=1e-3)
    assert net.res_bus.vm_pu.min() == result.min_vm_pu > 0.94


def test_limits_that_cannot_be_met_are_listed(named):
    result = fp.reconfigure(named("create_cigre_network_mv"))
    (row,) = result.violations.itertuples()
    assert (row.element_type, row.element_index, row.limit) == ("trafo", 0, "max_loading_percent")
    assert (row.allowed, round(row.value, 1), round(row.excess, 3)) == (100, 101.4, 0.014)
    assert "trafo 0 is loaded to 101.41" in str(result)


def limited_net(seed, **shape):
    """A random net whose limits often bind, and sometimes cannot be met."""
    random = np.random.default_rng(seed)
    net = random_net(seed, slacks=1 + seed % 2, solar=seed % 3 == 0, **shape)
    net.bus["min_vm_pu"] = random.uniform(0.93, 0.99)
    net.line["max_i_ka"] = random.uniform(0.08, 0.35, len(net.line))
    return net


@settings(max_examples=30)
@given(seeds, st.sampled_from([None, None, 0, 1, 2, 4, 5]))
def test_limits_and_budgets_match_brute_force(seed, budget):
    net = limited_net(seed, buses=11, ties=4)
    trees = brute_force.spanning_trees(net)
    if budget is not None:
        trees = trees[(trees != net.line.in_service.to_numpy()).sum(axis=1) <= budget]
    every = brute_force.solve_all(net, trees)
    best = brute_force.best(every.violation, every.loss_mw)
    if np.isfinite(every.violation[best]):
        result = fp.reconfigure(net, max_operations=budget)
        assert result.violations.excess.sum() == pytest.approx(every.violation[best], abs=1e-5)
        assert result.loss_mw == pytest.approx(every.loss_mw[best], rel=1e-5)


@pytest.mark.slow
@settings(max_examples=12)
@given(seeds, st.sampled_from([1e-9, None]))
def test_a_radial_supplied_start_is_never_made_worse(seed, time_limit):
    net = with_switches(limited_net(seed, buses=9, ties=4, c=300.0))
    violation, loss = runpp_violation(net), runpp_loss(net)
    fp.reconfigure(net, seed=seed, time_limit=time_limit)
    assert_radial_and_supplied(net)
    assert (round(runpp_violation(net), 6), runpp_loss(net)) <= (round(violation, 6), loss)


@pytest.mark.parametrize(
    ("budget", "kw"), [(0, 202.677), (2, 153.493), (4, 144.537), (6, 142.165), (8, 139.551)]
)
def test_budgets_on_case33bw(named, budget, kw):
    result = fp.reconfigure(named("case33bw"), max_operations=budget)
    assert 1000 * result.loss_mw == pytest.approx(kw, abs=1e-3)
    assert len(result.operations) == budget


def test_a_budget_too_small_names_the_least_that_would_do(named):
    net = named("case33bw")
    net.line["in_service"] = True
    with pytest.raises(fp.ForwardError, match="at least 5"):
        fp.reconfigure(net, max_operations=4)
    assert 1000 * fp.reconfigure(net, max_operations=5).loss_mw == pytest.approx(139.551, abs=1e-3)


@pytest.mark.slow
def test_the_answer_depends_on_the_seed_but_not_on_the_cores(monkeypatch):
    def answer(seed, cores):
        monkeypatch.setattr(threads, "cores", lambda: cores)
        net = fp.cases.watts_strogatz(300, 10, 1)
        fp.reconfigure(net, seed=seed)
        return net.line.in_service.tolist()

    assert answer(1, cores=1) == answer(1, cores=3) != answer(2, cores=3)


def test_forward_alone_comes_as_it_is_and_the_stages_say_what_the_search_adds(named):
    net = named("case33bw")
    refined = fp.reconfigure(net, apply=False)
    alone = fp.reconfigure(net, method="forward")
    assert_radial_and_supplied(net)
    assert alone.stages.index.tolist() == ["FORWARD"]
    assert refined.stages.index.tolist() == ["FORWARD", "search", "AC finish", "proof"]
    assert refined.stages.loss_mw.iloc[[0, -1]].tolist() == [alone.loss_mw, refined.loss_mw]
    assert "202.68 kW -> 139.55 kW, confirmed by runpp" in str(refined)
    assert "not the AC loss" not in str(refined)


def test_a_weight_of_ones_own_steers_forward(named):
    def loss(weight):
        return fp.reconfigure(named("case33bw"), method="forward", weight=weight).loss_mw

    assert loss(lambda edge: edge.meshed_flow) == loss("electrical")
    assert loss(lambda edge: -edge.cost) > loss("electrical")


def test_the_model_cost_is_resistance_times_squared_power():
    net = random_net(0, buses=2, ties=0)
    load, ohm = net.load.iloc[0], net.line.r_ohm_per_km[0]
    expected = ohm * (load.p_mw**2 + load.q_mvar**2) / 10**2
    net.sn_mva = 37.0
    result = fp.reconfigure(net)
    assert result.model_cost_mw == pytest.approx(expected)
    assert result.model_bound_mw == pytest.approx(expected)


def test_exact_also_proves_the_optimum_of_the_lossless_model(named):
    default, exact = (fp.reconfigure(named("case33bw"), method=m) for m in ("refined", "exact"))
    assert exact.loss_mw == pytest.approx(default.loss_mw)
    assert default.model_bound_mw < exact.model_bound_mw == pytest.approx(exact.model_cost_mw)


def test_the_lossless_model_is_not_proved_when_a_voltage_limit_rules_the_models_optimum_out(named):
    net = named("case33bw")
    net.bus["min_vm_pu"] = 0.94
    result = fp.reconfigure(net, method="exact")
    assert result.proved_optimal
    assert result.model_bound_mw < result.model_cost_mw


def test_exact_out_of_time_is_unproved_but_radial():
    net = fp.cases.watts_strogatz(200, 10, 0)
    result = fp.reconfigure(net, method="exact", time_limit=1)
    assert not result.proved_optimal
    assert result.loss_mw <= result.initial_loss_mw
    assert_radial_and_supplied(net)


def test_apply_false_leaves_the_net_and_the_result_applies_later(named):
    net, original = named("mv_oberrhein"), named("mv_oberrhein")
    result = pickle.loads(pickle.dumps(fp.reconfigure(net, apply=False)))
    assert_same_tables(net, original)
    net.load["scaling"] /= 2
    result.apply(net)
    assert (net.switch.closed != original.switch.closed).sum() == len(result.operations)
    assert net.res_line.pl_mw.sum() < result.loss_mw / 2
    solved = copy.deepcopy(net)
    runpp_loss(solved)
    assert np.allclose(net.res_bus, solved.res_bus)
    with pytest.raises(fp.ForwardError, match="not those of the net that was studied"):
        result.apply(named("case33bw"))
