"""The report: what it says, read from its HTML, and what it does, in Chromium if there is one."""

import copy
import json
import re
import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from lxml import html
from nets import open_ring, replay, ring, runpp_loss, with_band, with_bays
from pandapower.control import DiscreteTapControl
from playwright.sync_api import sync_playwright

import forward_pp as fp
from forward_pp._words import Elements
from forward_pp.result import answer_of
from forward_pp.views.report.plain import plain_words, with_names

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
HOSTILE = "</script><b>"
# Where plotly has drawn the ring around the chosen switch.
RING = "[...document.querySelectorAll('#map .point')].filter(one => one.getBBox().width > 30)"


def street():
    """A ring of six stations along a street, which is best opened in its middle."""
    net = with_band(open_ring())
    net.bus["name"] = ["Works", "Mill", "Ford", "Church", "School", "Farm"]
    net.bus["geo"] = [
        json.dumps({"type": "Point", "coordinates": place})
        for place in ([0, 0], [0, 100], [100, 100], [200, 100], [200, 0], [100, 0])
    ]
    net.line["name"] = [f"K{line}" for line in net.line.index]
    net.switch["name"] = [f"S{switch}" for switch in net.switch.index]
    return net


@pytest.fixture
def read(tmp_path):
    def read(result):
        result.report(tmp_path / "report.html")
        return html.fromstring((tmp_path / "report.html").read_bytes())

    return read


def text(element):
    return " ".join(element.text_content().split())


def steps(page):
    return [[text(cell) for cell in row] for row in page.find_class("step")]


def table(page, title):
    rows = page.xpath(f"//h2[.='{title}']/following-sibling::div[1]//tbody/tr")
    return [[text(cell) for cell in row] for row in rows]


def items(page, title):
    return [text(item) for item in page.xpath(f"//h3[.='{title}']/following-sibling::ul[1]/li")]


def verdict(page):
    return text(page.find_class("verdict")[0])


def test_the_plan_names_each_switch_its_station_and_its_cable(read):
    net = street()
    result = fp.reconfigure(net, apply=False)
    page, solved = read(result), replay(net, result.operations)
    assert len(steps(page)) == 2
    for row, (step, after) in zip(steps(page), solved, strict=True):
        switch = net.switch.loc[step.element_index]
        line = net.line.loc[switch.element]
        here, there = net.bus.name[[switch.bus, line.from_bus + line.to_bus - switch.bus]]
        assert row[1].startswith(
            f"{step.action.capitalize()} switch {switch['name']} at station {here}, "
            f"on cable {line['name']} towards station {there}."
        )
        assert float(row[2]) == pytest.approx(1000 * after.res_line.pl_mw.sum(), abs=0.006)
        assert float(row[3]) == pytest.approx(after.res_bus.vm_pu.min(), abs=6e-5)
    assert verdict(page) == "Limits: all met. Confirmed by pandapower."
    assert items(page, "Not checked")[0].startswith("protection settings")
    assert [row[:2] for row in table(page, "Feeders")] == [["K0", "5 → 2"], ["K5", "0 → 3"]]


def test_lines_that_switch_and_bays_without_names_are_put_in_words(read):
    net = ring()
    net.line.loc[5, "in_service"] = False
    assert steps(read(fp.reconfigure(net, apply=False)))[0][1].startswith(
        "Close line 5 between bus 5 and bus 0. put into service"
    )
    [first, _] = steps(read(fp.reconfigure(with_bays(net))))
    assert re.match(r"Close switch \d+ at bus [05], on line 5\.", first[1])


