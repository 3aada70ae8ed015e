"""The bound on the AC loss, against every configuration of small nets as `runpp` solves it."""

import copy
import json
import math
import re
import sys
from functools import cache, partial, reduce
from itertools import combinations

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandapower.topology as top
import pandas as pd
import pytest
from brute_force import solve_all, spanning_trees
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from nets import (
    add_line,
    empty_net,
    open_ring,
    random_net,
    ring,
    runpp_loss,
    with_band,
    with_regulated_substation,
    with_sequence_data,
)
from pandapower.toolbox import merge_nets

import forward_pp as fp
from forward_pp import settings as effort
from forward_pp.cli import main
from forward_pp.model.switching import CLOSED
from forward_pp.pipeline.task import read
from forward_pp.search import optimise
from forward_pp.search.proof.branching import Goal, explore
from forward_pp.search.proof.links import reduced
from forward_pp.search.proof.network import network_of
from forward_pp.search.proof.scratch import Scratch, Stack


def awkward_net(seed):
    """Two ties among seven buses, with a random choice of all that makes a bound hard to get."""
    random, net = np.random.default_rng(seed), empty_net()
    net.sn_mva = random.choice([1.0, 100.0])

    def sometimes(chance=0.4):
        return random.random() < chance

    def transformer(high, low, sn_mva, tap, shift=0.0):
        kv = net.bus.vn_kv[[high, low]]
        pp.create_transformer_from_parameters(
            *(net, high, low, sn_mva, *kv, random.uniform(0.2, 1), 10, sn_mva, 0.3),
            tap_side=random.choice(["hv", "lv"]),
            tap_neutral=0,
            tap_pos=tap,
            tap_step_percent=1.0,
            tap_changer_type="Ratio",
            shift_degree=shift,
        )

    def connect(one, other, closed):
        if sometimes(0.15):
            pp.create_switch(net, one, other, "b", closed, z_ohm=0.3 * sometimes(0.3))
            return
        r, x = random.uniform(0.2, 2.5) * (not sometimes(0.06)), random.uniform(0.2, 2)
        line = add_line(net, one, other, r, x, c=random.choice([0, 300, 3000]))
        ends = random.permutation([one, other])[: random.choice([1, 1, 2, closed ^ 1])]
        for position, bus in enumerate(ends):
            pp.create_switch(net, bus, line, "l", closed or position > 0)
        if closed and not len(ends) and sometimes():
            add_line(net, other, one, *random.uniform(0.2, 2, 2))

    pp.create_buses(net, 7, 20.0)
    high, first = pp.create_bus(net, 110.0), 1
    pp.create_ext_grid(net, high, vm_pu=random.uniform(0.99, 1.04))
    transformer(high, 0, 25, random.integers(-3, 4))
    if sometimes():
        transformer(high, 0, 16, random.integers(-3, 4), shift=2.0 * sometimes())
    if sometimes():
        pp.create_ext_grid(net, 1, vm_pu=random.uniform(0.99, 1.03))
        first = 2
    joined = [{int(random.integers(max(bus - 3, 0), bus)), bus} for bus in range(first, 7)]
    for pair in joined:
        connect(*pair, closed=True)
    others = [pair for pair in combinations(range(7), 2) if {*pair} not in [*joined, {0, 1}]]
    ties = random.permutation(others)
    for pair in ties[:2]:
        connect(*pair, closed=False)
    if sometimes(0.15):  # a loop that stays
        one, other = pp.create_buses(net, 2, 20.0)
        for ends in ((2, one), (one, other), (other, 2)):
            add_line(net, *ends, *random.uniform(0.2, 2, 2))
        pp.create_load(net, other, 1.0, 0.3)
    low = pp.create_bus(net, 0.4)
    transformer(random.integers(2, 7), low, 2, random.integers(-2, 3))
    pp.create_load(net, low, random.uniform(-0.5, 0.7), random.uniform(-0.2, 0.2))
    loaded = np.flatnonzero(random.random(7) < 0.85)
    pp.create_loads(net, loaded, *random.uniform([0, -0.2], [2.5, 1], (len(loaded), 2)).T)
    if sometimes(0.6):
        pp.create_sgens(
            net, random.integers(2, 7, 2), random.uniform(0, 5, 2), random.normal(0, 0.5)
        )
    if sometimes():
        pp.create_shunt(net, random.integers(2, 7), random.normal(), 0.2 * sometimes())
    if sometimes(0.6):  # limits that the net as given holds, and that some others will not
        pp.runpp(net)
        vm_pu, current = net.res_bus.vm_pu, net.res_line.i_ka
        with_band(net, vm_pu.min() - random.uniform(0, 0.01), vm_pu.max() + random.uniform(0, 0.01))
        net.line["max_i_ka"] = current * 1.01 + current.max() * random.uniform(0, 0.6, len(current))
    return net


