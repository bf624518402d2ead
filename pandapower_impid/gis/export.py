"""A result as GIS layers."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..adapters.geodata import line_routes, looks_like_degrees
from ..findings import ImpidWarning, listing, refusal
from ..output import whole_file
from ..tables import Net
from .extra import parse_crs, require_geopandas

if TYPE_CHECKING:
    import geopandas

    from ..results.data import ResultData

STRETCH = 5.0  # drawn and recorded lengths further apart than this factor cast doubt on the CRS


def to_geodataframe(data: ResultData, crs: Any) -> geopandas.GeoDataFrame:
    net = data.net
    routes = placed_routes(net, crs)
    if len(missing := routes.index[routes.isna()]):
        message = f"Neither {listing('line', missing)} nor its buses have geodata, so its geometry is empty."
        warnings.warn(f"[no_geodata] {message}", ImpidWarning, stacklevel=3)
    table = net.line[["from_bus", "to_bus", "length_km"]].astype({"from_bus": "int64", "to_bus": "int64"})
    table.insert(0, "name", data.lines["name"])
    table = table.join(data.lines.drop(columns="name")).assign(doubted=net.line.index.isin(data.audit().index))
    return table.rename_axis("line").set_geometry(routes)


def write_layer(data: ResultData, path: Path, crs: Any, overwrite: bool) -> Path:
    """A GeoPackage is in the table's CRS. GeoJSON holds the lines alone, in degrees as its standard demands."""
    if path.suffix.lower() not in (".gpkg", ".geojson"):
        raise refusal("bad_option", f"The name of a layer must end in .gpkg or .geojson, unlike {path.name}.")
    lines = to_geodataframe(data, crs).reset_index()
    with whole_file(path, overwrite) as stage:
        if path.suffix.lower() == ".geojson":
            lines.to_file(stage, driver="GeoJSON", layer="lines", RFC7946="YES", COORDINATE_PRECISION=8)
        else:
            _write_geopackage(data, lines, stage, parse_crs(_own_crs(data.net, crs)))
    return path


def _write_geopackage(data: ResultData, lines: geopandas.GeoDataFrame, path: Path, own_crs: Any) -> None:
    """The lines come first, since a program that names no layer gets the first."""
    import geopandas
    from pyogrio import write_dataframe

    from ..plotting.legends import legend
    from .points import point_tables
    from .styles import style_table

    legends = {f"map_{by}": legend(data, by) for by in ("record", "type", "certainty", "impedance")}
    entries = {column: [key.entries[at].label for at in key.entry] for column, key in legends.items()}
    write_dataframe(lines.assign(**entries), path, "lines", "GPKG", VERSION="1.2")  # older QGIS warns of later ones
    for name, table in point_tables(data).items():
        points = geopandas.GeoDataFrame(table, geometry="geometry", crs=own_crs).to_crs(lines.crs)
        write_dataframe(points, path, name, "GPKG", geometry_type="Point")
    default = "map_record" if lines.doubted.any() else "map_type"
    write_dataframe(style_table(legends, default), path, "layer_styles", "GPKG")


def _own_crs(net: Net, crs: Any) -> Any:
    return crs if net.get("crs") is None else net["crs"]


def placed_routes(net: Net, crs: Any) -> geopandas.GeoSeries:
    """The route of each line in `crs`, which is taken to be the net's own unless `net.crs` names another.

    Raises `ImpidError` if the net cannot be put on a map; no fit is needed to ask.
    """
    require_geopandas()
    import geopandas
    import shapely

    routes = line_routes(net)
    if not routes:
        raise refusal("no_geodata", "The net has no coordinates. Put GeoJSON into net.bus.geo or net.line.geo.")
    vertices = np.vstack(list(routes.values()))
    own_crs = _own_crs(net, crs)
    if own_crs is None:
        message = (
            f"pandapower does not store what its coordinates, such as ({vertices[0, 0]:.7g}, {vertices[0, 1]:.7g}), "
            "refer to. State it: crs='EPSG:4326' for longitude and latitude, or a projected system like 'EPSG:25832'."
        )
        raise refusal("missing_crs", message)
    shapes = {line: shapely.LineString(route) for line, route in routes.items()}
    placed = geopandas.GeoSeries(shapes, crs=parse_crs(own_crs))
    _check_fit(placed, net.line.length_km[placed.index].to_numpy(float), looks_like_degrees(vertices))
    return (placed if crs is None else placed.to_crs(parse_crs(crs))).reindex(net.line.index)


def _check_fit(routes: geopandas.GeoSeries, length_km: np.ndarray, like_degrees: bool) -> None:
    from pyproj import Geod

    on_earth, name = routes.to_crs(4326), routes.crs.name
    if not (np.abs(on_earth.total_bounds) <= (180, 90, 180, 90)).all() or (like_degrees and routes.crs.is_projected):
        x, y = routes.iloc[0].coords[0]
        message = f"Coordinates such as ({x:.7g}, {y:.7g}) cannot be in {name}. State the system that they are in."
        raise refusal("wrong_crs", message)
    known = length_km > 0
    drawn_km = sum(map(Geod(ellps="WGS84").geometry_length, on_earth[known])) / 1e3
    if known.any() and not 1 / STRETCH < drawn_km / length_km[known].sum() < STRETCH:
        message = (
            f"In {name} the lines are drawn {drawn_km:.3g} km long, but length_km adds up to "
            f"{length_km[known].sum():.3g}. Check crs, and whether the coordinates are only a sketch."
        )
        warnings.warn(f"[wrong_crs] {message}", ImpidWarning, stacklevel=4)
