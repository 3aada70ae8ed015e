"""Hosting capacity, replayed by pandapower and held against brute force."""

import copy
import re

import brute_force
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    assert_radial_and_supplied,
    assert_same_tables,
    open_ring,
    random_net,
    runpp_violation,
    with_band,
    with_fault_data,
    with_q_of_v,
    with_regulated_substation,
    with_sequence_data,
)

import forward_pp as fp
from benchmarks.feeders import generated_feeders
from forward_pp.cli import main


def load_cases(net, shares=(0.1, 1.0), labels=("light", "peak")):
    return {
        ("load", column): pd.DataFrame([share * net.load[column] for share in shares], labels)
        for column in ("p_mw", "q_mvar")
    }


def connected(net, row, factor, kind="generation"):
    """A copy at the row's open points, with this share of its capacity."""
    net, mw = copy.deepcopy(net), factor * row.capacity_mw
    net.switch["closed"] = ~net.switch.index.isin(row.open_switches)
    net.line["in_service"] = ~net.line.index.isin(row.open_lines)
    shares = pd.Series({row.name: 1.0})
    if row.name == "together":
        shares = net.load.groupby("bus").p_mw.sum() / net.load.p_mw.sum()
    create = pp.create_sgens if kind == "generation" else pp.create_loads
    create(net, shares.index, mw * shares.to_numpy())
    return net


def violations(net, profiles, violation=runpp_violation):
    found = {}
    for case in next(iter(profiles.values())).index:
        for (table, column), frame in profiles.items():
            net[table].loc[frame.columns, column] = frame.loc[case]
        found[case] = violation(net)
    return pd.Series(found)


def assert_is_the_most(net, row, profiles, kind="generation", violation=runpp_violation):
    for factor in (0.0, 1.0):
        assert not violations(connected(net, row, factor, kind), profiles, violation).any()
    assert violations(connected(net, row, 1.01, kind), profiles, violation)[row.binding_case] > 0


def small_net(seed):
    net = with_band(random_net(seed, buses=7, ties=2), 0.85, 1.05)
    net.line["max_i_ka"] = np.random.default_rng(seed).uniform(0.36, 0.6, len(net.line))
    return net


def brute_force_mw(net, bus, budget):
    """Bisect every tree at once, each in its own power flow."""
    trees = brute_force.spanning_trees(net)
    trees = trees[(trees != net.line.in_service.to_numpy()).sum(axis=1) <= budget]
    net, plant = (net := copy.deepcopy(net)), pp.create_sgen(net, bus, 0.0)
    given = net.load[["p_mw", "q_mvar"]].copy()

    def fitting(among, mw):
        net.sgen.loc[plant, "p_mw"] = mw
        for share in (0.1, 1.0):
            net.load[["p_mw", "q_mvar"]] = share * given
            among = among[brute_force.solve_all(net, among).violation == 0] if len(among) else among
        return among

    trees, low, high = fitting(trees, 0.0), 0.0, 25.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (middle, high) if len(fitting(trees, middle)) else (low, middle)
    return low


@settings(max_examples=5)
@given(st.integers(0, 10_000), st.sampled_from([0, 2, None]))
def test_it_equals_brute_force(seed, budget):
    net = small_net(seed)
    if runpp_violation(net):
        net.load[["p_mw", "q_mvar"]] *= 0.5
    profiles = load_cases(net)
    row = fp.hosting_capacity(net, 6, profiles=profiles, max_operations=budget).loc[6]
    most_mw = brute_force_mw(net, 6, 99 if budget is None else budget)
    assert row.capacity_mw == pytest.approx(most_mw, rel=3e-3)
    assert row.initial_capacity_mw == pytest.approx(brute_force_mw(net, 6, 0), rel=3e-3)
    assert row.confirmed and row.operations <= (99 if budget is None else budget)
    assert (row.operations > 0) == (row.capacity_mw > row.initial_capacity_mw)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["generation", "load"])
@pytest.mark.parametrize("together", [False, True])
def test_moved_open_points_hold_in_both_cases_with_and_without_the_power(named, kind, together):
    net = with_band(named("case33bw"), 0.9, 1.05)
    profiles, untouched = load_cases(net), copy.deepcopy(net)
    options = {"kind": kind, "together": together, "profiles": profiles, "max_operations": 4}
    row = fp.hosting_capacity(net, None if together else [17], **options).iloc[0]
    assert_same_tables(net, untouched)
    assert row.capacity_mw > 1.2 * row.initial_capacity_mw
    assert row.binding_case == {"generation": "light", "load": "peak"}[kind]
    assert_is_the_most(net, row, profiles, kind)
    assert len(fp.switch_to(net, row).operations) == row.operations


