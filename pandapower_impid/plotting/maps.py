"""The map of a result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..adapters.geodata import Layout, layout
from ..results.data import data_of
from .canvas import Axes, axes, literal
from .legends import INK, SLATE, legend

if TYPE_CHECKING:
    from ..result import Result

DASHES = (0, (1.2, 1.0))
THIN_FROM = 300  # lines, from which all are drawn thinner


def plot_map(
    result: Result, by: Literal["type", "certainty", "record", "impedance"] = "type", *, ax: Axes | None = None
) -> Axes:
    """The lines, coloured by their likeliest type, its probability, their record, or the resistance from the station.

    A net without geodata is drawn as a tree.
    """
    data = data_of(result)
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    key, places = legend(data, by), layout(data.net)
    ax = axes(ax, (9, 6.5))
    thinning = min(1, (THIN_FROM / len(result.lines)) ** 0.4)
    handles = []
    for number, entry in enumerate(key.entries):
        for dashed in (False, True):
            lines = result.lines.index[(key.entry == number) & (key.dashed == dashed)]
            routes = [places.routes[line] for line in lines if line in places.routes]
            drawn = LineCollection(routes, colors=entry.colour, linewidths=entry.width * thinning, joinstyle="round")
            drawn.set(
                linestyle=DASHES if dashed else "-", capstyle="butt" if dashed else "round", zorder=2 - number / 100
            )
            ax.add_collection(drawn)
        label = f"{literal(entry.label)} ({(key.entry == number).sum()})"
        handles.append(Line2D([], [], color=entry.colour, linewidth=entry.width, label=label))
    if key.dashed.any():
        handles.append(Line2D([], [], color=SLATE, linewidth=2, linestyle=DASHES, label="not certain"))
    handles += _mark_buses(ax, places, result, thinning)
    if missing := len(result.lines) - len(places.routes):
        handles.append(Line2D([], [], linestyle="", label=f"not drawn: {missing} without geodata"))

    ax.legend(
        handles=handles, title=key.title, alignment="left", frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    ax.autoscale_view()
    ax.set_aspect("equal", anchor="E")  # centred, a map would hide from the layout how much room its legend needs
    ax.set_axis_off()
    if places.in_metres:
        _scale_bar(ax)
    return ax


def _mark_buses(ax: Axes, places: Layout, result: Result, thinning: float) -> list[Any]:
    meters = set(result.meters.bus) - set(places.roots)
    marks = [
        (
            "meter",
            meters,
            {"marker": "o", "markersize": 4 * thinning**2, "markerfacecolor": "white", "markeredgewidth": thinning},
        ),
        ("station", places.roots, {"marker": "s", "markersize": 8 * thinning**0.5}),
    ]
    handles = []
    for label, buses, style in marks:
        if points := [places.points[bus] for bus in buses if bus in places.points]:
            handles += ax.plot(*np.transpose(points), linestyle="", color=INK, label=label, zorder=3, **style)
    return handles


def _scale_bar(ax: Axes) -> None:
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    fifth = np.ptp(ax.get_xlim()) / 5
    decade = 10 ** np.floor(np.log10(fifth))
    metres = decade * max(step for step in (1, 2, 5) if step * decade <= fifth * (1 + 1e-9))
    ax.add_artist(
        AnchoredSizeBar(ax.transData, metres, f"{metres:g} m", "lower left", sep=4, frameon=False, color=SLATE)
    )
