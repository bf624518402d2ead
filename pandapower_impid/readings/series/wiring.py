"""Readings between two phases, as the fit takes them: by pair without a neutral, and else as their mean."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ...findings import Finding, ImpidError
from ..tracks import NO_PHASE, PAIRS, PER_UNIT, Source, Track, about, by_meter, side_by_side
from .three_wire import combined, is_three_wire, on_pairs


def as_wired(tracks: list[Track], vn_kv: Mapping[int, float], findings: list[Finding], three_wire: bool) -> list[Track]:
    """Tracks in which only a three-wire grid has pairs. Such a grid is refused unless `three_wire` allows it."""
    levels, wired = defaultdict(list), []
    for track in tracks:
        levels[round(vn_kv[int(track.source.bus)], 6)].append(track)
    for rated_kv, own in levels.items():
        if not is_three_wire(own, rated_kv, findings):
            wired += _without_pairs(own, findings)
        elif three_wire:
            wired += on_pairs(own, rated_kv, findings)
        else:
            message = "the customers lie between two phases. Only the impedances of such a grid can be estimated."
            raise ImpidError(about("three_wire", "error", message, (track.source for track in own)))
    return wired


def _without_pairs(tracks: list[Track], findings: list[Finding]) -> list[Track]:
    unused: list[Source] = []
    tracks = [track for meter in by_meter(tracks) for track in _averaged(meter, unused)]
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
    return [side_by_side([*others, combined(pairs, PER_UNIT, np.mean)])]
