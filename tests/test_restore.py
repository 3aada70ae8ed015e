"""Restoration after a fault, and the study of every outage."""

import copy

import brute_force
import numpy as np
import pandapower as pp
import pytest
import simbench
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    assert_same_tables,
    loops_with_a_line,
    random_net,
    replay,
    ring,
    runpp_loss,
    runpp_violation,
    steps,
    with_switches,
    with_tight_limits,
)

import forward_pp as fp


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([None, None, None, 1, 2, 3, 4]))
def test_restorations_match_brute_force(seed, budget):
    random = np.random.default_rng(seed)
    net = with_tight_limits(random_net(seed, buses=9, ties=3, slacks=1 + seed % 2), random)
    fault = int(random.integers(4))
    every = brute_force.solve_all(net, brute_force.forests(net, without=fault))
    operations = (every.closed != net.line.in_service.to_numpy()).sum(axis=1)
    barred = (every.violation > 1e-9) | (operations > (budget or np.inf))
    isolated = net.line.in_service.to_numpy() & (net.line.index != fault)
    spared = brute_force.lit_buses(net, isolated[None])
    barred |= (spared & ~brute_force.lit_buses(net, every.closed)).any(axis=1)
    best = brute_force.best(1.0 * barred, every.unserved_mw, operations, every.loss_mw)

    result = fp.restore(net, [fault], max_operations=budget, seed=seed)
    assert result.feasible
    assert result.unserved_mw == pytest.approx(every.unserved_mw[best])
    assert len(result.operations) == operations[best]
    assert result.loss_mw == pytest.approx(every.loss_mw[best], rel=1e-5, abs=1e-12)


def test_every_outage_of_case33bw(named):
    net = named("case33bw")
    table = fp.outage_study(net)
    assert_same_tables(net, named("case33bw"))
    assert table.index.tolist() == net.line.index.tolist()
    assert (table.error == "").all()
    assert table.index[table.unserved_mw > 0].tolist() == [0, 1, 28]
    assert (table.load_lost_mw > 0).sum() == 32
    assert table.load_lost_mw[0] == pytest.approx(net.load.p_mw.sum())
    assert table.binding_limit[0] == "no other supply"
    assert (
        table.binding_limit[[1, 28]].str.match(r"min_vm_pu of bus \d+, which would be at 0").all()
    )
    assert table.feasible.all()
    assert table.min_vm_pu.min() >= 0.9
    assert fp.restore(net, 21).operations.action.tolist().count("close") == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("case33bw", {"lines": [1]}),
        ("case33bw", {"lines": [21, 8]}),
        ("mv_oberrhein", {"lines": [72]}),
        ("mv_oberrhein", {"trafos": [114]}),
        ("1-MV-rural--0-sw", {"trafos": [0]}),
        ("1-MV-urban--0-sw", {"trafos": [1], "lines": [3]}),
    ],
)
def test_the_fault_is_never_energised_and_nobody_served_is_interrupted(named, name, fault):
    net = named(name)
    result = fp.restore(net, **fault, apply=False)
    isolating = (result.operations.action == "open").cummin().sum()
    lit = []
    for step, state in replay(net, result.operations, after_fault=True):
        if step.Index >= isolating:
            for table, indices in (("line", "lines"), ("trafo", "trafos")):
                loading = state[f"res_{table}"].loading_percent[fault.get(indices, [])]
                assert (loading.fillna(0) == 0).all()
            assert loops_with_a_line(state) <= 1
            lit.append(set(state.res_bus.dropna().index))
    assert all(lit[step] & lit[-1] <= lit[step + 1] for step in range(len(lit) - 1))
    assert lit[0] <= lit[-1] or "the plan sheds" in result.notes[1]
    assert set(result.unserved.index) == set(net.bus.index) - lit[-1]
    assert loops_with_a_line(state) == 0
    assert runpp_loss(state) == pytest.approx(result.loss_mw)
    assert runpp_violation(state) < 1e-6


def test_a_fault_takes_its_whole_section_between_switches():
    #  0 ─── 1 ─s─ 2 ─✗─ 3 ─s─ 4 ─── 5 ╌s╌ 0
    net = ring()
    for bus, line, closed in ((1, 1, True), (3, 3, True), (5, 5, False)):
        pp.create_switch(net, bus, line, "l", closed=closed)
    result = fp.restore(net, lines=[2])
    assert steps(result) == [["open", "switch", 0], ["open", "switch", 1], ["close", "switch", 2]]
    assert result.unserved.index.tolist() == [2, 3]
    assert result.unserved_mw == 2.0
    assert net.res_bus.vm_pu.isna().tolist() == [False, False, True, True, False, False]


def test_a_section_that_reaches_the_slack_is_cut_off_there():
    net = ring()
    pp.create_switches(net, [2, 5], [2, 5], "l", closed=[True, False])
    result = fp.restore(net, lines=[1])
    assert steps(result) == [["open", "line", 0], ["open", "switch", 0], ["close", "switch", 1]]
    assert result.unserved.index.tolist() == [1, 2]


def test_a_fault_on_an_open_tie_is_cut_off_at_its_live_end():
    net = ring()
    net.line.loc[3, "in_service"] = False
    assert steps(fp.restore(with_switches(net), lines=3)) == [
        ["open", "switch", 9],
        ["close", "switch", 11],
    ]
    assert steps(fp.restore(net, lines=3)) == []


def test_an_old_violation_may_stay_but_not_grow():
    net = ring(7)
    net.line.loc[3, "in_service"] = False
    net.line.loc[0, "max_i_ka"] = 0.05
    pp.runpp(net)
    before = net.res_line.loading_percent[0]
    assert before > 100
    assert fp.restore(net, lines=[1], apply=False).unserved_mw == 0
    result = fp.restore(net, lines=[4])
    assert result.unserved_mw == 1.0
    assert not result.feasible
    assert net.res_line.loading_percent[0] == pytest.approx(before)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "at least one element"),
        ({"lines": [1, 99], "trafos": [0]}, "line 99: this is not an index of net.line\n- trafo 0"),
        ({"lines": "1"}, "line '1'"),
        ({"lines": 1, "max_operations": 1}, "at least 2 to isolate"),
    ],
)
def test_bad_faults_are_named(arguments, cause):
    net = with_switches(ring())
    original = copy.deepcopy(net)
    with pytest.raises(fp.ForwardError, match=cause):
        fp.restore(net, **arguments)
    assert_same_tables(net, original)


@pytest.mark.slow
def test_load_stays_off_only_if_the_next_block_would_break_a_limit(monkeypatch):
    # The search's allowance of work then ends before its last gain.
    monkeypatch.setattr("forward_pp.settings.CASES_ALLOWED_FOR", 1)
    net = simbench.get_simbench_net("1-MV-rural--0-sw")
    cases = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    table = fp.outage_study(net, index=[12, 45, 46], profiles=cases)
    assert table.feasible.all() and (table.load_restored_mw > 0).all()
    assert table.binding_limit.str.match(r"min_vm_pu of bus \d+, which would be at 0").all()
