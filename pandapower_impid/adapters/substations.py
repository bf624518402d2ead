"""Readings on one side of a transformer, told as readings on the other."""

import copy
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Bools, Complexes, Floats
from ..core.measurement.meters import NO_PHASE
from ..findings import Finding, Severity, listing
from ..readings import NO_ELEMENT, MeterTable, Readings
from ..tables import Excerpt, Net, flags, in_service, numbers, table
from .customers import Customers, customers_by_bus
from .topology import CONSUMERS, Tree, consumer_buses, find_sources, fuse_buses
from .transformer import TAP_TABLE, Transformer

MOST_MISSING = 0.1  # share of a station's meters that may stand at their mean while the others are added up
NO_LINE = -2  # stands for a branch that is no line, and so never has a monitor
USUAL_LOADING = 0.4  # of a transformer whose loads the net lacks, if no other tells


@dataclass(frozen=True)
class Station:
    """A transformer, and what it feeds."""

    trafo: int
    hv_bus: int
    busbar: list[int]  # the low-voltage bus, and those that switches tie to it
    customers: list[int]  # the buses beyond the busbar that have a consumer
    outgoing: list[int]  # the lines that leave the busbar towards them
    alone: bool  # nothing else feeds them


class Substations:
    """Gives each tree its readings, with those from beyond its transformers."""

    def __init__(self, net: Net, readings: Readings, trees: list[Tree], power_factor: float) -> None:
        self._net, self._readings, self._tan_phi = net, readings, np.tan(np.arccos(power_factor))
        self._read, self._consumers = set(readings.buses.tolist()), consumer_buses(net)
        self._direct = {int(bus) for name in CONSUMERS for bus in in_service(net, name).get("bus", ())}
        self._stations = {station.trafo: station for station in _stations(net, trees, self._consumers)}
        self._at: dict[int, list[Station]] = defaultdict(list)
        for station in self._stations.values():
            self._at[station.hv_bus].append(station)
        self._monitors: dict[int, set[tuple[str, int]]] = defaultdict(set)
        for bus, element, label in readings.monitors:
            self._monitors[bus].add((element, label))
        self.customers = self._sized(customers_by_bus(net))

    def only(self, trees: list[Tree]) -> tuple["Substations", Net, Readings]:
        """As far as these trees need them: the stations, the rows of the net, and the readings."""
        part, buses = copy.copy(self), [bus for tree in trees for bus in tree.all_buses]
        sources = [source for tree in trees for source in tree.sources]
        part._at = {bus: self._at[bus] for bus in buses if bus in self._at}
        below = [station for stations in part._at.values() for station in stations]
        above = [self._stations[source.label] for source in sources if source.element == "trafo"]
        part._stations = {station.trafo: station for station in (*below, *above)}
        part.customers = {bus: self.customers[bus] for bus in buses if bus in self.customers}
        near = {*buses, *(s.hv_bus for s in above), *(bus for s in below for bus in (*s.busbar, *s.customers))}
        part._read, part._consumers, part._direct = self._read & near, self._consumers & near, self._direct & near
        part._monitors = {bus: self._monitors[bus] for bus in part._read if bus in self._monitors}
        part._readings = self._readings.only(near)
        grids = [source.label for source in sources if source.element == "ext_grid"]
        part._net = _excerpt(self._net, sorted(near), list(part._stations), grids)
        return part, part._net, part._readings

    def metered(self, tree: Tree) -> tuple[list[int], list[Finding]]:
        """The buses of a tree that have readings, of their own or from behind a transformer."""
        buses = tree.all_buses
        stations = [s for bus in buses for s in self._at.get(bus, ())]
        own, heard = self._read.intersection(buses), [s for s in stations if self._read.intersection(s.busbar)]
        behind = {s.hv_bus for s in stations if self._sources(s)}
        if len(own | behind.intersection(s.hv_bus for s in heard)) < 2:  # no two voltages to compare
            behind = set()
        unused = [s for s in heard if not self._sources(s) and s.hv_bus not in own]
        return [bus for bus in buses if bus in own | behind], _unused(unused, "warning" if own | behind else "info")

    def select(self, tree: Tree, metered: list[int]) -> MeterTable:
        """The readings of a tree's `metered` buses."""
        stations = [s for bus in metered for s in self._at.get(bus, ()) if self._sources(s)]
        above = [self._stations[s.label] for s in tree.sources if s.element == "trafo"]
        above = [s for s in above if self._monitored("trafo", s.trafo, [s.hv_bus])]
        further = [bus for s in stations for bus in self._sources(s)] + [s.hv_bus for s in above]
        table = self._readings.select([*metered, *further], three_wire=True)
        own = table.columns(np.isin(table.bus, metered)) if further else table
        has_p = ~np.isnan(own.p_mw).all(0)
        # What flows into a transformer is a customer's power to the lines above it
        into = has_p & ~own.apparent & np.isin(own.trafo, [s.trafo for bus in metered for s in self._at.get(bus, ())])
        direct, covered = set(own.bus[has_p & ~own.is_monitor].tolist()), set(own.trafo[into].tolist())
        own = replace(own, trafo=np.where(into, NO_ELEMENT, own.trafo), meter=tuple(own.names.tolist()))

        referred, unused = [], []
        for station in stations:
            if (column := self._referred_up(station, table)) is None:
                unused += [station] * bool(self._read.intersection(station.busbar))
                continue
            if station.trafo in covered or station.hv_bus in direct - self._direct:
                column = replace(column, p_mw=np.nan * column.p_mw, q_mvar=np.nan * column.q_mvar)
            else:
                covered.add(station.trafo)
            referred.append(column)
        found = _through([int(column.bus[0]) for column in referred]) + _unused(unused, "warning")
        referred += [column for s in above if (column := self._referred_down(s, table)) is not None]
        partly = {
            bus
            for bus in {self._stations[trafo].hv_bus for trafo in covered}
            if bus in self._direct - direct or any(s.trafo not in covered for s in self._at[bus])
        }
        own = own.beside(referred) if referred else own
        return replace(own, partial=np.isin(own.bus, list(partly)), findings=(*table.findings, *found))

    def _monitored(self, element: str, label: int, buses: Collection[int]) -> bool:
        return any((element, label) in self._monitors.get(bus, ()) for bus in buses)

    def _sources(self, station: Station) -> list[int]:
        """The buses whose readings tell all the power that a station delivers; none if there are no such."""
        busbar = [bus for bus in station.busbar if bus in self._read]
        if self._monitored("trafo", station.trafo, busbar):
            return busbar
        if not station.alone or not self._read >= self._consumers.intersection(station.busbar):
            return []
        if all(self._monitored("line", line, busbar) for line in station.outgoing):
            return busbar
        return busbar + station.customers if self._read >= set(station.customers) else []

    def _referred_up(self, station: Station, table: MeterTable) -> MeterTable | None:
        """One column on the high-voltage bus."""
        model, at_busbar = Transformer.of(self._net, station.trafo), np.isin(table.bus, station.busbar)
        vm_pu = _voltage(table, at_busbar)
        weights = self._delivering(station, table, at_busbar)
        if not weights.any() or not model.is_complete:
            return None
        parts = table.columns(weights != 0)
        # It is currents that add up, and so the customers' voltages tell the losses on the way to them
        rise = np.where(np.isin(parts.bus, station.busbar), 1, np.nan_to_num(vm_pu[:, None] / parts.vm_pu, nan=1))
        s_mva = _total(self._powers(parts) * rise * weights[weights != 0])
        high_pu, s_mva = model.high_side(np.where(np.isnan(vm_pu), _usual(vm_pu), vm_pu), s_mva)
        # A tap that moves under load hides the voltage above it
        unknown = np.isnan(vm_pu) | flags(self._net.trafo.loc[[station.trafo]], "oltc", False)
        column = _column(parts, station.hv_bus, f"trafo {station.trafo}", np.where(unknown, np.nan, high_pu), s_mva)
        return replace(column, tap_step=np.array([model.tap_step]), own_drop=np.array([model.drop_per_mva]))

    def _referred_down(self, station: Station, table: MeterTable) -> MeterTable | None:
        """A monitor on the high-voltage side, as one on the busbar. The windings mix its phases, so it is a total."""
        model = Transformer.of(self._net, station.trafo)
        own = _whole(table, (table.trafo == station.trafo) & (table.bus == station.hv_bus))
        if not own.any() or not model.is_complete:
            return None
        parts, vm_pu = table.columns(own), _voltage(table, table.bus == station.hv_bus)
        _, s_mva = model.low_side(np.where(np.isnan(vm_pu), _usual(vm_pu), vm_pu), self._powers(parts).sum(1))
        column = _column(parts, station.busbar[0], parts.names[0], np.nan * vm_pu, -s_mva)
        return replace(column, trafo=np.array([station.trafo]))

    def _delivering(self, station: Station, table: MeterTable, at_busbar: Bools) -> Floats:
        """(C,) the factors with which the columns add up to the power that the station delivers."""
        if (own := _whole(table, at_busbar & (table.trafo == station.trafo))).any():
            return -own.astype(float)
        of_customers = ~table.is_monitor & ~np.isnan(table.p_mw).all(0)
        lines = [_whole(table, at_busbar & (table.line == line)) for line in station.outgoing]
        monitored = all(line.any() for line in lines)
        needed = [bus for bus in station.busbar if bus in self._consumers] + ([] if monitored else station.customers)
        if not station.alone or not np.isin(needed, table.bus[of_customers]).all():
            return np.zeros(len(own))
        # Where no line leaves it, any power read at a busbar is drawn there
        counted = of_customers & np.isin(table.bus, needed if station.outgoing else station.busbar)
        return 1.0 * np.any([counted, *lines * monitored], 0)

    def _powers(self, parts: MeterTable) -> Complexes:
        assumed = parts.p_mw * self._tan_phi * (parts.is_monitor | (parts.p_mw > 0))
        return parts.p_mw + 1j * np.where(np.isnan(parts.q_mvar).all(0), assumed, parts.q_mvar)

    def _sized(self, customers: dict[int, Customers]) -> dict[int, Customers]:
        """With each station as a customer: by the loads that it feeds, or else by its rating."""
        stations = list(self._stations.values())
        beyond = [[customers[bus] for bus in {*s.busbar, *s.customers} if bus in customers] for s in stations]
        demand = np.array([sum(held.demand_mw for held in own) for own in beyond])
        rating = numbers(self._net.trafo.loc[list(self._stations)], "sn_mva", 0) if stations else demand
        known = (demand > 0) & (rating > 0)
        loading = np.median(demand[known] / rating[known]) if known.any() else USUAL_LOADING
        for station, own, mw, mva in zip(stations, beyond, demand, rating, strict=True):
            generation = sum(held.generation_mw for held in own)
            held = customers.setdefault(station.hv_bus, Customers())
            held.demand_mw += mw or loading * mva * (not generation)
            held.generation_mw += generation
            held.phases += (NO_PHASE,)
        return customers


