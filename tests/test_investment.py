"""Placing switches, and reliability inside the limits, against a count of every fault."""

import copy
from itertools import combinations

import fault_count
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    assert_same_tables,
    open_ring,
    random_net,
    runpp_violation,
    with_band,
    with_bays,
    with_reliability_data,
    with_switches,
)

import forward_pp as fp
from forward_pp.cli import main

COLUMN = {"saifi": "saifi", "saidi": "saidi_h", "ens": "ens_mwh"}


def fitted(net, switches, kind, row=None):
    net, switches = copy.copy(net), list(switches)
    net.switch = net.switch.assign(switching_h=net.switch.get("switching_h", 1.0))
    if kind == "remote":
        net.switch.loc[switches, "switching_h"] = net.switch.switching_h[switches].clip(upper=0.05)
    else:
        net.switch.loc[switches, "type"] = "CB"
    if row is not None:
        net.switch["closed"] = ~net.switch.index.isin(row.open_switches)
    return net


def assert_reliability_repeats(net, table, kind):
    for _, row in table.iterrows():
        found = fp.reliability(fitted(net, row.switches, kind, row))
        assert [getattr(found, one) for one in COLUMN.values()] == pytest.approx(
            row[[*COLUMN.values()]].tolist()
        )


@pytest.mark.slow
@settings(max_examples=6)
@given(
    st.integers(0, 10_000),
    st.sampled_from(
        [("remote", "ens"), ("remote", "saidi"), ("breaker", "saifi"), ("breaker", "ens")]
    ),
)
def test_placement_equals_brute_force(seed, aim):
    kind, objective = aim
    net = with_switches(random_net(seed, buses=7, ties=2), ends=("from_bus",))
    net = with_reliability_data(net, seed)
    net.switch["switching_h"] = net.switch.switching_h.clip(lower=0.5)
    table = fp.place_switches(net, 3, kind=kind, objective=objective)
    for count, row in table.iterrows():
        trials = (fitted(net, one, kind) for one in combinations(net.switch.index, count))
        least = min(fault_count.indices(one)[objective] for one in trials)
        assert row[COLUMN[objective]] == pytest.approx(least) and len(row.switches) <= count


def test_the_best_known_figures_of_a_real_grid(named):
    """Brute force gives those for one and two switches; the last needs a tie and its partner."""
    untouched = copy.deepcopy(net := named("mv_oberrhein"))
    table = fp.place_switches(net, 5)
    assert (table.ens_mwh[[0, 1, 2, 3, 5]] < [53.817, 47.805, 42.950, 37.281, 31.720]).all()
    assert not net.switch.closed[list(table.switches[5])].all()
    assert_same_tables(net, untouched)
    assert_reliability_repeats(net, table.iloc[[0, 5]], "remote")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["remote", "breaker"])
def test_with_a_budget_the_open_points_move_inside_the_limits(kind):
    net = with_band(with_switches(random_net(5, buses=9)), 0.88, 1.1)
    fixed, moved = (fp.place_switches(net, 2, kind=kind, max_operations=most) for most in (0, 2))
    assert (moved.ens_mwh <= fixed.ens_mwh + 1e-9).all() and moved.ens_mwh[2] < fixed.ens_mwh[2]
    assert moved.operations.max() == 2 and moved.ens_mwh.is_monotonic_decreasing
    assert_reliability_repeats(net, moved, kind)
    assert runpp_violation(copy.deepcopy(fitted(net, (), kind, moved.loc[2]))) == 0


def test_switches_in_bays_and_a_disconnector_that_becomes_a_tie():
    net = with_bays(random_net(2, buses=5, ties=1), ("LBS",))
    net.switch.loc[~net.switch.closed, "type"] = "DS"
    table = fp.place_switches(net, 1, kind="breaker")
    each = [fp.reliability(fitted(net, [one], "breaker")).ens_mwh for one in net.switch.index]
    assert table.ens_mwh[1] == pytest.approx(min(each))
    assert not net.switch.closed[table.switches[1][0]]


