"""Impedance ranges, the library, and residuals."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ..adapters.assumptions import Assumptions
from ..adapters.feeders import LineData, build_feeder
from ..adapters.library import make_catalogue
from ..adapters.topology import find_trees
from ..core.arrays import Floats
from ..core.polytope import Polytope
from ..core.polytope.envelope import envelope
from ..findings import listing, refusal
from ..results.data import ResultData, data_of
from ..tables import numbers
from .canvas import Axes, axes, label_rows, literal, log_scale
from .legends import BLUE, INK, ORANGE, RED, SKY, SLATE, STATUS_COLOURS

if TYPE_CHECKING:
    from ..result import Result

MAX_DOTS = 20_000
LEGEND_ABOVE = {"frameon": False, "ncols": 5, "loc": "lower left", "bbox_to_anchor": (0, 1)}
NET_STYLES = {"input": (RED, "x"), "best": (ORANGE, "s"), "calibrated": (BLUE, "o")}


def plot_ranges(
    result: Result,
    quantity: Literal["r_ohm", "x_ohm"] = "r_ohm",
    *,
    lines: Iterable[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each line's impedance with its range, largest first, beside that of its recorded type where that is another."""
    data = data_of(result)
    if quantity not in ("r_ohm", "x_ohm"):
        raise refusal("bad_option", f"quantity must be 'r_ohm' or 'x_ohm', not {quantity!r}.")
    rows = result.lines.loc[_estimated(data, lines)].sort_values(quantity, ascending=False)
    ax, place = axes(ax, (10, 4.5)), np.arange(len(rows))
    size = float(np.clip(500 / len(rows), 1, 4))
    for status, colour in STATUS_COLOURS.items():
        if (own := (rows.status == status).to_numpy()).any():
            low, high = (1e3 * rows[f"{quantity}_{end}"][own] for end in ("low", "high"))
            ax.vlines(place[own], low, high, colour, linewidth=size / 2, alpha=0.6)
            ax.plot(place[own], 1e3 * rows[quantity][own], "o", color=colour, ms=size, label=status.replace("_", " "))
    other = rows.recorded_std_type.where(rows.recorded_std_type != rows.std_type)
    records = pd.Index(data.writer.type_names).get_indexer(other)
    recorded = data.writer.type_ohm(rows.index.to_numpy(), records)[:, int(quantity == "x_ohm")]
    if not np.isnan(recorded).all():
        ax.plot(
            place,
            1e3 * recorded,
            "x",
            color=RED,
            ms=size + 1,
            mew=size / 4,
            label="recorded type, if another",
            zorder=1,
        )
    label_rows(ax, list(map(str, rows.index)))
    name = "Resistance" if quantity == "r_ohm" else "Reactance"
    log_scale(ax)
    ax.set(xlabel="Line", ylabel=f"{name} (mΩ)")
    ax.legend(**LEGEND_ABOVE)
    return ax


