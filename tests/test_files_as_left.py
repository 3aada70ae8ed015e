"""Workbooks and JSON as people leave them: tables moved about, and numbers stored as text."""

import json

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from nets import load_named
from pandapower.toolbox import reindex_elements

from forward_pp import ForwardError, read_net
from forward_pp.files import write_net
from forward_pp.files.cells import readings

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A folder with net.xlsx and net.json, whose lines are not numbered in the order of rows."""
    folder, net = tmp_path_factory.mktemp("clean"), load_named("example_simple")
    reindex_elements(net, "line", [7, 3, 1200, 5])
    net.f_hz, net.sn_mva = 60, 2.5
    net.line["switchable"] = [True, False, True, True]
    net.line.loc[3, "length_km"] = 1.234
    net.load["customers"] = 1200.0
    net["profiles"] = {"load": pd.DataFrame({"time": ["0:00", "0:15"], "home": [0.5, 0.25]})}
    pp.set_user_pf_options(net, max_iteration=30, tolerance_mva=1e-7, numba=False, init="dc")
    for suffix in (".xlsx", ".json"):
        write_net(net, folder / f"net{suffix}")
    return folder


@pytest.fixture(scope="module")
def expected(clean):
    return {path.suffix: read_net(path) for path in clean.iterdir()}


@pytest.fixture
def read_sheets(clean, tmp_path):
    """Read the workbook after `change` has had the rows of the named sheets, or of them all."""

    def read(change, *names):
        book = openpyxl.Workbook(write_only=True)
        for sheet in openpyxl.load_workbook(clean / "net.xlsx"):
            rows, copy = [list(row) for row in sheet.values], book.create_sheet(sheet.title)
            for row in change(rows) if sheet.title in names or not names else rows:
                copy.append(row)
        book.save(tmp_path / "net.xlsx")
        return read_net(tmp_path / "net.xlsx")

    return read


@pytest.fixture
def read_json(clean, tmp_path):
    def read(change):
        content = json.loads((clean / "net.json").read_text())
        change(content["_object"])
        (tmp_path / "net.json").write_text(json.dumps(content))
        return read_net(tmp_path / "net.json")

    return read


def assert_same_net(net, expected):
    assert net.keys() == expected.keys()
    for name, value in expected.items():
        if isinstance(value, pd.DataFrame):
            assert net[name].index.equals(value.index)
            pd.testing.assert_frame_equal(net[name], value, check_like=True, obj=name)
        elif name == "profiles":
            pd.testing.assert_frame_equal(net.profiles["load"], value["load"], check_like=True)
        else:
            assert net[name] == value, name
    assert repr(sorted(net.user_pf_options.items())) == repr(
        sorted(expected.user_pf_options.items())
    )


def headed(rows, name):
    return [[name, *rows[0][1:]], *rows[1:]]


def index_at(position, rows):
    return [[*row[1:][:position], row[0], *row[1:][position:]] for row in rows]


def indented(rows):
    return [[None, *row] for row in rows]


def typed(**cells):
    """Type these cells into the first row of a table, with a new column where there is none."""

    def change(rows):
        first = dict(zip(rows[0], rows[1], strict=True)) | cells
        return [list(first), list(first.values()), *rows[2:]]

    return change


LAYOUTS = {
    "index last": lambda rows: index_at(99, rows),
    "index in the middle": lambda rows: index_at(1, rows),
    "index last, named": lambda rows: index_at(99, headed(rows, "Index")),
    "index as pandas names it": lambda rows: index_at(1, headed(rows, "Unnamed: 0")),
    "index first, named": lambda rows: headed(rows, "No."),
    "columns reversed": lambda rows: [row[::-1] for row in rows],
    "at B3": lambda rows: [[], [], *indented(rows)],
    "at C4 below a title": lambda rows: [[None, None, "Grid"], [], [], *indented(indented(rows))],
    "export details": lambda rows: [["Name", "North"], ["Revision", 3], [], *indented(rows)],
    "title to the left": lambda rows: [["North", *rows[0]], *indented(rows[1:])],
    "empty column within": lambda rows: [[row[0], None, *row[1:]] for row in rows],
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_sheet_laid_out_another_way(read_sheets, expected, layout):
    assert_same_net(read_sheets(LAYOUTS[layout]), expected[".xlsx"])


def test_sheets_whose_index_means_nothing_need_none(read_sheets, expected):
    sheets = ("parameters", "user_pf_options", "dtypes")
    net = read_sheets(lambda rows: [row[1:] for row in rows], *sheets)
    assert_same_net(net, expected[".xlsx"])


def test_named_index_and_a_column_called_index_stay_apart(tmp_path):
    net = load_named("example_simple")
    net.load["index"], net.switch.index.name = 17, "bus"
    write_net(net, tmp_path / "net.xlsx")
    back = read_net(tmp_path / "net.xlsx")
    assert back.load["index"].to_dict() == {0: 17}
    assert back.switch.bus.to_dict() == net.switch.bus.to_dict()


def renumbered(rows):
    return [[n - 1 if n else None, *row] for n, row in enumerate(headed(rows, "Unnamed: 0"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sheet", "change", "message"),
    [
        ("line", renumbered, "sheet line: each of the columns A, B could be the index"),
        ("switch", lambda rows: [row[1:] for row in rows], "sheet switch has no index column"),
        ("line_std_types", lambda rows: [row[1:] for row in rows], "each row's name"),
        ("line_std_types", lambda rows: [*rows, rows[1]], "this index appears twice"),
        ("line", lambda rows: [*rows[1:], rows[0]], "row 1 .* is above the header in row 5"),
        (
            "parameters",
            lambda rows: [*rows, rows[1]],
            "one row of values .* has values in the rows 2, 3",
        ),
        ("dtypes", typed(dtype="text"), r"sheet dtypes, row 2 \('text'\): pandas has no such"),
        ("parameters", typed(f_hz="sixty"), r"row 2 \('sixty'\): f_hz must be a number"),
        ("user_pf_options", typed(numba="FALSCH"), "'FALSCH'.*numba must be TRUE or FALSE"),
        ("load", typed(p_mw="1,234"), r"sheet load, row 2 \('1,234'\): p_mw .* thousands sep"),
        ("load", typed(p_mw="1.234", q_mvar="0,5", scaling="0.5"), "'1.234'.* do not show which"),
        ("load", typed(p_mw="1,23,4"), "p_mw must be a number"),
    ],
)
def test_doubt_is_named(read_sheets, sheet, change, message):
    with pytest.raises(ForwardError, match=message):
        read_sheets(change, sheet)


@pytest.mark.parametrize(
    ("text", "by_point", "by_comma"),
    [
        (" 0,125 ", None, 0.125),
        ("−1,5e-3", None, -0.0015),
        ("1234,567", None, 1234.567),
        ("1.234,5", None, 1234.5),
        ("1\u202f234,5", None, 1234.5),
        ("1,234.5", 1234.5, None),
        ("1'234.5", 1234.5, None),
        ("1,234,567", 1234567, None),
        ("1\u00a0234", 1234, 1234),
        ("1,234", 1234, 1.234),
        ("1.234", 1.234, 1234),
        ("1 2", None, None),
        ("1.2.3", None, None),
    ],
)
def test_number_in_a_text(text, by_point, by_comma):
    assert (readings(text).get("."), readings(text).get(",")) == (by_point, by_comma)


def as_text(cell, mark):
    return str(cell).replace(".", mark) if isinstance(cell, int | float) else cell


@pytest.mark.parametrize("mark", ".,")
def test_workbook_with_every_number_as_text(read_sheets, expected, mark):
    net = read_sheets(lambda rows: [[as_text(cell, mark) for cell in row] for row in rows])
    assert_same_net(net, expected[".xlsx"])


def test_columns_added_as_text(read_sheets):
    net = read_sheets(typed(max_loading_percent="80,5", repair_h="1,250", code="007"), "trafo")
    assert net.trafo.loc[0, ["max_loading_percent", "repair_h", "code"]].tolist() == [
        80.5,
        1.25,
        "007",
    ]


@pytest.mark.parametrize(
    ("cells", "value"),
    [({"p_mw": "1.234"}, 1.234), ({"p_mw": "1.234", "q_mvar": "0,5"}, 1234)],
)
def test_reading_that_could_be_off_by_a_thousand_is_named(read_sheets, cells, value):
    with pytest.warns(UserWarning, match=rf"'1.234'\): p_mw is text, and was read as {value},"):
        assert read_sheets(typed(**cells), "load").load.p_mw[0] == value


def test_missing_frequency_is_named(read_sheets):
    def rename(rows):
        return [["frequency" if cell == "f_hz" else cell for cell in row] for row in rows]

    with pytest.warns(UserWarning, match="no column f_hz, so 50 Hz is assumed"):
        read_sheets(rename, "parameters")


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_columns_that_were_text_when_the_net_was_saved(tmp_path, suffix):
    net = load_named("example_simple")
    net.load = net.load.assign(p_mw="2,5", bus="6", in_service="False", name="1,5", rated_kv="MV")
    write_net(net, tmp_path / f"net{suffix}")
    load = read_net(tmp_path / f"net{suffix}").load
    columns = ["p_mw", "bus", "in_service", "name", "rated_kv"]
    assert load.loc[0, columns].tolist() == [2.5, 6, False, "1,5", "MV"]
    assert [dtype.kind for dtype in load.dtypes[columns]] == list("fubOO")


def change_table(entry, change):
    content = json.loads(entry["_object"])
    rows = change(
        [
            [None, *content["columns"]],
            *([i, *row] for i, row in zip(content["index"], content["data"], strict=True)),
        ]
    )
    content.update(index=[row[0] for row in rows[1:]], data=[row[1:] for row in rows[1:]])
    entry["_object"] = json.dumps(content)


@pytest.mark.parametrize("mark", ".,")
def test_json_with_every_number_as_text(read_json, expected, mark):
    def change(net):
        for values in (net, net["user_pf_options"], *net["std_types"]["line"].values()):
            values.update({name: as_text(value, mark) for name, value in values.items()})
        for name in ("bus", "line", "load", "switch", "trafo"):
            change_table(net[name], lambda rows: [[as_text(c, mark) for c in row] for row in rows])

    assert_same_net(read_json(change), expected[".json"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: net.update(sn_mva="1,000"), "sn_mva .* thousands separator"),
        (lambda net: net.update(f_hz="n/a"), "'n/a'.*f_hz must be a number"),
        (lambda net: net["user_pf_options"].update(numba="no"), "numba must be TRUE or FALSE"),
        (
            lambda net: change_table(net["line"], typed(in_service="no")),
            r"table line, element 7 \('no'\): in_service must be TRUE or FALSE",
        ),
    ],
)
def test_doubt_in_json_is_named(read_json, change, message):
    with pytest.raises(ForwardError, match=message):
        read_json(change)