def every_configuration(net):
    """Yield the switches' positions, the loss and the operations of each that holds the limits."""
    net, given = copy.deepcopy(net), net.switch.closed.to_numpy()
    graph = top.create_nxgraph(net)
    for opened in combinations(range(len(given)), (~given).sum()):
        net.switch["closed"] = closed = ~np.isin(np.arange(len(given)), opened)
        now = top.create_nxgraph(net)
        if now.number_of_edges() != graph.number_of_edges() or top.unsupplied_buses(net, now):
            continue
        try:
            loss = runpp_loss(net)
        except pp.LoadflowNotConverged:
            continue
        vm_pu = net.res_bus.vm_pu
        inside = vm_pu.between(net.bus.get("min_vm_pu", 0), net.bus.get("max_vm_pu", 2)).all()
        if (
            inside
            and max(net.res_line.loading_percent.max(), *net.res_trafo.loading_percent) <= 100
        ):
            yield closed, loss, (closed != given).sum()


def bound_at_a_node(island, states, random, others):
    """Bound a part of the search that holds these states, from random prices, shares and trust."""
    links = island.links
    own = states[island.branches[island.opened]]
    is_open = (island.state != CLOSED) & (own != CLOSED)
    is_its = is_open & (own == island.state)
    for link in links.link:
        options = slice(link["closed"], link["stop_option"])
        if not is_its[options].any():  # a line that is not charged has one option for both ends
            is_its[options] = is_open[options]
        is_its[link["closed"]] = not is_its[options].any()
    stack = Stack.root(links).grown()
    choice, prices = stack.choice[0], stack.prices[0]
    assert choice["allowed"][is_its].all()
    choice["allowed"] &= is_its | (random.random(len(choice)) < others)
    stack.part["bound"][0] = -math.inf if stack.part["bound"][0] == 0 else math.inf
    if others:
        size = 10 ** random.uniform(-5, 0)
        choice["share"], choice["trust"] = random.random((2, len(choice)))
        for name in ("voltage", "end_voltage", "current"):
            prices[name] = random.normal(0, size, prices.shape) * (
                random.random(prices.shape) < 0.1
            )
        prices["current"] = np.abs(prices["current"])
        prices["power"] = random.normal(0, size, (*prices.shape, 2)) @ [1, 1j]
        prices["power"][:, links.first_slack : len(links.shunt_load)] = 0  # the slacks
    rounds = int(random.integers(1, 17)) if others else 16
    explore(links, stack, Scratch.of(links), Goal(1e9, 1e-3, math.inf), 0, rounds)
    return stack.part["bound"][0]


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_no_bound_at_any_node_and_for_any_prices_exceeds_brute_force(seed):
    net, random = awkward_net(seed), np.random.default_rng(seed)
    found = [*every_configuration(net)]
    assume(found)
    grid = read(net).grid
    topology, switching = grid.topology(), grid.switching
    network = network_of(topology, grid.nodes.snapshot, np.array([0.6, 1.3]))
    voltage = random.uniform(0.9, 1.1, network.demand.shape)
    (island,) = reduced(network, voltage, as_one=True).islands
    for closed, loss_mw, _ in found:
        devices, is_switch = switching.closed.copy(), switching.table == "switch"
        is_switch &= np.arange(len(devices)) >= switching.branch_count
        devices[is_switch] = closed[switching.row[is_switch]]
        if (devices != switching.closed)[~switching.operable].any():
            continue  # the search opens another switch in series instead
        for others in (0, *random.random(12)):
            bound = bound_at_a_node(island, switching.states(devices), random, others)
            assert bound * net.sn_mva <= loss_mw * (1 + 1e-6)

    for budget in (None, int(random.choice([0, 2, 3]))):
        least = min(
            (loss for _, loss, used in found if budget is None or used <= budget), default=None
        )
        for method in ("exact", *(["forward"] if budget is None else [])) if least else ():
            result = fp.reconfigure(net, method=method, max_operations=budget, apply=False)
            assert result.loss_bound_mw <= least or not (result.feasible or result.loss_mw > least)
            if method == "exact":
                assert result.proved_optimal
                assert result.loss_mw == pytest.approx(least, rel=1e-5)
            elif result.feasible:
                assert result.proved_optimal == (result.loss_mw < least * (1 + 5e-6))


