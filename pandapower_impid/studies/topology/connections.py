"""The connections that a net may have: the recorded ones and the candidates, as a graph and as nets."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...adapters.assumptions import Assumptions
from ...adapters.geodata import coordinates, looks_like_degrees
from ...adapters.topology import fuse_buses
from ...core.arrays import Floats
from ...core.topology.graph import Edges, Forest, Graph
from ...core.topology.series import Series
from ...findings import Finding, listing, refusal
from ...readings import Readings
from ...tables import Net, in_service, numbers, rated_kv, table
from .inputs import LEAST_KM, Area, read_series, recorded_connections, source_nodes, supplied_parts

NEAREST = 6  # candidates for each bus, if none are given
RECORD_ODDS = 20.0  # that a recorded connection exists, against one that is not recorded
MAX_KM_PER_KV = 10.0  # a longer candidate was given in metres
MAX_CONNECTIONS = 3000
COLUMNS = ("from_bus", "to_bus", "length_km", "recorded", "surveyed", "lines")
NO_PLACES = "The buses have no geo. Locate them, or give candidates with their length_km."
FURTHER_COLUMNS = ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km")  # that runpp_3ph needs


@dataclass(frozen=True)
class Connections:
    net: Net
    table: pd.DataFrame  # by connection: from_bus, to_bus, length_km, recorded, surveyed, lines (of the net)
    graph: Graph
    series: Series
    findings: list[Finding]

    def first_tree(self) -> Edges:
        """The likeliest before any reading: recorded connections where they reach, else the shortest."""
        tree = self.graph.spanning(-self.graph.log_prior - 1e6 * self.table.recorded.to_numpy())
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
        return Forest(self.graph, tree).loaded | frozenset(edge for edge in tree if self.table.recorded[edge])

    def pairs(self, edges: Edges) -> list[tuple[int, int]]:
        rows = self.table.loc[sorted(edges)]
        return list(zip(rows.from_bus.tolist(), rows.to_bus.tolist(), strict=True))


def find_connections(
    net: Net, readings: Readings, candidates: Any, keep: list[int], crs: Any, assumptions: Assumptions
) -> Connections:
    node_of, metered, unlocated = fuse_buses(net), set(readings.buses.tolist()), list[int]()
    if candidates is None:
        candidates, unlocated = _neighbours(net, metered, crs)
    rows = _distinct([_recorded(net, node_of, keep), _candidates(net, candidates, node_of, crs)], node_of)
    sources = source_nodes(net, node_of)
    if not (parts := supplied_parts(rows, node_of, sources)):
        message = "No recorded or candidate connection leads to an ext_grid or a transformer. Add one where it is fed."
        raise refusal("bad_net", message)
    area = Area(net, pd.concat(parts).sort_index(), node_of, sources)
    if loose := sorted(bus for bus in metered - set(area.node) if bus in node_of and node_of[bus] not in sources):
        message = f"No recorded or candidate connection leads to the metered {listing('bus', loose)}. Add candidates."
        raise refusal("not_supplied", message, buses=tuple(loose))
    if len(rows := area.table) > MAX_CONNECTIONS:
        message = f"There are {len(rows)} connections; the limit is {MAX_CONNECTIONS}. Give fewer candidates."
        raise refusal("limit_exceeded", message)

    series, findings = read_series(net, readings, area.node, len(area.roots), assumptions.power_factor)
    log_prior = np.where(rows.recorded, np.log(RECORD_ODDS), -rows.length_km / rows.length_km.mean())
    graph = area.graph(series, log_prior, rows.fixed.to_numpy(bool), assumptions)
    findings = [*_untried([bus for bus in unlocated if bus in area.node]), *findings]
    return Connections(net, rows.drop(columns=["fixed", "fixed_ohm"]), graph, series, findings)


def _distinct(tables: list[pd.DataFrame], node_of: dict[int, int]) -> pd.DataFrame:
    """The first of the connections between any two nodes."""
    rows = pd.concat(tables, ignore_index=True)
    ends = np.sort(rows[["from_bus", "to_bus"]].map(node_of.__getitem__).to_numpy(int), axis=1)
    return rows[~pd.DataFrame(ends).duplicated().to_numpy() & (ends[:, 0] != ends[:, 1])]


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
    rows = recorded_connections(net, node_of)
    fixed = np.array([bool(set(keep) & set(lines)) for lines in rows.lines], bool)
    return rows.assign(recorded=True, surveyed=True, fixed=fixed)[[*COLUMNS, "fixed", "fixed_ohm"]]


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
    return pd.DataFrame(columns | {"lines": [()] * len(km), "fixed": False, "fixed_ohm": None})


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
    from ...gis.extra import parse_crs, require_geopandas

    require_geopandas()
    from pyproj import Proj, Transformer

    lon, lat = Transformer.from_crs(parse_crs(crs), 4326, always_xy=True).transform(*xy.T)
    if not (np.abs(lat) <= 90).all():
        raise refusal("bad_option", f"The buses' coordinates are not on the earth in crs={crs!r}. Check it.")
    return np.column_stack(Proj(proj="aeqd", lon_0=lon.mean(), lat_0=lat.mean(), ellps="WGS84")(lon, lat)) / 1e3
