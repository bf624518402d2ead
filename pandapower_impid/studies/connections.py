"""The connections that a feeder may have: the recorded ones and the candidates, as a graph and as nets."""

import copy
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..adapters.geodata import coordinates, looks_like_degrees
from ..adapters.tables import Net, in_service, numbers, rated_kv, table
from ..adapters.topology import branch_graph, consumer_buses, find_sources, fuse_buses
from ..core.arrays import Floats
from ..core.topology.exchange import Edges, Graph
from ..findings import Finding, listing, refusal

NEAREST = 6  # candidates for each bus, if none are given
RECORD_ODDS = 20.0  # that a recorded connection exists, against one that is not recorded
LEAST_KM = 1e-4
MAX_KM_PER_KV = 10.0  # a longer candidate was given in metres
MAX_CONNECTIONS = 3000
NO_PLACES = "The buses have no geo. Locate them, or give candidates with their length_km."
FURTHER_COLUMNS = ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km")  # that runpp_3ph needs


@dataclass(frozen=True)
class Connections:
    net: Net
    table: pd.DataFrame  # by connection: from_bus, to_bus, length_km, recorded, surveyed, lines (of the net)
    graph: Graph
    node: dict[int, int]  # by bus
    findings: list[Finding]

    def first_tree(self) -> Edges:
        """The likeliest before any reading: recorded connections where they reach, else the shortest."""
        weights = np.where(self.graph.fixed, -1e9, -self.graph.log_prior - 1e6 * self.table.recorded)
        graph = nx.MultiGraph()
        graph.add_edges_from((a, b, e, {"weight": weights[e]}) for e, (a, b) in enumerate(self.graph.ends.tolist()))
        tree = frozenset(edge for _, _, edge in nx.minimum_spanning_edges(graph, data=False))
        if looped := [line for e in np.flatnonzero(self.graph.fixed) if e not in tree for line in self.table.lines[e]]:
            message = f"The lines in keep form a loop, which {listing('line', looped)} closes. Leave one of them out."
            raise refusal("meshed", message, lines=looped)
        return tree

    def to_net(self, tree: Edges) -> Net:
        """A copy of the net in which lines that the tree lacks are out of service. New ones have no type."""
        import pandapower as pp

        net, chosen = copy.deepcopy(self.net), self.table.index.isin(tree)
        net.line.loc[[line for lines in self.table.lines[~chosen] for line in lines], "in_service"] = False
        new = self.table[chosen & ~self.table.recorded]
        if len(new):
            typical = {"r_ohm_per_km": 0.3, "x_ohm_per_km": 0.08, "c_nf_per_km": 0.0, "max_i_ka": np.nan}
            values = {c: np.median(numbers(net.line, c, v)) if len(net.line) else v for c, v in typical.items()}
            ends = new.from_bus.to_numpy(), new.to_bus.to_numpy()
            added = pp.create_lines_from_parameters(net, *ends, new.length_km.to_numpy(), **values, name="proposed")
            for column in self.net.line.columns.intersection(FURTHER_COLUMNS):
                net.line.loc[added, column] = pd.Series(numbers(self.net.line, column)).median()
        return net

    def without_new_stubs(self, tree: Edges) -> Edges:
        """A tree spans all buses, but nothing speaks for a new line to one that supplies nobody."""
        return self.graph.loaded(tree) | frozenset(edge for edge in tree if self.table.recorded[edge])

    def pairs(self, edges: Edges) -> list[tuple[int, int]]:
        rows = self.table.loc[sorted(edges)]
        return list(zip(rows.from_bus.tolist(), rows.to_bus.tolist(), strict=True))


