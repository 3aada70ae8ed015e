"""What the pictures show, read back from matplotlib's artists."""

import copy
import json
import re
import subprocess
import sys
from functools import partial

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandapower.topology as top
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text
from nets import empty_net, load_named, open_ring, with_band
from scipy.spatial import KDTree

import forward_pp as fp
from forward_pp.pictures import save_picture

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def drawn(net, result=None, picture=None):
    ax = (picture or fp.plot)(net, result, ax=Figure(layout="constrained").subplots())
    ax.figure.draw_without_rendering()
    return ax


def artist(ax, label):
    return next((each for each in ax.get_children() if each.get_label() == label), None)


def marks(ax, label):
    found = artist(ax, label)
    return sorted(map(tuple, found.get_xydata().round(6).tolist())) if found else []


def strokes(ax, label):
    found = artist(ax, label)
    return sorted(path.round(6).tolist() for path in found.get_segments()) if found else []


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def title(ax):
    return re.split(r";  |\n", ax.get_title("left"))


def labels(ax):
    return [text for text in ax.texts if text.get_visible() and text.get_text()]


def step_labels(ax):
    return {text.get_text(): text for text in labels(ax) if text.get_bbox_patch()}


def buses(ax):
    return np.array(artist(ax, "Buses").get_offsets())


def colours(ax):
    return [to_hex(colour) for colour in artist(ax, "Buses").get_facecolors()]


def coordinates(net):
    return np.array([json.loads(geo)["coordinates"] for geo in net.bus.geo])


def middles(net, lines):
    ends = coordinates(net)[net.line.loc[lines, ["from_bus", "to_bus"]].to_numpy(int)]
    return sorted(map(tuple, ends.mean(axis=1).round(6).tolist()))


def without_coordinates(net):
    net.bus["geo"] = net.line["geo"] = None
    return net


def ring():
    """Lines 0 to 5 run round from the slack, with a switch at each end. Line 1 starts open.

    1 - 2 - 3 - 6
    |       |
    0 - 5 - 4
    """
    net = empty_net()
    for place in [(0, 0), (0, 10), (10, 10), (20, 10), (20, 0), (10, 0), (30, 10)]:
        bus = pp.create_bus(net, 20.0, geodata=place, min_vm_pu=0.9, max_vm_pu=1.1)
        pp.create_load(net, bus, 0.5)
    pp.create_ext_grid(net, 0)
    for ends in [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (3, 6)]:
        line = pp.create_line(net, *ends, 2.0, CABLE)
        for bus in ends:
            pp.create_switch(net, bus, line, "l", closed=(line, bus) != (1, 1))
    return net


@pytest.fixture(scope="module")
def oberrhein():
    net = load_named("mv_oberrhein")
    return net, fp.reconfigure(net)


def test_open_points_before_and_after_are_told_apart():
    net = fp.cases.ieee33()
    before = set(net.line.index[~net.line.in_service])
    ax = drawn(net, fp.reconfigure(net))
    after = set(net.line.index[~net.line.in_service])
    assert before & after and before - after
    assert marks(ax, "Opened") == middles(net, list(after - before))
    assert marks(ax, "Closed") == middles(net, list(before - after))
    assert marks(ax, "Stays open") == middles(net, list(before & after))
    assert len(strokes(ax, "Open")) == len(after)
    assert marks(ax, "Substation") == [tuple(coordinates(net)[0])]
    assert marks(ax, "Generator") == sorted(map(tuple, coordinates(net)[net.sgen.bus]))
    assert legend(ax)[-5:] == ["Substation", "Generator", "Stays open", "Opened", "Closed"]


def test_open_is_hollow_and_closed_is_filled(oberrhein):
    ax = drawn(*oberrhein)
    fills = {name: artist(ax, name).get_mfc() for name in ("Opened", "Stays open", "Closed")}
    assert fills == {"Opened": "#FFFFFF", "Stays open": "#FFFFFF", "Closed": "#222222"}


def test_each_operated_line_carries_its_step():
    net = fp.cases.ieee33()
    result = fp.reconfigure(net)
    found = {
        step: tuple(np.round(text.xy, 6)) for step, text in step_labels(drawn(net, result)).items()
    }
    lines = result.operations.element_index
    assert found == {str(step): middles(net, [line])[0] for step, line in lines.items()}


