"""Meters in a grid without neutral that measure against L2, and so show 0 V there."""

import numpy as np

from ..tracks import NO_PHASE, VOLTS, P, Q, Track, all_times, side_by_side

_NO_VOLTAGE = 0.02  # of the other phases' voltage: a little may be induced
_PAIR_WITH_L2 = {0: 3, 2: 4}


def with_dead_l2_marked(meter: list[Track]) -> list[Track]:
    """Before 0 V is taken for an outage."""
    volts = {track.phase: track.values[VOLTS] for track in meter if VOLTS in track.values}
    if volts.keys() != {0, 1, 2}:
        return meter
    a, b, c = (np.nanmax(volts[phase]) for phase in range(3))
    return [track._replace(dead_l2=True) for track in meter] if b < _NO_VOLTAGE * min(a, c) else meter


def against_l2(meter: list[Track]) -> list[Track]:
    """The voltages of L1 and L3 as those of ab and bc. Of the powers that such a meter gives, only the sum is sound."""
    pairs = [t.only(VOLTS)._replace(phase=_PAIR_WITH_L2[t.phase]) for t in meter if t.phase in _PAIR_WITH_L2]
    total = [track for track in meter if track.phase == NO_PHASE]
    for channel in (P, Q):
        parts = [track for track in meter if channel in track.values]
        if parts and all(track.phase != NO_PHASE for track in parts):
            time = all_times(parts)
            summed = np.sum([track.at(time, channel) for track in parts], axis=0)
            total.append(parts[0].only(channel)._replace(phase=NO_PHASE, time=time, values={channel: summed}))
    rest = [t.only(*t.values.keys() - {VOLTS, P, Q}) for t in meter if t.phase != NO_PHASE]
    return [track for track in [*([side_by_side(total)] if total else []), *rest, *pairs] if track.values]
