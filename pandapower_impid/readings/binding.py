"""Readings tied to the buses of a net."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..findings import Finding, ImpidError
from .files.sources import Input
from .measurements import Measurements, read_measurements
from .placement import Place, place
from .series.tidy import tidy
from .series.voltage import in_per_unit
from .series.wiring import as_wired
from .table import MeterTable, tabulate
from .tracks import NO_PHASE, PAIRS, PER_UNIT, Source, Track, in_order


class Readings:
    """The readings that have a bus in the net. Where any come from Parquet, all are made tidy feeder by feeder.

    `buses` are those with any reading, and `phased` says whether any is on a single phase. `monitors` holds the
    bus, table and index of each element into which a flow is read.
    """

    def __init__(self, read: Input, places: dict[Source, Place], vn_kv: dict[int, float], found: list[Finding]) -> None:
        self._options, self._files, self._places, self._vn_kv = read.options, read.files, places, vn_kv
        tracks = self._placed(read.tracks)
        if not self._files:
            tracks = self._prepared(tracks, found)
        self._tracks: dict[int, list[Track]] = defaultdict(list)
        for track in tracks:
            self._tracks[int(track.source.bus)].append(track)
        self._on_disk: dict[int, set[Source]] = defaultdict(set)
        phases = {track.phase for track in tracks}
        for file in self._files:
            for source in file.phases.keys() & places.keys():
                self._on_disk[int(places[source].source.bus)].add(source)
                phases |= {*file.phases[source], places[source].phase}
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
        if self._files:
            sources = {source for bus in chosen for source in self._on_disk.get(bus, ())}
            tracks += self._placed([track for file in self._files for track in file.tracks(sources, found)])
            tracks = self._prepared(tracks, found)
        return tabulate(as_wired(tracks, self._vn_kv, found, three_wire), found, self._vn_kv)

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
            content.update(b"".join(sorted(file.digest() for file in self._files)))
            ratings = [self._vn_kv[bus] for bus in self.buses.tolist()]
            content.update(repr((sorted(self._places.items()), ratings, self._options)).encode())
        return content.hexdigest()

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


def bind(meas: Any, net: Any) -> Readings:
    """Tie anything that `read_measurements` takes or returns to the buses of `net`."""
    if isinstance(meas, Readings):
        return meas
    measurements = meas if isinstance(meas, Measurements) else read_measurements(meas)
    read = measurements._input
    found = list(read.findings)
    places = place(read.sources(), net, measurements._register, found)
    if not places:
        raise ImpidError(*reversed(found))  # the cause first, then what may explain it
    vn_kv = dict(zip(net.bus.index.tolist(), net.bus.vn_kv.to_numpy(float, na_value=np.nan).tolist(), strict=True))
    return Readings(read, places, vn_kv, found)
