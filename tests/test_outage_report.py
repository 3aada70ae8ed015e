"""The report of an outage study, against its table and pandapower, and in Chromium."""

import json
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from lxml import html
from pandapower.topology import unsupplied_buses
from playwright.sync_api import sync_playwright
from test_control_room import substation
from test_report import CHROMIUM, HOSTILE, centres, steps, street, text, tip_at

import forward_pp as fp
from forward_pp.views.report.outage_page import write_outage_report
from forward_pp.views.report.plain import plain_words
from forward_pp.views.tables import outages_as_text

RING = "[...document.querySelectorAll('#map .point')].filter(one => one.style.strokeWidth == '4px')"


@pytest.fixture
def read(tmp_path):
    def read(net, table):
        write_outage_report(net, table, tmp_path / "outages.html")
        return html.fromstring((tmp_path / "outages.html").read_bytes())

    return read


def totals(page):
    return [int(text(one)) for one in page.xpath("//dl[@id='totals']/dd")]


def items(page, name):
    return [text(one) for one in page.xpath(f"//ul[@id='{name}']/li")]


def drawn(page):
    return json.loads(page.get_element_by_id("map-data").text)


def legend(page):
    names = (one["name"] for one in drawn(page)["views"]["feeder"]["legend"])
    return [name for name in names if "outage" in name]


def test_the_page_says_what_the_table_says(read, named):
    net = named("case33bw")
    table = fp.outage_study(net)
    page, dark = read(net, table), table[table.unserved_mw > 0]
    dark = dark.sort_values("unserved_mw", ascending=False)
    assert totals(page) == [37, 3, 0, 0, table.confirmed.sum()]
    columns = ["load_tripped_mw", "load_lost_mw", "load_restored_mw", "unserved_mw", "operations"]
    for row, note, (line, one) in zip(
        steps(page), items(page, "notes"), dark.iterrows(), strict=True
    ):
        assert row[1] == f"line {line}"
        assert [float(cell.rstrip("*")) for cell in row[2:7]] == pytest.approx(
            [*one[columns]], rel=1e-3
        )
        assert row[5].endswith("*") != one.confirmed
        assert row[7].lower() == plain_words(one.binding_limit).lower()
        assert note == f"line {line}: {plain_words(one.notes)}"
    assert set(items(page, "unchecked")[:-1]) == {*map(plain_words, table.unchecked)} - {""}
    assert drawn(page)["stepBranches"] == [[line] for line in dark.index]
    assert legend(page) == ["Line whose outage leaves load unsupplied"]
    words = " ".join(page.xpath("//body//text()[not(ancestor::script)]"))
    assert not re.findall(r"\w+_\w+", words)


def test_without_ties_every_line_is_listed_with_the_load_that_pandapower_finds_behind_it(
    read, named
):
    net = named("case33bw")
    net.line = net.line[net.line.in_service]
    net.line.index = 100 - net.line.index
    rows = steps(read(net, fp.outage_study(net)))
    assert len(rows) == 32
    unserved = [float(row[5].rstrip("*")) for row in rows]
    assert unserved == sorted(unserved, reverse=True)
    for row, mw in zip(rows, unserved, strict=True):
        net.line["in_service"] = net.line.index != int(row[1].split()[1])
        behind = net.load.p_mw[net.load.bus.isin(unsupplied_buses(net))].sum()
        assert mw == pytest.approx(behind, rel=1e-3)


def test_a_broken_limit_is_given_with_pandapowers_figures(read):
    net = street()
    net.bus["min_vm_pu"] = 0.999
    page = read(net, fp.outage_study(net, index=[5]))
    pp.runpp(net)  # line 5 is open already
    [row] = steps(page)
    assert totals(page) == [1, 0, 1, 0, 1]
    assert f"voltage is {net.res_bus.vm_pu.min():.4f} p.u." in row[7]
    assert f"loading is {net.res_line.loading_percent.max():.1f} %" in row[7]
    assert "breaks limits before any outage" in text(page.find(".//section"))
    assert legend(page) == ["Line whose outage breaks a limit"]


