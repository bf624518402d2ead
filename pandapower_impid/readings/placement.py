"""Finding the bus of each meter."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any, NamedTuple

from ..findings import Finding, listing, refusal
from ..tables import in_service
from .files.register import Register
from .monitors import fed_elements
from .tables.labels import bus_label, loosely, text_of
from .tracks import NO_PHASE, Source, about, named

_CUSTOMERS = ("load", "asymmetric_load")
_ELEMENTS = ("load", "sgen", "storage")
_OTHERS = (("sgen", "bus"), ("asymmetric_sgen", "bus"), ("storage", "bus"), ("ext_grid", "bus"), ("trafo", "lv_bus"))


class Place(NamedTuple):
    source: Source  # its `bus` is an index of the net
    phase: int = NO_PHASE  # for readings that state none


class _Directory:
    """The ways to name a bus of a net."""

    def __init__(self, net: Any, register: Register | None) -> None:
        self.net, self.register = net, register
        self.indexes = set(map(str, net.bus.index.tolist()))

    def _names(self, columns: Iterable[tuple[str, str | None]]) -> dict[str, set[tuple[str, int]]]:
        names = defaultdict(set)
        for table, column in columns:
            elements = getattr(self.net, table, None)
            if elements is not None and "name" in elements:
                for name, bus in zip(elements["name"], elements[column] if column else elements.index, strict=True):
                    names[text_of(name)].add((bus_label(bus), NO_PHASE))
        return {name: buses for name, buses in names.items() if name}

    @cached_property
    def bus_names(self) -> Register:
        """Names that are numbers are left out, here and for other elements: they would match by accident."""
        return {name: buses for name, buses in self._names([("bus", None)]).items() if not name.isdecimal()}

    @cached_property
    def meters(self) -> Register:
        if self.register is not None:
            return self.register
        others = {name: buses for name, buses in self._names(_OTHERS).items() if not name.isdecimal()}
        return {**self.bus_names, **others, **self._names((table, "bus") for table in _CUSTOMERS)}

    def bus(self, label: str) -> str | None:
        if label in self.indexes:
            return label
        buses = self.bus_names.get(label, ())
        return next(iter(buses))[0] if len(buses) == 1 else None

    def by_bus(self, source: Source) -> Place | None:
        if not (bus := self.bus(source.bus)):
            return None
        placed = Source(bus, source.meter)
        return Place(source if source == placed else placed)  # one object is kept and pickled, not two

    def by_meter(self, meter: str, listed_as: str) -> Place | None:
        entries = self.meters.get(listed_as, ())
        buses, phases = {self.bus(label) for label, _ in entries}, {phase for _, phase in entries}
        bus = buses.pop() if len(buses) == 1 else None
        return Place(Source(bus, meter), phases.pop() if len(phases) == 1 else NO_PHASE) if bus else None


def place(
    sources: Collection[Source], net: Any, register: Register | None, findings: list[Finding]
) -> dict[Source, Place]:
    """The place of each source that has one, and a finding for the rest."""
    directory = _Directory(net, register)
    spellings = _spellings(sources, directory, findings)
    as_buses = _labels_are_buses([source for source in sources if source.kind == "either"], directory)
    places = {}
    for source in sources:
        listed_as = spellings.get(source.meter, source.meter)
        if source.kind.startswith("position"):
            found = _by_position(source, directory)
        elif source.kind == "either" and as_buses:
            found = directory.by_bus(Source(_as_bus(source.meter))) or directory.by_meter(source.meter, listed_as)
        elif source.kind not in ("", "either"):
            found = _by_element(source, directory)
        elif source.bus and not (register and listed_as in register):
            found = directory.by_bus(source)
        else:
            found = directory.by_meter(source.meter, listed_as)
        if found:
            places[source] = found
    unknown = [source for source in sources if source not in places]
    places = _with_elements(_one_spelling(places, directory), net, findings)
    if any(s.kind.startswith("position") and s.bus != found.source.bus for s, found in places.items()):
        message = "The OutputWriter's columns count from 0 where net.bus does not, so they were read as its positions."
        findings.append(Finding("matched_by_position", "info", message))
    findings += _unlogged_elements(places, net) + _silent_meters(places, spellings, directory)
    return places if not unknown else _reported(places, unknown, directory, findings)


def _as_bus(label: str) -> str:
    return bus_label(re.sub(r"^bus[ _]?(?=\d+$)", "", label, flags=re.IGNORECASE))


def _labels_are_buses(sources: list[Source], directory: _Directory) -> bool:
    """Whether the labels of wide columns are bus indexes rather than meters: whichever explains more of them."""
    if not sources or directory.register is not None:
        return False
    buses = [directory.bus(_as_bus(source.meter)) for source in sources]
    meters = [found.source.bus if (found := directory.by_meter(s.meter, s.meter)) else None for s in sources]
    clashes = [s.meter for s, bus, meter in zip(sources, buses, meters, strict=True) if bus and meter and bus != meter]
    if any(label.isdecimal() for label in clashes):
        raise refusal(
            "ambiguous_column",
            f"The column {clashes[0]!r} may be that bus, or the load of that name, which is on another bus. Say which: "
            "read_measurements(..., meters={'ID': bus, ...}).",
        )
    # An ID with leading zeros is no index, and a name in the net outranks the number in "Bus 3".
    padded = any(re.fullmatch(r"0\d+", source.meter) for source in sources)
    return not padded and not clashes and buses.count(None) < meters.count(None)


def _spellings(sources: Collection[Source], directory: _Directory, findings: list[Finding]) -> dict[str, str]:
    """The listed ID of each meter that is not listed as it is written, if it and no other resembles that ID."""
    meters = {source.meter for source in sources if not source.bus}
    if directory.register is None:
        meters -= {source.meter for source in sources if source.kind and _as_bus(source.meter) in directory.indexes}
    unlisted = sorted(meter for meter in meters if meter not in directory.meters)
    if not unlisted:
        return {}
    read, listed = Counter(map(loosely, {m.casefold() for m in meters})), Counter(map(loosely, directory.meters))
    names = {key: name for name in directory.meters if read[key := loosely(name)] == listed[key] == 1}
    spellings = {meter: names[loosely(meter)] for meter in unlisted if loosely(meter) in names}
    if spellings:
        meter, name = next(iter(spellings.items()))
        message = f"{len(spellings)} meter ID(s) were matched by resemblance, as {meter} to {name}. Store IDs as text."
        findings.append(Finding("matched_loosely", "info", message))
    return spellings


def _one_spelling(places: dict[Source, Place], directory: _Directory) -> dict[Source, Place]:
    """IDs on one bus that differ only in letter case are one meter, unless several of them are listed."""
    meters = {found.source.meter for found in places.values()}
    if len(meters) == len(set(map(str.casefold, meters))):
        return places
    alike = defaultdict(set)
    for found in places.values():
        alike[found.source.bus, found.source.meter.casefold()].add(found.source.meter)
    for source, found in places.items():
        names = alike[found.source.bus, found.source.meter.casefold()]
        if len(names) > 1 and len(listed := names & directory.meters.keys()) < 2:
            places[source] = found._replace(source=found.source._replace(meter=min(listed or names)))
    return places


def _with_elements(places: dict[Source, Place], net: Any, findings: list[Finding]) -> dict[Source, Place]:
    """Monitors get the index of what they feed. Customers' exports may name their station in such a column too."""
    monitors = {
        source: found.source._replace(line=source.line, trafo=source.trafo)
        for source, found in places.items()
        if source.element
    }
    if not monitors:
        return places
    fed = fed_elements(set(monitors.values()), net)
    consumers = {str(bus) for table in _CUSTOMERS for bus in in_service(net, table).get("bus", ())}
    astray = defaultdict(list)
    for source, monitor in monitors.items():
        if monitor in fed:
            places[source] = places[source]._replace(source=fed[monitor])
            continue
        astray[monitor.bus in consumers].append(monitor)
        if monitor.bus not in consumers:
            del places[source]
    for consuming, (first, *others) in astray.items():
        table, label = first.element or ("", "")
        message = (
            f"the net has no single element at the bus that the column `line` or `trafo` names, such as {table} "
            f"{label!r}. The readings {'count as those of customers' if consuming else 'were left out'}. For a flow, "
            f"give one index or name. Otherwise drop the column: read_measurements(..., columns={{{table!r}: None}})."
        )
        findings.append(about("unknown_line", "warning", message, [first, *others]))
    return places


