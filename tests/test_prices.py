"""runopp's search on the cost, its options, and what its result says of money and dispatch."""

import copy
import json
import re

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from brute_force import spanning_trees
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import add_line, assert_same_tables, open_ring, random_net, ring, with_band
from pandapower.auxiliary import OPFNotConverged

import forward_pp as fp
from forward_pp.adapter.opf.market import read_market
from forward_pp.cli import main
from forward_pp.engines.dispatch.engine import DispatchEngine
from forward_pp.engines.dispatch.rows import Rows
from forward_pp.engines.protocol import LOSS, VIOLATION
from forward_pp.options import NOT_FOR_OPF
from forward_pp.pipeline import dispatch as pipeline
from forward_pp.pipeline.task import read

pytestmark = pytest.mark.filterwarnings("ignore")
AMPLE = {"min_p_mw": -50.0, "max_p_mw": 50.0, "min_q_mvar": -50.0, "max_q_mvar": 50.0}


def add_unit(net, bus, p_mw, q_mvar=0.0, create=pp.create_sgen, **more):
    limits = {"min_p_mw": 0.0, "max_p_mw": p_mw, "min_q_mvar": -q_mvar, "max_q_mvar": q_mvar}
    return create(net, bus, 0.0, controllable=True, **{**limits, **more})


def priced(net, *prices):
    net.ext_grid = net.ext_grid.assign(**AMPLE)
    net.line["max_loading_percent"] = 100.0
    for slack, price in enumerate(prices):
        pp.create_poly_cost(net, slack, "ext_grid", price)
    return net


def market_net(seed, piecewise):
    """Two slacks at their own prices, a free generator and one with a cost, under tight limits."""
    random = np.random.default_rng(seed)
    net = with_band(random_net(seed, buses=6, ties=1, slacks=2, c=200.0), 0.97, 1.02)
    net = priced(net, *random.uniform(30, 90, 2))
    net.line["max_i_ka"] = random.uniform(0.08, 0.25, len(net.line))
    add_unit(net, random.integers(2, 6), random.uniform(1, 5), 0.3)
    unit = add_unit(net, random.integers(2, 6), 3.0, 1.0)
    if piecewise:
        low, high = np.sort(random.uniform(20, 120, 2))
        pp.create_pwl_cost(net, unit, "sgen", [[0, 1, low], [1, 3, high]])
    else:
        pp.create_poly_cost(net, unit, "sgen", 30, cp2_eur_per_mw2=25, cq2_eur_per_mvar2=3)
    return net


def opf_cost(net, closed=None, **options):
    trial = copy.deepcopy(net)
    if closed is not None:
        trial.line["in_service"] = closed
    try:
        pp.runopp(trial, **options)
    except OPFNotConverged:
        return np.inf
    return trial.res_cost


def least_cost(net, max_operations=np.inf):
    trees = spanning_trees(net)
    within = trees[(trees != net.line.in_service.to_numpy()).sum(axis=1) <= max_operations]
    return min(opf_cost(net, closed, PDIPM_MAX_IT=60) for closed in within)


@pytest.mark.slow
@pytest.mark.parametrize("piecewise", [False, True], ids=["quadratic", "piecewise"])
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10_000))
def test_equals_brute_force_over_pandapowers_opf(piecewise, seed):
    net = market_net(seed, piecewise)
    least = least_cost(net)
    assert fp.runopp(net).feasible
    assert net.res_cost == pytest.approx(least, rel=1e-4, abs=1e-3)


def two_substations(prices=(50.0, 80.0)):
    """0 - 1 - 2 - 3 ... 4 - 5 - 6, with a slack at each end. Line 0 can carry only four loads."""
    net = with_band(ring(7, max_i_ka=0.13))
    net.line, net.load = net.line.iloc[:6], net.load.iloc[:5]
    net.line["in_service"] = net.line.index != 2
    net.line["switchable"] = True
    pp.create_ext_grid(net, 6)
    return priced(net, *prices)


@pytest.mark.slow
def test_load_moves_to_the_cheaper_slack_without_a_cone_program(monkeypatch):
    net = two_substations()
    least, as_given = least_cost(net), opf_cost(net)
    monkeypatch.delattr(Rows, "solve")
    text = str(fp.runopp(net))
    assert net.res_cost == pytest.approx(least, rel=1e-6) and not net.line.in_service[4]
    assert f"original open points and set points, the cost is {as_given:.6g}." in text
    assert f"the new open points save {as_given - net.res_cost:.6g}" in text
    assert (
        f"-> {net.res_ext_grid.p_mw[0]:.4f} MW" in text and "Apply the new set points" not in text
    )


