"""The switching plan, replayed with `runpp`."""

import copy
import csv
import json
import re

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    add_line,
    empty_net,
    loops_with_a_line,
    open_ring,
    random_net,
    replay,
    ring,
    runpp_loss,
    runpp_violation,
    steps,
    with_band,
    with_bays,
    with_switches,
)

import forward_pp as fp
from forward_pp.cli import main
from forward_pp.command.export import write_csv


@pytest.mark.slow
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


def test_runpp_confirms_the_worst_steps_and_the_table_says_which(named, monkeypatch):
    result = fp.reconfigure(named("case136ma.m"))
    runs, real = [], pp.runpp
    monkeypatch.setattr(pp, "runpp", lambda net: runs.append(real(net)))
    table = result.operations
    assert table.confirmed.sum() == len(runs) + 1 < len(table)
    assert table.confirmed.iloc[-1]
    assert table.min_vm_pu[table.confirmed].min() == pytest.approx(table.min_vm_pu.min())


def test_if_runpp_differs_at_one_step_it_solves_them_all(named, monkeypatch):
    result, real = fp.reconfigure(named("case136ma.m")), pp.runpp

    def heavier(net):
        net.load["scaling"] *= 1.01
        real(net)

    monkeypatch.setattr(pp, "runpp", heavier)
    assert result.operations.confirmed.all()


def test_what_pandapower_finds_at_a_step_reaches_a_result_that_was_printed_before(monkeypatch):
    result = fp.reconfigure(fp.cases.ieee18())
    assert "not at every step" not in str(result)

    def diverging(net):
        raise pp.LoadflowNotConverged

    monkeypatch.setattr(pp, "runpp", diverging)
    assert (
        result.operations.warning[1] == "leads to a state in which the power flow does not converge"
    )
    assert str(result).startswith("Limits: met at the end, but not at every step")


def test_the_plan_is_worked_out_only_when_asked_for(monkeypatch):
    runs, real = [], pp.runpp
    monkeypatch.setattr(pp, "runpp", lambda net: runs.append(real(net)))
    result = fp.reconfigure(fp.cases.ieee18())
    str(result)
    assert len(runs) == 2
    assert result.operations is result.operations
    assert len(runs) == 3


def test_later_changes_to_the_net_do_not_reach_the_plan():
    net = ring(5)
    result = fp.reconfigure(net)
    pp.create_sgen(net, 2, 3.0)
    net.load["p_mw"] *= 2
    assert result.operations.loss_mw.iloc[-1] == result.loss_mw


@pytest.mark.parametrize(
    ("second_slack", "shift", "warning"),
    [
        (False, 150.0, "parallels trafo 0 and trafo 1"),
        (True, 150.0, "parallels the slacks at buses 0 and 5"),
        (
            False,
            120.0,
            "interrupts 2 MW (break before make), as the phase shifts of the two supplies differ "
            "by 30 degrees",
        ),
    ],
)
def test_closings_that_need_care_carry_a_warning(second_slack, shift, warning):
    #  0 ─◎─ 1 ─── 2 ─── 3 ╌╌╌ 4 ─◎─ 0 or 5
    net = empty_net()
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["=1+1", "+cmd", "-2", "@SUM(A1)", "\t=1", "007", "1-2", "TRUE"])
def test_names_stay_text_in_a_spreadsheet(tmp_path, name):
    net = ring(5)
    net.line["name"] = name
    write_csv(fp.reconfigure(net).operations, tmp_path / "plan.csv")
    with open(tmp_path / "plan.csv", encoding="utf-8-sig", newline="") as file:
        (row,) = csv.DictReader(file)
    assert row["name"].startswith("'")
    assert row["name"].replace("'", "") == name


def test_a_location_stays_one_cell_of_text(tmp_path):
    net = ring(5)
    net.bus["name"] = "Mill;=1+1"
    write_csv(fp.reconfigure(net).operations, tmp_path / "plan.csv")
    assert ";=" not in (tmp_path / "plan.csv").read_text()


def test_names_stay_text_in_a_notebook():
    net = ring(5, max_i_ka=0.01)
    net.line["name"] = "<script>alert(1)</script>"
    html = fp.reconfigure(net)._repr_html_()
    assert "<script>" not in html
    assert html.count("&lt;script&gt;alert(1)") == 9  # 4 overloads, the worst; steps and places


def unlike_substations(seed):
    """Three supplies that may differ in phase or set point, and some disconnectors.

    Buses 0 and 1 are behind transformers. Bus 2 is a busbar with a coupler to each of two slacks.
    """
    random = np.random.default_rng(seed)
    net = random_net(seed, buses=11, ties=4, slacks=3, c=200.0)
    net = with_bays(net, ("DS", "CB")) if seed % 3 == 0 else with_switches(net)
    if seed % 3:
        net.switch["type"] = random.choice(["CB", "LBS", "DS"], len(net.switch), p=[0.3, 0.5, 0.2])
    net.ext_grid = net.ext_grid.iloc[:0]
    high = pp.create_bus(net, 110.0)
    pp.create_ext_grid(net, high, 1.01)
    for bus in (0, 1):
        pp.create_transformer(net, high, bus, "25 MVA 110/10 kV")
    net.trafo["shift_degree"] = random.choice([0.0, 30.0, 150.0], 2)
    for closed, vm_pu in ((True, 1.0), (False, random.choice([1.0, 1.03]))):
        pp.create_ext_grid(net, bus := pp.create_bus(net, 10.0), vm_pu)
        pp.create_switch(net, 2, bus, "b", closed=closed, type="CB")
    net.line["max_i_ka"] = random.uniform(0.15, 0.4, len(net.line))
    pp.set_user_pf_options(net, calculate_voltage_angles=bool(seed % 2))
    return with_band(net, 0.95, 1.05)


