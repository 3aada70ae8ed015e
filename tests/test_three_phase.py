"""Unbalanced low-voltage grids, against `runpp_3ph`."""

import copy
import json
import sys

import brute_force
import numpy as np
import pandapower as pp
import pytest
from nets import assert_same_tables, random_net, with_band, with_switches

import forward_pp as fp
from benchmarks.streets import town
from forward_pp import settings
from forward_pp.adapter import sparse_3ph
from forward_pp.cli import main
from forward_pp.engines.protocol import LOSS, move_to
from forward_pp.flow.annealer.voltage_limits import voltages_of
from forward_pp.pipeline.task import read
from forward_pp.search.calibration import Ceilings, calibrated
from forward_pp.search.moves import reconfiguring


def unbalanced(seed, buses=7, ties=2, spread=1.0):
    random, net = np.random.default_rng(seed), random_net(seed, buses, ties)
    ratio = random.uniform(1, 4, len(net.line))
    net.line = net.line.assign(
        r0_ohm_per_km=ratio * net.line.r_ohm_per_km, x0_ohm_per_km=0.5, c0_nf_per_km=0.0
    )
    net.ext_grid = net.ext_grid.assign(s_sc_max_mva=500.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    net.load["scaling"] = 0.3
    for bus in net.load.bus:
        pp.create_asymmetric_load(
            net, bus, **{f"p_{'abc'[random.integers(3)]}_mw": spread * random.uniform(0, 0.25)}
        )
    return net


def solved(net):
    """The loss, the violation, the highest loading and the largest departure."""
    pp.runpp_3ph(net)
    vm_pu = net.res_bus_3ph.filter(regex="vm_._pu").to_numpy()
    tables = [net[f"res_{name}_3ph"] for name in ("line", "trafo") if len(net[name])]
    loading = np.nan_to_num(
        np.concatenate([one.filter(regex="loading_[abc]_").to_numpy() for one in tables])
    )
    low = np.asarray(net.bus.get("min_vm_pu", 0)).reshape(-1, 1)
    violation = (low - vm_pu).clip(0).sum() + (loading / 100 - 1).clip(0).sum()
    loss = sum(one.filter(regex="pl_._mw").sum().sum() for one in tables)
    return loss, violation, loading.max(), np.abs(vm_pu - 1).max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_answer_equals_brute_force(seed):
    net, rows = unbalanced(seed), []
    trees = brute_force.spanning_trees(net)
    for closed in trees:
        tree = copy.deepcopy(net)
        tree.line["in_service"] = closed
        rows.append(solved(tree))
    loss, _, loading, departure = np.array(rows).T
    for objective, keys in (
        ("loss", [loss]),
        ("loading", [loading.round(3), loss]),
        ("voltage", [departure]),
    ):
        result = fp.reconfigure(net, three_phase=True, objective=objective, apply=False)
        assert result.loss_mw == pytest.approx(loss[brute_force.best(*keys)], rel=1e-6)
    near = (trees != net.line.in_service.to_numpy()).sum(axis=1) <= 2
    result = fp.reconfigure(net, three_phase=True, max_operations=2, apply=False)
    assert result.loss_mw == pytest.approx(loss[near].min())
    with_band(net, 1 - np.sort(departure)[1] - 1e-4)
    result = fp.reconfigure(net, three_phase=True)
    assert result.feasible
    assert result.loss_mw == pytest.approx(loss[1 - departure > net.bus.min_vm_pu[1]].min())


def test_a_balanced_net_gets_the_balanced_answer():
    net = unbalanced(5, buses=14, ties=4, spread=0.0)
    balanced = copy.deepcopy(net)
    assert fp.reconfigure(net, three_phase=True).loss_mw == pytest.approx(
        fp.reconfigure(balanced).loss_mw, rel=1e-5
    )
    assert net.line.in_service.equals(balanced.line.in_service)


def test_it_does_not_matter_which_phase_is_called_a():
    net = town(1, 4, 3, 0.25)
    turned = copy.deepcopy(net)
    for column in ("p_{}_mw", "q_{}_mvar"):
        turned.asymmetric_load[[*map(column.format, "bca")]] = net.asymmetric_load[
            [*map(column.format, "abc")]
        ].values
    losses = [fp.reconfigure(each, three_phase=True).loss_mw for each in (net, turned)]
    assert net.line.in_service.equals(turned.line.in_service) and losses[0] == pytest.approx(
        losses[1]
    )


@pytest.mark.slow
def test_every_figure_is_that_of_runpp_3ph_and_only_states_and_results_change(monkeypatch):
    net = with_switches(with_band(town(1, 3, 4, 0.5), 1.005))
    before, runs, real = copy.deepcopy(net), [], pp.runpp_3ph
    monkeypatch.setattr(pp, "runpp_3ph", lambda net, **how: runs.append(real(net, **how)))
    result = fp.reconfigure(net, three_phase=True)
    assert len(runs) == 2
    assert_same_tables(net, before, but=("res", ("switch", "closed")))
    written = net.res_bus_3ph.copy()
    loss, violation, loading, _ = solved(net)
    assert np.allclose(written, net.res_bus_3ph)
    assert [
        result.loss_mw,
        result.violations.excess.sum(),
        result.max_loading_percent,
    ] == pytest.approx([loss, violation, loading])
    assert result.max_unbalance_percent == pytest.approx(net.res_bus_3ph.unbalance_percent.max())
    worst = result.violations.iloc[0]
    assert net.res_bus_3ph[f"vm_{worst.phase}_pu"][worst.element_index] == pytest.approx(
        result.min_vm_pu
    )
    told = f"bus {worst.element_index} is at {result.min_vm_pu:.5g} p.u. on phase {worst.phase} "
    assert told in str(result)
    assert result.feeders.loss_mw.sum() == pytest.approx(loss)
    for step in result.operations.head(2).itertuples():
        before.switch.loc[step.element_index, "closed"] = step.action == "close"
        assert step.confirmed and step.loss_mw == pytest.approx(solved(before)[0])
    result.apply(before)
    assert np.allclose(before.res_bus_3ph, written)
    labels = [one.get_label() for one in fp.plot_voltage(net, result).collections]
    assert {"Phase a", "Phase b", "Phase c"} <= set(labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("trafo", "vector_group", "YNyn"),
        ("trafo", "vector_group", "Yzn"),
        ("trafo", "shift_degree", 0.0),
        ("trafo", "vk0_percent", 3.0),
        ("trafo", "vn_hv_kv", 19.5),
        ("trafo", "parallel", 2),
        ("line", "parallel", 2),
        ("ext_grid", "s_sc_max_mva", 30.0),
        ("asymmetric_load", "type", "delta"),
    ],
)
def test_the_engine_is_close_to_runpp_3ph(table, column, value):
    net = town(1, 3, 3, 0.5)
    net[table][column], net.sn_mva = value, 5.0
    pp.create_switch(net, 1, far := pp.create_bus(net, 0.4), "b")
    pp.create_asymmetric_sgen(net, far, p_b_mw=0.004)
    grid = read(net, three_phase=True).grid
    ours, theirs = (
        grid.judge(grid.engine(grid.switching.initial_states).readings, [0]),
        grid.base_case.load_flow,
    )
    assert ours.loss_mw == pytest.approx(theirs.loss_mw, rel=2e-3)
    assert ours.min_vm_pu == pytest.approx(theirs.min_vm_pu, abs=3e-4)