def test_with_every_link_decided_the_bound_is_the_loss(named):
    task = read(named("mv_oberrhein"))
    grid, states = task.grid, task.before.states
    network = network_of(grid.topology(), grid.nodes.snapshot, np.array([0.8, 1.1]))
    voltage = np.ones(network.demand.shape)
    voltage[:, network.node] = grid.engine(states).vm_pu ** 2
    (island,) = reduced(network, voltage, as_one=True).islands
    bound = bound_at_a_node(island, states, np.random.default_rng(0), others=0)
    assert bound * grid.net.sn_mva == pytest.approx(runpp_loss(named("mv_oberrhein")), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "loss_kw"),
    [
        *(("case33bw", 139.551), ("case70da.m", 301.645), ("case118zh.m", 869.730)),
        *(("case136ma.m", 280.193), ("mv_oberrhein", 946.462)),
    ],
)
def test_the_published_optima_are_proved_by_default(named, name, loss_kw):
    result = fp.reconfigure(named(name))
    assert result.proved_optimal
    assert 1000 * result.loss_mw == pytest.approx(loss_kw, abs=6e-4)
    assert 0 < result.optimality_gap <= 1e-5


def test_transformers_without_resistance_do_not_keep_the_proof_from_finishing(named):
    net = named("mv_oberrhein")
    net.trafo["vkr_percent"] = 0.0
    assert fp.reconfigure(net).proved_optimal


def test_a_poor_answer_gets_a_gap_and_no_proof(named):
    result = fp.reconfigure(named("case136ma.m"), method="forward")
    assert result.loss_mw > 0.3
    assert 0.278 < result.loss_bound_mw <= 0.280193
    assert not result.proved_optimal
    printed = float(re.search(r"([\d.]+) % below", str(result))[1])
    assert 0 <= printed - 100 * (1 - result.loss_bound_mw / result.loss_mw) < 1e-3


def test_a_better_configuration_that_the_proof_finds_is_the_answer(named, monkeypatch):
    monkeypatch.setattr(optimise, "refine", lambda _problem, _parts, start, *_: [start])
    result = fp.reconfigure(named("case136ma.m"), method="exact")
    assert result.stages.loss_mw["AC finish"] > 1.0001 * result.loss_mw
    assert result.proved_optimal
    assert 1000 * result.loss_mw == pytest.approx(280.193, abs=6e-4)


@cache
def every_tree_of_case33bw():
    net = pn.case33bw()
    return solve_all(net, spanning_trees(net))


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0, 2, 4, 6])
def test_a_budget_narrows_what_is_proved(named, budget):
    net, trees = named("case33bw"), every_tree_of_case33bw()
    within = ((trees.closed != net.line.in_service.to_numpy()).sum(axis=1) <= budget) & (
        trees.violation < 1e-9
    )
    result = fp.reconfigure(net, max_operations=budget)
    assert result.proved_optimal
    assert result.loss_bound_mw == pytest.approx(trees.loss_mw[within].min(), rel=1e-5)
    assert f"proved optimal within {budget} operations" in str(result)