def test_a_step_number_lies_nearest_to_its_own_switch(oberrhein):
    ax = drawn(*oberrhein)
    texts = list(step_labels(ax).values())
    switches = KDTree(ax.transData.transform([text.xy for text in texts]))
    centres = [Text.get_window_extent(text).get_points().mean(axis=0) for text in texts]
    assert switches.query(centres)[1].tolist() == list(range(10))


def test_a_breaker_that_opens_and_closes_again_carries_both_steps():
    net = ring()
    net.switch["type"] = np.where(net.switch.bus == 0, "CB", "LBS")
    net.switch.loc[net.switch.element == 3, "type"] = "DS"
    result = fp.restore(net, 3)
    twice = result.operations[result.operations.element_index.duplicated(keep=False)]
    assert twice.action.tolist() == ["open", "close"]
    ax = drawn(net, result)
    assert tuple(step_labels(ax)["{}, {}".format(*twice.index)].xy) in marks(ax, "Closed")


@pytest.mark.slow
def test_a_large_grid_shows_its_substations_its_changes_and_every_step(named):
    net = named("lv_schutterwald")
    result = fp.reconfigure(net)
    ax = fp.plot(net, result, ax=Figure((11, 10), layout="constrained").subplots())
    ax.figure.draw_without_rendering()
    assert sorted(map(int, step_labels(ax))) == result.operations.index.tolist()
    assert set(net.bus.name[net.ext_grid.bus]) <= {text.get_text() for text in labels(ax)}
    boxes = [Text.get_window_extent(text) for text in labels(ax)]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
    colour = pd.Series(colours(ax), net.bus.index)
    areas = nx.connected_components(top.create_nxgraph(net))
    assert [colour[list(area)].nunique() for area in areas] == [1] * len(net.ext_grid)
    moved, others = (artist(ax, name) for name in ("Moved", "Feeders"))
    assert min(moved.get_linewidths()) > 2 * max(others.get_linewidths())
    assert 0 < len(moved.get_paths()) < len(others.get_paths()) / 3

    ax.figure.set_size_inches(3, 3)
    ax.figure.draw_without_rendering()
    assert any(text.get_text().startswith("No room for") for text in labels(ax))


