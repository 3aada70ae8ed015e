"""The reliability indices, against published ones and a plain count."""

import copy
import json

import fault_count
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import (
    assert_same_tables,
    empty_net,
    open_ring,
    random_net,
    with_reliability_data,
    with_switches,
)

import forward_pp as fp
from forward_pp.cli import main


def rbts_bus_2(transformer_repair_h):
    """From the tables of Allan et al., IEEE Trans. Power Systems 6(2), 1991."""
    km = [{"s": 0.6, "m": 0.75, "l": 0.8}[size] for size in "mslmlsmlmslmlslmslmlsmlmslmsmslmlsml"]
    mw = [0.535] * 3 + [0.566] * 2 + [0.454] * 2 + [1.0, 1.15, 0.535, 0.535, 0.45, 0.566, 0.566]
    mw += [0.454, 0.454, 0.45, 0.45, 0.45, 0.566, 0.566, 0.454]
    customers = {0.535: 210, 0.45: 200, 0.454: 10}
    net, sections, points, ends = empty_net(), iter(km), iter(mw), []
    pp.create_ext_grid(net, pp.create_bus(net, 11.0))

    def line(start, length, device, end=None):
        far = pp.create_bus(net, 11.0) if end is None else end
        index = pp.create_line_from_parameters(
            net, start, far, length, 0.2, 0.3, 0, 0.5, failures_per_km_year=0.065 * (end is None)
        )
        pp.create_switch(net, start, index, "l", type=device, closed=end is None)
        return far

    for laterals in ((2, 2, 2, 1), (1, 1), (1, 2, 2, 1), (2, 2, 1, 2)):
        bus = 0
        for count in laterals:
            bus = line(bus, next(sections), "LBS" if bus else "CB")
            for _ in range(count):
                at, p_mw = line(bus, next(sections), "fuse"), next(points)
                if p_mw < 1:
                    high, at = at, pp.create_bus(net, 0.415)
                    pp.create_transformer_from_parameters(net, high, at, 2, 11, 0.415, 1, 5, 0, 0)
                pp.create_load(net, at, p_mw, customers=customers.get(p_mw, 1))
        ends.append(bus)
    for one, other in (ends[:2], ends[2:]):
        line(one, 0.1, "LBS", other)
    net.trafo["failures_per_year"], net.trafo["repair_h"] = 0.015, transformer_repair_h
    return net


@pytest.mark.parametrize(
    ("repair_h", "saidi_h", "ens_mwh"), [(200, 3.61, 37.746), (10, 0.77, 8.844)]
)
def test_the_published_indices(repair_h, saidi_h, ens_mwh):
    found = fp.reliability(rbts_bus_2(repair_h))
    assert (round(found.saifi, 3), round(found.saidi_h, 2), round(found.ens_mwh, 3)) == (
        0.248,
        saidi_h,
        ens_mwh,
    )
    assert found.caidi_h == pytest.approx(found.saidi_h / found.saifi)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_the_indices_equal_a_plain_count(seed):
    random = np.random.default_rng(seed)
    net = random_net(seed, buses=10, ties=3, slacks=1 + seed % 2)
    if seed % 4:
        net = with_switches(net)
        net.switch = net.switch[~net.switch.closed | (random.random(len(net.switch)) < 0.6)]
        if seed % 3 == 0:  # a closed loop
            net.switch.loc[net.switch.closed.idxmin(), "closed"] = True
        low, coupled = pp.create_buses(net, 2, 0.4)
        pp.create_transformer_from_parameters(
            net, 5, low, 1, 10, 0.4, 1, 5, 0, 0, failures_per_year=0.1
        )
        pp.create_switch(net, low, coupled, "b")
        pp.create_load(net, coupled, 0.1)
    net = with_reliability_data(net, seed)
    before, found = copy.deepcopy(net), fp.reliability(net)
    rate, hours = fault_count.count_faults(net)
    assert found.loads.saifi.tolist() == pytest.approx(rate)
    assert found.loads.saidi_h.tolist() == pytest.approx(hours)
    assert [found.saifi, found.saidi_h, found.ens_mwh] == pytest.approx(
        [*fault_count.indices(net).values()]
    )
    assert_same_tables(net, before)


def test_it_says_which_defaults_it_used_and_whom_it_left_out():
    net = open_ring()
    net.line["repair_h"], net.line["failures_per_km_year"] = 3.0, [0.1, None, 0.1, 0.1, 0.1, 0.1]
    net.switch.loc[4, "closed"], net.load["in_service"] = False, [False] + [True] * 4
    found = fp.reliability(net)
    assert "line.failures_per_km_year = 0.05 at line 1;" in str(found) and "repair_h" not in str(
        found
    )
    assert "not counted: load 4." in str(found)
    assert found.loads.saifi.isna().tolist() == [True, False, False, False, True]
    assert found.saifi == pytest.approx(0.35)


@pytest.mark.parametrize("value", [-1, np.inf, "often"])
@pytest.mark.parametrize("column", ["line.repair_h", "switch.switching_h", "load.customers"])
def test_bad_data_is_named_only_where_it_counts(column, value):
    net, (table, name) = open_ring(), column.split(".")
    net[table][name] = [1, value] + [1] * (len(net[table]) - 2)
    for study in (fp.reliability, lambda net: fp.reconfigure(net, objective="ens")):
        with pytest.raises(fp.ForwardError, match=f"{table} 1: {name} must be a number from 0 up"):
            study(net)
    result = fp.reconfigure(net)
    assert "Interruptions were not compared" in str(result) and len(result.feeders) == 2


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    assert main(["reliability", "ieee33", "--json", "-o", str(tmp_path / "loads.csv")]) == 0
    found = fp.reliability(fp.cases.ieee33())
    assert json.loads(capsys.readouterr().out)["saidi_h"] == pytest.approx(found.saidi_h)
    assert pd.read_csv(tmp_path / "loads.csv").ens_mwh.sum() == pytest.approx(found.ens_mwh)
    assert main(["reconfigure", "ieee33", "--objective", "loss=1000, saidi=10"]) == 0
    assert "Weighted objective" in capsys.readouterr().out
    assert main(["reconfigure", "ieee33", "--objective", "saidi", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["initial_objective"] == pytest.approx(found.saidi_h)
    assert main(["reconfigure", "ieee33", "--objective", "loss=a"]) == 2
