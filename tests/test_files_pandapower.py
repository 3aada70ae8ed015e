"""pandapower's files: other versions, tables that go astray, and the state of the process."""

import json
import logging
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from nets import load_named

from forward_pp import ForwardError, read_net
from forward_pp.files import write_net


@pytest.fixture(scope="module")
def simple():
    net = load_named("example_simple")
    net.line["switchable"] = True
    net.line["max_loading_percent"] = 100
    return net


@pytest.fixture
def edited(simple, tmp_path):
    def read_after(edit):
        write_net(simple, tmp_path / "net.xlsx")
        book = openpyxl.load_workbook(tmp_path / "net.xlsx")
        edit(book)
        book.save(tmp_path / "net.xlsx")
        return read_net(tmp_path / "net.xlsx")

    return read_after


def early_workbook(path, header="parameter", version=1.4, without=""):
    """pandapower 1 counts in kW, generation as negative, and lists its parameters downwards."""
    power = {"bus": [0], "q_kvar": 20.0, "scaling": 1.0, "type": None, "in_service": True}
    sheets = {
        "bus": pd.DataFrame({"name": ["a"], "vn_kv": 20.0, "type": "b", "in_service": True}),
        "load": pd.DataFrame(power | {"p_kw": 100.0}),
        "sgen": pd.DataFrame(power | {"p_kw": -40.0}),
        "gen": pd.DataFrame(columns=["bus", "p_kw"]),
        "parameters": pd.DataFrame({header: [None, 60, version]}, ["name", "f_hz", "version"]),
    }
    with pd.ExcelWriter(path) as book:
        for name in sheets.keys() - {without}:
            sheets[name].to_excel(book, sheet_name=name)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("header", ["parameter", "parameters"])
def test_workbook_of_pandapower_1_is_converted(tmp_path, header):
    net = read_net(early_workbook(tmp_path / "old.xlsx", header))
    assert (net.f_hz, net.load.p_mw[0], net.sgen.p_mw[0]) == (60, 0.1, 0.04)


def test_workbook_that_cannot_be_converted_gives_its_version(tmp_path):
    with pytest.raises(ForwardError, match=r"saved by pandapower 1\.4: .* cannot convert it"):
        read_net(early_workbook(tmp_path / "old.xlsx", without="sgen"))
    with pytest.raises(ForwardError, match="load has the column p_kw of pandapower 1"):
        read_net(early_workbook(tmp_path / "old.xlsx", version="2.0.0"))


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_newer_file_reads_unless_its_format_is_newer(tmp_path, suffix):
    net, path = load_named("example_simple"), tmp_path / f"new{suffix}"
    net.version = "99.1.0"
    write_net(net, path)
    assert read_net(path).load.p_mw.tolist() == [2]
    if pp.__version__.startswith("3.4."):  # which opens a newer format as it is
        return
    net.format_version = "99.0.0"
    write_net(net, path)
    with pytest.raises(ForwardError, match=r"saved by pandapower 99\.1\.0 in format 99\.0\.0"):
        read_net(path)


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_table_that_no_power_flow_uses_is_named(tmp_path, suffix):
    net = load_named("example_simple")
    net["heat_pump"] = pd.DataFrame({"bus": [3], "p_mw": 1.0})
    write_net(net, tmp_path / f"net{suffix}")
    with pytest.warns(UserWarning, match="'heat_pump' is not a table of pandapower"):
        assert read_net(tmp_path / f"net{suffix}").heat_pump.p_mw.tolist() == [1]


def test_json_table_that_pandapower_passes_over_is_refused(simple, tmp_path):
    content = json.loads(pp.to_json(simple))
    content["_object"]["tap_table"] = content["_object"]["load"].copy()
    content["_object"]["tap_table"]["_object"] = '{"columns": 1, "index": 1, "data": [1]}'
    (tmp_path / "net.json").write_text(json.dumps(content))
    with pytest.raises(ForwardError, match="the table tap_table is damaged"):
        read_net(tmp_path / "net.json")


@pytest.mark.slow
def test_sheets_that_go_astray(edited):
    def capitalise(book):
        book["load"].title = "Load "

    def repeat(book):
        book.copy_worksheet(book["load"]).title = "Load "

    assert edited(capitalise).load.p_mw.tolist() == [2]
    with pytest.raises(ForwardError, match="'Load ' is a second sheet for the table load"):
        edited(repeat)
    with pytest.warns(UserWarning, match="lists the table load, but no sheet holds it"):
        assert edited(lambda book: book.remove(book["load"])).load.empty
    with pytest.warns(UserWarning, match="sheet load: column Z has no header"):
        edited(lambda book: book["load"].cell(2, 26, 0.5))


def test_typed_values_outlast_the_type_of_their_column(edited):
    def retype(book):
        cells = {head.value: cell for head, cell in zip(*book["line"][1:2], strict=True)}
        cells["max_loading_percent"].value, cells["switchable"].value = 80.5, None

    line = edited(retype).line
    assert line.max_loading_percent.tolist() == [80.5, 100, 100, 100]
    assert line.switchable.tolist() == [None, True, True, True]


def state():
    return list(warnings.filters), logging.getLogger("pandapower").level


@pytest.mark.slow
def test_threads_leave_no_trace_and_lose_no_warning(simple, tmp_path):
    (tmp_path / "case.m").write_text(
        "baseMVA = 1; bus = [1 3 0 0 0 0 1 1 0 1 1 2 0; 2 1 1 0 0 0 1 1 0 1 1 2 0];"
        "gen = [1 0 0 1 -1 1 1 1 1 0]; branch = [1 2 1 1 0 0 0 0 0 0 1]; extra = [1 2];"
    )

    def work(name):
        write_net(simple, tmp_path / name)
        return len(read_net(tmp_path / name).bus) + len(read_net(tmp_path / "case.m").bus)

    with pytest.warns(UserWarning, match="extra") as caught, ThreadPoolExecutor(4) as pool:
        before = state()
        assert list(pool.map(work, ["a.json", "b.xlsx", "c.json", "d.xlsx"])) == [9] * 4
        assert state() == before
    assert len(caught) == 4


def test_module_that_a_file_names_cannot_silence_warnings(tmp_path, monkeypatch):
    module = "pandapower.protection.utility_functions"  # ignores all warnings once imported
    monkeypatch.delitem(sys.modules, module, raising=False)
    (tmp_path / "net.json").write_text(json.dumps({"bus": {"_module": module, "_class": "A"}}))
    before = state()
    with pytest.raises(ForwardError, match="run any code"):
        read_net(tmp_path / "net.json")
    assert state() == before