def test_colours_by_loading_are_runpps(oberrhein):
    net, result = oberrhein
    ax = drawn(net, result, partial(fp.plot, color_by="loading"))
    classes = [to_hex(line.get_color()) for line in ax.get_legend().legend_handles[:6]]
    lines = net.res_line.loading_percent.drop(net.switch.element[~net.switch.closed])
    expected = [classes[int(one // 20)] for one in (*lines, *net.res_trafo.loading_percent)]
    assert [to_hex(one) for one in artist(ax, "Feeders").get_colors()] == expected
    assert title(ax)[0].endswith(f"{result.max_loading_percent:.1f} %")
    loading = net.res_trafo.loading_percent.iloc[0]
    assert f"Bus 38: {loading:.0f} %" in [text.get_text() for text in labels(ax)]


def test_a_title_leads_with_what_matters():
    net = ring()
    assert title(drawn(net, fp.reconfigure(net, apply=False)))[0].startswith("Loss: ")
    for objective, lead in (("saidi", "SAIDI"), ("loading", "Highest loading")):
        result = fp.reconfigure(net, objective=objective, apply=False)
        assert title(drawn(net, result))[0].startswith(lead)
    restored = drawn(net, fp.restore(net, [4, 6], apply=False))
    assert title(restored)[:2] == ["Restored: 1.5 of 2 MW", "0.5 MW unserved"]
    freed = drawn(net, fp.isolate(net, 4, apply=False))
    assert title(freed)[0] == "Switched out: line 4"
    assert "Switched-out section" in legend(freed)


@pytest.mark.parametrize(("ceiling", "on_the_map"), [(1.01, True), (1.05, False)])
def test_the_highest_voltage_leads_where_it_is_the_limit(ceiling, on_the_map):
    net = ring()
    net.bus["max_vm_pu"] = ceiling
    pp.create_sgen(net, 2, 5.0)
    result = fp.reconfigure(net)
    [lead] = title(drawn(net, result, fp.plot_voltage))
    assert lead.startswith("Highest voltage")
    assert lead.endswith(f"{net.res_bus.vm_pu.max():.4f} p.u.")
    assert (title(drawn(net, result))[0] == lead) == on_the_map


def test_a_switch_is_marked_at_its_own_end():
    net = ring()
    assert marks(drawn(net), "Open point") == [(2, 10)]
    net.switch.loc[[2, 3], "closed"] = [True, False]
    assert marks(drawn(net), "Open point") == [(8, 10)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plot", "plot_voltage"])
@pytest.mark.parametrize("study", [fp.reconfigure, lambda net, **kw: fp.restore(net, 4, **kw)])
def test_the_picture_is_the_same_whether_or_not_the_result_was_applied(name, study, tmp_path):
    net = ring()
    result = study(net, apply=False)
    drawn(net, result, getattr(fp, name)).figure.savefig(tmp_path / "unapplied.png")
    result.apply(net)
    assert not net.switch.closed.equals(ring().switch.closed)
    drawn(net, result, getattr(fp, name)).figure.savefig(tmp_path / "applied.png")
    assert np.array_equal(imread(tmp_path / "unapplied.png"), imread(tmp_path / "applied.png"))


def test_each_feeder_has_one_colour_of_its_own_in_both_pictures(oberrhein):
    net, result = oberrhein
    colour = pd.Series(colours(drawn(net, result)), net.bus.index)
    graph = top.create_nxgraph(net, nogobuses=[*net.trafo.lv_bus, *net.trafo.hv_bus])
    feeders = [set(colour[list(feeder)]) for feeder in nx.connected_components(graph)]
    assert [len(feeder) for feeder in feeders] == [1] * 4
    assert len(set.union(*feeders)) == 4
    assert sorted(colours(drawn(net, result, fp.plot_voltage))) == sorted(colour)


def test_feeders_keep_their_colours_when_another_is_lost(oberrhein):
    def feeders(ax):
        pairs = zip(legend(ax), ax.get_legend().legend_handles, strict=True)
        return {label: line.get_color() for label, line in pairs if label.startswith("Feeder")}

    net, _ = oberrhein
    before = feeders(drawn(net))
    first = net.line.index[net.line.name == next(iter(before)).removeprefix("Feeder: ")]
    after = feeders(drawn(net, fp.restore(net, first, apply=False)))
    assert len(after) == 3 and after.items() < before.items()


def test_where_colours_repeat_a_tie_still_parts_two_colours():
    """Thirty spokes from one slack, each tied to those 1 and 9 places on."""
    net = empty_net()
    pp.create_buses(net, 31, 20.0)
    pp.create_ext_grid(net, 30)
    pp.create_lines(net, [30] * 30, range(30), 1.0, CABLE)
    ties = [(spoke, (spoke + step) % 30) for spoke in range(30) for step in (1, 9)]
    pp.create_lines(net, *zip(*ties, strict=True), 1.0, CABLE, in_service=False)
    ax = drawn(net)
    colour = colours(ax)
    assert all(colour[one] != colour[other] for one, other in ties)
    assert "30 feeders" in legend(ax)


def test_a_map_follows_the_routes_and_shrinks_longitude(oberrhein):
    net, _ = oberrhein
    ax = drawn(net)
    assert np.allclose(buses(ax), coordinates(net))
    route = max((json.loads(geo)["coordinates"] for geo in net.line.geo), key=len)
    points = np.vstack(strokes(ax, "Feeders") + strokes(ax, "Open"))
    assert KDTree(points).query(route)[0].max() < 1e-5
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(48.4)), rel=0.01)
    assert drawn(ring()).get_aspect() == 1


def test_a_route_may_run_backwards_and_places_a_bus_without_coordinates():
    net = ring()
    route = {"type": "LineString", "coordinates": [[28, 15], [25, 18], [20, 10]]}
    net.line.at[6, "geo"], net.bus.at[6, "geo"] = json.dumps(route), None
    ax = drawn(net)
    assert buses(ax)[6].tolist() == [28, 15]
    assert [[20, 10], [20, 10], [25, 18], [28, 15], [28, 15]] in strokes(ax, "Feeders")


@pytest.mark.parametrize("missing", [None, np.nan, "", "{", '{"coordinates": [null, 1]}', "[1]"])
def test_a_bus_without_coordinates_goes_near_its_neighbours(missing):
    net = ring()
    places = coordinates(net)
    net.bus.at[2, "geo"] = missing
    found = buses(drawn(net))
    assert np.array_equal(np.delete(found, 2, axis=0), np.delete(places, 2, axis=0))
    assert np.hypot(*(found[2] - places[2])) < 8


@pytest.mark.slow
@pytest.mark.parametrize("build", [pn.case33bw, pn.mv_oberrhein, pn.lv_schutterwald])
def test_a_layout_has_short_lines_and_buses_apart(build):
    net = without_coordinates(build())
    ax = drawn(net)
    places = buses(ax)
    lengths = [np.hypot(*np.subtract(*ends)) for ends in strokes(ax, "Feeders")]
    nearest = KDTree(places).query(places, 2)[0][:, 1]
    assert np.percentile(lengths, 99) < 3 * np.median(lengths)
    assert np.percentile(nearest, 5) > 0.15 * np.median(lengths)
    assert np.ptp(places, axis=0).min() > 0.5 * np.sqrt(len(places)) * np.median(lengths)


def test_the_layout_is_the_same_for_every_configuration():
    net = without_coordinates(load_named("case33bw"))
    before = buses(drawn(net))
    fp.reconfigure(net)
    assert np.array_equal(buses(drawn(net)), before)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2, 3, 12])
