"""Step voltage regulators, and other nets on which runpp needs a good start."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import add_regulator, open_ring, replay, with_band
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import forward_pp as fp


def regulated_ring(vk_percent=0.01, tap=8):
    """The regulator stands at bus 1, at the start of line 1."""
    net = with_band(open_ring(tie=3, r=2.0, x=1.5))
    behind = add_regulator(net, 1, vk_percent, tap)
    net.line.loc[1, "from_bus"] = net.switch.loc[1, "bus"] = behind
    return net


def solved_gently(net):
    """pandapower's own answer, with the regulator's impedance lowered to its value in steps."""
    net, own = copy.deepcopy(net), net.trafo.vk_percent
    for number, floor in enumerate((3, 0.3, 0.03, 0)):
        net.trafo["vk_percent"] = own.clip(lower=floor)
        pp.runpp(net, init="results" if number else "auto")
    return net


@pytest.mark.slow
@pytest.mark.parametrize(("vk_percent", "tap"), [(0.01, 8), (0.01, -6), (0.001, 16), (0.1, 12)])
def test_the_upper_solution_is_found_confirmed_and_left_in_the_net(vk_percent, tap):
    net = regulated_ring(vk_percent, tap)
    before = solved_gently(net)
    result = fp.reconfigure(net)
    assert result.initial_loss_mw == pytest.approx(before.res_ext_grid.p_mw[0] - 5, abs=1e-6)
    after = solved_gently(net)
    assert net.res_bus.vm_pu.tolist() == pytest.approx(after.res_bus.vm_pu.tolist(), abs=1e-7)
    assert result.min_vm_pu == pytest.approx(after.res_bus.vm_pu.min()) and "differ" not in str(
        result
    )


def test_the_result_says_how_to_repeat_it():
    net = regulated_ring()
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(copy.deepcopy(net))
    result = fp.reconfigure(net)
    assert 'use init="results"' in str(result)
    pp.runpp(net, init="results")
    assert net.res_bus.vm_pu.min() == pytest.approx(result.min_vm_pu)
    assert "init=" not in str(fp.reconfigure(regulated_ring(vk_percent=5.0)))


def test_a_collapsed_solution_is_not_believed():
    net = regulated_ring(vk_percent=5.0)
    net.user_pf_options = {"init_vm_pu": [1.0] * 3 + [0.02] + [1.0] * 3, "max_iteration": 50}
    pp.runpp(own := copy.deepcopy(net))
    assert own.res_bus.vm_pu.min() < 0.5
    result = fp.reconfigure(net, max_operations=0)
    assert result.min_vm_pu > 0.9 and net.res_bus.vm_pu.min() == result.min_vm_pu


@pytest.mark.slow
def test_every_study_solves_it():
    net = regulated_ring()
    pp.create_switches(net, [1, 6], [0, 0], "t")
    outages = pd.concat([fp.outage_study(net, element=name) for name in ("line", "trafo", "bus")])
    assert not outages.error.any() and outages.min_vm_pu.min() > 0.89
    work = fp.isolate(net, trafos=[0], apply=False)  # whose steps leave it open at one end
    assert work.operations.confirmed.all() and work.operations.min_vm_pu.min() > 0.85
    profiles = {("load", "p_mw"): pd.DataFrame([net.load.p_mw, net.load.p_mw / 2], index=[0, 1])}
    tables = pd.concat([fp.trade_off(net, 2), fp.reconfigure_steps(net, profiles)])
    assert tables.feasible.all() and fp.reconfigure(net, profiles=profiles, apply=False).feasible
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    assert fp.runopp(net).min_vm_pu > 0.9


@pytest.mark.parametrize("continuous", [False, True])
def test_under_tap_control(continuous):
    net = regulated_ring(tap=0)
    if continuous:
        ContinuousTapControl(net, 0, 1.06)
    else:
        DiscreteTapControl(net, 0, 1.05, 1.07)
    result = fp.reconfigure(net, run_control=True)
    assert result.feasible and 1.05 <= net.res_bus.vm_pu[6] <= 1.07
    assert solved_gently(net).res_bus.vm_pu[6] == pytest.approx(net.res_bus.vm_pu[6])


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["regulator", "no reactance", "no length"])
def test_three_phases(trouble):
    net = regulated_ring(0.01 if trouble == "regulator" else 4.0)
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 1000.0, 0.1, 1.0, 0.1
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 6.0, 4.0, 0.0
    net.trafo[["vk0_percent", "vkr0_percent"]] = net.trafo[["vk_percent", "vkr_percent"]]
    net.trafo[["mag0_percent", "mag0_rx", "si0_hv_partial", "vector_group"]] = 1e6, 0, 0.5, "YNyn"
    if trouble != "regulator":
        net.line.loc[0, "x_ohm_per_km" if trouble == "no reactance" else "length_km"] = 0.0
    balanced = fp.reconfigure(net, apply=False)
    result = fp.reconfigure(net, three_phase=True)
    assert result.loss_mw == pytest.approx(balanced.loss_mw, rel=1e-4)
    assert net.res_bus_3ph.vm_b_pu.min() == pytest.approx(balanced.min_vm_pu, abs=1e-5)
    assert net.res_bus.empty

    pp.create_asymmetric_load(net, 2, p_a_mw=0.5)
    result = fp.reconfigure(net, three_phase=True)
    supplied = net.res_ext_grid_3ph[["p_a_mw", "p_b_mw", "p_c_mw"]].sum(axis=1)[0]
    assert supplied == pytest.approx(5.5 + result.loss_mw, abs=1e-5)


def test_a_regulator_is_no_substation_and_has_no_breaker():
    net = regulated_ring(vk_percent=4.0, tap=0)
    assert fp.outage_study(net).load_tripped_mw[:3].tolist() == [3.0] * 3
    assert fp.reliability(net).loads.saifi[:3].tolist() == pytest.approx([0.15] * 3)
    result = fp.restore(net, trafos=[0], apply=False)
    assert result.unserved.index.tolist() == [1, 6] and result.feeders.index.tolist() == [0, 5]
    assert set(result.operations.element_type) == {"switch"}
    for step, switched in replay(net, result.operations, after_fault=True):
        assert step.min_vm_pu == pytest.approx(np.nanmin(switched.res_bus.vm_pu), abs=1e-5)


def test_a_controlled_regulator_that_is_fed_backwards_is_named():
    net = regulated_ring(vk_percent=4.0, tap=0)
    DiscreteTapControl(net, 0, 0.9, 1.05)
    notes = fp.outage_study(net, index=[0, 5], run_control=True).notes
    assert notes.str.contains("regulator trafo 0 is fed from the side").tolist() == [True, False]


def test_the_feeders_behind_a_regulator_on_the_busbar_have_their_breakers():
    net = open_ring(tie=2)
    net.ext_grid["bus"] = add_regulator(net, 0, vk_percent=4.0)
    assert fp.outage_study(net).load_tripped_mw.tolist() == [2.0, 2.0, 3.0, 3.0, 3.0, 3.0]