def _by_position(source: Source, directory: _Directory) -> Place | None:
    index = directory.net.bus.index
    whole_table = source.kind == f"position of {len(index)}"
    return Place(Source(str(index[int(source.bus)]))) if whole_table else directory.by_bus(source)


def _by_element(source: Source, directory: _Directory) -> Place | None:
    label = source.meter.split()[-1]
    bus = getattr(directory.net, source.kind).bus.get(int(label)) if label.isdecimal() else None
    return None if bus is None else directory.by_bus(Source(bus_label(bus), source.meter))


def _unlogged_elements(places: dict[Source, Place], net: Any) -> list[Finding]:
    """An OutputWriter's powers by element are those of a bus only if all its elements were logged."""
    logged = {source.meter: int(found.source.bus) for source, found in places.items() if source.kind in _ELEMENTS}
    buses = set(logged.values())
    missing = {
        f"{table} {label}": bus
        for table in (*_ELEMENTS, "asymmetric_load", "asymmetric_sgen") * bool(logged)
        for label, bus in in_service(net, table).get("bus", {}).items()
        if bus in buses and f"{table} {label}" not in logged
    }
    message = (
        f"The OutputWriter logged some elements at {listing('bus', missing.values())}, but the power of "
        f"{listing('element', map(repr, missing))} is missing. Log res_bus.p_mw and res_bus.q_mvar."
    )
    return [Finding("unmetered_load", "warning", message, buses=tuple(missing.values()))] if missing else []