@pytest.mark.parametrize("geodata", [None, (0, 0)])
def test_unconnected_buses_get_places_of_their_own(count, geodata):
    net = empty_net()
    for _ in range(count):
        pp.create_bus(net, 20.0, geodata=geodata)
    pp.create_ext_grid(net, 0)
    ax = drawn(net)
    assert len({*marks(ax, "No supply"), *marks(ax, "Substation")}) == count
    assert buses(drawn(net, None, fp.plot_voltage)).round(6).tolist() == [[0, 1]]


def test_broken_limits_are_highlighted():
    net = ring()
    net.line.loc[5, "max_i_ka"] = 0.01
    pp.runpp(net)
    floor = net.res_bus.vm_pu.nsmallest(3).iloc[1:].mean()
    net.bus["min_vm_pu"] = floor
    low = net.res_bus.vm_pu < floor
    ax = drawn(net)
    assert strokes(ax, "Overloaded line") == [[[10, 0], [0, 0]]]
    assert marks(ax, "Voltage out of band") == [(10, 10), (30, 10)]
    voltages = [vm_pu for _, vm_pu in marks(drawn(net, None, fp.plot_voltage), "Out of band")]
    assert sorted(voltages) == pytest.approx(sorted(net.res_bus.vm_pu[low]), abs=1e-6)
    assert not {"Overloaded line", "Voltage out of band"} & set(legend(drawn(ring())))


@pytest.mark.slow
def test_every_kind_of_branch_is_drawn():
    net = load_named("example_multivoltage")
    net.trafo["max_loading_percent"] = [1000.0, 1.0]
    ax = drawn(net)
    assert len(buses(ax)) == len(net.bus)
    assert len(marks(ax, "Overloaded transformer")) == 1
    closed = net.switch.closed[net.switch.et == "b"].sum() + len(net.line) - 1
    closed += len(net.trafo) + 3 * len(net.trafo3w) + len(net.impedance)
    assert len(strokes(ax, "Feeders")) == closed
    assert len(strokes(drawn(net, None, fp.plot_voltage), "By feeder")) == closed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "unswitched", "section", "dark"),
    [
        ([4], [], [4], []),
        ([1], [], [1], []),  # the open line
        ([6], [], [6], [6]),
        ([0, 3], [], [0, 3], [1, 2, 3, 6]),
        ([3], [7, 8], [3, 4], [4]),  # no switch at bus 4
        ([3], [6, 13], [3], [3, 6]),  # the dead end behind bus 3 is healthy
        ([3], [6, 12, 13], [3, 6], [3, 6]),  # and here it is part of the section
    ],
)
def test_the_faulted_section_and_the_dark_buses_are_marked(faults, unswitched, section, dark):
    net = ring()
    net.switch = net.switch.drop(unswitched)
    ax = drawn(net, fp.restore(net, faults))
    places = coordinates(net)
    ends = net.line.loc[section, ["from_bus", "to_bus"]].to_numpy(int)
    assert strokes(ax, "Faulted section") == sorted(places[ends].tolist())
    assert marks(ax, "No supply") == sorted(map(tuple, places[dark]))
    assert ("unserved" in ax.get_title("left")) == bool(dark)


@pytest.mark.slow
def test_the_fault_is_found_on_every_line_of_a_net_without_switches():
    net = fp.cases.ieee13()
    for line, ends in enumerate(net.line[["from_bus", "to_bus"]].to_numpy(int)):
        ax = drawn(net, fp.restore(net, line, apply=False))
        assert strokes(ax, "Faulted section") == [coordinates(net)[ends].round(6).tolist()]


