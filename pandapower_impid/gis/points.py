"""A result's customers, stations and findings as points, in the net's own coordinates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..adapters.geodata import coordinates, line_routes
from ..adapters.topology import consumer_buses
from ..results.data import ResultData
from ..tables import Net, customers, table
from .notes import sentence

FINDING_COLUMNS = ["severity", "code", "name", "message", "line", "bus", "geometry"]


def point_tables(data: ResultData) -> dict[str, pd.DataFrame]:
    """By layer. Each has a column `geometry`, which is None for what has no place."""
    net, routes = data.net, {line: shapely.LineString(route) for line, route in line_routes(data.net).items()}
    places = _bus_places(net, routes)
    middles = {line: route.interpolate(0.5, normalized=True) for line, route in routes.items()}
    by_bus = {"customers": _customers(data), "stations": _stations(data)}
    tables = {name: rows.assign(geometry=_at(places, rows.index)).reset_index() for name, rows in by_bus.items()}
    return tables | {"findings": _findings(data, places, middles)}


def _at(places: dict[int, shapely.Point], labels: Iterable[int]) -> np.ndarray:
    return np.array([places.get(label) for label in labels], object)


def _bus_places(net: Net, routes: dict[int, shapely.LineString]) -> dict[int, shapely.Point]:
    """A bus without coordinates lies at the end of a route, or else at the bus that a line connects it to."""
    places = {bus: shapely.Point(xy[0]) for bus, xy in coordinates(net.bus).items()}
    lines = list(zip(net.line.index, net.line.from_bus, net.line.to_bus, strict=True))
    for line, start, end in lines:
        if line in routes and not (start in places and end in places):
            places.setdefault(start, shapely.get_point(routes[line], 0))
            places.setdefault(end, shapely.get_point(routes[line], -1))
    pairs = [pair for _, start, end in lines for pair in ((start, end), (end, start))]
    return {bus: places[other] for bus, other in pairs if other in places} | places


def _customers(data: ResultData) -> pd.DataFrame:
    """A row for each bus, so that the planning tables join to it."""
    metered = set(data.meters.bus) - set(data.buses.root_bus.dropna())
    above = set(table(data.net, "trafo").get("hv_bus", ())) - metered
    rows = data.buses[data.buses.index.isin((consumer_buses(data.net) - above) | metered)].rename_axis("bus")
    names = pd.Series(customers(data.net, rows.index.to_numpy()), rows.index, object)
    rows.insert(0, "customers", names.where(names != "", rows["name"]))
    return rows.assign(metered=rows.index.isin(data.meters.bus))


def _stations(data: ResultData) -> pd.DataFrame:
    rows = data.buses.loc[data.buses.index.isin(data.buses.root_bus.dropna()), ["root_name"]].rename_axis("root_bus")
    doubted = data.audit().root_bus.value_counts().reindex(rows.index, fill_value=0).astype(int)
    return rows.rename(columns={"root_name": "name"}).join(data.feeders).assign(doubted=doubted)


def _findings(data: ResultData, places: dict[int, shapely.Point], middles: dict[int, shapely.Point]) -> pd.DataFrame:
    """A row for each line and bus that a finding names, and those of `net_from_layers`."""
    line_names, bus_names = data.lines["name"].to_dict(), data.buses["name"].to_dict()
    rows = []
    for finding in data.findings:
        where: list[tuple[Any, ...]]
        where = [(line_names.get(line, ""), line, None, middles.get(line)) for line in finding.lines]
        where += [(bus_names.get(bus, ""), None, bus, places.get(bus)) for bus in finding.buses]
        for name, *place in where or [("", None, None, None)]:
            rows.append((finding.severity, finding.code, name, finding.message, *place))
    for note in table(data.net, "gis_findings").itertuples():
        message = sentence(note.code, note.layer, [(note.feature, note.detail)])
        point = None if pd.isna(note.x) else shapely.Point(note.x, note.y)
        rows.append((note.severity, note.code, str(note.feature), message, None, None, point))
    return pd.DataFrame(rows, columns=FINDING_COLUMNS).astype({"line": "Int64", "bus": "Int64"})
