"""From interval energies, counters, tariffs and directions to one signed power."""

from collections import defaultdict

import numpy as np

from ...findings import Finding, refusal
from ..tracks import MINUTE, PER_UNIT, VOLTS, Channel, P, Q, Source, Track, about, named
from .clocks import spacing

_HOUR = 60 * MINUTE
_PLAIN = {P, Q, VOLTS, PER_UNIT}
_SLACK = 0.1  # of an interval, for stamps that wander


def as_power(tracks: list[Track], findings: list[Finding]) -> list[Track]:
    """Tracks with only P, Q and voltage. Their times must be sorted and unique."""
    if all(track.values.keys() <= _PLAIN for track in tracks):
        return tracks
    forms = _energy_forms(tracks, findings)
    irregular: list[Source] = []
    converted = [_converted(track, own, irregular) for track, own in zip(tracks, forms, strict=True)]
    if irregular:
        message = (
            "over a tenth of the energies were left out, because the stamps are unevenly spaced or a counter ran "
            "backwards. Give one interval length per meter, or convert the energies to power."
        )
        findings.append(about("irregular_intervals", "warning", message, irregular))
    return converted


def _energy_forms(tracks: list[Track], findings: list[Finding]) -> list[dict[Channel, str]]:
    """By track, the form of the energies that state none. A meter has that of most, unless it clearly has not."""
    usual = _usual_forms(tracks)
    forms = [
        {
            channel: _evident_form(values) or usual[channel]
            for channel, values in track.values.items()
            if channel in usual
        }
        for track in tracks
    ]
    for form in sorted({form for own in forms for form in own.values()}):
        reading = "cumulative counters, since they only rise" if form == "counter" else "amounts per interval"
        message = f"Energies were read as {reading}. To state it, name the column like 'p_{form}_kwh'."
        findings.append(Finding("energy_form", "info", message))
    return forms


def _evident_form(energy: np.ndarray) -> str:
    """A counter stands far above its steps, and amounts per interval are about as large as theirs."""
    values = energy[~np.isnan(energy)]
    steps = np.diff(values)
    if np.count_nonzero(steps) < 20:
        return ""
    form, height = _form(np.sum(steps > 0), np.sum(steps < 0)), _height(values)
    return form if (form == "counter" and height > 100) or (form == "interval" and height < 10) else ""


def _height(values: np.ndarray) -> float:
    """The usual value over the usual step; 0 for values that never change."""
    steps = np.abs(np.diff(values))
    return float(np.median(np.abs(values)) / np.median(steps[steps > 0])) if steps.any() else 0.0


def _usual_forms(tracks: list[Track]) -> dict[Channel, str]:
    """Whether most are counters, which only rise, or per interval, which fall as often."""
    changes: dict[Channel, np.ndarray] = defaultdict(lambda: np.zeros(3))
    towering: dict[Channel, list[bool]] = defaultdict(list)
    for track in tracks:
        for channel, values in track.values.items():
            if channel.form == "energy":
                given = values[~np.isnan(values)]
                steps = np.diff(given)
                # A counter of the balance falls too, while a generator feeds in.
                towering[channel].append(_height(given) > 1000 and not _evident_form(given))
                changes[channel] += np.sum(steps > 0), np.sum(steps < 0), np.any(np.abs(values) > 0)
    pooled = sum(changes.values(), np.zeros(3))
    forms = {}
    for channel, (rises, falls, nonzero) in changes.items():
        form = (
            _form(rises, falls) or (_form(*pooled[:2]) if rises + falls < 10 else "") or ("" if nonzero else "interval")
        )
        if not form or (form == "interval" and np.mean(towering[channel]) > 0.5):
            sources = [track.source for track in tracks if channel in track.values]
            raise refusal(
                "ambiguous_energy",
                f"The energies of {named(sources)} may be counters or amounts per interval. State which: "
                "read_measurements(..., columns={'my column': 'p_counter_kwh'}) or 'p_interval_kwh'.",
            )
        forms[channel] = form
    return forms


def _form(rises: float, falls: float) -> str:
    if falls and falls >= 0.25 * rises:
        return "interval"
    return "counter" if rises >= 10 and falls <= 0.05 * rises else ""


