"""Generators that a fault trips, their return, and which loads come back first."""

import copy

import brute_force
import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    assert_same_tables,
    open_ring,
    random_net,
    replay,
    runpp_loss,
    runpp_violation,
    with_band,
    with_tight_limits,
)

import forward_pp as fp

UNITS = ("sgen", "gen", "storage")


def curtail(net, curtailed):
    for row in curtailed.itertuples():
        net[row.element_type].loc[row.element_index, "scaling"] *= row.share
        net[row.element_type].loc[row.element_index, "in_service"] &= row.share > 0
    return net


def at_pick_up(net, result):
    """The final states, without what stood at a bus that was dark once the fault was isolated."""
    isolating = (result.operations.action == "open").cummin().sum()
    for step, state in replay(net, result.operations):
        if step.Index <= isolating:
            dark = state.bus.index[state.res_bus.vm_pu.isna()]
    for name in UNITS:
        state[name].loc[state[name].bus.isin(dark), "in_service"] = False
    return curtail(state, result.curtailed)


@pytest.mark.slow
@pytest.mark.parametrize("line", [0, 26, 44, 74])
def test_limits_hold_at_pick_up_and_after_the_return(named, line):
    net = named("1-MV-rural--0-sw")
    result = fp.restore(net, line, apply=False)
    picked_up = at_pick_up(net, result)
    assert runpp_violation(picked_up) < 1e-6
    assert runpp_loss(picked_up) == pytest.approx(result.operations.loss_mw.iloc[-1])
    assert (result.unserved_mw == 0) == (line == 0) == (len(result.curtailed) > 0)

    result.apply(net)
    assert_same_tables(net, named("1-MV-rural--0-sw"), but=("res", ("switch", "closed")))
    shown = net.res_bus.vm_pu.copy()
    assert runpp_violation(curtail(net, result.curtailed)) < 1e-6
    assert runpp_loss(net) == pytest.approx(result.loss_mw)
    assert net.res_bus.vm_pu.tolist() == pytest.approx(shown.tolist(), nan_ok=True)


def sunny_ring(create=pp.create_sgen, p_mw=12.0, **more):
    """Bus 1 is near the slack, until line 0 fails."""
    net = with_band(open_ring(r=1.2), 0.9, 1.04)
    create(net, 1, p_mw, name="farm", **more)
    return net


@pytest.mark.parametrize(
    "net",
    [
        sunny_ring(),
        sunny_ring(pp.create_storage, -12.0, max_e_mwh=1.0),
        sunny_ring(pp.create_storage, 6.0, max_e_mwh=1.0),
        sunny_ring(p_mw=24.0, scaling=0.5),
    ],
)
def test_no_more_is_held_back_than_the_limit_needs(net):
    result = fp.restore(net, 0)
    [row] = result.curtailed.itertuples()
    assert result.feasible and result.unserved_mw == 0 and len(result.operations) == 3
    assert (row.name, row.switching_share) == ("farm", 0)
    assert abs(row.allowed_mw) + row.curtailed_mw == pytest.approx(abs(row.p_mw))
    more = result.curtailed.assign(share=row.share + 0.001)
    assert runpp_violation(curtail(copy.deepcopy(net), more)) > 0
    assert runpp_violation(curtail(net, result.curtailed)) == 0


def test_a_generator_that_would_overload_a_line_by_holding_its_voltage_stays_off():
    net = sunny_ring(pp.create_gen, 1.0, vm_pu=1.0)
    net.line["max_i_ka"], net.line["x_ohm_per_km"] = [1.0] + [0.16] * 5, 2.0
    net.load["q_mvar"], net.gen["p_mw"], net.gen["vm_pu"] = -0.2, 0.0, 0.85
    net.bus.loc[1:, "min_vm_pu"] = 0.5
    result = fp.restore(net, 0)
    assert result.unserved_mw == 0 and result.feasible
    assert result.curtailed.share.tolist() == [0.0]
    assert runpp_violation(curtail(net, result.curtailed)) == 0