def _excerpt(net: Net, buses: list[int], trafos: list[int], grids: list[int]) -> Net:
    rows = Excerpt(bus=net.bus["vn_kv"].loc[np.array(buses)].to_frame())
    rows |= {name: net[name].loc[labels] for name, labels in (("trafo", trafos), ("ext_grid", grids)) if labels}
    if trafos and len(steps := table(net, TAP_TABLE)):
        own = np.isin(numbers(steps, "id_characteristic"), numbers(rows.trafo, "id_characteristic_table"))
        rows[TAP_TABLE] = steps[own]
    return rows


def _stations(net: Net, trees: list[Tree], consumers: set[int]) -> list[Station]:
    node_of, tied, fed = fuse_buses(net), defaultdict(list), defaultdict(list)
    for bus, node in node_of.items():
        tied[node].append(bus)
    for source in find_sources(net):
        if source.bus in node_of:
            fed[node_of[source.bus]].append(source)
    tree_of, stations = {source: tree for tree in trees for source in tree.sources}, []
    hv_buses = dict(table(net, "trafo").get("hv_bus", {}).items())
    for node, sources in fed.items():
        for source in (source for source in sources if source.element == "trafo"):
            tree, busbar = tree_of.get(source), tied[node]
            beyond = [bus for buses in tree.buses[1:] for bus in buses if bus in consumers] if tree else []
            outgoing = _outgoing(tree, consumers) if tree else []
            alone = len(tree.sources if tree else sources) == 1
            stations.append(Station(source.label, int(hv_buses[source.label]), busbar, beyond, outgoing, alone))
    return stations


