"""The readings of a feeder as arrays."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..findings import Finding
from . import limits
from .timing import align
from .tracks import CURRENT, NO_PHASE, PAIRS, PER_UNIT, Clock, P, Q, Track, about, all_times, in_order

NO_ELEMENT = -1


@dataclass(frozen=True)
class MeterTable:
    """T snapshots by C columns, one per meter and phase, ordered by bus, meter and phase. NaN is no reading."""

    time: pd.Index  # (T,) sorted and unique
    bus: np.ndarray  # (C,) int64
    meter: tuple[str, ...]  # (C,) empty where readings were given by bus
    phase: np.ndarray  # (C,) int8: 0, 1, 2, or -1 for no phase or the total of all
    paired: np.ndarray  # (C,) bool: 0, 1 and 2 stand for the pairs ab, bc and ca
    line: np.ndarray  # (C,) int64: the line into which a monitor's power flows, or NO_ELEMENT
    trafo: np.ndarray  # (C,) likewise
    apparent: np.ndarray  # (C,) bool: a monitor reads only a current, and p_mw holds the apparent power
    partial: np.ndarray  # (C,) bool: its bus is known to have a further consumer, which has no readings
    tap_step: np.ndarray  # (C,) see `Meters`
    own_drop: np.ndarray  # (C,)
    p_mw: np.ndarray  # (T, C) consumption is positive
    q_mvar: np.ndarray  # (T, C)
    vm_pu: np.ndarray  # (T, C)
    mismatch: np.ndarray  # (C,) what the timing leaves; see `Meters`
    apart: np.ndarray  # (C,)
    sampled: np.ndarray  # (C,)
    rounded: np.ndarray  # (C,)
    findings: tuple[Finding, ...] = ()  # those that only this selection showed

    @property
    def three_wire(self) -> bool:
        return bool((self.paired & (self.phase != NO_PHASE)).any())

    @property
    def is_monitor(self) -> np.ndarray:
        return (self.line != NO_ELEMENT) | (self.trafo != NO_ELEMENT)

    @property
    def names(self) -> np.ndarray:
        """(C,) the meters' IDs. A monitor without one is named after its element."""
        elements = [
            f"line {a}" if a != NO_ELEMENT else f"trafo {b}" for a, b in zip(self.line, self.trafo, strict=True)
        ]
        meter = np.array(self.meter, str)
        return np.where(self.is_monitor & (meter == ""), np.array(elements, str), meter)

    def columns(self, which: np.ndarray) -> "MeterTable":
        chosen = {name: getattr(self, name)[..., which] for name in _ARRAYS}
        return replace(self, meter=tuple(np.array(self.meter, object)[which]), **chosen)

    def beside(self, others: list["MeterTable"]) -> "MeterTable":
        """With the columns of other tables that have the same times."""
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(t, name) for t in (self, *others)], -1) for name in _ARRAYS
        }
        return replace(self, meter=sum((other.meter for other in others), self.meter), **joined)


_ARRAYS = [field.name for field in fields(MeterTable) if field.name not in ("time", "meter", "findings")]


def tabulate(tracks: list[Track], findings: list[Finding], vn_kv: Mapping[int, float]) -> MeterTable:
    """Line up tidy tracks whose voltages are in per unit of the buses' ratings `vn_kv`."""
    paired = {track.source for track in tracks if track.phase in PAIRS}
    aligned = align(in_order(t._replace(phase=PAIRS.index(t.phase)) if t.phase in PAIRS else t for t in tracks))
    tracks = aligned.tracks
    time = all_times(tracks)
    limits.check_table(tracks, len(time), sum(len(track.time) for track in tracks))
    rows = [slice(None) if len(track.time) == len(time) else np.searchsorted(time, track.time) for track in tracks]
    present = np.zeros((len(tracks), len(time)), bool)
    arrays, apparent = [], np.array([CURRENT in track.values for track in tracks], bool)
    for channel in (P, Q, PER_UNIT):
        by_column = np.full(present.shape, np.nan)
        for column, track in enumerate(tracks):
            held = CURRENT if channel == P and apparent[column] else channel
            if held in track.values:
                by_column[column, rows[column]] = track.values[held]
        present |= ~np.isnan(by_column)
        arrays.append(np.ascontiguousarray(by_column.T))
    meters_present = present.sum(axis=0)
    if not meters_present.all():
        time, arrays = time[meters_present > 0], [array[meters_present > 0] for array in arrays]
    p_mw, q_mvar, vm_pu = arrays
    for column in np.flatnonzero(apparent).tolist():
        track = tracks[column]
        rated_kv = vn_kv[int(track.source.bus)] * (3**0.5 if track.phase == NO_PHASE else 3**-0.5)
        p_mw[:, column] = np.abs(p_mw[:, column]) * rated_kv * _voltage_near(vm_pu, column)
    return MeterTable(
        time=(tracks[0].clock if tracks else Clock("step")).labels(time),
        bus=np.array([int(track.source.bus) for track in tracks], np.int64),
        meter=tuple(track.source.meter for track in tracks),
        line=np.array([int(track.source.line or NO_ELEMENT) for track in tracks], np.int64),
        trafo=np.array([int(track.source.trafo or NO_ELEMENT) for track in tracks], np.int64),
        apparent=apparent,
        partial=np.zeros(len(tracks), bool),
        tap_step=np.zeros(len(tracks)),
        own_drop=np.zeros(len(tracks), complex),
        phase=np.array([track.phase for track in tracks], np.int8),
        paired=np.array([track.source in paired for track in tracks], bool),
        p_mw=p_mw,
        q_mvar=q_mvar,
        vm_pu=vm_pu,
        mismatch=aligned.mismatch,
        apart=aligned.apart,
        sampled=aligned.sampled,
        rounded=aligned.rounded,
        findings=(
            *findings,
            *aligned.findings,
            *_unaligned(tracks, present, meters_present),
            *_total_beside_one_phase(tracks),
        ),
    )


def _voltage_near(vm_pu: np.ndarray, column: int) -> np.ndarray:
    """(T,) a column's own voltage, or else the mean of all others, or else the rated one."""
    usual = np.ma.masked_invalid(vm_pu).mean(1).filled(1.0)
    return np.where(np.isnan(vm_pu[:, column]), usual, vm_pu[:, column])


def _unaligned(tracks: list[Track], present: np.ndarray, meters_present: np.ndarray) -> list[Finding]:
    """The meters that never read when most others do."""
    apart = ~present[:, 2 * meters_present > len(tracks)].any(axis=1)
    if not apart.any():
        return []
    message = (
        "no reading falls in a time that most of the feeder's meters cover. Export the same period for all meters."
    )
    return [about("unaligned_times", "warning", message, (tracks[i].source for i in np.flatnonzero(apart)))]


def _total_beside_one_phase(tracks: list[Track]) -> list[Finding]:
    """These may be single-phase meters, or three-phase meters that report one voltage."""
    phases = Counter(track.source for track in tracks if track.phase != NO_PHASE)
    powered = {track.source for track in tracks if track.phase != NO_PHASE and P in track.values}
    totals = [
        track.source for track in tracks if track.phase == NO_PHASE and P in track.values and not track.source.element
    ]
    unclear = [source for source in totals if phases[source] == 1 and source not in powered]
    if not unclear:
        return []
    message = (
        "the voltage is on one phase and the power has none. If the meter is single-phase, give its power that phase."
    )
    return [about("unclear_phase", "warning", message, unclear)]
