"""runopp against pandapower's own OPF and power flow, and against brute force."""

import copy
import re
from functools import partial

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import replay
from pandapower.auxiliary import OPFNotConverged
from pandapower.topology import create_nxgraph, unsupplied_buses

import forward_pp as fp

pytestmark = pytest.mark.filterwarnings("ignore")
EMPTY = pp.create_empty_network()  # copying one is several times faster than making one
QUICK = {"PDIPM_MAX_IT": 30}  # an OPF that has no solution runs to its last iteration


def ring(generator_mw=2.0, slack=0):
    """
    slack - 0 - 1 - 2 - 3 - 4 - 5 ... 0      a free generator at 4, and 0.5 MW of load at 1 to 5
    """
    net = copy.deepcopy(EMPTY)
    pp.create_buses(net, 6, 10.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, index=slack)
    pp.create_poly_cost(net, slack, "ext_grid", 50.0)
    for bus in range(6):
        pp.create_line_from_parameters(
            net, bus, (bus + 1) % 6, 1.0, 0.8, 0.5, 0.0, 1.0, max_loading_percent=100.0
        )
    net.line.loc[5, "in_service"] = False
    pp.create_loads(net, range(1, 6), 0.5, 0.1)
    limits = {"min_p_mw": 0.0, "max_p_mw": generator_mw, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgen(net, 4, 0.0, controllable=True, **limits)
    return net


def fixed_ring(**options):
    """For what does not depend on the open point: each one that is tried costs an OPF."""
    net = ring(**options)
    net.line["switchable"] = False
    return net


def cost_by_open_line(net):
    """pandapower's OPF for each tree of the ring; infinite where it has none."""
    costs = []
    for line in net.line.index:
        trial = copy.deepcopy(net)
        trial.line["in_service"] = trial.line.index != line
        try:
            pp.runopp(trial)
            costs.append(trial.res_cost)
        except OPFNotConverged:
            costs.append(np.inf)
    return costs


def with_flexible_generation(net):
    net.sgen["controllable"] = True
    net.sgen["min_p_mw"], net.sgen["max_p_mw"] = 0.0, net.sgen.p_mw
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -0.3 * net.sgen.p_mw, 0.3 * net.sgen.p_mw
    for slack in net.ext_grid.index:
        pp.create_poly_cost(net, slack, "ext_grid", 50.0)
    return net


def assert_same(net, other, but=()):
    assert {name for name in net if not name.startswith(but)} == {
        name for name in other if not name.startswith(but)
    }
    for name, table in other.items():
        if isinstance(table, pd.DataFrame) and not name.startswith(but):
            pd.testing.assert_frame_equal(net[name], table, obj=name)


def at_dispatch(net, solved):
    net = copy.deepcopy(net)
    net.sgen[["p_mw", "q_mvar"]] = solved.res_sgen[["p_mw", "q_mvar"]]
    net.sgen["scaling"] = 1.0
    return net


def loss_mw(net):
    return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mv_oberrhein", "1-MV-rural--0-sw"])
def test_converges_on_real_grids_and_changes_only_switches(named, name):
    net = with_flexible_generation(named(name))
    net.pop("profiles", None)
    given = copy.deepcopy(net)
    result = fp.runopp(net)

    assert net.OPF_converged and result.feasible and not unsupplied_buses(net)
    assert net.res_cost == pytest.approx(50 * net.res_ext_grid.p_mw.sum())
    assert f"OPF cost: {net.res_cost:.6g}" in str(result)
    check = at_dispatch(net, net)
    pp.runpp(check)
    np.testing.assert_allclose(check.res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-5)
    assert result.loss_mw == pytest.approx(loss_mw(check), rel=1e-5)
    assert result.loss_mw < result.initial_loss_mw
    assert not net.switch.closed.equals(given.switch.closed)
    given.switch["closed"] = net.switch.closed
    assert_same(net, given, but=("res_", "_"))


def test_equals_brute_force_and_the_plan_leads_there_at_the_final_dispatch():
    net = ring()
    net.sgen["scaling"] = 0.5  # the OPF's limits and results are not scaled
    given = copy.deepcopy(net)
    result = fp.runopp(net)
    assert net.res_cost == pytest.approx(min(cost_by_open_line(given)), rel=1e-4)

    replay = at_dispatch(given, net)
    pp.runpp(replay)
    assert result.initial_loss_mw == pytest.approx(loss_mw(replay))
    assert len(result.operations) == 2
    for step in result.operations.itertuples():
        replay.line.loc[step.element_index, "in_service"] = step.action == "close"
        pp.runpp(replay)
        assert step.loss_mw == pytest.approx(loss_mw(replay))
    assert replay.line.in_service.equals(net.line.in_service)
    assert result.loss_mw == pytest.approx(loss_mw(replay))


@pytest.mark.slow
def test_makes_room_for_cheap_generation_that_a_limit_holds_back():
    """The best tree curtails least, but no dispatch that the others allow shows that."""
    net = ring(generator_mw=8.0)
    net.line.loc[4, "max_i_ka"] = 0.15
    net.line["in_service"] = net.line.index != 2
    costs = cost_by_open_line(net)
    assert fp.runopp(net).feasible
    assert net.res_cost == pytest.approx(min(costs), rel=1e-4)


def test_stays_as_given_where_the_least_loss_would_cost_more():
    net = ring(generator_mw=0.0)
    pp.create_ext_grid(net, pp.create_bus(net, 10.0))
    pp.create_poly_cost(net, 1, "ext_grid", 500.0)
    net.line.loc[5, "to_bus"] = 6
    given = copy.deepcopy(net)
    assert len(fp.reconfigure(net, apply=False).operations) == 2
    result = fp.runopp(net)
    pp.runopp(given)
    assert result.operations.empty
    assert net.res_cost == pytest.approx(given.res_cost, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("p_mw", [25.0, 5000.0], ids=["breaks limits", "diverges"])
def test_the_dispatch_mends_the_snapshot(p_mw):
    net = ring(generator_mw=p_mw)
    net.sgen["p_mw"] = p_mw
    result = fp.runopp(net)
    assert result.feasible and net.OPF_converged
    assert net.res_bus.vm_pu.max() == pytest.approx(1.1, abs=1e-4)
    assert net.sgen.p_mw[0] == p_mw


def test_a_load_that_only_local_generation_can_carry():
    net = ring(generator_mw=100.0)
    net.load.loc[3, "p_mw"] = 100.0
    with pytest.raises(fp.ForwardError):
        fp.reconfigure(net)
    assert fp.runopp(net).feasible
    assert net.res_sgen.p_mw[0] == pytest.approx(100.0, rel=1e-4)


def test_a_meshed_start_ends_radial():
    net = ring()
    net.line["in_service"] = True
    assert fp.runopp(net).operations.action.tolist() == ["open"]
    assert nx.is_tree(create_nxgraph(net))


def test_the_same_net_written_in_ways_that_trip_pandapower():
    plain, odd = fixed_ring(), fixed_ring(slack=7)
    odd.ext_grid["controllable"] = np.nan
    odd.sgen.index = [3]
    pp.create_sgen(odd, 2, 0.0, index=1)
    pp.create_poly_cost(odd, 1, "sgen", 900.0)  # not controllable, so it has no say
    given = copy.deepcopy(odd)
    fp.runopp(plain)
    fp.runopp(odd)
    assert odd.res_cost == pytest.approx(plain.res_cost, rel=1e-5)
    assert odd.res_ext_grid.index.tolist() == [7]
    assert_same(odd, given, but=("res_", "line"))


def test_holds_the_band_of_each_fused_bus():
    net = fixed_ring(generator_mw=25.0)
    behind = pp.create_bus(net, 10.0, min_vm_pu=0.9, max_vm_pu=1.02)
    pp.create_switch(net, 4, behind, "b")
    net.switch["switchable"] = False
    assert fp.runopp(net).feasible
    assert net.res_bus.vm_pu[behind] == pytest.approx(1.02, abs=1e-4)


@pytest.mark.slow
def test_runpp_repeats_the_dispatch_of_every_kind_of_element():
    net = ring(generator_mw=0.5)
    limits = {"min_p_mw": 0.0, "max_p_mw": 0.6, "min_q_mvar": -0.2, "max_q_mvar": 0.2}
    net.ext_grid["controllable"] = True
    pp.create_gen(net, 2, 0.1, controllable=True, **limits)
    pp.create_storage(net, 3, 0.1, 1.0, controllable=True, **{**limits, "min_p_mw": -0.3})
    flexible = pp.create_load(net, 1, 0.1, controllable=True, **limits)
    pp.create_poly_cost(net, flexible, "load", -80.0)
    reactive = {
        f"{s}_q_{e}_mvar": 0.1 * k for s, k in (("min", -1), ("max", 1)) for e in ("from", "to")
    }
    pp.create_dcline(net, 1, 5, 0.1, 0.0, 0.0, 1.0, 1.0, max_p_mw=0.3, **reactive)
    result = fp.runopp(net)
    assert net.res_load.p_mw[flexible] == pytest.approx(0.6, abs=1e-3)
    assert result.loss_mw == pytest.approx(loss_mw(net), rel=1e-3)
    assert result.min_vm_pu == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-5)
    assert len(net.gen) == len(net.res_gen) == 1


def test_says_where_the_opf_and_runpp_part():
    net = fixed_ring(generator_mw=25.0)
    net.line = net.line.drop(columns="max_loading_percent").assign(max_i_ka=0.1)
    net.load["const_z_p_percent"] = 100.0
    result = fp.runopp(net)
    assert not result.feasible
    assert "enforces a rating only where max_loading_percent is set" in str(result)
    assert "voltage dependence" in str(result) and "user_pf_options" not in str(result)


def exporting(kv=(20.0, 0.4), **band):
    """A slack at the first bus and a free, ample generator at the last, with no branch yet."""
    net = copy.deepcopy(EMPTY)
    pp.create_buses(net, len(kv), list(kv), **band)
    pp.create_ext_grid(net, 0)
    pp.create_poly_cost(net, 0, "ext_grid", 20.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 3.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgen(net, len(kv) - 1, 0.0, controllable=True, **limits)
    return net


def behind_a_trafo(hv_kv=20.0, lv_kv=0.4, *, loading="current", slack_pu=1.0, **columns):
    net = exporting()
    net.ext_grid["vm_pu"] = slack_pu
    pp.set_user_pf_options(net, trafo_loading=loading)
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.4, hv_kv, lv_kv, 1, 4, 0, 0, max_loading_percent=100.0, **columns
    )
    return net


def behind_a_trafo3w(rated_kv, sn_mva, **band):
    net = exporting((110.0, 20.0, 10.0), **band)
    impedances = (10, 10, 10, 0.3, 0.3, 0.3, 0, 0)
    pp.create_transformer3w_from_parameters(
        net, 0, 1, 2, *rated_kv, *sn_mva, *impedances, max_loading_percent=100.0
    )
    return net


def behind_a_line(kv=(20.0, 20.0), max_i_ka=0.03, **columns):
    net = exporting(kv)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.5, 0.5, 0, max_i_ka, **columns)
    return net


