"""The search's model and pandapower's do not part unnoticed, and share no state."""

import copy
from dataclasses import replace

import brute_force
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import add_line, assert_same_tables, random_net, ring, with_switches

import forward_pp as fp
from forward_pp.adapter import grid as adapter


def differ(notes):
    return any("power flow and runpp differ" in note for note in notes)


@pytest.mark.slow
def test_the_loss_is_what_comes_in_less_what_is_used():
    net = with_switches(ring(5))
    net.line.at[0, "from_bus"] = net.switch.at[0, "bus"] = yard = pp.create_bus(net, 20.0)
    pp.create_switch(net, 0, yard, "b", z_ohm=3.0)
    result = fp.reconfigure(net)
    assert result.loss_mw == pytest.approx(net.res_ext_grid.p_mw.sum() - net.load.p_mw.sum())
    assert net.res_line.p_from_mw[0] < 1.1  # half of the load would take that way without it
    assert not differ(result.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "column"), [("sgen", "p_mw"), ("sgen", "q_mvar"), ("gen", "p_mw")]
)
def test_profiles_are_clipped_as_runpp_clips_them(table, column):
    net = ring(7)
    getattr(pp, f"create_{table}")(net, 2, 0.5, **{f"min_{column}": 0.0, f"max_{column}": 1.0})
    pp.set_user_pf_options(net, enforce_p_lims=True, enforce_q_lims=True)
    values = pd.DataFrame(np.linspace(-2, 6, 30))
    wide, clipped = (
        fp.reconfigure(net, profiles={(table, column): each}, apply=False)
        for each in (values, values.clip(0, 1))
    )
    assert wide.loss_mw == pytest.approx(clipped.loss_mw)
    assert not differ(wide.notes)


def test_the_buses_of_one_busbar_share_one_voltage_dependence():
    net = ring(5, r=3.0)
    pp.create_load(net, twin := pp.create_bus(net, 20.0), 2.0, const_z_p_percent=100)
    pp.create_switch(net, 2, twin, "b")
    assert not differ(fp.reconfigure(net).notes)


@pytest.fixture
def misled(monkeypatch):
    """A model that sees the demand at bus 2 multiplied by this factor."""
    convert = adapter.convert

    def mislead(factor):
        def wrongly(*arguments):
            nodes, branches = convert(*arguments)
            demand = nodes.demand.copy()
            demand[nodes.of_bus[2]] *= factor
            return replace(nodes, demand=demand), branches

        monkeypatch.setattr(adapter, "convert", wrongly)

    return mislead


def test_where_the_model_is_wrong_runpp_chooses_and_says_so(misled):
    net = ring(7)
    net.line.loc[6, "in_service"] = False
    best = brute_force.solve_all(net, brute_force.spanning_trees(net)).loss_mw.min()
    profiles = {("load", "q_mvar"): pd.DataFrame([net.load.q_mvar] * 30, range(30))}
    misled(8.0)
    result, over_time = (fp.reconfigure(net, profiles=p, apply=False) for p in (None, profiles))
    assert result.loss_mw == pytest.approx(best)
    assert differ(result.notes)
    assert result.stages.loss_mw["AC finish"] > 1.05 * best
    assert differ(over_time.notes)
    assert "load cases that runpp did not solve" in over_time.unchecked[-1]
    table = fp.reconfigure_steps(net, {key: each.head(1) for key, each in profiles.items()})
    assert table.loss_mw[0] == pytest.approx(best)
    assert differ(table.notes)


@pytest.mark.parametrize("factor", [0.01, 1.9])
def test_a_wrong_model_neither_overloads_nor_sheds_too_much_in_a_restoration(misled, factor):
    net = ring(7)
    net.line.loc[3, "in_service"] = False
    net.line.loc[6, "max_i_ka"] = 0.13 if factor < 1 else 0.16  # 0.03 kA for each load
    expected = fp.restore(net, lines=0, apply=False).unserved_mw
    misled(factor)
    result = fp.restore(net, lines=0)
    assert result.feasible
    assert result.unserved_mw == expected


def test_pandapowers_cached_model_is_dropped_with_the_old_states():
    net = random_net(1)
    pp.runpp(net)
    result = fp.reconfigure(net)
    pp.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False})
    assert net.res_line.pl_mw.sum() == pytest.approx(result.loss_mw)


def test_spare_converters_and_empty_tables_stay_as_they_are():
    net = ring()
    expected = fp.reconfigure(net, apply=False).loss_mw
    direct = pp.create_buses_dc(net, 2, 10.0)
    pp.create_vsc_stacked(net, 2, *direct, 0.1, 1, 0.1, in_service=False)
    pp.create_line_dc_from_parameters(net, *direct, 1.0, 0.1, 1.0, in_service=False)
    original = copy.deepcopy(net)
    result = fp.reconfigure(net, apply=False)
    assert result.loss_mw == pytest.approx(expected)
    assert_same_tables(net, original)
    pp.create_vsc(net, 3, direct[0], 0.1, 1, 0.1)
    add_line(net, 1, 4)
    assert result.operations.loss_mw.iloc[-1] == result.loss_mw
