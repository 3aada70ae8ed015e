"""The command: its output, its files and its exit status."""

import json
import subprocess
import sys
from importlib.metadata import version

import pandapower as pp
import pandas as pd
import pytest
from nets import assert_same_tables, open_ring, ring, runpp_loss, with_band

import forward_pp as fp
from forward_pp.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_case_by_name(capsys):
    assert main(["reconfigure", "ieee18"]) == 0
    assert "-> 25.65 kW, confirmed by runpp" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("output", ["best.json", "best.XLSX"])
def test_a_file_in_and_files_out(named, capsys, folder, output):
    (net := named("case33bw")).name = ""
    pp.to_json(net, "grid.json")
    arguments = ["-o", output, "--plan", "plan.csv", "--plot", "grid.png", "--min-vm-pu", "0.94"]
    arguments += ["--report", "plan.html", "--color-by", "loading"]
    assert main(["reconfigure", "grid.json", "--json", *arguments]) == 0
    record, written = json.loads(capsys.readouterr().out), fp.read_net(output)
    assert record["loss_mw"] == pytest.approx(0.139978, abs=1e-6)
    assert runpp_loss(written) == pytest.approx(record["loss_mw"])
    assert written.bus.min_vm_pu.min() == 0.9
    plan = pd.read_csv("plan.csv")
    assert plan.element_index.tolist() == [step["element_index"] for step in record["operations"]]
    report = (folder / "plan.html").read_text("utf-8")
    assert "at least 0.94 p.u." in report and "Reconfiguration: grid<" in report
    assert (folder / "grid.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_only_states_and_results_differ_in_the_output(named):
    pp.to_json(named("mv_oberrhein"), "grid.json")
    assert main(["reconfigure", "grid.json", "-o", "best.json", "--max-loading-percent", "99"]) == 0
    before, after = pp.from_json("grid.json"), pp.from_json("best.json")
    assert_same_tables(after, before, but=("res", ("switch", "closed")))


@pytest.mark.parametrize("flag", [["--min-vm-pu", "0.999"], ["--max-loading-percent", "1"]])
def test_broken_limits_exit_with_1(capsys, flag):
    assert main(["reconfigure", "ieee18", *flag]) == 1
    assert "Limits broken" in capsys.readouterr().out


def test_restore(capsys):
    assert main(["restore", "ieee33", "--line", "14", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert [step["action"] for step in record["operations"]] == ["open", "close"]
    assert (record["unserved_mw"], record["model_cost_mw"]) == (0, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("reconfigure missing.json", "missing.json"),
        ("reconfigure ieee99", "ieee13, ieee18, ieee33"),
        ("reconfigure bad.json", "line 2: r_ohm_per_km is negative"),
        ("reconfigure ieee13 --min-vm-pu nan", "--min-vm-pu"),
        ("reconfigure ieee13 --min-vm-pu 1.1 --max-vm-pu 1.0", "1.1 is above --max-vm-pu 1.0"),
        ("reconfigure ieee13 --plan nowhere/plan.csv", "nowhere"),
        ("reconfigure ieee13 --report plan.pdf", ".html"),
        ("reconfigure ieee13 --color-by loading", "needs --plot"),
        ("restore ieee13", "at least one element"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(capsys, folder, arguments, cause):
    net = ring()
    net.line.loc[2, "r_ohm_per_km"] = -1.0
    pp.to_json(net, "bad.json")
    (folder / "out.json").write_text("precious")
    assert main([*arguments.split(), "-o", "out.json"]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err
    assert not printed.out
    assert (folder / "out.json").read_text() == "precious"
    assert {path.name for path in folder.iterdir()} == {"bad.json", "out.json"}


@pytest.mark.slow
def test_the_command_does_not_make_pandapower_compile():
    script = """
import sys
from numba.core import event
from forward_pp.cli import main
sys.argv[1:] = ["reconfigure", "ieee33"]
with event.install_recorder("numba:compile") as compiled:
    assert main() == 0
print({one.data["dispatcher"].py_func.__module__ for _, one in compiled.buffer})
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "confirmed by runpp" in done.stdout
    assert "pandapower.pf" not in done.stdout


def test_voltage_dependent_loads_on_a_busbar_give_the_figures_of_a_plain_runpp(capsys):
    net = ring()
    pp.create_load(net, bar := pp.create_bus(net, 20.0), 9.0, const_z_p_percent=100.0)
    pp.create_switch(net, 3, bar, "b")
    net.line["switchable"] = True
    pp.to_json(net, "grid.json")
    assert main(["reconfigure", "grid.json", "-o", "best.json", "--json"]) == 0
    written = pp.from_json("best.json")
    assert json.loads(capsys.readouterr().out)["loss_mw"] == pytest.approx(runpp_loss(written))
    assert "numba" not in written.user_pf_options


def test_the_version_is_the_installed_one(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"forward-pp {version('forward-pp')}\n"


def test_help_shows_examples_and_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "forward_pp.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "forward-pp reconfigure grid.json" in done.stdout
    assert "forward-pp restore ieee33" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.slow
def test_the_planning_studies_write_their_tables_and_maps(capsys, folder):
    net = with_band(open_ring(8, tie=4, max_i_ka=0.16), 0.9, 1.05)
    net.bus.loc[3, "name"] = "=Mill"
    pp.to_json(net, "grid.json")
    hosting = ["hosting-capacity", "grid.json", "--kind", "load", "-o", "mw.csv", "--plot", "a.png"]
    assert main([*hosting, "--bus", "=Mill", "5", "--max-operations", "any"]) == 0
    expected = fp.hosting_capacity(net, [3, 5], kind="load", max_operations=None)
    written = pd.read_csv("mw.csv", index_col=0)
    assert written.capacity_mw.tolist() == expected.capacity_mw.tolist()
    assert written.name[3] == "'=Mill"
    assert "Not checked: any other load case" in capsys.readouterr().out
    assert main([*hosting, "--min-vm-pu", "0.999"]) == 1
    assert "not allowed to make it worse" in capsys.readouterr().out
    assert main(["place-switches", "grid.json", "--count", "2", "--json", "--plot", "b.svg"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [tuple(row["switches"]) for row in rows] == fp.place_switches(net, 2).switches.tolist()
    assert main(["reliability", "grid.json", "--limits", "--plot", "c.png"]) == 0
    assert capsys.readouterr().out.strip() == str(fp.reliability(net, limits=True))
    assert {"a.png", "b.svg", "c.png"} < {path.name for path in folder.iterdir()}
