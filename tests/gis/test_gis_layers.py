import sys
import warnings

import geopandas as gpd
import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import shapely
from layers import GROUND, ORIGIN, UTM, convert, layer, noted, refused, street
from nets import codes
from pyproj import Geod
from shapely import LineString, MultiLineString, Polygon

import pandapower_impid as impid
from pandapower_impid.demo import ieee_feeder


def graph_of(net):
    return nx.from_pandas_edgelist(net.line, "from_bus", "to_bus", "length_km", nx.MultiGraph)


def metres_to_loads(net):
    km = nx.single_source_dijkstra_path_length(graph_of(net), net.ext_grid.bus[0], weight="length_km")
    return {name: 1e3 * km.get(bus, np.inf) for name, bus in zip(net.load.name, net.load.bus, strict=True)}


STREET = pytest.approx({"007": 50 * GROUND, "008": 85 * GROUND, "009": 100 * GROUND}, abs=0.002)


def test_ends_are_snapped_and_the_main_is_split_at_its_tees():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        net = impid.net_from_layers(**street())
    assert list(net.line.name) == ["M", "M", "M", "S1", "S2"]
    assert metres_to_loads(net) == STREET
    net.load["p_mw"] = 0.01
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.between(0.98, 1).all()
    again = pp.from_json_string(pp.to_json(net))
    assert (again.crs, list(again.load.name)) == (UTM, ["007", "008", "009"])


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "EPSG:31467", "+proj=utm +zone=32 +datum=WGS84 +units=ft"])
def test_lengths_are_those_on_the_ground_in_any_mix_of_systems(crs):
    layers = street()
    net = convert(**layers | {"cables": layers["cables"].to_crs(crs), "customers": layers["customers"].to_crs(4326)})
    assert metres_to_loads(net) == STREET
    routes = gpd.GeoSeries(shapely.from_geojson(net.line.geo), crs=net.crs).to_crs(4326)
    geodesic = [Geod(ellps="WGS84").geometry_length(route) for route in routes]
    np.testing.assert_allclose(1e3 * net.line.length_km, geodesic, atol=0.002)


def test_files_are_read_by_path_and_by_layer(tmp_path):
    layers = street()
    for name, frame in layers.items():
        frame.to_file(tmp_path / "grid.gpkg", layer=name.title())
    layers["stations"].to_crs(4326).to_file(tmp_path / "stations.geojson")
    layers["customers"].to_file(tmp_path / "customers.shp")
    files = {"stations": str(tmp_path / "stations.geojson"), "customers": tmp_path / "customers.shp"}
    assert metres_to_loads(convert(cables=tmp_path / "grid.gpkg", **files)) == STREET
    assert metres_to_loads(convert(cables=(tmp_path / "grid.gpkg", "Cables"), **files)) == STREET
    assert "layers Cables, Stations" in str(refused(cables=(tmp_path / "grid.gpkg", "kabel"), **files))
    (tmp_path / "broken.geojson").write_text("{")
    (tmp_path / "lossy.geojson").write_text(layers["cables"].to_json().replace('"Feature"', '"feature"', 1))
    for name in ("broken.geojson", "lossy.geojson", "absent.gpkg"):
        assert codes(refused(cables=tmp_path / name, **files)) == {"bad_layer"}


def test_a_missing_crs_is_asked_for(tmp_path):
    layers = street()
    bare = layers["cables"].set_crs(None, allow_override=True)
    assert codes(refused(**layers | {"cables": bare})) == {"missing_crs"}
    assert metres_to_loads(convert(**layers | {"cables": bare}, crs=UTM)) == STREET
    # GeoJSON without a CRS stands for degrees, which these coordinates cannot be
    (path := tmp_path / "cables.geojson").write_text(bare.to_json())
    assert codes(refused(**layers | {"cables": path})) == {"wrong_crs"}
    assert metres_to_loads(convert(**layers | {"cables": path}, crs=UTM)) == STREET
    degrees_as_metres = layers["cables"].to_crs(4326).set_crs(UTM, allow_override=True)
    assert codes(refused(**layers | {"cables": degrees_as_metres})) == {"wrong_crs"}
    next_zone = layers["stations"].set_crs(25833, allow_override=True)
    assert codes(refused(**layers | {"stations": next_zone})) == {"no_root"}