@pytest.mark.slow
@pytest.mark.parametrize(("column", "value"), [("max_p_mw", 3.5), ("max_q_mvar", 0.7)])
def test_a_slacks_own_limit_stops_the_transfer(column, value):
    net = two_substations()
    net.ext_grid.loc[0, column] = value
    assert fp.runopp(net, PDIPM_MAX_IT=30).feasible and not net.line.in_service[3]


@pytest.mark.slow
def test_a_price_on_reactive_power_moves_load_too():
    net = two_substations((50.0, 50.0))
    net.poly_cost.loc[0, "cq1_eur_per_mvar"] = 40.0
    least = least_cost(net)
    fp.runopp(net)
    assert net.res_cost == pytest.approx(least, rel=1e-6) and not net.line.in_service[1]


def with_every_unit(net):
    add_unit(net, 2, 0.6, 0.2, pp.create_gen)
    pp.create_storage(net, 3, 0.1, 1.0, controllable=True, **{**AMPLE, "min_p_mw": -0.3})
    pp.create_poly_cost(net, 0, "storage", 5.0, cq1_eur_per_mvar=1.0)
    pp.create_poly_cost(net, add_unit(net, 1, 0.6, create=pp.create_load), "load", -80.0)
    ends = [(side, end) for side in ("min", "max") for end in ("from", "to")]
    reactive = {f"{side}_q_{end}_mvar": 0.1 if side == "max" else -0.1 for side, end in ends}
    pp.create_dcline(net, 1, 5, 0.1, 2.0, 0.01, 1.0, 1.0, max_p_mw=0.3, **reactive)
    pp.create_poly_cost(net, 0, "dcline", 0.1)
    pp.create_shunt(net, 2, 0.2, 0.01)


def behind_transformers(net):
    """Their taps differ, so a current circulates, and the ceiling holds the generator back."""
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    for tap in (0, 1):
        pp.create_transformer(net, high, 0, "25 MVA 110/20 kV", tap_pos=tap)
    net.trafo["shift_degree"], net.bus["max_vm_pu"] = 0.0, 1.01


def on_a_mesh(net):
    add_line(net, 0, 2, r=2.0, x=0.2, max_loading_percent=100.0)
    net.line["switchable"] = net.switch["switchable"] = False


def with_a_free_slack_voltage(net):
    net.ext_grid["controllable"] = True


def with_a_negative_price(net):
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = -20.0


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        *(with_every_unit, behind_transformers, on_a_mesh),
        *(with_a_free_slack_voltage, with_a_negative_price),
    ],
)
def test_the_cone_programs_find_the_cost_of_pandapowers_opf(change):
    """A relaxation would invent loss behind the transformers, and at the negative price."""
    net = priced(with_band(open_ring(c=300.0, max_i_ka=0.4), 0.9, 1.03), 50.0)
    add_unit(net, 4, 20.0)
    change(net)
    grid = read(net).grid
    engine = DispatchEngine(grid.topology(), read_market(grid, {}), grid.switching.initial_states)
    assert engine.metrics[VIOLATION] == 0
    assert engine.metrics[LOSS] == pytest.approx(opf_cost(net), rel=2e-5)


def congested():
    """A free generator behind a weak line, a diesel that stays off, and a cheap one that runs."""
    net = priced(with_band(ring()), 50.0)
    net.line["in_service"] = net.line.index != 5
    net.line.loc[[2, 3, 4, 5], "max_i_ka"] = 0.1
    add_unit(net, 4, 12.0, name="Wind")
    for bus, price in ((1, 200.0), (0, 10.0)):
        pp.create_poly_cost(net, add_unit(net, bus, 0.5), "sgen", price)
    return net


@pytest.mark.slow
def test_the_result_gives_set_points_binding_limits_prices_and_curtailment(tmp_path):
    result = fp.runopp(net := congested())
    wind_mw, prices = net.res_sgen.p_mw[0], net.res_bus.lam_p
    [held] = result.curtailed.itertuples()
    assert (held.name, held.p_mw, held.allowed_mw) == ("Wind", pytest.approx(12.0), wind_mw)
    assert held.curtailed_mw == pytest.approx(12.0 - wind_mw) and held.curtailed_mw > 1
    [binding] = result.findings.query("kind == 'binding_limit'").elements
    assert {line for _, line in binding} == {*net.line.index[net.res_line.loading_percent > 99.99]}

    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in (str(result), result._repr_html_(), page):
        assert all(f"{abs(p_mw):.4f} MW" in text for p_mw in net.res_sgen.p_mw)
        assert (
            f"to {prices.max():.2f} per MW" in text and "is binding at" in text and " save " in text
        )
    assert f"Nodal price: {prices[1]:.2f} per MW" in page and "<option selected>price" in page
    legend = fp.plot(net, result, color_by="price").get_legend()
    assert legend.get_texts()[0].get_text().startswith("Nodal price per MW: 0.00 to")
    with pytest.raises(fp.ForwardError, match="needs the result of runopp"):
        fp.plot(net, color_by="price")


