"""From a connected drawing to a pandapower net."""

import difflib
import unicodedata
from collections.abc import Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import shapely

from ..core.arrays import Floats
from ..findings import refusal
from ..tables import Net, numbers
from .layers import LOW_VOLTAGE_KV, SAME_PLACE_M, Layers
from .notes import Notes
from .snapping import Drawing
from .terminals import SOURCES

PLACEHOLDER = {"r_ohm_per_km": 0.3, "x_ohm_per_km": 0.08, "c_nf_per_km": 0.0, "max_i_ka": np.nan}
NEEDED_FIELDS = ("r_ohm_per_km", "x_ohm_per_km", "max_i_ka")
MAX_KA = 10.0  # a larger ampacity was given in amperes
OPTIONAL_FIELDS = ("g_us_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km")
STIFF_GRID = {"s_sc_max_mva": 1e4, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}  # runpp_3ph needs these
# The usual distribution transformer, without no-load losses. Its vk_percent is 4 up to 630 kVA, and 6 above.
DYN5: dict[str, Any] = {"vector_group": "Dyn", "shift_degree": 150, "pfe_kw": 0.0, "i0_percent": 0.0}
DYN5 |= {"mag0_percent": 100.0, "mag0_rx": 0.0, "si0_hv_partial": 0.9}


def build_net(drawing: Drawing, layers: Layers, bus_kv: Floats, std_types: Any, notes: Notes) -> Net:
    net = pp.create_empty_network()
    _add_types(net, std_types)
    pp.create_buses(net, len(drawing.places), bus_kv)
    net.bus["geo"] = shapely.to_geojson(layers.to_own_crs(drawing.places))
    net["crs"] = layers.own_crs.to_string()
    points = drawing.points.assign(name=drawing.points.feature.where(drawing.points.named, None))
    _name_buses(net, points, drawing.names)
    _add_sources(net, points, notes)
    _add_customers(net, points[points.layer == "customers"])
    pieces = drawing.pieces[drawing.pieces.start != drawing.pieces.end]
    lines = pieces[~pieces.is_switch]
    _add_lines(net, lines, _recorded_types(lines, net.std_types["line"], notes))
    net.line["geo"] = shapely.to_geojson(layers.to_own_crs(lines.geometry))
    _add_switches(net, pieces[pieces.is_switch], drawing.switches, lines.index)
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


def _name_buses(net: Net, points: pd.DataFrame, nodes: dict[int, str]) -> None:
    """After the station, else the first point there, else the operator's node."""
    named = points.assign(name=points.housed_in.where(points.housed_in.fillna("") != "", points["name"]))
    names = nodes | named.dropna(subset="name").drop_duplicates("at").set_index("at")["name"].to_dict()
    net.bus["name"] = [names.get(bus) for bus in net.bus.index]


def _add_sources(net: Net, points: pd.DataFrame, notes: Notes) -> None:
    """A transformer without a rating can only be a stiff busbar, like a station."""
    rated = points[points.sn_kva.notna()]
    bare = points[points.layer.isin(SOURCES) & ~points["at"].isin(rated["at"])].drop_duplicates("at")
    for station in bare.itertuples():
        pp.create_ext_grid(net, station.at, name=station.name, **STIFF_GRID)
    if rated.empty:
        return
    lv_kv = net.bus.vn_kv[rated["at"]].to_numpy()
    hv_kv = np.where(lv_kv > LOW_VOLTAGE_KV, 110.0, 20.0)
    hv_buses = pp.create_buses(net, len(rated), hv_kv, name=[None] * len(rated))
    net.bus.loc[hv_buses, "geo"] = net.bus.geo[rated["at"]].to_numpy()
    for bus in hv_buses:
        pp.create_ext_grid(net, bus, **STIFF_GRID)
    vk = rated.vk_percent.fillna(pd.Series(np.where(rated.sn_kva > 630, 6.0, 4.0), rated.index))
    vkr = rated.vkr_percent.where(rated.vkr_percent < vk)
    for trafo, assumed in zip(rated[vkr.isna()].itertuples(), vk[vkr.isna()], strict=True):
        stated = f"vk_percent {assumed:g}, " * bool(np.isnan(trafo.vk_percent))
        notes.add(
            "assumed_transformer", trafo.layer, trafo.feature, f"{stated}vkr_percent {assumed / 4:g}", trafo.geometry
        )
    vk, vkr = vk.to_numpy(), vkr.fillna(vk / 4).to_numpy()
    pp.create_transformers_from_parameters(
        net,
        *(hv_buses, rated["at"].to_numpy(), rated.sn_kva.to_numpy() / 1e3, hv_kv, lv_kv),
        **{"vk_percent": vk, "vk0_percent": vk, "vkr_percent": vkr, "vkr0_percent": vkr, **DYN5},
        name=rated["name"].to_numpy(),
    )


