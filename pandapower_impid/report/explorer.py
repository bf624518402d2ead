"""The data from which the report's script draws the map and the table of lines."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.tables import texts
from ..core.arrays import Floats
from ..gis.geodata import layout
from ..plotting.legends import STATUS_COLOURS, legend
from ..result import Result

MAP_UNITS = 1000.0  # across the map; browsers draw in single precision, which raw coordinates would exceed
CANDIDATES = 4


def explorer_data(result: Result) -> dict[str, Any]:
    net = result._writer.net
    places = layout(net)
    vertices = np.vstack(list(places.routes.values()))
    origin, scale = vertices.min(0), MAP_UNITS / (np.ptp(vertices, axis=0).max() or 1)

    def drawn(xy: Floats) -> list[float]:
        return ((xy - origin) * scale * (1, -1)).round(3).ravel().tolist()

    legends = {by: legend(result, by) for by in ("type", "certainty", "record")}
    rows = _rows(result)
    for at, (line, row) in enumerate(zip(result.lines.index, rows, strict=True)):
        row["route"] = drawn(places.routes[line]) if line in places.routes else None
        row["entry"] = {by: int(key.entry[at]) for by, key in legends.items()}
    meters = sorted(set(result.meters.bus).intersection(places.points) - set(places.roots))
    return {
        "lines": rows,
        "legends": {by: {"title": key.title, "entries": list(map(asdict, key.entries))} for by, key in legends.items()},
        "statusColours": STATUS_COLOURS,
        "stations": [drawn(places.points[bus]) for bus in places.roots],
        "meters": [drawn(places.points[bus]) for bus in meters],
        "metresPerUnit": 1 / scale if places.in_metres else None,
        "schematic": places.schematic,
    }


def _rows(result: Result) -> list[dict[str, Any]]:
    line, found = result._writer.net.line, result.lines
    table = pd.DataFrame(
        {
            "id": line.index.astype(str),
            "name": texts(line, "name"),
            "from": line.from_bus.astype("int64").astype(str),
            "to": line.to_bus.astype("int64").astype(str),
            "metres": 1e3 * line.length_km,
            "type": texts(found, "std_type"),
            "probability": found.probability,
            "status": found.status,
            "reason": found.reason,
            "record": texts(found, "recorded_std_type"),
            "recordProbability": found.record_probability,
        }
    )
    for part in "rx":
        for column, key in (("", part), ("_low", f"{part}Low"), ("_high", f"{part}High")):
            table[key] = 1e3 * found[f"{part}_ohm{column}"]
    rows = [{key: _plain(value) for key, value in row.items()} for row in table.to_dict("records")]
    names = result.type_probabilities.columns
    for row, shares in zip(rows, result.type_probabilities.fillna(0).to_numpy(), strict=True):
        likeliest = np.argsort(-shares, kind="stable")[:CANDIDATES]
        row["candidates"] = [(str(names[k]), _plain(shares[k])) for k in likeliest if shares[k] >= 0.005]
    return rows


def _plain(value: Any) -> Any:
    """JSON has no NaN, and five digits are all that is shown."""
    if isinstance(value, float):
        return float(f"{value:.5g}") if np.isfinite(value) else None
    return None if pd.isna(value) else value