@pytest.mark.slow
def test_a_large_grids_map_is_right_in_rows_that_pandapower_has_not_confirmed():
    net = with_band(generated_feeders(1100), 0.9, 1.06)
    table = fp.hosting_capacity(net, profiles=(profiles := load_cases(net, (0.1, 0.6))))
    assert table.index.equals(net.bus.index) and not table.error.any()
    assert table.confirmed[table.capacity_mw.idxmin()] and table.confirmed.sum() < 10
    assert np.isinf(table.capacity_mw[net.ext_grid.bus]).all()
    limited = table[~table.confirmed & np.isfinite(table.capacity_mw)]
    for _, rows in limited.groupby(limited.binding_limit.str.extract(r"(.+ of \w+)")[0]):
        assert_is_the_most(net, row := rows.iloc[len(rows) // 2], profiles)
        named = re.match(r"the (.+) limit of (\w+) (\d+) \((\S+)", row.binding_limit)
        limit, element, index, allowed = named.groups()
        column = {"upper voltage": "vm_pu", "loading": "loading_percent"}[limit]
        violations(solved := connected(net, row, 1.0), load_cases(net, [0.1], ["light"]))
        value = solved[f"res_{element}"].loc[int(index), column]
        assert value == pytest.approx(float(allowed), rel=1e-3)


@pytest.mark.slow
def test_of_many_load_cases_each_bus_finds_its_own_worst():
    net, random = small_net(3), np.random.default_rng(0)
    p_mw = pd.DataFrame(random.uniform(0.0, 0.5, (40, len(net.load))))
    table = fp.hosting_capacity(net, range(1, 7), profiles={("load", "p_mw"): p_mw})
    each = [
        fp.hosting_capacity(net, range(1, 7), profiles={("load", "p_mw"): p_mw[half]}).capacity_mw
        for half in (slice(20), slice(20, 40))
    ]
    assert table.capacity_mw.to_numpy() == pytest.approx(np.minimum(*each), rel=3e-4)
    assert table.binding_case.nunique() > 1
    moved = fp.hosting_capacity(net, 6, profiles={("load", "p_mw"): p_mw}, max_operations=None)
    assert moved.capacity_mw[6] > table.capacity_mw[6]
    assert_is_the_most(
        net, moved.loc[6], {("load", "p_mw"): p_mw.iloc[moved.binding_case[6] % 4 :: 4]}
    )


def test_a_broken_limit_may_not_get_worse_and_the_row_says_so(named):
    net = with_band(named("case33bw"), 0.95, 1.05)
    load, generation = (fp.hosting_capacity(net, 17, kind=one) for one in ("load", "generation"))
    assert load.capacity_mw[17] == 0 < generation.capacity_mw[17]
    assert (
        "lower voltage limit" in load.binding_limit[17]
        and "broken already" in load.binding_limit[17]
    )
    assert all("not allowed to make it worse" in one.notes[17] for one in (load, generation))


def loadings(net, row, factor, share):
    net = connected(net, row, factor)
    net.load[["p_mw", "q_mvar"]] *= share
    pp.runpp(net)
    return net.res_line.loading_percent


@pytest.mark.slow
@pytest.mark.parametrize("how", ["fixed", "moved", "many cases", "by pandapower"])
def test_an_overload_at_the_peak_allows_none_at_light_load(named, how):
    net, shares = named("case33bw"), np.linspace(0.1, 1.0, 30 if how == "many cases" else 2)
    net.line.loc[0, "max_i_ka"] = 0.15  # 140 % at the peak
    if how == "by pandapower":
        with_q_of_v(net, [5], p_mw=1e-4)
    options = {"max_operations": 2 * (how == "moved"), "run_control": how == "by pandapower"}
    profiles = load_cases(net, shares, range(len(shares)))
    row = fp.hosting_capacity(net, 1, profiles=profiles, **options).loc[1]
    assert 99.5 < loadings(net, row, 1.0, 0.1)[0] <= 100.001
    assert (row.binding_case, row.binding_limit) == (0, "the loading limit of line 0 (100 %)")
    assert ("itself found" in row.notes) == (how == "by pandapower")


def test_the_search_holds_each_case_to_its_own_limits():
    net = with_band(open_ring(6, tie=2), 0.5, 1.5)
    net.line["max_i_ka"] = [0.05, 1.0, 1.0, 1.0, 1.0, 0.2]
    given = fp.hosting_capacity(net, 2, profiles=(profiles := load_cases(net))).loc[2]
    row = fp.hosting_capacity(net, 2, profiles=profiles, max_operations=None).loc[2]
    assert loadings(net, given, 0.0, 1.0)[0] > 100 and row.capacity_mw > 2 * given.capacity_mw
    assert_is_the_most(net, row, profiles)


@pytest.mark.slow
@pytest.mark.parametrize("other_ka", [1.0, 0.15])
def test_a_moved_row_says_whether_its_own_open_points_hold_the_limits(tmp_path, other_ka):
    net = with_band(open_ring(6, tie=2), 0.5, 1.5)
    net.line["max_i_ka"] = [0.05, 1.0, 1.0, 1.0, 1.0, 0.2]
    spur = pp.create_bus(net, net.bus.vn_kv[0])  # which no switching relieves
    pp.create_line_from_parameters(net, 0, spur, 1.0, 0.1, 0.1, 0.0, other_ka)
    pp.create_load(net, spur, 0.2 * 3**0.5 * net.bus.vn_kv[0])
    row = fp.hosting_capacity(net, 2, max_operations=2).loc[2]
    holds = all(loadings(net, row, factor, 1.0).max() <= 100 for factor in (0.0, 1.0))
    assert row.operations and holds == (other_ka == 1.0)
    assert ("meet the limits" in row.notes, "still breaks" in row.notes) == (holds, not holds)
    pp.to_json(net, path := str(tmp_path / "grid.json"))
    assert main(["hosting-capacity", path, "--bus", "2", "--max-operations", "2"]) == (not holds)


def test_the_map_marks_what_any_load_case_breaks_and_passes_over_dead_buses():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    net = with_band(open_ring(6, tie=2), 0.5, 1.5)
    pp.create_bus(net, 20.0)
    pp.runpp(net)
    net.line.loc[0, "max_i_ka"] = 1.2 * net.res_line.i_ka[0]
    table = fp.hosting_capacity(net, profiles=load_cases(net, (0.1, 1.5)))
    ax = fp.plot(net, table, ax=figure.subplots())
    title = " ".join(ax.get_title("left").split())
    assert "1 limit broken before any new power" in title
    assert f"is {table.capacity_mw[:6].min():.3g} MW" in title and table.capacity_mw[:6].all()
    assert "Overloaded line" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_listed_buses_that_get_no_share_are_named():
    net = with_band(open_ring())
    pp.create_load(net, dead := pp.create_bus(net, 20.0), 1.0)
    row = fp.hosting_capacity(net, [0, 3, dead], together=True).iloc[0]
    assert row.capacity_mw == fp.hosting_capacity(net, 3).capacity_mw[3]
    assert "bus 0, where the net as given has no load" in row.notes
    assert f"bus {dead}, where the net as given has no supply" in row.notes
    assert "No share" not in fp.hosting_capacity(net, together=True).notes.iloc[0]


def test_it_says_what_no_band_and_one_load_case_leave_open(named):
    net = named("case33bw")
    assert fp.hosting_capacity(net, 5, kind="load", profiles=load_cases(net)).unchecked[5] == ""
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    table = fp.hosting_capacity(net, kind="load")
    assert all("no min_vm_pu" in one and "other load case" in one for one in table.unchecked)
    assert table.binding_limit[17] == "the convergence of the power flow"
    pp.runpp(connected(net, table.loc[17], 0.99, "load"))


def test_the_ratings_of_switches_and_of_a_slack_generator_end_it_too():
    net = with_band(open_ring())
    net.switch.loc[1, "in_ka"] = 0.2
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0.0, slack=True, max_p_mw=9.0)
    table = fp.hosting_capacity(net, [0, 3], kind="load")
    assert table.binding_limit.tolist() == [
        "the upper active power limit of gen 0 (9 MW)",
        "the rated current of switch 1 (0.2 kA)",
    ]
    pp.runpp(at_slack := connected(net, table.loc[0], 1.0, "load"))
    pp.runpp(behind := connected(net, table.loc[3], 1.0, "load"))
    assert at_slack.res_gen.p_mw[0] == pytest.approx(9.0, rel=1e-3)
    assert behind.res_line.i_ka[1] == pytest.approx(0.2, rel=1e-3)


@pytest.mark.slow
def test_a_meshed_net_is_taken_as_given_and_a_bus_without_supply_takes_nothing():
    net = with_band(open_ring(), 0.9, 1.02)
    net.switch["closed"], profiles = True, load_cases(net)
    meshed = fp.hosting_capacity(net, 3, profiles=profiles).loc[3]
    assert_is_the_most(net, meshed, profiles)
    radial = fp.hosting_capacity(net, 3, profiles=profiles, max_operations=None).loc[3]
    assert radial.capacity_mw < radial.initial_capacity_mw == meshed.capacity_mw
    assert_radial_and_supplied(connected(net, radial, 1.0))
    net.switch.loc[[2, 3], "closed"] = False
    row = fp.hosting_capacity(net, 3).loc[3]
    assert (row.capacity_mw, row.binding_limit) == (0, "the bus has no supply")
    assert fp.hosting_capacity(net, 3, max_operations=1).capacity_mw[3] > 0
    lonely = pp.create_bus(net, 20.0)
    assert fp.hosting_capacity(net, lonely, max_operations=None).capacity_mw[lonely] == 0


@pytest.mark.slow
def test_taps_move_with_run_control():
    net = with_band(with_regulated_substation(random_net(1, buses=7, ties=2)), 0.85, 1.05)
    profiles = load_cases(net)

    def controlled(net):
        pp.runpp(net := copy.deepcopy(net), run_control=True)
        return runpp_violation(net)

    row = fp.hosting_capacity(net, 6, profiles=profiles, run_control=True, max_operations=2).loc[6]
    assert_is_the_most(net, row, profiles, violation=controlled)


@pytest.mark.slow
def test_pandapower_finds_the_capacity_where_the_search_cannot_follow_a_controller():
    net = with_q_of_v(small_net(1), [5], p_mw=0.5)
    row = fp.hosting_capacity(net, 6, run_control=True).loc[6]
    assert "itself found this capacity" in row.notes
    for factor in (1.0, 1.01):
        pp.runpp(trial := connected(net, row, factor), run_control=True)
        assert (runpp_violation(trial) > 1e-6) == (factor > 1)


def test_each_phase_holds_with_three_phase():
    net = with_sequence_data(with_regulated_substation(small_net(1)))
    pp.create_asymmetric_sgen(with_band(net, 0.85, 1.05), 6, p_a_mw=0.5)
    row = fp.hosting_capacity(net, 6, three_phase=True).loc[6]
    assert row.capacity_mw < fp.hosting_capacity(net, 6).capacity_mw[6]
    for factor in (1.0, 1.01):
        pp.runpp_3ph(trial := connected(net, row, factor))
        assert (trial.res_bus_3ph.filter(regex="vm_._pu").max().max() > 1.05) == (factor > 1)


def test_moved_open_points_hold_the_fault_levels():
    net = with_fault_data(with_band(open_ring(tie=2), 0.9, 1.1))
    given = fp.reconfigure(net, max_operations=0, fault_levels=True, apply=False).feeders
    net.line["min_ikss_ka"] = 0.99 * given.min_ikss_ka
    options = {"max_operations": 2, "kind": "load"}
    free, held = (fp.hosting_capacity(net, 5, fault_levels=one, **options) for one in (False, True))
    assert (free.operations[5], held.operations[5]) == (2, 0)
    assert not fp.switch_to(net, free, fault_levels=True, apply=False).feasible
    assert "the new generation adds" in fp.hosting_capacity(net, 5, fault_levels=True).unchecked[5]


def test_workers_give_the_same_table():
    net = with_band(open_ring(14, r=0.1), 0.8, 1.05)
    pd.testing.assert_frame_equal(fp.hosting_capacity(net), fp.hosting_capacity(net, n_jobs=2))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"buses": [99]}, "bus 99: this is not an index of net.bus"),
        ({"kind": "solar"}, "kind must be 'generation' or 'load', not 'solar'"),
        ({"together": "yes"}, "together must be True or False"),
        ({"buses": [0], "together": True}, "none of these buses has a load"),
        ({"max_operations": -1}, "max_operations must be a whole number"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(fp.ForwardError, match=cause):
        fp.hosting_capacity(open_ring(), **options)


def test_no_smaller_load_breaks_a_limit_just_before_a_tap_steps(named):
    net = with_band(named("mv_oberrhein"), 0.9715, 1.06)
    net.trafo["max_loading_percent"] = 130.0
    for trafo in net.trafo.index:
        pp.control.DiscreteTapControl(net, trafo, 1.01, 1.035)
    row = fp.hosting_capacity(net, 39, kind="load", run_control=True).loc[39]
    for factor in (0.6, 1.0, 1.02, 1.8):  # the last fits again, at the next tap
        pp.runpp(trial := connected(net, row, factor, "load"), run_control=True)
        assert (trial.res_bus.vm_pu.min() < 0.9715) == (factor == 1.02)
