"""Relays, parallel circuits, jumpers and three-winding transformers; and words that are so."""

import copy
import json

import pandapower as pp
import pandas as pd
import pytest
from nets import EMPTY, add_line, assert_same_tables, open_ring, replay, ring, steps, with_band
from pandapower.protection.protection_devices.fuse import Fuse
from pandapower.toolbox import drop_lines

import forward_pp as fp
from forward_pp.cli import main


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "device", "clears"),
    [
        *((kind, None, True) for kind in ("CB_DTOC", "CB_IDMT", "cb_idtoc", "Fuse")),
        ("LBS", None, False),
        ("LBS", "in service", True),
        ("CB_DTOC", "out of service", False),
    ],
)
def test_what_clears_a_fault(kind, device, clears):
    net = open_ring()
    net.switch.loc[2, "type"] = kind
    if device:
        Fuse(net, 2, "Siemens NH-2-630", in_service=device == "in service")
    assert fp.outage_study(net, index=2).load_tripped_mw[2] == (3.0 if clears else 5.0)
    assert fp.reliability(net).loads.saifi[0] == pytest.approx(0.1 if clears else 0.25)


def test_parallel_circuits_fail_as_often_as_they_are_many_and_go_out_together():
    net, longer = open_ring(), open_ring()
    net.line.loc[1, "parallel"], longer.line.loc[1, "length_km"] = 3, 3.0
    assert fp.reliability(net).ens_mwh == pytest.approx(fp.reliability(longer).ens_mwh)
    assert fp.outage_study(net).notes.str.contains("3 units in parallel").tolist()[:3] == [0, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [["length_km"], ["r_ohm_per_km", "x_ohm_per_km"]])
def test_a_jumper_joins_its_buses_as_a_coupler_would(zeros):
    net, coupled = open_ring(), open_ring()
    net.line.loc[1, zeros] = 0.0
    drop_lines(coupled, [1])
    pp.create_switch(coupled, 1, 2, "b")
    for each in (net, coupled):
        pp.create_poly_cost(each, 0, "ext_grid", 10.0)
    given = copy.deepcopy(net)
    never_fails = fp.reliability(net).saifi == pytest.approx(
        fp.reliability(coupled).saifi, rel=1e-14
    )
    assert never_fails == (zeros == ["length_km"])
    assert fp.restore(net, lines=[1], apply=False).unserved_mw == 0
    for study in (fp.runopp, fp.reconfigure):
        result = study(net)
        assert result.loss_mw == pytest.approx(study(coupled).loss_mw, rel=1e-5)
        assert "line 1 was given a reactance" in str(result)
    assert_same_tables(net, given, but=["res", ("switch", "closed")])


def three_windings(switches):
    """Bus 1 hangs on trafo 0, and buses 2 and 3 on trafo3w 0. A tie joins 1 and 2."""
    net = copy.deepcopy(EMPTY)
    pp.create_buses(net, 4, [110.0, 20.0, 20.0, 10.0])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_transformer3w(net, 0, 2, 3, "63/25/38 MVA 110/20/10 kV", name="T2")
    net.trafo["shift_degree"] = 0.0
    pp.create_switch(net, 1, add_line(net, 1, 2), "l", closed=False)
    pp.create_loads(net, [1, 2, 3], [2.0, 3.0, 5.0])
    for bus in switches:
        pp.create_switch(net, bus, 0, "t3", type="CB")
    return net