def plot_library(result: Result, *, lines: Iterable[int] | None = None, ax: Axes | None = None) -> Axes:
    """The types in the r-x plane, the bounds that `Polytope` sets around them, and the samples per km of `lines`."""
    data = data_of(result)
    draws, writer = data.draws, data.writer
    chosen = _estimated(data, lines)
    if not len(chosen := chosen[data.per_km_scale.x_ohm[chosen] > 0]):
        raise refusal("bad_option", "None of these lines has a length, so none has an impedance per km.")
    columns = draws.columns.get_indexer(chosen)
    every = -(-draws.count * len(chosen) // MAX_DOTS)
    per_km = draws.take(draws.lines[columns], slice(None, None, every)).ohm[..., :2]
    per_km /= data.per_km_scale.loc[chosen].to_numpy()
    types = pd.DataFrame([writer.net.std_types["line"][name] for name in writer.type_names])
    r, x = numbers(types, "r_ohm_per_km"), numbers(types, "x_ohm_per_km")

    ax = axes(ax, (8, 5.5))
    used = data.spans_samples
    corners = _bounds(data, int(chosen[0]), float(draws.length_std[columns].max()))
    ax.fill(
        *corners.T, facecolor="#F1F4F8", edgecolor=SLATE, label="bounds" if used else "bounds that Polytope would set"
    )
    ax.plot(*per_km.reshape(-1, 2).T, ".", color=SKY, ms=3, alpha=0.4, mew=0, label="samples", rasterized=True)
    ax.plot(r, x, "D", color=INK, markerfacecolor="none", ms=7, label="types")
    # A few draws from outside the library must not shrink all else
    shown = np.vstack([corners, np.quantile(per_km, (0.002, 0.998), axis=(0, 1))])
    margin = np.ptp(shown, axis=0) * (0.05, np.clip(max(map(len, writer.type_names)) / 25, 0.25, 0.5))
    xlim, ylim = np.transpose([shown.min(0) - margin, shown.max(0) + margin])
    ax.set(xlim=xlim, ylim=ylim, xlabel="r (Ω/km)", ylabel="x (Ω/km)")
    _name_types(ax, writer.type_names, r, x)
    for handle in ax.legend(**LEGEND_ABOVE).legend_handles:
        handle.set_alpha(1)
    return ax


def plot_residuals(result: Result, validation: pd.DataFrame | None = None, *, ax: Axes | None = None) -> Axes:
    """The RMS voltage error of each meter: of the fit, or of each net in a table from `result.validate`."""
    data = data_of(result)
    keys = ["bus", "meter", "phase"]
    if validation is not None and not {"net", "rmse_pu", *keys} <= set(getattr(validation, "columns", ())):
        raise refusal("bad_option", "validation must be a table that result.validate returned.")
    table = (data.meters if validation is None else validation).dropna(subset="rmse_pu")
    if not len(table):
        raise refusal("bad_option", "No meter has a voltage error to show. See the column unsolved of the validation.")
    place, meters = pd.MultiIndex.from_frame(table[keys]).factorize(sort=True)
    ax = axes(ax, (10, 4.5))
    if validation is None:
        ax.bar(place, 100 * table.rmse_pu, color=SKY, label="residual of the fit")
        ax.plot(place, 100 * table.noise_pu, "_", color=INK, label="learned noise")
    else:
        group = table["net"].astype(str).where(table["net"].isin(NET_STYLES), "solutions").to_numpy()
        for name, (colour, marker) in {"solutions": (SLATE, "."), **NET_STYLES}.items():
            if (own := group == name).any():
                ax.plot(place[own], 100 * table.rmse_pu[own], marker, color=colour, ms=4, label=name)
        log_scale(ax)
    label_rows(ax, [f"{meter or bus} {phase}".strip() for bus, meter, phase in meters])
    ax.set(xlabel="Meter or bus", ylabel="RMS voltage error (% of rated)")
    ax.legend(**LEGEND_ABOVE)
    return ax


def _name_types(ax: Axes, names: tuple[str, ...], r: Floats, x: Floats) -> None:
    """Each name points away from the nearest neighbour, so that near twins stay legible."""
    for at, name in enumerate(names):
        nearest = np.argmin(np.abs(r - r[at]) + np.where(np.arange(len(r)) == at, np.inf, 0))
        upwards = (x[at], at) >= (x[nearest], nearest)
        side = {"xytext": (0, 8), "va": "bottom"} if upwards else {"xytext": (0, -8), "va": "top"}
        style = {"textcoords": "offset points", "fontsize": 8, "rotation": 90, "ha": "center", **side}
        ax.annotate(literal(textwrap.fill(name, 18, break_on_hyphens=False)), (r[at], x[at]), **style)


def _estimated(data: ResultData, lines: Iterable[int] | None) -> pd.Index:
    known = data.lines.index[data.lines.r_ohm.notna()]
    chosen = known if lines is None else pd.Index(list(lines)).unique()
    if len(unknown := chosen.difference(known)) or not len(chosen):
        message = f"There is no estimate for {listing('line', unknown)}. Name lines that have an r_ohm in result.lines."
        raise refusal("unknown_line", message)
    return chosen


def _bounds(data: ResultData, line: int, length_std: float) -> Floats:
    """(corners, 2) in ohm/km: the envelope of a line that may have any of the result's types."""
    from scipy.spatial import ConvexHull, HalfspaceIntersection

    net, assumptions = data.net, Assumptions(length_std=length_std)
    tree = next(tree for tree in find_trees(net) if line in tree.lines)
    catalogue = make_catalogue(net, list(data.writer.type_names), assumptions.zero_sequence_ratio, 0.0)
    buses = {bus for node in tree.buses for bus in node}
    feeder, _ = build_feeder(net, tree, buses, LineData.of(net, assumptions, phased=False), catalogue)
    walls = envelope(feeder, data.method if isinstance(data.method, Polytope) else Polytope())
    normals, offsets, types = walls.normals[0] * feeder.ohm_scale[0], walls.offsets[0], feeder.library.ohm_per_km
    inside = types[(offsets - types @ normals.T).min(1).argmax()]
    corners = HalfspaceIntersection(np.column_stack([normals, -offsets]), inside).intersections
    return corners[ConvexHull(corners).vertices]
