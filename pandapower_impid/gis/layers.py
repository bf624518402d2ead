"""An operator's layers, read, cleaned and brought into one plane whose unit is a metre on the ground."""

import json
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from ..adapters.tables import texts
from ..findings import listing, refusal
from .extra import parse_crs
from .notes import Notes

ROLES = ("cables", "stations", "customers", "joints")
ID_COLUMNS = ("id", "name")
TYPE_COLUMNS = ("std_type", "cable_type", "type")
SAME_PLACE_M = 0.01
MAX_FEATURES = 200_000
MAX_SPAN_DEGREES = 5.0  # within this, one transverse Mercator plane keeps lengths to 0.1 %


@dataclass(frozen=True)
class Layers:
    """Tables with `feature` (the user's ID or row), `named`, `record` and a single line or point in `geometry`."""

    cables: gpd.GeoDataFrame
    stations: gpd.GeoDataFrame
    customers: gpd.GeoDataFrame
    joints: gpd.GeoDataFrame
    own_crs: CRS  # that of the user's cables

    def to_own_crs(self, geometries: Any) -> np.ndarray:
        moved = gpd.GeoSeries(list(geometries), crs=self.cables.crs).to_crs(self.own_crs).to_numpy()
        return shapely.transform(moved, lambda xy: xy.round(9 if self.own_crs.is_geographic else 4))


def read_layers(
    sources: Mapping[str, Any],
    crs: Any,
    id_column: str | Mapping[str, str] | None,
    type_column: str | None,
    notes: Notes,
) -> Layers:
    fallback = None if crs is None else parse_crs(crs)
    ids = id_column if isinstance(id_column, Mapping) else dict.fromkeys(ROLES, id_column)
    if unknown := set(ids) - set(ROLES):
        raise refusal("bad_option", f"id_column has {listing('key', unknown)}; the layers are {', '.join(ROLES)}.")
    tables = {}
    for role, source in sources.items():
        if source is not None:
            layer = _load(source, role)
            table = _attributes(layer, role, ids.get(role), type_column)
            if len(parts := _single_parts(table, role, notes)):
                tables[role] = _with_crs(parts, role, fallback)
    for role, kind in (("cables", "line"), ("stations", "point")):
        if role not in tables:
            raise refusal("bad_layer", f"The {role} layer holds no {kind}. Check the order of the layers.")

    own_crs, plane = tables["cables"].crs, _local_plane(tables["cables"])
    for role, table in tables.items():
        tables[role] = _without_repetitions(table.to_crs(own_crs).to_crs(plane), role, notes)
    none = tables["stations"].iloc[:0]
    return Layers(
        tables["cables"], tables["stations"], tables.get("customers", none), tables.get("joints", none), own_crs
    )


def _load(source: Any, role: str) -> gpd.GeoDataFrame:
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source)
    elif isinstance(source, str | PathLike):
        source = _read_file(Path(source), None, role)
    elif isinstance(source, tuple) and len(source) == 2:
        source = _read_file(Path(source[0]), source[1], role)
    if not isinstance(source, gpd.GeoDataFrame) or source.active_geometry_name not in source:
        message = f"The {role} layer has no geometry. Give a GeoDataFrame, a GIS file, or (path, layer name)."
        raise refusal("bad_layer", message)
    if len(source) > MAX_FEATURES:
        message = f"The {role} layer has more than {MAX_FEATURES:,} features. Convert one district at a time."
        raise refusal("limit_exceeded", message)
    return source


def _read_file(path: Path, name: str | None, role: str) -> Any:
    if not path.exists():
        raise refusal("bad_layer", f"There is no file {path} for the {role}. Check the path.")
    try:
        names = gpd.list_layers(path).name.tolist()
        if name is None:
            name = names[0] if len(names) == 1 else next((n for n in names if n.lower() == role), None)
        if name not in names:
            message = f"{path} has {listing('layer', names)}. Say which holds the {role}: {role}=(path, layer name)."
            raise refusal("bad_layer", message)
        layer = gpd.read_file(path, layer=name, fid_as_index=True, rows=MAX_FEATURES + 1, on_invalid="ignore")
    except (RuntimeError, ValueError, OSError) as error:  # pyogrio's errors are RuntimeErrors
        cause = str(error).split(";")[0]
        message = f"{path} cannot be read as a GIS layer ({cause}). Save it as GeoPackage, or as GeoJSON in UTF-8."
        raise refusal("bad_layer", message) from error
    if path.suffix.lower() in (".geojson", ".json") and len(layer) <= MAX_FEATURES:
        _check_complete(path, len(layer))
    return layer