def test_a_line_may_join_buses_of_unlike_rated_voltage():
    net = town(1, 3, 3, 0.5)
    net.bus.loc[net.line.to_bus[2], "vn_kv"] = 0.416
    result = fp.reconfigure(net, three_phase=True)
    assert result.loss_mw == pytest.approx(solved(net)[0])
    assert not any("runpp_3ph differ" in note for note in result.notes)


def test_limits_and_data_that_runpp_3ph_skips_are_named():
    net = with_band(unbalanced(0))
    pp.create_sgen(net, 3, 0.2, type="wye", max_p_mw=0.1)
    pp.set_user_pf_options(net, enforce_p_lims=True)
    net.line["g0_us_per_km"] = [5.0] + [0.0] * (len(net.line) - 1)
    skipped, limit = fp.reconfigure(net, three_phase=True).unchecked
    assert skipped == "g0_us_per_km of line 0, which runpp_3ph ignores"
    assert limit.endswith("sgen 0 is beyond its max_p_mw")


def test_the_annealer_has_each_phases_voltage():
    grid = read(with_band(town(1, 3, 3, 0.5)), three_phase=True).grid
    topology, engine = grid.topology(), grid.engine(grid.switching.initial_states)
    model = calibrated(topology, engine, grid.nodes.snapshot, Ceilings())
    modelled = 1 + voltages_of(model, topology.closed(engine.states))[:, topology.node]
    vm_pu = np.abs(engine.readings.voltage[0])
    assert np.ptp(vm_pu, axis=0).max() > 0.01
    fed = topology.node > 0
    assert modelled[:, fed] == pytest.approx(vm_pu[:, fed], abs=1e-3)


def test_a_large_grid_is_priced_area_by_area(monkeypatch):
    grid = read(town(3, 3, 2, 0.3), three_phase=True).grid
    start, whole = grid.switching.initial_states, grid.engine(grid.switching.initial_states)
    monkeypatch.setattr(settings, "SOLVED_WHOLE", 10)
    local = grid.engine(start)
    moves, _ = reconfiguring(grid.topology(), local, np.ones(len(start), bool))
    moves = moves.take(np.arange(0, len(moves.states), 7))
    assert (local.work(moves) < whole.work(moves)).all()
    for move, priced in enumerate(local.evaluate(moves)):
        move_to(local, moves.applied(move, start))
        assert local.metrics == pytest.approx(priced, abs=1e-7)
    assert local.evaluate(moves.take([0])).shape == (1, 3)
    move_to(local, start)
    assert local.evaluate(moves)[:, LOSS] == pytest.approx(whole.evaluate(moves)[:, LOSS], rel=0.01)


