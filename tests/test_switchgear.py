"""Real switches are used wherever a net has them, however it draws them."""

import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    add_line,
    empty_net,
    loops_with_a_line,
    open_ring,
    random_net,
    ring,
    steps,
    with_bays,
    with_switches,
)

import forward_pp as fp
from forward_pp.cli import main

DRAWINGS = [copy.deepcopy, with_switches, with_bays]


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_one_grid_drawn_three_ways_has_one_loss_and_one_restored_load(seed):
    random = np.random.default_rng(seed)
    plain = random_net(seed, buses=10, ties=3, slacks=1 + seed % 2, solar=seed % 3 == 0)
    pp.runpp(plain)
    plain.bus["min_vm_pu"] = plain.res_bus.vm_pu.min() - random.uniform(0.001, 0.02)
    plain.line["max_i_ka"] = plain.res_line.i_ka.fillna(0) + random.uniform(
        0.02, 0.15, len(plain.line)
    )
    fault, answers = int(random.integers(6)), []
    for draw in DRAWINGS:
        results = fp.reconfigure(draw(plain)), fp.restore(draw(plain), fault)
        answers.append([results[0].loss_mw, results[1].unserved_mw])
        operated = {kind for result in results for kind in result.operations.element_type}
        assert operated == {"line" if draw is copy.deepcopy else "switch"}
    assert answers[1:] == [pytest.approx(answers[0], rel=1e-6)] * 2


def ring_with_a_tie(buses=6):
    net = ring(buses)
    net.line.loc[buses - 1, "in_service"] = False
    return net


def test_a_bay_opens_its_breaker_and_then_its_disconnector():
    net = with_bays(ring_with_a_tie(), ("DS", "CB", "DS"))
    result = fp.restore(net, lines=2)
    operated = net.switch.type[result.operations.element_index]
    assert list(zip(result.operations.action, operated, strict=True)) == [
        *(("open", "CB"), ("open", "DS"), ("open", "DS"), ("close", "CB"))
    ]
    assert result.unserved_mw == 0


def test_among_breakers_a_line_out_of_service_is_no_tie():
    net = ring_with_a_tie()
    add_line(net, 0, 3)
    net = with_bays(net)
    net.line.loc[6, "in_service"] = False
    assert set(fp.reconfigure(net).operations.element_type) == {"switch"}
    assert net.line.in_service.tolist() == [True] * 6 + [False]


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("closed", [False, True])
def test_a_coupler_at_the_substation_leaves_ties_that_are_lines_as_they_were(named, meshed, closed):
    net = named("case33bw")
    net.line["in_service"] |= meshed
    pp.create_switch(net, 0, pp.create_bus(net, 12.66), "b", closed=closed)
    assert 1000 * fp.reconfigure(net).loss_mw == pytest.approx(139.551, abs=1e-3)


def test_a_faulted_cables_own_breaker_opens_also_where_its_other_end_has_none():
    net = ring(4)
    pp.create_switches(net, [1, 3], [0, 3], "l", closed=[True, False])
    assert steps(fp.restore(net, 0)) == [
        *(["open", "line", 0], ["open", "switch", 0], ["close", "switch", 1])
    ]


@pytest.mark.parametrize("draw", DRAWINGS)
def test_what_is_locked_for_optimising_still_isolates(draw):
    net = draw(ring_with_a_tie())
    net.line["switchable"] = [False] * 5 + [None]
    net.switch["switchable"] = ~net.switch.closed
    assert fp.reconfigure(net).operations.empty
    assert fp.restore(net, lines=2).unserved_mw == 0


@pytest.mark.slow
@pytest.mark.parametrize("draw", DRAWINGS)
@pytest.mark.parametrize("saved", [False, True])
def test_a_second_fault_leaves_the_first_isolated(tmp_path, draw, saved):
    net, path = draw(ring_with_a_tie()), str(tmp_path / "grid.json")
    if saved:
        pp.to_json(net, path)
        assert main(["restore", path, "--line", "1", "-o", path]) == 0
        net = fp.read_net(path)
    else:
        fp.restore(net, lines=1)
    result = fp.restore(net, lines=4)
    assert result.unserved_mw == 3.0
    assert not net.res_line.i_ka[1] > 0
    assert "no other supply" not in str(result)


def test_a_repaired_line_is_a_tie_again():
    net = ring_with_a_tie()
    fp.restore(net, lines=1)
    net.line.loc[1, "in_service"] = True
    fp.reconfigure(net)
    assert fp.restore(net, lines=0).unserved_mw == 0


@pytest.mark.parametrize("draw", DRAWINGS)
def test_a_reconfiguration_says_that_it_energises_an_isolated_cable(draw):
    net = draw(ring_with_a_tie())
    fp.restore(net, lines=0)
    assert "The plan energises equipment that was switched off: line 0" in str(fp.reconfigure(net))


