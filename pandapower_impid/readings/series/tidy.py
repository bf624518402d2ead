"""From tracks as they were read to one track per meter and phase, with one power and voltage per snapshot."""

from collections import defaultdict
from datetime import tzinfo

import numpy as np
import pandas as pd

from ...findings import Finding
from ..tracks import NO_PHASE, Channel, P, Q, Source, Track, about, all_times, by_meter, in_order
from .apparent import with_powers
from .clocks import on_one_clock, snapped, stacked
from .energy import as_power
from .outages import outage, without_outages
from .three_wire import with_dead_l2_marked

_SAME = 1e-6  # relative: a repeat may have passed through another unit or a float32


def tidy(tracks: list[Track], zone: tzinfo | None, findings: list[Finding]) -> list[Track]:
    """The result has sorted and unique times, and only the channels P, Q, VOLTS, PER_UNIT and, for flows, CURRENT."""
    tracks = snapped(on_one_clock(in_order(tracks), zone, findings))
    tracks = with_powers(as_power(_merged(tracks, findings), findings), findings)
    interrupted: list[Source] = []
    meters = [without_outages(with_dead_l2_marked(meter), interrupted) for meter in by_meter(tracks)]
    findings += outage(interrupted)
    mismatched: list[Source] = []
    tracks = [track for meter in meters for track in _counted_once(meter, mismatched)]
    if mismatched:
        message = (
            "the powers of the phases do not add up to the total, which was used in their place. Drop the wrong one."
        )
        findings.append(about("conflicting_readings", "warning", message, mismatched))
    return [_with_own_timing(track) for track in tracks if track.values]


def _with_own_timing(track: Track) -> Track:
    held = {channel.group for channel in track.values}
    return track._replace(timing={group: value for group, value in track.timing.items() if group in held})


def _merged(tracks: list[Track], findings: list[Finding]) -> list[Track]:
    pieces = defaultdict(list)
    for track in tracks:
        pieces[track.source, track.phase].append(track)
    merged, conflicts = [], []
    for group in pieces.values():
        track, conflicting = _without_repeats(stacked(group))
        merged.append(track)
        if len(conflicting):
            conflicts.append(track._replace(time=conflicting))
    if conflicts:
        findings.append(_conflict(conflicts))
    return [track for track in merged if track.values]


def _without_repeats(track: Track) -> tuple[Track, np.ndarray]:
    """One row for each time, in order, and the times whose rows disagree and were left out."""
    if (track.time[1:] > track.time[:-1]).all():
        return track, track.time[:0]
    track = track.rows(np.argsort(track.time, kind="stable"))
    starts = np.flatnonzero(np.r_[True, track.time[1:] != track.time[:-1]])
    conflicting = np.zeros(len(starts), bool)
    values = {}
    for channel, data in track.values.items():
        low, values[channel] = np.fmin.reduceat(data, starts), np.fmax.reduceat(data, starts)
        conflicting |= values[channel] - low > _SAME * np.abs(low)
    time = track.time[starts]
    track = track._replace(time=time, values=values).rows(~conflicting)
    return track.holding(track.values), time[conflicting]


def _conflict(conflicts: list[Track]) -> Finding:
    clock, sources = conflicts[0].clock, [track.source for track in conflicts]
    times = clock.labels(all_times(conflicts))
    if clock.kind == "wall" and _in_repeated_hour(times):
        message = (
            f"the hour around {times[0]} comes twice, as when the clocks go back, and was left out. To keep it, state "
            "the zone: read_measurements(..., timezone='Europe/Berlin')."
        )
        return about("clock_change", "info", message, sources, times)
    message = (
        f"rows for the same time disagree at {len(times):,} time(s), first {times[0]}, and were left out. Keep one row "
        "for each; if they are different meters or phases, add a `meter` or `phase` column."
    )
    return about("conflicting_readings", "warning", message, sources, times[:100])


def _in_repeated_hour(times: pd.Index) -> bool:
    """Whether all lie within one hour a year, on a night on which Europe, America or Australia ends summer time."""
    stamps = pd.DatetimeIndex(times)
    night = ((stamps.month == 10) & (stamps.day >= 25)) | (stamps.month.isin((4, 11)) & (stamps.day <= 7))
    spans = stamps.to_series().groupby(stamps.year).agg(np.ptp)
    return bool((night & (stamps.dayofweek == 6) & (stamps.hour < 4)).all() and spans.max() <= pd.Timedelta(hours=1))


def _counted_once(meter: list[Track], mismatched: list[Source]) -> list[Track]:
    """Power given both by phase and without one is counted once, since the model adds a bus's columns up."""
    unphased = next((track for track in meter if track.phase == NO_PHASE and track.values), None)
    phases = [track for track in meter if track.phase != NO_PHASE and track.values]
    if unphased is None or not phases:
        return meter
    if len(phases) == 1 and not np.isin(unphased.time, phases[0].time).any():  # rows that lack their label
        return [_without_repeats(stacked([phases[0], unphased]))[0]]
    for channel in (P, Q):
        parts = [track for track in phases if channel in track.values]
        if channel not in unphased.values or not parts:
            continue
        if _add_up(parts, unphased, channel):
            unphased = _without(unphased, channel)
        elif unphased.source.meter:  # at a bus, the rows with no phase are another customer's
            phases = [_without(track, channel) for track in phases]
            mismatched += [unphased.source] * (len(parts) == len(phases))
    return [unphased, *phases]


def _without(track: Track, channel: Channel) -> Track:
    return track.only(*track.values.keys() - {channel})


def _add_up(parts: list[Track], total: Track, channel: Channel) -> bool:
    """Whether the phases make the total within a fifth, which leaves room for means beside instant values."""
    summed = sum(part.at(total.time, channel) for part in parts)
    both = ~np.isnan(summed + total.values[channel])
    gap = np.abs(summed - total.values[channel])[both].sum()
    return bool(both.any() and gap <= 0.2 * np.abs(total.values[channel][both]).sum())