@pytest.mark.slow
@pytest.mark.parametrize("max_operations", [0, 2])
def test_a_budget_of_operations(max_operations):
    net = with_band(random_net(0, buses=6, ties=2, slacks=2))
    pp.create_poly_cost(net, add_unit(priced(net, 40.0, 90.0), 5, 0.5), "sgen", 60.0)
    least, unlimited = least_cost(net, max_operations), copy.deepcopy(net)
    assert len(fp.runopp(net, max_operations=max_operations).operations) == max_operations
    assert net.res_cost == pytest.approx(least, rel=1e-5)
    assert len(fp.runopp(unlimited).operations) > 2 and unlimited.res_cost < least


def test_too_few_operations_are_refused():
    with pytest.raises(fp.ForwardError, match="max_operations=0 is too few"):
        fp.runopp(priced(ring(), 50.0), max_operations=0)


@pytest.mark.slow
def test_without_apply_the_net_stays_and_a_seed_repeats_the_answer():
    net, applied = congested(), congested()
    result = fp.runopp(net, apply=False, seed=3)
    assert_same_tables(net, congested())
    assert str(result) == str(fp.runopp(applied, seed=3))
    result.apply(net)
    assert net.line.in_service.equals(applied.line.in_service)


@pytest.mark.slow
def test_a_time_limit_that_has_passed_still_gives_a_confirmed_answer():
    result = fp.runopp(net := congested(), time_limit=1e-9)
    assert result.feasible and "time_limit" in set(result.findings.kind)
    assert net.res_cost <= opf_cost(congested()) + 1e-3


@pytest.mark.parametrize("name", NOT_FOR_OPF)
def test_an_option_of_the_other_studies_is_refused_with_its_reason(name):
    with pytest.raises(fp.ForwardError, match=re.escape(NOT_FOR_OPF[name])):
        fp.runopp(congested(), **{name: True})


@pytest.mark.slow
def test_no_opf_is_run_where_the_limits_are_out_of_reach(monkeypatch):
    net, costs, opf = congested(), [], pipeline.confirmed_opf
    net.load.loc[4, "p_mw"] = 4.0
    net.line.loc[5, "max_i_ka"] = 0.3
    assert opf_cost(net, PDIPM_MAX_IT=40) == np.inf
    monkeypatch.setattr(
        pipeline, "confirmed_opf", lambda *how: costs.append(opf(*how)) or costs[-1]
    )
    result = fp.runopp(net)
    assert result.feasible and "finds no dispatch that meets the limits" in str(result)
    assert [one.cost for one in costs] == [net.res_cost]


