"""An operator's layers, cleaned and brought into one plane whose unit is a metre on the ground."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from ..findings import refusal
from .extra import parse_crs
from .fields import ROLES, Columns
from .notes import Notes
from .sources import load

SAME_PLACE_M = 0.01
MAX_SPAN_DEGREES = 5.0  # within this, one transverse Mercator plane keeps lengths to 0.1 %
LOW_VOLTAGE_KV = 1.0  # its upper limit in IEC 60038


@dataclass(frozen=True)
class Layers:
    """Tables with the columns of `fields.Columns.read`. A geometry is one line or point, or None if nodes place it."""

    cables: gpd.GeoDataFrame
    stations: gpd.GeoDataFrame
    transformers: gpd.GeoDataFrame
    switches: gpd.GeoDataFrame
    customers: gpd.GeoDataFrame
    joints: gpd.GeoDataFrame
    own_crs: CRS  # that of the user's cables

    def to_own_crs(self, geometries: Any) -> np.ndarray:
        moved = gpd.GeoSeries(list(geometries), crs=self.cables.crs).to_crs(self.own_crs).to_numpy()
        return shapely.transform(moved, lambda xy: xy.round(9 if self.own_crs.is_geographic else 4))


def read_layers(sources: Mapping[str, Any], crs: Any, columns: Columns, vn_kv: float, notes: Notes) -> Layers:
    fallback = None if crs is None else parse_crs(crs)
    given = [(role, layer) for role in ROLES if sources[role] is not None for layer in load(sources[role], role)]
    columns.check(given)
    tables: dict[str, list[gpd.GeoDataFrame]] = {role: [] for role in ROLES}
    for role, layer in given:
        table = _on_level(_with_geometry(columns.read(layer, role, notes), layer, role), role, vn_kv, notes)
        if len(parts := _single_parts(table, role, notes)):
            tables[role].append(_with_crs(parts, role, fallback) if parts.geometry.notna().any() else parts)
    drawn = [table for table in tables["cables"] if table.geometry.notna().any()]
    if not drawn:
        raise refusal("bad_layer", "The cables layer holds no line. Check the order of the layers, and vn_kv.")
    if not tables["stations"] + tables["transformers"]:
        message = "There is no station or transformer at the voltage level of vn_kv. Give either layer, as points."
        raise refusal("bad_layer", message)

    own_crs, plane = drawn[0].crs, _local_plane(drawn[0])

    def in_plane(table: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
        if table.geometry.isna().all():
            return table.set_crs(plane, allow_override=True)
        return table.to_crs(own_crs).to_crs(plane)

    joined = {
        role: pd.concat(map(in_plane, parts or [drawn[0].iloc[:0]]), ignore_index=True)
        for role, parts in tables.items()
    }
    return Layers(**{role: _without_repetitions(joined[role], role, notes) for role in ROLES}, own_crs=own_crs)


def _has_nodes(table: pd.DataFrame, role: str) -> np.ndarray:
    """The features that need no geometry."""
    both_ends = (table.from_node != "") & (table.to_node != "")
    return (both_ends if role == "cables" else both_ends | (table.node != "")).to_numpy()


def _with_geometry(table: pd.DataFrame, layer: pd.DataFrame, role: str) -> gpd.GeoDataFrame:
    if isinstance(layer, gpd.GeoDataFrame) and layer.active_geometry_name in layer:
        return gpd.GeoDataFrame(table, geometry=layer.geometry.to_numpy(), crs=layer.crs)
    if len(table) and not _has_nodes(table, role).any():
        fields = "from_node and to_node" if role in ("cables", "switches") else "node"
        message = f"The {role} layer has no geometry. Give one that has, or say in columns what holds its {fields}."
        raise refusal("bad_layer", message)
    return gpd.GeoDataFrame(table, geometry=[None] * len(table))


def _on_level(table: gpd.GeoDataFrame, role: str, vn_kv: float, notes: Notes) -> gpd.GeoDataFrame:
    """Without the medium voltage in a low-voltage net, or the other way round."""
    other = table.kv.notna() & ((table.kv > LOW_VOLTAGE_KV) != (vn_kv > LOW_VOLTAGE_KV))
    for feature, kv in zip(table.feature[other], table.kv[other], strict=True):
        notes.add("other_level", role, feature, f"{kv:g} kV" if 0 < kv < np.inf else "")
    return table[~other].reset_index(drop=True)


def _single_parts(table: gpd.GeoDataFrame, role: str, notes: Notes) -> gpd.GeoDataFrame:
    """One row for each point, for each cable with both its nodes, and for each unbroken line of another cable."""
    if len(raised := table.feature[table.has_z]) and role == "cables":
        notes.add("heights_ignored", role, raised.iloc[0], f"and {len(raised) - 1} more" if len(raised) > 1 else "")
    shapes, has_nodes = shapely.force_2d(table.geometry.to_numpy()), _has_nodes(table, role)
    if role == "cables":
        several = shapely.get_num_geometries(shapes) > 1
        shapes[several] = shapely.line_merge(shapes[several])
        for broken in np.flatnonzero(has_nodes & (shapely.get_num_geometries(shapes) > 1)):
            shapes[broken] = _bridged(shapes[broken])
    parts, row = shapely.get_parts(shapes, return_index=True)
    if role == "cables":
        usable = (shapely.get_type_id(parts) == shapely.GeometryType.LINESTRING) & (shapely.length(parts) > 0)
    else:
        usable = (shapely.get_type_id(parts) == shapely.GeometryType.POINT) & (np.bincount(row)[row] == 1)
    usable &= np.isfinite(shapely.bounds(parts)).all(1) & np.isfinite(shapely.length(parts))
    parts, row = parts[usable], row[usable]
    undrawn = np.setdiff1d(np.arange(len(table)), row)
    for lost in undrawn[~has_nodes[undrawn]]:
        shape = table.geometry.iloc[lost]
        notes.add("bad_geometry", role, table.feature.iloc[lost], shape.geom_type if shape else "empty")
    drawn = table.iloc[row].set_geometry(parts, crs=table.crs)
    if role == "cables":
        drawn["length_m"] *= shapely.length(parts) / np.bincount(row, shapely.length(parts))[row]
    by_nodes = table.iloc[undrawn[has_nodes[undrawn]]]
    by_nodes = by_nodes.set_geometry([None] * len(by_nodes), crs=table.crs)
    return pd.concat([drawn, by_nodes]).sort_index(kind="stable").reset_index(drop=True)


def _bridged(shape: shapely.MultiLineString) -> shapely.LineString:
    """One line through all parts, across the smallest gaps."""
    route, *rest = map(shapely.get_coordinates, shape.geoms)
    while rest:
        ways = [
            (at, first, second)
            for at, part in enumerate(rest)
            for first in (route, route[::-1])
            for second in (part, part[::-1])
        ]
        at, first, second = min(ways, key=lambda way: np.hypot(*(way[1][-1] - way[2][0])))
        route = np.vstack([first, second])
        del rest[at]
    return shapely.LineString(route)


def _with_crs(table: gpd.GeoDataFrame, role: str, fallback: CRS | None) -> gpd.GeoDataFrame:
    """GeoJSON without a CRS claims degrees whatever it holds, so a CRS that cannot be right counts as none."""
    candidates = [crs for crs in (table.crs, fallback) if crs and (crs.is_geographic or crs.is_projected)]
    for crs in candidates:
        if _plausible(placed := table.set_crs(crs, allow_override=True), role):
            return placed
    x0, y0, x1, y1 = table.total_bounds
    extent = f"Its coordinates run from ({x0:.7g}, {y0:.7g}) to ({x1:.7g}, {y1:.7g})"
    if not candidates:
        message = f"The {role} layer has no coordinate reference system. {extent}. State it, as in crs='EPSG:25832'."
        raise refusal("missing_crs", message)
    message = (
        f"The {role} layer is no service area in {candidates[-1].name}. {extent}. State its true coordinate "
        f"reference system with crs=, or remove features more than {MAX_SPAN_DEGREES:g} degrees from the others."
    )
    raise refusal("wrong_crs", message)


def _plausible(table: gpd.GeoDataFrame, role: str) -> bool:
    """Whether the layer lies on the earth, and is neither as large as a continent nor smaller than a room."""
    x0, y0, x1, y1 = table.to_crs(4326).total_bounds
    if not (-180 <= x0 <= x1 <= 180 and -90 <= y0 <= y1 <= 90):
        return False
    span = max((x1 - x0) * np.cos(np.radians(y0)), y1 - y0)
    return span <= MAX_SPAN_DEGREES and (role != "cables" or span > 1e-5)


def _local_plane(cables: gpd.GeoDataFrame) -> CRS:
    """Even a projected CRS may not keep lengths: Web Mercator stretches them by half in central Europe."""
    x0, y0, x1, y1 = cables.to_crs(4326).total_bounds
    return CRS.from_dict({"proj": "tmerc", "lon_0": (x0 + x1) / 2, "lat_0": (y0 + y1) / 2, "datum": "WGS84"})


def _without_repetitions(table: gpd.GeoDataFrame, role: str, notes: Notes) -> gpd.GeoDataFrame:
    """Features may share a place if their columns set them apart. For customers and transformers, the ID does."""
    shapes = shapely.normalize(table.geometry.to_numpy())
    later, first = shapely.STRtree(shapes).query(shapes, "dwithin", SAME_PLACE_M)
    later, first = later[later > first], first[later > first]
    same = shapely.hausdorff_distance(shapes[later], shapes[first]) <= SAME_PLACE_M
    features = table.feature.to_numpy()
    telling = table[["node", "station", "outgoing_cable", "cable", "closed"]].to_numpy()
    telling = np.column_stack([telling, np.sort(table[["from_node", "to_node"]].to_numpy())])
    same &= (telling[later] == telling[first]).all(1)
    if role in ("customers", "transformers"):
        same &= features[later] == features[first]
    repeated = dict(zip(later[same], first[same], strict=True))
    undrawn = table[table.geometry.isna()]
    repeated |= {row: row for row in undrawn.index[undrawn.duplicated(["feature", "node", "from_node", "to_node"])]}
    for row, original in repeated.items():
        notes.add("duplicate_feature", role, features[row], f"as {features[original]}", shapes[row])
    table = table.drop(index=list(repeated)).reset_index(drop=True)
    if role == "customers":
        for code, rows in (
            ("repeated_id", table.feature.duplicated(keep=False) & table.named),
            ("no_id", ~table.named),
        ):
            for feature, point in zip(table.feature[rows], table.geometry[rows], strict=True):
                notes.add(code, role, feature, place=point)
    return table