def test_with_sparse_products_runpp_3ph_gives_the_same(monkeypatch):
    net, other = town(2, 3, 2), town(2, 3, 2)
    monkeypatch.setattr(sparse_3ph, "DENSE_UP_TO", 0)
    sparse_3ph.runpp_3ph(net)
    pp.runpp_3ph(other)
    for name in ("bus", "line", "trafo", "ext_grid"):
        assert np.allclose(net[f"res_{name}_3ph"], other[f"res_{name}_3ph"], equal_nan=True)


def test_all_that_is_missing_or_would_be_ignored_is_named_at_once(named):
    net = named("case33bw")
    pp.create_storage(net, 3, 0.1, 1.0)
    pp.create_ward(net, 3, 0.1, 0, 0, 0)
    pp.create_motor(net, 3, 0.1, 0.9)
    pp.create_sgen(net, 3, 0.1, type="PV")
    pp.create_load(net, 3, 0.1, const_z_p_percent=50)
    pp.create_transformer(net, 3, pp.create_bus(net, 0.4), "0.4 MVA 10/0.4 kV")
    with pytest.raises(fp.ForwardError) as error:
        fp.reconfigure(net, three_phase=True)
    for words in (
        "r0_ohm_per_km is missing; set it",
        "s_sc_max_mva",
        "vk0_percent",
        "vector_group",
        "storage 0",
        "ward 0",
        "motor 0",
        "sgen 0",
        "const_z_p_percent",
    ):
        assert words in str(error.value)


@pytest.mark.parametrize("options", [{"run_control": True}, {"method": "exact"}, {"profiles": {}}])
def test_other_mixes_are_refused_by_name(options):
    with pytest.raises(fp.ForwardError, match=next(iter(options))):
        fp.reconfigure(unbalanced(0), three_phase=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scaling", "cause"), [(12, "with the phases added up"), (1000, "converges")]
)
def test_a_net_without_a_solution_gets_a_cause(scaling, cause):
    net = town(1, 3, 2, 0.0)
    net.asymmetric_load.loc[0, ["p_a_mw", "scaling"]] = 0.1, scaling
    with pytest.raises(fp.ForwardError, match=cause):
        fp.reconfigure(net, three_phase=True)


def test_what_runpp_3ph_would_misread_is_refused():
    net = town(1, 3, 2)
    pp.create_switch(net, 1, pp.create_bus(net, 0.4), "b", z_ohm=0.05)
    net.bus.loc[0, "in_service"], net.trafo["vkr0_percent"] = False, 9.0
    with pytest.raises(fp.ForwardError) as error:
        fp.reconfigure(net, three_phase=True)
    for words in ("switch 0: runpp_3ph misreads z_ohm", "at a bus that is not", "above vk0"):
        assert words in str(error.value)


def test_what_neither_library_can_solve_is_named():
    net = town(1, 3, 2)
    net.ext_grid["bus"] = pp.create_bus(net, 20.0)
    with pytest.raises(fp.ForwardError, match="ext_grid 0 feeds no line or transformer"):
        fp.reconfigure(net, three_phase=True)
    net.line.loc[1, "to_bus"] = net.line.from_bus[1]
    pp.create_switch(net, 1, 1, "b")
    with pytest.raises(fp.ForwardError, match=r"line 1: both its ends.*\n- switch 0: both"):
        fp.reconfigure(net, three_phase=True)


def test_an_error_of_power_grid_model_becomes_ours():
    grid = read(town(1, 3, 2), three_phase=True).grid
    lines = grid._engine_arrays.components["line"]
    lines["to_node"] = lines["from_node"]
    with pytest.raises(fp.ForwardError, match="power-grid-model refuses this net: InvalidBranch"):
        grid.engine(grid.switching.initial_states)


def test_a_bus_that_is_out_of_service_with_its_lines_is_left_out():
    net = unbalanced(2)
    net.bus.loc[6, "in_service"] = False
    net.line.loc[(net.line.from_bus == 6) | (net.line.to_bus == 6), "in_service"] = False
    result = fp.reconfigure(net, three_phase=True)
    assert result.loss_mw == pytest.approx(solved(net)[0]) and "differ" not in str(result)


def test_without_the_extra_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "power_grid_model", None)
    with pytest.raises(fp.ForwardError, match=r"pip install .*\[three-phase\]"):
        fp.reconfigure(unbalanced(0), three_phase=True)


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    pp.to_json(unbalanced(1), path := str(tmp_path / "net.json"))
    assert main(["reconfigure", path, "--three-phase", "--json", "-o", path]) == 0
    record, net = json.loads(capsys.readouterr().out), pp.from_json(path)
    assert record["max_unbalance_percent"] == pytest.approx(net.res_bus_3ph.unbalance_percent.max())
    assert record["loss_mw"] == pytest.approx(solved(net)[0])
