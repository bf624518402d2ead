"""Layers whose columns say how the net is connected."""

import warnings

import geopandas as gpd
import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.topology as top
import pandas as pd
import pytest
import shapely
from layers import GROUND, convert, layer, noted, refused, street
from nets import codes

import pandapower_impid as impid

BDGD = {
    "COD_ID": "id",
    "PAC_1": "from_node",
    "PAC_2": "to_node",
    "PAC": "node",
    "UNI_TR_MT": "station",
    "COMP": "length_m",
    "FAS_CON": "phase",
    "TIP_CND": "type",
    "POT_NOM": "sn_kva",
    "TEN_LIN_SE": "vn_kv",
}
TYPES = {"17": {"r_ohm_per_km": 0.5, "x_ohm_per_km": 0.1, "max_i_ka": 0.2}}


def feeding(net):
    """By load: its source's name, and the metres from there, by pandapower's own graph."""
    graph = top.create_nxgraph(net, include_trafos=False)
    sources = [
        *zip(net.ext_grid.name, net.ext_grid.bus, strict=True),
        *zip(net.trafo.name, net.trafo.lv_bus, strict=True),
    ]
    found = {}
    for source, root in sources:
        km = nx.single_source_dijkstra_path_length(graph, root)
        for name, bus in zip(net.load.name, net.load.bus, strict=True):
            if bus in km:
                found[name] = "tied" if name in found else (source, pytest.approx(1e3 * km[bus], rel=2e-3, abs=0.01))
    return found


def bdgd():
    """Two circuits that end on one pole. Services and consumers are tables, and b is drawn backwards."""
    mains = {"a": [(0, 0), (40, 0)], "b": [(80, 0), (40, 0)], "c": [(120, 0), (80, 0)]}
    ssdbt = layer(mains, "EPSG:4674", PAC_1=["1", "2", "5"], PAC_2=["2", "3", "4"], COMP=[41.0, 42.0, 43.0])
    ssdbt = ssdbt.assign(UNI_TR_MT=["T1", "T1", "T2"], FAS_CON=["ABCN", "CAN", "ABCN"], TIP_CND=17)
    ramlig = pd.DataFrame({"COD_ID": ["r"], "PAC_1": [3], "PAC_2": [6], "COMP": ["12,5"], "FAS_CON": "AN"})
    untrmt = layer({"T1": (0, 3), "T2": (120, 0)}, "EPSG:4674", PAC_1=["MT1", "MT2"], PAC_2=["1", "5"])
    return {
        "cables": [ssdbt.rename(columns={"id": "COD_ID"}), ramlig.assign(TIP_CND="17")],
        "transformers": untrmt.assign(POT_NOM=[75, 112.5], TEN_LIN_SE=[0.22, 0.38]).rename(columns={"id": "COD_ID"}),
        "customers": pd.DataFrame(
            {"COD_ID": ["u", "v"], "PAC": ["6", "4"], "FAS_CON": ["AN", "ABN"], "UNI_TR_MT": ["T1", "T2"]}
        ),
        "columns": BDGD,
        "std_types": TYPES,
    }


def test_nodes_win_over_geometry_and_the_net_runs():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        net = impid.net_from_layers(**bdgd())
    assert feeding(net) == {"u": ("T1", 95.5), "v": ("T2", 43)}
    assert list(net.bus.name[net.line.from_bus]) == ["T1", "2", "T2", "3"]
    assert list(net.bus.vn_kv[net.load.bus]) == [0.22, 0.38]
    assert (list(net.load.phase), list(net.line.phase)) == (["a", "ab"], ["abc", "ac", "abc", "a"])
    assert noted(net, "info") == {("kept_apart", "b"), ("assumed_transformer", "T1"), ("assumed_transformer", "T2")}
    drawn = gpd.GeoSeries(shapely.from_geojson(net.line.geo[:3]))
    starts = shapely.from_geojson(net.bus.geo[net.line.from_bus[1:3]])
    assert shapely.equals(shapely.get_point(drawn[1:].to_numpy(), 0), starts).all()
    net.load["p_mw"] = 0.002
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.between(0.99, 1).all()
    assert feeding(pp.from_json_string(pp.to_json(net))) == {"u": ("T1", 95.5), "v": ("T2", 43)}


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "expected"),
    [
        ("cables", 1, "COMP", 400.0, {("other_length", "b")}),
        ("cables", 1, "COMP", -1.0, {("bad_value", "b")}),
        ("cables", 1, "UNI_TR_MT", "T2", {("other_feeder", "b")}),
        ("cables", 2, "PAC_2", "3", {("loop", "c"), ("unknown_node", "v"), ("other_voltage", "T2")}),
        ("cables", 1, "PAC_1", "9", {("cut_off", "b"), *(("not_supplied", name) for name in "bru")}),
        ("customers", 0, "UNI_TR_MT", "T9", {("other_feeder", "u")}),
        ("customers", 0, "FAS_CON", "BN", {("other_phase", "u")}),
        ("customers", 0, "FAS_CON", "3", {("bad_value", "u")}),
        ("customers", 0, "PAC", "66", {("unknown_node", "u")}),
        ("transformers", 1, "PAC_2", "55", {("unknown_node", "T2")}),
    ],
)
def test_a_wrong_cell_is_named_by_its_feature(table, row, column, value, expected):
    layers = bdgd()
    (layers[table][0] if table == "cables" else layers[table]).loc[row, column] = value
    assert noted(convert(**layers)) == expected


