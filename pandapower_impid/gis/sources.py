"""Layers from files and frames, as the user has them."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from ..findings import listing, refusal
from ..readings import limits
from ..readings.files.formats import opening
from ..readings.files.textfile import extent, read_head

MAX_FEATURES = 200_000
# A spreadsheet may save all its 2**20 rows, however few hold features
TABLE_LINES = limits.Limit(
    2**20, "lines", f"A layer has {MAX_FEATURES:,} features at most. Convert one district at a time."
)


def load(source: Any, role: str) -> list[pd.DataFrame]:
    """One layer, or each of a list. A table without geometry stays a plain DataFrame."""
    if isinstance(source, list):
        return [layer for part in source for layer in load(part, role)]
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source)
    elif isinstance(source, str | PathLike):
        source = _read_file(Path(source), None, role)
    elif isinstance(source, tuple) and len(source) == 2:
        source = _read_file(Path(source[0]), source[1], role)
    if not isinstance(source, pd.DataFrame):
        message = f"The {role} are no layer. Give a GeoDataFrame, a GIS file, (path, layer name), or a list of these."
        raise refusal("bad_layer", message)
    if len(source) > MAX_FEATURES:
        message = f"The {role} layer has more than {MAX_FEATURES:,} features. Convert one district at a time."
        raise refusal("limit_exceeded", message)
    return [source]


def _read_table(path: Path) -> pd.DataFrame | None:
    """A CSV file as spreadsheets save it, below any title. One with a geometry is left to GDAL."""
    with opening(path):
        TABLE_LINES.check(extent(path, limits.TEXT_BYTES).lines, path.name)
        rows = [row for row in read_head(path, None, lines=None).rows if any(row)]
    if not rows:
        raise refusal("bad_layer", f"{path} is empty. Export it again.")
    filled = np.array([sum(map(bool, row)) for row in rows])
    header, *rows = rows[np.argmax(filled > filled.max() / 2) :]
    if any(name.lower() == "wkt" or name.startswith("_WKT") for name in header):
        return None
    cells = [(row + [""] * len(header))[: len(header)] for row in rows if row != header]
    table = pd.DataFrame(cells, pd.RangeIndex(1, len(cells) + 1), header, object)
    return table.apply(_without_point_zero)


def _without_point_zero(cells: pd.Series) -> pd.Series:
    """Exports write node 7 as 7.0 if its column has an empty cell."""
    return cells.str.replace(r"\..*", "", regex=True) if cells.str.fullmatch(r"(\d+\.0+)?").all() else cells


def _read_file(path: Path, name: str | None, role: str) -> pd.DataFrame:
    if not path.exists():
        raise refusal("bad_layer", f"There is no file {path} for the {role}. Check the path.")
    if path.suffix.lower() in (".csv", ".tsv", ".txt") and (table := _read_table(path)) is not None:
        return table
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
