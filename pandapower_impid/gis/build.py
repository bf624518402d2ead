"""From a connected drawing to a pandapower net."""

import difflib
from collections.abc import Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import shapely
from networkx.utils import UnionFind

from ..adapters.tables import Net, numbers
from ..findings import refusal
from .layers import SAME_PLACE_M, Layers
from .notes import Notes
from .snapping import Drawing

PLACEHOLDER = {"r_ohm_per_km": 0.3, "x_ohm_per_km": 0.08, "c_nf_per_km": 0.0, "max_i_ka": np.nan}
NEEDED_FIELDS = ("r_ohm_per_km", "x_ohm_per_km", "max_i_ka")
MAX_KA = 10.0  # a larger ampacity was given in amperes
OPTIONAL_FIELDS = ("g_us_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km")
STIFF_GRID = {"s_sc_max_mva": 1e4, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}  # runpp_3ph needs these


def build_net(drawing: Drawing, layers: Layers, vn_kv: float, std_types: Any, notes: Notes) -> Net:
    net = pp.create_empty_network()
    _add_types(net, std_types)
    pp.create_buses(net, len(drawing.places), vn_kv)
    net.bus["geo"] = shapely.to_geojson(layers.to_own_crs(drawing.places))
    net["crs"] = layers.own_crs.to_string()
    _add_points(net, drawing.points)
    pieces = drawing.pieces[drawing.pieces.start != drawing.pieces.end]
    _add_lines(net, pieces, _recorded_types(pieces, net.std_types["line"], notes))
    net.line["geo"] = shapely.to_geojson(layers.to_own_crs(pieces.geometry))
    _report_connections(drawing, notes)
    return net


def _add_types(net: Net, std_types: Any) -> None:
    if isinstance(std_types, pd.DataFrame):
        std_types = {name: row.dropna().to_dict() for name, row in std_types.iterrows()}
    if not isinstance(std_types, Mapping | None):
        raise refusal("bad_option", "std_types must be {name: fields}, or a table with a row for each name.")
    for name, fields in (std_types or {}).items():
        if not isinstance(fields, Mapping) or not all(isinstance(fields.get(key), Real) for key in NEEDED_FIELDS):
            raise refusal("bad_option", f"std_types[{name!r}] needs numbers for {', '.join(NEEDED_FIELDS)}.")
        if fields["max_i_ka"] > MAX_KA:
            raise refusal("bad_option", f"std_types[{name!r}] has a max_i_ka of {fields['max_i_ka']:g}. Give it in kA.")
        pp.create_std_type(net, {"c_nf_per_km": 0.0, **fields}, name)


def _add_points(net: Net, points: pd.DataFrame) -> None:
    points = points.assign(name=points.feature.where(points.named, None))
    names = points.dropna(subset="name").drop_duplicates("node").set_index("node")["name"]
    net.bus["name"] = [names.get(bus) for bus in net.bus.index]
    for station in points[points.layer == "stations"].drop_duplicates("node").itertuples():
        pp.create_ext_grid(net, station.node, name=station.name, **STIFF_GRID)
    if len(customers := points[points.layer == "customers"]):
        pp.create_loads(net, customers.node.to_numpy(), 0.0, name=customers["name"].to_numpy())


def _recorded_types(pieces: pd.DataFrame, known: Mapping[str, Any], notes: Notes) -> list[str | None]:
    """Each piece's type as the net spells it. Case and spaces do not count, and an unknown name is kept."""

    def plain(name: str) -> str:
        return "".join(str(name).lower().split())

    @cache
    def hint(record: str) -> str:
        return "; perhaps ".join(map(repr, [record, *difflib.get_close_matches(record, list(known), 1)]))

    spelling = {plain(name): name for name in known}
    types = [record if record in known else spelling.get(plain(record), record) or None for record in pieces.record]
    for piece in pieces.assign(name=types).drop_duplicates("cable").itertuples():
        if piece.name not in known:
            code, detail = ("unknown_type", hint(piece.record)) if piece.record else ("no_type", "")
            notes.add(code, "cables", piece.feature, detail, piece.geometry.centroid)
    return types


def _add_lines(net: Net, pieces: pd.DataFrame, types: list[str | None]) -> None:
    fields = pd.DataFrame([net.std_types["line"].get(name, PLACEHOLDER) for name in types])
    pp.create_lines_from_parameters(
        net,
        pieces.start.to_numpy(),
        pieces.end.to_numpy(),
        np.maximum(shapely.length(pieces.geometry.to_numpy()), SAME_PLACE_M) / 1e3,
        **{column: numbers(fields, column) for column in PLACEHOLDER},
        name=pieces.feature.to_numpy(),
    )
    net.line["std_type"] = pd.Series(types, net.line.index, object)
    net.line["type"] = [net.std_types["line"].get(name, {}).get("type") for name in types]
    for column in fields.columns.intersection(OPTIONAL_FIELDS):
        net.line[column] = numbers(fields, column, 0.0 if column == "g_us_per_km" else np.nan)


def _report_connections(drawing: Drawing, notes: Notes) -> None:
    pieces, points = drawing.pieces, drawing.points
    stations = points.node[points.layer == "stations"].tolist()
    islands = UnionFind()
    islands.union(*stations)
    for piece in pieces.itertuples():
        if islands[piece.start] == islands[piece.end]:
            notes.add("loop", "cables", piece.feature, place=piece.geometry.centroid)
        islands.union(piece.start, piece.end)

    supplied = np.array([islands[node] == islands[stations[0]] for node in range(len(drawing.places))])
    live, dead = pieces[supplied[pieces.start]], pieces[~supplied[pieces.start]]
    if live.empty:
        raise refusal("no_root", "No cable leaves a station: those there are too short to count. Raise tolerance_m.")
    _, metres = shapely.STRtree(live.geometry).query_nearest(dead.geometry.to_numpy(), None, True, all_matches=False)
    for piece in dead.assign(metres=metres).sort_values("metres").drop_duplicates("cable").itertuples():
        detail = f"{piece.metres:,.1f} m from a supplied cable"
        notes.add("not_supplied", "cables", piece.feature, detail, piece.geometry.centroid)
    for point in points[~supplied[points.node] & (points.layer == "customers")].itertuples():
        notes.add("not_supplied", "customers", point.feature, place=point.geometry)

    uses = np.bincount(np.r_[pieces.start, pieces.end, points.node], minlength=len(drawing.places))
    for piece in live.itertuples():
        for node in (piece.start, piece.end):
            if uses[node] == 1:
                notes.add("loose_end", "cables", piece.feature, place=drawing.places[node])
