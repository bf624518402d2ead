import copy
import re
import shutil
import sys

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from nets import estimate, ohms, street

import pandapower_impid as impid
from pandapower_impid.results.data import data_of

MARKUP = "</script><img src=x onerror=\"document.title='ran'\"> & <b>Süd"
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("There is no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def visit(browser):
    """Opens a report offline, and fails on any error or request."""
    page, trouble = browser.new_page(viewport={"width": 1300, "height": 900}, offline=True), []
    page.on("pageerror", trouble.append)
    page.on("console", lambda message: trouble.append(message.text))
    page.on("request", lambda request: request.is_navigation_request() or trouble.append(request.url))

    def visit(path):
        page.goto(path.as_uri())
        return page

    yield visit
    page.close()
    assert trouble == []


@pytest.fixture(scope="module")
def meas():
    return impid.simulate_measurements(street(6), snapshots=40, voltage_std=1e-4).drop(columns="q_mvar")


@pytest.fixture(scope="module")
def result(meas):
    net = street(6)
    pp.create_std_type(net, net.std_types["line"]["main 240"] | {"r_ohm_per_km": 3.0}, MARKUP)
    pp.change_std_type(net, 2, MARKUP)
    net.name = net.line.loc[2, "name"] = net.bus.loc[0, "name"] = MARKUP
    return estimate(net, meas)


@pytest.fixture(scope="module")
def report(result, meas, tmp_path_factory):
    return result.report(tmp_path_factory.mktemp("report") / "report.html", meas=meas)


def listed(page):
    return page.locator("tr[data-line]").evaluate_all("rows => rows.map(row => Number(row.dataset.line))")


def view_width(page):
    return float(page.get_attribute("#map", "viewBox").split(",")[2])


def middle_of_halo(page):
    middle = "path.getPointAtLength(path.getTotalLength() / 2).matrixTransform(path.getScreenCTM())"
    return page.locator("#halo").evaluate(f"path => [{middle}.x, {middle}.y]")


def test_the_report_needs_no_extra_and_replaces_nothing(result, report, tmp_path, monkeypatch):
    for extra in ("geopandas", "shapely", "pyproj"):
        monkeypatch.setitem(sys.modules, extra, None)
    assert "No readings were given" in result.report(tmp_path / "plain.html").read_text("utf-8")
    with pytest.raises(impid.ImpidError, match="output_exists"):
        result.report(report)


def sections(page):
    return page.locator("main > section").evaluate_all("all => all.map(section => section.id)")


def test_what_to_do_comes_first(visit, report, result, meas):
    page = visit(report)
    assert page.inner_text("h1") == "Correct 1 record"
    assert sections(page)[:5] == ["audit", "weakest", "input", "plan", "explorer"]
    assert page.locator("#audit tbody tr").bounding_box()["y"] < 500
    assert "before you rely on this" in page.inner_text("header")
    assert "assumed_power_factor" in page.inner_text("#input")
    assert "calibrated_net.json" in page.inner_text("#plan")
    given = result.validate(meas, n=0, max_snapshots=24).query("net == 'input'")
    volts = np.sqrt(np.average(given.std_pu**2, weights=given.readings)) * 400 / 3**0.5
    assert f"as given {volts:.2f}" in page.inner_text("#summary")


def test_the_weakest_customer_is_the_one_furthest_away_in_ohms(visit, report):
    truth = street(6)
    graph = nx.Graph(
        (*ends, {"weight": r}) for *ends, r in zip(truth.line.from_bus, truth.line.to_bus, ohms(truth), strict=True)
    )
    ohm = pd.Series(nx.single_source_dijkstra_path_length(graph, 0))
    cells = visit(report).locator("#weakest tbody tr >> nth=0").locator("td").all_inner_texts()
    assert cells[0] == f"Bus {ohm.idxmax()}"
    assert float(cells[2].split()[0]) == pytest.approx(1e3 * ohm.max(), rel=0.1)


def test_clean_readings_and_right_records_give_nothing_to_do(visit, tmp_path):
    net = street(8)
    result = estimate(net, impid.simulate_measurements(net, snapshots=60, voltage_std=3e-4), length_std=0.05)
    assert "prior only" in set(result.lines.reason)
    page = visit(result.report(tmp_path / "clean.html"))
    assert page.inner_text("h1") == "No record needs correcting"
    assert not {"changes", "input", "inspection"} & set(sections(page))
    for status in page.locator("tr[data-line] td:nth-child(3)").all_inner_texts():
        word, *share = status.replace(">", "").split()
        assert (word == "identified") == (bool(share) and int(share[0]) >= 95)


def test_a_changed_line_leads_and_the_fit_is_told_in_words(visit, result, tmp_path):
    result = copy.deepcopy(result)
    time = pd.Timestamp("2026-01-08 14:15", tz="Europe/Berlin")
    changed = impid.Finding("line_changed", "warning", "The neutral rose by 0.03 ohm.", lines=(6, 4), times=(time,))
    result.findings += (changed, impid.Finding("timing", "info", "The voltages are spot values.", buses=(0,)))
    result.feeders = result.feeders.assign(resistance_factor=1.04, converged=False, earthing_ohm=np.nan, novel=1.5)
    page = visit(result.report(tmp_path / "changed.html"))
    assert page.inner_text("h1") == "Check 1 line that changed, and correct 1 record"
    assert sections(page)[0] == "changes" and "line_changed" not in page.inner_text("#input")
    assert "2026-01-08 14:15 CET" in page.inner_text("#changes")
    assert page.locator("#changes li button").all_inner_texts() == ["Line 6", "Line 4"]
    fit = page.inner_text("#fit").lower()
    assert all(words in fit for words in ("spot values", "+4.0", "not converged", "novel")) and "earthing" not in fit


def test_a_line_may_have_an_impedance_but_neither_length_nor_type(visit, result, tmp_path):
    result = copy.deepcopy(result)
    data_of(result).net.line.loc[2, "length_km"] = np.nan
    result.lines.loc[2, ["std_type", "probability", "status"]] = None, np.nan, "ambiguous"
    page = visit(result.report(tmp_path / "blank.html"))
    page.click("#audit td button")
    assert "length unknown" in page.inner_text("#audit") and "length unknown" in page.inner_text("#detail")
    assert not re.search(r"\b(nan|none|null|undefined)\b", page.inner_text("#explorer"), re.IGNORECASE)


def test_names_stay_text(visit, report):
    page = visit(report)
    page.click("#audit td button >> nth=0")
    for place in ("header", "#audit", "#lines", "#detail"):
        assert MARKUP in page.inner_text(place)
    assert page.locator("img").count() == 0
    assert page.title() == f"Cable identification: {MARKUP}"


def test_the_table_sorts_and_filters(visit, report, result):
    page = visit(report)
    assert listed(page) == list(range(11))
    page.click("th button:text('R mΩ')")
    assert listed(page) == list(result.lines.r_ohm.sort_values().index)
    page.click("th button:text('R mΩ')")
    assert listed(page) == list(result.lines.r_ohm.sort_values(ascending=False).index)
    page.fill("#search", "Service 16")
    assert set(listed(page)) == set(result.lines.index[result.lines.std_type == "service 16"])
    assert page.locator("#routes path:not(.faded)").count() == len(listed(page)) > 0
    page.fill("#search", "")
    page.check("#doubted")
    assert listed(page) == result.audit().index.tolist()
    page.click("text=Show all on the map")
    assert page.get_attribute("tr.chosen", "data-line") == str(result.audit().index.item())
    page.click("#input button")
    assert set(listed(page)) == set(street(6).line.query("to_bus % 3 == 2").index)


def test_map_and_table_follow_each_other(visit, report):
    page = visit(report)
    whole = view_width(page)
    page.click("tr[data-line='7']")
    assert view_width(page) < whole
    page.click("#zoom-all")
    page.locator("#map").scroll_into_view_if_needed()
    x, y = middle_of_halo(page)
    page.mouse.move(x, y)
    page.mouse.wheel(0, -300)
    page.wait_for_selector(f"#map:not([viewBox*=',{whole},'])")
    assert middle_of_halo(page) == pytest.approx([x, y], abs=1.5)
    page.mouse.down()
    page.mouse.move(x + 40, y - 30)
    page.mouse.up()
    assert middle_of_halo(page) == pytest.approx([x + 40, y - 30], abs=1.5)

    page.press("#scroller", "ArrowDown")
    assert page.get_attribute("tr.chosen", "data-line") == "8"
    page.click("#zoom-all")
    x, y = middle_of_halo(page)
    page.press("#scroller", "ArrowUp")
    page.click("#zoom-all")
    page.mouse.click(x + 3, y + 3)
    assert page.get_attribute("tr.chosen", "data-line") == "8"
    page.click("[data-by=record]")
    assert "doubted (" in page.inner_text("#legend")


def test_a_narrow_window_needs_no_sideways_scrolling(visit, report):
    page = visit(report)
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    cut_off = "all => all.filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.textContent)"
    assert page.locator("td, .sheet, #scroller").evaluate_all(cut_off) == []


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_a_town_stays_usable(visit, tmp_path):
    net = pn.lv_schutterwald()
    one_station = copy.deepcopy(net)
    one_station.trafo["in_service"] = net.trafo.index == net.trafo.index[0]
    result = estimate(net, impid.simulate_measurements(one_station, snapshots=30))
    page = visit(path := result.report(tmp_path / "town.html"))
    assert path.stat().st_size < 2e6
    assert page.locator("#routes path").count() == 3000
    assert listed(page) == sorted(net.line.index)[:50]
    page.click("#page-on")
    assert listed(page) == sorted(net.line.index)[50:100]
    page.click("th button:text('Length')")
    page.click("th button:text('Length')")
    assert listed(page)[0] == net.line.length_km.idxmax()

    fitted, other = net.trafo.lv_bus.iloc[:2]
    page.select_option("#station", str(other))
    assert set(result.lines.root_bus[listed(page)]) == {other}
    assert page.locator("#weakest tr:visible").count() == 0
    assert f"at bus {other} " in page.inner_text("#input")
    page.select_option("#station", str(fitted))
    assert page.locator("#weakest tbody tr:visible").count() == 5
    assert page.locator("#routes path:not(.faded)").count() == (result.lines.root_bus == fitted).sum()
    page.click("[data-by=impedance]")
    assert "Resistance from the station" in page.inner_text("#legend")