def _silent_meters(places: dict[Source, Place], spellings: dict[str, str], directory: _Directory) -> list[Finding]:
    """Listed meters without readings, on a bus whose other meters would pass for all of its power."""
    if not directory.register:
        return []
    read = {spellings.get(source.meter, source.meter) for source in places}
    buses = {found.source.bus for found in places.values() if found.source.meter}
    listed = (directory.by_meter(meter, meter) for meter in directory.register if meter not in read)
    silent = [found.source for found in listed if found and found.source.bus in buses]
    message = (
        "there are no readings, so the power at the bus is only that of its other meters. Add the readings, or take "
        "a meter that draws nothing out of the table of meters."
    )
    return [about("unmetered_load", "warning", message, silent)] if silent else []


def _reported(
    places: dict[Source, Place], unknown: list[Source], directory: _Directory, findings: list[Finding]
) -> dict[Source, Place]:
    by_bus = [Source(source.bus) for source in unknown if source.bus]
    listed = [source for source in unknown if not source.bus and source.meter in directory.meters]
    unlisted = [source for source in unknown if not source.bus and source.meter not in directory.meters]
    where = "net.load.name" if directory.register is None else "the table of meters"
    causes = []
    if by_bus:
        causes.append(f"The net has no {named(by_bus)}: use the index of net.bus, or call the column `meter`.")
    if listed:
        causes.append(
            f"In {where}, no one bus of the net is given for {named(listed)}: list each with one index of net.bus."
        )
    if unlisted:
        causes.append(
            f"No bus is known for {named(unlisted)}: add each to {where}, or pass read_measurements(..., "
            "meters={'ID': bus, ...})."
        )
    buses = tuple(int(source.bus) for source in by_bus if re.fullmatch(r"\d{1,18}", source.bus))
    message = " ".join(causes) + (" Their readings were left out." if places else "")
    findings.append(Finding("unknown_bus", "warning" if places else "error", message, buses=buses))
    return places