def test_an_outage_that_failed_is_listed_with_its_error(read, monkeypatch):
    from forward_pp.studies import outages

    def restored(restorer, outage, *task, real=outages.restored):
        if outage.nodes.tolist() == [1]:
            raise fp.ForwardError(f"no way past {HOSTILE}")
        return real(restorer, outage, *task)

    monkeypatch.setattr(outages, "restored", restored)
    net = street()
    page = read(net, fp.outage_study(net, element="bus", index=[1, 2]))
    assert totals(page) == [2, 1, 0, 1, 1]
    assert steps(page)[1][1:] == [
        "bus Mill",
        *"–" * 5,
        f"This outage could not be calculated: no way past {HOSTILE}",
    ]
    assert legend(page)[1] == "Bus whose outage could not be calculated"


def test_buses_are_marked_where_they_are(read):
    net = street()
    page = read(net, fp.outage_study(net, element="bus", index=["Ford", "Works"]))
    assert [(row[1], row[5]) for row in steps(page)] == [
        ("bus Works", "5"),
        ("bus Ford", "1"),
    ]
    data = drawn(page)
    assert data["steps"] == [data["nodes"][0], data["nodes"][2]]
    assert data["views"]["feeder"]["marks"][-1]["points"] == data["steps"]
    assert legend(page) == ["Bus whose outage leaves load unsupplied"]


def test_transformers_with_two_and_three_windings(read):
    net = street()
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    middle, low = pp.create_buses(net, 2, [20.0, 10.0])
    pp.create_load(net, low, 7.0)
    pp.create_transformer(net, high, 0, "25 MVA 110/20 kV", name="T1")
    pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV", name="T2")
    pp.create_switch(net, high, 0, "t")
    pp.create_switch(net, high, 0, "t3")
    page = read(net, fp.outage_study(net, element="trafo"))
    assert [(row[1], row[5]) for row in steps(page)] == [
        ("transformer T2", "7"),
        ("transformer T1", "5"),
    ]
    data = drawn(page)
    tips = [[data["branchTips"][one].split("\n")[0] for one in own] for own in data["stepBranches"]]
    assert tips == [["transformer 0 (T2)"] * 3, ["transformer 0 (T1)"]]
    assert legend(page) == ["Transformer whose outage leaves load unsupplied"]


def test_nothing_studied_is_not_called_safe(read):
    net = street()
    page = read(net, fp.outage_study(net, index=[]))
    assert totals(page) == [0] * 5 and not steps(page) and not page.find_class("good")
    assert "No outage was studied." in text(page.get_element_by_id("outages"))
    page = read(net, fp.outage_study(net))
    assert totals(page)[:4] == [6, 0, 0, 0] and not steps(page) and page.find_class("good")


def test_an_outage_that_only_holds_generators_back_is_named(read, named):
    net = named("case33bw")
    net.bus.loc[1:, "max_vm_pu"] = 1.05
    pp.create_sgen(net, 6, p_mw=4.5, q_mvar=1.5)
    page = read(net, fp.outage_study(net, index=[5]))
    assert not steps(page)
    assert "curtailing generators: line 5." in text(page.find(".//section"))