def test_a_node_joins_what_is_drawn_apart():
    cables = {
        "a": [(0, 0), (40, 0)],
        "b": shapely.MultiLineString([[(70, 0), (80, 0)], [(60, 0), (47, 0)]]),
        "c": [(40, 0), (40, 9)],
        "tee": [(20, 0.2), (20, 10)],
    }
    cables = layer(cables, a=["0", "1", "1", None], b=["1", "2", "3", None])
    customers = layer({"u": (80, 0), "v": (20, 10)})
    columns = {"a": "from_node", "b": "to_node"}
    net = convert(cables=cables, stations=layer({"T": (0, 0)}), customers=customers, columns=columns)
    assert feeding(net) == {"u": ("T", 73), "v": ("T", 30)}
    assert noted(net) == {("far_from_node", "b")}
    assert "node 1, 7.0 m from where cable a" in net.gis_findings.detail[0]


def two_stations(**columns):
    """A street between two stations, drawn closed, with a service at each joint."""
    cables = {"A": [(0, 0), (30, 0)], "B": [(30, 0), (60, 0)], "C": [(60, 0), (100, 0)]}
    cables |= {"s": [(30, 0), (30, 10)], "t": [(60, 0), (60, 10)]}
    return {
        "cables": layer(cables, **{name: [*values, None, None] for name, values in columns.items()}),
        "stations": layer({"W": (0, 0), "E": (100, 0)}),
        "customers": layer({"u": (30, 10), "v": (60, 10)}),
    }


OPEN_IN_B = {"u": ("W", 40), "v": ("E", 50)}


def test_a_street_drawn_closed_ties_its_stations():
    with pytest.warns(impid.ImpidWarning, match="find_open_points"):
        assert set(feeding(impid.net_from_layers(**two_stations())).values()) == {"tied"}


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("closed", ["F", "A", "F"]),
        ("closed", [1, 0, None]),
        ("closed", ["Fermé", " geöffnet", "NC"]),
        ("open", [False, True, False]),
        ("open", ["nein", "ja", "zu"]),
        ("vn_v", [400, 16000, "230/400 V"]),
        ("vn_kv", ["NS", "NE 5", "0,4"]),
    ],
)
def test_a_cable_may_be_open_or_of_another_level(field, values):
    net = convert(**two_stations(own=values), columns={"own": field})
    assert (feeding(net), noted(net), set(net.bus.vn_kv)) == (OPEN_IN_B, set(), {0.4})


@pytest.mark.parametrize("names", [["W", "W", "E"], ["West", "West", "East"]])
def test_cables_of_different_stations_stay_apart(names):
    net = convert(**two_stations(fed=names), columns={"fed": "station"})
    assert feeding(net)["u"] == ("W", 40) and feeding(net)["v"] in [("W", 70), ("E", 50)]
    assert (noted(net), noted(net, "info") >= {("kept_apart", "B")}) == (set(), True)


def test_cables_drawn_to_the_wall_reach_the_station_that_they_name():
    layers = two_stations(fed="WWE") | {"stations": layer({"W": (-6, 0), "E": (150, 0)})}
    net = convert(**layers, columns={"fed": "station"})
    assert (feeding(net)["u"], ("joined_to_station", "A") in noted(net, "info")) == (("W", 46), True)
    assert ("loose_point", "E") in noted(net)