@pytest.mark.slow
@pytest.mark.parametrize("study", [fp.restore, fp.isolate])
@pytest.mark.parametrize(
    ("switches", "dark_mw", "operations"), [((0, 2, 3), 5, 4), ((), 5, 2), ((0, 3), 8, 2)]
)
def test_a_three_winding_transformer_goes_out(study, switches, dark_mw, operations, tmp_path):
    net = three_windings(switches)
    result = study(net, trafos3w="T2", apply=False)
    assert (result.unserved_mw, len(steps(result))) == (dark_mw, operations)
    *_, (_, switched) = replay(net, result.operations)
    assert switched.res_load.p_mw.sum() == pytest.approx(10 - dark_mw)
    assert not switched.res_trafo3w.i_hv_ka[0] > 0
    result.report(tmp_path / "plan.html")
    assert "transformer T2<" in (tmp_path / "plan.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("switches", [(0, 2, 3), ()])
def test_the_transformer_outages_have_it_and_imply_the_reliability(switches, tmp_path, capsys):
    net = three_windings(switches)
    table = fp.outage_study(net, element="trafo")
    assert table.unserved_mw.to_dict() == {0: 0.0, "trafo3w 0": 5.0} and table.index.name == "trafo"
    assert table.loc["trafo3w 0", ["element_type", "element_index"]].tolist() == ["trafo3w", 0]
    assert fp.outage_study(net, element="trafo", index=0).index.equals(pd.Index([0]))
    assert fp.outage_study(net, element="trafo", index=table.index).equals(table)
    assert fp.outage_study(net, element="trafo3w").unserved_mw.to_dict() == {0: 5.0}
    net.line["failures_per_km_year"], net.trafo3w["failures_per_year"] = 0.0, 0.1
    assert fp.reliability(net).ens_mwh == pytest.approx(0.1 * (3 * 1 + 5 * 5))
    pp.to_json(net, file := str(tmp_path / "net.json"))
    assert main(["restore", file, "--trafo3w", "T2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["unserved_mw"] == 5.0
    assert main(["outages", file, "--element", "trafo"]) == 0
    assert "trafo3w 0" in capsys.readouterr().out


def test_a_transformer_that_is_being_switched_out_is_not_fed_back():
    net = three_windings((0, 2, 3))
    net.trafo["shift_degree"] = 150.0  # so the tie cannot close first
    plan = fp.isolate(net, trafos3w=0, apply=False).operations
    is_live = [state.res_trafo3w.vm_internal_pu[0] > 0 for _, state in replay(net, plan)]
    assert is_live == sorted(is_live, reverse=True) and not is_live[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sign"), [("asymmetric_load", 1), ("asymmetric_sgen", -1)])
def test_the_opf_counts_asymmetric_powers(name, sign):
    net, summed = open_ring(), open_ring()
    getattr(pp, f"create_{name}")(net, 3, 0.3, 0.3, 0.3, q_a_mvar=0.2, scaling=0.5)
    pp.create_load(summed, 3, sign * 0.45, sign * 0.1)
    for each in (net, summed):
        pp.create_poly_cost(each, 0, "ext_grid", 0.0, cp2_eur_per_mw2=10.0)
        fp.runopp(each)
    assert net.res_cost == pytest.approx(summed.res_cost, rel=1e-6)


def test_reliability_data_that_would_overflow_is_refused():
    net = open_ring()
    net.line["failures_per_km_year"] = [0.1, 1e308, 0.1, 0.1, 0.1, 0.1]
    with pytest.raises(fp.ForwardError, match="line 1: failures_per_km_year is too large"):
        fp.reliability(net)


def test_an_open_point_that_can_change_its_end_is_not_said_to_be_fixed():
    net = open_ring(c=300.0)
    net.switch = net.switch[net.switch.element == 5]
    assert "no open point to move" not in str(fp.reconfigure(net, apply=False))
    net.switch = net.switch[~net.switch.closed]
    assert "no open point to move" in str(fp.reconfigure(net))


def test_the_worst_voltage_is_the_nearest_to_its_limit_and_never_the_sources():
    net = ring()
    net.ext_grid["vm_pu"] = 1.03
    result = fp.reconfigure(net)
    assert f"Worst voltage: bus {net.res_bus.vm_pu[1:].idxmax()}," in str(result)
    result = fp.reconfigure(with_band(net, 1.02, 1.1))
    lowest = f"bus {net.res_bus.vm_pu.idxmin()}, at {result.min_vm_pu:.4f} p.u. (limit 1.02)"
    assert f"Worst voltage: {lowest}" in str(result)