def test_no_switch_is_bought_that_gains_nothing():
    table = fp.place_switches(open_ring(3), 100, objective="saifi")
    assert table.index.tolist() == [*range(7)] and not table.switches.map(len).any()
    assert "prevents none" in table.notes[1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"count": -1}, "count must be a whole number"),
        ({"kind": "fuse"}, "kind must be 'remote' or 'breaker'"),
        ({"objective": "loss"}, "objective must be 'ens', 'saidi' or 'saifi'"),
        ({"switching_h": float("nan")}, "switching_h must be a number of hours"),
        ({"net": random_net(1)}, "this net has none.*create_switch"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(fp.ForwardError, match=cause):
        fp.place_switches(**{"net": open_ring(), "count": 1, **options})


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_limits_that_do_not_bind_change_nothing(seed):
    net = with_reliability_data(with_switches(random_net(seed)), seed)
    net.load[["p_mw", "q_mvar"]] *= 0.1
    found = fp.reliability(net, limits=True)
    pd.testing.assert_frame_equal(found.loads, fp.reliability(net).loads)
    assert "No limit prevents load from" in str(found) and "the restoration of" not in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("with_profiles", [False, True])
def test_with_limits_it_agrees_with_the_outage_study(with_profiles):
    net = open_ring(8, tie=4, max_i_ka=0.16)
    p_mw = pd.DataFrame([0.2 * net.load.p_mw, 1.1 * net.load.p_mw])
    options = {"profiles": {("load", "p_mw"): p_mw}} if with_profiles else {}
    outages, found = fp.outage_study(net, **options), fp.reliability(net, limits=True, **options)
    assert found.ens_mwh == pytest.approx(
        0.05 * (outages.load_tripped_mw + 4 * outages.unserved_mw).sum()
    )
    assert found.ens_mwh > fp.reliability(net, **options).ens_mwh
    assert f"After {(outages.unserved_mw > 0).sum()} of 8 faults" in str(found)
    net.line["max_loading_percent_nminus1"] = 200.0
    assert fp.reliability(net, limits=True).ens_mwh == pytest.approx(fp.reliability(net).ens_mwh)


def test_load_waits_for_a_slow_tie_if_the_quick_one_cannot_carry_it():
    net = open_ring(4)
    net.line["failures_per_km_year"] = [1.0, 0.0, 0.0, 0.0]
    net.line.loc[3, "max_i_ka"] = 0.04  # one load, of the three
    net.line.loc[4] = net.line.loc[3].copy()
    net.line.loc[4, "max_i_ka"], net.switch["switching_h"] = 1.0, 0.1
    net.switch.loc[8] = net.switch.loc[3].copy()
    net.switch.loc[8, ["element", "switching_h"]] = 4, 2.0
    assert fp.reliability(net).loads.saidi_h.tolist() == pytest.approx([0.1] * 3)
    assert fp.reliability(net, limits=True).loads.saidi_h.tolist() == pytest.approx([2, 2, 0.1])


def test_a_budget_needs_limits_and_a_fault_that_it_cannot_isolate_is_named():
    with pytest.raises(fp.ForwardError, match="needs limits=True"):
        fp.reliability(open_ring(), max_operations=2)
    found = [fp.reliability(open_ring(), limits=True, max_operations=most) for most in (0, 2, 9)]
    assert "Not checked: the restoration of line" in str(found[0])
    assert (
        found[0].caidi_h == pytest.approx(5.0)
        and found[0].ens_mwh > found[1].ens_mwh > found[2].ens_mwh
    )


def test_a_note_names_the_breakers_that_a_remote_switch_relies_on():
    net = open_ring()
    net.switch.loc[0, "type"] = "CB"
    assert "needs remote control" not in str(fp.reliability(net))
    assert "needs remote control of switch 0" in fp.place_switches(net, 1).notes[1]


def test_only_a_breaker_whose_fault_a_quicker_switch_isolates_is_named(tmp_path, capsys):
    net = open_ring(8, tie=4)
    heads = net.switch.index[net.switch.bus == 0]
    net.switch.loc[heads, "type"] = "CB"
    pp.to_json(net, path := str(tmp_path / "grid.json"))
    net.switch.loc[(net.switch.bus == 2) & (net.switch.element == 2), "switching_h"] = 0.05
    assert f"remote control of switch {heads[0]}, because" in str(fp.reliability(net))
    assert fp.restore(net, lines=[2], apply=False).operations.element_index.isin(heads[:1]).any()
    net.switch.loc[heads[0], "switching_h"] = 0.05
    assert "remote control" not in str(fp.reliability(net))
    assert main(["place-switches", path, "--count", "4"]) == 0
    text = capsys.readouterr().out
    assert text.count("Defaults were used") == 1 and "needs remote control" in text


@pytest.mark.slow
def test_it_counts_the_restorations_that_break_a_limit(tmp_path):
    net = open_ring(8, tie=4)
    assert "are broken" not in str(fp.reliability(net, limits=True))
    pp.runpp(net)
    net.line.loc[0, "max_i_ka"] = 0.9 * net.res_line.i_ka[0]
    broken = (~fp.outage_study(net).feasible).sum()
    assert broken and f"Limits are broken in {broken} of" in str(fp.reliability(net, limits=True))
    pp.to_json(net, path := str(tmp_path / "grid.json"))
    assert (main(["reliability", path, "--limits"]), main(["reliability", path])) == (1, 0)


def test_placing_at_fixed_open_points_needs_no_power_flow():
    net = open_ring()
    expected = 1e4 * fp.place_switches(net, 1).ens_mwh
    net.load["p_mw"] *= 1e4
    pd.testing.assert_series_equal(fp.place_switches(net, 1).ens_mwh, expected)