def test_messy_geometries_are_cleaned_and_named():
    cables = {
        "M": MultiLineString([[(0, 0), (50, 0)], [(100, 0), (50, 0)]]),
        "S1": LineString([(30, 0, 410), (30, 20, 0)]),
        "S2": MultiLineString([[(70, -15), (70, -7)], [(70, -6.8), (70, 0)]]),
        "again": [(100, 0), (50, 0), (0, 0)],
        "none": None,
        "empty": LineString(),
        "dot": [(5, 5), (5, 5)],
        "area": Polygon([(0, 0), (1, 0), (1, 1)]),
    }
    net = convert(**street() | {"cables": layer(cables)})
    assert metres_to_loads(net) == STREET
    assert len(net.line) == 6
    unusable = {("bad_geometry", name) for name in ("none", "empty", "dot", "area")}
    assert noted(net) == {("duplicate_feature", "again"), *unusable}
    assert ("heights_ignored", "S1") in noted(net, "info")


def test_what_stays_loose_is_reported_by_id_and_place():
    cables = {"M": [(0, 0), (100, 0)], "S1": [(30, 2), (30, 20)]}
    layers = street() | {"cables": layer(cables), "joints": layer({"J1": (50, 0), "J2": (50, 9)})}
    with pytest.warns(impid.ImpidWarning) as caught:
        net = impid.net_from_layers(**layers)
    assert any("cable S1 (2.0 m from a supplied cable)" in str(warning.message) for warning in caught)
    assert noted(net) == {
        ("not_supplied", "S1"),
        ("not_supplied", "007"),
        ("loose_point", "008"),
        ("loose_point", "J2"),
    }
    loose = net.gis_findings.set_index("feature").loc["008"]
    np.testing.assert_allclose([loose.x, loose.y] - ORIGIN, [70, -15], atol=1e-3)
    assert graph_of(net).degree[net.bus.index[net.bus.name == "J1"][0]] == 2

    mended = convert(**layers, tolerance_m=2.5, max_service_m=30)
    assert metres_to_loads(mended) == STREET
    assert ("assumed_service", "008") in noted(mended, "info")


@pytest.mark.parametrize(("gap", "code", "loops"), [(0.3, "not_joined", 0), (0.0, "loop", 1)])
def test_a_ring_is_closed_only_where_it_is_drawn_closed(gap, code, loops):
    cables = {"A": [(0, 0), (50, 0), (50, 50)], "B": [(0, 0), (0, 50), (50 - gap, 50)]}
    net = convert(cables=layer(cables), stations=layer({"T": (0, 0)}))
    assert len(net.line) - len(net.bus) + 1 == loops
    assert {found for found, _ in noted(net)} == {code}


def test_cables_in_one_trench_and_crossings_stay_apart():
    cables = {
        "A": [(0, 0), (5, 0.2), (100, 0.2)],
        "B": [(0, 0), (5, -0.2), (120, -0.2)],
        "to A": [(40, 0.25), (40, 10)],
        "across": [(60, -0.2), (60, 10)],
    }
    customers = layer({"a": (40, 10), "b": (60, 10)})
    net = convert(cables=layer(cables), stations=layer({"T": (0, 0)}), customers=customers)
    assert nx.is_tree(graph_of(net))
    feeding = {
        s: net.line.name[net.line.to_bus == net.line.from_bus[net.line.name == s].item()] for s in ("to A", "across")
    }
    assert {service: main.item() for service, main in feeding.items()} == {"to A": "A", "across": "B"}
    assert noted(net) == {("not_joined", "A")}


