"""Which cables and points of a drawing are connected.

Cable ends and points are *terminals*. A terminal within the tolerance of a cable is a *contact*. Contacts are joined
in the order of their credibility, and one that would close a loop is left open unless it is drawn exactly. So short
pieces, cables in one trench and the gap drawn at an open point survive a generous tolerance.

The operator's columns come first. Terminals that name a node are joined by it alone, and those that name different
stations or outgoing cables are not joined.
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
from .nodes import prepare
from .notes import Notes
from .switches import seat_switches
from .terminals import SOURCES, Terminals


@dataclass(frozen=True)
class Drawing:
    """Nodes are numbered from 0, stations first."""

    places: np.ndarray  # (nodes,) points, or None
    names: dict[int, str]  # by node: what the operator calls it
    pieces: pd.DataFrame  # the fields of its `cable`, with its own geometry and length_m, and nodes `start` and `end`
    points: pd.DataFrame  # its fields, `layer` and its node `at`; only those on a cable
    switches: pd.DataFrame  # its fields, the `piece` that it opens and the node `at` that end
    apart: pd.DataFrame  # what the columns keep apart: a terminal `at` a node, and an `other` cable


def connect(layers: Layers, tolerance_m: float, max_service_m: float, notes: Notes) -> Drawing:
    tolerance_m = max(tolerance_m, SAME_PLACE_M)
    layers = _with_services(prepare(layers, tolerance_m, notes), tolerance_m, max_service_m, notes)
    layers = seat_switches(layers, tolerance_m, notes)
    terminals = Terminals(layers)
    terminals.report_far_nodes(tolerance_m, notes)
    web = _Web(terminals, layers.switches, tolerance_m)
    web.join_named_nodes()
    web.join_coincident_ends()
    web.attach_points()
    refused = web.close_gaps()
    web.join_named_stations(notes)
    drawing, node_of = web.drawing()
    web.report_loose_points(notes)
    web.report_open_gaps(refused, drawing, node_of, notes)
    return drawing


def _with_services(layers: Layers, tolerance_m: float, max_service_m: float, notes: Notes) -> Layers:
    if max_service_m <= tolerance_m:
        return layers
    cables, customers = layers.cables, layers.customers[layers.customers.node == ""]
    (rows, nearest), metres = cables.sindex.nearest(customers.geometry, False, max_service_m, return_distance=True)
    off = customers.iloc[rows[metres > tolerance_m]]
    for feature, point in zip(off.feature, off.geometry, strict=True):
        notes.add("assumed_service", "customers", feature, place=point)
    lines = shapely.shortest_line(cables.geometry.to_numpy()[nearest[metres > tolerance_m]], off.geometry.to_numpy())
    services = off.assign(feature="service to " + off.feature, station="", phase="", keyed=False, is_switch=False)
    services = services.set_geometry(lines, crs=cables.crs)[~off.geometry.to_wkb().duplicated()]
    return replace(layers, cables=gpd.GeoDataFrame(pd.concat([cables, services], ignore_index=True)))


class _Web:
    """Joins terminals into `nodes`. The cuts in cables are further terminals, numbered as they are made.

    `islands` holds what is connected through closed switches. There, ~c stands for the inside of cable c.
    """

    def __init__(self, terminals: Terminals, switches: pd.DataFrame, tolerance_m: float) -> None:
        self.terminals, self.switches, self.tolerance_m = terminals, switches, tolerance_m
        self.table, self.points = terminals.table, terminals.points
        self.cables, self.lines = terminals.cables, terminals.lines
        self.places = list(self.table.geometry)
        lengths = np.nan_to_num(shapely.length(self.lines), nan=1)
        self.stops = [[(0.0, 2 * c), (length, 2 * c + 1)] for c, length in enumerate(lengths)]  # metre, terminal
        self.nodes, self.islands = UnionFind(), UnionFind()
        self.gap_m: dict[int, float] = {}  # by terminal that is joined to something: the first gap it bridged
        self.disputed: set[int] = set()  # ends at a place where the columns keep some apart
        opened = set(self.switches.terminal[~self.switches.closed])
        for cable in np.flatnonzero(self.cables.closed).tolist():
            self.islands.union(~cable, *{2 * cable, 2 * cable + 1} - opened)
        self.islands.union(*self.table.index[self.table.layer.isin(SOURCES)])
        self.contacts = terminals.contacts(tolerance_m)

    def join_named_nodes(self) -> None:
        first: dict[str, int] = {}
        for terminal, node in self.table.node[self.table.node != ""].items():
            if first.setdefault(node, terminal) != terminal:
                self._join(first[node], terminal, 0.0)
        for cable in np.flatnonzero(self.cables.continued).tolist():
            self._join(2 * cable - 1, 2 * cable, 0.0)

    def join_coincident_ends(self) -> None:
        """Where two feeders meet, an end that names neither must not tie them. It waits until the gaps are closed."""
        ends = self.places[: 2 * len(self.lines)]
        a, b = shapely.STRtree(ends).query(ends, "dwithin", SAME_PLACE_M)
        barred, alike = self.terminals.barred(a, b), self.terminals.alike(a, b)
        self.disputed = set(b[np.isin(a, a[barred & ~alike])].tolist())
        for pair in np.column_stack([a, b])[(a != b) & ~barred & (alike | ~np.isin(a, list(self.disputed)))].tolist():
            self._join(*pair)

    def attach_points(self) -> None:
        """Each point goes to its nearest cable. A customer prefers the free end of a service to a cable passing by.

        Only a customer goes to a cable of another station, and only if there is no other.
        """
        contacts = self.contacts[self.contacts.layer != "cables"]
        contacts = contacts[~contacts.barred | (contacts.layer == "customers")]
        to_free_end = self._to_free_end(contacts)
        prefers = (contacts.layer == "customers") & (to_free_end <= self.tolerance_m)
        order = np.select(
            [contacts.metres <= SAME_PLACE_M, prefers], [-1, to_free_end], contacts.metres + self.tolerance_m
        )
        contacts = contacts.iloc[np.lexsort([order, ~contacts.closed, contacts.barred])]
        for contact in contacts.drop_duplicates("terminal").itertuples():
            self._join(contact.terminal, self._stop(contact.terminal, contact.cable, contact.metres))

    def close_gaps(self) -> list[tuple[int, int, float]]:
        """Returns the doubtful contacts that were left open, as terminal, cable and metres."""
        contacts = self.contacts[(self.contacts.layer != "customers") & ~self.contacts.barred & self.contacts.closed]
        free, station = ~contacts.terminal.isin(list(self.gap_m)), contacts.layer.isin(SOURCES)
        exact = (contacts.metres <= SAME_PLACE_M) & ~(station & self.cables.keyed.to_numpy()[contacts.cable])
        waits = contacts.terminal.isin(self.disputed)
        rank = np.select([waits, exact & (free | station), station, free], [4, 0, 1, 2], 3)
        contacts = contacts.assign(rank=rank, station=station).sort_values(["rank", "metres"], kind="stable")
        refused = []
        for terminal, cable, metres, level, is_station in zip(
            *(contacts[column].tolist() for column in ("terminal", "cable", "metres", "rank", "station")), strict=True
        ):
            as_drawn = level == 0 and (terminal not in self.gap_m or is_station)
            stop = self._near_stop(terminal, cable, metres)
            if as_drawn or self.islands[terminal] != self.islands[~cable if stop is None else stop]:
                self._join(terminal, self._stop(terminal, cable, metres))
            elif level == 1 or (level < 3 and metres <= 2 * self.gap_m.get(terminal, np.inf) + SAME_PLACE_M):
                refused.append((terminal, cable, metres))
        return refused

    def join_named_stations(self, notes: Notes) -> None:
        """What is still without supply goes to the station that it names."""
        for pair in self.terminals.station_ends().itertuples():
            if self.islands[pair.source] != self.islands[pair.end] and self.cables.closed[pair.end // 2]:
                self._join(pair.source, pair.end)
                detail = f"{pair.metres:.1f} m from station {pair.station}"
                notes.add("joined_to_station", "cables", pair.feature, detail, pair.geometry)

    def drawing(self) -> tuple[Drawing, dict[int, int]]:
        """The cables cut into pieces between nodes, and the node of each terminal that has one."""
        points = self.points[self.points.index.isin(list(self.gap_m))]
        if not points.layer.isin(SOURCES).any():
            metres = self._to_cables(self.points.geometry[self.points.layer.isin(SOURCES)])
            if not len(metres):
                raise refusal("no_root", "No station is at a node that a cable names. Check the columns of nodes.")
            message = (
                f"No station is on a cable: the nearest is {metres.min():,.1f} m from one. Raise tolerance_m, or if "
                "that is far, check the layers' coordinate reference systems."
            )
            raise refusal("no_root", message)
        # A node lies where its most telling terminal does: a station or joint, else a cut, else an end
        ends, cuts = range(2 * len(self.lines)), range(len(self.table), len(self.places))
        terminals = [*points.index[points.layer != "customers"], *cuts, *ends, *points.index]
        numbers: dict[int, int] = {}
        node_of = {terminal: numbers.setdefault(self.nodes[terminal], len(numbers)) for terminal in terminals}
        first = {node_of[t]: self.places[t] for t in reversed(terminals) if self.places[t] is not None}
        places = np.array([first.get(node) for node in range(len(numbers))])
        names = {node_of[terminal]: name for terminal, name in self.table.node[::-1].items() if name}

        pieces = self._pieces(places, node_of)
        inner = pieces[pieces.start != pieces.end].reset_index().groupby("cable")["index"]
        piece_at = pd.concat([inner.first().rename(lambda c: 2 * c), inner.last().rename(lambda c: 2 * c + 1)])
        switches = self.switches.assign(
            piece=self.switches.terminal.map(piece_at), at=self.switches.terminal.map(node_of)
        ).dropna(subset="piece")
        points = points.assign(at=points.index.map(node_of))
        return Drawing(places, names, pieces, points, switches, self._apart(node_of)), node_of

    def report_loose_points(self, notes: Notes) -> None:
        loose = self.points[~self.points.index.isin(list(self.gap_m))]
        for point, metres in zip(loose.itertuples(), self._to_cables(loose.geometry), strict=True):
            whose = " of another station" * bool(metres <= self.tolerance_m)
            notes.add("loose_point", point.layer, point.feature, f"{metres:,.1f} m from a cable{whose}", point.geometry)

    def report_open_gaps(
        self, refused: list[tuple[int, int, float]], drawing: Drawing, node_of: dict[int, int], notes: Notes
    ) -> None:
        """A contact with a cable that is joined a few steps away is no gap."""
        graph, pieces = nx.MultiGraph(), drawing.pieces
        graph.add_nodes_from(range(len(drawing.places)))
        graph.add_weighted_edges_from(zip(pieces.start, pieces.end, pieces.drawn_m.fillna(0), strict=True))
        for terminal, cable, metres in refused:
            near = nx.single_source_dijkstra_path_length(graph, node_of[terminal], 4 * self.tolerance_m)
            if not any(node_of[stop] in near for _, stop in self.stops[cable]):
                detail = f"{metres:.2f} m from cable {self.cables.feature[cable]}"
                layer, feature = self.table.loc[terminal, ["layer", "feature"]]
                notes.add("not_joined", layer, feature, detail, self.places[terminal])

    def _pieces(self, places: np.ndarray, node_of: dict[int, int]) -> pd.DataFrame:
        """A piece runs up to its nodes, except that an end which names its node stays as drawn."""
        rows, named = [], set(self.table.index[self.table.node != ""])
        for cable, line in enumerate(self.lines):
            for (from_m, a), (to_m, b) in pairwise(sorted(self.stops[cable])):
                start, end, route = node_of[a], node_of[b], line
                if line is not None:
                    route = line if len(self.stops[cable]) == 2 else substring(line, from_m, to_m)
                    first, last = (self.places[t] if t in named else places[node_of[t]] for t in (a, b))
                    route = shapely.linestrings(np.delete(shapely.get_coordinates([first, route, last]), [1, -2], 0))
                if start != end or line is None or to_m - from_m > 2 * self.tolerance_m:
                    rows.append((cable, start, end, route))
        pieces = pd.DataFrame(rows, columns=["cable", "start", "end", "geometry"])
        pieces = pieces.join(pd.DataFrame(self.cables).drop(columns=["cable", "geometry"]), on="cable")
        drawn_m = pd.Series(shapely.length(pieces.geometry.to_numpy()))
        share = (drawn_m / drawn_m.groupby(pieces.cable).transform("sum")).fillna(1)
        return pieces.assign(drawn_m=drawn_m, length_m=share * pieces.length_m)

    def _apart(self, node_of: dict[int, int]) -> pd.DataFrame:
        barred = self.contacts[self.contacts.barred & self.contacts.closed & (self.contacts.layer == "cables")]
        barred = barred[self.cables.closed.to_numpy()[barred.terminal // 2]]
        rows = [
            (terminal, cable, metres, node_of[terminal], node_of[2 * cable])
            for terminal, cable, metres in zip(barred.terminal, barred.cable, barred.metres, strict=True)
            if all(node_of[terminal] != node_of[stop] for _, stop in self.stops[cable])
        ]
        apart = pd.DataFrame(rows, columns=["terminal", "cable", "metres", "at", "other_at"])
        return apart.join(self.table, on="terminal").assign(other=self.cables.feature.to_numpy()[list(apart.cable)])

    def _to_free_end(self, contacts: pd.DataFrame) -> Floats:
        """The distance from each contact's terminal to a free end of its cable."""
        places = np.array(self.places)
        ends: Ints = 2 * contacts.cable.to_numpy()[:, None] + np.arange(2)
        joined: Bools = np.isin(ends, list(self.gap_m))
        return np.where(joined, np.inf, shapely.distance(places[contacts.terminal, None], places[ends])).min(1)

    def _to_cables(self, points: pd.Series) -> Floats:
        return self.cables.sindex.nearest(points.to_numpy(), return_all=False, return_distance=True)[1]

    def _near_stop(self, terminal: int, cable: int, metres: float) -> int | None:
        """The end or cut of a cable that a terminal is to join, if one is near enough."""
        along = self.lines[cable].project(self.places[terminal])
        for at, stop in sorted(self.stops[cable], key=lambda candidate: abs(candidate[0] - along)):
            # Two joins that are both drawn exactly stay apart, however close they are
            may_move = max(metres, self.gap_m.get(stop, np.inf)) > SAME_PLACE_M
            if abs(at - along) <= (self.tolerance_m if may_move else SAME_PLACE_M):
                return stop
        return None

    def _stop(self, terminal: int, cable: int, metres: float) -> int:
        """That end or cut, or else a new cut."""
        if (stop := self._near_stop(terminal, cable, metres)) is not None:
            return stop
        line, cut = self.lines[cable], len(self.places)
        along = line.project(self.places[terminal])
        self.places.append(line.interpolate(along))
        self.stops[cable].append((along, cut))
        self.islands.union(cut, ~cable)
        return cut

    def _join(self, a: int, b: int, metres: float | None = None) -> None:
        metres = self.places[a].distance(self.places[b]) if metres is None else metres
        self.nodes.union(a, b)
        self.islands.union(a, b)
        self.gap_m.setdefault(a, metres)
        self.gap_m.setdefault(b, metres)