def _outgoing(tree: Tree, consumers: set[int]) -> list[int]:
    draws = [not consumers.isdisjoint(buses) for buses in tree.buses]
    for node in range(len(draws) - 1, 0, -1):
        draws[tree.parent[node]] |= draws[node]
    first = [b for node, b in enumerate(tree.branches) if tree.parent[node] == 0 and (draws[node] or b.meshed)]
    return [line for branch in first for line in branch.lines or [NO_LINE]]


def _whole(table: MeterTable, columns: Bools) -> Bools:
    """Of some monitors on one element, the columns that add up to the power of all phases."""
    powered = np.flatnonzero(columns & ~table.apparent & ~np.isnan(table.p_mw).all(0))
    phases, first = np.unique(table.phase[powered], return_index=True)
    chosen = powered[first[:1] if NO_PHASE in phases else first if len(phases) == 3 else first[:0]]
    return np.isin(np.arange(len(columns)), chosen)


def _voltage(table: MeterTable, columns: Bools) -> Floats:
    """(T,) the mean over the phases, which is that of the positive sequence."""
    columns = columns & ~np.isnan(table.vm_pu).all(0)
    phases = [table.vm_pu[:, columns & (table.phase == phase)] for phase in np.unique(table.phase[columns])]
    means = [np.ma.masked_invalid(vm_pu).mean(1).filled(np.nan) for vm_pu in phases]
    return np.mean(means, 0) if means else np.full(len(table.time), np.nan)