def behind_a_switch(kind):
    if kind == "b":
        net = exporting((20.0, 20.0))
        pp.create_switch(net, 0, 1, "b", z_ohm=0.5, in_ka=0.02)
    else:
        net = behind_a_trafo() if kind == "t" else behind_a_line()
        pp.create_switch(net, 1, 0, kind, in_ka=0.3 if kind == "t" else 0.02)
    return net


TAPPED = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
RATED_NETS = {
    "both windings above": lambda: behind_a_trafo(21, 0.42),
    "both windings below": lambda: behind_a_trafo(19, 0.38),
    "one winding above": lambda: behind_a_trafo(20, 0.42),
    "tapped up": lambda: behind_a_trafo(21, 0.4, tap_pos=2, **TAPPED),
    "tapped down": lambda: behind_a_trafo(21, 0.4, tap_pos=-2, **TAPPED),
    "derated pair": lambda: behind_a_trafo(21, 0.42, df=0.8, parallel=2),
    "by power, high": lambda: behind_a_trafo(loading="power", slack_pu=1.06),
    "by power, low": lambda: behind_a_trafo(21, 0.42, loading="power", slack_pu=0.94),
    "trafo3w, hv": lambda: behind_a_trafo3w((115, 20, 10), (1, 2, 2)),
    "trafo3w, lv": lambda: behind_a_trafo3w((110, 21, 10.5), (2, 2, 1)),
    "unlike levels": lambda: behind_a_line((21.0, 20.0), max_loading_percent=100.0),
    "derated lines": lambda: behind_a_line(max_loading_percent=100.0, df=0.8, parallel=2),
    **{f"switch {kind}": partial(behind_a_switch, kind) for kind in "ltb"},
}


