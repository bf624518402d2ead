"""Bringing the tracks' times together: one time zone, and one stamp for readings a few seconds apart."""

from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from ...findings import Finding, refusal
from ..tracks import HOUR, MINUTE, NAT, SECOND, Clock, Track, about, all_times, named

_NEAR = 30 * SECOND


def on_one_clock(tracks: list[Track], zone: tzinfo | None, findings: list[Finding]) -> list[Track]:
    """With a zone, wall-clock times become UTC. Without one they must not be mixed with times that have a zone."""
    if zone:
        tracks = _localized(tracks, zone, findings)
    kinds = {track.clock.kind: track.source for track in tracks}
    if len(kinds) > 1:
        words = {"step": "step numbers", "wall": "times without a zone", "utc": "times with a zone"}
        mixed = ", and ".join(f"{words[kind]}, as at {named([source])}" for kind, source in sorted(kinds.items()))
        remedy = "Use one kind throughout." if "step" in kinds else "State the missing zone: timezone='Europe/Berlin'."
        raise refusal("mixed_times", f"The readings have {mixed}. {remedy}")
    if "utc" not in kinds:
        return tracks
    zones = {str(track.clock.zone): track.clock.zone for track in tracks}
    clock = Clock("utc", zone or (zones.popitem()[1] if len(zones) == 1 else UTC))
    return [track if track.clock is clock else track._replace(clock=clock) for track in tracks]


def _localized(tracks: list[Track], zone: tzinfo, findings: list[Finding]) -> list[Track]:
    walls = all_times(track for track in tracks if track.clock.kind == "wall")
    stamps = pd.DatetimeIndex(walls.view("M8[ns]"))
    summer, winter = (
        stamps.tz_localize(zone, ambiguous=np.full(len(walls), dst), nonexistent="NaT")
        .to_numpy("M8[ns]")
        .view(np.int64)
        for dst in (True, False)
    )
    first, second = np.minimum(summer, winter), np.maximum(summer, winter)
    localized, losses = [], []
    for track in _joined(tracks):
        if track.clock.kind == "wall":
            at = np.searchsorted(walls, track.time)
            time = _unfolded(first[at], second[at])
            lost = time == NAT
            if lost.any():
                losses.append(track.rows(lost))
            track = track._replace(clock=Clock("utc", zone), time=time + track.clock.lag)
            track = track.rows(~lost) if lost.any() else track
        localized.append(track)
    if losses:
        times = losses[0].clock.labels(all_times(losses))
        skipped = (first[np.searchsorted(walls, all_times(losses))] == NAT).any()
        cause = (
            f"do not exist in {zone}. If the meters' clocks ignore daylight saving, state a fixed zone such as "
            "timezone='UTC+01:00'."
            if skipped
            else "come twice when the clocks go back, and the order of the rows does not tell which is which."
        )
        message = f"left out readings at times such as {times[0]}, which {cause}"
        findings.append(
            about("clock_change", "warning" if skipped else "info", message, (t.source for t in losses), times)
        )
    return [track for track in localized if len(track.time)]


def _joined(tracks: list[Track]) -> list[Track]:
    """Pieces that continue one another made one, since a file's batches may part within the repeated hour."""
    pieces: dict[tuple, list[Track]] = {}
    for track in tracks:
        pieces.setdefault((track.source, track.phase, track.clock, tuple(track.values)), []).append(track)
    return [stacked(group) for group in pieces.values()]


def stacked(tracks: list[Track]) -> Track:
    """The rows of several tracks, one after another."""
    if len(tracks) == 1:
        return tracks[0]
    values = {
        channel: np.concatenate(
            [t.values[channel] if channel in t.values else np.full(len(t.time), np.nan) for t in tracks]
        )
        for channel in dict.fromkeys(channel for track in tracks for channel in track.values)
    }
    stated = {(c.group, t.timing[c.group]) for t in tracks for c in t.values if c.group in t.timing}
    timing = {group: value for group, value in stated if sum(other == group for other, _ in stated) == 1}
    return tracks[0]._replace(time=np.concatenate([track.time for track in tracks]), values=values, timing=timing)


def _unfolded(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each row's first or second possible time: in rows ordered by time, the second begins where time steps back."""
    twice = np.flatnonzero(first != second)
    if not len(twice):
        return first
    time = first.copy()
    time[twice] = NAT
    steps = np.sign(np.diff(first[first != NAT]))
    if abs(steps.sum()) < 0.5 * np.count_nonzero(steps):
        return time
    twice = twice if steps.sum() >= 0 else twice[::-1]
    apart = (np.abs(np.diff(twice)) > 1) | (np.abs(np.diff(first[twice])) > 2 * HOUR)
    for rows in np.split(twice, np.flatnonzero(apart) + 1):
        back = np.flatnonzero(np.diff(first[rows]) <= _NEAR * (np.median(np.abs(np.diff(first))) > 4 * _NEAR))
        if len(back) == 1:
            before, after = np.split(rows, back + 1)
            time[before], time[after] = first[before], second[after]
    return time


def spacing(time: np.ndarray) -> float:
    """The usual distance between readings; infinite for a single one."""
    steps = np.diff(np.unique(time))
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else np.inf


def snapped(tracks: list[Track]) -> list[Track]:
    """Stamps that lie close together, for the spacing of the readings, become one: the whole minute if it is near."""
    if not tracks or tracks[0].clock.kind == "step":
        return tracks
    stamps = all_times(tracks)
    if len(stamps) < 2 or np.diff(stamps).min() > _NEAR:
        return tracks
    spacings = np.array([spacing(track.time) for track in tracks])
    usual = np.quantile(spacings, 0.5, method="higher")
    near = min(_NEAR, usual / 4)
    # A fast recorder would chain all snapshots into one.
    slow = spacings > 2 * near
    stamps = all_times(track for track, is_slow in zip(tracks, slow, strict=True) if is_slow)
    starts = np.flatnonzero(np.r_[True, np.diff(stamps) > near])
    sizes = np.diff(np.r_[starts, len(stamps)])
    low, high, middle = stamps[starts], stamps[starts + sizes - 1], stamps[starts + (sizes - 1) // 2]
    grid = MINUTE if usual > 0.8 * MINUTE else SECOND
    whole = (middle + grid // 2) // grid * grid
    label = np.where((whole > low - near / 2) & (whole < high + near / 2), whole, middle)
    target = np.where(np.repeat(high - low <= 2 * near, sizes), np.repeat(label, sizes), stamps)
    return [
        track._replace(time=target[np.searchsorted(stamps, track.time)]) if is_slow else track
        for track, is_slow in zip(tracks, slow, strict=True)
    ]
