"""Every table that `runpp` understands, and the same grid written in other ways."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    add_line,
    assert_same_tables,
    random_net,
    runpp_loss,
    runpp_violation,
    with_switches,
)
from pandapower.toolbox import reindex_buses, reindex_elements

import forward_pp as fp
from forward_pp.engines.protocol import move_to
from forward_pp.pipeline.task import read

seeds = st.integers(0, 10**6)


def other_indices(net, random):
    reindex_buses(net, dict(zip(net.bus.index, 3 * random.permutation(len(net.bus)), strict=True)))
    for table in ("line", "load"):
        reindex_elements(net, table, 5 + 2 * random.permutation(len(net[table])))
        net[table] = net[table].sample(frac=1, random_state=1)
    net.bus = net.bus.sample(frac=1, random_state=1)


def scaled(net, random):
    net.load["scaling"] = random.uniform(0.3, 3, len(net.load))
    net.load[["p_mw", "q_mvar"]] = net.load[["p_mw", "q_mvar"]].div(net.load.scaling, axis=0)
    net.sn_mva = 250.0


def parallel_lines(net, random):
    net.line["parallel"] = random.integers(1, 4, len(net.line))
    for column in ("r_ohm_per_km", "x_ohm_per_km"):
        net.line[column] *= net.line.parallel


def switches(net, random):
    net.update(with_switches(net, ("to_bus", "from_bus")[: random.integers(1, 3)]))


def couplers(net, random):
    for index, line in net.line.iterrows():
        net.line.at[index, "to_bus"] = stub = pp.create_bus(net, 10.0)
        pp.create_switch(net, stub, line.to_bus, "b", closed=line.in_service)
    net.line = net.line.assign(in_service=True, switchable=False)


def other_tables(net, random):
    for index, (bus, p, q) in enumerate(net.load[["bus", "p_mw", "q_mvar"]].itertuples(False)):
        kind = index % 5
        if kind == 0:
            pp.create_sgen(net, bus, -p, -q)
        elif kind == 1:
            pp.create_storage(net, bus, p, 1.0, q)
        elif kind == 2:
            pp.create_ward(net, bus, p, q, 0.0, 0.0)
        elif kind == 3:
            pp.create_motor(net, bus, p, p / np.hypot(p, q))
        else:
            pp.create_asymmetric_load(net, bus, p / 4, 3 * p / 4, q_c_mvar=q)
    net.load["in_service"] = False


def spares(net, random):
    pp.create_load(net, 3, 50.0, in_service=False)
    pp.create_gen(net, 4, 5.0, in_service=False)
    pp.create_ext_grid(net, 5, in_service=False)
    pp.create_impedance(net, 0, 5, 0.001, 0.001, 1.0, in_service=False)
    dead = pp.create_bus(net, 10.0, in_service=False)
    pp.create_load(net, dead, 9.0)
    add_line(net, 2, dead)
    add_line(net, dead, 6, in_service=False)
    pp.create_transformer(net, 1, pp.create_bus(net, 0.4), "0.4 MVA 10/0.4 kV", in_service=False)


def gen_as_slack(net, random):
    for bus in net.ext_grid.bus:
        pp.create_gen(net, bus, 0.0, slack=True)
    net.ext_grid = net.ext_grid.iloc[:0]


REWRITES = (other_indices, scaled, parallel_lines, switches, couplers, other_tables, spares)


@pytest.mark.slow
@pytest.mark.parametrize("rewrite", [*REWRITES, gen_as_slack])
@settings(max_examples=3)
@given(seed=seeds)
def test_the_same_grid_written_another_way_gives_the_same_loss(rewrite, seed):
    net = random_net(seed, buses=10, ties=4, slacks=1 + seed % 2)
    other = copy.deepcopy(net)
    rewrite(other, np.random.default_rng(seed))
    assert fp.reconfigure(other).loss_mw == pytest.approx(fp.reconfigure(net).loss_mw, rel=1e-6)


def everything(seed):
    """110 kV, a three-winding and a tapped transformer, then 10 kV cables with all that injects."""
    random = np.random.default_rng(seed)
    net = with_switches(random_net(seed, buses=10, ties=4, slacks=2, solar=True, c=400.0))
    high, middle, yard = (pp.create_bus(net, kv) for kv in (110.0, 20.0, 10.0))
    net.ext_grid = net.ext_grid.iloc[:0]
    pp.create_ext_grid(net, high, 1.02, va_degree=10.0)
    pp.create_transformer3w(net, high, middle, 0, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    pp.create_transformer(net, high, yard, "25 MVA 110/10 kV", tap_pos=random.integers(-3, 4))
    net.trafo["shift_degree"] = 0.0
    pp.create_switch(net, yard, 1, "b", z_ohm=random.choice([0.0, 0.05]))
    pp.create_switch(net, 0, 0, "t3")
    pp.create_load(net, middle, 5.0, 1.0)
    pp.create_load(net, 7, 0.5, 0.1, const_z_p_percent=40, const_i_q_percent=70)
    net.load.loc[0, ["const_i_p_percent", "const_z_q_percent"]] = 50.0
    pp.create_gen(net, 9, 0.8, vm_pu=1.0, min_q_mvar=-0.3, max_q_mvar=0.3)
    pp.create_shunt(net, 4, -0.4, p_mw=0.01, step=2, max_step=3)
    pp.create_xward(net, 5, 0.1, 0.05, 0.1, 0.0, 20.0, 60.0, 1.0)
    far = pp.create_bus(net, 10.0)
    pp.create_impedance(net, 6, far, 0.01, 0.02, 1.0, rtf_pu=0.012, xtf_pu=0.025)
    pp.create_dcline(net, middle, far, 0.5, 1.0, 0.01, 1.0, 1.0, 1.0, -9.0, -9.0, 9.0, 9.0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.99, 1.02
    net.line["max_i_ka"], net.line["df"] = 0.1, 0.9
    net.trafo["max_loading_percent"] = 5.0
    return net


OPTIONS = [
    {},
    {"enforce_q_lims": True},
    {"trafo_model": "pi", "trafo_loading": "power"},
    {"neglect_open_switch_branches": True, "voltage_depend_loads": False},
    {"trafo3w_losses": "star", "calculate_voltage_angles": False},
]


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS)
@settings(max_examples=3)
@given(seed=seeds)
def test_the_compiled_power_flow_agrees_with_runpp(options, seed):
    """In any state: radial, meshed or partly dark."""
    net, random = everything(seed), np.random.default_rng(seed)
    pp.set_user_pf_options(net, **options)
    grid = read(net).grid
    engine = grid.engine(grid.switching.initial_states)
    for _ in range(3):
        closed = grid.switching.closed | grid.switching.operable
        closed &= ~grid.switching.operable | (random.random(len(closed)) > 0.15)
        move_to(engine, grid.switching.states(closed))
        solved, load_flow = grid.power_flow.solve(grid.inputs, grid.columns(closed))
        if load_flow.converged:
            vm_pu = solved.res_bus.vm_pu.fillna(0).to_numpy()
            assert engine.vm_pu[0, grid.nodes.of_bus] == pytest.approx(vm_pu, abs=1e-6)
            assert engine.metrics[2] == pytest.approx(runpp_loss(solved), rel=1e-5, abs=1e-8)
            assert engine.metrics[1] == pytest.approx(runpp_violation(solved), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["example_multivoltage", "case118", "1-MV-urban--2-sw"])
def test_the_compiled_power_flow_agrees_with_runpp_on_published_nets(named, name):
    net = named(name)
    grid = read(net).grid
    engine = grid.engine(grid.switching.initial_states)
    assert engine.metrics[2] * net.sn_mva == pytest.approx(runpp_loss(net), rel=1e-6)
    assert engine.vm_pu[0, grid.nodes.of_bus] == pytest.approx(net.res_bus.vm_pu.values, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [*OPTIONS, {"init": "results"}, {"algorithm": "iwamoto_nr"}])
def test_a_net_with_everything_is_improved_and_otherwise_left_alone(options):
    net = everything(3)
    pp.set_user_pf_options(net, **options)
    original = copy.deepcopy(net)
    result = fp.reconfigure(net)
    assert_same_tables(net, original, but=("res", ("switch", "closed")))
    assert net.user_pf_options == options
    assert result.loss_mw == pytest.approx(runpp_loss(net))
    assert runpp_violation(net) < runpp_violation(original)


def test_lines_without_reactance_solve_from_a_flat_start():
    net = random_net(1)
    net.line["x_ohm_per_km"] = 0.0
    result = fp.reconfigure(net)
    pp.runpp(net, init="flat")
    assert result.loss_mw == pytest.approx(net.res_line.pl_mw.sum())
    assert result.loss_mw < result.initial_loss_mw


def nullable(table):
    return table.convert_dtypes()


def objects(table):
    return table.convert_dtypes().astype(object).set_axis(table.index.astype(object))


def categories(table):
    table = table.astype({c: "category" for c in ("et", "type", "closed", "bus") if c in table})
    return table.set_axis(table.index.astype("Int64"))


@pytest.mark.slow
@pytest.mark.parametrize("retype", [nullable, objects, categories])
def test_any_dtype_gives_the_same_answers_and_stays(retype):
    plain, net = everything(3), everything(3)
    for name, table in plain.items():
        if isinstance(table, pd.DataFrame) and not name.startswith(("_", "res_")):
            net[name] = retype(table)
    original = copy.deepcopy(net)
    for study in (fp.reconfigure, lambda net, **how: fp.restore(net, [3], [0], **how)):
        result = study(net, apply=False)
        pd.testing.assert_frame_equal(result.operations, study(plain, apply=False).operations)
        result.apply(net)
        assert_same_tables(
            net, original, but=("res", ("switch", "closed"), ("trafo", "in_service"))
        )
        net = copy.deepcopy(original)
