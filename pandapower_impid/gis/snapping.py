"""Which cables and points of a drawing are connected.

Cable ends and points are *terminals*. A terminal within the tolerance of a cable is a *contact*. Contacts are joined
in the order of their credibility, and one that would close a loop is left open unless it is drawn exactly. So short
pieces, cables in one trench and the gap drawn at an open point survive a generous tolerance.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import shapely
from networkx.utils import UnionFind
from shapely.ops import substring

from ..core.arrays import Bools, Floats, Ints
from ..findings import refusal
from .layers import SAME_PLACE_M, Layers
from .notes import Notes

POINT_LAYERS = ("stations", "joints", "customers")


@dataclass(frozen=True)
class Drawing:
    """Nodes are numbered from 0, stations first."""

    places: np.ndarray  # (nodes,) points
    pieces: pd.DataFrame  # feature, named, record, geometry, start, end
    points: pd.DataFrame  # layer, feature, named, node; only those on a cable


def connect(layers: Layers, tolerance_m: float, max_service_m: float, notes: Notes) -> Drawing:
    tolerance_m = max(tolerance_m, SAME_PLACE_M)
    web = _Web(_with_services(layers, tolerance_m, max_service_m, notes), tolerance_m)
    web.join_coincident_ends()
    web.attach_points()
    refused = web.close_gaps()
    drawing, node_of = web.drawing()
    web.report_loose_points(notes)
    web.report_open_gaps(refused, drawing, node_of, notes)
    return drawing


def _with_services(layers: Layers, tolerance_m: float, max_service_m: float, notes: Notes) -> Layers:
    if max_service_m <= tolerance_m:
        return layers
    cables, customers = layers.cables, layers.customers
    (rows, nearest), metres = cables.sindex.nearest(customers.geometry, False, max_service_m, return_distance=True)
    off = customers.iloc[rows[metres > tolerance_m]]
    for feature, point in zip(off.feature, off.geometry, strict=True):
        notes.add("assumed_service", "customers", feature, place=point)
    lines = shapely.shortest_line(cables.geometry.to_numpy()[nearest[metres > tolerance_m]], off.geometry.to_numpy())
    services = off.assign(feature="service to " + off.feature).set_geometry(lines, crs=cables.crs)
    services = services[~off.geometry.to_wkb().duplicated()]
    return replace(layers, cables=gpd.GeoDataFrame(pd.concat([cables, services], ignore_index=True)))


class _Web:
    """Terminals 2 c and 2 c + 1 are the ends of cable c. The points follow, and then the cuts as they are made."""

    def __init__(self, layers: Layers, tolerance_m: float) -> None:
        self.cables, self.tolerance_m = layers.cables, tolerance_m
        self.lines = layers.cables.geometry.to_numpy()
        self.points = pd.concat([pd.DataFrame(getattr(layers, name)).assign(layer=name) for name in POINT_LAYERS])
        self.points.index = 2 * len(self.lines) + np.arange(len(self.points))
        ends = np.column_stack([shapely.get_point(self.lines, 0), shapely.get_point(self.lines, -1)]).ravel()
        self.places = [*ends, *self.points.geometry]
        self.layer = np.r_[["cables"] * len(ends), self.points.layer.to_numpy(str)]
        self.feature = np.r_[self.cables.feature.to_numpy().repeat(2), self.points.feature.to_numpy()]
        self.stops = [[(0.0, 2 * c), (line.length, 2 * c + 1)] for c, line in enumerate(self.lines)]  # metre, terminal
        self.nodes, self.islands = UnionFind(), UnionFind()
        self.gap_m: dict[int, float] = {}  # by terminal that is joined to something: the first gap it bridged
        for cable in range(len(self.lines)):
            self.islands.union(2 * cable, 2 * cable + 1)
        self.islands.union(*np.flatnonzero(self.layer == "stations").tolist())
        self.contacts = self._contacts()

    def join_coincident_ends(self) -> None:
        ends = self.places[: 2 * len(self.lines)]
        for a, b in shapely.STRtree(ends).query(ends, "dwithin", SAME_PLACE_M).T.tolist():
            if a != b:
                self._join(a, b)

    def attach_points(self) -> None:
        """Each point goes to its nearest cable. A customer prefers the free end of a service to a cable passing by."""
        contacts = self.contacts[self.contacts.layer != "cables"]
        to_free_end = self._to_free_end(contacts)
        prefers = (contacts.layer == "customers") & (to_free_end <= self.tolerance_m)
        order = np.select(
            [contacts.metres <= SAME_PLACE_M, prefers], [-1, to_free_end], contacts.metres + self.tolerance_m
        )
        for contact in contacts.iloc[np.argsort(order, kind="stable")].drop_duplicates("terminal").itertuples():
            self._join(contact.terminal, self._stop(contact.terminal, contact.cable, contact.metres))

    def close_gaps(self) -> list[tuple[int, int, float]]:
        """Returns the doubtful contacts that were left open, as terminal, cable and metres."""
        contacts = self.contacts[self.contacts.layer != "customers"]
        free = np.array([terminal not in self.gap_m for terminal in contacts.terminal], bool)
        exact, station = contacts.metres <= SAME_PLACE_M, contacts.layer == "stations"
        rank = np.select([exact & (free | station), station, free], [0, 1, 2], 3)
        contacts = contacts.assign(rank=rank).sort_values(["rank", "metres"], kind="stable")
        refused = []
        for terminal, cable, metres, level in contacts[["terminal", "cable", "metres", "rank"]].itertuples(index=False):
            as_drawn = level == 0 and (terminal not in self.gap_m or self.layer[terminal] == "stations")
            if as_drawn or self.islands[terminal] != self.islands[2 * cable]:
                self._join(terminal, self._stop(terminal, cable, metres))
            elif level == 1 or (level < 3 and metres <= 2 * self.gap_m.get(terminal, np.inf) + SAME_PLACE_M):
                refused.append((terminal, cable, metres))
        return refused

    def drawing(self) -> tuple[Drawing, dict[int, int]]:
        """The cables cut into pieces between nodes, and the node of each terminal that has one."""
        points = self.points[self.points.index.isin(list(self.gap_m))]
        if not (points.layer == "stations").any():
            metres = self._to_cables(self.points.geometry[self.points.layer == "stations"]).min()
            message = (
                f"No station is on a cable: the nearest is {metres:,.1f} m from one. Raise tolerance_m, or if that is "
                "far, check the layers' coordinate reference systems."
            )
            raise refusal("no_root", message)
        # A node lies where its most telling terminal does: a station or joint, else a cut, else an end
        ends, cuts = range(2 * len(self.lines)), range(len(self.layer), len(self.places))
        terminals = [*points.index[points.layer != "customers"], *cuts, *ends, *points.index]
        numbers: dict[int, int] = {}
        node_of = {terminal: numbers.setdefault(self.nodes[terminal], len(numbers)) for terminal in terminals}
        first = {node_of[terminal]: terminal for terminal in reversed(terminals)}
        places = np.array([self.places[first[node]] for node in range(len(numbers))])

        rows = []
        for cable, line in enumerate(self.lines):
            for (from_m, a), (to_m, b) in pairwise(sorted(self.stops[cable])):
                start, end = node_of[a], node_of[b]
                if start != end or to_m - from_m > 2 * self.tolerance_m:
                    between = (line if len(self.stops[cable]) == 2 else substring(line, from_m, to_m)).coords[1:-1]
                    rows.append((cable, start, end, shapely.LineString([places[start], *between, places[end]])))
        pieces = pd.DataFrame(rows, columns=["cable", "start", "end", "geometry"])
        pieces = pieces.join(self.cables[["feature", "named", "record"]], on="cable")
        return Drawing(places, pieces, points.assign(node=points.index.map(node_of))), node_of

    def report_loose_points(self, notes: Notes) -> None:
        loose = self.points[~self.points.index.isin(list(self.gap_m))]
        for point, metres in zip(loose.itertuples(), self._to_cables(loose.geometry), strict=True):
            notes.add("loose_point", point.layer, point.feature, f"{metres:,.1f} m from a cable", point.geometry)

    def report_open_gaps(
        self, refused: list[tuple[int, int, float]], drawing: Drawing, node_of: dict[int, int], notes: Notes
    ) -> None:
        """A contact with a cable that is joined a few steps away is no gap."""
        graph = nx.MultiGraph()
        graph.add_nodes_from(range(len(drawing.places)))
        for piece in drawing.pieces.itertuples():
            graph.add_edge(piece.start, piece.end, weight=piece.geometry.length)
        for terminal, cable, metres in refused:
            near = nx.single_source_dijkstra_path_length(graph, node_of[terminal], 4 * self.tolerance_m)
            if not any(node_of[stop] in near for _, stop in self.stops[cable]):
                detail = f"{metres:.2f} m from cable {self.feature[2 * cable]}"
                notes.add(
                    "not_joined", str(self.layer[terminal]), self.feature[terminal], detail, self.places[terminal]
                )

    def _contacts(self) -> pd.DataFrame:
        places = np.array(self.places)
        terminal, cable = self.cables.sindex.query(places, "dwithin", distance=self.tolerance_m)
        metres = shapely.distance(places[terminal], self.lines[cable])
        contacts = pd.DataFrame({"terminal": terminal, "cable": cable, "metres": metres, "layer": self.layer[terminal]})
        return contacts[terminal // 2 != cable].sort_values(["terminal", "cable"], ignore_index=True)

    def _to_free_end(self, contacts: pd.DataFrame) -> Floats:
        """The distance from each contact's terminal to a free end of its cable."""
        places = np.array(self.places)
        ends: Ints = 2 * contacts.cable.to_numpy()[:, None] + np.arange(2)
        joined: Bools = np.isin(ends, list(self.gap_m))
        return np.where(joined, np.inf, shapely.distance(places[contacts.terminal, None], places[ends])).min(1)

    def _to_cables(self, points: pd.Series) -> Floats:
        return self.cables.sindex.nearest(points.to_numpy(), return_all=False, return_distance=True)[1]

    def _stop(self, terminal: int, cable: int, metres: float) -> int:
        """The end or cut of a cable that a terminal is to join. If none is near enough, the cable is cut."""
        line, place = self.lines[cable], self.places[terminal]
        along = line.project(place)
        for at, stop in sorted(self.stops[cable], key=lambda candidate: abs(candidate[0] - along)):
            # Two joins that are both drawn exactly stay apart, however close they are
            may_move = max(metres, self.gap_m.get(stop, np.inf)) > SAME_PLACE_M
            if abs(at - along) <= (self.tolerance_m if may_move else SAME_PLACE_M):
                return stop
        cut = len(self.places)
        self.places.append(line.interpolate(along))
        self.stops[cable].append((along, cut))
        self.islands.union(cut, 2 * cable)
        return cut

    def _join(self, a: int, b: int) -> None:
        metres = self.places[a].distance(self.places[b])
        self.nodes.union(a, b)
        self.islands.union(a, b)
        self.gap_m.setdefault(a, metres)
        self.gap_m.setdefault(b, metres)