def find_connections(net: Net, candidates: Any, keep: list[int], metered: set[int], crs: Any) -> Connections:
    node_of = fuse_buses(net)
    roots = {node_of[source.bus] for source in find_sources(net) if source.bus in node_of}
    unlocated: list[int] = []
    if candidates is None:
        candidates, unlocated = _neighbours(net, metered, crs)
    rows = pd.concat([_recorded(net, node_of, keep), _candidates(net, candidates, node_of, crs)], ignore_index=True)
    ends = np.sort(rows[["from_bus", "to_bus"]].map(node_of.__getitem__).to_numpy(int), axis=1)
    distinct = ~pd.DataFrame(ends).duplicated().to_numpy() & (ends[:, 0] != ends[:, 1])
    roots &= set(ends[distinct].ravel().tolist())
    if len(roots) != 1:
        message = (
            f"Topologies are proposed for one source at a time, but the connections reach {len(roots)}. Cut the net to "
            "one station with pandapower.toolbox.select_subnet; rank_topologies compares nets with several."
        )
        raise refusal("bad_net", message, buses=tuple(sorted(roots)))
    (root,) = roots
    reached = nx.node_connected_component(nx.Graph(ends[distinct].tolist()), root)
    if loose := sorted(bus for bus in metered if bus in node_of and node_of[bus] not in reached):
        message = f"No recorded or candidate connection leads to the metered {listing('bus', loose)}. Add candidates."
        raise refusal("not_supplied", message, buses=tuple(loose))
    kept = distinct & np.isin(ends[:, 0], list(reached))
    rows, ends = rows[kept].reset_index(drop=True), ends[kept]
    if len(rows) > MAX_CONNECTIONS:
        message = f"There are {len(rows)} connections; the limit is {MAX_CONNECTIONS}. Give fewer candidates."
        raise refusal("limit_exceeded", message)

    place = {node: i for i, node in enumerate([root, *sorted(reached - {root})])}
    node = {bus: place[own] for bus, own in node_of.items() if own in place}
    active = np.zeros(len(place), bool)
    active[[node[bus] for bus in metered | consumer_buses(net) if bus in node]] = True
    km, recorded = rows.length_km.to_numpy(float), rows.recorded.to_numpy(bool)
    log_prior = np.where(recorded, np.log(RECORD_ODDS), -km / km.mean())
    graph = Graph(np.vectorize(place.__getitem__)(ends), km, log_prior, rows.pop("fixed").to_numpy(bool), active)
    return Connections(net, rows, graph, node, _untried([bus for bus in unlocated if bus in node]))


def _untried(buses: list[int]) -> list[Finding]:
    message = (
        f"There is no geo for {listing('bus', buses)}, so no other connection than the recorded one was tried there. "
        "Locate them, or give candidates with their length_km."
    )
    return [Finding("no_geodata", "warning", message, buses=tuple(buses))] if buses else []


def _neighbours(net: Net, metered: set[int], crs: Any) -> tuple[list[tuple[int, int]], list[int]]:
    """Each bus of the meters' voltage level with its nearest ones, and the buses of that level without a place."""
    vn_kv = rated_kv(net)
    level = vn_kv.index[np.isclose(vn_kv, vn_kv[vn_kv.index.isin(metered)].min(), rtol=0.1)]
    places = _places_km(net, crs)
    places = places[places.index.isin(level)]
    if len(places) < 2:
        raise refusal("no_geodata", NO_PLACES)
    _, nearest = KDTree(places).query(places, list(range(1, min(NEAREST + 1, len(places)) + 1)))
    pairs = [(places.index[a], places.index[b]) for a, row in enumerate(nearest) for b in row]
    return pairs, level.difference(places.index).tolist()


def _recorded(net: Net, node_of: dict[int, int], keep: list[int]) -> pd.DataFrame:
    if unknown := [line for line in keep if line not in table(net, "line").index]:
        raise refusal("unknown_line", f"keep names {listing('line', unknown)}, not in net.line.")
    rows = []
    for a, b, branch in branch_graph(net, node_of)[0].edges(data="branch"):
        km, fixed = LEAST_KM, branch.fixed_ohm is not None or bool(set(keep) & set(branch.lines))
        if branch.lines:
            a, b, km = net.line.loc[branch.lines[0], ["from_bus", "to_bus", "length_km"]]
        if not km > 0:
            message = f"length_km must be positive for {listing('line', branch.lines)}. Give an estimate."
            raise refusal("bad_length", message, lines=branch.lines)
        rows.append((int(a), int(b), float(km), True, True, tuple(branch.lines), fixed))
    frame = pd.DataFrame(rows, columns=["from_bus", "to_bus", "length_km", "recorded", "surveyed", "lines", "fixed"])
    return frame.astype(
        {"from_bus": int, "to_bus": int, "length_km": float, "recorded": bool, "surveyed": bool, "fixed": bool}
    )


