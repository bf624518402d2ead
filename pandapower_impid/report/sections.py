"""What each section of the report says."""

from typing import Any

import numpy as np
import pandas as pd

from ..adapters.result_data import STATUSES
from ..adapters.tables import Net, texts
from ..core.polytope import Polytope
from ..planning.inspection import worth_inspecting
from ..plotting.legends import BLUE, ORANGE, RED, STATUS_COLOURS
from ..result import Result
from ..studies.validation import validation_of

MAX_AUDIT_ROWS = 200
WORST_METERS = 5
SNAPSHOTS = 24
MEANINGS = {
    "identified": "the readings give one type 95 % or more",
    "ambiguous": "the readings leave the type open",
    "not_in_library": "no known type fits",
    "unobserved": "no reading depends on them",
    "skipped": "out of service, cut off, on a loop, or failed",
}
NETS = {
    "input": ("As given", RED),
    "best": ("With the likeliest types", ORANGE),
    "calibrated": ("With the fitted impedances", BLUE),
}

Section = dict[str, Any]


def about(result: Result) -> Section:
    net = result._writer.net
    return {
        "name": net.get("name") or "",
        "method": type(result.method).__name__,
        "shares_of_samples": isinstance(result.method, Polytope),
        "lines": len(result.lines),
        "km": net.line.length_km.sum(),
        "feeders": len(result.feeders),
        "meters": len(result.meters[result.meters.readings > 0].drop_duplicates(["bus", "meter"])),
    }


def statuses(result: Result) -> dict[str, Section]:
    km = result._writer.net.line.length_km
    return {
        status: {
            "count": int((own := result.lines.status == status).sum()),
            "of_length": km[own].sum() / km.sum(),
            "colour": STATUS_COLOURS[status],
            "meaning": MEANINGS[status],
        }
        for status in STATUSES
    }


def findings(result: Result) -> list[Section]:
    """By kind, since a town repeats the same finding for many feeders."""
    line = result._writer.net.line
    groups: dict[tuple[str, str], list[Section]] = {}
    for finding in result.findings:
        lines = finding.lines or line.index[line.from_bus.isin(finding.buses) | line.to_bus.isin(finding.buses)]
        entry = {"message": finding.message, "lines": " ".join(map(str, lines))}
        groups.setdefault((finding.severity, finding.code), []).append(entry)
    return [{"severity": severity, "code": code, "entries": entries} for (severity, code), entries in groups.items()]


def audit(result: Result) -> Section:
    doubted, lines = result.audit(), result.lines
    return {
        "tested": int(lines.record_probability[lines.status != "unobserved"].count()),
        "doubted": len(doubted),
        "lines": " ".join(map(str, doubted.index)),
        "rows": _with_names(doubted.head(MAX_AUDIT_ROWS), result._writer.net),
    }


def inspection(result: Result) -> list[Section]:
    return _with_names(worth_inspecting(result), result._writer.net)


def validation(result: Result, meas: Any) -> Section:
    """Errors in volts, phase to neutral."""
    found = validation_of(result, meas, 0, SNAPSHOTS)
    table = found.table
    volts_per_pu = _volts_per_pu(result, table.bus)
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
        "notes": [finding.message for finding in found.findings if finding not in result.findings],
    }


def feeders(result: Result) -> list[Section]:
    meters, table = result.meters, result.feeders
    squares = ((meters.rmse_pu * _volts_per_pu(result, meters.bus)) ** 2).groupby(meters.root_bus).mean()
    rows = table[["lines", "identified"]].assign(
        name=texts(result._writer.net.bus.loc[table.index], "name"),
        meters=meters[meters.readings > 0].drop_duplicates(["bus", "meter"]).groupby("root_bus").size(),
        rmse=np.sqrt(squares),
    )
    return rows.fillna({"meters": 0}).astype({"meters": int}).reset_index().to_dict("records")


def percent(share: float) -> str:
    """Rounding must not turn a doubt into a certainty."""
    if pd.isna(share):
        return "\N{EN DASH}"
    text = ">99" if 0.99 < share < 1 else "<1" if 0 < share < 0.01 else f"{100 * share:.0f}"
    return f"{text}\N{NO-BREAK SPACE}%"


def chance(probability: float) -> str:
    """A probability is counted from samples, which cannot tell the last fraction of a per cent."""
    return percent(np.clip(probability, 0.001, 0.999))


def volts(value: float) -> str:
    if pd.isna(value):
        return "\N{EN DASH}"
    return f"{value:.{3 if abs(value) < 0.1 else 2 if abs(value) < 10 else 1}f}\N{NO-BREAK SPACE}V"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _volts_per_pu(result: Result, buses: pd.Series) -> np.ndarray:
    return result._writer.net.bus.vn_kv[buses].to_numpy(float) * 1e3 / 3**0.5


def _with_names(table: pd.DataFrame, net: Net) -> list[Section]:
    rows = net.line.loc[table.index]
    named = table.assign(line=table.index, name=texts(rows, "name"), metres=1e3 * rows.length_km)
    return named.to_dict("records")
