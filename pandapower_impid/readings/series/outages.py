"""Readings from times when a meter, or one of its phases, had no supply."""

import numpy as np

from ...findings import Finding
from ..tracks import PER_UNIT, VOLTS, P, Source, Track, about


def outage(sources: list[Source]) -> list[Finding]:
    message = (
        "some voltages are 0 or under half the rating, as in an outage or on a dead phase, and were left out. Nothing "
        "needs doing unless a meter shows that while its customer has supply."
    )
    return [about("dropped_snapshots", "info", message, sources)] if sources else []


def without_outages(meter: list[Track], interrupted: list[Source]) -> list[Track]:
    """0 V is no reading, nor is the power beside it. A total of all phases goes only when all of them are dead."""
    voltages = {track.phase: track.values.get(PER_UNIT, track.values.get(VOLTS)) for track in meter}
    if not any((values <= 0).any() for track in meter for key, values in track.values.items() if key.group == "v"):
        return meter
    dead, alive = {}, {}
    for track in meter:
        levels = [values for key, values in track.values.items() if key.group == "v"]
        level = np.fmax.reduce(levels) if levels else np.full(len(track.time), np.nan)
        dead[track.phase], alive[track.phase] = track.time[level == 0], track.time[level > 0]
    blackout = np.setdiff1d(np.concatenate(list(dead.values())), np.concatenate(list(alive.values())))
    kept = []
    for track in meter:
        lost = np.isin(track.time, blackout if voltages[track.phase] is None else dead[track.phase])
        # A meter that draws power and never shows a voltage has none to report, and the export wrote zeros.
        never_alive = not any(map(len, alive.values())) or (len(dead[track.phase]) and not len(alive[track.phase]))
        if never_alive and P in track.values and (np.abs(track.values[P]) > 0).any():
            lost[:] = False
        interrupted += [track.source] * bool(lost.any() and not never_alive)
        values = {
            key: np.where(data <= 0 if key.group == "v" else lost, np.nan, data) for key, data in track.values.items()
        }
        kept.append(track.holding(values))
    return kept