def test_the_summary_and_the_page_hide_no_remark_of_the_table(read, named):
    net = named("case33bw")
    net.bus["min_vm_nminus1_pu"], net.bus.loc[1:, "min_vm_pu"] = 0.915, 0.95
    pp.create_sgen(net, 6, p_mw=0.1)
    table = fp.outage_study(net, index=[0, 5, 35])
    reasons = [f"reason {count}" for count in range(7)]
    table["unchecked"] = ["; ".join(reasons[:count]) for count in (6, 7, 6)]
    summary = outages_as_text(table, has_load_cases=False).splitlines()
    assert [line for line in summary if "Not checked" in line] == [
        *(f"Not checked: {one}." for one in reasons[:6]),
        "For line 5: Not checked: reason 6.",
    ]
    assert "The net's N-1 limits are applied in place of its normal ones." in summary
    assert "For line 35: Limits were broken before the fault too." in summary
    page = read(net, table)
    assert items(page, "unchecked")[:-1] == reasons and items(page, "other-notes")
    assert {*items(page, "notes"), *items(page, "other-notes")} == {
        f"line {line}: {plain_words(notes)}" for line, notes in table.notes.items()
    }


def test_a_bad_path_or_another_net_writes_nothing(tmp_path):
    net, file = street(), tmp_path / "outages.html"
    table = fp.outage_study(net, element="bus", index=[2])
    with pytest.raises(fp.ForwardError, match=r"\.html"):
        write_outage_report(net, table, tmp_path / "outages.pdf")
    file.write_text("earlier")
    with pytest.raises(fp.ForwardError, match="bus 9 is not in this net"):
        write_outage_report(net, table.assign(element_index=9), file)
    assert [*tmp_path.iterdir()] == [file] and file.read_text() == "earlier"


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM, reason="there is no Chromium on the PATH")
def test_in_a_browser(tmp_path):
    net, file, trouble = street(), tmp_path / "outages.html", []
    net.name = net.bus.at[2, "name"] = net.line.at[2, "name"] = HOSTILE
    net.line.loc[5, "max_i_ka"] = 0.001  # so that the tie can carry nothing
    table = pd.concat(
        [fp.outage_study(net, index=[2, 4]), fp.outage_study(net, element="bus", index=[2])]
    )
    write_outage_report(net, table, file)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        page.on(
            "console", lambda one: one.type in ("error", "warning") and trouble.append(one.text)
        )
        page.on("pageerror", trouble.append)
        page.on("request", lambda one: one.url != file.as_uri() and trouble.append(one.url))
        page.goto(file.as_uri())
        assert page.title() == f"Outage study: {HOSTILE}"
        assert page.locator("b").count() == 0
        assert "Line whose outage leaves load unsupplied" in page.locator("#legend").inner_text()
        assert centres(page, RING) == []
        listed = ("bus", 2, HOSTILE), ("line", 2, HOSTILE), ("line", 4, "K4")
        for at, (kind, index, name) in enumerate(listed):
            row = page.locator(".step").nth(at)
            row.click()
            assert row.locator("td").nth(1).inner_text() == f"{kind} {name}"
            [ring_at] = centres(page, RING)
            assert tip_at(page, *ring_at).startswith(f"{kind} {index} ({name})")

        size = re.search(rb"/MediaBox \[0 0 (\S+) (\S+)\]", page.pdf(prefer_css_page_size=True))
        assert [*map(float, size.groups())] == pytest.approx([595, 842], abs=1.5)
        printable = int((210 - 2 * 14) / 25.4 * 96)
        page.emulate_media(media="print")
        page.set_viewport_size({"width": printable, "height": 1000})
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.evaluate("document.documentElement.scrollWidth") <= printable
    assert trouble == []


def test_with_load_cases_the_peak_stands_beside_the_mean_and_the_limits_are_stated(named, tmp_path):
    net = named("case33bw")
    p_mw = pd.DataFrame([0.2 * net.load.p_mw, net.load.p_mw], ["night", "day"])
    profiles = {("load", "p_mw"): p_mw}
    table = fp.outage_study(net, index=[0, 5], profiles=profiles)
    assert table.unserved_mw.tolist() == pytest.approx([p_mw.sum(axis=1).mean(), 0])
    assert table.max_unserved_mw.tolist() == pytest.approx([net.load.p_mw.sum(), 0])
    write_outage_report(net, table, tmp_path / "outages.html", profiles=profiles)
    page = html.fromstring((tmp_path / "outages.html").read_bytes())
    terms = text(page.get_element_by_id("terms"))
    assert "at least 0.9 p.u." in terms and "night, day" in terms
    assert "Peak unserved" in text(page.get_element_by_id("outages"))


