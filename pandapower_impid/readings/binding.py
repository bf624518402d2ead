"""Readings tied to the buses of a net."""

import copy
import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..collector import collector_paused
from ..findings import Finding, ImpidError
from ..output import Scratch
from .files.errands import ahead, scratch_parent
from .files.parquet import ParquetTable
from .files.sources import Input, said_once
from .files.spool import Spool
from .measurements import Measurements, read_measurements
from .placement import Place, place
from .series.tidy import tidy
from .series.voltage import in_per_unit
from .series.wiring import as_wired
from .table import MeterTable, tabulate
from .tracks import NO_PHASE, PAIRS, PER_UNIT, Options, Source, Track, in_order


class Readings:
    """The readings that have a bus in the net. Where any come from Parquet, all are made tidy feeder by feeder.

    `buses` are those with any reading, and `phased` says whether any is on a single phase. `monitors` holds the
    bus, table and index of each element into which a flow is read.
    """

    def __init__(self, read: Input, places: dict[Source, Place], vn_kv: dict[int, float], found: list[Finding]) -> None:
        self._options, self._files, self._places, self._vn_kv = read.options, read.files, places, vn_kv
        self._stores: dict[int, ParquetTable | Spool] = dict(enumerate(self._files))  # where each file's rows are now
        self._is_lazy = bool(self._files)
        tracks = self._placed(read.tracks)
        if not self._files:
            tracks = self._prepared(tracks, found)
        self._tracks: dict[int, list[Track]] = defaultdict(list)
        for track in tracks:
            self._tracks[int(track.source.bus)].append(track)
        self._on_disk: dict[int, list[tuple[int, Source]]] = defaultdict(list)  # by bus: numbers of files, and sources
        phases = {track.phase for track in tracks}
        for number, file in enumerate(self._files):
            for source, own in file.phases.items():
                if placed := places.get(source):
                    self._on_disk[int(placed.source.bus)].append((number, source))
                    phases.update(own, (placed.phase,))
        self.buses = np.array(sorted(self._tracks.keys() | self._on_disk.keys()), np.int64)
        self.phased = bool(phases - {NO_PHASE, *PAIRS})
        sources = {found.source for found in places.values()}
        self.monitors = {(int(s.bus), s.element[0], int(s.element[1])) for s in sources if s.element}
        self._check_usable(read, tracks, found)
        self.findings = tuple(found)

    def select(self, buses: Iterable[int], three_wire: bool = False) -> MeterTable:
        """The readings at these buses. They may only now prove unusable, and raise.

        So do those of a grid without neutral, unless the caller can take `three_wire` readings.
        """
        chosen = sorted(set(map(int, buses)))
        tracks = [track for bus in chosen for track in self._tracks.get(bus, ())]
        found: list[Finding] = []
        if self._is_lazy:
            for number, sources in self._wanted(chosen).items():
                tracks += self._placed(self._stores[number].tracks(sources, found))
            tracks = self._prepared(tracks, found)
        return tabulate(as_wired(tracks, self._vn_kv, found, three_wire), found, self._vn_kv)

    def only(self, buses: Iterable[int]) -> "Readings":
        """What it takes to `select` among these buses, and nothing that grows with the others."""
        part, chosen = copy.copy(self), sorted(set(buses))
        wanted = self._wanted(chosen)
        part._stores = {number: self._stores[number].only(sources) for number, sources in wanted.items()}
        part._places = {source: self._places[source] for sources in wanted.values() for source in sources}
        part._tracks = {bus: self._tracks[bus] for bus in chosen if bus in self._tracks}
        part._on_disk = {bus: self._on_disk[bus] for bus in chosen if bus in self._on_disk}
        part._vn_kv = {bus: self._vn_kv[bus] for bus in chosen}
        part.buses = np.array(sorted(part._tracks.keys() | part._on_disk.keys()), np.int64)
        part._options, part._files, part.findings, part.monitors = Options(zone=self._options.zone), [], (), set()
        return part

    @property
    def within_reach(self) -> bool:
        """Whether this process can read the files."""
        return all(store.within_reach for store in self._stores.values())

    def regroup(self, feeder_at: Mapping[int, int]) -> None:
        """Get ready for a `select` of each feeder's buses, by regrouping the files in which the feeders are mixed."""
        tables = {number: store for number, store in self._stores.items() if isinstance(store, ParquetTable)}
        if not tables:
            return
        feeder_of = {s: feeder_at[bus] for bus, own in self._on_disk.items() if bus in feeder_at for _, s in own}
        if not (scattered := [number for number, table in tables.items() if table.is_scattered(feeder_of)]):
            return
        scratch, found = Scratch(scratch_parent()), []
        moves = [(tables[n].only(tables[n].phases), scratch.path / str(n)) for n in scattered]
        for number, move, done in zip(scattered, moves, ahead(_regrouped, moves), strict=True):
            with suppress(ImpidError):  # then each feeder reads the file itself, and those that it fails say why
                spool, findings = done or _regrouped(move)
                self._stores[number], spool.scratch = spool, scratch
                found += findings
        self.findings += tuple(said_once(found))

    def fingerprint(self) -> str:
        """A hash of the readings and their buses."""
        content = hashlib.sha256()
        for track in in_order([track for tracks in self._tracks.values() for track in tracks]):
            content.update(
                repr((track.source, track.phase, track.clock.kind, track.across, sorted(track.values))).encode()
            )
            content.update(repr(sorted(track.timing.items())).encode())
            content.update(track.time.tobytes())
            for channel in sorted(track.values):
                content.update(np.nan_to_num(track.values[channel], nan=np.inf).tobytes())  # NaN has many bit patterns
        if self._files:
            bare = [file.only(()) for file in self._files]
            digests = zip(bare, ahead(ParquetTable.digest, bare), strict=True)
            content.update(b"".join(sorted(digest or file.digest() for file, digest in digests)))
            content.update(repr(self._files[0].statements).encode())  # all have the same
            ratings = [self._vn_kv[bus] for bus in self.buses.tolist()]
            content.update(json.dumps([list(self._places.items()), ratings, repr(self._options)]).encode())
        return content.hexdigest()

    def _wanted(self, buses: Iterable[int]) -> dict[int, set[Source]]:
        """By the number of the file, in order, the sources at these buses."""
        wanted = defaultdict(set)
        for bus in buses:
            for number, source in self._on_disk.get(bus, ()):
                wanted[number].add(source)
        return dict(sorted(wanted.items()))

    def _placed(self, tracks: list[Track]) -> list[Track]:
        return [
            track._replace(source=found.source, phase=found.phase if track.phase == NO_PHASE else track.phase)
            for track in tracks
            if (found := self._places.get(track.source))
        ]

    def _prepared(self, tracks: list[Track], found: list[Finding]) -> list[Track]:
        return in_per_unit(tidy(tracks, self._options.zone, found), self._vn_kv, found)

    def _check_usable(self, read: Input, tracks: list[Track], found: list[Finding]) -> None:
        holders: list[Iterable[Any]] = [*(track.values for track in tracks), *(file.channels for file in read.files)]
        channels = {channel for held in holders for channel in held}
        if not any(channel.quantity == "p" for channel in channels):
            message = (
                "No reading of active power is left. Give a column such as p_kw or 'P [kW]'; for an OutputWriter, "
                "log res_bus.p_mw and res_bus.q_mvar."
            )
            raise ImpidError(Finding("no_readings", "error", message), *found)
        if PER_UNIT not in channels and any(finding.code == "voltage_unit" for finding in found):
            raise ImpidError(*(replace(f, severity="error") if f.code == "voltage_unit" else f for f in found))


def _regrouped(move: tuple[ParquetTable, Path]) -> tuple[Spool, list[Finding]]:
    table, path = move
    return table.regrouped(path)


def bind(meas: Any, net: Any) -> Readings:
    """Tie anything that `read_measurements` takes or returns to the buses of `net`."""
    if isinstance(meas, Readings):
        return meas
    measurements = meas if isinstance(meas, Measurements) else read_measurements(meas)
    read = measurements._input
    found = list(read.findings)
    with collector_paused():
        places = place(read.sources, net, measurements._register, found)
    if not places:
        raise ImpidError(*reversed(found))  # the cause first, then what may explain it
    vn_kv = dict(zip(net.bus.index.tolist(), net.bus.vn_kv.to_numpy(float, na_value=np.nan).tolist(), strict=True))
    return Readings(read, places, vn_kv, found)