def standby_substation(kind):
    #  0 ─◎─ 1 ─── 2, with a second transformer whose breaker at 1 is open
    net = empty_net()
    pp.create_buses(net, 3, [110.0, 20.0, 20.0])
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 2, 3.0)
    add_line(net, 1, 2)
    for trafo in (0, 1):
        ends = [0, 1] if kind == "t" else pp.create_buses(net, 2, [110.0, 20.0])
        pp.create_transformer(net, *ends, "25 MVA 110/20 kV")
        pp.create_switches(
            net, [0, 1], [trafo] * 2 if kind == "t" else ends, kind, [True, trafo == 0]
        )
    return net


@pytest.mark.parametrize("kind", ["t", "b"])
def test_a_standby_transformer_takes_over(kind):
    result = fp.restore(standby_substation(kind), trafos=0)
    assert steps(result) == [["open", "switch", 1], ["open", "switch", 0], ["close", "switch", 3]]


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("switchable", False, 'switch 3 may not be closed, as it is locked by "switchable"'),
        ("type", "DS", "switch 3 may not be closed, as it is a disconnector"),
    ],
)
def test_a_supply_that_may_not_be_used_is_named(column, value, cause):
    net = standby_substation("t")
    net.switch[column] = [None, None, None, value]
    assert f"because {cause}. There may be other obstacles" in str(fp.restore(net, trafos=0))


@pytest.mark.parametrize("kind", ["t", "b"])
def test_a_plan_that_energises_a_faulted_transformer_says_so(kind):
    net = standby_substation(kind)
    net.switch["switchable"] = True
    net.trafo.loc[1, "vkr_percent"] = 5.0  # the faulted one would lose less
    fp.restore(net, trafos=0)
    result = fp.reconfigure(net)
    assert "The plan energises equipment that was switched off: trafo 0." in str(result)
    assert result.operations.warning.str.contains("energises trafo 0").sum() == 1


def test_no_choice_names_the_transformer_switches_that_stay():
    notes = fp.reconfigure(standby_substation("t")).notes
    assert any(
        "Transformer switches are not operated (switch 0, 1, 2, 3)" in note for note in notes
    )


def test_a_tie_whose_whole_bay_is_open_can_restore():
    net = ring(4)
    net.line.loc[3, "in_service"] = False
    net = with_bays(net, ("DS", "CB", "DS"))
    net.switch.loc[[18, 20], "closed"] = False
    net.switch["switchable"] = True
    assert fp.restore(net, lines=1).unserved_mw == 0


def test_a_line_that_stands_in_for_its_breaker_needs_no_disconnector():
    net = ring(4)
    net.line.loc[3, "in_service"] = False
    for line in net.line.index:
        pp.create_switch(net, line, bay := pp.create_bus(net, 20.0), "b", type="DS")
        net.line.loc[line, "from_bus"] = bay
    assert steps(fp.restore(net, lines=1)) == [["open", "line", 1], ["close", "line", 3]]


def test_no_other_supply_is_said_only_where_there_is_none():
    net = ring()
    pp.create_switches(net, [0, 1, 3, 5], [0, 1, 3, 5], "l", closed=[True, True, True, False])
    add_line(net, 5, spur := pp.create_bus(net, 20.0))
    pp.create_load(net, spur, 1.0)
    pp.create_switch(net, 5, 6, "l")
    causes = fp.outage_study(net).binding_limit
    assert causes[6] == "no other supply"
    assert causes[2] == "the faulted section, which it is in or behind"
    net = open_ring()
    assert (
        "more operations than are allowed"
        in fp.restore(net, 2, max_operations=2, apply=False).notes[1]
    )
    net.line.loc[5, "in_service"] = False
    assert fp.outage_study(net).binding_limit[2] == "line 5, which is out of service"


@pytest.mark.parametrize("vm_pu", [1.0, 1.01])
@pytest.mark.parametrize("breakers", [1, 2])
def test_a_generator_stays_behind_its_breaker_only_if_its_set_point_clashes(vm_pu, breakers):
    net = open_ring()
    busbar, terminal, machine = pp.create_buses(net, 3, 20.0)
    pp.create_gen(net, machine, 0.2, vm_pu=vm_pu)
    pp.create_switches(net, [0, terminal], [busbar, machine], "b")
    for bus in (busbar, 0)[:breakers]:
        pp.create_switch(net, bus, terminal, "b", closed=False)
    result = fp.reconfigure(net)
    assert result.loss_mw < result.initial_loss_mw
    assert (machine in result.unserved.index) == (vm_pu != 1.0)
    assert any("set points" in note for note in result.notes) == (vm_pu != 1.0)


def test_a_high_voltage_mesh_stays_only_where_it_feeds_a_lower_level():
    net = ring(4)
    net.bus["vn_kv"] = 110.0
    assert len(fp.reconfigure(net, apply=False).operations) == 1
    pp.create_transformer(net, 2, pp.create_bus(net, 20.0), "25 MVA 110/20 kV")
    result = fp.reconfigure(net)
    assert result.operations.empty
    assert result.notes[0].startswith("The mesh at 110 kV feeds lower levels, and stays closed")
    assert fp.restore(net, lines=1, apply=False).unserved_mw == 0
    net.line["switchable"] = [None, True, None, None]
    assert steps(fp.reconfigure(net)) == [["open", "line", 1]]
    assert loops_with_a_line(net) == 0
