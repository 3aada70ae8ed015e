"""Outages with generators, long profiles, other objectives and little time, held to pandapower."""

import copy

import brute_force
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from nets import (
    load_named,
    open_ring,
    random_net,
    replay,
    runpp_violation,
    with_band,
    with_reliability_data,
    with_sequence_data,
    with_tight_limits,
)

import forward_pp as fp


def in_case(net, profiles, case, result=None):
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        net[table][column] = frame.loc[case]
    for one in result.curtailed.itertuples() if result else ():
        net[one.element_type].loc[one.element_index, "scaling"] = one.share
    return net


@pytest.mark.parametrize("objective", ["operations", "loss"])
def test_one_output_share_holds_the_limits_in_every_load_case(objective):
    net = with_band(open_ring(r=2.0), 0.9, 1.02)
    pp.create_sgen(net, 1, 0.0)  # idle as stored
    profiles = {
        ("sgen", "p_mw"): pd.DataFrame([0.0, 5.0], ["evening", "noon"]),
        ("load", "p_mw"): pd.DataFrame([[1.0] * 5, [0.5] * 5], ["evening", "noon"]),
    }
    result = fp.restore(net, lines=[0], profiles=profiles, objective=objective)
    assert result.feasible and result.unserved_mw == 0
    assert result.curtailed.p_mw.tolist() == [5.0] and 0 < result.curtailed.share[0] < 1
    for case in ("evening", "noon"):
        assert runpp_violation(in_case(net, profiles, case, result)) < 1e-6
    more = in_case(net, profiles, "noon", result)
    more.sgen["scaling"] += 0.002
    assert runpp_violation(more) > 1e-6


def test_a_generator_on_one_phase_is_curtailed_for_that_phase():
    net = with_sequence_data(with_band(open_ring(), 0.9, 1.02))
    pp.create_asymmetric_sgen(net, 1, p_a_mw=1.5)
    assert fp.restore(net, lines=[0], apply=False).curtailed.empty
    result = fp.restore(net, lines=[0], three_phase=True)
    net.asymmetric_sgen["scaling"] = result.curtailed.share
    pp.runpp_3ph(net)
    assert result.feasible and net.res_bus_3ph.vm_a_pu.max() == pytest.approx(1.02, abs=1e-3)


def test_a_long_profile_has_a_worst_hour_that_the_total_demand_hides():
    net = open_ring(max_i_ka=0.3)
    net.line.loc[4, "max_i_ka"] = 0.1
    p_mw = pd.DataFrame(np.full((40, 5), 0.6))
    p_mw.loc[3], p_mw.loc[4], p_mw.loc[17] = (
        0.1,
        [0.6, 0.6, 0.6, 0.6, 2.5],
        [2.2, 0.6, 0.6, 0.6, 0.1],
    )
    profiles, before = {("load", "p_mw"): p_mw}, copy.deepcopy(net)
    result = fp.restore(net, lines=[0], profiles=profiles)
    assert result.feasible and result.unserved.index.tolist() == [1]
    assert result.unserved_mw == pytest.approx(p_mw[0].mean()) and 17 in result.checked_steps
    assert runpp_violation(in_case(net, profiles, 17)) == 0
    assert result.operations.interrupted_mw.max() == pytest.approx(p_mw.sum(axis=1).max())
    row = fp.outage_study(before, index=[0], profiles=profiles).loc[0]
    assert (row.unserved_mw, row.loss_mw) == pytest.approx((result.unserved_mw, result.loss_mw))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_restoration_for_saidi_is_the_most_reliable_one(seed):
    net = with_reliability_data(random_net(seed, buses=6, ties=3), seed)
    net.load["scaling"], found = 0.2, []
    for closed in brute_force.spanning_trees(net):
        if not closed[1]:
            other = copy.deepcopy(net)
            other.line["in_service"], other.line["switchable"] = closed, net.line.index != 1
            found.append(fp.reliability(other).saidi_h)
    fp.restore(net, lines=[1], objective="saidi")
    assert np.ptp(found) > 0.01 and fp.reliability(net).saidi_h == pytest.approx(min(found))


def test_when_time_is_out_every_study_still_answers_within_the_limits_and_says_so():
    net = load_named("case33bw")
    result = fp.restore(net, lines=[1], time_limit=1e-9, apply=False)
    assert result.feasible and "time_limit" in result.findings.kind.tolist()
    assert runpp_violation([*replay(net, result.operations)][-1][1]) == 0
    profiles = {("load", "p_mw"): pd.DataFrame([net.load.p_mw] * 2, [0, 1])}
    budgets = fp.trade_off(net, 4, time_limit=1e-9)
    assert budgets.feasible.all() and budgets.notes.str.contains("time limit").all()
    # A row that pandapower confirms is searched again, and may then have time to finish.
    for table in (
        fp.outage_study(net, index=[1], time_limit=1e-9),
        fp.reconfigure_steps(net, profiles, time_limit=1e-9),
    ):
        assert table.feasible.all() and not table.error.any()


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 10**6))
@example(48)  # shedding a generator's bus would hold the voltage, but curtailing does it too
def test_more_operations_or_planned_work_never_supply_less(seed):
    random, net = np.random.default_rng(seed), random_net(seed, buses=9, ties=2)
    pp.create_sgens(net, random.choice(range(1, 9), 3), random.uniform(0.5, 2.5, 3))
    with_tight_limits(net, random).bus["max_vm_pu"] = net.res_bus.vm_pu.max() + 0.002
    line = int(random.integers(8))
    results = [fp.restore(net, line, max_operations=most, apply=False) for most in (1, 2, None)]
    unserved = [one.unserved_mw for one in results if one.operations.violation.iloc[-1] == 0]
    unserved.append(fp.isolate(net, line).unserved_mw)
    assert (np.diff(unserved) < 1e-9).all()