def _add_customers(net: Net, customers: pd.DataFrame) -> None:
    if len(customers):
        pp.create_loads(net, customers["at"].to_numpy(), 0.0, name=customers["name"].to_numpy())
        _add_labels(net.load, customers, ["phase"])


def _add_labels(table: pd.DataFrame, features: pd.DataFrame, fields: list[str]) -> None:
    for field in fields:
        if (features[field] != "").any():
            table[field] = [label or None for label in features[field]]


def _add_switches(net: Net, ties: pd.DataFrame, seated: pd.DataFrame, lines: pd.Index) -> None:
    """`lines` holds the piece of each line."""
    for switches, bus, element, kind in (
        (ties, ties.start, ties.end, "b"),
        (seated, seated["at"], lines.get_indexer(seated.piece), "l"),
    ):
        if len(switches):
            closed, names = switches.closed.to_numpy(bool), switches.feature.to_numpy()
            pp.create_switches(net, list(bus), list(element), kind, closed, name=names)


def _recorded_types(pieces: pd.DataFrame, known: Mapping[str, Any], notes: Notes) -> list[str | None]:
    """Each piece's type as the net spells it. Case and spaces do not count, and an unknown name is kept."""

    def plain(name: str) -> str:
        return "".join(unicodedata.normalize("NFKC", str(name)).lower().split())  # so that mm² is mm2

    @cache
    def hint(record: str) -> str:
        return "; perhaps ".join(map(repr, [record, *difflib.get_close_matches(record, list(known), 1)]))

    spelling = {plain(name): name for name in known}
    types = [record if record in known else spelling.get(plain(record), record) or None for record in pieces.type]
    for piece in pieces.assign(name=types)[~pieces.continued].drop_duplicates("cable").itertuples():
        if piece.name not in known:
            code, detail = ("unknown_type", hint(piece.type)) if piece.type else ("no_type", "")
            notes.add(code, "cables", piece.feature, detail, piece.geometry)
    return types


def _add_lines(net: Net, pieces: pd.DataFrame, types: list[str | None]) -> None:
    fields = pd.DataFrame([net.std_types["line"].get(name, PLACEHOLDER) for name in types])
    pp.create_lines_from_parameters(
        net,
        pieces.start.to_numpy(),
        pieces.end.to_numpy(),
        np.maximum(pieces.length_m.fillna(pieces.drawn_m).to_numpy(), SAME_PLACE_M) / 1e3,
        **{column: numbers(fields, column) for column in PLACEHOLDER},
        name=pieces.feature.to_numpy(),
        parallel=pieces.parallel.to_numpy(int),
        in_service=pieces.closed.to_numpy(bool),
    )
    _add_labels(net.line, pieces, ["phase"])
    net.line["std_type"] = pd.Series(types, net.line.index, object)
    net.line["type"] = [net.std_types["line"].get(name, {}).get("type") for name in types]
    for column in fields.columns.intersection(OPTIONAL_FIELDS):
        net.line[column] = numbers(fields, column, 0.0 if column == "g_us_per_km" else np.nan)