def test_a_faulted_transformer_is_marked_and_only_after_a_fault(oberrhein):
    net, result = oberrhein
    assert not any("Fault" in label for label in legend(drawn(net, result)))
    ax = drawn(net, fp.restore(net, trafos=net.trafo.index[0], apply=False))
    place = coordinates(net)[net.bus.index.get_loc(net.trafo.hv_bus.iloc[0])]
    assert np.allclose(marks(ax, "Faulted transformer"), [place], atol=1e-4)


def test_voltages_and_distances_are_pandapowers(oberrhein):
    net, result = oberrhein
    ax = drawn(net, result, fp.plot_voltage)
    given = load_named("mv_oberrhein")
    pp.runpp(given)
    for label, state in (("Before", given), ("After, by feeder", net)):
        km = pd.concat([top.calc_distance_to_bus(state, bus) for bus in state.ext_grid.bus])
        expected = np.c_[km, state.res_bus.vm_pu[km.index]]
        points = np.vstack(strokes(ax, label))
        assert KDTree(points).query(expected)[0].max() < 1e-5
        assert KDTree(expected).query(points)[0].max() < 1e-5
    assert ax.get_xlabel().endswith("km")
    assert artist(ax, "Limit") is None


def test_the_band_is_the_nets():
    net = load_named("case33bw")
    net.bus.loc[17, "min_vm_pu"] = 0.91
    ax = drawn(net, None, fp.plot_voltage)
    assert [line.get_ydata()[0] for line in ax.lines if line.get_label() == "Limit"] == [0.9, 1.1]
    assert ax.get_ylim()[0] < 0.9
    assert marks(ax, "Limit of one bus") == [(17, 0.91)]


@pytest.mark.slow
def test_with_profiles_the_figures_and_broken_limits_are_those_of_all_steps():
    net = load_named("case33bw")
    p_mw = pd.DataFrame([net.load.p_mw, 2.2 * net.load.p_mw])
    result = fp.reconfigure(net, profiles={("load", "p_mw"): p_mw})
    assert not result.feasible and net.res_bus.vm_pu.min() > 0.9
    ax = drawn(net, result)
    assert title(ax)[0].startswith("Lowest voltage over 2 load cases")
    assert title(ax)[1].startswith("Mean loss over 2 load cases")
    assert title(ax)[1].endswith(f"{1000 * result.loss_mw:.1f} kW")
    assert len(marks(ax, "Voltage out of band")) == result.violations.element_index.nunique()
    ax = drawn(net, result, fp.plot_voltage)
    lowest = min(vm_pu for _, vm_pu in marks(ax, "Out of band in some load case"))
    assert lowest == pytest.approx(result.min_vm_pu, abs=1e-6)
    assert buses(ax)[:, 1] == pytest.approx(net.res_bus.vm_pu.to_numpy())


def test_stale_results_are_ignored_and_a_diverging_net_is_still_drawn():
    net = ring()
    pp.runpp(net)
    net.load["p_mw"] *= 1000
    ax = drawn(net)
    assert len(strokes(ax, "Feeders")) == 6
    assert "does not converge" in ax.get_title("left")
    ax = drawn(net, None, fp.plot_voltage)
    assert artist(ax, "Buses") is None
    assert [text.get_text() for text in ax.texts] == ["runpp does not converge"]


def test_a_result_whose_start_diverged_has_no_before():
    net = ring()
    net.load["p_mw"] *= 32
    ax = drawn(net, fp.reconfigure(net), fp.plot_voltage)
    assert "no solution →" in ax.get_title("left")
    assert artist(ax, "Before") is None
    assert len(strokes(ax, "After, by feeder")) == 6


def test_names_stay_text():
    net = ring()
    net.bus["name"] = names = [rf"$\broken{{{bus}$" for bus in range(7)]
    net.line["name"] = [rf"_$\a{line}^$" for line in range(7)]
    ax = drawn(net)  # as mathtext, these raise when drawn
    assert [text.get_text() for text in labels(ax)] == names
    assert legend(ax)[:2] == [r"Feeder: _$\a0^$", r"Feeder: _$\a5^$"]


def test_the_order_of_rows_does_not_matter():
    net = ring()
    result = fp.reconfigure(net)
    expected = drawn(net, result)
    for name in ("bus", "line", "switch"):
        net[name] = net[name].iloc[::-1]
    for ax in (drawn(net, result), drawn(net)):
        assert strokes(ax, "Feeders") == strokes(expected, "Feeders")


