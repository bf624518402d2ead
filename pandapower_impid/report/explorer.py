"""The data from which the report's script draws the map and the table of lines."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.geodata import layout
from ..core.arrays import Floats
from ..plotting.legends import legend
from ..results.data import ResultData
from ..tables import texts
from .sections import shown_status, statuses

MAP_UNITS = 1000.0  # across the map; browsers draw in single precision, which raw coordinates would exceed
CANDIDATES = 4


def explorer_data(data: ResultData) -> dict[str, Any]:
    places = layout(data.net)
    vertices = np.vstack(list(places.routes.values()))
    origin, scale = vertices.min(0), MAP_UNITS / (np.ptp(vertices, axis=0).max() or 1)

    def drawn(xy: Floats) -> list[float]:
        return ((xy - origin) * scale * (1, -1)).round(3).ravel().tolist()

    legends = {by: legend(data, by) for by in ("type", "certainty", "record", "impedance")}
    rows = _rows(data)
    for at, (line, row) in enumerate(zip(data.lines.index, rows, strict=True)):
        row["route"] = drawn(places.routes[line]) if line in places.routes else None
        row["entry"] = {by: int(key.entry[at]) for by, key in legends.items()}
    meters = sorted(set(data.meters.bus).intersection(places.points) - set(places.roots))
    return {
        "lines": rows,
        "legends": {by: {"title": key.title, "entries": list(map(asdict, key.entries))} for by, key in legends.items()},
        "statuses": statuses(data),
        "stations": [drawn(places.points[bus]) for bus in places.roots],
        "meters": [drawn(places.points[bus]) for bus in meters],
        "metresPerUnit": 1 / scale if places.in_metres else None,
        "typesTrusted": len(data.distrusted) < len(data.feeders),
        "schematic": places.schematic,
    }


def _rows(data: ResultData) -> list[dict[str, Any]]:
    """What a line lacks is left out. Only a line whose type the readings test has a probability."""
    line, found, status = data.net.line, data.lines, shown_status(data)
    bus_names = data.buses["name"].where(data.buses["name"] != "", "bus " + data.buses.index.astype(str))
    tested = status.isin(["identified", "ambiguous"])
    table = pd.DataFrame(
        {
            "id": line.index.astype(str),
            "name": found["name"],
            "from": bus_names.reindex(line.from_bus).to_numpy(),
            "to": bus_names.reindex(line.to_bus).to_numpy(),
            "station": texts(found, "root_bus"),
            "outgoing": found.outgoing_name,
            "metres": 1e3 * line.length_km,
            "type": found.std_type.where(tested | (status == "assumed")),
            "probability": found.probability.where(tested),
            "status": status,
            "reason": found.reason,
            "record": texts(found, "recorded_std_type"),
            "recordProbability": found.record_probability.where(~status.isin(["assumed", "unobserved"])),
            "doubted": line.index.isin(data.audit().index),
            "fromStation": 1e3 * data.r_ohm_from_root,
        }
    )
    for part in "rx":
        for column, key in (("", part), ("_low", f"{part}Low"), ("_high", f"{part}High")):
            table[key] = 1e3 * found[f"{part}_ohm{column}"]
    rows = [{key: _plain(value) for key, value in row.items()} for row in table.to_dict("records")]
    names = data.type_probabilities.columns
    for row, shares in zip(rows, data.type_probabilities.fillna(0).mul(tested, axis=0).to_numpy(), strict=True):
        likeliest = np.argsort(-shares, kind="stable")[:CANDIDATES]
        row["candidates"] = [(str(names[k]), _plain(shares[k])) for k in likeliest if shares[k] >= 0.005]
    return [{key: value for key, value in row.items() if value is not None} for row in rows]


def _plain(value: Any) -> Any:
    """JSON has no NaN, and five digits are all that is shown."""
    if isinstance(value, float):
        return float(f"{value:.5g}") if np.isfinite(value) else None
    return None if pd.isna(value) else value