def _converted(track: Track, forms: dict[Channel, str], irregular: list[Source]) -> Track:
    powers: dict[tuple[str, str], dict[tuple[int, int], np.ndarray]] = defaultdict(dict)
    for channel, values in track.values.items():
        form = forms.get(channel, channel.form)
        if form != "instant":
            power = _mean_power(track, values, form, directed=channel.sign != 0)
            given = np.count_nonzero(~np.isnan(values))
            if np.count_nonzero(~np.isnan(power)) < 0.9 * given - 1 and not _blank_when_idle(track, channel, form):
                irregular.append(track.source)
            values = power
        powers[channel.quantity, form][channel.sign, channel.part] = values
    result: dict[Channel, np.ndarray] = {}
    for form in ("instant", "interval", "counter"):  # where a meter has several, the most direct one counts
        for (quantity, held), parts in powers.items():
            if held == form:
                net, earlier = _balance(parts), result.get(Channel(quantity))
                result[Channel(quantity)] = net if earlier is None else np.where(np.isnan(earlier), net, earlier)
    counted = {form for quantity, form in powers if quantity == "p"} == {"counter"}
    return track.holding(result)._replace(timing={"p": "end", **track.timing} if counted else track.timing)


def _blank_when_idle(track: Track, channel: Channel, form: str) -> bool:
    return form == "interval" and channel._replace(sign=-channel.sign) in track.values and channel.sign != 0


def _mean_power(track: Track, energy: np.ndarray, form: str, directed: bool) -> np.ndarray:
    """An interval's power keeps its stamp; that between two counter readings gets the later stamp."""
    if track.clock.kind == "step":
        raise refusal(
            "unreadable_time",
            f"The energies of {named([track.source])} have step numbers, which do not say how long an interval is. "
            "Give timestamps, or convert the energies to power.",
        )
    rows = np.flatnonzero(~np.isnan(energy))
    power = np.full(len(energy), np.nan)
    if len(rows) < 2:
        return power
    elapsed, interval = np.diff(track.time[rows]), spacing(track.time[rows])
    regular = np.abs(elapsed - interval) <= _SLACK * interval
    if form == "counter":
        # The mean over a gap does not belong to the voltage at its end.
        steps = np.diff(energy[rows])
        power[rows[1:]] = np.where(regular & ~_reset(steps, directed), steps * _HOUR / elapsed, np.nan)
        return power
    short = elapsed < (1 - _SLACK) * interval
    sure = (np.r_[False, regular] | np.r_[regular, False]) & ~(np.r_[False, short] | np.r_[short, False])
    if interval > MINUTE / 2:
        interval = (
            round(interval / MINUTE) * MINUTE if abs(interval / MINUTE - round(interval / MINUTE)) < 0.2 else interval
        )
    power[rows] = np.where(sure, energy[rows] * (_HOUR / interval), np.nan)
    return power


def _reset(steps: np.ndarray, directed: bool) -> np.ndarray:
    """Where a counter fell, by a roll-over, an exchange or one bad reading, and the step after each."""
    moving = np.abs(steps[steps != 0])
    # A counter of the balance may run backwards, but no faster than it ever runs.
    fell = steps < (0 if directed or not len(moving) else -100 * np.quantile(moving, 0.75, method="lower"))
    return fell | np.r_[False, fell[:-1]] | np.r_[fell[1:] & (steps[:-1] > -0.5 * steps[1:]), False]


def _balance(parts: dict[tuple[int, int], np.ndarray]) -> np.ndarray:
    """Import less export, each the sum of its tariffs or quadrants unless their total is given."""
    by_sign = {}
    for sign in {sign for sign, _ in parts}:
        held = {part: values for (direction, part), values in parts.items() if direction == sign}
        # Part 1000 q + t is tariff t of quadrant q, and 0 stands for all.
        terms = [values for part, values in held.items() if not part % 1000 or part - part % 1000 not in held]
        by_sign[sign] = held[0] if 0 in held else _sum(terms)
    if 0 in by_sign and (1 in by_sign or -1 not in by_sign or (by_sign[0] < 0).any()):
        return by_sign[0]
    terms = [by_sign[sign] for sign in (0, 1) if sign in by_sign]
    if -1 in by_sign:  # some exports write it as a negative number
        terms.append(-by_sign[-1] if (by_sign[-1] > 0).any() else by_sign[-1])
    return _sum(terms)


def _sum(terms: list[np.ndarray]) -> np.ndarray:
    """A blank is a gap, unless the terms take turns, which shows that the idle ones are left blank."""
    given = np.sum(~np.isnan(terms), axis=0)
    if len(terms) > 1 and np.count_nonzero(given > 1) <= 0.05 * np.count_nonzero(given):
        return np.where(given > 0, np.nansum(terms, axis=0), np.nan)
    return np.sum(terms, axis=0)
