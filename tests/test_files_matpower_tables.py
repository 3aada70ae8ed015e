"""Isolated buses, and the tables that extend MATPOWER's format."""

import numpy as np
import pandapower as pp
import pytest
import scipy.io

from forward_pp import ForwardError, read_net, reconfigure
from forward_pp.files.m_file import case_fields

pytestmark = pytest.mark.filterwarnings("error:.*case\\.m")

#  1 ---- 2      3 ---- 4
CASE = """
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0  0 0 1 1 0 20 1 1.1 0.9
           2 1 1 .2 0 0 1 1 0 20 1 1.1 0.9
           3 1 0 0  0 0 1 1 0 20 1 1.1 0.9
           4 1 2 0  0 0 1 1 0 20 1 1.1 0.9];
mpc.gen = [1 0 0 10 -10 1 10 1 10 0];
mpc.branch = [1 2 .05 .1 0 0 0 0 0 0 1; 3 4 .01 .01 0 0 0 0 0 0 1];
"""
ISOLATE_3 = "mpc.bus(3, 2:6) = [4 1 1 1 1];"


@pytest.fixture(params=[".m", ".mat"])
def read(request, tmp_path):
    def read_with(statements):
        path = tmp_path / f"case{request.param}"
        if request.param == ".m":
            path.write_text(CASE + statements)
        else:
            fields = {}
            for name, value in case_fields(CASE + statements).items():
                struct, _, field = name.partition(".")
                cells = np.array(value, dtype=object) if isinstance(value, list) else value
                fields[struct] = {field: cells} if field else cells
            scipy.io.savemat(path, {"mpc": fields})
        return read_net(path)

    return read_with


def test_switches_have_state_status_and_rating(read):
    net = read("mpc.switch = [2 3 9 9 1 4 1; 1 4 0 0 0 0 1; 1 3 0 0 1 Inf 0];")
    assert net.switch[["bus", "element", "et", "closed"]].to_numpy().tolist() == [
        [2, 3, "b", True],
        [1, 4, "b", False],
        [1, 3, "b", False],
    ]
    assert net.switch.switchable.fillna(True).tolist() == [True, True, False]
    assert net.switch.in_ka.tolist() == pytest.approx([0.11547005, np.nan, np.nan], nan_ok=True)


def test_a_switch_out_of_service_stays_open(read):
    for status, closed in ((1, [False, True]), (0, [True, False])):
        net = read(f"mpc.switch = [2 3 0 0 1 0 1; 1 4 0 0 0 0 {status}];")
        net.line["switchable"] = False
        assert reconfigure(net).unserved_mw == 0
        assert net.switch.closed.tolist() == closed


@pytest.mark.parametrize(("row", "in_ka"), [("2 3 0 0 1", np.nan), ("2 3 0 0 1 4", 0.11547005)])
def test_short_switch_rows_are_in_service(read, row, in_ka):
    net = read(f"mpc.switch = [{row}];")
    assert net.switch.closed.tolist() == [True]
    assert net.switch.in_ka[0] == pytest.approx(in_ka, nan_ok=True)


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("mpc.switch = [2 3 0 0];", "switch has 4 columns and needs at least 5"),
        ("mpc.switch = [2 3 0 0 1; 2 77 0 0 1];", r"switch row 2 \(77\): tbus is not in the bus"),
        ("mpc.switch = [2 3 0 0 2];", r"switch row 1 \(2\): state is not 0 or 1"),
        ("mpc.switch = [2 3 0 0 1 -4];", r"switch row 1 \(-4\): thermal_rating is negative"),
        ("mpc.switch = [2 3 0 0 1]; mpc.bus(3, 10) = 10;", "row 1: it joins 20 kV to 10 kV"),
        (
            "mpc.switch = {2 3 0 0 1};",
            "switch must be a matrix of real numbers, not ({2, 3|a cell)",
        ),
        ("mpc.dcline = [1 3 0; 2 3 1];", "dcline is not supported, and leaving out row 2 "),
        ("mpc.convdc = [1 2 1];", "convdc is not supported"),
        ("mpc.shunt3p = {1 2 1};", "shunt3p is not supported"),
    ],
)
def test_refused_by_name(read, statements, message):
    with pytest.raises(ForwardError, match=message):
        read(statements)


def test_isolated_bus_takes_what_touches_it_out_of_service(read):
    net = read(
        ISOLATE_3 + "mpc.bus(4, 3) = 0; mpc.switch = [2 3 0 0 1];"
        "mpc.gen = [3 5 0 9 -9 1 10 1 9 0; mpc.gen];"
        "mpc.branch = [mpc.branch; 2 3 .05 .1 .2 0 0 0 0 0 1; 2 3 .05 .1 .2 0 0 0 1.1 0 1];"
    )
    assert net.line.in_service.tolist() == [True, False, False]
    assert net.line.switchable.fillna(True).tolist() == [True, False, False]
    assert (net.switch.closed[0], net.switch.switchable[0]) == (False, False)
    assert net.load.in_service.tolist() == [True, False]
    assert not any(net[name].in_service.any() for name in ("trafo", "shunt", "sgen", "gen"))
    pp.runpp(net, numba=False)
    # One line and one load: v^4 + (2 (rp + xq) - 1) v^2 + |z s|^2 = 0.
    squared = np.roots([1, 2 * (0.05 * 0.1 + 0.1 * 0.02) - 1, 0.0125 * 0.0104]).max()
    assert net.res_bus.vm_pu[2] == pytest.approx(np.sqrt(squared), abs=1e-8)


def test_no_tie_leads_through_an_isolated_bus(read):
    net = read(ISOLATE_3 + "mpc.branch = [mpc.branch; 2 3 .01 .01 0 0 0 0 0 0 0];")
    assert reconfigure(net).unserved_mw == 2
    assert net.line.in_service.tolist() == [True, False, False]


def test_storage_draws_its_power(read):
    rest = "20 100 50 70 .8 .9 100 -50 70 0 0 0 0"
    net = read(f"mpc.storage = [2 .5 .1 {rest} 1; 2 9 9 {rest} 0];")
    pp.runpp(net, numba=False)
    assert net.res_bus.loc[2, ["p_mw", "q_mvar"]].tolist() == pytest.approx([1.5, 0.3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statements", "message"),
    [
        (
            "mpc.ne_branch = [2 3 .1 .1]; mpc.load = [2 1 1];",
            "missing from the net: load, ne_branch$",
        ),
        ("mpc.if.map = [1 1]; mpc.shunt = {2 1 1};", "missing from the net: if, shunt$"),
        ("mpc.storage = [2 20 100];", "missing from the net: storage$"),
        (ISOLATE_3 + "mpc.dcline = [1 2 0; 2 3 1];", "dcline is left out"),
        (
            "mpc.bus_name = {'a'; 'b'};",
            "bus_name is left out: it must be 4 names, one for each bus, not {'a', 'b'}",
        ),
    ],
)
def test_what_is_left_out_is_named(read, statements, message):
    with pytest.warns(UserWarning, match=message):
        assert len(read(statements).bus) == 4


def test_labels_and_empty_tables_give_no_warning(read):
    net = read(
        "mpc.version = '2'; mpc.time_elapsed = 1; mpc.areas = [1 1]; mpc.genfuel = {'coal'};"
        "mpc.switch = []; mpc.dcline = []; mpc.storage = []; mpc.ne_branch = [];"
    )
    assert net.switch.empty and net.storage.empty
