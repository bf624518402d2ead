"""From a net and its readings to the arrays on which trees are tried."""

from collections.abc import Collection, Mapping
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd

from ...adapters.assumptions import Assumptions
from ...adapters.customers import customers_by_bus
from ...adapters.library import make_catalogue
from ...adapters.meters import build_meters
from ...adapters.topology import branch_graph, consumer_buses, find_sources
from ...core.arrays import Bools, Floats, Ints
from ...core.topology.graph import Graph
from ...core.topology.series import Series, make_series
from ...findings import Finding, ImpidError
from ...readings import Readings
from ...tables import Net, numbers, rated_kv

LEAST_KM = 1e-4
TYPICAL_KM = 0.03  # of a line in a net that has no length at all
TYPICAL_OHM_PER_KM = (0.3, 0.08, 1.2, 0.24)  # about a 95 mm2 aluminium cable
UNKNOWN_LENGTH_STD = 2.0
UNSURVEYED_LENGTH_STD = 0.25  # of a new connection that is taken to be straight
OFF_LIBRARY = 0.25  # relative spread of each part of an impedance, beyond that between the types
SHORTEST = 0.5  # a connection has at least this part of the least resistance that the library gives it
SNAPSHOTS = 8, 4032  # the fewest that give a scatter, and the most that are used: six weeks of quarter-hours
COLUMNS = {"from_bus": int, "to_bus": int, "length_km": float, "lines": object, "fixed_ohm": object}


def recorded_connections(net: Net, node_of: dict[int, int]) -> pd.DataFrame:
    """A row for all that joins two nodes, with its `lines`, or its `fixed_ohm` if it is no line."""
    rows, columns = [], (net.line.from_bus, net.line.to_bus, numbers(net.line, "length_km"))
    lines = dict(zip(net.line.index, zip(*columns, strict=True), strict=True))
    for a, b, branch in branch_graph(net, node_of)[0].edges(data="branch"):
        if a != b:
            placed = lines[branch.lines[0]] if branch.lines else (a, b, LEAST_KM)
            rows.append((*placed, tuple(branch.lines), branch.fixed_ohm))
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


class Area:
    """Connections that sources can supply, with their buses numbered as the nodes of a `Graph`."""

    def __init__(self, net: Net, table: pd.DataFrame, node_of: dict[int, int], sources: Collection[int]) -> None:
        self.net, self.table = net, table.reset_index(drop=True)
        ends = _ends(table, node_of)
        reached = set(ends.ravel().tolist())
        self.roots = sorted(reached.intersection(sources))
        place = {node: i for i, node in enumerate([*self.roots, *sorted(reached.difference(sources))])}
        self.node = {bus: place[own] for bus, own in node_of.items() if own in place}
        self.ends: Ints = np.vectorize(place.__getitem__)(ends)

    def graph(self, series: Series, log_prior: Floats, fixed: Bools | bool, assumptions: Assumptions) -> Graph:
        active = np.isin(np.arange(self.ends.max() + 1), np.r_[series.sensor_node, series.load_node])
        mean, spread, least = _priors(self.net, self.table, assumptions, 4 if series.phased else 2)
        closed = fixed | self.table.fixed_ohm.notna().to_numpy()
        return Graph(self.ends, len(self.roots), active, log_prior, closed, mean, spread, least)


def source_nodes(net: Net, node_of: dict[int, int]) -> set[int]:
    return {node_of[source.bus] for source in find_sources(net) if source.bus in node_of}


def supplied_parts(table: pd.DataFrame, node_of: dict[int, int], sources: set[int]) -> list[pd.DataFrame]:
    """The connections in groups that hang together and have a source."""
    ends = _ends(table, node_of)
    parts = sorted(nx.connected_components(nx.Graph(ends.tolist())), key=min)
    return [table[np.isin(ends[:, 0], list(part))] for part in parts if part & sources]


