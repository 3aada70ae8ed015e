"""Planned work: nobody outside the section loses supply at any step."""

import brute_force
import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    add_line,
    empty_net,
    open_ring,
    random_net,
    replay,
    ring,
    runpp_loss,
    runpp_violation,
    steps,
    with_bays,
    with_tight_limits,
)

import forward_pp as fp


def assert_nobody_else_goes_dark(net, result):
    kept = net.load.bus[~net.load.bus.isin(result.unserved.index)]
    for _, state in replay(net, result.operations):
        assert state.res_bus.vm_pu[kept].notna().all()
    assert runpp_loss(state) == pytest.approx(result.loss_mw)
    return state


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_it_matches_brute_force(seed):
    random = np.random.default_rng(seed)
    net = with_tight_limits(random_net(seed, buses=9, ties=3, slacks=1 + seed % 2), random)
    line = int(random.integers(4))
    every = brute_force.solve_all(net, brute_force.forests(net, without=line))
    operations = (every.closed != net.line.in_service.to_numpy()).sum(axis=1)
    isolated = net.line.in_service.to_numpy() & (net.line.index != line)
    spared = brute_force.lit_buses(net, isolated[None])
    barred = (every.violation > 1e-9) | (spared & ~brute_force.lit_buses(net, every.closed)).any(1)
    best = brute_force.best(1.0 * barred, every.unserved_mw, operations)

    result = fp.isolate(net, line, seed=seed, apply=False)
    assert result.feasible
    assert result.unserved_mw == pytest.approx(every.unserved_mw[best])
    assert len(result.operations) == operations[best]
    assert_nobody_else_goes_dark(net, result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "work"),
    [
        ("mv_oberrhein", {"lines": 73}),
        ("mv_oberrhein", {"lines": 180}),
        ("1-MV-rural--0-sw", {"trafos": 0}),
        ("1-MV-urban--0-sw", {"lines": 30}),
    ],
)
def test_nobody_loses_supply_on_real_grids(named, name, work):
    net = named(name)
    result = fp.isolate(net, **work, apply=False)
    assert result.unserved_mw == 0 and (result.operations.interrupted_mw == 0).all()
    state = assert_nobody_else_goes_dark(net, result)
    [(kind, index)] = work.items()
    assert not state[f"res_{kind[:-1]}"].loading_percent[index] > 0
    assert runpp_violation(state) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1-MV-semiurb--0-sw", "1-MV-comm--0-sw"])
def test_the_load_moves_before_one_of_two_transformers_opens(named, name):
    net = named(name)
    for _, state in replay(net, fp.isolate(net, trafos=0, apply=False).operations):
        assert runpp_violation(state) < 1e-5


def test_a_station_is_freed_and_its_own_load_is_named():
    net = open_ring()
    result = fp.isolate(net, buses=2, apply=False)
    assert [action for action, *_ in steps(result)] == ["close", "open", "open"]
    assert "cannot keep 1 MW at bus 2 supplied, because it is inside the section" in str(result)
    assert_nobody_else_goes_dark(net, result)


def test_each_cause_is_told_with_its_buses():
    net = open_ring()
    add_line(net, 1, spur := pp.create_bus(net, 20.0))
    pp.create_switches(net, [1, spur], [6, 6], "l")
    pp.create_load(net, spur, 0.5)
    net.line.loc[5, "max_i_ka"] = 0.1  # for three loads
    notes = fp.isolate(net, [1, 6]).notes
    assert "1 MW at bus 2 supplied, because line 5 would be loaded to" in notes[2]
    assert "0.5 MW at bus 6 supplied, because it has no other supply." in notes[3]


def test_a_generator_without_a_load_is_kept_connected():
    net = open_ring()
    net.load["in_service"] = net.load.bus == 1
    pp.create_sgen(net, 4, 1.0)
    assert fp.isolate(net, 1).operations.action.tolist() == ["close", "open", "open"]
    assert net.res_bus.vm_pu.notna().all()


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [("CB",), ("DS", "CB"), ("CB", "DS")])
def test_disconnectors_open_dead(kinds):
    net = ring()
    net.line.loc[5, "in_service"] = False
    net = with_bays(net, kinds)
    result = fp.isolate(net, 2, apply=False)
    assert_nobody_else_goes_dark(net, result)
    was_live = None
    for step, state in replay(net, result.operations):
        if net.switch.type[step.element_index] == "DS":
            assert not was_live[net.switch.bus[step.element_index]]
        was_live = state.res_bus.vm_pu.notna()
    assert (result.operations.warning == "").all()
    assert not state.res_line.loading_percent[2] > 0
    assert f"Operations: {len(result.operations)}" in str(result)


def two_vector_groups(with_safe_tie):
    #  0 ─◎─ 1 ─── 2 ─── 3 ╌╌╌ 4 ─◎─ 0, and a long tie from 1 to 3
    net = empty_net()
    pp.create_buses(net, 5, [110.0, 20.0, 20.0, 20.0, 20.0])
    pp.create_ext_grid(net, 0)
    for bus in (1, 4):
        pp.create_transformer(net, 0, bus, "25 MVA 110/20 kV")
    net.trafo["shift_degree"] = [150.0, 120.0]
    pp.create_loads(net, [2, 3], 2.0)
    for bus in (1, 2, 3):
        add_line(net, bus, bus + 1, in_service=bus < 3)
    if with_safe_tie:
        add_line(net, 1, 3, r=3.0, in_service=False)
    return net


def test_a_tie_that_can_close_first_is_preferred_to_one_that_loses_less():
    assert steps(fp.restore(two_vector_groups(True), 0))[1] == ["close", "line", 2]
    assert steps(fp.isolate(two_vector_groups(True), 0)) == [
        ["close", "line", 3],
        ["open", "line", 0],
    ]


def test_an_interruption_that_cannot_be_avoided_is_told():
    result = fp.isolate(two_vector_groups(False), 0)
    assert "Step 1 interrupts 4 MW (break before make), as the phase shifts of the two" in str(
        result
    )


def test_a_budget_is_kept():
    result = fp.isolate(open_ring(), 2, max_operations=2)
    assert len(result.operations) == 2 and "more operations than are allowed" in str(result)
    with pytest.raises(fp.ForwardError, match="at least 2 to isolate the section"):
        fp.isolate(open_ring(), 2, max_operations=1)
