import contextlib
import copy
import json
import sqlite3
import sys
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import shapely
from layers import ORIGIN, UTM, convert, street
from nets import codes, estimate

import pandapower_impid as impid
from pandapower_impid.adapters.geodata import drawn_lengths_km, layout
from pandapower_impid.plotting.legends import RED


@pytest.fixture(scope="module")
def result():
    """From layers to a result; the record of the second service is wrong."""
    layers = street()
    layers["cables"]["type"] = ["NAYY 4x150 SE", "NAYY 4x50 SE", "NAYY 4x150 SE"]
    net = convert(**layers)
    truth = copy.deepcopy(net)
    pp.change_std_type(truth, 4, "NAYY 4x50 SE")
    return estimate(net, impid.simulate_measurements(truth, snapshots=20))


def with_net(result, change):
    result = copy.deepcopy(result)
    change(result._data.net)
    return result


def test_a_net_from_layers_is_estimated_and_returns_to_its_place(result):
    table = result.to_geodataframe()
    assert table.crs == UTM
    assert list(table.std_type) == ["NAYY 4x150 SE"] * 3 + ["NAYY 4x50 SE"] * 2
    assert list(table.name[table.doubted]) == ["S2"]
    np.testing.assert_allclose(table.geometry[3].coords - ORIGIN, [[30, 0], [30, 20]], atol=1e-3)


