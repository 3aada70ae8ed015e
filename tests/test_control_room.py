"""Plans as a control room carries them out: from the tripped state, in stages, there and back."""

import copy
import json
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import html
from nets import (
    add_line,
    assert_same_tables,
    empty_net,
    random_net,
    ring,
    runpp_loss,
    with_band,
    with_bays,
    with_switches,
)
from pandapower.topology import unsupplied_buses

import forward_pp as fp
from forward_pp.cli import main

pytestmark = pytest.mark.filterwarnings("ignore")
SEEDS = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def street(tie=3):
    """A ring of six stations. Line a leaves station a at switch a, and ends at switch a + 6."""
    net = with_band(ring())
    net.line["in_service"] = net.line.index != tie
    net = with_switches(net)
    net.switch["type"] = np.where(net.switch.bus == 0, "CB", "LBS")
    net.switch["name"] = [f"S{index}" for index in net.switch.index]
    return net


def steps(result):
    return [*zip(result.operations.action, result.operations.element_index, strict=True)]


def opened(net, *switches):
    net.switch.loc[[*switches], "closed"] = False
    return net


def substation(p_mw=8.0):
    """Two transformers, with switches 0 and 1, and 2 and 3, and an open coupler below them."""
    net = empty_net()
    pp.create_buses(net, 3, [110.0, 20.0, 20.0], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, s_sc_max_mva=4000.0, rx_max=0.1)
    pp.create_loads(net, [1, 2], p_mw)
    for busbar in (1, 2):
        trafo = pp.create_transformer(net, 0, busbar, "40 MVA 110/20 kV")
        pp.create_switches(net, [0, busbar], [trafo] * 2, "t", type="CB")
    pp.create_switch(net, 1, 2, "b", closed=False, type="CB", name="Coupler")
    return net


def sheet(result, tmp_path):
    result.report(tmp_path / "sheet.html")
    page = html.fromstring((tmp_path / "sheet.html").read_text("utf-8"))
    for hidden in page.xpath("//script | //style"):
        hidden.drop_tree()
    return " ".join(page.text_content().split())