def assert_in_phase(net):
    """All the supplies that are joined give their buses one angle."""
    graph = pp.topology.create_nxgraph(net, include_trafos=False)
    angles = dict(zip(net.trafo.lv_bus, net.trafo.shift_degree, strict=True))
    angles |= dict.fromkeys(net.ext_grid.bus, 0.0)
    for island in nx.connected_components(graph):
        assert len({angles[bus] for bus in island & angles.keys()}) <= 1


def carries_current(net, switch):
    bus, element, kind = net.switch.loc[switch, ["bus", "element", "et"]]
    lit = net.res_bus.vm_pu.notna()
    return lit[bus] and (kind == "b" or net.res_line.i_ka[element] > 1e-9)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([None, None, 0, 3, 5]))
def test_every_figure_and_interruption_is_as_the_plan_says(seed, fault):
    net = unlike_substations(seed)
    study = fp.reconfigure if fault is None else lambda net, **how: fp.restore(net, fault, **how)
    result = study(copy.deepcopy(net), seed=seed)
    summary = str(result)
    counts = re.search(r"Operations: (\d+)(?:, and (\d+) step)?", summary).groups("0")
    assert sum(map(int, counts)) == len(result.operations)
    pp.runpp(net)
    loss, dark_mw = runpp_loss(net), 0.0
    for step, state in replay(net, result.operations, after_fault=fault is not None):
        assert_in_phase(state)
        assert step.loss_mw == pytest.approx(loss := runpp_loss(state))
        assert step.min_vm_pu == pytest.approx(state.res_bus.vm_pu.min())
        injections = (state[f"res_{name}"].loading_percent.max() for name in ("line", "trafo"))
        assert step.max_loading_percent == pytest.approx(np.nanmax([*injections]), abs=1e-4)
        assert step.violation == pytest.approx(runpp_violation(state), abs=1e-5)
        dark_before, dark_mw = dark_mw, (state.load.p_mw - state.res_load.p_mw).sum()
        assert step.interrupted_mw == pytest.approx(dark_mw, abs=1e-9)
        if fault is None:
            assert (f"Step {step.Index} interrupts" in summary) == (dark_mw > dark_before + 1e-9)
        if step.element_type == "switch" and net.switch.type[step.element_index] == "DS":
            assert fault is not None and step.action == "open"
            closed_again = copy.deepcopy(state)
            closed_again.switch.loc[step.element_index, "closed"] = True
            pp.runpp(closed_again)
            assert carries_current(closed_again, step.element_index) <= (
                "Switch off its supply" in step.warning
            )
    assert loss == pytest.approx(result.loss_mw)
    assert dark_mw == pytest.approx(result.unserved_mw, abs=1e-9)


def two_slacks(**second):
    #  0 ─── 1 ─── 2 ╌╌╌ 3
    net = ring(4)
    net.line, net.load = net.line.drop(3), net.load.drop(2)
    net.line.loc[2, "in_service"] = False
    pp.create_ext_grid(net, 3, **second)
    return with_band(net)


@pytest.mark.parametrize(("degrees", "first"), [(2.0, "close"), (30.0, "open"), (-150.0, "open")])
@pytest.mark.parametrize("angles", [True, False])
def test_slacks_that_are_out_of_phase_are_never_paralleled(degrees, first, angles):
    net = two_slacks(va_degree=degrees)
    pp.set_user_pf_options(net, calculate_voltage_angles=angles)
    assert fp.reconfigure(net).operations.action[1] == first


def test_an_idle_cable_changes_its_live_end_without_bridging_a_phase_shift():
    net = with_switches(two_slacks(va_degree=30.0))
    net.switch["switchable"] = net.switch.element == 2
    net.line.loc[2, "c_nf_per_km"] = 2000.0  # its charging would offset the feeder's demand
    plan = fp.reconfigure(net).operations
    assert plan.action.tolist() == ["open", "close"]
    assert plan.interrupted_mw.tolist() == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("second", "told"),
    [
        ({"va_degree": 30.0}, "Step 1 interrupts 1 MW"),
        ({"vm_pu": 1.09}, "Step 1 breaks a limit that is met before and after the plan: line"),
    ],
)
def test_a_step_that_needs_care_is_told_everywhere(tmp_path, capsys, second, told):
    net = two_slacks(**second)
    net.line["max_i_ka"] = 0.2
    pp.to_json(net, tmp_path / "grid.json")
    result = fp.reconfigure(net)
    assert result.feasible
    assert told in str(result)
    assert told in result._repr_html_()
    assert ("all met" in str(result)) == ("interrupts" in told)
    assert main(["reconfigure", str(tmp_path / "grid.json"), "--json"]) == 0
    printed = capsys.readouterr()
    assert told in printed.err
    assert any(told in note for note in json.loads(printed.out)["notes"])


