"""Bad input gets one clear error, and the net stays as it was."""

import copy
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import add_line, assert_same_tables, random_net, ring, with_switches

import forward_pp as fp
from forward_pp.flow.annealer import chain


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
        "load 0: bus refers to a bus that is not in net.bus",
        "no slack",
        "method must be",
        "seed must be",
    ):
        assert part in message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("line", "length_km", -1.0, "line 1: length_km is negative (-1.0)"),
        (
            "line",
            "x_ohm_per_km",
            "0,3",
            "line 1: x_ohm_per_km is NaN, infinite or not a number ('0,3')",
        ),
        ("line", "in_service", None, "line 1: in_service is neither True nor False"),
        ("line", "switchable", "no", "line 1: switchable is neither True nor False"),
        ("bus", "min_vm_pu", "low", "bus 1: min_vm_pu is not a number"),
        (
            "switch",
            "element",
            77,
            "switch 1: element refers to a line that is not in net.line (77)",
        ),
        (
            "switch",
            "bus",
            4,
            "switch 1: the line that it switches does not end at the switch's bus (4)",
        ),
        ("switch", "et", "x", "switch 1: the element type et is not 'l', 'b', 't' or 't3' ('x')"),
        ("switch", "et", pd.NA, "switch 1: the element type et is not"),
        ("switch", "in_ka", "630 A", "switch 1: in_ka is not a number ('630 A')"),
        ("line", "to_bus", 999, "line 1: to_bus refers to a bus that is not in net.bus (999)"),
        ("load", "const_z_p_percent", np.nan, "load 1: const_z_p_percent is empty"),
        ("load", "const_i_q_percent", 200, "const_i_q_percent add up to more than 100"),
        ("switch", "z_ohm", np.inf, "switch 1: z_ohm is infinite"),
        ("load", "bus", pd.NA, "load 1: bus refers to a bus that is not in net.bus (<NA>)"),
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
        {"time_limit": 10**400},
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


@pytest.mark.parametrize(
    ("whole", "fraction"), [("uint64", "longdouble"), ("int8", "float16"), ("uint8", "complex")]
)
def test_any_numeric_dtype_gives_the_same_answer(whole, fraction):
    net = with_switches(ring(r=0.5, x=0.25))
    net.load["q_mvar"] = 0.25
    expected = fp.reconfigure(net, apply=False).loss_mw
    for name in ("bus", "line", "switch", "load", "ext_grid"):
        kinds = {"i": whole, "u": whole, "f": fraction}
        dtypes = {column: kinds.get(own.kind, own) for column, own in net[name].dtypes.items()}
        net[name] = net[name].astype(dtypes).set_axis(net[name].index.astype(whole))
    assert fp.reconfigure(net).loss_mw == pytest.approx(expected)


def test_lines_need_no_column_of_ratings():
    net = ring()
    del net.line["max_i_ka"]
    assert "as max_i_ka is not set" in fp.reconfigure(net).unchecked[-1]


@pytest.mark.parametrize(
    ("key", "change", "cause"),
    [
        ("f_hz", str, "f_hz must be a positive number, not '50.0'"),
        ("sn_mva", lambda _: np.nan, "sn_mva must be a positive number, not nan"),
        ("sn_mva", lambda _: 0, "sn_mva must be a positive number, not 0"),
        ("user_pf_options", lambda _: None, "user_pf_options must be a dict, not NoneType"),
        ("user_pf_options", lambda _: {"ac": False}, "ac must be True, not False"),
        ("user_pf_options", lambda _: {"switch_rx_ratio": "2"}, "switch_rx_ratio must be a number"),
        ("svc", lambda _: None, "svc: the table is missing"),
        ("storage", lambda _: pd.DataFrame(), "storage: the table has no column bus, in_service"),
        ("line", lambda table: table.drop(columns="df"), "line: the table has no column df"),
        ("line", lambda table: table[[*table, "df"]], "line: the column df occurs more than once"),
        ("ext_grid", lambda table: table.set_axis([-1]), "ext_grid -1: pandapower needs an index"),
        ("ext_grid", lambda table: table.set_axis([2**40]), "an index from 0 to 4,294,967,295"),
    ],
)
def test_what_pandapower_could_not_read_is_named(key, change, cause):
    net = ring()
    net[key] = change(net[key])
    with pytest.raises(fp.ForwardError, match=cause):
        fp.reliability(net)