def test_a_generator_that_the_fault_spares_gives_way_to_customers():
    net = with_band(open_ring(r=1.2), 0.9, 1.02)
    pp.create_sgen(net, 2, 6.5)
    assert runpp_violation(net) == 0
    result = fp.restore(net, 2)  # the load beyond it goes, and so its voltage rises
    assert result.unserved_mw == 0 and result.feasible
    assert 0 < result.curtailed.switching_share.item() == result.curtailed.share.item()
    assert (
        runpp_violation(curtail(copy.deepcopy(net), result.curtailed)) == 0 < runpp_violation(net)
    )


def test_a_battery_that_waits_for_the_pick_up_charges_again_once_the_sun_is_back():
    net = open_ring(tie=2)
    net.line.loc[5, "max_i_ka"] = 0.17
    pp.create_storage(net, 4, 2.0, 1.0)
    pp.create_sgen(net, 1, 2.0)
    result = fp.restore(net, 0)
    [battery] = result.curtailed.itertuples()
    assert result.unserved_mw == 0 and battery.share == 1 > battery.switching_share
    assert runpp_loss(net) == pytest.approx(result.loss_mw)


@pytest.mark.slow
def test_a_running_generator_is_curtailed_rather_than_cut_off(named):
    net = named("1-MV-rural--2-sw")
    fp.restore(net, trafos=0)
    assert net.res_bus.vm_pu[net.sgen.bus].notna().all()


def test_the_choice_of_runpp_curtails_too(monkeypatch):
    real = pp.runpp

    def brighter(net):
        net.sgen["p_mw"] = 13.0
        real(net)

    net = sunny_ring()
    monkeypatch.setattr(
        pp, "runpp", lambda net: brighter(net) if net.switch.closed[5] else real(net)
    )
    result = fp.restore(net, 0)
    assert "power flow and runpp differ" in str(result)
    assert result.feasible and result.unserved_mw == 0 and len(result.curtailed) == 1


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_priorities_and_pick_up_match_brute_force(seed):
    random = np.random.default_rng(seed)
    net = with_tight_limits(random_net(seed, buses=9, ties=3, solar=True), random)
    net.load["priority"] = random.choice([1, 1, 3, 20], len(net.load))
    fault = int(random.integers(4))
    isolated = net.line.in_service.to_numpy() & (net.line.index != fault)
    spared = brute_force.lit_buses(net, isolated[None])[0]
    net.sgen["bus"] = np.flatnonzero(~spared)[-1]
    net.sgen["p_mw"] = net.load.p_mw[net.sgen.bus[0] - 1]  # so that no flow grows by it
    if runpp_violation(net) > 0:
        return

    tripped = copy.deepcopy(net)
    tripped.sgen["p_mw"] = 0.0
    every = brute_force.solve_all(tripped, brute_force.forests(net, without=fault))
    lit = brute_force.lit_buses(net, every.closed)
    dark_worth = ~lit[:, net.load.bus] @ (net.load.p_mw * net.load.priority)
    operations = (every.closed != net.line.in_service.to_numpy()).sum(axis=1)
    barred = (every.violation > 1e-9) | (spared & ~lit).any(axis=1)
    best = brute_force.best(1.0 * barred, dark_worth, operations)

    result = fp.restore(net, fault, seed=seed)
    assert result.unserved_mw == pytest.approx(every.unserved_mw[best])
    assert len(result.operations) == operations[best]


@pytest.mark.parametrize("priority", [1, 0, None])
def test_a_load_of_no_priority_still_comes_back_where_there_is_room(priority):
    net = open_ring()
    net.line.loc[5, "max_i_ka"] = 0.13  # for four loads
    net.load["priority"] = [1, priority, 1, 1, 1]
    assert fp.restore(net, 0).unserved.index.tolist() == [1]


@pytest.mark.parametrize("priority", [-1, np.inf, "high"])
def test_a_priority_that_is_no_weight_is_refused(priority):
    net = open_ring()
    net.load["priority"] = [1, 1, priority, 1, 1]
    with pytest.raises(fp.ForwardError, match="load 2: priority must be a number from 0 up"):
        fp.restore(net, 0)
