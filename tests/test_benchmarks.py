"""The benchmarks that use the package's internals, which a change could break unnoticed."""

import pytest

from benchmarks.sections import scale, starts
from benchmarks.settings import Settings

pytestmark = pytest.mark.slow
SMALL = Settings(repeats=1, seeds=1, sizes=(100,), only="case33bw")


def printed_rows(capsys):
    lines = capsys.readouterr().out.strip().splitlines()
    header, _, *rows = (line[2:-2].split(" | ") for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_every_start_ends_at_the_published_optimum(capsys):
    starts.run(SMALL)
    reached = {row["start"]: row["after the default"] for row in printed_rows(capsys)}
    assert reached == dict.fromkeys(starts.STARTS, "+0.000 %")


def test_the_default_matches_the_long_search_on_a_small_grid(capsys):
    scale.run(SMALL)
    over = {row["method"]: row["over the long search"] for row in printed_rows(capsys)}
    assert over["default"] == "+0.000 %"
    assert over["FORWARD alone"].startswith("+")