def test_costs_that_cannot_be_read_are_named():
    net = ring()
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 9, 1]])
    net.pwl_cost["points"] = "0, 9, 1"
    with pytest.raises(fp.ForwardError, match="pwl_cost 0: points is not a list"):
        fp.runopp(net)
    del net["poly_cost"]
    with pytest.raises(fp.ForwardError, match="poly_cost: the table is missing"):
        fp.runopp(net)


def test_what_is_not_a_net_is_refused():
    with pytest.raises(fp.ForwardError, match="expected a pandapower net, not str"):
        fp.reconfigure("grid.json")


def test_what_we_do_not_model_is_refused_by_name():
    net = ring()
    pp.create_svc(net, 2, 1.0, -10.0, 1.0, 130.0)
    pp.set_user_pf_options(net, distributed_slack=True)
    message = refusal(net)
    assert "svc 0: forward-pp does not model this type of element" in message
    assert "distributed_slack is not modelled" in message
    net.svc["in_service"], net.user_pf_options = False, {}
    assert fp.reconfigure(net).feasible


def test_a_line_between_voltage_levels_gets_a_note():
    net = ring()
    net.bus.loc[2, "vn_kv"] = 10.0
    assert "line 1, 2 are at different voltage levels" in str(fp.reconfigure(net))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "columns", "factor", "cause"),
    [
        ("load", ["p_mw", "q_mvar"], 1000, "kA in line 0. Were kW typed as MW?"),
        ("line", ["length_km"], 1000, "Were metres typed as km?"),
        ("load", ["p_mw", "q_mvar"], 10, "only about 32 % of its 37.15 MW of load."),
        (
            "line",
            ["r_ohm_per_km", "x_ohm_per_km"],
            1000,
            "only about 0.32 % of its 3.715 MW of load.",
        ),
    ],
)
def test_a_net_with_no_power_flow_is_told_the_cause_that_was_tested(
    named, table, columns, factor, cause
):
    net = named("case33bw")
    net[table][columns] *= factor
    assert refusal(net).endswith(cause)


def test_sources_that_clash_on_one_busbar_are_named():
    net = ring()
    pp.create_gen(net, bus := pp.create_bus(net, 20.0), 1.0, vm_pu=1.02)
    pp.create_switch(net, 0, bus, "b")
    assert refusal(net) == (
        "gen 0: vm_pu is 1.02, but ext_grid 0 on the same busbar has 1. "
        "Give both the same set point"
    )


@pytest.mark.slow
@pytest.mark.parametrize("ohm", [1e-7, 1e-9])
def test_lines_of_nearly_no_impedance_solve_with_a_looser_tolerance(ohm):
    net = random_net(2)
    expected = fp.reconfigure(net, apply=False)
    for index, line in net.line.iterrows():
        net.line.at[index, "to_bus"] = joint = pp.create_bus(net, 10.0)
        add_line(net, joint, line.to_bus, r=ohm, x=ohm)
    result = fp.reconfigure(net)
    assert result.loss_mw == pytest.approx(expected.loss_mw, rel=1e-2 if ohm < 1e-8 else 1e-4)
    (note,) = (note for note in result.notes if "tolerance_mva" in note)
    tolerance = float(re.search(r"tolerance_mva=(\S+),", note)[1])
    pp.runpp(net, tolerance_mva=tolerance)
    assert net.res_line.pl_mw.sum() == pytest.approx(result.loss_mw)
    assert net.user_pf_options == {}


def test_a_line_that_no_tolerance_can_solve_is_named():
    net = ring()
    net.line.loc[0, ["r_ohm_per_km", "x_ohm_per_km"]] = 1e-12
    net.line["switchable"] = net.line.index > 0
    assert "line 0 has so little impedance" in refusal(net)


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
        monkeypatch.setattr(chain, "anneal", interrupt)
    else:
        real = type(net).update
        monkeypatch.setattr(
            type(net), "update", lambda own, new: (interrupt if own is net else real)(own, new)
        )
    with pytest.raises(KeyboardInterrupt):
        fp.reconfigure(net)
    assert_same_tables(net, original)