def _usual(vm_pu: Floats) -> float:
    return 1.0 if np.isnan(vm_pu).all() else float(np.nanmean(vm_pu))


def _total(s_mva: Complexes) -> Complexes:
    """(T,) from (T, meters)."""
    missing = np.isnan(s_mva)
    mean = np.nansum(s_mva, 0) / (~missing).sum(0).clip(1)
    total = np.where(missing, mean, s_mva).sum(1)
    return np.where(missing.mean(1) > MOST_MISSING, complex(np.nan, np.nan), total)


def _column(parts: MeterTable, bus: int, name: str, vm_pu: Floats, s_mva: Complexes) -> MeterTable:
    """A customer's column, with the timing of the `parts` that it was made of."""
    q_mvar = s_mva.imag * (np.nan if np.isnan(parts.q_mvar).all() else 1)
    return replace(
        parts.columns(np.array([0])),
        bus=np.array([bus]),
        meter=(name,),
        phase=np.array([NO_PHASE], np.int8),
        line=np.array([NO_ELEMENT]),
        trafo=np.array([NO_ELEMENT]),
        p_mw=s_mva.real[:, None],
        q_mvar=q_mvar[:, None],
        vm_pu=vm_pu[:, None],
    )


def _through(buses: list[int]) -> list[Finding]:
    message = (
        f"The readings for {listing('bus', buses)} come from the low-voltage side of a transformer, through its "
        "rated values and tap in net.trafo."
    )
    return [Finding("behind_transformer", "info", message, tuple(buses))] if buses else []


def _unused(stations: list[Station], severity: Severity) -> list[Finding]:
    message = (
        f"The readings behind {listing('trafo', (s.trafo for s in stations))} say nothing of the lines above. That "
        "takes the transformer's rated values in net.trafo, and all its power: from a monitor on it, from one on each "
        "outgoing line, or from a meter at each customer."
    )
    buses = tuple(s.busbar[0] for s in stations)
    return [Finding("substation_unused", severity, message, buses)] if stations else []
