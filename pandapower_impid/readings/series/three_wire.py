"""Grids without a neutral: telling them from their readings, and putting those on the pairs ab, bc and ca."""

from collections.abc import Callable

import numpy as np

from ...findings import Finding, ImpidError, Severity
from ..tracks import (
    CURRENT,
    NO_PHASE,
    PAIRS,
    PER_UNIT,
    VOLTS,
    Channel,
    P,
    Q,
    Source,
    Track,
    about,
    all_times,
    by_meter,
    side_by_side,
)

_NO_VOLTAGE = 0.02  # of the other phases' voltage: a little may be induced
_PAIR_WITH_L2 = {0: 3, 2: 4}
_CONDUCTORS = (0, 1, 2)
_HOUSEHOLD_KV = (0.21, 0.25)  # ratings at which appliances are connected between two phases: 220 to 240 V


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
            total.append(combined(parts, channel, np.sum))
    rest = [t.only(*t.values.keys() - {VOLTS, P, Q}) for t in meter if t.phase != NO_PHASE]
    return [track for track in [*([side_by_side(total)] if total else []), *rest, *pairs] if track.values]


def combined(parts: list[Track], channel: Channel, how: Callable[..., np.ndarray]) -> Track:
    """The sum or the mean of a channel over some phases."""
    time = all_times(parts)
    values = how([track.at(time, channel) for track in parts], axis=0)
    return parts[0]._replace(phase=NO_PHASE, time=time, values={channel: values})


def is_three_wire(tracks: list[Track], vn_kv: float, findings: list[Finding]) -> bool:
    """Whether the readings at one rated voltage come from customers between two phases."""
    if any(track.phase in PAIRS and track.values.keys() - {PER_UNIT} for track in tracks):
        return True
    voltages = [track for track in tracks if PER_UNIT in track.values]
    if not _suits_households(vn_kv) or any(track.across == "neutral" for track in voltages):
        return False
    if all(sorted(track.phase for track in meter) == list(PAIRS) for meter in by_meter(voltages)):
        return False  # their mean tells the same with or without a neutral
    if any(track.phase in PAIRS or (track.phase != NO_PHASE and track.across) for track in voltages):
        return True
    if unclear := [track.source for track in voltages if track.phase != NO_PHASE]:
        message = (
            f"voltages in per unit of {vn_kv:g} kV were taken to be against a neutral. If the grid has none, write "
            "the phases as ab, bc and ca."
        )
        findings.append(about("three_wire", "warning", message, unclear))
    return False


def on_pairs(tracks: list[Track], vn_kv: float, findings: list[Finding]) -> list[Track]:
    """The tracks of a three-wire grid, each on a pair or on no phase."""
    unused: list[Source] = []
    named = [t for t in tracks if t.phase in _CONDUCTORS and not t.source.element]
    paired = [track for meter in by_meter(tracks) for track in _rewired(meter, _suits_households(vn_kv), unused)]
    if renamed := [track.source for track in named if track.across != "neutral" and _suits_households(vn_kv)]:
        message = (
            f"the grid is taken to have no neutral, since its voltages of {vn_kv:g} kV lie between two phases. The "
            "phases a, b and c were read as ab, bc and ca. If it has a neutral, set net.bus.vn_kv to the voltage "
            "between two phases, such as 0.4."
        )
        severity: Severity = "info" if any(track.phase in PAIRS for track in tracks) else "warning"
        findings.append(about("three_wire", severity, message, renamed))
    if unused:
        message = "in a grid without neutral, readings of single conductors count only if all three are given."
        findings.append(about("column_ignored", "warning", message, unused))
    return paired


def _suits_households(vn_kv: float) -> bool:
    return _HOUSEHOLD_KV[0] < vn_kv < _HOUSEHOLD_KV[1]


def _rewired(meter: list[Track], for_households: bool, unused: list[Source]) -> list[Track]:
    """A monitor or a three-phase meter measures the conductors' currents, and only their total power is the pairs'."""
    source = meter[0].source
    wires = [track for track in meter if track.phase in _CONDUCTORS]
    to_neutral = any(track.across == "neutral" for track in wires) or not for_households
    if to_neutral and 0 < len(wires) < 3 and not source.element:
        message = (
            "a customer lies between a phase and the neutral, while others lie between two phases. One feeder cannot "
            "have both. If the grid has no neutral, write every phase as ab, bc or ca; if it has one, leave the phase "
            "of the power between two phases empty."
        )
        raise ImpidError(about("unknown_phase", "error", message, [source]))
    if len(wires) == 1 and not source.element:
        return _merged([t._replace(phase=PAIRS[t.phase]) if t.phase in _CONDUCTORS else t for t in meter])

    split = [track for track in meter if track.phase != NO_PHASE] if source.element else wires
    tracks = [
        t.only(PER_UNIT) if t.phase in PAIRS and source.element else t for t in meter if t.phase not in _CONDUCTORS
    ]
    for channel, how in ((P, np.sum), (Q, np.sum), (CURRENT, np.mean), (PER_UNIT, np.mean)):
        parts = [track for track in (wires if channel == PER_UNIT else split) if channel in track.values]
        whole = [track for track in meter if track.phase == NO_PHASE and channel in track.values]
        if channel == PER_UNIT and not to_neutral:
            tracks += [track.only(PER_UNIT)._replace(phase=PAIRS[track.phase]) for track in parts]
        elif parts and how is np.sum and not source.element:  # at a bus, a power without a phase is a neighbour's
            tracks.append(combined(parts + whole, channel, how))
        elif len(parts) == 3 and not whole:
            tracks.append(combined(parts, channel, how))
        elif parts and not whole:
            unused.append(source)
    return _merged([track for track in tracks if track.values])


def _merged(meter: list[Track]) -> list[Track]:
    """One track to a phase; of two that hold the same channel, the later counts."""
    return [side_by_side([t for t in meter if t.phase == phase]) for phase in sorted({t.phase for t in meter})]
