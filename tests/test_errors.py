"""Bad input gets one clear error, and the net stays as it was."""

import copy
import sys

import numpy as np
import pandapower as pp
import pytest
from nets import assert_same_tables, ring, with_switches

import forward_pp as fp
from forward_pp.flow import stream


def refusal(net, **options):
    original = copy.deepcopy(net)
    with pytest.raises(fp.ForwardError) as error:
        fp.reconfigure(net, **options)
    assert_same_tables(net, original)
    return str(error.value)


def test_all_problems_come_at_once_by_table_and_index():
    net = ring()
    net.line.loc[[1, 4], "r_ohm_per_km"] = np.nan
    net.line.loc[2, "r_ohm_per_km"] = -0.1
    net.load.loc[3, "p_mw"] = np.nan
    net.load.loc[0, "bus"] = 99
    net.ext_grid["in_service"] = False
    message = refusal(net, method="fast", seed=-1)
    for part in (
        "7 problems",
        "line 1, 4: r_ohm_per_km is NaN",
        "line 2: r_ohm_per_km is negative",
        "load 3: p_mw is NaN",
        "load 0: bus is an unknown bus",
        "no slack",
        "method must be",
        "seed must be",
    ):
        assert part in message


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("line", "length_km", 0.0, "line 1: length_km is not positive"),
        ("line", "x_ohm_per_km", "0,3", "line 1: x_ohm_per_km is NaN, infinite or not a number"),
        ("line", "in_service", None, "line 1: in_service is neither True nor False"),
        ("line", "switchable", "no", "line 1: switchable is not True or False"),
        ("bus", "min_vm_pu", "low", "bus 1: min_vm_pu is not a number"),
        ("switch", "element", 77, "switch 1: element is an unknown line"),
        ("switch", "bus", 4, "switch 1: bus is not an end of its line"),
        ("switch", "et", "x", "switch 1: et is not"),
    ],
)
def test_a_bad_cell_is_named(table, column, value, cause):
    net = with_switches(ring())
    cells = net[table].get(column, net[table].index.to_series() * np.nan).astype(object)
    cells[1] = value
    net[table][column] = cells
    assert cause in refusal(net)


def test_numbers_kept_as_objects_or_text_are_numbers():
    net = ring()
    expected = fp.reconfigure(net, apply=False).loss_mw
    net.line = net.line.astype({"r_ohm_per_km": str, "in_service": object, "from_bus": float})
    net.load = net.load.astype({"p_mw": object, "q_mvar": "Float64"})
    original = copy.deepcopy(net)
    assert fp.reconfigure(net).loss_mw == pytest.approx(expected)
    assert_same_tables(net, original, but=("res", ("line", "in_service")))


@pytest.mark.parametrize(
    "options",
    [
        {"time_limit": 0},
        {"time_limit": float("nan")},
        {"max_operations": 1.5},
        {"max_operations": 2, "method": "forward"},
        {"weight": "length"},
        {"apply": "no"},
        {"profiles": [1, 2]},
    ],
)
def test_a_bad_option_is_named(options):
    assert refusal(ring(), **options).startswith(next(iter(options)))


def test_what_is_not_a_net_is_refused():
    with pytest.raises(fp.ForwardError, match="expected a pandapower net, not str"):
        fp.reconfigure("grid.json")


def test_what_we_do_not_model_is_refused_by_name():
    net = ring()
    pp.create_svc(net, 2, 1.0, -10.0, 1.0, 130.0)
    pp.set_user_pf_options(net, distributed_slack=True)
    message = refusal(net)
    assert "svc 0: not modelled" in message
    assert "distributed_slack is not modelled" in message
    net.svc["in_service"], net.user_pf_options = False, {}
    assert fp.reconfigure(net).feasible


def test_a_line_between_voltage_levels_gets_a_note():
    net = ring()
    net.bus.loc[2, "vn_kv"] = 10.0
    assert "line 1, 2 are at different voltage levels" in fp.reconfigure(net).notes[-1]


def test_kw_typed_as_mw_is_suspected():
    net = ring()
    net.load["p_mw"] *= 1000
    assert "kW typed as MW" in refusal(net)


def test_exact_without_its_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    assert 'pip install ".[exact]"' in refusal(ring(), method="exact")


@pytest.mark.parametrize("moment", ["search", "writing"])
def test_ctrl_c_leaves_the_net_as_it_was(monkeypatch, moment):
    net = ring()
    pp.runpp(net)
    original, calls = copy.deepcopy(net), []

    def interrupt(*arguments):
        calls.append(arguments)
        if moment == "writing":
            dict.update(*arguments)
        if len(calls) == 1:
            raise KeyboardInterrupt

    if moment == "search":
        monkeypatch.setattr(stream, "anneal", interrupt)
    else:
        real = type(net).update
        monkeypatch.setattr(
            type(net), "update", lambda own, new: (interrupt if own is net else real)(own, new)
        )
    with pytest.raises(KeyboardInterrupt):
        fp.reconfigure(net)
    assert_same_tables(net, original)
