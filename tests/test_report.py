import copy
import shutil
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from nets import estimate, street

import pandapower_impid as impid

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


def test_the_verdict_and_findings_come_first(visit, report, result, meas):
    page = visit(report)
    assert page.inner_text("h1").startswith(f"{(result.lines.status == 'identified').sum()} of 11 lines identified")
    assert "before you rely on this" in page.inner_text("header")
    assert "assumed_power_factor" in page.inner_text("#findings")
    sections = page.locator("main > section").evaluate_all("all => all.map(section => section.id)")
    assert [name for name in sections if name != "inspection"] == [
        "verdict",
        "findings",
        "explorer",
        "audit",
        "validation",
    ]
    given = result.validate(meas, n=0, max_snapshots=24).query("net == 'input'")
    volts = np.sqrt(np.average(given.rmse_pu**2, weights=given.readings)) * 400 / 3**0.5
    assert f"As given: {volts:.2f}" in page.inner_text("#verdict")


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
    page.click("text=Show all on the map")
    assert page.get_attribute("tr.chosen", "data-line") == str(result.audit().index.item())
    page.click("#findings button")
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


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_a_town_stays_usable(visit, tmp_path):
    net = pn.lv_schutterwald()
    one_station = copy.deepcopy(net)
    one_station.trafo["in_service"] = net.trafo.index == net.trafo.index[0]
    result = estimate(net, impid.simulate_measurements(one_station, snapshots=30))
    page = visit(path := result.report(tmp_path / "town.html"))
    assert path.stat().st_size < 2e6
    assert page.locator("#routes path").count() == 3000
    assert len(listed(page)) < 60
    page.locator("#scroller").evaluate("box => box.scrollTo(0, box.scrollHeight)")
    page.click(f"tr[data-line='{net.line.index.max()}']")
    assert page.inner_text("#detail").startswith(f"Line {net.line.index.max()} ")
    page.click("th button:text('Length')")
    page.click("th button:text('Length')")
    assert listed(page)[0] == net.line.length_km.idxmax()