def read_series(
    net: Net, readings: Readings, node: Mapping[int, int], n_roots: int, power_factor: float
) -> tuple[Series, list[Finding]]:
    """The readings at the buses in `node`. Raises `ImpidError` if they are too few to tell trees apart."""
    table = readings.select(node.keys() & set(readings.buses.tolist()))
    beyond_roots = {bus: own * (own >= n_roots) for bus, own in node.items()}
    meters, findings = build_meters(table, beyond_roots, consumer_buses(net), customers_by_bus(net), (), power_factor)
    s_mva = np.where(meters.loaded, meters.p_mw + 1j * meters.q_mvar, np.nan)
    stuck = np.fmax.reduce(meters.vm_pu, initial=0) == np.fmin.reduce(meters.vm_pu, initial=np.inf)
    vm_pu = np.where(stuck, np.nan, meters.vm_pu)
    voltages, powers = np.isfinite(vm_pu).sum(1), np.isfinite(s_mva).sum(1)
    comparable = np.any([np.isfinite(vm_pu[:, meters.phase == phase]).sum(1) > 1 for phase in set(meters.phase)], 0)
    most = (2 * voltages > voltages.max(initial=0)) & (2 * powers > powers.max(initial=0))
    usable = np.flatnonzero(most & comparable)
    if len(usable) < SNAPSHOTS[0]:
        message = (
            f"Finding connections takes at least {SNAPSHOTS[0]} snapshots of most meters, with powers and with "
            f"voltages that vary, two or more on one phase. There are {len(usable)}. Add such readings."
        )
        raise ImpidError(Finding("no_readings", "error", message), *table.findings)
    if len(usable) > SNAPSHOTS[1]:
        usable = usable[-SNAPSHOTS[1] :]
        message = f"The connections are those of the last {SNAPSHOTS[1]} snapshots, from {table.time[usable[0]]} on."
        findings.append(Finding("latest_readings", "info", message))
    at, vn_kv = np.array([node[bus] for bus in meters.bus]), rated_kv(net)[meters.bus].to_numpy()
    series = make_series(vm_pu[usable], s_mva[usable], meters.loaded, at, meters.phase, vn_kv)
    return series, [*table.findings, *findings]


def _ends(table: pd.DataFrame, node_of: dict[int, int]) -> Ints:
    return table[["from_bus", "to_bus"]].map(node_of.__getitem__).to_numpy(int)


def _priors(net: Net, table: pd.DataFrame, assumptions: Assumptions, parts: int) -> tuple[Floats, Floats, Floats]:
    """Each connection's mean impedance, a root of its covariance, and its least resistance, by the library."""
    catalogue = make_catalogue(net, assumptions.library, assumptions.zero_sequence_ratio, assumptions.zero_sequence_std)

    @cache
    def per_km(names: tuple[str, ...], length_std: float) -> tuple[Floats, Floats, float]:
        types = catalogue.library(names, parts == 4).ohm_per_km if names else np.array([TYPICAL_OHM_PER_KM[:parts]])
        mean = types.mean(0)
        covariance = np.cov(types.T, ddof=0) + np.diag(OFF_LIBRARY * mean + 1e-6) ** 2
        spread = np.linalg.cholesky(covariance + length_std**2 * np.outer(mean, mean))
        return mean, spread, max(SHORTEST - length_std / 2, 0) * types[:, 0].min()

    known = table.length_km.where((table.length_km > 0) & (table.length_km < np.inf))
    typical = known.median() if known.notna().any() else TYPICAL_KM
    parallel = dict(zip(net.line.index, numbers(net.line, "parallel", 1).clip(1), strict=True))
    length_std, priors = assumptions.line_length_std(net).to_dict(), []
    for km, lines, ohm in zip(known, table.lines, table.fixed_ohm, strict=True):
        if ohm is not None:
            priors.append((ohm[:parts] + 1e-9, np.diag(0.01 * np.abs(ohm[:parts]) + 1e-9), min(ohm[0], 0)))
            continue
        names = catalogue.candidates[lines[0]] if lines else tuple(catalogue.types.index)
        std = UNKNOWN_LENGTH_STD if np.isnan(km) else length_std[lines[0]] if lines else UNSURVEYED_LENGTH_STD
        scale = np.nan_to_num(km, nan=typical) / max(sum(parallel[line] for line in lines), 1)
        priors.append(tuple(scale * part for part in per_km(names, std)))
    mean, spread, least = map(np.array, zip(*priors, strict=True))
    return mean, spread, least
