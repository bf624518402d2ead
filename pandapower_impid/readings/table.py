"""The readings of a feeder as arrays."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..findings import Finding
from . import limits
from .timing import align
from .tracks import NO_PHASE, PER_UNIT, Clock, P, Q, Track, about, all_times, in_order


@dataclass(frozen=True)
class MeterTable:
    """T snapshots by C columns, one per meter and phase, ordered by bus, meter and phase. NaN is no reading."""

    time: pd.Index  # (T,) sorted and unique
    bus: np.ndarray  # (C,) int64
    meter: tuple[str, ...]  # (C,) empty where readings were given by bus
    phase: np.ndarray  # (C,) int8: 0, 1, 2, or -1 for no phase or the total of all
    p_mw: np.ndarray  # (T, C) consumption is positive
    q_mvar: np.ndarray  # (T, C)
    vm_pu: np.ndarray  # (T, C)
    mismatch: np.ndarray  # (C,) what the timing leaves; see `Meters`
    sampled: np.ndarray  # (C,)
    findings: tuple[Finding, ...] = ()  # those that only this selection showed


def tabulate(tracks: list[Track], findings: list[Finding]) -> MeterTable:
    """Line up tidy tracks whose voltages are in per unit."""
    aligned = align(in_order(tracks))
    tracks = aligned.tracks
    time = all_times(tracks)
    limits.FEEDER_CELLS.check(len(time) * len(tracks), "The readings of one feeder")
    rows = [slice(None) if len(track.time) == len(time) else np.searchsorted(time, track.time) for track in tracks]
    present = np.zeros((len(tracks), len(time)), bool)
    arrays = []
    for channel in (P, Q, PER_UNIT):
        by_column = np.full(present.shape, np.nan)
        for column, track in enumerate(tracks):
            if channel in track.values:
                by_column[column, rows[column]] = track.values[channel]
        present |= ~np.isnan(by_column)
        arrays.append(np.ascontiguousarray(by_column.T))
    meters_present = present.sum(axis=0)
    if not meters_present.all():
        time, arrays = time[meters_present > 0], [array[meters_present > 0] for array in arrays]
    p_mw, q_mvar, vm_pu = arrays
    return MeterTable(
        time=(tracks[0].clock if tracks else Clock("step")).labels(time),
        bus=np.array([int(track.source.bus) for track in tracks], np.int64),
        meter=tuple(track.source.meter for track in tracks),
        phase=np.array([track.phase for track in tracks], np.int8),
        p_mw=p_mw,
        q_mvar=q_mvar,
        vm_pu=vm_pu,
        mismatch=aligned.mismatch,
        sampled=aligned.sampled,
        findings=(
            *findings,
            *aligned.findings,
            *_unaligned(tracks, present, meters_present),
            *_total_beside_one_phase(tracks),
        ),
    )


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
    totals = [track.source for track in tracks if track.phase == NO_PHASE and P in track.values]
    unclear = [source for source in totals if phases[source] == 1 and source not in powered]
    if not unclear:
        return []
    message = (
        "the voltage is on one phase and the power has none. If the meter is single-phase, give its power that phase."
    )
    return [about("unclear_phase", "warning", message, unclear)]
