"""Voltages in per unit of the bus's rating."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ...findings import Finding
from ..tracks import PAIRS, PER_UNIT, VOLTS, Track, about, by_meter
from .outages import outage
from .three_wire import against_l2

_PLAUSIBLE_PU = (0.65, 1.35)  # phase-to-neutral volts divided by the line-to-line rating fall below it
_POSSIBLE_PU = (0.5, 1.5)  # beyond it lie error codes such as 6553.5 V, and what is induced on a dead phase
_LEAST_INTERRUPTED_PU = 0.01  # below it lie per unit or kilovolts in a column of volts
_PLAUSIBLE_SHARE = (0.75, 1.25)  # of a rating: narrow enough that at most one of the two fits


def in_per_unit(tracks: list[Track], vn_kv: Mapping[int, float], findings: list[Finding]) -> list[Track]:
    """Tracks with PER_UNIT as their only voltage. One that fits its bus in no way is left out."""
    tracks = _rewired(tracks, vn_kv, findings)
    doubts: dict[str, list[tuple[Track, float]]] = defaultdict(list)
    converted = [_converted(track, 1e3 * vn_kv[int(track.source.bus)], doubts) for track in tracks]
    findings += outage([track.source for track, _ in doubts.pop("interrupted", [])])
    for problem, cases in doubts.items():
        track, level = cases[0]
        example = f"(about {level:.4g} at bus {track.source.bus}, rated {vn_kv[int(track.source.bus)]:g} kV)"
        message = {
            "volts": f"the per-unit column holds volts {example}, and was read so. Name it 'vm_v'.",
            "unfit": f"the voltages fit the bus neither line to line nor phase to neutral {example}, "
            "and were left out. Check their unit, any transformer ratio, the meter's bus and net.bus.vn_kv.",
            "impossible": f"some voltages are far from the bus's rating {example}, and were left out. If they are no "
            "error codes, give all voltages in one unit.",
        }[problem]
        findings.append(about("voltage_unit", "warning", message, (track.source for track, _ in cases)))
    return [track for track in converted if track.values]


def _rewired(tracks: list[Track], vn_kv: Mapping[int, float], findings: list[Finding]) -> list[Track]:
    """0 V on L2 is the reference where L1 and L3 show the line-to-line voltage, and else a dead phase."""
    result, three_wire = [], []
    for meter in by_meter(tracks):
        source = meter[0].source
        levels = [_level(t.values[VOLTS]) for t in meter if t.dead_l2 and t.phase in (0, 2) and VOLTS in t.values]
        against = len(levels) == 2 and min(levels) > _PLAUSIBLE_SHARE[0] * 1e3 * vn_kv[int(source.bus)]
        result += against_l2(meter) if against else meter
        three_wire += [source] * against
    if three_wire:
        message = (
            "L2 always shows 0 V, as with meters in a grid without neutral. L1 and L3 were read as voltages against "
            "L2, and the power as the total of all phases."
        )
        findings.append(about("three_wire_meter", "info", message, three_wire))
    return result


def _converted(track: Track, rated: float, doubts: dict[str, list[tuple[Track, float]]]) -> Track:
    values = {channel: data for channel, data in track.values.items() if channel not in (VOLTS, PER_UNIT)}
    for channel in (PER_UNIT, VOLTS):
        if channel not in track.values:
            continue
        voltage = track.values[channel]
        level = _level(voltage)
        if channel == VOLTS or not _PLAUSIBLE_PU[0] < level < _PLAUSIBLE_PU[1]:
            low, high = _PLAUSIBLE_SHARE
            bases = (rated,) if track.phase in PAIRS else (rated, rated / 3**0.5)
            base = next((base for base in bases if low * base < level < high * base), None)
            if channel == PER_UNIT or base is None:
                doubts["volts" if base else "unfit"].append((track, level))
            if base is None:
                continue
            voltage, track = voltage / base, track._replace(across="pair" if base == rated else "neutral")
        impossible = (voltage < _POSSIBLE_PU[0]) | (voltage > _POSSIBLE_PU[1])
        interrupted = impossible & (voltage > _LEAST_INTERRUPTED_PU) & (voltage < 1)
        for problem, cases in (("impossible", impossible & ~interrupted), ("interrupted", interrupted)):
            if cases.any():
                doubts[problem].append((track, track.values[channel][cases.argmax()]))
                voltage = np.where(cases, np.nan, voltage)
        earlier = values.get(PER_UNIT)
        values[PER_UNIT] = voltage if earlier is None else np.where(np.isnan(earlier), voltage, earlier)
    return track._replace(values=values)


def _level(voltage: np.ndarray) -> float:
    """About the median."""
    given = voltage[~np.isnan(voltage)]
    sample = np.sort(given[:: len(given) // 50 + 1])
    return float(sample[len(sample) // 2])