def test_the_net_is_not_changed(tmp_path):
    net = without_coordinates(ring())
    untouched = copy.deepcopy(net)
    for result in (None, fp.reconfigure(net, apply=False)):
        save_picture(net, result, tmp_path / "picture.svg")
    assert pp.to_json(net) == pp.to_json(untouched)


@pytest.mark.parametrize("name", ["plot", "plot_voltage"])
def test_bad_arguments_are_named(name):
    picture, net = getattr(fp, name), ring()
    result = fp.reconfigure(net, apply=False)
    with pytest.raises(
        fp.ForwardError, match=r"(?s)3 problems.*ax must.*result must.*a pandapower"
    ):
        picture("net.json", "result", ax=Figure())
    with pytest.raises(fp.ForwardError, match="color_by must be one of 'feeder'"):
        fp.plot(net, color_by="voltage")
    with pytest.raises(fp.ForwardError, match="expected a pandapower net"):
        picture(result, result)
    with pytest.raises(fp.ForwardError, match=r"line: .* not those of the net that was studied"):
        picture(fp.cases.ieee13(), result)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(fp.ForwardError, match=r'pip install "\.\[plot\]"'):
        fp.plot(ring())


def test_without_axes_pyplot_gets_one_new_figure():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figures = [picture(ring()).figure for picture in (fp.plot, fp.plot_voltage)]
    assert [figure.number for figure in figures] == plt.get_fignums()[-2:]
    for figure in figures:
        plt.close(figure)


@pytest.mark.slow
def test_files_are_written_without_pyplot_and_modules_import_without_matplotlib(tmp_path):
    script = """
import sys
sys.modules["matplotlib"] = None
import forward_pp as fp
from forward_pp.pictures import save_picture
net = fp.cases.ieee13()
net.user_pf_options["numba"] = False
del sys.modules["matplotlib"]
for name in ("a.png", "a.PDF", "a.svg"):
    save_picture(net, None, name)
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert imread(tmp_path / "a.png").std() > 0.05
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")
    svg = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert "Substation" in svg and "Lowest voltage" in svg


def test_a_table_of_capacities_colours_the_buses_from_the_least_to_the_most():
    net = with_band(open_ring(8), 0.9, 1.05)
    table = fp.hosting_capacity(net, range(1, 7))
    ax = drawn(net, table)
    assert title(ax)[0] == "Hosting capacity for generation, for each bus on its own"
    assert legend(ax)[0].startswith(f"Capacity in MW: {table.capacity_mw.min():.3g} to ")
    classes = [to_hex(one.get_color()) for one in ax.get_legend().legend_handles[:5]]
    colours = [*map(to_hex, artist(ax, "Buses").get_facecolors())]
    assert colours[0] == colours[7] not in classes  # they are not in the table
    by_capacity = [classes.index(colours[bus]) for bus in table.capacity_mw.sort_values().index]
    assert by_capacity == sorted(by_capacity) and by_capacity[::5] == [0, 4]


@pytest.mark.slow
def test_one_row_is_drawn_at_its_own_open_points_also_from_a_csv_file(tmp_path):
    net = with_band(open_ring(8), 0.9, 1.05)
    fp.hosting_capacity(net, together=True, max_operations=2).to_csv(tmp_path / "row.csv")
    ax = drawn(net, row := pd.read_csv(tmp_path / "row.csv"))
    shared_mw = row.capacity_mw.iloc[0]
    assert title(ax)[0] == f"Hosting capacity, shared among the buses: {shared_mw:.4g} MW"
    assert marks(ax, "Open point") != marks(drawn(net), "Open point")


def test_placed_switches_and_hours_without_supply_are_on_the_map():
    net = open_ring(8, tie=4)
    table = fp.place_switches(net, 2)
    ax = drawn(net, table)
    assert len(marks(ax, "Remote control")) == 2
    assert {f"switch {one}" for one in table.switches[2]} <= {one.get_text() for one in labels(ax)}
    assert legend(drawn(net, fp.reliability(net)))[0].startswith("Hours without supply in a year")
    for other, cause in (
        (open_ring(2), "but not in net.switch"),
        (net, "of the tables"),
    ):
        with pytest.raises(fp.ForwardError, match=cause):
            fp.plot(other, table if other is not net else net.bus)
