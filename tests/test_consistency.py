"""The studies agree with each other: on which ties count, and on what each fault costs."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from nets import EMPTY, add_line, add_regulator, open_ring, with_band, with_bays, with_q_of_v
from pandapower.control import DiscreteTapControl

import forward_pp as fp
from forward_pp.adapter.failures import find_failures
from forward_pp.engines.protocol import Moves
from forward_pp.engines.reliability.engine import ReliabilityEngine
from forward_pp.model.switching import CLOSED
from forward_pp.pipeline.task import read

OBJECTIVES = ["loss", "saifi", "saidi", "ens", "voltage", "loading", {"loss": 1e5, "ens": 1e3}]


def ordinary_net(seed):
    """Two substations and their feeders, with couplers, regulators, controllers and odd switchgear.

    It is radial and supplied, and so lightly loaded that no rating binds.
    """
    random, net = np.random.default_rng(seed), copy.deepcopy(EMPTY)
    pp.create_ext_grid(net, high := pp.create_bus(net, 110.0))
    buses = pp.create_buses(net, 10, 20.0).tolist()
    for busbar in buses[:2]:
        trafo = pp.create_transformer(net, high, busbar, "25 MVA 110/20 kV")
        DiscreteTapControl(net, trafo, 1.0, 1.03)
        if random.random() < 0.5:
            pp.create_switch(net, busbar, trafo, "t", type="CB")
    pairs = [(buses[random.integers(max(0, at - 4), at)], buses[at]) for at in range(2, 10)]
    ties = [tuple(random.choice(buses, 2, replace=False)) for _ in range(3)]
    for number, (one, other) in enumerate(pairs + ties):
        is_tie, kind = number >= len(pairs), random.random()
        types = random.choice(
            ["LBS", "CB", "CB_DTOC", "fuse", "DS"], 2, p=[0.7, 0.1, 0.05, 0.05, 0.1]
        )
        if kind < 0.2:
            pp.create_switch(net, one, other, "b", closed=not is_tie, type=types[0])
            continue
        if kind < 0.35:
            one = add_regulator(net, one, vk_percent=random.choice([0.01, 1.0]))
            DiscreteTapControl(net, net.trafo.index[-1], 1.0, 1.03)
        line = add_line(net, one, other, c=200.0, max_i_ka=5.0, parallel=random.choice([1, 1, 2]))
        for end, bus in enumerate((one, other)):
            is_open = is_tie and (end == 0 or random.random() < 0.15)
            if is_open or random.random() < 0.75:
                pp.create_switch(net, bus, line, "l", closed=not is_open, type=types[end])
    pp.create_loads(net, buses, random.uniform(0.05, 0.3, len(buses)))
    with_q_of_v(net, [random.choice(buses[2:])], p_mw=0.1, damping_coef=1, max_q_error=1e-3)
    net.line["failures_per_km_year"] = random.uniform(0.02, 0.2, len(net.line))
    net.trafo["failures_per_year"] = 0.05
    return net


def outages(net, **options):
    tables = [fp.outage_study(net, element=name, **options) for name in ("line", "trafo")]
    assert not any(table.error.any() for table in tables)
    return pd.concat(tables, ignore_index=True)


def assert_reliability_is_implied(net, table):
    """Switching takes 1 h, and a repair 5. Each load counts for as many customers as it has MW."""
    per_year = net.line.failures_per_km_year * net.line.length_km * net.line.parallel
    per_year = np.r_[per_year, net.trafo.failures_per_year]
    net.load["customers"] = net.load.p_mw
    found = fp.reliability(net)
    assert found.saifi == pytest.approx(per_year @ table.load_tripped_mw / net.load.p_mw.sum())
    assert found.ens_mwh == pytest.approx(
        per_year @ (table.load_tripped_mw + 4 * table.unserved_mw)
    )


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6))
@example(758266)  # opening a coupler takes a regulator without switches off the busbar
def test_a_review_leaves_no_more_dark_and_the_reliability_follows_from_the_outages(seed):
    net, run_control = ordinary_net(seed), seed % 4 == 0
    before = outages(net)
    assert_reliability_is_implied(net, before)
    net.bus["max_vm_pu"] = 0.95  # which no switching can hold, and every dead cable would ease
    fp.reconfigure(net, objective=OBJECTIVES[seed % len(OBJECTIVES)], run_control=run_control)
    del net.bus["max_vm_pu"]
    after = outages(net, run_control=run_control)
    assert (after.unserved_mw <= before.unserved_mw + 1e-9).all()
    assert_reliability_is_implied(net, after)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_the_search_sees_the_reliability_that_is_then_reported(seed):
    random, net = np.random.default_rng(seed), ordinary_net(seed)
    net.switch["switching_h"] = random.uniform(0, 2, len(net.switch))
    grid = read(net).grid
    topology, switching = grid.topology(), grid.switching
    engine, states = (
        ReliabilityEngine(grid, find_failures(grid, {}), switching.initial_states),
        switching.initial_states,
    )
    options = [
        [(branch, state) for state in np.flatnonzero(np.isfinite(switching.operations[branch]))]
        for branch in np.flatnonzero(topology.free)
    ]
    pairs = itertools.combinations(itertools.chain(*options), 2)
    pairs = [[*zip(*pair, strict=True)] for pair in pairs if pair[0][0] != pair[1][0]]

    def keeps_it_radial(move):
        after = move.applied(0, states)
        is_tree = (after == CLOSED).sum() == (states == CLOSED).sum() and grid.supplied(after).all()
        return is_tree and (after != states).any()

    for _ in range(4):
        moves = (
            Moves(at[None], new[None].astype(np.int8)) for at, new in random.permutation(pairs)
        )
        assume(move := next(filter(keeps_it_radial, moves), None))
        priced, states = engine.evaluate(move)[0], move.applied(0, states)
        engine.switch(move.branches[0], move.states[0])
        net.switch["closed"] = grid.inputs.switch.closed
        for (name, column), values in grid.columns(switching.positions(states)).items():
            net[name][column] = values
        found = fp.reliability(net)
        reported = pytest.approx([found.saifi, found.saidi_h, found.ens_mwh])
        assert priced.tolist() == reported and engine.metrics.tolist() == reported


def test_a_search_that_must_group_the_switching_times_says_so(monkeypatch):
    net = open_ring()
    net.switch["switching_h"] = np.linspace(0.1, 1.0, 12)
    assert "groups" not in str(fp.reconfigure(net, objective="saidi", apply=False))
    monkeypatch.setattr("forward_pp.settings.PERIODS_TIMES_NODES", 30)
    result = fp.reconfigure(net, objective="saidi")
    assert "12 different values of switching_h into 5 groups" in str(result)
    assert f"-> {fp.reliability(net).saidi_h:.4f} h a year" in str(result)


def charged_ring(max_vm_pu):
    """Solar raises the voltage, and so does the charging of the long tie, line 2."""
    net = with_band(open_ring(tie=2), high=max_vm_pu)
    net.load[["p_mw", "q_mvar"]] = 0.1, 0.0
    net.line.loc[2, "c_nf_per_km"] = 20_000.0
    net.switch["switchable"] = net.switch.element == 2
    return net


def profiles_of(net):
    return {("load", "p_mw"): pd.DataFrame([net.load.p_mw, 0.9 * net.load.p_mw], index=[0, 1])}


def open_ends(net):
    return net.switch.element[~net.switch.closed].tolist()


def with_costs(net):
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    return net


STUDIES = {
    "reconfigure": fp.reconfigure,
    "over time": lambda net: fp.reconfigure(net, profiles=profiles_of(net)),
    "for an aim": lambda net: fp.reconfigure(net, objective="saidi"),
    "runopp": lambda net: fp.runopp(with_costs(net)),
}


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_a_spare_is_given_up_only_to_meet_the_limits_and_then_it_is_said(study):
    result = study(net := charged_ring(max_vm_pu=1.0005))
    assert result.feasible and open_ends(net) == [2, 2]
    assert "line 2 open at both ends, so it is lost as a spare" in str(result)
    assert "is not used as a tie, either here or in a restoration: line 2" in str(
        fp.reliability(net)
    )

    result = study(net := charged_ring(max_vm_pu=1.1))
    assert result.feasible and open_ends(net) == [2] and "spare" not in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("elsewhere", ["the slack", "a customer"])
def test_a_spare_stays_live_where_the_limits_are_broken_anyway(elsewhere):
    net = charged_ring(max_vm_pu=1.0005)
    net.bus.loc[0 if elsewhere == "the slack" else 1, "max_vm_pu"] = 0.99
    rows = pd.concat([fp.trade_off(net, 3), fp.reconfigure_steps(net, profiles_of(net))])
    assert (rows.open_switches.map(len) == 1).all() and not rows.feasible.any()
    for options in ({"profiles": profiles_of(net)}, {}):
        assert not fp.reconfigure(net, **options).feasible and open_ends(net) == [2]
    net.bus["max_vm_pu"] = 1.1
    assert fp.restore(net, lines=[0]).unserved_mw == 0


def test_the_tables_give_up_a_spare_where_that_meets_the_limits():
    net = charged_ring(max_vm_pu=1.0005)
    table = fp.trade_off(net, 2)
    assert table.feasible.tolist() == [False, True, True]
    assert table.notes.str.contains("lost as a spare").tolist() == [False, True, True]
    assert fp.reconfigure_steps(net, profiles_of(net)).notes.str.contains("lost as a spare").all()


def test_an_opf_holds_generation_back_rather_than_lose_a_spare():
    net = with_costs(charged_ring(max_vm_pu=1.006))
    limits = {"min_p_mw": 0, "max_p_mw": 3.0, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgens(net, [2, 3], 3.0, controllable=True, **limits)
    assert fp.runopp(net).feasible and open_ends(net) == [2]
    assert net.res_sgen.p_mw.sum() < 5.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "value", "counts"),
    [
        ("type", "LBS", True),
        ("type", "DS", False),
        ("switchable", False, False),
        ("closed", False, False),
    ],
)
@pytest.mark.parametrize("drawn", ["on lines", "in bays"])
def test_every_study_counts_the_same_ties(column, value, counts, drawn):
    net = open_ring(tie=2)
    at_tie = net.switch.element == 2
    if drawn == "in bays":
        net.switch, net.line["in_service"] = net.switch[:0], net.line.index != 2
        net = with_bays(net, ["LBS"])
        at_tie = net.switch.index.isin([4, 5])
    net.switch.loc[at_tie, column] = value
    assert (fp.restore(net, lines=[0], apply=False).unserved_mw == 0) == counts
    assert (fp.outage_study(net).unserved_mw.max() == 0) == counts
    assert (fp.reliability(net).caidi_h == pytest.approx(1.0)) == counts


def test_a_feeder_head_without_a_drawn_switch_opens_and_spares_the_busbar():
    net = open_ring(tie=2)
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    pp.create_transformer(net, high, 0, "25 MVA 110/20 kV")
    net.switch = net.switch[net.switch.bus != 0]
    assert fp.restore(net, lines=[0]).unserved_mw == 0 and not net.line.in_service[0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "line", "most"), [("case136ma.m", 9, 9), ("case118zh.m", 0, 29)])
def test_a_restoration_has_no_needless_operation(named, name, line, most):
    """No exchange in it can be left out without leaving more dark, or breaking a limit more."""
    net = named(name)
    result = fp.restore(net, lines=[line], apply=False)
    count = len(result.operations)
    assert count <= most
    fewer = fp.restore(net, lines=[line], max_operations=count - 1, apply=False)
    assert fewer.unserved_mw > result.unserved_mw + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("huge", [10**9, 10**400], ids=["1e9", "1e400"])
def test_a_huge_budget_is_no_budget(named, huge):
    net = named("case33bw")
    free = fp.reconfigure(net, apply=False)
    assert fp.reconfigure(net, max_operations=huge, apply=False).operations.equals(free.operations)
    table = fp.trade_off(net, huge)
    assert table.index.tolist() == [*range(9), huge]
    assert table.loss_mw.iloc[-1] == pytest.approx(free.loss_mw)
    for study in (fp.restore, fp.isolate):
        plan = study(net, [5], max_operations=huge, apply=False).operations
        assert plan.equals(study(net, [5], apply=False).operations)
