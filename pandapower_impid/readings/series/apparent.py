"""Active and reactive power from voltage and current, apparent power and power factor."""

from collections import defaultdict

import numpy as np

from ...findings import Finding, Severity
from ..tracks import APPARENT, CURRENT, NO_PHASE, POWER_FACTOR, VOLTS, Channel, P, Q, Source, Track, about, by_meter

NEGATIVE_POWER_FACTORS = ("export", "capacitive", "inductive")
_GIVEN = {CURRENT: "current", APPARENT: "apparent power", POWER_FACTOR: "power factor"}
_LINE_TO_LINE = 340.0  # V: above 277 V, the highest usual one to neutral, and below 380 V
_ROUNDING = 1.02  # of a power factor or an apparent power
Notes = dict[tuple[str, Severity, str], list[Source]]  # the meters that each code, severity and message concerns


def with_powers(tracks: list[Track], findings: list[Finding]) -> list[Track]:
    """Tracks without apparent power and power factor. A current stays only where it is a flow that has no power."""
    notes: Notes = defaultdict(list)
    tracks = [track for meter in by_meter(tracks) for track in _of_meter(meter, notes)]
    findings += [about(*key, sources) for key, sources in notes.items()]
    return tracks


def _of_meter(meter: list[Track], notes: Notes) -> list[Track]:
    held = {channel for track in meter for channel in track.values}
    if held.isdisjoint(_GIVEN):
        return meter
    total = next((track for track in meter if track.phase == NO_PHASE and POWER_FACTOR in track.values), None)
    result, used, source = [], set(), meter[0].source
    for track in meter:
        values = dict(track.values)
        if total and P not in held:  # one power factor may stand for all phases
            values.setdefault(POWER_FACTOR, total.at(track.time, POWER_FACTOR))
        if needed := _needed(values, held):
            powers = _powers(track, {channel: values[channel] for channel in needed}, notes)
            values |= {channel: data for channel, data in powers.items() if channel not in held}
        alone = {CURRENT} & values.keys() if source.element and P not in values else set()
        used |= needed | alone
        result.append(track.holding({key: data for key, data in values.items() if key not in _GIVEN.keys() - alone}))
    if unused := " and ".join(name for channel, name in _GIVEN.items() if channel in held - used):
        message = (
            f"the {unused} went unused. Active power needs a power factor, and either an apparent power or a current "
            "and a voltage in volts. Reactive power needs an active power on the same phase."
        )
        powered = any(P in track.values or CURRENT in track.values for track in result)
        notes["column_ignored", "info" if powered else "warning", message].append(source)
    return result


def _needed(values: dict[Channel, np.ndarray], held: set[Channel]) -> set[Channel]:
    """The channels of a track that give a power which its meter lacks."""
    ways = [{APPARENT, POWER_FACTOR}, {VOLTS, CURRENT, POWER_FACTOR}] if P not in held else []
    ways += [{P, POWER_FACTOR}, {P, APPARENT}] if Q not in held else []
    return next((way for way in ways if way <= values.keys()), set())


def _powers(track: Track, values: dict[Channel, np.ndarray], notes: Notes) -> dict[Channel, np.ndarray]:
    origin = " and ".join(name for channel, name in _GIVEN.items() if channel in values)
    if CURRENT in values:
        multiple, wiring = _wiring(track)
        values[APPARENT], origin = multiple * values[VOLTS] * values[CURRENT] / 1e3, f"voltage, {origin}{wiring}"
    directed = values[P] if P in values else values[APPARENT]
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = values[POWER_FACTOR] if POWER_FACTOR in values else np.abs(directed / values[APPARENT])
        if POWER_FACTOR in values and 2 * np.sum(np.abs(factor) > 2) > np.sum(np.abs(factor) > 0):
            factor = factor / 100  # given in percent
        cos = np.where(np.abs(factor) <= _ROUNDING, np.minimum(np.abs(factor), 1), np.nan)
        cos[(directed == 0) & ~(cos > 0) & (APPARENT not in values or np.isnan(cos))] = 1  # no load, so no angle
        apparent = np.abs(values[APPARENT] if APPARENT in values else directed / np.where(cos > 0, cos, np.nan))
    negative, meaning = factor < 0, track.negative_power_factor or _evident_meaning(factor, directed, P in values)
    exported = (directed < 0) | (negative & (meaning == "export"))
    capacitive = {"export": False, "capacitive": negative, "inductive": ~negative}[meaning]
    message = (
        f"{'reactive power was' if P in values else 'the powers were'} computed from {origin}. "
        + ("A negative power factor counts as " + meaning + ". ") * bool(negative.any())
        + "All active power counts as consumed. " * (P not in values and not exported.any())
        + "All reactive power counts as inductive. " * (not np.any(capacitive))
        + "State the directions with `negative_power_factor`." * (not track.negative_power_factor)
    )
    notes["derived_power", "info" if track.negative_power_factor else "warning", message.strip()].append(track.source)
    return {
        P: np.where(exported, -1, 1) * apparent * cos,
        Q: np.where(capacitive, -1, 1) * apparent * np.sqrt(1 - cos**2),
    }


def _wiring(track: Track) -> tuple[float, str]:
    """What voltage times current is multiplied by, and the assumption in words."""
    between_lines = np.nanmedian(track.values[VOLTS]) > _LINE_TO_LINE
    if track.phase == NO_PHASE:
        return (3**0.5, ", as for three equal phases") if between_lines else (1.0, ", as for a single phase")
    return 3**-0.5 if between_lines and track.phase < 3 else 1.0, ""


def _evident_meaning(factor: np.ndarray, directed: np.ndarray, is_power: bool) -> str:
    """IEC 62053-23 gives the power factor the sign of the active power. If that has another, it tells lead from lag."""
    negative = (factor < 0) & (np.abs(directed) > 0)
    signed = is_power or (directed < 0).any()
    return "capacitive" if signed and negative.any() and np.mean(directed[negative] > 0) > 0.1 else "export"