def highest_loading(net):
    names = ("line", "trafo", "trafo3w", "switch")
    rated = [name for name in names if {"max_loading_percent", "in_ka"} & set(net[name])]
    return np.nanmax(np.concatenate([net[f"res_{name}"].loading_percent for name in rated]))


def runpp_at_dispatch(solved):
    check = at_dispatch(solved, solved)
    pp.runpp(check)
    return check


@pytest.mark.slow
@pytest.mark.parametrize("build", RATED_NETS.values(), ids=RATED_NETS)
def test_a_rating_binds_where_runpp_finds_it_reached(build):
    net = build()
    result = fp.runopp(net)
    assert 99.9 < highest_loading(runpp_at_dispatch(net)) < 100.0001
    assert result.feasible and "tighter" not in str(result)


def sagging(far_end):
    """Bus 1 is near 0.85 p.u., inside its band, and one more branch hangs from it."""
    net = exporting((20.0, 20.0, 20.0), min_vm_pu=0.8, max_vm_pu=1.2)
    net.sgen["bus"], net.sgen["max_p_mw"] = 1, 0.1
    pp.create_load(net, 1, 2.0)
    pp.create_line_from_parameters(net, 0, 1, 1, 25, 5, 0, 1)
    if far_end == "open trafo switch":
        pp.create_transformer_from_parameters(net, 1, 2, 1, 20, 20, 1, 4, 0, 0)
    else:
        pp.create_line_from_parameters(net, 1, 2, 1, 1, 1, 0, 1)
    if far_end == "bus out of service":
        net.bus.loc[2, "in_service"] = False
    else:
        pp.create_switch(net, 2, 0 if "trafo" in far_end else 1, far_end[5], closed=False)
        net.switch["switchable"] = False
    return net


