"""Every option on every study, and with every other: brute force, judged by pandapower alone."""

import copy
from functools import cache
from itertools import product
from typing import NamedTuple

import brute_force
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import (
    random_net,
    with_band,
    with_fault_data,
    with_regulated_substation,
    with_sequence_data,
)

import forward_pp as fp
from forward_pp.options import REFUSALS, SHARED

LINES = random_net(2, buses=6, ties=2)
CASES = ("night", "peak")
FAULTS = (1, 3)
OBJECTIVES = ("loading", {"loss": 1000, "operations": 1}, "voltage", "loss")


@cache
def grid():
    """Six buses and two ties, where limits bind at the peak and taps move."""
    net = with_sequence_data(with_regulated_substation(copy.deepcopy(LINES)))
    pp.create_asymmetric_load(net, 4, p_a_mw=0.25, p_b_mw=0.05)
    net.line["max_i_ka"] = [0.3, 0.3, 0.16, 0.16, 0.16, 0.09, 0.09]
    return with_band(net, 0.94, 1.05)


def profiles(labels=CASES):
    """The evening load is on other buses than the night's, and on another phase."""
    load = grid().load.p_mw
    tables = {
        ("load", "p_mw"): [load * np.linspace(0.2, 0.6, len(load)), load * 1.1],
        ("asymmetric_load", "p_a_mw"): [[0.3], [0.05]],
        ("asymmetric_load", "p_c_mw"): [[0.0], [0.3]],
    }
    return {key: pd.DataFrame(rows, CASES).loc[[*labels]] for key, rows in tables.items()}


class Truth(NamedTuple):
    loss: float
    loading: float
    voltage: float
    violation: float
    min_vm_pu: float


@cache
def solve(closed, case, run_control, three_phase):
    net = copy.deepcopy(grid())
    net.line["in_service"] = closed
    for (table, column), frame in profiles().items() if case else ():
        net[table][column] = frame.loc[case]
    if three_phase:
        pp.runpp_3ph(net)
        vm_pu = net.res_bus_3ph.filter(regex="vm_._pu").to_numpy()
        tables, loss, loading = (
            (net.res_line_3ph, net.res_trafo_3ph),
            "pl_._mw",
            "loading_._percent",
        )
    else:
        pp.runpp(net, run_control=run_control)
        vm_pu = net.res_bus.vm_pu.to_numpy()
        tables, loss, loading = (net.res_line, net.res_trafo), "pl_mw", "loading_percent"
    losses, loadings = (
        np.nan_to_num(np.vstack([one.filter(regex=columns) for one in tables]))
        for columns in (loss, loading)
    )
    vm_pu = vm_pu[vm_pu > 0]
    outside = np.maximum(0.94 - vm_pu, vm_pu - 1.05).clip(0).sum()
    violation = outside + (loadings / 100 - 1).clip(0).sum()
    return Truth(losses.sum(), loadings.max(), abs(vm_pu - 1).max(), violation, vm_pu.min())


def judge(closed, options):
    """The mean loss, the summed violation and the extremes, over the load cases."""
    cases = options["profiles"]["load", "p_mw"].index if "profiles" in options else [None]
    flags = (options.get(name, False) for name in ("run_control", "three_phase"))
    key = tuple(map(bool, closed)), *flags
    found = Truth(*np.array([solve(key[0], case, *key[1:]) for case in cases]).T)
    extremes = found.loading.max(), found.voltage.max(), found.violation.sum()
    return Truth(found.loss.mean(), *extremes, found.min_vm_pu.min())


def supplied(closed):
    """With the slack at the substation's low-voltage bus, the lines alone decide this."""
    return brute_force.lit_buses(LINES, np.atleast_2d(closed))


def mean_load_mw(options):
    tables = {name: grid()[name].copy() for name in ("load", "asymmetric_load")}
    for (name, column), frame in options.get("profiles", {}).items():
        tables[name][column] = frame.mean()
    loads = pd.concat(tables.values())
    return np.bincount(loads.bus.astype(int), loads.filter(regex="^p_.*mw").sum(axis=1), 6)