def test_a_limit_narrows_what_is_proved(named):
    result = fp.reconfigure(with_band(named("case33bw"), 0.94))
    assert result.proved_optimal
    assert 1000 * result.loss_bound_mw == pytest.approx(139.978, abs=2e-3)


def test_limits_that_no_configuration_holds_are_proved_so():
    net = with_band(random_net(3), 0.99)
    assert solve_all(net, spanning_trees(net)).violation.min() > 1e-4
    result = fp.reconfigure(net)
    assert not result.feasible and not result.proved_optimal
    assert math.isnan(result.loss_bound_mw) and math.isnan(result.optimality_gap)
    assert "It is proved that no radial configuration meets every limit." in result.notes


def test_exact_says_so_if_it_gives_up_looking_for_a_feasible_configuration(named, monkeypatch):
    monkeypatch.setattr(effort, "LOOKING_FOR_FEASIBLE", 1)
    result = fp.reconfigure(with_band(named("case33bw"), 0.945), method="exact")
    assert "Give a time_limit" in result.findings.set_index("kind").text["none_feasible"]


@pytest.mark.parametrize(
    ("cases", "method", "is_proved"),
    [(3, "refined", True), (40, "exact", True), (40, "refined", False)],
)
def test_with_profiles_the_bound_is_on_the_mean_loss(cases, method, is_proved):
    net, random = with_band(random_net(3, solar=True)), np.random.default_rng(0)
    factors = random.uniform(0.1, 1.3, (cases, len(net.load)))
    p_mw, trees, losses = net.load.p_mw.to_numpy() * factors, spanning_trees(net), []
    result = fp.reconfigure(
        net, profiles={("load", "p_mw"): pd.DataFrame(p_mw)}, method=method, apply=False
    )
    for net.load["p_mw"] in p_mw:
        found = solve_all(net, trees)
        losses.append(np.where(found.violation > 0, np.inf, found.loss_mw))
    least = np.mean(losses, axis=0).min()
    assert least * (1 - (1e-5 if is_proved else 0.2)) <= result.loss_bound_mw <= least
    assert result.proved_optimal == is_proved
    assert any("groups of similar" in note for note in result.notes) != is_proved


def test_islands_add_up(named, monkeypatch):
    """Each is unlike the others, and starts from FORWARD's tree, so the proof has to improve it."""
    islands = [named("case136ma.m") for _ in range(4)]
    for seed, one in enumerate(islands):
        one.load["scaling"] = np.random.default_rng(seed).uniform(0.7, 1.1, len(one.load))
    net = reduce(partial(merge_nets, validate=False), islands)
    least = sum(fp.reconfigure(one, method="exact").loss_mw for one in islands)
    monkeypatch.setattr(optimise, "refine", lambda _problem, _parts, start, *_: [start])
    result = fp.reconfigure(net, method="exact")
    assert result.proved_optimal
    assert result.loss_bound_mw <= least == pytest.approx(result.loss_mw, rel=5e-6)


def test_parallel_transformers_that_shift_the_phase_differently_are_not_merged():
    net = ring(12, r=0.02, x=0.02)
    net.line.loc[11, ["to_bus", "in_service"]] = pp.create_bus(net, 20.0), False
    pp.create_ext_grid(net, 12)
    net.ext_grid.loc[0, "bus"] = high = pp.create_bus(net, 110.0)
    for vkr, vk, shift in ((0.3, 12, 0), (1.2, 10, 5)):
        pp.create_transformer_from_parameters(net, high, 0, 25, 110, 20, vkr, vk, 0, 0, shift)
    result, losses = fp.reconfigure(net, method="exact"), []
    for line in net.line.index:
        net.line["in_service"] = net.line.index != line
        losses.append(runpp_loss(net))
    assert result.loss_bound_mw <= min(losses) == pytest.approx(result.loss_mw)


