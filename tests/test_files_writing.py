"""Writing nets, and replacing files whole."""

import os
import stat

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from nets import load_named
from pandapower import control, timeseries

from forward_pp import ForwardError, cases, read_net
from forward_pp.files import NET_SUFFIXES, check_writable, replacing, write_net

NAMES = ["=1+1", "{=1+1}", "https://example.org", "<r>a & b</r>", "007", "Süd", "@x"]


@pytest.fixture(scope="module")
def net():
    net = load_named("example_simple")
    net.bus["name"] = NAMES
    net.bus.loc[0, "geo"] = '{"coordinates": [1.0, 2.0], "type": "Point"}'
    net.line["name"] = ["650", "632", "1", "2"]
    net.line["switchable"] = [True, None, False, np.nan]
    net.switch["switchable"] = pd.array([False, None] * 4, dtype="boolean")
    net["profiles"] = {"load": pd.DataFrame({"time": ["0:00", "0:15"], "home": [0.5, 0.25]})}
    source = timeseries.DFData(pd.DataFrame({"home": [1.0, 2.0]}))
    control.ConstControl(net, "load", "p_mw", [0], ["home"], data_source=source)
    control.DiscreteTapControl(net, 0, 0.98, 1.02)
    control.SplineCharacteristic(net, [0, 1, 2], [1, 2, 4])
    pp.runpp(net, numba=False)
    return net


def cells(column):
    return [None if pd.isna(cell) else (type(cell), cell) for cell in column.astype(object)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "read"),
    [(".json", read_net), (".JSON", pp.from_json), (".xlsx", read_net), (".XLSX", pp.from_excel)],
)
def test_net_reads_back_whole(net, tmp_path, suffix, read):
    write_net(net, tmp_path / f"net{suffix}")
    back = read(str(tmp_path / f"net{suffix}"))
    for table, columns in {
        "bus": ["name", "geo", "vn_kv"],
        "line": ["name", "switchable", "in_service", "from_bus"],
        "switch": ["switchable", "closed", "et"],
    }.items():
        for column in columns:
            assert cells(back[table][column]) == cells(net[table][column]), (table, column)
    pd.testing.assert_frame_equal(back.res_bus, net.res_bus)
    pd.testing.assert_frame_equal(back.profiles["load"], net.profiles["load"])
    assert back.controller.object[0].data_source.df.home.tolist() == [1, 2]
    assert back.controller.object[1].vm_upper_pu == 1.02
    assert back.characteristic.object[0](2) == pytest.approx(4)
    pp.runpp(back, numba=False)
    pd.testing.assert_frame_equal(back.res_line, net.res_line)


def test_names_stay_text_in_a_spreadsheet(net, tmp_path):
    write_net(net, tmp_path / "net.xlsx")
    names = openpyxl.load_workbook(tmp_path / "net.xlsx")["bus"]["B"][1:]
    assert [(c.value, c.data_type, c.hyperlink) for c in names] == [(n, "s", None) for n in NAMES]


def test_excel_keeps_nullable_types_and_odd_text(tmp_path):
    net = load_named("example_simple")
    net.switch = net.switch.assign(
        switchable=pd.array([True, None, False, None] * 2, dtype="boolean"),
        in_ka=[0.4, np.nan, np.inf, 2.0] * 2,
        type=["CB", None, "007", "TRUE"] * 2,
        name=["a\r\nb", "_x000D_", " NaN ", "#N/A"] * 2,
        year=pd.array([1999, None] * 4, dtype="Int64"),
        cost=pd.array([0.5, None] * 4, dtype="Float64"),
        code=pd.array(["01", None] * 4, dtype="string"),
    )
    write_net(net, tmp_path / "net.xlsx")
    pd.testing.assert_frame_equal(read_net(tmp_path / "net.xlsx").switch, net.switch)


def test_what_pandas_would_guess_wrongly_survives_excel(tmp_path):
    net = cases.ieee13()
    net.sgen["name"], net.ext_grid["name"] = "NA", "007"
    pp.set_user_pf_options(net, max_iteration=30, tolerance_mva=1e-7)
    write_net(net, tmp_path / "net.xlsx")
    back = read_net(tmp_path / "net.xlsx")
    assert (back.sgen.name[0], back.ext_grid.name[0]) == ("NA", "007")
    assert repr(back.user_pf_options) == repr(net.user_pf_options)


@pytest.mark.parametrize(
    ("spoil", "place"),
    [
        (lambda net: net.update(notes={"a": 1}), "net.notes"),
        (lambda net: pp.create_group(net, "bus", [[0, 1]]), "group.element_index"),
        (lambda net: net.sgen.insert(0, "note", "x" * 40_000), "sgen.note"),
        (lambda net: net.sgen.insert(0, "asset", 2**60 + 1), "sgen.asset"),
    ],
)
def test_what_excel_would_lose_is_refused(tmp_path, spoil, place):
    net = cases.ieee13()
    spoil(net)
    with pytest.raises(ForwardError, match=f"net.xlsx: Excel cannot hold {place}"):
        write_net(net, tmp_path / "net.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "message"),
    [("net.p", "one of .json, .xlsx"), ("no/net.json", "does not exist"), ("", "is a folder")],
)
def test_check_writable(tmp_path, name, message):
    with pytest.raises(ForwardError, match=message):
        check_writable(tmp_path / name, NET_SUFFIXES)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), ForwardError)],
)
def test_failure_leaves_the_old_file_and_no_litter(tmp_path, failure, raised):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(raised), replacing(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_failure_of_a_writer_within_names_the_users_file(tmp_path):
    path = tmp_path / "report.html"
    with pytest.raises(ForwardError) as caught, replacing(path) as outer, replacing(outer):
        raise OSError(28, "No space left")
    assert str(caught.value) == f"{path}: the file cannot be written: No space left"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_replacing_keeps_permissions_and_links(tmp_path):
    old, link, new, usual = (tmp_path / f"{name}.csv" for name in ("old", "link", "new", "usual"))
    old.touch(mode=0o600)
    usual.touch()
    link.symlink_to(old)
    for path in (link, new):
        with replacing(path) as temporary:
            assert temporary.suffix == ".csv"
            temporary.write_text("new")
    assert link.is_symlink()
    assert old.read_text() == new.read_text() == "new"
    assert stat.S_IMODE(old.stat().st_mode) == 0o600
    assert new.stat().st_mode == usual.stat().st_mode
