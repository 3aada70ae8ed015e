"""The verdict claims what was checked, and no more."""

import copy

import brute_force
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    add_line,
    empty_net,
    open_ring,
    random_net,
    ring,
    with_band,
    with_bays,
    with_switches,
)

import forward_pp as fp


def no_band(net):
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])


def a_bus_with_pandapowers_filler_band(net):
    add_line(net, 2, pp.create_bus(net, 20.0))


def no_ceiling(net):
    net.bus["max_vm_pu"] = np.nan


def no_rating(net):
    net.line.loc[1, "max_i_ka"] = np.nan


def controller(net):
    pp.control.ConstControl(net, "load", "p_mw", [0])


def unbalanced_load(net):
    pp.create_asymmetric_load(net, 2, p_a_mw=0.1)


def small_infeed(net):
    net.ext_grid["max_p_mw"] = 4.0


def overloaded_dcline(net):
    pp.create_dcline(net, 1, 3, 2.0, 0, 0, 1.0, 1.0, max_p_mw=1.0)


def generator_beyond_its_range(net):
    pp.create_gen(net, 2, 0.1, vm_pu=1.0, min_q_mvar=-0.1, max_q_mvar=0.1)


def rated_couplers_side_by_side(net):
    pp.create_switches(net, [2, 2], [pp.create_bus(net, 20.0)] * 2, "b", in_ka=0.4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "text"),
    [
        (no_band, "voltage, as no min_vm_pu or max_vm_pu is set at any bus"),
        (
            a_bus_with_pandapowers_filler_band,
            "voltage, as no min_vm_pu or max_vm_pu is set at bus 6",
        ),
        (no_ceiling, "voltage, as no max_vm_pu"),
        (no_rating, "loading of line 1"),
        (controller, "controllers"),
        (unbalanced_load, "asymmetric_load 0 is unbalanced"),
        (small_infeed, "ext_grid 0 is beyond its max_p_mw"),
        (generator_beyond_its_range, "gen 0 is beyond its max_q_mvar"),
        (overloaded_dcline, "dcline 0 is beyond its max_p_mw"),
        (rated_couplers_side_by_side, "in_ka of switch 12, 13"),
    ],
)
def test_what_is_not_checked_is_said_by_every_study(change, text):
    net = with_band(open_ring())
    change(net)
    profiles = {("load", "p_mw"): pd.DataFrame([0.1 * net.load.p_mw, net.load.p_mw], [0, 1])}
    for result in (
        fp.reconfigure(net, apply=False),
        fp.reconfigure(net, profiles=profiles, apply=False),
        fp.restore(net, lines=4, apply=False),
    ):
        (what,) = result.unchecked
        assert text in what
        assert f"Not checked: {what}" in str(result)
        assert "all met" not in str(result)
    assert text in fp.reconfigure_steps(net, profiles).unchecked[1]


def test_all_met_is_said_when_all_was_checked():
    net = with_band(open_ring())
    net.ext_grid["max_p_mw"] = 6.0
    pp.create_asymmetric_load(net, 2, 0.1, 0.1, 0.1)
    pp.create_asymmetric_load(net, 2, p_a_mw=0.1, in_service=False)
    result = fp.reconfigure(net)
    assert result.unchecked == ()
    assert "Limits: all met" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("draw", [with_switches, with_bays])
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_a_switchs_rating_holds_as_its_lines_would(draw, seed):
    plain = random_net(seed, buses=8, ties=3)
    pp.runpp(plain)
    margin_ka = np.random.default_rng(seed).uniform(0.001, 0.06, len(plain.line))
    rating_ka = plain.res_line.i_ka.fillna(0).to_numpy() + margin_ka
    net = draw(plain)
    net.switch["in_ka"] = np.tile(rating_ka, 2) if draw is with_switches else rating_ka.repeat(2)
    plain.line["max_i_ka"] = rating_ka
    every = brute_force.solve_all(plain, brute_force.spanning_trees(plain))
    result = fp.reconfigure(net)
    assert result.feasible
    assert result.loss_mw == pytest.approx(every.loss_mw[every.violation < 1e-9].min(), rel=1e-6)


def test_an_overloaded_switch_of_any_kind_is_a_violation():
    net = empty_net()
    high, middle, low, busbar, yard = pp.create_buses(net, 5, [110.0, 20.0, 10.0, 10.0, 20.0])
    pp.create_ext_grid(net, high)
    pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_transformer(net, high, yard, "25 MVA 110/20 kV")
    pp.create_loads(net, [low, busbar, yard], [1.0, 2.0, 4.0])
    pp.create_switches(net, [low, low, yard], [0, busbar, 0], ["t3", "b", "t"], in_ka=0.1)
    result = fp.reconfigure(net)
    found = result.violations.set_index("element_index").sort_index()
    kv = (net.res_bus.vm_pu * net.bus.vn_kv)[[low, low, yard]]
    assert found.value.values == pytest.approx([3, 2, 4] / (np.sqrt(3) * kv.values))
    assert (found.limit == "in_ka").all()
    assert not any("differ" in note for note in result.notes)


def island_generator(max_p_mw):
    """A slack generator at bus 3, with a load of its own and a line to each side."""
    net = ring(6)
    net.line["in_service"] = ~net.line.index.isin([2, 3])
    net.line.loc[[0, 5], "r_ohm_per_km"] = 5.0
    pp.create_gen(net, 3, 7.0, slack=True, max_p_mw=max_p_mw)
    return net


@pytest.mark.parametrize(("max_p_mw", "fed"), [(1.5, 1), (2.5, 2), (3.5, 3), (9.0, 5)])
def test_a_slack_generator_gives_no_more_than_it_has_over_all_its_feeders(max_p_mw, fed):
    net = island_generator(max_p_mw)
    assert fp.reconfigure(net).feasible
    assert net.res_gen.p_mw[0] == pytest.approx(fed, abs=0.05)


def test_a_slack_generator_limits_a_restoration_and_the_verdict():
    result = fp.restore(island_generator(2.5), lines=0)
    assert result.unserved_mw == 1.0
    assert "is not restored, because gen 0 would supply 3.0" in str(result)
    (broken,) = fp.reconfigure(island_generator(0.5)).violations.itertuples()
    assert (broken.element_type, broken.limit, broken.value) == ("gen", "max_p_mw", 1.0)


def test_a_bound_under_a_budget_says_so():
    bounded = fp.reconfigure(fp.cases.ieee18(), method="exact", max_operations=0)
    assert "proved optimal within 0 operations" in str(bounded)
    assert "The proof covers only configurations within 0 operations." in bounded.notes
    assert "within" not in str(fp.reconfigure(fp.cases.ieee18(), method="exact"))


def test_limits_are_blamed_for_a_rise_in_loss_only_where_they_are_its_cause():
    net = ring(7)
    net.line.loc[0, "max_i_ka"] = 0.07
    meshed = fp.reconfigure(net, apply=False)
    assert meshed.loss_mw > meshed.initial_loss_mw
    assert "meeting the limits takes priority" not in str(meshed)
    net.line.loc[3, "in_service"] = False
    assert "meeting the limits takes priority" in str(fp.reconfigure(copy.deepcopy(net)))
    assert "meeting the limits takes priority" not in str(fp.restore(net, lines=1))
