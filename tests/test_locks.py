"""Locks on points of isolation: beside a second job, shared with it, and released."""

import copy
import json
import warnings

import pandapower as pp
import pandapower.networks as pn
import pytest
from nets import assert_same_tables, open_ring, steps, with_band
from pandapower.topology import unsupplied_buses

import forward_pp as fp
from forward_pp.cli import main


def street():
    """Line a leaves station a at switch a, and ends at switch a + 6. Switch 3 is open."""
    net = with_band(open_ring(tie=3))
    net.switch["type"] = ["CB" if bus == 0 else "LBS" for bus in net.switch.bus]
    return net


def release(net, work):
    """The recipe of docs/plan.md."""
    for point in work.isolation_points.query("not was_locked").itertuples():
        net[point.element_type].loc[point.element_index, "switchable"] = None


def elements_of(result, kind):
    return {one for named in result.findings.query("kind == @kind").elements for one in named}


@pytest.mark.parametrize("study", ["reconfigure", "switch_to"])
def test_energising_a_dead_bus_is_a_warning_though_the_cable_beside_it_stays_dead(study):
    fp.isolate(net := street(), lines=[1], lock=True)
    fp.restore(net, buses=[2])
    assert unsupplied_buses(net) == {2}
    target = copy.deepcopy(net)
    target.switch.loc[2, "closed"] = True
    result = fp.reconfigure(net) if study == "reconfigure" else fp.switch_to(net, target)
    assert not unsupplied_buses(net)
    assert elements_of(result, "energises_dead") == {("bus", 2)}
    assert "energises bus 2" in result.operations.set_index("element_index").warning[2]
    assert study == "switch_to" or "the plan energises equipment that was switched off" in str(
        result
    )


def test_a_bus_that_the_fault_itself_has_cut_off_comes_back_without_that_warning():
    net = street()
    net.switch.loc[[1, 7], "closed"] = False
    result = fp.restore(net, lines=[1])
    assert not unsupplied_buses(net) and not elements_of(result, "energises_dead")