def _check_complete(path: Path, rows: int) -> None:
    """GDAL passes over malformed GeoJSON features without a word."""
    try:
        listed = len(json.loads(path.read_bytes())["features"])
    except (ValueError, KeyError, TypeError):
        return
    if listed > rows:
        message = f'Only {rows} of the {listed} features in {path} can be read. Each needs "type": "Feature".'
        raise refusal("bad_layer", message)


def _attributes(layer: gpd.GeoDataFrame, role: str, id_column: str | None, type_column: str | None) -> gpd.GeoDataFrame:
    ids = _column(layer, role, id_column, ID_COLUMNS)
    return gpd.GeoDataFrame(
        {
            "feature": [given or f"#{row}" for given, row in zip(ids, layer.index, strict=True)],
            "named": np.array([bool(given) for given in ids], bool),
            "record": _column(layer, role, type_column, TYPE_COLUMNS) if role == "cables" else "",
        },
        geometry=layer.geometry.to_numpy(),
        crs=layer.crs,
    )


def _column(layer: gpd.GeoDataFrame, role: str, wanted: str | None, defaults: tuple[str, ...]) -> list[str]:
    """A column or the named index as text, whatever the case of its name; empty where there is no value."""
    table = pd.DataFrame(layer).reset_index(allow_duplicates=True)
    by_name = {str(name).strip().lower(): at for at, name in reversed(list(enumerate(table.columns)))}
    found = [by_name[name] for name in (defaults if wanted is None else [str(wanted).lower()]) if name in by_name]
    if not found:
        if wanted is None:
            return [""] * len(layer)
        columns = listing("column", layer.columns.drop(layer.active_geometry_name), 20)
        raise refusal("bad_layer", f"The {role} layer has no column {wanted!r}, only {columns}. Name one of those.")
    values = table.iloc[:, found[0]]
    # One empty cell turns a column of whole numbers into floats
    if pd.api.types.is_float_dtype(values) and (values.dropna() % 1 == 0).all():
        if values.abs().max() >= 2**53:
            message = (
                f"Column {values.name!r} of the {role} holds numbers too long to read exactly. Store them as text."
            )
            raise refusal("bad_layer", message)
        values = values.astype("Int64")
    return [unicodedata.normalize("NFC", text.strip()) for text in texts(values.to_frame("value"), "value")]


def _single_parts(table: gpd.GeoDataFrame, role: str, notes: Notes) -> gpd.GeoDataFrame:
    """One row for each unbroken line of a cable, or for each point."""
    if len(raised := table.feature[table.has_z]) and role == "cables":
        notes.add("heights_ignored", role, raised.iloc[0], f"and {len(raised) - 1} more" if len(raised) > 1 else "")
    shapes = shapely.force_2d(table.geometry.to_numpy())
    if role == "cables":
        several = shapely.get_num_geometries(shapes) > 1
        shapes[several] = shapely.line_merge(shapes[several])
    parts, row = shapely.get_parts(shapes, return_index=True)
    if role == "cables":
        usable = (shapely.get_type_id(parts) == shapely.GeometryType.LINESTRING) & (shapely.length(parts) > 0)
    else:
        usable = (shapely.get_type_id(parts) == shapely.GeometryType.POINT) & (np.bincount(row)[row] == 1)
    usable &= np.isfinite(shapely.bounds(parts)).all(1) & np.isfinite(shapely.length(parts))
    for lost in np.setdiff1d(np.arange(len(table)), row[usable]):
        shape = table.geometry.iloc[lost]
        notes.add("bad_geometry", role, table.feature.iloc[lost], shape.geom_type if shape else "empty")
    return table.iloc[row[usable]].reset_index(drop=True).set_geometry(parts[usable], crs=table.crs)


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
    """Customers may share a place, as in a block of flats. Nothing else may."""
    shapes = shapely.normalize(table.geometry.to_numpy())
    later, first = shapely.STRtree(shapes).query(shapes, "dwithin", SAME_PLACE_M)
    later, first = later[later > first], first[later > first]
    same = shapely.hausdorff_distance(shapes[later], shapes[first]) <= SAME_PLACE_M
    features = table.feature.to_numpy()
    if role == "customers":
        same &= features[later] == features[first]
    repeated = dict(zip(later[same], first[same], strict=True))
    for row, original in repeated.items():
        notes.add("duplicate_feature", role, features[row], f"as {features[original]}", shapes[row].centroid)
    table = table.drop(index=list(repeated)).reset_index(drop=True)
    if role == "customers":
        for code, rows in (
            ("repeated_id", table.feature.duplicated(keep=False) & table.named),
            ("no_id", ~table.named),
        ):
            for feature, point in zip(table.feature[rows], table.geometry[rows], strict=True):
                notes.add(code, role, feature, place=point)
    return table