@pytest.mark.slow
def test_cheaper_open_points_on_which_the_opf_fails_are_named(monkeypatch):
    opf, net = pipeline.confirmed_opf, congested()
    monkeypatch.setattr(
        pipeline, "confirmed_opf", lambda at, *how: None if at.line.in_service[5] else opf(at, *how)
    )
    [cost] = re.findall(r"would cost only (\S+),", str(fp.runopp(net)))
    assert float(cost) == pytest.approx(least_cost(congested()), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("add_costs", "by_the_tables"),
    [
        (
            lambda net: pp.create_poly_cost(net, 5, "load", -90.0, cp2_eur_per_mw2=5.0),
            lambda p_mw: 5 * p_mw**2 - 90 * p_mw,
        ),
        (
            lambda net: pp.create_pwl_cost(net, 5, "load", [[0, 0.5, -90], [0.5, 1, -70]]),
            lambda p_mw: np.interp(p_mw, [0, 0.5, 1], [0, -45, -80]),
        ),
        (
            lambda net: (
                pp.create_pwl_cost(net, 5, "load", [[0, 1, -90]]),
                net.poly_cost.__setitem__("cp0_eur", 7.0),
            ),
            lambda p_mw: 7 - 90 * p_mw,
        ),
        (lambda net: pp.create_poly_cost(net, 5, "load", -90.0), lambda p_mw: -90 * p_mw),
    ],
    ids=["quadratic load", "piecewise load", "constant beside piecewise", "read as written"],
)
def test_a_cost_that_pandapower_misreads_is_named(add_costs, by_the_tables):
    net = priced(with_band(ring()), 50.0)
    net.line["switchable"] = False
    add_unit(net, 3, 1.0, create=pp.create_load)
    add_costs(net)
    result = fp.runopp(net)
    written = 50 * net.res_ext_grid.p_mw[0] + by_the_tables(net.res_load.p_mw[5])
    assert ("misread_cost" in set(result.findings.kind)) == (abs(written - net.res_cost) > 0.01)


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    grid, out = str(tmp_path / "grid.json"), str(tmp_path / "out.json")
    pp.to_json(congested(), grid)
    assert main(["opf", grid, "-o", out, "--json", "--opf-option", "PDIPM_MAX_IT=200"]) == 0
    record, net = json.loads(capsys.readouterr().out), pp.from_json(out)
    assert record["cost"] == pytest.approx(opf_cost(net), rel=1e-4)
    assert (record["objective"], record["initial_objective"]) == (
        record["cost"],
        record["initial_cost"],
    )
    assert any("later studies ignore this dispatch" in note for note in record["notes"])
    assert record["cost_without_switching"] == pytest.approx(opf_cost(congested()), rel=1e-4)
    assert [one["value"] for one in record["set_points"]] == pytest.approx([*net.res_sgen.p_mw])
    assert [one["price"] for one in record["prices"]] == pytest.approx([*net.res_bus.lam_p])
    for option, message in (("PDIPM_MAX_IT=1", "raise PDIPM_MAX_IT"), ("flat", "NAME=VALUE")):
        assert main(["opf", grid, "--opf-option", option]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("price", [30.0, 300.0])
def test_a_slack_that_feeds_nothing_and_has_no_band(price):
    net = priced(with_band(ring()), 50.0)
    net.line["in_service"] = net.line.index != 5
    slack = pp.create_ext_grid(net, pp.create_bus(net, 20.0), controllable=True, **AMPLE)
    pp.create_poly_cost(net, slack, "ext_grid", price)
    add_line(net, 6, 3, in_service=False)
    net.ext_grid["controllable"] = [False, True]
    as_given = opf_cost(net)
    assert "the OPF costs" in str(fp.runopp(net))
    assert net.res_cost <= as_given and (net.res_ext_grid.p_mw[slack] > 4) == (price < 50)


@pytest.mark.slow
def test_neither_a_unit_that_must_run_nor_an_unlimited_one_is_curtailed():
    net = priced(with_band(ring(max_i_ka=0.06)), 50.0)
    pp.create_poly_cost(net, add_unit(net, 3, 5.0), "sgen", 200.0)
    assert fp.runopp(net).curtailed.empty and net.res_sgen.p_mw[0] > 0.5
    net = congested()
    net.sgen.loc[0, "max_p_mw"] = np.nan
    assert fp.runopp(net).curtailed.empty


def test_the_solvers_noise_is_no_reason_to_switch():
    net = congested()
    net.line["max_i_ka"], net.ext_grid["min_p_mw"] = 1.0, 0.0
    assert fp.runopp(net).operations.empty and net.res_cost == pytest.approx(0, abs=0.01)


def test_a_net_of_one_bus():
    net = priced(ring(), 50.0)
    pp.toolbox.drop_buses(net, range(1, 6))
    pp.create_load(net, 0, 2.0)
    assert fp.runopp(net).feasible and net.res_cost == pytest.approx(100.0)


@pytest.mark.slow
@pytest.mark.parametrize(("money", "power", "sn_mva"), [(1e-3, 1, 1), (1, 2e-3, 1), (1, 2e-3, 100)])
def test_the_answer_is_the_same_in_other_units(money, power, sn_mva):
    """Costs in thousands, and the same grid in per unit at low voltage."""
    nets = congested(), congested()
    for net in nets:
        pp.create_poly_cost(net, 0, "sgen", 45.0)
    usual, small = nets
    small.sn_mva = sn_mva
    small.poly_cost["cp1_eur_per_mw"] *= money
    small.bus["vn_kv"] *= power**0.5
    small.line["max_i_ka"] *= power**0.5
    small.load[["p_mw", "q_mvar"]] *= power
    small.sgen["max_p_mw"] *= power
    expected, found = map(fp.runopp, nets)
    assert small.res_cost == pytest.approx(usual.res_cost * money * power, rel=1e-4)
    assert small.res_sgen.p_mw[0] == pytest.approx(usual.res_sgen.p_mw[0] * power, rel=1e-3)
    assert [*found.findings.kind] == [*expected.findings.kind] and len(found.curtailed)


@pytest.mark.slow
def test_the_summary_says_that_the_net_as_given_passes_a_power_limit_and_is_scaled():
    net = congested()
    net.ext_grid["max_p_mw"], net.sgen["scaling"] = 4.0, [0.5, 1.0, 1.0]
    text = str(fp.runopp(net))
    assert "and limits are broken" in text and "set scaling to 1 for sgen 0." in text


def cigre():
    """Only lines 12 to 14 have switches, one at each end."""
    net = with_band(pn.create_cigre_network_mv(with_der="pv_wind"), 0.92, 1.05)
    net.line["max_loading_percent"], net.trafo["max_loading_percent"] = 100.0, 110.0
    net.sgen["controllable"] = net.sgen.index == 8
    net.sgen.loc[8, ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0, 8.0, 0.0, 0.0
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    pp.create_poly_cost(net, 8, "sgen", 5.0)
    return net


@pytest.mark.slow
def test_a_rating_that_does_not_bind_does_not_stop_the_solver():
    fp.isolate(net := cigre(), lines=[0], lock=True)
    unrated = copy.deepcopy(net)
    unrated.trafo["max_loading_percent"] = np.nan
    fp.runopp(unrated)
    assert fp.runopp(net).feasible and net.res_cost == pytest.approx(unrated.res_cost, rel=1e-5)
    assert (net.trafo.max_loading_percent == 110).all()


def test_a_rating_that_was_left_out_is_put_back_if_runpp_finds_it_broken():
    net = congested()
    relaxed = {("line", "max_loading_percent"): np.full(len(net.line), np.nan)}
    assert pipeline.confirmed_opf(net, [{}], {}, "runpp", relaxed).holds_limits


def test_the_second_attempt_keeps_the_ratings_that_bind(monkeypatch):
    opf, net = pipeline.confirmed_opf, congested()
    monkeypatch.setattr(pipeline, "confirmed_opf", lambda *how: opf(*how) if how[4:] else None)
    assert "is binding at" in str(fp.runopp(net, max_operations=0))
    assert net.res_cost == pytest.approx(opf_cost(congested()), rel=1e-4)


def test_limits_that_runpp_finds_held_are_not_blamed(monkeypatch):
    monkeypatch.setattr(pipeline, "confirmed_opf", lambda *_: None)
    monkeypatch.setattr("forward_pp.adapter.opf.remedy.solve_opf", lambda *_: None)
    with pytest.raises(fp.ForwardError, match=r"meets all limits, .* solver has failed"):
        fp.runopp(two_substations(), max_operations=0)


@pytest.mark.slow
@pytest.mark.parametrize("remedy", [("line", 4, "switchable"), ("bus", 5, "in_service")])
def test_an_error_names_the_bus_without_supply_and_how_to_leave_it_so(remedy):
    net = priced(with_band(ring()), 50.0)
    net.line = net.line.iloc[:5].assign(in_service=lambda line: line.index < 4, switchable=True)
    net.bus.loc[5, ["min_vm_pu", "min_vm_nminus1_pu"]] = 0.999, 0.9
    for study in (fp.runopp, fp.reconfigure):
        with pytest.raises(fp.ForwardError, match=r"too few.* does not supply bus 5, .*switchable"):
            study(net, max_operations=0)
    with pytest.raises(fp.ForwardError, match=r"not its N-1 limits\..* does not supply bus 5, "):
        fp.runopp(net, PDIPM_MAX_IT=30)
    table, index, column = remedy
    net[table].loc[index, column] = False
    assert fp.runopp(net, max_operations=0).operations.empty


def test_the_findings_of_an_empty_plan_go_to_stderr(tmp_path, capsys):
    grid, plan, net = str(tmp_path / "grid.json"), str(tmp_path / "plan.csv"), congested()
    net.line = net.line.drop(columns="max_loading_percent")
    pp.to_json(net, grid)
    assert main(["opf", grid, "--max-operations", "0", "--plan", plan, "--json"]) == 1
    printed = capsys.readouterr()
    found = json.loads(printed.out)["findings"]
    broken = [one["text"] for one in found if one["kind"] == "broken_limit"]
    assert pd.read_csv(plan).empty and broken and broken[0] in printed.err


@pytest.mark.slow
def test_a_saving_of_a_thousandth_of_a_percent_is_no_reason_to_switch():
    result = fp.runopp(net := cigre())
    assert result.operations.empty and net.res_cost == pytest.approx(2004.89, rel=5e-5)
    assert "save more than 0.005 %" in str(result)
    assert "only to the other end of its own line" in str(result)
    assert "only one radial way" not in str(result)
    [held] = result.curtailed.itertuples()
    assert held.share == pytest.approx(net.res_sgen.p_mw[8] / 8, rel=1e-4)