def test_a_step_that_breaks_a_new_limit_also_names_the_worst_one():
    net = two_slacks(vm_pu=1.09)
    net.line["max_i_ka"] = [0.05, 0.2, 1.0]
    result = fp.reconfigure(net, apply=False)
    _, meshed = next(iter(replay(net, result.operations)))
    worst, new = meshed.res_line.loading_percent[[0, 1]]
    assert f"plan: line 1 is loaded to {new:.5g} %" in result.operations.warning[1]
    assert f"at the worst line 0 is loaded to {worst:.5g} %" in result.operations.warning[1]


def test_a_plan_from_outside_the_limits_says_from_which_step_they_are_met(named):
    net = named("case33bw")
    assert "starts outside its limits" not in str(fp.reconfigure(net, apply=False))
    net.bus.loc[1:, "min_vm_pu"] = 0.937
    result = fp.reconfigure(net, apply=False)
    states = enumerate(replay(net, result.operations), 1)
    last = max(step for step, (_, state) in states if state.res_bus.vm_pu.min() < 0.937)
    assert f"meets them all from step {last + 1} on." in str(result)


def test_a_row_that_has_failed_is_refused_as_a_target_with_its_own_error():
    row = {"open_switches": np.nan, "open_lines": np.nan, "error": "the reason"}
    with pytest.raises(fp.ForwardError, match="could not be calculated: the reason"):
        fp.switch_to(two_slacks(), row)


def test_a_step_that_deepens_a_breach_is_told():
    net = two_slacks(vm_pu=1.09)
    net.line["max_i_ka"] = [0.05, 1.0, 1.0]  # line 0 is a little overloaded at the start
    result = fp.reconfigure(net)
    assert result.feasible
    assert (
        "Step 1 breaks a limit by more than it is broken before or after the plan: line 0"
        in str(result)
    )


@pytest.mark.parametrize(
    "draw", [with_switches, with_bays, lambda net: with_bays(net, ("DS", "CB"))]
)
def test_each_step_names_its_station_cable_and_feeder(draw):
    net = ring(5)
    net.bus["name"] = ["Substation", "Mill", "Farm", "Church", "School"]
    net.line["name"] = [f"K{line}" for line in range(5)]
    net.line.loc[3, "in_service"] = False
    closing, opening = fp.reconfigure(draw(net)).operations.location
    assert closing == "station Church, cable K3, feeder K0 / K4"
    assert opening in (f"station {end}, cable K2, feeder K0" for end in ("Farm", "Church"))


def test_a_disconnector_opens_once_a_breaker_has_made_it_dead():
    #  0 ─CB─ 1 ─DS─✗─DS─ 2 ─── 3 ╌LBS╌ 0
    net = ring(4)
    pp.create_switches(net, [0, 1, 2, 3], [0, 1, 1, 3], "l", [True, True, True, False])
    net.switch["type"] = ["CB", "DS", "DS", "LBS"]
    plan = fp.restore(net, lines=1, apply=False).operations  # the fault has tripped the breaker
    assert plan.element_index.tolist() == [1, 2, 0, 3]
    assert plan.action.tolist() == ["open", "open", "close", "close"]
    assert plan.interrupted_mw.tolist() == [3, 3, 2, 0] and not plan.warning.any()


def test_a_disconnector_with_no_breaker_behind_it_says_so():
    net = open_ring(4)
    net.switch["type"] = np.where(net.switch.closed, "DS", "LBS")
    result = fp.restore(net, lines=1)
    assert steps(result) == [["open", "switch", 1], ["open", "switch", 5], ["close", "switch", 3]]
    assert "Step 1 opens a live disconnector, which no switch in the net can de-energise" in str(
        result
    )


def test_a_broken_limit_on_another_feeder_that_barely_moves_is_a_warning_and_no_alarm():
    net = with_band(open_ring(r=1.0))
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    pp.create_transformer(net, high, 0, "25 MVA 110/20 kV")
    add_line(net, 0, other := pp.create_bus(net, 20.0, max_vm_pu=0.95))
    target = copy.deepcopy(net)
    target.switch["closed"] = target.switch.index != 3
    voltages = []
    for closed in (net.switch.closed, True, target.switch.closed):
        (state := copy.deepcopy(net)).switch["closed"] = closed
        pp.runpp(state)
        voltages.append(state.res_bus.vm_pu[other])
    start, meshed, end = voltages
    assert 1e-6 < meshed - max(start, end) < 1e-3
    found = fp.switch_to(net, target).findings.query("kind == 'step_limit'")
    assert found.severity.tolist() == ["warning"]
    assert found.text.iloc[0].startswith(f"Step 1 slightly worsens a broken limit: bus {other}")
