"""The switching plan, replayed with `runpp`."""

import csv

import pandapower as pp
import pytest
from nets import (
    add_line,
    loops_with_a_line,
    replay,
    ring,
    runpp_loss,
    runpp_violation,
)

import forward_pp as fp
from forward_pp.studies import plan
from forward_pp.studies.export import write_plan


@pytest.mark.parametrize("name", ["case136ma.m", "mv_oberrhein", "1-MV-urban--0-sw"])
def test_nobody_goes_dark_and_one_loop_closes_at_a_time(named, name):
    net = named(name)
    result = fp.reconfigure(net, apply=False)
    assert result.operations.action.tolist() == ["close", "open"] * (len(result.operations) // 2)
    for step, state in replay(net, result.operations):
        assert state.res_bus.vm_pu.notna().all()
        assert loops_with_a_line(state) <= 1
        assert step.min_vm_pu == pytest.approx(state.res_bus.vm_pu.min())
        assert step.loss_mw == pytest.approx(runpp_loss(state))
    assert step.loss_mw == result.loss_mw


def test_a_meshed_and_partly_dark_start_only_ever_gains_supply(named):
    net = named("case33bw")
    net.line.loc[[32, 33], "in_service"] = True
    net.line.loc[25, "in_service"] = False
    result = fp.reconfigure(net, apply=False)
    lit = set()
    for _, state in replay(net, result.operations):
        before, lit = lit, set(state.res_bus.dropna().index)
        assert before <= lit
        assert loops_with_a_line(state) <= 2
    assert runpp_loss(state) == pytest.approx(result.loss_mw)


def test_the_order_holds_a_limit_that_another_order_breaks(named):
    net = named("case33bw")
    net.bus["min_vm_pu"] = 0.913
    operations = fp.reconfigure(net, apply=False).operations
    assert operations.min_vm_pu.min() >= 0.913
    pairs = [operations.iloc[first : first + 2] for first in range(0, len(operations), 2)]
    assert any(runpp_violation(list(replay(net, pair))[-1][1]) > 0 for pair in pairs)


def test_long_plans_take_the_same_figures_from_the_compiled_power_flow(named, monkeypatch):
    by_runpp = fp.reconfigure(named("mv_oberrhein")).operations
    monkeypatch.setattr(plan, "LONGEST_BY_RUNPP", 0)
    compiled = fp.reconfigure(named("mv_oberrhein")).operations
    for column in ("loss_mw", "min_vm_pu", "max_loading_percent"):
        assert compiled[column].values == pytest.approx(by_runpp[column].values, rel=1e-6)


def test_the_plan_is_worked_out_only_when_asked_for(monkeypatch):
    runs, real = [], pp.runpp
    monkeypatch.setattr(pp, "runpp", lambda net: runs.append(real(net)))
    result = fp.reconfigure(fp.cases.ieee18())
    str(result)
    assert len(runs) == 2
    assert result.operations is result.operations
    assert len(runs) == 4


def test_later_changes_to_the_net_do_not_reach_the_plan():
    net = ring(5)
    result = fp.reconfigure(net)
    pp.create_sgen(net, 2, 3.0)
    net.load["p_mw"] *= 2
    assert result.operations.loss_mw.iloc[-1] == result.loss_mw


@pytest.mark.parametrize(
    ("second_slack", "shift", "warning"),
    [
        (False, 150.0, ""),
        (True, 150.0, "parallels the slacks at buses 0 and 5"),
        (False, 120.0, "parallels transformers whose phase shifts differ by 30 degrees"),
    ],
)
def test_closings_that_need_care_carry_a_warning(second_slack, shift, warning):
    #  0 ─◎─ 1 ─── 2 ─── 3 ╌╌╌ 4 ─◎─ 0 or 5
    net = pp.create_empty_network()
    pp.create_buses(
        net, 5 + second_slack, [110.0, 20.0, 20.0, 20.0, 20.0, 110.0][: 5 + second_slack]
    )
    for bus in {0, 5 * second_slack}:
        pp.create_ext_grid(net, bus)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_transformer(net, 5 * second_slack, 4, "25 MVA 110/20 kV")
    net.trafo["shift_degree"] = [150.0, shift]
    pp.create_loads(net, [2, 3], 2.0)
    for bus in (1, 2, 3):
        add_line(net, bus, bus + 1, in_service=bus < 3)
    result = fp.reconfigure(net)
    assert result.operations.warning.tolist() == [warning, ""]


@pytest.mark.parametrize("name", ["=1+1", "+cmd", "-2", "@SUM(A1)", "\t=1", "007", "1-2", "TRUE"])
def test_names_stay_text_in_a_spreadsheet(tmp_path, name):
    net = ring(5)
    net.line["name"] = name
    write_plan(fp.reconfigure(net), tmp_path / "plan.csv")
    with open(tmp_path / "plan.csv", encoding="utf-8-sig", newline="") as file:
        (row,) = csv.DictReader(file)
    assert row["name"].startswith("'")
    assert row["name"].replace("'", "") == name


def test_names_stay_text_in_a_notebook():
    net = ring(5, max_i_ka=0.01)
    net.line["name"] = "<script>alert(1)</script>"
    html = fp.reconfigure(net)._repr_html_()
    assert "<script>" not in html
    assert html.count("&lt;script&gt;alert(1)") == 5  # one operation, four overloads