@pytest.mark.slow
@pytest.mark.parametrize("far_end", ["open line switch", "open trafo switch", "bus out of service"])
def test_a_node_that_is_no_bus_has_no_band(far_end):
    net = sagging(far_end)
    assert fp.runopp(net).feasible
    assert net.res_bus.vm_pu[1] == pytest.approx(runpp_at_dispatch(net).res_bus.vm_pu[1], abs=1e-5)
    assert net.res_bus.vm_pu[1] < 0.9


def test_a_star_point_has_no_band():
    net = behind_a_trafo3w((105, 20, 10), (2, 2, 2), min_vm_pu=0.9, max_vm_pu=1.1)
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 0.999, 1.001
    pp.create_load(net, 1, 0.0, 1.0)
    assert fp.runopp(net).feasible
    assert highest_loading(runpp_at_dispatch(net)) == pytest.approx(100, abs=0.1)
    assert net.res_trafo3w.vm_internal_pu[0] < 0.999


def test_an_xward_keeps_its_set_point():
    net = fixed_ring(generator_mw=25.0)
    pp.create_xward(net, 3, 0, 0, 0, 0, 1.0, 20.0, 1.12)  # outside the band of its bus
    result = fp.runopp(net, **QUICK)
    assert result.feasible and net.res_xward.vm_internal_pu[0] == pytest.approx(1.12)
    np.testing.assert_allclose(runpp_at_dispatch(net).res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-5)


def test_a_gen_without_a_band_of_its_own_keeps_that_of_its_bus():
    net = fixed_ring(generator_mw=0.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 25.0, "min_q_mvar": -0.1, "max_q_mvar": 0.1}
    pp.create_gen(net, 4, 0.0, controllable=True, **limits)
    net.gen["max_vm_pu"] = np.nan
    assert fp.runopp(net).feasible
    assert net.res_bus.vm_pu[4] == pytest.approx(1.1, abs=1e-4)


def with_loads_that_the_opf_misjudges(net):
    """Below 1 p.u. they draw less than the OPF takes them to, and above it more."""
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    return net


@pytest.mark.slow
def test_a_rating_that_runpp_finds_broken_is_tightened():
    net = behind_a_line(max_loading_percent=100.0)
    net.ext_grid["vm_pu"] = 0.95
    pp.create_load(net, pp.create_bus(net, 20.0), 1.0)
    pp.create_line_from_parameters(net, 1, 2, 1, 0.5, 0.5, 0, 1, max_loading_percent=100.0)
    result = fp.runopp(with_loads_that_the_opf_misjudges(net))
    assert result.feasible and "max_loading_percent of line 0 broken, so" in str(result)
    assert "loading limit of 100 % is binding at line 0" in str(result)
    assert 99.5 < highest_loading(runpp_at_dispatch(net)) <= 100


