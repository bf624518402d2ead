"""Which end of which cable each switch opens."""

from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from .layers import SAME_PLACE_M, Layers
from .notes import Notes

Seat = tuple[int, float]  # a cable's row, and the share of its length that lies before the switch


def seat_switches(layers: Layers, tolerance_m: float, notes: Notes) -> Layers:
    """Switches get `terminal`: 2 c at the start of cable c, and 2 c + 1 at its end.

    A cable is split at a switch in its middle. Its later rows are marked as `continued`.
    """
    cables = layers.cables
    seats = _seats(layers, tolerance_m, notes)
    shares: dict[int, set[float]] = defaultdict(lambda: {0.0, 1.0})
    for cable, share in seats.values():
        shares[cable].add(share)
    spans = [(cable, *span) for cable in cables.index for span in pairwise(sorted(shares[cable]))]
    rows, start, end = map(np.array, zip(*spans, strict=True))
    lines = [
        line if b - a == 1 else substring(line, a, b, normalized=True)
        for line, a, b in zip(cables.geometry.to_numpy()[rows], start, end, strict=True)
    ]
    cables = cables.iloc[rows].reset_index(drop=True).set_geometry(lines, crs=cables.crs)
    cables = cables.assign(
        continued=start > 0,
        from_node=cables.from_node.mask(start > 0, ""),
        to_node=cables.to_node.mask(end < 1, ""),
        length_m=cables.length_m * (end - start),
    )
    terminals = {(cable, b): 2 * at + 1 for at, (cable, _, b) in enumerate(spans)}
    terminals |= {(cable, a): 2 * at for at, (cable, a, _) in enumerate(spans)}
    switches = layers.switches.loc[list(seats)].assign(terminal=np.array([terminals[s] for s in seats.values()], int))
    return replace(layers, cables=cables, switches=switches)


def _seats(layers: Layers, tolerance_m: float, notes: Notes) -> dict[int, Seat]:
    """By switch. Between two cables it does not matter which one opens; among more it does."""
    cables = layers.cables[~layers.cables.is_switch]
    lines, features = cables.geometry.to_numpy(), cables.feature.to_numpy()
    tree, by_feature = shapely.STRtree(lines), cables.groupby("feature").indices
    at_node = defaultdict(list)
    for share, nodes in enumerate((cables.from_node, cables.to_node)):
        for cable, node in enumerate(nodes):
            at_node[node].append((cable, float(share)))

    seats = {}
    for switch in layers.switches.itertuples():
        if switch.node:
            found = [seat for seat in at_node[switch.node] if switch.cable in ("", features[seat[0]])]
        elif switch.cable:
            found = _drawn_seats(switch.geometry, by_feature.get(switch.cable, []), lines, tolerance_m)[:1]
        else:
            near = tree.query(switch.geometry, "dwithin", tolerance_m)
            found = _drawn_seats(switch.geometry, near, lines, tolerance_m)
        arms = sum(1 if share in (0, 1) else 2 for _, share in found)
        if arms in (1, 2) or (arms and switch.closed):
            seats[switch.Index] = found[0]
        else:
            names = ", ".join(features[cable] for cable, _ in found)
            stated = " at ".join(filter(None, (switch.cable, switch.node)))
            detail = f"at cables {names}" if found else f"no cable {stated}" if stated else "on no cable"
            notes.add("unclear_switch", "switches", switch.feature, detail, switch.geometry)
    return seats


def _drawn_seats(point: shapely.Point, rows: np.ndarray, lines: np.ndarray, tolerance_m: float) -> list[Seat]:
    """On each of these cables, the nearest first. If the point is exactly on some, only those count."""
    metres = pd.Series(shapely.distance(point, lines[rows]), rows, float).dropna().sort_values(kind="stable")
    seats = []
    for cable in (metres[metres <= SAME_PLACE_M] if metres.min() <= SAME_PLACE_M else metres).index:
        share = lines[cable].project(point, normalized=True)
        at_end = min(share, 1 - share) * lines[cable].length <= tolerance_m
        seats.append((cable, float(round(share)) if at_end else share))
    return seats
