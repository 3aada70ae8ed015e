"""Folders of profiles, as OutputWriter writes them and as people save them again."""

import csv
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import open_ring
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import forward_pp as fp
from forward_pp._errors import InputError
from forward_pp.files import read_profiles

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LOAD = ("load", "p_mw")
CLEAN = ";3;7\n0;0.5;1.025\n1;-2;1e-3\n"
VALUES = pd.DataFrame({3: [0.5, -2], 7: [1.025, 0.001]})


def filled(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def read(folder, content):
    return read_profiles(filled(folder, {"load/p_mw.csv": content}))[LOAD]


def test_what_an_output_writer_wrote_gives_the_same_answer_as_the_frames(tmp_path):
    net = open_ring()
    p_mw = pd.DataFrame(np.random.default_rng(0).uniform(0, 2, (3, 5)))
    ConstControl(net, *LOAD, net.load.index, p_mw.columns, DFData(p_mw))
    logged = [LOAD, ("sgen", "p_mw"), ("res_load", "p_mw"), ("res_bus", "vm_pu")]
    OutputWriter(net, output_path=str(tmp_path), output_file_type=".csv", log_variables=logged)
    run_timeseries(net, range(3), verbose=False, numba=False)
    profiles = read_profiles(tmp_path)
    assert list(profiles) == [LOAD, ("sgen", "p_mw")]
    pd.testing.assert_frame_equal(profiles[LOAD], p_mw, check_exact=True)
    losses = [fp.reconfigure(open_ring(), profiles=p).loss_mw for p in (profiles, {LOAD: p_mw})]
    assert losses[0] == losses[1]


@settings(max_examples=60)
@given(
    data=st.data(),
    elements=st.lists(st.integers(0, 10**6), min_size=1, max_size=4, unique=True),
    labels=st.sampled_from([[5], [0, 1, 2], ["1.1.2030 0:00", "März; früh, kalt"]]),
    sep=st.sampled_from(";,\t"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    lineterminator=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    index_label=st.sampled_from([None, "time", "time; local, CET"]),
)
def test_round_trip(tmp_path_factory, data, elements, labels, **form):
    row = st.lists(st.floats(-1e4, 1e4), min_size=len(elements), max_size=len(elements))
    frame = pd.DataFrame([data.draw(row) for _ in labels], labels, elements)
    frame.iloc[0, 0] = 0.5  # This settles the decimal mark.
    folder = filled(tmp_path_factory.mktemp("profiles"), {"load/p_mw.csv": ""})
    frame.to_csv(folder / "load/p_mw.csv", float_format="%.17g", **form)
    pd.testing.assert_frame_equal(read_profiles(folder)[LOAD], frame, check_exact=True)


@pytest.mark.parametrize(
    "content",
    [
        ";3,00;7,00\n0,00;0,50;1,025\n1,00;-2,00;0,001",
        "sep=;\r\n" + CLEAN,
        "\n;;\n" + CLEAN + ";;\n \n\n",
        CLEAN.replace("\n", ";;\n"),
        ";;3;7\n;0;0.5;1.025\n;1;-2;1e-3",
        'step, 3, 7\n0, "0,5", "1,025"\n1, −2, "0,001"\n',
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), VALUES)


def test_a_doubtful_comma_between_semicolons_is_a_decimal_mark(tmp_path):
    with pytest.warns(UserWarning, match=r"p_mw\.csv: the comma in '1,025' was read as a decimal"):
        assert read(tmp_path, ";0\n0;1,025\n")[0].tolist() == [1.025]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no data"),
        (";3;7\n", "has no data"),
        (b"PK\x03\x04\x14\0\0\0", "binary data"),
        (CLEAN + "2;1;2 kW", "line 4, element 7: '2 kW' is not a number"),
        (CLEAN + "2;;2", "line 4, element 3: '' is not a number"),
        (CLEAN + "2;nan;2", "line 4, element 3: 'nan' is not a number"),
        (CLEAN + "2;0,5;2", "line 2, element 3: '0.5' does not use a decimal comma"),
        (";3\n0;0,5\n1;1.025", "line 3, element 3: '1.025' may have a decimal mark or a thousands"),
        (',3\n0,"1,025"', "line 2, element 3: '1,025' may have a decimal mark or a thousands"),
        (CLEAN + "\n2;1", "line 5 has 1 value after its label, but the header names 2 elements"),
        (",3\n0,0,5", "line 2 has 2 values after its label, but the header names 1 element"),
        (";3;03\n0;1;2", "line 1: more than one column has the header 3"),
        (";3;Farm\n0;1;2", "line 1, column 3: the header must be an element's index"),
        ("3;7\n0.5;1\n", "line 1 starts with '3', but must be the header"),
        ("p_mw\n0.5\n", "line 1 starts with 'p_mw', but must be the header"),
        (CLEAN + "Summe;1;2", "line 4: the label 'Summe' is not a number, but the labels of other"),
        (";3\nnoon;1\nTotal;1", "line 3: 'Total' is not the label of a load case"),
        (CLEAN + CLEAN, "line 4: '' is not the label of a load case"),
    ],
)
def test_a_bad_file_is_refused_with_the_place_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"p_mw\.csv: .*{re.escape(message)}"):
        read(tmp_path, content)


def test_hidden_files_results_and_letter_case_do_not_matter(tmp_path):
    others = [".DS_Store", "Load/~$p_mw.csv", "Load/._p_mw.csv", "Load/p_mw.xlsx", "net.json"]
    others += ["parameters.csv", "res_bus/vm_pu.csv", "res_load/p_mw.csv", "res_line/pl_mw.p"]
    files = {"Load/P_MW.CSV": CLEAN, **dict.fromkeys(others, b"\0")}
    assert list(read_profiles(filled(tmp_path, files))) == [LOAD]


@pytest.mark.parametrize("name", ["res_sgen/p_mw.csv", "wind.csv", "sgen/wind.xlsx"])
def test_a_file_that_may_be_a_profile_is_named_in_a_warning(tmp_path, name):
    with pytest.warns(UserWarning, match=f"{name} is not read"):
        read_profiles(filled(tmp_path, {"load/p_mw.csv": CLEAN, name: CLEAN}))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([], "the folder has no profile"),
        (["res_load/p_mw.csv"], "no profile.*scaling.*save it as load/p_mw.csv"),
        (["p_mw.csv"], "p_mw.csv cannot be read: .* such as load/p_mw.csv"),
        *[
            (["load/p_mw.csv", f"sgen/p_mw.{suffix}"], f"sgen/p_mw.{suffix} cannot be read")
            for suffix in ("p", "json", "xlsx", "csv.gz")
        ],
    ],
)
def test_a_folder_that_is_laid_out_wrongly_is_refused(tmp_path, names, message):
    with pytest.raises(InputError, match=message):
        read_profiles(filled(tmp_path, dict.fromkeys(names, CLEAN)))


def test_the_folder_must_exist(tmp_path):
    with pytest.raises(InputError, match="missing: No such file or directory"):
        read_profiles(tmp_path / "missing")