def test_the_bound_rises_with_the_work(monkeypatch):
    net, gaps = fp.cases.watts_strogatz(30, 3, 0), []
    for work in (30_000, 300_000, 3_000_000):
        monkeypatch.setattr(effort, "PROVING", effort.Allowance(work))
        gaps.append(fp.reconfigure(net, apply=False).optimality_gap)
    assert 1 > gaps[0] > gaps[1] > gaps[2]


def holding_a_voltage(net):
    pp.create_gen(net, 3, 0.5, vm_pu=1.0)


def voltage_dependent(net):
    net.load.loc[1, "const_z_p_percent"] = 50.0


def one_way(net):
    pp.create_impedance(net, 2, pp.create_bus(net, 20.0), 0.01, 0.01, 1.0, rtf_pu=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        (holding_a_voltage, {}, "holds a voltage, as at bus 3"),
        (holding_a_voltage, {"method": "exact"}, "holds a voltage, as at bus 3"),
        (voltage_dependent, {}, "voltage-dependent loads, as at bus 2"),
        (one_way, {}, "differs by direction, as in impedance 0"),
        (with_regulated_substation, {"run_control": True}, "does not cover controllers"),
        (with_sequence_data, {"three_phase": True}, "does not cover three phases"),
        (with_band, {"objective": "voltage"}, "the objective is not the loss alone"),
    ],
)
def test_where_the_model_does_not_cover_the_net_there_is_no_bound_and_a_reason(
    change, options, reason
):
    change(net := random_net(1) if change is with_regulated_substation else open_ring())
    result = fp.reconfigure(net, **options)
    assert math.isnan(result.loss_bound_mw) and math.isnan(result.optimality_gap)
    assert not result.proved_optimal
    assert reason in result.findings.set_index("kind").text["no_bound"]
    assert reason in str(result)
    assert ("only in the lossless model" in str(result)) == (options.get("method") == "exact")


def test_a_voltage_is_assumed_only_where_the_net_sets_none_and_the_result_says_so():
    def assumptions(net):
        found = fp.reconfigure(net).findings
        return " ".join(found.text[found.kind == "proof"])

    assert assumptions(with_band(open_ring())) == ""
    assert "stay above 0.8 p.u." in assumptions(open_ring())  # loads alone raise no voltage
    pp.create_sgen(net := open_ring(), 3, 5.0)
    assert "stay between 0.8 and 1.1 p.u." in assumptions(net)
    net.ext_grid["vm_pu"] = 1.12
    assert "stay between 0.8 and 1.2 p.u." in assumptions(net)


def test_the_result_names_the_transformers_that_the_proof_keeps_on():
    net = open_ring()
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    for busbar in (0, other := pp.create_bus(net, 20.0)):
        unit = pp.create_transformer(net, high, busbar, "25 MVA 110/20 kV")
        pp.create_switches(net, [high, busbar], [unit, unit], "t")
    coupler = pp.create_switch(net, 0, other, "b")
    net.switch["switchable"] = True
    assert "keep trafo 0, 1 in parallel" in str(fp.reconfigure(net, apply=False))
    net.switch.loc[coupler, "closed"] = False
    assert "open a cable or transformer at one end only" in str(fp.reconfigure(net))


def test_a_net_without_load_is_proved():
    net = open_ring()
    net.load["scaling"] = 0.0
    result = fp.reconfigure(net)
    assert (result.proved_optimal, result.optimality_gap) == (True, 0.0)


def test_the_summary_the_report_and_the_json_carry_the_certificate(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    result = fp.reconfigure(fp.cases.ieee18(), method="exact")
    result.report(tmp_path / "plan.html")
    for text in (str(result), (tmp_path / "plan.html").read_text("utf-8")):
        assert "The AC loss is proved optimal" in text
    assert not main(["reconfigure", "ieee18", "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert printed["loss_bound_mw"] == pytest.approx(result.loss_bound_mw)
    assert printed["proved_optimal"] and 0 < printed["optimality_gap"] <= 1e-5


def test_an_outage_has_no_bound():
    result = fp.restore(open_ring(), lines=[2])
    assert math.isnan(result.loss_bound_mw) and not result.proved_optimal