def test_outgoing_cables_meet_only_at_their_busbar():
    cables = {"bar": [(0, 0), (2, 0)], "A": [(2, 0), (50, 0), (50, 50)], "B": [(2, 0), (2, 50), (50, 50)]}
    cables["s"] = [(2.2, 20), (30, 20)]
    arguments = {"stations": layer({"T": (0, 0)}), "customers": layer({"u": (30, 20)})}
    net = convert(cables=layer(cables, way=[None, 1, 2, 2]), columns={"way": "outgoing_cable"}, **arguments)
    assert (feeding(net), noted(net), len(net.bus) - len(net.line)) == ({"u": ("T", 50)}, set(), 1)
    net = convert(cables=layer(cables, way=[None, 1, 2, 1]), columns={"way": "outgoing_cable"}, **arguments)
    assert noted(net) == {("cut_off", "s"), ("not_supplied", "s"), ("not_supplied", "u")}


@pytest.mark.parametrize(
    ("place", "own"),
    [((45, 0.2), {}), ((30.3, 0), {}), ((30, 0), {"cable": "B"}), ((0, 50), {"node": "2", "cable": "B"})],
)
def test_an_open_switch_opens_its_cable(place, own):
    layers = two_stations(a="012", b="123", m=[30, 33, 40])
    columns = {"closed": "closed", "m": "length_m"} | {field: field for field in own}
    columns |= {"a": "from_node", "b": "to_node"} if "node" in own else {}
    net = convert(**layers, switches=layer({"S": place}, closed=0, **own), columns=columns)
    assert (feeding(net), noted(net)) == (OPEN_IN_B, set())
    assert net.line.length_km[net.line.name == "B"].sum() == pytest.approx(0.033)
    assert (list(net.switch.name), list(net.line.name[net.switch.element])) == (["S"], ["B"])


def test_a_switch_that_cannot_be_placed_or_read_is_named():
    switches = layer({"fork": (30, 0), "off": (30, 50), "blank": (45, 0)}, state=["open", "open", "?!"])
    net = convert(**two_stations(), switches=switches, columns={"state": "closed"})
    expected = {("unclear_switch", "fork"), ("unclear_switch", "off"), ("bad_value", "blank"), ("no_state", "blank")}
    assert {found for found in noted(net) if found[0] != "loop"} == expected


@pytest.mark.parametrize(("state", "fed"), [("A", ("T2", 43)), ("F", "tied")])
def test_a_switch_between_nodes_needs_no_geometry(state, fed):
    switches = pd.DataFrame({"COD_ID": ["S"], "PAC_1": "3", "PAC_2": "4", "P_N_OPE": state})
    net = convert(**bdgd() | {"columns": BDGD | {"P_N_OPE": "closed"}}, switches=switches)
    assert feeding(net)["v"] == fed
    assert noted(net) == ({("loop", "S"), ("other_voltage", "T2")} if fed == "tied" else set())


@pytest.mark.parametrize(("place", "own"), [((0.1, 0), {}), ((-3, 4), {"station": "T"})])
def test_a_transformer_stands_for_its_station(place, own):
    transformers = layer({"TR": place}, sn_kva=400, vk_percent=4.2, vkr_percent=1.1, **own)
    net = convert(**street(), transformers=transformers, columns={name: name for name in transformers.columns[1:-1]})
    assert (len(net.ext_grid), list(net.bus.name[net.trafo.lv_bus]), noted(net)) == (1, ["T"], set())
    assert list(net.trafo.loc[0, ["name", "sn_mva", "vk_percent", "vkr_percent"]]) == ["TR", 0.4, 4.2, 1.1]
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 1.2, 0.3, 0.0
    net.load["p_mw"] = 0.005
    pp.runpp_3ph(net, numba=False)
    assert net.res_bus_3ph.vm_a_pu.between(0.98, 1.001).all()


