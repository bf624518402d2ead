"""What the reader understands and the fit does not take: readings between two phases."""

import numpy as np

from ...findings import Finding, ImpidError
from ..tracks import NO_PHASE, PAIRS, PER_UNIT, PHASE_NAMES, Source, Track, about, all_times, by_meter, side_by_side


def for_the_fit(tracks: list[Track], findings: list[Finding]) -> list[Track]:
    """Tracks without pairs of phases."""
    if loaded := [track for track in tracks if track.phase in PAIRS and track.values.keys() - {PER_UNIT}]:
        message = (
            f"power between two phases ({PHASE_NAMES[loaded[0].phase]}), as of a delta load in a grid without neutral, "
            "is not fitted. Give a three-phase meter's total power with its line-to-line voltages."
        )
        raise ImpidError(about("unknown_phase", "error", message, (track.source for track in loaded)))
    unused: list[Source] = []
    tracks = [track for meter in by_meter([t for t in tracks if t.values]) for track in _averaged(meter, unused)]
    if unused:
        message = "line-to-line voltages were left out. They count only as the mean of a meter with no other voltage."
        lost = set(unused) - {track.source for track in tracks if PER_UNIT in track.values}
        findings.append(about("column_ignored", "warning" if lost else "info", message, unused))
    return tracks


def _averaged(meter: list[Track], unused: list[Source]) -> list[Track]:
    """The mean of a meter's line-to-line voltages is, to first order, that of the positive sequence."""
    pairs, others = [t for t in meter if t.phase in PAIRS], [t for t in meter if t.phase not in PAIRS]
    if len(pairs) < 2 or any(track.phase != NO_PHASE or PER_UNIT in track.values for track in others):
        unused += [track.source for track in pairs]
        return others
    time = all_times(pairs)
    mean = np.mean([track.at(time, PER_UNIT) for track in pairs], axis=0)
    return [side_by_side([*others, pairs[0]._replace(phase=NO_PHASE, time=time, values={PER_UNIT: mean})])]
