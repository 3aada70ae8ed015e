"""runopp against pandapower's own OPF and power flow, and against brute force."""

import copy
import re

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import simbench
from pandapower.auxiliary import OPFNotConverged
from pandapower.topology import create_nxgraph, unsupplied_buses

import forward_pp as fp

pytestmark = pytest.mark.filterwarnings("ignore")
EMPTY = pp.create_empty_network()  # copying one is several times faster than making one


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


@pytest.mark.parametrize(
    "build", [pn.mv_oberrhein, lambda: simbench.get_simbench_net("1-MV-rural--0-sw")]
)
def test_converges_on_real_grids_and_changes_only_switches(build):
    net = with_flexible_generation(build())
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
    plain, odd = ring(), ring(slack=7)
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
    net = ring(generator_mw=25.0)
    behind = pp.create_bus(net, 10.0, min_vm_pu=0.9, max_vm_pu=1.02)
    pp.create_switch(net, 4, behind, "b")
    net.switch["switchable"] = False
    assert fp.runopp(net).feasible
    assert net.res_bus.vm_pu[behind] == pytest.approx(1.02, abs=1e-4)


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
    net = ring(generator_mw=25.0)
    net.line = net.line.drop(columns="max_loading_percent").assign(max_i_ka=0.1)
    net.load["const_z_p_percent"] = 100.0
    result = fp.runopp(net)
    assert not result.feasible
    assert "holds no rating without max_loading_percent" in str(result)
    assert "voltage dependence" in str(result)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({("poly_cost", "et"): "sgen", ("sgen", "controllable"): False}, {}, "no costs"),
        ({("poly_cost", "element"): 9}, {}, "poly_cost 0: et and element name no element"),
        ({("poly_cost", "cp1_eur_per_mw"): np.nan}, {}, "cp1_eur_per_mw is NaN"),
        ({("sgen", "min_p_mw"): 3.0}, {}, "sgen 0: min_p_mw is above max_p_mw"),
        ({("load", "controllable"): True}, {}, "has no column min_p_mw"),
        ({}, {"pdipm_max_it": 3}, "did you mean PDIPM_MAX_IT?"),
        ({}, {"init": "dc", "delta": "small"}, "2 problems"),
        ({}, {"PDIPM_MAX_IT": 1}, "raise PDIPM_MAX_IT"),
        ({("bus", "min_vm_pu"): 0.999}, {}, "against min_vm_pu 0.999"),
        ({("ext_grid", "max_p_mw"): 0.1}, {}, "power limits of slacks and generators"),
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