@pytest.mark.filterwarnings("ignore:More than one layer")
@pytest.mark.parametrize(("name", "crs"), [("lines.gpkg", UTM), ("Lines.GeoJSON", "EPSG:4326")])
def test_a_written_layer_reads_back(result, tmp_path, name, crs):
    layer = gpd.read_file(result.write_layer(tmp_path / name))
    assert layer.crs == crs
    assert list(layer.line) == list(result.lines.index)
    np.testing.assert_allclose(layer.r_ohm, result.lines.r_ohm)
    assert layer.to_crs(UTM).geom_equals_exact(result.to_geodataframe().geometry, 0.002).all()
    with pytest.raises(impid.ImpidError, match="output_exists"):
        result.write_layer(tmp_path / name)
    result.write_layer(tmp_path / name, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_geopackage_holds_customers_stations_and_findings_in_their_places(result, tmp_path):
    result = with_net(result, lambda net: net.bus.__setitem__("geo", [None] * len(net.bus)))
    result.findings = (
        impid.Finding("both", "warning", "=1 & <2>", buses=(0,), lines=(3,)),
        impid.Finding("nowhere", "info", "No place."),
    )
    note = {"code": "loose_point", "severity": "warning", "layer": "joints", "feature": "J", "detail": "9 m off"}
    result._data.net["gis_findings"] = pd.DataFrame([note | {"x": ORIGIN[0] + 5, "y": ORIGIN[1] + 9}])
    path = result.write_layer(tmp_path / "grid.gpkg", crs="EPSG:4326")
    customers, stations, findings = (gpd.read_file(path, layer=name) for name in ("customers", "stations", "findings"))

    def metres(points):
        return shapely.get_coordinates(points.to_crs(UTM).geometry) - ORIGIN

    customers = customers.sort_values("customers")
    assert list(customers.customers) == ["007", "008", "009"] and customers.metered.all()
    np.testing.assert_allclose(metres(customers), [[30, 20], [70, -15], [100, 0]], atol=1e-3)
    np.testing.assert_allclose(
        1e3 * customers.r_ohm, [30 * 0.208 + 20 * 0.642, 70 * 0.208 + 15 * 0.642, 20.8], rtol=0.01
    )
    assert list(stations.loc[0, ["name", "lines", "doubted"]]) == ["T", 5, 1]
    assert list(zip(findings.code, findings.name, strict=True)) == [
        ("both", "S1"),
        ("both", "T"),
        ("nowhere", ""),
        ("loose_point", "J"),
    ]
    assert findings.message[0] == "=1 & <2>" and "joint J (9 m off)" in findings.message[3]
    np.testing.assert_allclose(metres(findings), [[30, 10], [0, 0], [5, 9]], atol=1e-3)


def test_each_layer_has_a_default_style_and_each_line_its_colour(result, tmp_path):
    result = copy.deepcopy(result)
    result.findings = ()
    result._data.net.pop("gis_findings")
    path = result.write_layer(tmp_path / "grid.gpkg")
    assert gpd.list_layers(path).values.tolist()[:4] == [
        ["lines", "LineString"],
        *([name, "Point"] for name in ("customers", "stations", "findings")),
    ]
    with contextlib.closing(sqlite3.connect(path)) as database:
        query = "SELECT * FROM layer_styles JOIN gpkg_geometry_columns ON table_name = f_table_name"
        styles = pd.read_sql(f"{query} AND column_name = f_geometry_column WHERE f_table_schema = ''", database)
    assert list(styles.f_table_name[styles.useAsDefault == 1]) == ["lines", "customers", "stations", "findings"]
    lines, colours = gpd.read_file(path, layer="lines"), []
    for qml in styles[styles.f_table_name == "lines"].sort_values("useAsDefault").styleQML:
        renderer = ElementTree.fromstring(qml).find("renderer-v2")
        symbols = {category.get("value"): category.get("symbol") for category in renderer.iter("category")}
        found = [
            f".//symbol[@name='{symbols[value]}']//Option[@name='line_color']" for value in lines[renderer.get("attr")]
        ]
        colours.append([renderer.find(option).get("value") for option in found])
    assert len(colours) == 4
    assert [colour == RED for colour in colours[-1]] == list(lines.name == "S2")


def test_the_crs_is_asked_for_and_checked(result, tmp_path):
    bare = with_net(result, lambda net: net.pop("crs"))
    for call, code in [
        (bare.to_geodataframe, "missing_crs"),
        (lambda: bare.to_geodataframe("EPSG:4326"), "wrong_crs"),
        (lambda: result.write_layer(tmp_path / "lines.shp"), "bad_option"),
    ]:
        with pytest.raises(impid.ImpidError) as error:
            call()
        assert codes(error.value) == {code}
    assert bare.to_geodataframe(25832).crs == UTM


def test_a_net_that_knows_its_crs_is_converted_to_another(result):
    table = result.to_geodataframe("EPSG:3857")
    assert table.crs == "EPSG:3857"
    np.testing.assert_allclose(table.to_crs(UTM).geometry[3].coords - ORIGIN, [[30, 0], [30, 20]], atol=1e-3)


def test_lines_without_a_route_run_from_bus_to_bus(result):
    def erase(net):
        net.line["geo"] = [None, "not JSON", json.dumps({"type": "LineString", "coordinates": []}), np.nan, None]
        net.bus.loc[net.load.bus[0], "geo"] = None

    with pytest.warns(impid.ImpidWarning, match="line 3 nor"):
        table = with_net(result, erase).to_geodataframe()
    np.testing.assert_allclose(table.length, [30, 40, 30, np.nan, 15], atol=1e-3)


def test_degrees_are_drawn_in_metres():
    layers = street()
    places = layout(convert(**layers | {"cables": layers["cables"].to_crs(4326)}))
    assert places.in_metres
    lengths = [shapely.LineString(route).length for route in places.routes.values()]
    np.testing.assert_allclose(lengths, [30, 40, 30, 20, 15], rtol=0.01)


def test_a_stray_position_at_zero_does_not_shrink_the_map():
    net = convert(**street())
    net.line.loc[3, "geo"] = json.dumps({"type": "LineString", "coordinates": [[0, 0], list(ORIGIN)]})
    net.bus.loc[net.load.bus[0], "geo"] = json.dumps({"type": "Point", "coordinates": [0, 0]})
    places = layout(net)
    assert places.in_metres and set(places.routes) == {0, 1, 2, 4}


def test_a_tree_is_laid_out_without_crossings():
    net = pn.create_kerber_dorfnetz()
    places = layout(net)
    assert places.schematic and set(places.routes) == set(net.line.index)
    assert shapely.MultiLineString(list(places.routes.values())).is_simple
    assert len({tuple(point) for point in places.points.values()}) == len(net.line) + 1


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3857", "+proj=utm +zone=32 +datum=WGS84 +units=ft"])
def test_lengths_follow_from_coordinates_in_any_system(crs):
    layers = street()
    net = convert(**layers | {"cables": layers["cables"].to_crs(crs)})
    net.line["length_km"] = np.nan
    net.line.loc[3, "geo"] = None
    np.testing.assert_allclose(1e3 * drawn_lengths_km(net), [30, 40, 30, 20, 15], rtol=0.005)
    net.bus.loc[net.load.bus[0], "geo"] = None
    assert list(drawn_lengths_km(net).isna()) == [False, False, False, True, False]


def test_stated_lengths_give_the_scale_unless_the_map_is_a_sketch(monkeypatch):
    net = convert(**street())
    del net["crs"]
    assert drawn_lengths_km(net).notna().all()
    monkeypatch.setitem(sys.modules, "pyproj", None)
    net.line["length_km"] = [0.06, 0.08, 0.06, np.nan, 0]
    np.testing.assert_allclose(drawn_lengths_km(net), [0.06, 0.08, 0.06, 0.04, 0.03], rtol=0.001)
    for stated in ([0.01, 0.08, 0.3, np.nan, 0.03], np.nan):
        net.line["length_km"] = stated
        assert drawn_lengths_km(net).isna().all()
