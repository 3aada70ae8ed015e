"""Faults on buses and by name, the outage table, and the regions of a large grid."""

import copy
import json
import re

import pandapower as pp
import pandas as pd
import pytest
from nets import (
    open_ring,
    random_net,
    runpp_loss,
    runpp_violation,
    steps,
    with_band,
    with_reliability_data,
)

import forward_pp as fp
from benchmarks.feeders import generated_feeders
from forward_pp import settings
from forward_pp.cli import main


def test_a_faulted_bus_is_cut_off_at_its_own_switches():
    net = open_ring()
    result = fp.restore(net, buses=2)
    assert result.operations.action.tolist() == ["open", "open", "close", "close"]
    assert set(net.switch.bus[~net.switch.closed]) == {2}
    assert result.unserved.index.tolist() == net.bus.index[net.res_bus.vm_pu.isna()].tolist() == [2]


def test_a_faulted_slack_bus_supplies_nobody():
    net = open_ring()
    pp.create_load(net, 0, 0.5)
    result = fp.restore(net, buses=0)
    assert result.unserved_mw == 5.5
    assert "The slack at bus 0 has no switch in the net" in str(result)


def test_names_stand_for_indices():
    net = open_ring()
    net.line["name"] = ["a", "b", "c ", "twin", "twin", None]
    assert steps(fp.restore(net, "c", apply=False)) == steps(fp.restore(net, 2, apply=False))
    with pytest.raises(fp.ForwardError, match="line 'twin': that is the name of line 3, 4"):
        fp.restore(net, "twin")
    with pytest.raises(fp.ForwardError, match="line 'x', '': this is not an index or a name"):
        fp.outage_study(net, index=["x", ""])
    with pytest.raises(fp.ForwardError, match="element must be"):
        fp.outage_study(net, element="switch")


