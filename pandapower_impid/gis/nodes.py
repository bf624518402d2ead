"""What the operator's columns say about connections, made ready for joining."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from .layers import Layers
from .notes import Notes

WITNESSES = 4  # of the features at a node, so many tell where it is


def prepare(layers: Layers, tolerance_m: float, notes: Notes) -> Layers:
    """Cables get `keyed` (both nodes are stated) and `is_switch`, and run from their `from_node`.

    A switch between two nodes becomes a cable without a route. A source's `station` is what the cables call it.
    """
    between = (layers.switches.from_node != "") & (layers.switches.to_node != "")
    for switch in layers.switches[~layers.switches.stated].itertuples():
        notes.add("no_state", "switches", switch.feature, place=switch.geometry)
    ties = layers.switches[between].set_geometry([None] * between.sum(), crs=layers.cables.crs)
    cables = pd.concat([layers.cables.assign(is_switch=False), ties.assign(is_switch=True)], ignore_index=True)
    cables["keyed"] = (cables.from_node != "") & (cables.to_node != "")

    known = {"", *cables.from_node, *cables.to_node}
    points = {
        role: _with_known_nodes(getattr(layers, role), role, known, notes)
        for role in ("stations", "transformers", "customers", "joints")
    }
    points |= _sources(points["stations"], points["transformers"], set(cables.station), tolerance_m)
    cables = _oriented(cables, pd.concat(points.values()))
    return replace(layers, cables=cables, switches=layers.switches[~between], **points)


def _with_known_nodes(points: gpd.GeoDataFrame, role: str, known: set[str], notes: Notes) -> gpd.GeoDataFrame:
    """A point at a node that no cable names has only its geometry to go by."""
    unknown = ~points.node.isin(known)
    for point in points[unknown].itertuples():
        notes.add("unknown_node", role, point.feature, f"node {point.node}", point.geometry)
    return points.assign(node=points.node.mask(unknown, ""))[~unknown | points.geometry.notna()]


def _sources(
    stations: gpd.GeoDataFrame, transformers: gpd.GeoDataFrame, in_cables: set[str], tolerance_m: float
) -> dict[str, gpd.GeoDataFrame]:
    """A transformer stands for the station that it names or is drawn on, and takes that place if it has no node."""
    transformers = transformers.reset_index(drop=True)
    row, near = stations.sindex.query(transformers.geometry, "dwithin", distance=tolerance_m)
    drawn_on = dict(zip(row, stations.feature.to_numpy()[near], strict=True))
    housed = [name or drawn_on.get(at, "") for at, name in enumerate(transformers.station)]
    transformers["housed_in"] = pd.Series(housed, dtype=object)
    homes = stations.drop_duplicates("feature").set_index("feature")
    moved = transformers.housed_in.isin(homes.index) & (transformers.node == "")
    for column in ("node", "geometry"):
        transformers.loc[moved, column] = homes.loc[transformers.housed_in[moved], column].to_numpy()
    transformers["kv"] = transformers.kv.fillna(transformers.housed_in.map(homes.kv))
    stations = stations[~stations.feature.isin(housed)]
    home = transformers.housed_in.where(transformers.housed_in.isin(in_cables), "")
    return {
        "stations": stations.assign(station=stations.feature.where(stations.feature.isin(in_cables), "")),
        "transformers": transformers.assign(
            station=transformers.feature.where(transformers.feature.isin(in_cables), home)
        ),
    }


def _oriented(cables: gpd.GeoDataFrame, points: pd.DataFrame) -> gpd.GeoDataFrame:
    """A line may be drawn against the order of its nodes. The other features at those nodes tell."""
    lines = cables.geometry.to_numpy()
    ends = pd.DataFrame(
        {
            "row": np.tile(np.arange(len(lines)), 2),
            "node": np.r_[cables.from_node, cables.to_node],
            "near": np.r_[shapely.get_point(lines, 0), shapely.get_point(lines, -1)],
            "far": np.r_[shapely.get_point(lines, -1), shapely.get_point(lines, 0)],
        }
    )
    placed = pd.DataFrame({"row": -1, "node": points.node, "near": points.geometry.to_numpy()}).reset_index(drop=True)
    others = pd.concat([ends, placed.assign(far=placed.near)]).query("node != ''").dropna()
    pairs = ends.dropna().reset_index().merge(others.groupby("node").head(WITNESSES), on="node", suffixes=("", "_2"))
    pairs = pairs[pairs.row != pairs.row_2]
    misfit_m = {}
    for own in ("near", "far"):
        metres = [shapely.distance(pairs[own].to_numpy(), pairs[end].to_numpy()) for end in ("near_2", "far_2")]
        by_end = pairs.assign(metres=np.minimum(*metres)).groupby(["row", "index"]).metres.min()
        misfit_m[own] = by_end.groupby("row").sum().reindex(cables.index, fill_value=0)
    turned = misfit_m["far"] < misfit_m["near"]
    return cables.set_geometry(np.where(turned, shapely.reverse(lines), lines), crs=cables.crs)