def through(net, form, folder):
    if form == "memory":
        return net
    path = str(folder / ("work.xlsx" if "xlsx" in form else "work.json"))
    (pp.to_excel if "xlsx" in form else pp.to_json)(net, path)
    return {"pp.json": pp.from_json, "pp.xlsx": pp.from_excel}.get(form, fp.read_net)(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Setting an item of incompatible dtype")
@pytest.mark.parametrize("form", ["memory", "json", "xlsx", "pp.json", "pp.xlsx"])
@pytest.mark.parametrize("build", [street, pn.case33bw])
def test_clearing_the_cell_releases_a_lock(build, form, tmp_path):
    work = fp.isolate(net := build(), lines=[4], lock=True)
    net = through(net, form, tmp_path)
    with pytest.raises(fp.ForwardError, match="set it to None"):
        fp.switch_to(net, build())
    release(net, work)
    fp.switch_to(net := through(net, form, tmp_path), normal := build())
    assert net.switch.closed.tolist() == normal.switch.closed.tolist()
    assert net.line.in_service.tolist() == normal.line.in_service.tolist()


def test_a_released_disconnector_is_still_opened_dead():
    normal = street()
    normal.switch.loc[[1, 7], "type"] = "DS"
    work = fp.isolate(net := copy.deepcopy(normal), lines=[1], lock=True)
    release(net, work)
    fp.switch_to(net, normal)
    assert steps(fp.isolate(net, lines=[1])) == steps(work)


@pytest.mark.slow
def test_the_command_says_how_to_release_and_opens_no_lock_itself(tmp_path, capsys):
    grid, work = str(tmp_path / "grid.json"), str(tmp_path / "work.json")
    pp.to_json(street(), grid)
    assert main(["isolate", grid, "--line", "1", "--lock", "-o", work, "--json"]) == 0
    points = json.loads(capsys.readouterr().out)["isolation_points"]
    assert [point["was_locked"] for point in points] == [False, False]
    assert main(["switch-to", work, grid]) == 2
    assert "empty it in the net's file" in capsys.readouterr().err
    net = pp.from_json(work)
    net.switch.loc[[1, 7], "switchable"] = None
    pp.to_json(net, work)
    assert main(["switch-to", work, grid]) == 0


@pytest.mark.parametrize("study", [fp.isolate, fp.restore])
def test_a_point_that_two_jobs_share_is_named_and_stays_locked(study, tmp_path):
    first = fp.isolate(net := street(), lines=[1], lock=True)
    second = study(net, buses=[2], lock=True)
    assert not first.isolation_points.was_locked.any() and not elements_of(first, "was_locked")
    points = second.isolation_points.set_index("element_index")
    assert points.was_locked.to_dict() == {2: False, 7: True} and points.locked.all()
    assert elements_of(second, "was_locked") == {("switch", 7)}
    second.report(tmp_path / "sheet.html")
    assert "was locked already: leave it" in (tmp_path / "sheet.html").read_text("utf-8")
    release(net, second)
    assert net.switch.switchable.dropna().to_dict() == {1: False, 7: False}


def test_a_transformer_without_switches_shows_its_earlier_lock():
    net = pn.create_cigre_network_mv()
    net.switch = net.switch[net.switch.et != "t"]
    first, second = (fp.isolate(net, trafos=[1], lock=True) for _ in range(2))
    for work, was_locked in ((first, False), (second, True)):
        points = work.isolation_points.query("element_type == 'trafo'")
        assert points.was_locked.tolist() == [was_locked]


@pytest.mark.parametrize("locked", [False, True])
def test_nobody_is_advised_to_energise_a_cable_that_has_a_lock(locked):
    net = street()
    net.switch.loc[9, "closed"] = False  # the tie is now dead
    net.switch["switchable"] = [False if locked and one == 9 else None for one in net.switch.index]
    text = str(fp.restore(net, lines=[0]))
    assert ("energise it in the net" in text) != locked
    assert ("there is a lock on switch 9" in text) == locked


def test_the_lists_that_safety_depends_on_have_the_names_that_crews_use():
    net = street()
    net.switch["name"] = [f"S{one + 1}" for one in net.switch.index]
    net.line["name"] = [f"K{one + 1}" for one in net.line.index]
    pp.create_sgen(net, 2, 0.1, name="Roof")
    normal = copy.deepcopy(net)
    text = str(fp.isolate(net, lines=[1, 2]))
    assert "switch 1 (S2), 2 (S3), 7 (S8), 8 (S9)" in text
    assert "line 1 (K2), 2 (K3)" in text and "sgen 0 (Roof)" in text
    assert "energises line 1 (K2)" in " ".join(fp.switch_to(net, normal).operations.warning)


def test_load_that_was_off_before_a_fault_is_told_apart_from_what_the_fault_cuts_off():
    net = street()
    off_mw = fp.isolate(net, buses=[2], lock=True).unserved_mw
    assert off_mw == net.load.p_mw[net.load.bus == 2].sum() > 0
    assert f"{off_mw:.4g} MW had no supply before this outage" in str(fp.restore(net, lines=[5]))


@pytest.mark.parametrize("how", ["switches", "their line"])
def test_an_earlier_result_cannot_be_applied_over_a_lock(how):
    review = fp.reconfigure(net := street(), apply=False)
    work = fp.isolate(net, lines=[1], lock=how == "switches")
    net.line.loc[1, "switchable"] = None if how == "switches" else False
    before = copy.deepcopy(net)
    with pytest.raises(fp.ForwardError, match="would operate switch 1, 7, where"):
        review.apply(net)
    assert_same_tables(net, before)
    release(net, work)
    net.line["switchable"] = None
    review.apply(net)
    assert net.switch.closed[[1, 7]].all()


def test_a_stored_restoration_does_not_reclose_a_breaker_that_has_been_locked_since():
    (net := street()).switch.loc[0, "closed"] = False
    restoration = fp.restore(net, lines=[2], apply=False)
    net.switch.loc[0, "switchable"] = False
    with pytest.raises(fp.ForwardError, match="would operate switch 0, where"):
        restoration.apply(net)


def test_applying_over_a_lock_that_the_study_knew_warns_unless_it_isolates_there():
    (net := street()).switch.loc[1, "switchable"] = False
    review, work = fp.reconfigure(net, apply=False), fp.isolate(net, [1], lock=True, apply=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*switchable")
        work.apply(net)
    net.switch.loc[7, "switchable"] = None
    with pytest.warns(UserWarning, match="operates switch 1, although"):
        review.apply(net)
    assert net.switch.closed[1]


def test_a_restoration_names_its_points_of_isolation_and_says_whether_they_are_locked():
    points = "The points of isolation are switch 1, 7."
    assert f"{points} Pass lock=True" in str(fp.restore(street(), lines=[1]))
    assert f"{points} The plan locks them." in str(fp.restore(street(), lines=[1], lock=True))


def test_the_command_says_that_locks_need_a_file(tmp_path, capsys):
    pp.to_json(street(), path := str(tmp_path / "grid.json"))
    for output in ([], ["-o", str(tmp_path / "work.json")]):
        assert main(["isolate", path, "--line", "1", "--lock", *output]) == 0
        assert ("there is no -o" in capsys.readouterr().err) == (not output)
