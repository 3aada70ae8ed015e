"""What each study tells its user, held against a record, so that no change to it goes unseen.

The record is no truth: the other tests have that. After a change that is meant, run this file with
Python to write it again, and read the difference.
"""

import json
import re
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from nets import (
    random_net,
    with_band,
    with_regulated_substation,
    with_reliability_data,
    with_sequence_data,
    with_switches,
)

import forward_pp as fp
from forward_pp.command.export import as_record, as_rows, reliability_record

FOLDER = Path(__file__).with_name("golden")
NUMBER = re.compile(r"(\d+\.\d+)")


def grid():
    """A regulated substation, charged cables, mixed switchgear and a solar park."""
    net = with_reliability_data(with_switches(random_net(3, buses=8, ties=2, c=200.0)), seed=3)
    net = with_regulated_substation(net)
    limits = {"min_p_mw": 0, "max_p_mw": 1.5, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgen(net, 6, 1.5, name="Solar park", type="wye", controllable=True, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    return with_band(net, 0.945, 1.04)


def night_and_peak(net):
    p_mw = pd.DataFrame([0.3 * net.load.p_mw, 1.05 * net.load.p_mw], index=["night", "peak"])
    return {("load", "p_mw"): p_mw}


def by_phase(net):
    net = with_sequence_data(net)
    pp.create_asymmetric_load(net, 5, p_a_mw=0.3)
    return net


STUDIES = {
    "reconfigure": fp.reconfigure,
    "reconfigure_for_saidi": lambda net: fp.reconfigure(net, objective="saidi", max_operations=2),
    "reconfigure_with_taps": lambda net: fp.reconfigure(net, run_control=True),
    "reconfigure_over_time": lambda net: fp.reconfigure(net, profiles=night_and_peak(net)),
    "reconfigure_by_phase": lambda net: fp.reconfigure(by_phase(net), three_phase=True),
    "restore": lambda net: fp.restore(net, lines=[2]),
    "restore_with_taps": lambda net: fp.restore(net, buses=[3], run_control=True),
    "isolate": lambda net: fp.isolate(net, lines=[2]),
    "runopp": fp.runopp,
    "outage_study": fp.outage_study,
    "trade_off": lambda net: fp.trade_off(net, 4),
    "reconfigure_steps": lambda net: fp.reconfigure_steps(net, night_and_peak(net)),
    "reliability": fp.reliability,
}


def record(name):
    """As `--json` prints it, with the summary, and with figures rounded to their own accuracy."""
    found = STUDIES[name](grid())
    if isinstance(found, pd.DataFrame):
        content = as_rows(found.reset_index())
    else:
        figures = as_record(found) if isinstance(found, fp.Result) else reliability_record(found)
        content = {"summary": str(found).splitlines(), **figures}
    return json.loads(json.dumps(content), parse_float=lambda text: round(float(text), 7))


def assert_same(found, recorded, where):
    if isinstance(recorded, dict):
        assert list(found) == list(recorded), where
        for key in recorded:
            assert_same(found[key], recorded[key], f"{where}.{key}")
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), (where, found, recorded)
        for position, pair in enumerate(zip(found, recorded, strict=True)):
            assert_same(*pair, f"{where}[{position}]")
    elif isinstance(recorded, str):  # in which a figure may round the other way
        ours, theirs = NUMBER.split(found), NUMBER.split(recorded)
        assert ours[::2] == theirs[::2], where
        for figure, as_recorded in zip(ours[1::2], theirs[1::2], strict=True):
            last_digit = 10.0 ** -len(as_recorded.partition(".")[2])
            assert float(figure) == pytest.approx(float(as_recorded), abs=1.5 * last_digit), where
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=1e-4, abs=1e-6), where
    else:
        assert found == recorded, where


@pytest.mark.parametrize("name", STUDIES)
def test_it_says_what_was_recorded(name):
    assert_same(record(name), json.loads((FOLDER / f"{name}.json").read_text("utf-8")), name)


if __name__ == "__main__":
    for study in STUDIES:
        (FOLDER / f"{study}.json").write_text(json.dumps(record(study), indent=1) + "\n", "utf-8")