def test_voltage_limits_are_given_for_each_voltage_level(read):
    net = street()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    low = pp.create_bus(net, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer(net, 2, low, "0.4 MVA 20/0.4 kV")
    net.bus.loc[1, "min_vm_pu"] = 0.96
    assert (
        "At 0.4 kV: at least 0.9 p.u., at most 1.1 p.u. · At 20 kV: a lower limit between 0.95 "
        "and 0.96 p.u. (depending on the bus), at most 1.05 p.u."
    ) in [text(one) for one in read(fp.reconfigure(net)).iter("dd")]


def test_the_verdict_hides_nothing_that_the_result_says(read):
    net = street()
    net.bus["min_vm_pu"], net.line.loc[1, "max_i_ka"] = 0.999, np.nan
    result = fp.reconfigure(net)
    page = read(result)
    assert verdict(page).startswith(f"Limits broken: {len(result.violations)}.")
    assert items(page, "Not checked")[:-1] == [
        "loading of line K1, as the rated current is not set"
    ]
    assert result.notes and set(map(plain_words, result.notes)) <= {
        *items(page, "Notes"),
        *items(page, "Take care"),
    }
    low = net.res_bus.vm_pu[net.res_bus.vm_pu < 0.999].sort_values()
    assert [(row[1], row[4]) for row in table(page, "Broken limits")] == [
        (net.bus.name[bus], f"{vm_pu:.5f} p.u.") for bus, vm_pu in low.items()
    ]


def test_a_restoration_shows_who_stays_dark_and_planned_work_what_is_switched_out(read):
    page = read(fp.restore(street(), buses="Ford"))
    assert text(page.find(".//h1")) == "Restoration: the grid of Works"
    assert text(page.find_class("headlines")[0]).startswith("Restored: 3 of 4 MW · 1 MW unserved")
    assert verdict(page).startswith("Unserved: 1 MW (1 customer) is WITHOUT SUPPLY, at bus Ford")
    assert table(page, "Without supply") == [["bus 2", "Ford", "1"]]
    page = read(fp.isolate(street(), "K2"))
    assert "Work on line K2" in " ".join(page.find(".//dl").itertext())
    assert [row[1].split()[0] for row in steps(page)] == ["Close", "Open", "Open"]


def test_generators_to_hold_back_are_listed(read, named):
    net = named("case33bw")
    net.bus.loc[1:, "max_vm_pu"] = 1.05
    pp.create_sgen(net, 6, p_mw=4.5, q_mvar=1.5, name="solar park")
    result = fp.restore(net, lines=[5])
    mw = result.curtailed.allowed_mw[0]
    assert "reactive power reduced in proportion" in " ".join(result.notes)
    assert table(read(result), "Generators to keep off or curtail") == [
        ["generator 0", "solar park", "4.5 MW, 1.5 Mvar", "0 MW", f"{mw:.4g} MW, {mw / 3:.4g} Mvar"]
    ]


def test_generators_that_have_only_tripped_are_listed_too_and_the_isolation_is_marked(read):
    net = street()
    pp.create_sgens(net, [1, 2, 4], [0.1, 0.2, 0.3], name=["spared", "inside", "tripped"])
    page = read(fp.restore(net, buses="Ford"))
    assert table(page, "Generators to keep off or curtail") == [
        ["generator 1", "inside", "0.2 MW", "0 MW", "0 MW"],
        ["generator 2", "tripped", "0.3 MW", "0 MW", "0.3 MW"],
    ]
    rows = [text(row) for row in page.xpath("//section[@id='plan']//tbody/tr")]
    assert rows[2] == "The fault is now isolated. The dead section is bus Ford."
    assert "it has tripped" in rows[3] and rows[5].startswith("Now reconnect the generators")


def test_a_section_has_a_list_of_the_generators_that_could_feed_it(read):
    net = street()
    pp.create_sgens(net, [2, 2, 3], [0.2, 0.0, 0.2], name=["running", "idle", "outside"])
    result = fp.isolate(net, buses="Ford")
    assert "Disconnect sgen 0 (running), 1 (idle) before work" in " ".join(result.notes)
    page = read(result)
    assert "disconnect the 2 generators" in text(page.find_class("milestone")[0])
    listed = [row[:2] for row in table(page, "Generators to disconnect")]
    assert listed == [["generator running", "bus Ford"], ["generator idle", "bus Ford"]]


def test_names_that_several_elements_share_are_told_apart(read):
    net = street()
    net.line["name"], net.bus.loc[1:, "name"] = "Cable", "B"
    result = fp.reconfigure(net)
    page = read(result)
    assert (
        "at station B (bus 5), on cable Cable (line 5) towards station Works" in steps(page)[0][1]
    )
    assert result.operations.location[1].startswith("station B (bus 5), cable Cable (line 5)")
    assert [row[0] for row in table(page, "Feeders")] == ["Cable (line 0)", "Cable (line 5)"]


@pytest.mark.slow
def test_the_opfs_set_points_lead_to_its_figures(read, named):
    net = named("case33bw")
    limits = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgen(net, 17, 0.4, scaling=0.5, name="CHP", controllable=True, **limits)
    result = fp.runopp(net)
    [row] = table(read(result), "Set points")
    assert row == ["sgen 0", "CHP", "Active power", "0.2000 MW", "1.0000 MW"]
    net.sgen[["p_mw", "scaling"]] = 1.0
    assert runpp_loss(net) == pytest.approx(result.loss_mw, abs=1e-5)


def test_parallel_transformers_are_named_in_the_step_and_in_the_verdict(read):
    net = street()
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    for bus, name in ((0, "T1"), (5, "T2")):
        pp.create_transformer(net, high, bus, "25 MVA 110/20 kV", name=name)
    net.switch["closed"] = ~net.switch.element.isin([4, 5])
    page = read(fp.reconfigure(net))
    assert ["Parallels transformer T1 and transformer T2" in row[1] for row in steps(page)][
        -2:
    ] == [
        True,
        False,
    ]
    assert any("raise the fault level" in one for one in items(page, "Take care"))
    net.switch["closed"] = ~net.switch.element.isin([4, 5])
    pp.create_switch(net, 0, 5, "b")
    page = read(fp.reconfigure(net))
    assert steps(page) and "parallel" not in " ".join(items(page, "Take care"))


def test_messages_get_the_names_of_their_indices():
    grid = answer_of(fp.reconfigure(street())).grid
    words = (
        "1.5 MW at ",
        Elements.of("bus", [1, 2, 3, 4], 2),
        "; ",
        Elements.of("line", [2]),
        ": bus 3",
    )
    assert with_names(grid, words) == "1.5 MW at bus Mill, Ford and 2 more; line K2: bus 3"


def test_taps_the_objective_and_unconfirmed_steps_are_shown(read, named):
    net = named("mv_oberrhein")
    DiscreteTapControl(net, 114, vm_lower_pu=0.97, vm_upper_pu=0.99)
    given = copy.deepcopy(net)
    pp.runpp(given, run_control=True)
    result = fp.reconfigure(net, objective={"loss": 1000, "operations": 1}, run_control=True)
    page = read(result)
    taps = [f"{one.trafo.tap_pos[114]:g}" for one in (given, net)]
    assert table(page, "Before and after")[-1] == [
        "Tap of HV/MV Transformer 0 (-2 in the net, until its controller is run)",
        *taps,
    ]
    assert "Loss at 1000 per MW + Operations at 1 per operation" in text(page.find(".//dl"))
    assert [row[2][-1] != "*" for row in steps(page)] == result.operations.confirmed.tolist()
    assert not result.operations.confirmed.all()


def test_profiles_and_a_start_without_a_power_flow(read):
    net = street()
    p_mw = pd.DataFrame([net.load.p_mw, 28 * net.load.p_mw], ["night", "day"])
    page = read(fp.reconfigure(net, profiles={("load", "p_mw"): p_mw}, apply=False))
    assert "in 1 of 2 load cases" in verdict(page)
    assert all("in load case day" in row[2] for row in table(page, "Broken limits"))
    net.load["p_mw"] *= 28
    assert table(read(fp.reconfigure(net)), "Before and after")[0][:2] == ["Loss", "no solution"]


@pytest.mark.parametrize(
    ("name", "cause"), [("plan.pdf", ".html"), ("nowhere/plan.html", "does not exist"), (3, "int")]
)
def test_a_bad_path_is_named_and_nothing_is_written(tmp_path, monkeypatch, name, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(fp.ForwardError, match=cause):
        fp.reconfigure(street()).report(name)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def browse(tmp_path):
    """Open a result's report. Afterwards, there must have been no error and no request."""
    if not CHROMIUM:
        pytest.skip("there is no Chromium on the PATH")
    file, trouble = tmp_path / "report.html", []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        page.on(
            "console", lambda one: one.type in ("error", "warning") and trouble.append(one.text)
        )
        page.on("pageerror", trouble.append)
        page.on("request", lambda one: one.url != file.as_uri() and trouble.append(one.url))

        def browse(result):
            result.report(file)
            page.goto(file.as_uri())
            page.locator("#map").scroll_into_view_if_needed()
            return page

        yield browse
    assert trouble == []


def centres(page, elements):
    script = f"{elements}.map(one => one.getBoundingClientRect())"
    return [
        (box["x"] + box["width"] / 2, box["y"] + box["height"] / 2) for box in page.evaluate(script)
    ]


def tip_at(page, x, y):
    page.mouse.move(x, y)
    return page.locator("#tip").inner_text()


@pytest.mark.slow
def test_in_a_browser(browse):
    net = street()
    net.name = net.bus.at[0, "name"] = net.bus.at[5, "name"] = net.line.at[5, "name"] = HOSTILE
    net.bus.at[1, "name"] = "<!--<script> &amp; $a$"
    result = fp.reconfigure(net)
    page = browse(result)
    assert page.title() == f"Reconfiguration: {HOSTILE}"
    assert f"station {HOSTILE}" in page.locator(".step").first.inner_text()
    assert f"Feeder: {HOSTILE}" in page.locator("#legend").inner_text()
    on_the_map = page.locator("#map .annotation-text").all_text_contents()
    assert {HOSTILE, net.bus.name[1], "1", "2"} <= set(on_the_map)
    assert page.locator("b").count() == 0

    assert centres(page, RING) == []
    for step in result.operations.itertuples():
        page.locator(".step").nth(step.Index - 1).click()
        [ring_at] = centres(page, RING)
        assert tip_at(page, *ring_at).startswith(f"{step.name}\n")
    page.keyboard.press("ArrowUp")
    assert page.locator(".step[aria-current] .badge").inner_text() == "1"
    [(x, y)] = centres(page, RING)
    # That switch is on the cable along the bottom, between the slack on the left and bus 5.
    tips = [
        tip_at(page, across, y).split("\n")[0] for across in range(int(x) - 270, int(x) + 80, 7)
    ]
    assert {f"bus 5 ({HOSTILE})", f"line 5 ({HOSTILE})"} <= set(tips)

    page.mouse.move(x, y - 100)
    page.mouse.down()
    page.mouse.move(x + 40, y - 130, steps=3)
    page.mouse.up()
    assert centres(page, RING)[0] == pytest.approx((x + 40, y - 30), abs=2)
    page.mouse.wheel(0, -300)
    page.wait_for_function("camera.zoom > 1")
    assert tip_at(page, *centres(page, RING)[0]).startswith("S5\n")
    page.click("#whole")
    page.select_option("#colour-by", "loading")
    assert "Loading: 0–20 %" in page.locator("#legend").inner_text()


@pytest.mark.slow
def test_a_large_report_is_small_and_prints_on_a4(browse, named, tmp_path):
    result = fp.reconfigure(named("lv_schutterwald"))
    page = browse(result)
    assert (tmp_path / "report.html").stat().st_size < 8e6
    page.locator(".step").last.click()
    last = result.operations.element_index.iloc[-1]
    assert f"switch {last}\n" in tip_at(page, *centres(page, RING)[0])

    width, height = re.search(
        rb"/MediaBox \[0 0 (\S+) (\S+)\]", page.pdf(prefer_css_page_size=True)
    ).groups()
    assert (float(width), float(height)) == pytest.approx((595, 842), abs=1.5)
    printable = int((210 - 2 * 14) / 25.4 * 96)
    page.emulate_media(media="print")
    page.set_viewport_size({"width": printable, "height": 1000})
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.evaluate("document.documentElement.scrollWidth") <= printable
    numbers = set(page.locator("#map .annotation-text").all_text_contents())
    assert numbers >= set(map(str, result.operations.index))