def test_a_recorded_length_is_shared_among_the_pieces():
    layers = street()
    layers["cables"] = layers["cables"].assign(km=[0.11, 0, None], n=["2", "", "1"], volts=[400, 400, 230])
    net = convert(**layers, columns={"cables": {"km": "length_km", "n": "parallel"}, "volts": "vn_v"})
    np.testing.assert_allclose(1e3 * net.line.length_km, [33, 44, 33, 20 * GROUND, 15 * GROUND], atol=0.002)
    assert (list(net.line.parallel), noted(net)) == ([2, 2, 2, 1, 1], {("other_voltage", "S2")})
    assert "cable M (recorded 0.11 m, drawn 100.0 m)" in str(refused(**layers, columns={"km": "length_m"}))


@pytest.mark.parametrize(
    ("columns", "code", "words"),
    [
        ({"from_node": "PAC_1"}, "bad_option", "'PAC_1' is no field"),
        ({"PAC1": "from_node"}, "bad_layer", "no column 'PAC1'"),
        ({"cabels": {"PAC_1": "from_node"}}, "bad_option", "no layer cabels"),
        ({"customers": {"PAC": "from_node"}}, "bad_option", "'from_node' is no field"),
        (["PAC_1"], "bad_option", "must map"),
        ({"COD_ID": "id"}, "bad_layer", "holds its from_node and to_node"),
    ],
)
def test_wrong_columns_are_refused(columns, code, words):
    error = refused(**bdgd() | {"columns": columns})
    assert codes(error) == {code} and words in str(error)


def test_transformers_at_no_known_node_are_named():
    error = refused(
        **bdgd() | {"transformers": pd.DataFrame({"COD_ID": ["T"], "PAC_2": 9, "POT_NOM": 1, "TEN_LIN_SE": 1})}
    )
    assert codes(error) >= {"no_root", "unknown_node"} and "transformer T (node 9)" in str(error)


def test_a_table_is_read_as_a_spreadsheet_saves_it(tmp_path):
    text = "Consumers\r\n\r\nCOD_ID;PAC;FAS_CON\r\n007;6.0;AN\r\nJoão;4.0;\r\n"
    for encoding in ("cp1252", "utf-8-sig", "utf-16"):
        (path := tmp_path / "ucbt.csv").write_bytes(text.encode(encoding))
        assert feeding(convert(**bdgd() | {"customers": path})) == {"007": ("T1", 95.5), "João": ("T2", 43)}


@pytest.mark.parametrize("told_by", ["nodes", "station", "switches"])
@pytest.mark.parametrize("seed", range(2))
def test_a_town_drawn_closed_is_opened_as_its_columns_say(seed, told_by):
    rng = np.random.default_rng(seed)
    streets = nx.grid_2d_graph(5, 5)
    nx.set_edge_attributes(streets, {edge: rng.uniform(1, 3) for edge in streets.edges}, "weight")
    paths = nx.multi_source_dijkstra_path(streets, {(0, 0), (4, 4), (0, 3)})
    rows, shapes, opened, borders = [], {}, {}, set()
    for a, b in streets.edges:
        a, b = sorted((a, b), key=lambda node: len(paths[node]))
        is_open = paths[b][-2:] != [a, b]
        if is_open:
            opened[f"S{a}{b}"] = tuple(25 * np.add(a, 0.9 * np.subtract(b, a)))
        shapes[f"{a}{b}"] = [25 * np.array(end) for end in rng.permutation([a, b])]
        rows.append({"a": str(a), "b": f"end{a}{b}" if is_open else str(b), "station": str(paths[a][0])})
        rows[-1]["open"] = is_open and (paths[a][0] == paths[b][0] or b in borders)
        borders |= {b} if is_open else set()
    told = pd.DataFrame(rows)
    arguments = {
        "nodes": {"columns": {"a": "from_node", "b": "to_node", "id": "node"}},
        "station": {"columns": {"station": "station", "open": "open"}},
        "switches": {"columns": {"switches": {"open": "open"}}, "switches": layer(opened, open=True)},
    }[told_by]
    net = convert(
        cables=layer(shapes, **told),
        stations=layer({str(node): tuple(25 * np.array(node)) for node in streets if len(paths[node]) == 1}),
        customers=layer(
            {str(node): tuple(25 * np.array(node)) for node in streets}, station=[str(paths[n][0]) for n in streets]
        ),
        **arguments,
    )
    assert feeding(net) == {str(node): (str(path[0]), 25 * (len(path) - 1)) for node, path in paths.items()}
    assert noted(net) == set()
