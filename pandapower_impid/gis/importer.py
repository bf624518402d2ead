"""From an operator's GIS layers to a pandapower net."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import pandas as pd

from ..findings import ImpidError, ImpidWarning, refusal
from ..tables import Net
from .extra import require_geopandas

MAX_TOLERANCE_M = 20.0
MAX_SERVICE_M = 500.0


def net_from_layers(
    cables: Any,
    stations: Any = None,
    customers: Any = None,
    joints: Any = None,
    *,
    transformers: Any = None,
    switches: Any = None,
    columns: Mapping[str, str | Mapping[str, str]] | None = None,
    tolerance_m: float = 0.5,
    max_service_m: float = 0.0,
    vn_kv: float = 0.4,
    crs: Any = None,
    id_column: str | Mapping[str, str] | None = None,
    type_column: str | None = None,
    std_types: Mapping[str, Mapping[str, Any]] | pd.DataFrame | None = None,
) -> Net:
    """A pandapower net, with lengths as on the ground, from an operator's layers.

    Each layer is a GeoDataFrame, the path of a file, `(path, layer name)`, or a list of these. A layer whose columns
    name the nodes needs no geometry. What the columns say wins over the drawing. Where the two disagree, or something
    could not be used or joined, there is an `ImpidWarning`, and a row for each feature in the table `net.gis_findings`.

    Args:
        cables: Lines. They are split where another cable, a joint, a station or a customer meets them.
        stations: Points. Each becomes an ext_grid. They may be left out if there are transformers.
        customers: Points. Each becomes a load of no power, named by its ID so that meters map to it.
        joints: Points. Each becomes a bus, also where it only splits a cable in two.
        transformers: Points. Each becomes a transformer if its `sn_kva` is given, and otherwise a station.
        switches: Points. Each becomes a switch between its two nodes, or in the cable that it lies on.
        columns: What your columns hold, as `{"PAC_1": "from_node", "COMP": "length_m"}` for all layers that have
            them, or `{"customers": {"meter_no": "id"}}` for one. The fields are `id`, `type`, `from_node`, `to_node`,
            `node`, `station`, `outgoing_cable`, `cable`, `closed`, `open`, `length_m`, `length_km`, `parallel`,
            `phase`, `vn_kv`, `vn_v`, `sn_kva`, `vk_percent` and `vkr_percent`.
        tolerance_m: Gaps up to this size are closed, the smallest first, unless that would close a loop.
        max_service_m: Customers off the cables, up to this far, get a straight service line to the nearest one.
        vn_kv: Rated voltage, line to line, where no column states one. Other voltage levels are left out.
        crs: The coordinate reference system of the layers that do not state theirs.
        id_column: The column of IDs, or `{"customers": column, ...}`. By default `id` or `name`.
        type_column: The cables' column of recorded types. By default `std_type`, `cable_type` or `type`.
        std_types: Line types beyond pandapower's own, as `{name: fields}` or a table with a row for each name.
    """
    require_geopandas()
    from .build import build_net
    from .checks import check_drawing
    from .fields import Columns
    from .layers import read_layers
    from .notes import Notes
    from .snapping import connect

    _check_range("tolerance_m", tolerance_m, 0, MAX_TOLERANCE_M)
    _check_range("max_service_m", max_service_m, 0, MAX_SERVICE_M)
    _check_range("vn_kv", vn_kv, 0.1, 150)
    notes = Notes()
    sources = {"cables": cables, "stations": stations, "customers": customers, "joints": joints}
    sources |= {"transformers": transformers, "switches": switches}
    try:
        layers = read_layers(sources, crs, Columns(columns, id_column, type_column), vn_kv, notes)
        drawing = connect(layers, tolerance_m, max_service_m, notes)
        bus_kv = check_drawing(drawing, vn_kv, notes)
    except ImpidError as error:  # the features that were left out may be the cause
        raise ImpidError(*error.findings, *notes.findings()) from error.__cause__
    net = build_net(drawing, layers, bus_kv, std_types, notes)
    net["gis_findings"] = notes.table(layers.to_own_crs)
    for finding in notes.findings():
        if finding.severity != "info":
            warnings.warn(f"[{finding.code}] {finding.message}", ImpidWarning, stacklevel=2)
    return net


def _check_range(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise refusal("bad_option", f"{name} must lie in {low:g} to {high:g}, not {value!r}.")