def random_grid(seed):
    """It has breakers at the feeders' heads, and for odd seeds some remote switches."""
    random = np.random.default_rng(seed)
    net = with_switches(with_band(random_net(seed, buses=10, slacks=1 + seed % 3 // 2), 0.93))
    net.load[["p_mw", "q_mvar"]] /= 2
    at_slack = net.switch.bus.isin(net.ext_grid.bus)
    net.switch["type"] = np.where(at_slack, "CB", "LBS")
    net.load["customers"] = random.integers(1, 200, len(net.load))
    if seed % 2:
        net.switch["switching_h"] = random.choice([0.05, 0.5, 1.0], len(net.switch))
    closed = net.line.index.difference(net.switch.element[~net.switch.closed])
    return net, int(random.choice(closed))


def is_energised(solved, line):
    own = solved.switch[(solved.switch.element == line) & solved.switch.closed]
    return solved.res_bus.vm_pu[own.bus].notna().any()


def trip(net, line):
    """Open the one breaker that takes the voltage off this line, as its relay would."""
    for breaker in net.switch.index[(net.switch.type == "CB") & net.switch.closed]:
        pp.runpp(tripped := opened(copy.deepcopy(net), breaker))
        if not is_energised(tripped, line):
            return tripped, breaker
    raise AssertionError("no breaker clears it")


def carried_out(net, result):
    """Check each step's figures, and yield it with the net solved after it."""
    for step in result.operations.itertuples():
        net.switch.loc[step.element_index, "closed"] = step.action == "close"
        assert step.loss_mw == pytest.approx(runpp_loss(net), rel=1e-5, abs=1e-9)
        assert step.min_vm_pu == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-6)
        yield step, net


@SEEDS
@given(seed=st.integers(0, 10_000), is_live=st.booleans())
def test_a_plan_from_the_tripped_state_holds_step_by_step(seed, is_live):
    net, line = random_grid(seed)
    tripped, breaker = trip(net, line)
    studied = copy.deepcopy(tripped if is_live else net)
    row = fp.outage_study(studied, index=[line]).loc[line]
    result = fp.restore(studied, lines=[line])

    def dark(solved):
        return solved.load[solved.res_bus.vm_pu[solved.load.bus].isna().to_numpy()]

    waiting, was, time_h, minutes = dark(tripped), tripped.switch.closed.copy(), 0.0, 0.0
    for step, solved in carried_out(tripped, result):
        assert not is_energised(solved, line)
        is_a_check = step.element_index == breaker and step.action == "open" and not is_live
        assert is_a_check or not solved.switch.closed.equals(was)
        assert step.interrupted_mw == pytest.approx(dark(solved).p_mw.sum())
        assert step.interrupted_customers == dark(solved).customers.sum()
        assert is_a_check or step.time_h >= net.switch.get("switching_h", {}).get(
            step.element_index, 1
        )
        minutes += 60 * (step.time_h - time_h) * waiting.customers.sum()
        waiting, was, time_h = dark(solved), solved.switch.closed.copy(), step.time_h
    assert tripped.switch.closed.equals(studied.switch.closed)
    assert set(result.unserved.index) == unsupplied_buses(tripped)
    assert result.loss_mw == pytest.approx(runpp_loss(tripped), rel=1e-5, abs=1e-9)
    assert not minutes or f"causes {minutes:.0f} customer-minutes" in str(result)
    recloses = ("close", breaker) in steps(result)
    counted = len(result.operations) - recloses
    assert row.operations == counted or "does not show which of" in str(result)
    assert row.unserved_mw == pytest.approx(result.unserved_mw)


@pytest.mark.slow
@SEEDS
@given(seed=st.integers(0, 10_000))
def test_the_way_back_interrupts_nobody_whom_the_way_there_did_not(seed):
    net, line = random_grid(seed)
    normal = copy.deepcopy(net)
    there = fp.isolate(net, lines=[line])
    during = copy.deepcopy(net)
    back = fp.switch_to(net, normal)
    for _, solved in carried_out(during, back):
        assert there.operations.interrupted_mw.any() or not unsupplied_buses(solved)
    assert during.switch.closed.equals(normal.switch.closed)
    assert net.switch.closed.equals(normal.switch.closed)


def test_reclosing_is_a_step_that_costs_nothing_from_the_budget():
    for net in (street(), opened(street(), 0)):
        result = fp.restore(net, lines=[1], max_operations=3)
        assert steps(result) == [("open", 1), ("open", 7), ("close", 0), ("close", 3)]
        assert "Operations: 3, and 1 step to reclose" in str(result)


def test_a_faulted_line_that_is_out_of_service_or_isolated_already():
    out = street()
    out.line.loc[1, "in_service"] = False
    for net in (out, opened(street(), 1, 7)):
        result = fp.restore(net, lines=[1])
        assert steps(result) == [("close", 3)] and result.unserved_mw == 0


def test_an_earlier_faults_section_stays_dead_beside_a_tripped_breaker():
    net = street()
    fp.restore(net, buses=[1])
    result = fp.restore(opened(net, 0), lines=[0])
    assert result.operations.empty and result.unserved.index.tolist() == [1]


def test_a_fault_on_a_tie_beside_an_earlier_section_leaves_that_dead(named):
    fp.restore(net := named("case33bw"), buses=[17])
    assert fp.restore(net, lines=[35]).unserved.index.tolist() == [17]


def test_an_element_that_is_isolated_at_its_breaker_or_is_a_bus_out_of_service():
    result = fp.restore(opened(street(), 0, 6), lines=[0])
    assert result.unserved_mw == 0 and "lies behind an open switch" in str(result)
    net = street()
    net.bus.loc[2, "in_service"] = False
    assert fp.restore(net, buses=[2]).unserved.index.tolist() == [2]
    assert unsupplied_buses(net) == set() and not net.bus.in_service[2]


def test_a_line_out_of_service_is_a_point_of_isolation_that_the_crew_must_check():
    net = street()
    net.line.loc[1, "in_service"] = False
    result = fp.isolate(net, lines=[1], lock=True)
    assert "but switch 1 (S1), 7 (S7) closed" in str(result) and net.line.switchable[1] is False


def test_of_two_open_breakers_the_one_that_could_carry_the_load_has_tripped():
    net = opened(street(tie=0), 11)
    net.line.loc[0, "max_i_ka"] = 0.04
    result = fp.restore(net, lines=[4])
    assert result.operations.max_loading_percent.max() < 100 and ("close", 11) in steps(result)


def with_reserve_supply():
    """The street's far end is a slack of its own, behind an open load-break switch."""
    net = street(tie=5)
    reserve = pp.create_bus(net, 20.0)
    net.line.loc[5, "to_bus"] = net.switch.loc[11, "bus"] = reserve
    pp.create_ext_grid(net, reserve)
    net.switch.loc[11, "type"], net.switch["closed"] = "LBS", net.switch.index != 11
    net.line.loc[5, "length_km"] /= 100  # so that the grid would run best from there
    return net


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["CB", "fuse"])
@pytest.mark.parametrize("line", [0, 2, 5])
def test_an_open_breaker_has_tripped_rather_than_a_tie_at_a_reserve_supply(line, kind):
    net = with_reserve_supply()
    net.switch.loc[0, "type"] = kind
    before = fp.restore(net, lines=[line], apply=False)
    live = fp.restore(opened(net, 0), lines=[line])
    assert steps(live) == [step for step in steps(before) if step != ("open", 0)]
    assert "has tripped switch 0 " in str(live).replace(",", " ")
    assert re.search("Isolating the fault .*|No load is lost .*", str(before)).group() in str(live)


def test_a_tie_has_not_tripped_just_because_the_open_breaker_is_locked():
    net = opened(with_reserve_supply(), 0)
    net.switch["switchable"] = net.switch.index != 0
    result = fp.restore(net, lines=[2])
    assert steps(result)[-1] == ("close", 11) and "tripped switch 11" not in str(result)


@pytest.mark.parametrize("in_bay", [False, True])
def test_a_transformers_own_breaker_trips_and_not_the_coupler_behind_it(in_bay):
    net = substation()
    net.switch.loc[4, "closed"] = True
    busbar, terminal = pp.create_buses(net, 2, 110.0)
    net.trafo.loc[1, "hv_bus"] = terminal if in_bay else busbar
    net.switch = net.switch.drop(2)
    pp.create_switch(net, 0, busbar, "b", type="CB", index=5)
    own = (terminal, "b") if in_bay else (1, "t")
    pp.create_switch(net, busbar, *own, type="CB", index=6)
    assert steps(fp.restore(net, trafos=[1])) == [("open", 3), ("open", 6)]


def test_a_stage_spares_locked_switches_and_never_recloses_onto_a_transformer():
    net = street()
    net.switch["switching_h"] = np.where(net.switch.index.isin([0, 2, 3]), 0.02, 1.0)
    net.switch["switchable"] = net.switch.index != 2
    assert 2 not in fp.restore(net, lines=[1]).operations.element_index.values
    net = substation()
    net.switch["type"], net.switch["switching_h"] = ["LBS", "LBS", "CB", "CB", "CB"], 0.02
    net.trafo.loc[0, "hv_bus"] = net.switch.loc[0, "bus"] = bus = pp.create_bus(net, 110.0)
    pp.create_load(net, bus, 5.0)
    line = pp.create_line_from_parameters(net, 0, bus, 1, 0.1, 0.1, 0, 1)
    pp.create_switch(net, 0, line, "l", type="CB", switching_h=0.02)
    net.switch.loc[1, "switching_h"] = 2.0
    assert steps(fp.restore(net, trafos=[0]))[:3] == [("open", 0), ("close", 5), ("open", 1)]


def test_the_last_check_finds_a_plan_that_feeds_the_fault(monkeypatch):
    monkeypatch.setattr("forward_pp.pipeline.plan.in_transformer_order", lambda *how: how[2][:1])
    assert "leaves the fault energised" in str(fp.restore(street(), lines=[1]))


def test_customers_do_not_wait_for_an_objective(named):
    net = named("case33bw")
    plan = fp.restore(net, lines=[14], objective="loss", max_operations=8).operations
    assert len(plan) > 2 and not plan.interrupted_mw.loc[2:].any()


def test_a_feeder_changes_busbars_without_troubling_the_others():
    net = substation()
    selector, feeder = pp.create_buses(net, 2, 20.0)
    pp.create_load(net, feeder, 1.0)
    kinds = {"closed": [True, False, True], "type": ["DS", "DS", "CB"]}
    pp.create_switches(net, [1, 2, feeder], [selector] * 3, "b", **kinds)
    for is_coupled, expected in ((False, [7, 5, 6, 7]), (True, [6, 5])):
        net.switch.loc[4, "closed"] = is_coupled
        target = copy.deepcopy(net)
        target.switch.loc[[5, 6], "closed"] = False, True
        plan = fp.switch_to(net, target, apply=False).operations
        assert plan.element_index.tolist() == expected
        assert plan.interrupted_mw.max() == (0 if is_coupled else 1)


def test_a_breaker_in_a_bay_is_reclosed_and_is_not_opened_again_for_a_disconnector():
    net = street()
    net.switch.loc[[1, 7], "type"] = "DS"
    plan = fp.restore(net, lines=[1], max_operations=4).operations
    assert not plan.warning.str.contains("disconnector").any()
    assert plan.query("element_index == 0").action.tolist() == ["close"]
    net = ring()
    net.line.loc[3, "in_service"] = False
    net = with_bays(net)
    net.switch["type"] = np.where(net.switch.bus == 0, "CB", "LBS")
    [head] = net.switch.index[(net.switch.bus == 0) & (net.switch.element == net.line.from_bus[0])]
    assert ("close", head) in steps(fp.restore(net, lines=[1], apply=False))
    net.switch["type"] = "LBS"
    assert ("close", head) in steps(fp.restore(opened(net, head), lines=[1], max_operations=3))


def test_remote_switches_bring_back_what_they_can_first():
    net = street()
    net.switch["switching_h"] = np.where(net.switch.index.isin([0, 2, 3]), 0.02, 1.0)
    plan = fp.restore(net, lines=[1], apply=False).operations
    quick = plan[plan.time_h < 1]
    assert [*zip(quick.action, quick.element_index, strict=True)] == [("open", 2), ("close", 3)]
    assert quick.interrupted_customers.iloc[-1] == 2 and plan.interrupted_customers.iloc[-1] == 0
    short = fp.restore(net, lines=[1], max_operations=3)
    assert (short.operations.time_h == 1).all() and "would take 5 operations" in str(short)


def test_generators_that_a_stage_picks_up_stay_off_until_the_end():
    net = street()
    net.bus["max_vm_pu"] = 1.02
    net.switch["switching_h"] = np.where(net.switch.index == 0, 1.0, 0.02)
    pp.create_sgen(net, 1, 9.0)
    pp.create_switch(net, 1, add_line(net, 1, 4, r=3.0), "l", closed=False, switching_h=0.02)
    result = fp.restore(net, lines=[1])
    assert result.operations.time_h.nunique() == 2 and "The fault trips sgen 0" in str(result)
    assert "Limits: all met" in str(result)


def test_a_priority_load_that_stays_dark_is_named():
    net = street()
    net.load["name"], net.load["priority"] = ["Hospital", *"bcde"], [100, 1, 1, 1, 1]
    assert "load 0 (Hospital), of priority 100" in str(fp.restore(net, buses=[1]))


@pytest.mark.parametrize("column", ["max_loading_percent_nminus1", "max_loading_nminus1_percent"])
def test_the_limits_for_an_outage_apply_and_a_limit_in_the_way_has_its_value(column):
    net = substation(16.0)
    net.trafo["max_loading_percent"] = 50.0
    both = copy.deepcopy(net)
    both.switch["closed"] = [False, False, True, True, True]
    pp.runpp(both)
    why = f"would be loaded to {both.res_trafo.loading_percent[1]:.5g} % (limit 50 %)"
    assert why in str(fp.isolate(net, trafos=[0], apply=False))
    assert why in fp.outage_study(net, element="trafo").binding_limit[0]

    net.trafo[column] = [np.nan, 100.0]
    assert fp.outage_study(net, element="trafo").unserved_mw.tolist() == [0, 16]
    result = fp.isolate(net, trafos=[0])
    assert result.feasible and not result.unserved_mw and "breaks 1 normal limit" in str(result)
    assert (net.trafo.max_loading_percent == 50).all()
    net.trafo[column] = "high"
    with pytest.raises(fp.ForwardError, match=f"trafo 0, 1: {column} must be a number"):
        fp.restore(net, trafos=[0])


def test_the_points_of_isolation_are_all_listed_and_a_lock_holds_them(tmp_path):
    net = street()
    pp.create_sgens(net, [3] * 15, 0.0, name=[f"Roof {letter}" for letter in "ABCDEFGHIJKLMNO"])
    result = fp.isolate(net, buses=[3], lock=True)
    points = result.isolation_points.set_index("element_index")
    assert points.already_open.to_dict() == {3: True, 8: False} and points.locked.all()
    text = sheet(result, tmp_path)
    assert "Roof O" in text and "switch S3" in text and not re.search(r"\bfreed?\b", text.lower())

    pp.to_json(net, str(tmp_path / "work.json"))
    for later in (fp.read_net(tmp_path / "work.json"), net):
        fp.reconfigure(later)
        assert not later.switch.closed[[3, 8]].any()
    with pytest.raises(fp.ForwardError, match=r"has to operate switch 8 \(S8\)"):
        fp.switch_to(net, street())
    net.switch["switchable"] = True
    assert fp.switch_to(net, street()).unserved_mw == 0


def test_without_a_lock_the_verdict_says_that_a_review_energises_the_work():
    fp.isolate(net := street(), buses=[2])
    assert "Limits: met, but the plan energises equipment that was switched off" in str(
        fp.reconfigure(net)
    )


@pytest.mark.parametrize("p_mw", [8.0, 25.0])
def test_a_transformer_opens_low_side_first_and_is_energised_from_its_high_side(p_mw):
    there = fp.isolate(net := substation(p_mw), trafos=[0])
    assert steps(there)[-2:] == [("open", 1), ("open", 0)]
    assert (
        there.operations.warning[there.operations.interrupted_mw.diff().fillna(1) > 0] != ""
    ).all()
    assert steps(fp.switch_to(net, substation()))[:2] == [("close", 0), ("close", 1)]


def test_a_transformer_without_switches_comes_back_into_service():
    normal = substation()
    normal.switch = normal.switch.iloc[4:]
    fp.isolate(net := copy.deepcopy(normal), trafos=[0])
    assert not net.trafo.in_service[0]
    back = fp.switch_to(net, normal)
    assert steps(back) == [("close", 0), ("open", 4)] and net.trafo.in_service.all()
    assert back.loss_mw == pytest.approx(runpp_loss(normal))


def test_a_disconnector_is_operated_dead_or_the_step_says_why_not():
    normal = street()
    normal.switch.loc[[1, 7], "type"] = "DS"
    fp.isolate(net := copy.deepcopy(normal), lines=[1])
    for step, solved in carried_out(copy.deepcopy(net), fp.switch_to(net, normal)):
        if step.element_index in (1, 7):
            assert not solved.res_line.i_ka[1] > 1e-6
    net = street(tie=4)
    net.switch["type"], net.switch["switchable"] = "DS", True
    assert fp.reconfigure(net).operations.warning.str.contains("with a disconnector").all()


def test_work_that_needs_a_locked_switch_says_so():
    net = street()
    net.switch["switchable"] = net.switch.index != 7
    plan = fp.isolate(net, lines=[1]).operations
    assert plan.element_index[plan.warning.str.contains("switchable")].tolist() == [7]


def test_a_target_may_be_a_result_or_a_row(tmp_path):
    net = street(tie=5)
    table, best = fp.trade_off(net, 2), fp.reconfigure(net, apply=False)
    table.to_csv(tmp_path / "rows.csv")
    rows = table.loc[2], [*table.itertuples()][2], pd.read_csv(tmp_path / "rows.csv").iloc[2]
    for target in (best, *rows):
        assert fp.switch_to(net, target, apply=False).loss_mw == pytest.approx(best.loss_mw)
    for target, message in (
        (table, "one row of a table"),
        (substation(), "not those of the target"),
        (
            {"open_switches": [99], "open_lines": []},
            "switch 99: the index is in the row's open_switches",
        ),
    ):
        with pytest.raises(fp.ForwardError, match=message):
            fp.switch_to(net, target)
    assert_same_tables(net, street(tie=5))
    meshed = fp.switch_to(net, {"open_switches": [], "open_lines": []})
    assert "The target is not radial" in str(meshed)


def test_the_sheet_has_one_name_for_each_switch_and_no_python(tmp_path):
    net = opened(street(), 0)
    net.line["max_i_ka"] = 0.1
    pp.create_sgen(net, 2, 0.2)
    text = sheet(fp.restore(net, lines=[1]), tmp_path)
    assert "it has tripped" in text and re.search(r"because line [^.]+ would be loaded to", text)
    assert not re.findall(r"[a-z]_[a-z]\w*|Result\.|\bsgen\b|\brunpp\b|switch \d", text)


@pytest.mark.slow
def test_the_commands(tmp_path, capsys):
    normal, work, page = (str(tmp_path / name) for name in ("a.json", "b.xlsx", "c.html"))
    pp.to_json(substation(16.0), normal)
    isolate = ["isolate", normal, "--trafo", "0", "--max-loading-percent", "50", "--json"]
    assert main([*isolate, "--max-loading-percent-nminus1", "100", "--lock", "-o", work]) == 0
    record = json.loads(capsys.readouterr().out)
    assert not record["unserved_mw"] and len(record["isolation_points"]) == 2
    assert main(["switch-to", work, normal]) == 2 and "switch 0, 1, but" in capsys.readouterr().err
    assert main([*isolate[:4], "-o", work]) == main(["switch-to", work, normal]) == 0
    assert main(["outages", normal, "--element", "bus", "--report", page]) == 0
    assert "Outage study" in (tmp_path / "c.html").read_text("utf-8")


@pytest.mark.parametrize("opened", [[0], [1, 7]])
def test_a_feeder_has_the_same_name_before_and_after_its_breaker_has_tripped(opened):
    before = fp.restore(street(), lines=[1])
    (net := street()).switch.loc[opened, "closed"] = False
    after = fp.restore(net, lines=[1])
    assert after.isolation_points.location.tolist() == before.isolation_points.location.tolist()
    assert after.isolation_points.location.str.endswith("feeder line 0").all()
    assert {*after.operations.location} <= {*before.operations.location}