@pytest.mark.slow
@pytest.mark.parametrize("element", ["line", "trafo", "bus"])
def test_rows_are_what_restore_finds_confirmed_or_not(named, element):
    net = named("1-MV-comm--0-sw")
    index = net[element].index[:: 1 + len(net[element]) // 12][::-1]
    table = fp.outage_study(net, element=element, index=index)
    assert table.index.tolist() == index.tolist() and table.index.name == element
    assert table.confirmed[table.min_vm_pu.idxmin()]
    assert (table.load_tripped_mw >= table.load_lost_mw).all()
    assert element == "trafo" or not table.confirmed.all()
    for at, row in table[~table.confirmed].head(3).iterrows():
        result = fp.restore(net, **{"buses" if element == "bus" else "lines": at})
        assert re.search(rf"Operations: {row.operations}\b", str(result))
        for figure in ("loss_mw", "min_vm_pu", "max_loading_percent", "unserved_mw", "feasible"):
            assert row[figure] == pytest.approx(getattr(result, figure), rel=1e-5)
        net = named("1-MV-comm--0-sw")


def test_the_breaker_trips_more_than_the_isolation_loses():
    net = open_ring()
    assert fp.outage_study(net).load_tripped_mw.tolist() == [5, 5, 5, 5, 5, 0]
    net.switch.loc[2, "type"] = "CB"  # where line 2 leaves bus 2
    table = fp.outage_study(net)
    assert table.load_tripped_mw.tolist() == [5, 5, 3, 3, 3, 0]
    assert table.load_lost_mw.tolist() == [5, 4, 3, 2, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_breaker_that_trips_is_reclosed_unless_it_isolates_the_fault(seed):
    net = with_reliability_data(open_ring(7), seed)
    for line in range(6):
        result = fp.restore(net, line, apply=False)
        # The supply runs along the lines in their order, from the head's breaker at switch 0.
        on_the_way = net.switch[net.switch.element + (net.switch.bus > net.switch.element) <= line]
        protects = on_the_way[on_the_way.type.isin(["CB", "fuse"]) | (on_the_way.index == 0)]
        breaker = protects.sort_values(["bus", "element"]).index[-1]
        tripped = copy.deepcopy(net)
        tripped.switch.loc[breaker, "closed"] = False
        pp.runpp(tripped)
        lost_mw = net.load.p_mw.sum() - tripped.res_load.p_mw.sum()
        assert f"has tripped switch {breaker}, which interrupts {lost_mw:.4g} MW." in str(result)
        [action] = result.operations.action[result.operations.element_index == breaker]
        assert (action == "open") == (net.switch.element[breaker] == line)


def test_a_breaker_that_is_not_drawn_is_named_for_reclosing(named):
    result = fp.restore(named("case33bw"), 14)
    assert "tripped the breaker of line 0 at bus 0, which interrupts 3.715 MW" in str(result)
    assert "Reclose the tripped breaker after step 1" in str(result)


@pytest.mark.slow
def test_if_runpp_differs_on_one_row_it_solves_them_all(monkeypatch):
    net, real = open_ring(12), pp.runpp
    assert not fp.outage_study(net).confirmed.all()

    def heavier_once_switched(work):
        work.load["scaling"] = 1.0 if work.switch.closed.equals(net.switch.closed) else 1.01
        real(work)

    monkeypatch.setattr(pp, "runpp", heavier_once_switched)
    assert fp.outage_study(net).confirmed.all()


def test_an_empty_subset_gives_an_empty_table():
    assert fp.outage_study(open_ring(), element="trafo").empty


@pytest.mark.slow
def test_a_region_gives_the_figures_of_the_whole_net(monkeypatch):
    net = generated_feeders(2250)
    net.bus["min_vm_pu"] = 0.995  # broken here and there, and so also outside a region
    index = net.line.index[::150]
    monkeypatch.setattr(settings, "REGION", 10**6)
    whole = fp.outage_study(net, index=index, n_jobs=1).drop(columns=["notes", "confirmed"])
    monkeypatch.setattr(settings, "REGION", 100)
    pd.testing.assert_frame_equal(
        fp.outage_study(net, index=index).drop(columns=["notes", "confirmed"]), whole
    )
    result = fp.restore(net, index[1])
    assert runpp_loss(net) == pytest.approx(whole.loss_mw[index[1]]) == result.loss_mw


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_shorter_search_of_large_nets_restores_nearly_as_much(seed, monkeypatch):
    net = random_net(seed, buses=16, ties=4, c=200.0)
    net.load["scaling"] = 0.3
    pp.runpp(net)
    with_band(net, net.res_bus.vm_pu.min() - 0.005)
    net.line["max_i_ka"] = net.res_line.i_ka.fillna(0) + 0.04
    thorough = fp.outage_study(net, index=range(6))
    monkeypatch.setattr(settings, "FEW_NODES", 0)
    short = fp.outage_study(net, index=range(6))
    assert (short.unserved_mw - thorough.unserved_mw <= 0.05 * short.load_lost_mw + 1e-9).all()
    fp.restore(net, 0)
    assert runpp_violation(net) < 1e-6


@pytest.mark.slow
def test_the_command_isolates_by_name_and_writes_the_table(tmp_path, capsys):
    net, path = open_ring(), str(tmp_path / "net.json")
    net.line["name"], net.bus["name"] = ["=1+1", *"bcdef"], ["101", "102", "103", "1", "x", "y"]
    pp.to_json(net, path)
    assert main(["isolate", path, "--line", "c", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["operations"][0]["action"] == "close"
    assert main(["restore", path, "--bus", "103", "1"]) == 0
    out, err = capsys.readouterr()
    assert (
        "2 MW (2 customers) is WITHOUT SUPPLY, at bus 1, 2" in out
        and "also the name of bus 3" in err
    )
    assert main(["outages", path, "-o", str(tmp_path / "all.csv")]) == 0
    assert "6 outages: 0 with load left without supply" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "all.csv", index_col=0)
    assert table.name[0] == "'=1+1" and table.load_lost_mw.tolist() == [5, 4, 3, 2, 1, 0]
    assert main(["outages", path, "--element", "bus", "--index", "x", "--json"]) == 0
    assert [row["bus"] for row in json.loads(capsys.readouterr().out)] == [4]