def optimum(options, fault=None):
    """Return the unserved load, the operations and the power flow of the best configuration."""
    lines, given = LINES, grid().line.in_service.to_numpy()
    candidates = brute_force.spanning_trees(lines)
    if fault is not None:
        candidates = brute_force.forests(lines, without=fault)
        spared = supplied(given & (np.arange(len(given)) != fault))[0]
        candidates = candidates[supplied(candidates)[:, spared].all(axis=1)]
    objective = options.get("objective", "loss" if fault is None else "operations")
    prices = {objective: 1} if isinstance(objective, str) else objective
    ranked, load_mw = [], mean_load_mw(options)
    for closed, is_supplied in zip(candidates, supplied(candidates), strict=True):
        operations = (closed != given).sum()
        is_idle = ~is_supplied[lines.line.from_bus] & ~is_supplied[lines.line.to_bus]
        is_needless = (is_idle & (closed != given) & (np.arange(len(given)) != fault)).any()
        if operations <= options.get("max_operations", np.inf) and not is_needless:
            found, unserved = judge(closed, options), load_mw[~is_supplied].sum()
            metrics = {**found._asdict(), "operations": operations}
            total = sum(price * metrics[name] for name, price in prices.items())
            rank = round(found.violation, 6), round(unserved, 6), float(f"{total:.5g}"), found.loss
            ranked.append((rank, (unserved, operations, found)))
    return min(ranked)[1]


def assert_is(found, truth, accuracy=1e-6):
    """`found` is a result, a step of its plan, or a row of a table."""
    ours = found.loss_mw, found.max_loading_percent, found.min_vm_pu
    assert ours == pytest.approx((truth.loss, truth.loading, truth.min_vm_pu), rel=accuracy)


def assert_is_the_optimum(found, options, fault=None):
    unserved, operations, truth = optimum(options, fault)
    assert_is(found, truth, 1e-6 if getattr(found, "confirmed", True) else 1e-3)
    assert found.feasible == (truth.violation < 1e-6)
    assert getattr(found, "unserved_mw", 0.0) == pytest.approx(unserved)
    if not isinstance(found, fp.Result):
        assert found.operations == operations
        return
    assert len(found.operations) == operations
    for step, closed in replay_states(found.operations):
        assert_is(step, judge(closed, options), 1e-6 if step.confirmed else 1e-3)


def replay_states(plan):
    closed = grid().line.in_service.to_numpy().copy()
    for step in plan.itertuples():
        closed[step.element_index] = step.action == "close"
        yield step, closed


def check(study, options):
    net = with_fault_data(copy.deepcopy(grid()))
    net.ext_grid.update(grid().ext_grid)  # three phases depend on the infeed's own data
    if study == "reconfigure":
        assert_is_the_optimum(fp.reconfigure(net, **options), options)
    elif study in ("restore", "isolate"):
        assert_is_the_optimum(getattr(fp, study)(net, FAULTS[0], **options), options, FAULTS[0])
    elif study == "outage_study":
        for row in fp.outage_study(net, index=FAULTS, **options).itertuples():
            assert_is_the_optimum(row, options, row.Index)
    elif study == "trade_off":
        for row in fp.trade_off(net, **{"max_operations": 4, **options}).itertuples():
            assert_is_the_optimum(row, {**options, "max_operations": row.Index})
    else:
        options = {"profiles": profiles(["peak"]), **options}
        for row in fp.reconfigure_steps(net, **options).itertuples():
            assert_is_the_optimum(row, {**options, "profiles": profiles([row.Index])})


def cells():
    """All combinations of the five options that change the answer. `seed` and `time_limit` must
    change none, and come in turn, so that each meets every other option. So does `fault_levels`, as
    the grid has no limit for them."""
    decisive = [name for name in SHARED if name not in ("seed", "time_limit", "fault_levels")]
    for flags in product((False, True), repeat=len(decisive)):
        names = [name for name, is_on in zip(decisive, flags, strict=True) if is_on]
        yield "+".join(
            names
            + [
                [],
                ["seed", "fault_levels"],
                ["time_limit"],
                ["seed", "time_limit", "fault_levels"],
            ][sum(flags) % 4]
        )
    yield from ("seed", "time_limit")


@pytest.mark.slow
@pytest.mark.parametrize(
    "study", ["reconfigure", "restore", "isolate", "outage_study", "trade_off", "reconfigure_steps"]
)
@pytest.mark.parametrize("cell", list(cells()))
def test_each_cell_equals_brute_force_or_is_refused_as_declared(study, cell):
    values = {
        "objective": OBJECTIVES[(len(cell) + len(study)) % len(OBJECTIVES)],
        "max_operations": 2,
        "profiles": profiles(),
        "seed": 7,
        "time_limit": 600,
    }
    options = {name: values.get(name, True) for name in cell.split("+") if name}
    if {"three_phase", "run_control"} <= options.keys():
        with pytest.raises(fp.ForwardError) as refused:
            check(study, options)
        assert str(refused.value) == f"{REFUSALS[0].what}: {REFUSALS[0].reason}"
    else:
        check(study, options)
