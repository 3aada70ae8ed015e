"""Fault levels as limits, against pandapower's calc_sc."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from brute_force import spanning_trees
from nets import random_net, replay, runpp_loss, with_band, with_fault_data
from pandapower.shortcircuit import calc_sc
from test_control_room import steps, street, substation

import forward_pp as fp
from forward_pp.adapter import fault_levels
from forward_pp.pipeline.task import read

pytestmark = pytest.mark.filterwarnings("ignore")


def currents(net, case):
    calc_sc(net := copy.deepcopy(net), fault="3ph" if case == "max" else "2ph", case=case)
    return net.res_bus_sc.ikss_ka


@pytest.mark.parametrize("seed", range(3))
def test_the_searchs_currents_are_calc_scs_in_meshes_and_behind_transformers(seed):
    net = random_net(seed, buses=14, ties=10, slacks=2, solar=True)
    net.line["in_service"] |= np.random.default_rng(seed).random(len(net.line)) < seed / 2
    low = pp.create_bus(net, 0.4)
    pp.create_transformer_from_parameters(net, 5, low, 0.63, 10.5, 0.4, 1, 6, 0, 0)
    pp.create_sgen(net, low, 0.1)
    machine = {"vn_kv": 10.5, "sn_mva": 3.0, "xdss_pu": 0.2, "rdss_ohm": 0.1, "cos_phi": 0.8}
    pp.create_gen(net, 7, 0.5, **machine)
    pp.create_motor(
        net, 8, 0.5, 0.9, 95, lrc_pu=5, vn_kv=10, rx=0.1, cos_phi_n=0.9, efficiency_n_percent=95
    )
    grid = read(with_fault_data(net), fault_levels=True).grid
    found = grid.fault_levels.currents(grid.switching.initial_states)
    np.testing.assert_allclose(found.highest[grid.nodes.of_bus], currents(net, "max"), rtol=1e-8)
    np.testing.assert_allclose(found.lowest[grid.nodes.of_bus], currents(net, "min"), rtol=1e-8)


def lowest_by_feeder(net):
    ka, lines = currents(net, "min"), net.line[net.line.in_service]
    graph, found = pp.topology.create_nxgraph(net, nogobuses=[0]), {}
    for line in lines[(lines.from_bus == 0) | (lines.to_bus == 0)].itertuples():
        buses = pp.topology.connected_component(graph, line.from_bus + line.to_bus)
        found[line.Index] = ka[[*buses]].min()
    return found


@pytest.mark.parametrize("few_buses", [300, 0], ids=["every bus", "those that matter"])
def test_the_least_loss_that_protection_can_see_equals_brute_force(few_buses, monkeypatch):
    monkeypatch.setattr(fault_levels, "FEW_BUSES", few_buses)
    net = with_fault_data(with_band(random_net(3, buses=7, ties=2), 0.8))
    before, losses = lowest_by_feeder(net), {True: [], False: []}
    net.line["min_ikss_ka"] = net.line.index.map(lambda line: 0.95 * before.get(line, np.nan))
    for closed in spanning_trees(net):
        trial = copy.deepcopy(net)
        trial.line["in_service"] = closed
        is_short = any(ka < net.line.min_ikss_ka[at] for at, ka in lowest_by_feeder(trial).items())
        losses[is_short].append(runpp_loss(trial))
    assert min(losses[True]) < min(losses[False])
    assert "min_ikss_ka of line" in fp.reconfigure(net, apply=False).unchecked[-1]
    result = fp.reconfigure(net, fault_levels=True)
    assert result.feasible and result.loss_mw == pytest.approx(min(losses[False]))
    assert result.feeders.initial_min_ikss_ka.dropna().to_dict() == pytest.approx(before)
    assert result.feeders.min_ikss_ka.dropna().to_dict() == pytest.approx(lowest_by_feeder(net))


@pytest.mark.parametrize("rating_ka", [10.0, 25.0])
def test_a_plan_opens_first_rather_than_pass_a_rating(rating_ka):
    net = substation()
    net.bus["max_ikss_ka"] = [np.nan, rating_ka, rating_ka]
    result = fp.isolate(net, trafos=[0], fault_levels=True, apply=False)
    for step, solved in replay(net, result.operations):
        assert step.max_ikss_ka == pytest.approx(currents(solved, "max")[1:].max())
        assert step.max_ikss_ka < rating_ka
    assert not result.unserved_mw and "not checked" not in str(result)
    assert ("would exceed a short-circuit rating" in str(result)) == (rating_ka < 20)
    assert ("parallels trafo 0 and trafo 1" in str(result)) == (rating_ka > 20)


@pytest.mark.slow
@pytest.mark.parametrize(("line", "near", "far"), [(1, 7, 1), (4, 4, 10)])
def test_a_cables_far_end_is_switched_outside_the_interruption(line, near, far):
    normal = with_fault_data(street(tie=2 if line == 4 else 3))
    [tie] = normal.switch.index[~normal.switch.closed]
    normal.bus["max_ikss_ka"] = 1.01 * currents(normal, "max")
    net = copy.deepcopy(normal)
    there = fp.isolate(net, lines=[line], fault_levels=True)
    assert steps(there) == [("open", near), ("close", tie), ("open", far)]
    back = fp.switch_to(net, normal, fault_levels=True)
    assert steps(back) == [("close", far), ("open", tie), ("close", near)]
    assert (there.operations.interrupted_mw > 0).tolist() == [True, False, False]
    assert (back.operations.interrupted_mw > 0).tolist() == [False, True, False]


def test_a_transformers_high_side_is_switched_outside_the_interruption():
    normal = substation()
    normal.bus["max_ikss_ka"] = [np.nan, 10.0, 10.0]
    there = fp.isolate(net := copy.deepcopy(normal), trafos=[0], fault_levels=True)
    assert steps(there) == [("open", 1), ("close", 4), ("open", 0)]
    back = fp.switch_to(net, normal, fault_levels=True)
    assert steps(back) == [("close", 0), ("open", 4), ("close", 1)]


def test_a_restoration_leaves_dark_what_protection_would_not_see():
    net = with_fault_data(street())
    full = fp.restore(net, lines=[0], fault_levels=True, apply=False)
    net.line.loc[5, "min_ikss_ka"] = 1.01 * full.feeders.min_ikss_ka[5]
    result = fp.restore(net, lines=[0], fault_levels=True, apply=False)
    assert result.feasible and result.unserved.index.tolist() == [1]
    table = fp.outage_study(net, index=[0], fault_levels=True)
    assert table.binding_limit[0].startswith(
        "min_ikss_ka of line 5, which would head a feeder whose lowest fault current"
    )


def test_a_target_that_passes_a_rating_breaks_a_limit(tmp_path):
    net, target = substation(), substation()
    net.bus["max_ikss_ka"], target.switch["closed"] = [np.nan, 10.0, np.nan], True
    result = fp.switch_to(net, target, fault_levels=True)
    [broken] = result.violations.itertuples()
    assert broken.limit == "max_ikss_ka" and broken.value == pytest.approx(currents(net, "max")[1])
    result.report(tmp_path / "report.html")
    assert f"{broken.value:.2f} kA" in (tmp_path / "report.html").read_text("utf-8")


def test_one_error_lists_all_the_missing_data():
    net = street()
    pp.create_sgen(net, 2, 1.0)
    with pytest.raises(fp.ForwardError) as refused:
        fp.reconfigure(net, fault_levels=True)
    needed = ("s_sc_max_mva", "rx_max", "s_sc_min_mva", "rx_min", "endtemp_degree", "sn_mva", "k")
    assert all(f"need {column}," in str(refused.value) for column in needed)


def test_a_generator_without_current_source_is_counted_and_the_result_says_so():
    pp.create_sgen(net := street(), 2, 0.5)
    with_fault_data(net)
    assert "current_source" not in str(fp.reconfigure(net, fault_levels=True))
    net.sgen["current_source"] = None
    result = fp.reconfigure(net, fault_levels=True)
    assert "current_source is empty for sgen 0" in str(result)
    net.sgen["current_source"] = True
    assert f"-> {currents(net, 'max').max():.2f} kA" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("study", [fp.outage_study, fp.hosting_capacity, fp.reconfigure_steps])
@pytest.mark.parametrize(
    ("fault_levels", "gap"),
    [(False, "max_ikss_ka of bus 1, as"), (True, "the fault current of storage 0")],
)
def test_rows_that_pandapower_has_not_confirmed_also_say_what_was_not_checked(
    study, fault_levels, gap, named
):
    net = with_fault_data(named("case33bw"))
    net.bus.loc[1, "max_ikss_ka"] = 100.0
    pp.create_storage(net, 2, 0.01, 1.0)
    p_mw = pd.DataFrame(np.outer(np.linspace(0.5, 1, 8), net.load.p_mw))
    table = study(net, profiles={("load", "p_mw"): p_mw}, fault_levels=fault_levels)
    assert not table.confirmed.all()
    assert table.unchecked.str.contains(gap).all()