@pytest.mark.slow
@pytest.mark.parametrize("slack", ["ext_grid", "gen"])
def test_a_slacks_power_that_runpp_finds_too_high_is_tightened(slack):
    net = with_loads_that_the_opf_misjudges(fixed_ring())
    pp.create_poly_cost(net, 0, "sgen", 90.0)
    if slack == "gen":
        net.ext_grid, net.poly_cost.loc[0, "et"] = net.ext_grid.iloc[:0], "gen"
        net.bus.loc[0, "min_vm_pu"] = 1.05
        pp.create_gen(net, 0, 0.0, slack=True, controllable=True, min_q_mvar=-9, max_q_mvar=9)
    net[slack][["vm_pu", "min_p_mw", "max_p_mw"]] = 1.08, 0.0, 2.0
    assert f"max_p_mw of {slack} 0 broken, so" in str(fp.runopp(net))
    check = at_dispatch(net, net)
    check[slack]["vm_pu"] = net.res_bus.vm_pu[0]
    pp.runpp(check)
    assert 1.98 < check[f"res_{slack}"].p_mw[0] <= 2.0


@pytest.mark.slow
def test_a_limit_that_no_dispatch_holds_is_named():
    net = behind_a_trafo(21, 0.42)
    net.sgen["max_p_mw"] = 0.0
    pp.create_load(net, 1, 0.385)  # pandapower's OPF takes this for 98 %
    result = fp.runopp(net)
    assert not result.feasible
    assert "runpp finds max_loading_percent of trafo 0 broken" in str(result)


def test_a_dearer_configuration_inside_the_limits_wins():
    net = ring(generator_mw=0.0)
    net.line["in_service"] = net.line.index != 2  # the least loss
    net.line = net.line.drop(columns="max_loading_percent")
    net.line.loc[5, "max_i_ka"] = 0.04
    given = copy.deepcopy(net)
    pp.runopp(given)
    result = fp.runopp(net)
    assert result.feasible and net.res_cost > given.res_cost
    assert "runpp finds its dispatch outside the limits" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recast", "piecewise"),
    [(pd.DataFrame.convert_dtypes, True), (lambda t: t.astype(object), False)],
)
def test_dtypes_do_not_decide(recast, piecewise):
    plain = ring()
    limits = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
    pp.create_sgen(plain, 2, 0.1)  # leaves gaps in the columns of limits
    pp.create_gen(plain, 2, 0.0, controllable=True, max_vm_pu=1.05, **limits)
    pp.create_storage(plain, 3, 0.0, 1.0, controllable=True, **limits)
    pp.create_load(plain, 1, 0.0, controllable=True, **limits)
    pp.create_poly_cost(plain, 0, "gen", 30.0)
    if piecewise:
        pp.create_pwl_cost(plain, 0, "sgen", [[0, 1, 10], [1, 2, 70]])
        plain.ext_grid[["min_p_mw", "max_p_mw"]] = -9.0, 9.0
    odd = copy.deepcopy(plain)
    odd.poly_cost, odd.pwl_cost = recast(odd.poly_cost), recast(odd.pwl_cost)
    for name in ("bus", "line", "ext_grid", "gen", "sgen", "load", "storage"):
        for column, values in recast(odd[name].filter(regex="^m(in|ax)_|controllable")).items():
            odd[name][column] = values
    odd.sgen.loc[1, "controllable"] = None
    given = copy.deepcopy(odd)
    assert fp.runopp(odd).loss_mw == fp.runopp(plain).loss_mw
    assert odd.res_cost == plain.res_cost
    assert_same(odd, given, but=("res_", "line"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({("poly_cost", "et"): "sgen", ("sgen", "controllable"): False}, {}, "no costs"),
        ({("poly_cost", "element"): 9}, {}, "poly_cost 0: et and element name no element"),
        ({("poly_cost", "cp1_eur_per_mw"): np.nan}, {}, "cp1_eur_per_mw is NaN"),
        ({("sgen", "min_p_mw"): 3.0}, {}, "sgen 0: min_p_mw is above max_p_mw"),
        ({("load", "controllable"): True}, {}, "has no column min_p_mw"),
        ({("sgen", "max_p_mw"): "much"}, {}, "sgen 0: max_p_mw is not a number"),
        ({("poly_cost", "et"): pd.array([None], "string")}, {}, "name no element"),
        ({}, {"pdipm_max_it": 3}, "did you mean PDIPM_MAX_IT?"),
        ({}, {"init": "dc", "delta": "small"}, "2 problems"),
        ({}, {"PDIPM_MAX_IT": 1}, "raise PDIPM_MAX_IT"),
        (
            {("bus", "min_vm_pu"): 0.999, ("line", "switchable"): False},
            QUICK,
            "p.u. (limit 0.999)",
        ),
        ({("ext_grid", "max_p_mw"): 0.1}, QUICK, "it converges without the power limits of slacks"),
        ({("load", "p_mw"): 500.0}, {}, "kW typed as MW"),
    ],
)
def test_a_refusal_gives_the_cause_and_leaves_the_net(changes, options, message):
    net = ring()
    pp.runpp(net)
    for (name, column), value in changes.items():
        net[name][column] = value
    given = copy.deepcopy(net)
    with pytest.raises(fp.ForwardError, match=re.escape(message)):
        fp.runopp(net, **options)
    assert_same(net, given)
    assert net.converged and not net.OPF_converged