def _candidates(net: Net, candidates: Any, node_of: dict[int, int], crs: Any) -> pd.DataFrame:
    rows = pd.DataFrame(candidates).rename(columns={0: "from_bus", 1: "to_bus", 2: "length_km"})
    if not len(rows):
        rows = rows.reindex(columns=["from_bus", "to_bus"])
    if not {"from_bus", "to_bus"} <= set(rows):
        raise refusal("bad_option", "candidates must be pairs of buses, or a table with from_bus and to_bus.")
    if unknown := [bus for bus in {*rows.from_bus, *rows.to_bus} if bus not in node_of]:
        message = f"candidates name {listing('bus', unknown)}, not in service in net.bus. Correct or drop them."
        raise refusal("unknown_bus", message)
    start, end, km = rows.from_bus.to_numpy(int), rows.to_bus.to_numpy(int), numbers(rows, "length_km")
    surveyed = ~np.isnan(km)
    if not surveyed.all():
        places = _places_km(net, crs)
        straight = np.linalg.norm(places.reindex(start).to_numpy() - places.reindex(end).to_numpy(), axis=1)
        km = np.where(surveyed, km, np.maximum(straight, LEAST_KM))
    if not (usable := (km > 0) & np.isfinite(km)).all():
        wrong = [f"{a}-{b}" for a, b in zip(start[~usable], end[~usable], strict=True)]
        raise refusal("bad_length", f"Give {listing('candidate', wrong)} a positive length_km, or its buses a geo.")
    if (too_long := surveyed & (km > MAX_KM_PER_KV * net.bus.vn_kv[start].to_numpy(float))).any():
        wrong = [f"{a}-{b}" for a, b in zip(start[too_long], end[too_long], strict=True)]
        message = f"No line of this voltage is as long as {listing('candidate', wrong)}. Give length_km in kilometres."
        raise refusal("bad_length", message)
    columns = {"from_bus": start, "to_bus": end, "length_km": km, "recorded": False, "surveyed": surveyed}
    return pd.DataFrame(columns | {"lines": [()] * len(km), "fixed": False})


def _places_km(net: Net, crs: Any) -> pd.DataFrame:
    """The located buses on a plane in kilometres. Without a CRS, the lengths of the net's own lines set the scale."""
    points = {bus: xy[0] for bus, xy in coordinates(in_service(net, "bus")).items()}
    if len(points) < 2:
        raise refusal("no_geodata", NO_PLACES)
    xy = np.array(list(points.values()))
    if crs is not None:
        return pd.DataFrame(_projected_km(xy, crs), list(points))
    if looks_like_degrees(xy):
        xy[:, 0] *= np.cos(np.radians(xy[:, 1].mean()))
    places = pd.DataFrame(xy, list(points))
    apart = np.linalg.norm(places.reindex(net.line.from_bus).to_numpy() - places.reindex(net.line.to_bus), axis=1)
    if not (apart > 0).any():
        if net.get("crs") is not None:
            return _places_km(net, net["crs"])
        raise refusal("no_crs", "The unit of the buses' coordinates is unknown. Give their crs, such as 'EPSG:25832'.")
    return places * np.nanmedian(numbers(net.line, "length_km")[apart > 0] / apart[apart > 0])


def _projected_km(xy: Floats, crs: Any) -> Floats:
    from ..gis.extra import parse_crs, require_geopandas

    require_geopandas()
    from pyproj import Proj, Transformer

    lon, lat = Transformer.from_crs(parse_crs(crs), 4326, always_xy=True).transform(*xy.T)
    if not (np.abs(lat) <= 90).all():
        raise refusal("bad_option", f"The buses' coordinates are not on the earth in crs={crs!r}. Check it.")
    return np.column_stack(Proj(proj="aeqd", lon_0=lon.mean(), lat_0=lat.mean(), ellps="WGS84")(lon, lat)) / 1e3