def test_plain_words_leave_the_names_of_elements_as_they_are():
    text = "sgen 1 (Old trafo 2 (runpp)), and trafo 3"
    assert plain_words(text) == "generator 1 (Old trafo 2 (runpp)), and transformer 3"


def parallel_transformers():
    """Either transformer alone is overloaded, until one of the two loads is shed."""
    net = substation(p_mw=24.0)
    net.switch["closed"] = True
    return net


def test_a_violation_that_lasts_until_load_is_shed_is_told_everywhere(read):
    table = fp.outage_study(net := parallel_transformers(), element="trafo")
    tripped = parallel_transformers()
    tripped.trafo.loc[0, "in_service"] = False
    pp.runpp(tripped)
    words = f"1 is loaded to {tripped.res_trafo.loading_percent[1]:.5g} % (limit 100 %)"
    assert table.feasible.all() and table.broken_once_isolated[0] == f"trafo {words}"
    summary, page = outages_as_text(table, has_load_cases=False), read(net, table)
    assert "break a limit until their plan relieves it: 2" in summary and words in summary
    assert totals(page)[2] == 2
    assert f"Until the plan relieves it, transformer {words}." in text(
        page.get_element_by_id("outages")
    )
    plan = fp.restore(net, trafos=[0], apply=False).operations
    assert plan.warning[1].startswith("leaves a temporary violation: trafo 1")
    net.load["p_mw"] = 8.0
    assert (fp.outage_study(net, element="trafo").broken_once_isolated == "").all()


def test_a_row_with_steps_that_nothing_has_checked_says_so(named):
    table = fp.outage_study(named("case33bw"), index=[1, 14])
    assert (table.operations - table.isolating_operations > 1).tolist() == [True, False]
    assert table.notes.str.contains("final state were not checked").tolist() == [True, False]
    assert "For line 1: The steps between the isolation" in outages_as_text(
        table, has_load_cases=False
    )


def test_so_is_a_violation_that_lasts_until_generators_are_curtailed():
    (net := parallel_transformers()).load["p_mw"] = 0.1
    pp.create_sgens(net, [1, 2], 24.0)
    [row] = fp.outage_study(net, element="trafo", index=[0]).itertuples()
    net.trafo.loc[0, "in_service"] = False
    pp.runpp(net)
    assert row.feasible and row.curtailed_mw > 0
    assert f"loaded to {net.res_trafo.loading_percent[1]:.5g} %" in row.broken_once_isolated


@pytest.mark.slow
@pytest.mark.parametrize("load_cases", [0, 60])
def test_a_row_says_the_same_whether_or_not_pandapower_has_confirmed_it(named, load_cases):
    net = named("case33bw")
    net.bus.loc[1:, ["min_vm_pu", "min_vm_nminus1_pu"]] = 0.912, 0.85
    net.load.loc[16, "p_mw"] += 0.3
    pp.create_sgen(net, 17, p_mw=0.3)  # the feeder's end depends on it
    p_mw = np.random.default_rng(0).uniform(0.5, 1, (load_cases, 32)) * net.load.p_mw.to_numpy()
    profiles = {("load", "p_mw"): pd.DataFrame(p_mw)} if load_cases else None
    table = fp.outage_study(net, index=range(1, 33, 2), profiles=profiles)
    assert table.notes[~table.confirmed].str.contains("The result breaks").any()
    for line in table.index[~table.confirmed]:
        [alone] = fp.outage_study(net, index=[line], profiles=profiles).itertuples()
        assert alone.confirmed and alone.notes == table.notes[line]
        assert alone.broken_once_isolated == table.broken_once_isolated[line]
