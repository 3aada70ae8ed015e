"""One table of findings, which every view shows, with the worst thing first."""

import html
import inspect
import json
import re
import shlex
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from nets import load_named, open_ring, replay, with_band

import forward_pp as fp
from forward_pp.cli import main
from forward_pp.options import NOT_FOR_OPF, OBJECTIVES, OPTIONS, REFUSALS, SHARED, STUDIES
from forward_pp.search.objective import NAMED
from forward_pp.views.report.plain import plain_words


@pytest.fixture(scope="module")
def light_and_peak():
    """case33bw stored at 30 % load, rated 25 % above the peak currents of its start and its end."""
    net = load_named("case33bw")
    pp.runpp(net)
    start_ka = net.res_line.i_ka
    fp.reconfigure(net)
    rating_ka = 1.25 * pd.concat([start_ka, net.res_line.i_ka], axis=1).max(axis=1).clip(1e-3)
    net = load_named("case33bw")
    net.line["max_i_ka"] = rating_ka
    profiles = {
        ("load", column): pd.DataFrame(
            [0.3 * net.load[column], net.load[column]], ["night", "peak"]
        )
        for column in ("p_mw", "q_mvar")
    }
    net.load[["p_mw", "q_mvar"]] *= 0.3
    return net, profiles


def test_each_step_of_a_plan_shows_its_worst_load_case(light_and_peak):
    net, profiles = light_and_peak
    result = fp.reconfigure(net, profiles=profiles, apply=False)
    at_peak = load_named("case33bw")
    at_peak.line["max_i_ka"], loadings = net.line.max_i_ka, []
    for _, switched in replay(at_peak, result.operations):
        pp.runpp(switched)
        loadings.append(switched.res_line.loading_percent.max())
    assert result.operations.max_loading_percent.tolist() == pytest.approx(loadings)
    flagged = result.findings.query("kind == 'step_limit'")
    assert [*flagged.steps] == [(step,) for step, one in enumerate(loadings, 1) if one > 100]
    assert 100 < max(loadings) < 200  # the mildest next step, each time, would lead to 233 %
    assert flagged.text.str.contains("in load case peak").all()
    assert str(result).startswith("Limits: met at the end, but not at every step of the plan\nStep")


def test_load_without_supply_leads_the_summary():
    net = with_band(open_ring())
    net.load["customers"] = 40
    result = fp.restore(net, buses=[2])
    first, second = str(result).splitlines()[:2]
    assert first == "Unserved: 1 MW (40 customers) is WITHOUT SUPPLY, at bus 2."
    assert second == "Limits: all met, where there is supply"
    assert result.findings.iloc[0, :4].tolist() == ["unserved", "critical", "bus", 2]


@pytest.mark.slow
def test_every_view_shows_every_finding(light_and_peak, tmp_path, monkeypatch, capsys):
    net, profiles = light_and_peak
    monkeypatch.chdir(tmp_path)
    pp.to_json(net, "net.json")
    Path("cases/load").mkdir(parents=True)
    for (table, column), frame in profiles.items():
        frame.to_csv(f"cases/{table}/{column}.csv", sep=";", decimal=",")
    command = shlex.split(
        "restore net.json --line 6 --profiles cases --objective loss --max-operations 4"
    )
    main([*command, "--json", "--plan", "plan.csv", "--report", "plan.html"])
    record = json.loads(capsys.readouterr().out)
    main(command)
    summary = capsys.readouterr().out
    page = re.sub(r"<script.*?</script>", "", Path("plan.html").read_text("utf-8"), flags=re.S)
    page = re.sub(r"(?<=\d) \(\d+\)", "", html.unescape(page))  # its buses' names are numbers
    in_csv = " ".join(pd.read_csv("plan.csv").findings.dropna())

    result = fp.restore(net, 6, profiles=profiles, objective="loss", max_operations=4, apply=False)
    findings = result.findings
    assert [one["text"] for one in record["findings"]] == findings.text.tolist()
    assert {"critical", "note"} <= {*findings.severity}
    for text in findings.text:
        assert text in summary and text in in_csv
        assert plain_words(text).removeprefix("Not checked: ").removesuffix(".") in page
    assert {*result.notes, *(f"Not checked: {one}." for one in result.unchecked)} <= {
        *findings.text
    }


def test_a_study_leaves_no_key_of_its_own_in_the_net():
    net, plain = open_ring(), open_ring()
    fp.restore(net, lines=[1], run_control=True)
    pp.runpp(plain)
    assert net.keys() <= plain.keys()


@pytest.mark.parametrize(
    "study", [name for name, (options, _) in STUDIES.items() if "objective" in options]
)
def test_each_study_takes_and_describes_its_options(study):
    function = getattr(fp, study)
    assert {*SHARED} <= inspect.signature(function).parameters.keys()
    assert all(f" {name}: " in function.__doc__ for name in SHARED)
    with pytest.raises(TypeError, match=rf"{study}\(\) .*(colour|profiles|count)"):
        function(open_ring(), colour="red")


def test_the_manual_prints_the_tables_of_options_and_refusals():
    page = (Path(__file__).parent.parent / "docs" / "options.md").read_text("utf-8")
    assert all(f"| {what} | {reason} |" in page for what, reason, _ in REFUSALS)
    assert all(
        f"| runopp does not work with {n} | {why} |" in page for n, why in NOT_FOR_OPF.items()
    )
    assert all(f"`{name}`" in page for name in OPTIONS)
    assert (*NAMED, "operations") == OBJECTIVES


@pytest.mark.parametrize(
    ("options", "row"),
    [
        ({"three_phase": True, "method": "exact"}, 1),
        ({"objective": "saidi", "method": "exact"}, 2),
        ({"max_operations": 2, "method": "forward"}, 4),
        ({"objective": "saidi", "method": "forward"}, 3),
    ],
)
def test_a_refusal_gives_its_reason(options, row):
    with pytest.raises(fp.ForwardError, match=re.escape(REFUSALS[row].reason)):
        fp.reconfigure(open_ring(), **options)


def test_the_command_prints_a_trade_off(tmp_path, capsys):
    assert (
        main(["trade-off", "ieee33", "--max-operations", "4", "-o", str(tmp_path / "a.csv")]) == 0
    )
    table = fp.trade_off(fp.cases.ieee33(), 4)
    assert pd.read_csv(tmp_path / "a.csv").loss_mw.tolist() == pytest.approx(table.loss_mw.tolist())
    assert f"{1000 * table.loss_mw[4]:.2f}" in capsys.readouterr().out