def test_what_pandapower_refuses_is_a_forward_error():
    net = ring()
    net.poly_cost = pd.concat([net.poly_cost] * 2, ignore_index=True)
    with pytest.raises(fp.ForwardError, match="multiple costs"):
        fp.runopp(net)


def test_a_switch_rated_zero_has_no_rating_and_leaves_its_lines():
    net = behind_a_line(max_loading_percent=100.0)
    pp.create_switch(net, 1, 0, "l", in_ka=0.0)
    result = fp.runopp(net)
    assert result.max_loading_percent == pytest.approx(100, abs=0.01)
    assert "in_ka" not in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("generator_mw", "floor"), [(1.0, 0.9), (3.5, 0.8), (3.5, 0.9)], ids=["first", "later", "never"]
)
def test_the_advice_on_when_to_set_the_dispatch_holds_in_a_replay(named, generator_mw, floor):
    net = named("case33bw")
    net.bus.loc[1:, ["min_vm_pu", "max_vm_pu"]] = floor, 1.03
    limits = {"min_p_mw": 0, "max_p_mw": generator_mw, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgen(net, 17, 0.0, controllable=True, **limits)
    given = copy.deepcopy(net)
    result = fp.runopp(net)

    def in_band(solved):
        return solved.res_bus.vm_pu.between(floor - 1e-5, 1.03 + 1e-5).all()

    def holds_at(p_mw):
        given.sgen["p_mw"] = p_mw
        pp.runpp(given)
        return [in_band(given), *(in_band(one) for _, one in replay(given, result.operations))]

    own, dispatched = holds_at(0.0), holds_at(net.res_sgen.p_mw[0])
    safe = [at for at in range(len(own)) if all(own[: at + 1] + dispatched[at:])]
    advice = "No later moment was found"
    if safe:
        advice = f"Apply them after step {safe[0]}:" if safe[0] else "before the first step"
    assert advice in " ".join(result.notes)
    assert ("Limits: all met" in str(result)) == (0 in safe)
    assert (result.operations.warning != "").tolist() == [not one for one in dispatched[1:]]


@pytest.mark.slow
def test_a_slight_violation_near_the_end_still_leaves_a_moment_to_set_the_dispatch(named):
    net = named("case33bw")
    net.bus.loc[1:, ["min_vm_pu", "max_vm_pu"]] = 0.85, 1.02
    limits = {"min_p_mw": 0, "max_p_mw": 4.0, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgen(net, 10, 0.0, controllable=True, **limits)
    given = copy.deepcopy(net)
    result = fp.runopp(net, max_operations=6)
    [advice] = result.findings.query("kind == 'dispatch_timing'").text
    moment = int(re.search(r"Apply them after step (\d+): .* larger than 0.001 p.u.", advice)[1])

    def excess_at(p_mw):
        given.sgen["p_mw"] = p_mw
        voltages = (one.res_bus.vm_pu for _, one in replay(given, result.operations))
        return [max(0.85 - one.min(), one.max() - 1.02) for one in voltages]

    own, dispatched = excess_at(0.0), excess_at(net.res_sgen.p_mw[0])
    assert 1e-6 < max(own[:moment] + dispatched[moment - 1 :]) <= 1e-3


def test_the_result_says_if_the_old_open_points_cannot_carry_the_new_dispatch(named):
    net = named("case33bw")
    net.bus.loc[1:, "max_vm_pu"] = 1.03
    limits = {"min_p_mw": 0, "max_p_mw": 3, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgen(net, 17, p_mw=3.5, controllable=True, **limits)  # even worse than the dispatch
    old = copy.deepcopy(net)
    result = fp.runopp(net, max_operations=4)
    old.sgen["p_mw"] = net.res_sgen.p_mw
    pp.runpp(old)
    [text] = result.findings.query("kind == 'dispatch_needs_plan'").text
    assert f"bus 17 is at {old.res_bus.vm_pu.max():.5g} p.u. (limit 1.03)" in text
