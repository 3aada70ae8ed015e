"""What may switch, and starts that are not radial."""

import copy
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import (
    add_line,
    assert_radial_and_supplied,
    empty_net,
    loops_with_a_line,
    ring,
    runpp_loss,
    with_switches,
)

import forward_pp as fp


def open_lines(net):
    return net.line.index[~net.line.in_service].tolist()


def test_the_end_that_opens_is_the_one_that_loses_less():
    net = with_switches(ring(5, c=3000.0))
    net.line.loc[0, "r_ohm_per_km"] = 0.5
    losses = []
    for switch in net.switch.index:
        trial = copy.deepcopy(net)
        trial.switch.loc[switch, "closed"] = False
        losses.append(runpp_loss(trial))
    fp.reconfigure(net)
    assert net.switch.index[~net.switch.closed].tolist() == [np.argmin(losses)]
    assert net.line.in_service.all()


@pytest.mark.parametrize("state", [True, False])
def test_a_meshed_or_wholly_open_start_reaches_the_same_answer(named, state):
    net = named("case33bw")
    net.line["in_service"] = state
    result = fp.reconfigure(net)
    assert open_lines(net) == [6, 8, 13, 31, 36]
    assert len(result.operations) == (5 if state else 32)
    assert ("5 closed loops" if state else "32 buses") in result.notes[0]


def test_a_net_with_every_switch_open_is_supplied(named):
    net = named("mv_oberrhein")
    net.switch["closed"] = False
    assert 1000 * fp.reconfigure(net).loss_mw < 946.462 * 1.001
    assert_radial_and_supplied(net)


def test_a_start_that_diverges_is_mended():
    net = ring(7, r=6.0, x=6.0)
    net.line.loc[0, "in_service"] = False
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(copy.deepcopy(net))
    result = fp.reconfigure(net)
    assert math.isnan(result.initial_loss_mw)
    assert open_lines(net) == [3]
    assert "no solution" in str(result)


def test_buses_that_nothing_reaches_are_reported_with_their_load():
    net = ring()
    one, other = pp.create_buses(net, 2, 20.0, name=["farm", "mill"])
    add_line(net, one, other)
    pp.create_load(net, other, 0.5, scaling=0.5)
    result = fp.reconfigure(net)
    assert result.unserved.to_dict("index") == {
        one: {"name": "farm", "load_mw": 0.0},
        other: {"name": "mill", "load_mw": 0.25},
    }
    assert result.unserved_mw == 0.25
    assert len(open_lines(net)) == 1


def test_the_switchable_column_of_lines_overrides_row_by_row():
    net = ring(7)
    net.line["switchable"] = pd.Series({3: False, 4: False}, dtype="boolean")
    fp.reconfigure(net)
    assert open_lines(net) == [2]


def test_a_locked_switch_stays_as_it_is():
    net = with_switches(ring(7), ["from_bus"])
    net.switch["switchable"] = [None, False, None, None, None, None, None]
    net.switch.loc[1, "closed"] = False
    result = fp.reconfigure(net)
    assert result.operations.empty
    assert '"switchable"' in result.notes[0]


def test_a_line_out_of_service_is_a_tie_only_when_marked():
    net = with_switches(ring(7), ["from_bus"])
    net.line.loc[6, "in_service"] = False
    assert "out of service are not switched (line 6)" in fp.reconfigure(net).notes[0]
    net.line["switchable"] = [np.nan] * 6 + [True]
    steps = fp.reconfigure(net).operations[["action", "element_type", "element_index"]]
    assert steps.values.tolist() == [["close", "line", 6], ["open", "switch", 3]]


def test_a_loop_that_nothing_can_open_stays_and_is_reported():
    net = ring(5)
    twin = add_line(net, 0, 1)
    net.line["switchable"] = ~net.line.index.isin([0, twin])
    result = fp.reconfigure(net)
    assert loops_with_a_line(net) == 1
    assert "line 0, 5" in " ".join(result.notes)


def test_of_two_parallel_lines_the_worse_opens():
    net = ring(2)
    net.line.loc[0, "r_ohm_per_km"] = 0.9
    fp.reconfigure(net)
    assert open_lines(net) == [0]


def test_a_path_between_two_slacks_is_a_loop():
    net = ring(6)
    pp.create_ext_grid(net, 1)
    fp.reconfigure(net)
    assert 0 in open_lines(net)
    assert_radial_and_supplied(net)


def test_parallel_transformers_and_their_switches_stay(named):
    net = named("1-MV-rural--0-sw")
    result = fp.reconfigure(net)
    assert net.switch.closed[net.switch.et != "l"].all()
    (note,) = result.notes
    assert "keep trafo 0, 1 in parallel" in note


def test_a_transformer_switch_operates_only_when_marked():
    net = with_switches(ring(3), ["from_bus"])
    low = pp.create_bus(net, 0.4)
    pp.create_load(net, low, 0.1)
    trafo = pp.create_transformer(net, 1, low, "0.4 MVA 20/0.4 kV")
    switch = pp.create_switch(net, low, trafo, "t", closed=False)
    assert fp.reconfigure(net).unserved_mw == 0.1
    net.switch.loc[switch, "switchable"] = True
    assert fp.reconfigure(net).unserved_mw == 0


def test_equal_losses_cost_no_operation():
    net = ring(7)
    net.load.loc[net.load.bus.isin([3, 4]), ["p_mw", "q_mvar"]] = 0.0
    for line in (2, 3, 4):
        net.line["in_service"] = net.line.index != line
        assert fp.reconfigure(net).operations.empty


@pytest.mark.parametrize("method", ["forward", "refined", "exact"])
def test_nets_with_nothing_to_decide(method):
    lone = empty_net()
    pp.create_ext_grid(lone, pp.create_bus(lone, 20.0))
    idle = ring()
    idle.load["in_service"] = False
    assert "no open point" in fp.reconfigure(lone, method=method).notes[0]
    assert fp.reconfigure(idle, method=method).loss_mw == pytest.approx(0, abs=1e-12)
    assert_radial_and_supplied(idle)
