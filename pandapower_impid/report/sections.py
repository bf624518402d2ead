"""The sections that say how far the result can be trusted."""

from typing import Any

import numpy as np
import pandas as pd

from ..plotting.legends import BLUE, ORANGE, RED, SLATE, STATUS_COLOURS
from ..results.data import ResultData
from ..studies.validation import validation_of
from .wording import STATUS_MEANINGS, feeder_figures

WORST_METERS = 5
SNAPSHOTS = 24
COLOURS = STATUS_COLOURS | {"assumed": SLATE, "skipped": "#8E98A5"}
NETS = {
    "input": ("As given", RED),
    "best": ("With the likeliest types", ORANGE),
    "calibrated": ("With the fitted impedances", BLUE),
}

Section = dict[str, Any]


def about(data: ResultData) -> Section:
    return {
        "name": data.net.get("name") or "",
        "method": type(data.method).__name__,
        "shares_of_samples": data.spans_samples,
        "lines": len(data.lines),
        "meters": len(_meters_read(data)),
    }


def shown_status(data: ResultData) -> pd.Series:
    """By line. "Ambiguous" beside a probability of 99 % would puzzle a reader, so those lines have their own word."""
    return data.lines.status.mask(data.assumed, "assumed")


def statuses(data: ResultData) -> dict[str, Section]:
    counts = shown_status(data).value_counts()
    return {
        status: {"count": int(counts.get(status, 0)), "colour": COLOURS[status], "meaning": meaning}
        for status, meaning in STATUS_MEANINGS.items()
    }


def validation(data: ResultData, meas: Any) -> Section:
    """Errors in volts, phase to neutral."""
    found = validation_of(data, meas, 0, SNAPSHOTS)
    table = found.table
    volts_per_pu = _volts_per_pu(data, table.bus)
    table = table.assign(**{name: table[f"{name}_pu"] * volts_per_pu for name in ("rmse", "std", "bias", "max")})
    widest = table.rmse.max() or 1.0
    nets = {}
    for name, (label, colour) in NETS.items():
        rows = table[(table["net"] == name) & (table.readings > 0)]
        pooled = {
            c: np.sqrt(np.average(rows[c] ** 2, weights=rows.readings)) if len(rows) else np.nan
            for c in ("rmse", "std")
        }
        nets[name] = {
            "label": label,
            "colour": colour,
            **pooled,
            "max": rows["max"].max(),
            "complete": not table.unsolved[table["net"] == name].any(),
            "dots": np.unique((100 * rows.rmse / widest).round(1)).tolist(),
        }
    calibrated = table[table["net"] == "calibrated"]
    return {
        "nets": nets,
        "widest": widest,
        "readings": int(calibrated.readings.sum()),
        "spikes": int(calibrated.spikes.sum()),
        "root_measured": bool(table.root_measured.all()),
        "worst": calibrated.dropna(subset="rmse").nlargest(WORST_METERS, "rmse").to_dict("records"),
        "notes": [finding.message for finding in found.findings if finding not in data.findings],
    }


def stations(data: ResultData) -> list[Section]:
    meters = data.meters
    rmse = np.sqrt(((meters.rmse_pu * _volts_per_pu(data, meters.bus)) ** 2).groupby(meters.root_bus).mean())
    counts = _meters_read(data).root_bus.value_counts()
    names = data.lines.groupby("root_bus").root_name.first()
    return [
        {
            "root_bus": root,
            "name": names.get(root) or f"Bus {root}",
            "lines": row.pop("lines"),
            "identified": row.pop("identified"),
            "meters": int(counts.get(root, 0)),
            "rmse": rmse.get(root, np.nan),
            "unsettled": pd.notna(converged := row.get("converged")) and not converged,
            "figures": feeder_figures(row),
        }
        for root, row in data.feeders.to_dict("index").items()
    ]


def _meters_read(data: ResultData) -> pd.DataFrame:
    return data.meters[data.meters.readings > 0].drop_duplicates(["bus", "meter"])


def _volts_per_pu(data: ResultData, buses: pd.Series) -> np.ndarray:
    paired = buses.isin(data.meters.bus[data.meters.root_bus.isin(data.three_wire_roots)])
    return data.net.bus.vn_kv[buses].to_numpy(float) * 1e3 / np.where(paired, 1, 3**0.5)