def test_ids_and_recorded_types_are_carried_over():
    layers = street()
    layers["cables"]["Typ"] = ["nayy 4x150 se ", "Cu 16", "NAYY 4x55 SE"]
    layers["customers"]["Meter"] = [4711.0, np.nan, 4711.0]
    copper = {"Cu 16": {"r_ohm_per_km": 1.15, "x_ohm_per_km": 0.09, "max_i_ka": 0.1}}
    net = convert(**layers, type_column="Typ", id_column={"customers": "meter"}, std_types=copper)
    assert list(net.line.std_type) == ["NAYY 4x150 SE"] * 3 + ["Cu 16", "NAYY 4x55 SE"]
    assert list(net.line.r_ohm_per_km[:4]) == [0.208] * 3 + [1.15]
    assert list(net.load.name) == ["4711", None, "4711"]
    assert noted(net) == {("unknown_type", "S2"), ("no_id", "#1"), ("repeated_id", "4711")}
    layers["customers"]["Meter"] *= 1e15
    assert "too long" in str(refused(**layers, id_column={"customers": "Meter"}))
    assert "no column 'kind'" in str(refused(**layers, type_column="kind"))


@pytest.mark.parametrize("change", [{"tolerance_m": -1}, {"vn_kv": 400}, {"crs": "nowhere"}, {"std_types": {"a": {}}}])
def test_bad_options_are_refused(change):
    assert codes(refused(**street() | change)) == {"bad_option"}


def test_the_extra_is_named_when_geopandas_is_missing(monkeypatch):
    layers = street()
    monkeypatch.setitem(sys.modules, "geopandas", None)
    assert "[gis]" in str(refused(**layers))


@pytest.mark.parametrize("seed", range(4))
def test_random_trees_survive_sloppy_drawing(seed):
    rng = np.random.default_rng(seed)
    tree = nx.bfs_tree(nx.random_spanning_tree(nx.grid_2d_graph(4, 4), seed=seed), (0, 0))

    def sloppy(node):
        return tuple(25 * np.array(node) + rng.uniform(-0.15, 0.15, 2))

    cables = {str(edge): [sloppy(node) for node in rng.permutation(edge)] for edge in tree.edges}
    customers = layer({str(node): sloppy(node) for node in tree})
    net = convert(cables=layer(cables), stations=layer({"T": (0.0, 0.0)}), customers=customers)
    assert (len(net.line), noted(net)) == (15, set())
    steps = nx.single_source_shortest_path_length(tree, (0, 0))
    assert metres_to_loads(net) == pytest.approx({str(node): 25 * count for node, count in steps.items()}, rel=0.02)


def test_pieces_shorter_than_the_tolerance_survive():
    truth = ieee_feeder()
    lines, points = (shapely.from_geojson(table.geo) for table in (truth.line, truth.bus))
    net = convert(
        cables=gpd.GeoSeries(lines, crs=27700),
        stations=gpd.GeoSeries(points[:1], crs=27700),
        customers=gpd.GeoDataFrame(truth.load[["name"]], geometry=points[truth.load.bus], crs=27700),
    )
    # Some pairs of customers share a place, and so do their services
    assert len(net.line) == truth.line.geo.nunique()
    assert {code for code, _ in noted(net)} == {"duplicate_feature"}
    assert metres_to_loads(net) == pytest.approx(metres_to_loads(truth), rel=0.002)


def test_types_may_come_as_a_table_and_their_numbers_are_checked():
    layers = street()
    layers["cables"]["type"] = "own"
    types = pd.DataFrame({"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.08, "max_i_ka": 0.27, "c_nf_per_km": None}, ["own"])
    line = convert(**layers, std_types=types).line.loc[0]
    assert (line.r_ohm_per_km, line.max_i_ka, line.c_nf_per_km) == (0.2, 0.27, 0)
    for wrong in (types.assign(max_i_ka=270), types.assign(r_ohm_per_km="0,2"), ["own"]):
        assert codes(refused(**layers, std_types=wrong)) == {"bad_option"}


def test_a_station_on_nothing_but_a_speck_of_cable_is_refused():
    cables = layer({"speck": [(0, 0), (0.004, 0)], "M": [(5, 0), (50, 0)]})
    assert codes(refused(cables=cables, stations=layer({"T": (0, 0)}))) == {"no_root"}
