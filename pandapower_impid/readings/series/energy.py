"""From interval energies, counters, tariffs and directions to one signed power."""

from collections import defaultdict
from functools import reduce

import numpy as np

from ...findings import Finding, refusal
from ..tracks import HOUR, MINUTE, Channel, Source, Track, about, named

_SLACK = 0.1  # of an interval, for stamps that wander
_RUN = 5  # equal spacings in a row that make a new interval length: gaps seldom repeat so evenly
_FORMS = ("instant", "interval", "counter")  # where a meter has several, the most direct one counts


def as_power(tracks: list[Track], findings: list[Finding]) -> list[Track]:
    """Tracks with one signed channel for each quantity, and no energy. Their times must be sorted and unique."""
    if all(channel == Channel(channel.quantity) for track in tracks for channel in track.values):
        return tracks
    forms = _energy_forms(tracks, findings)
    irregular: list[Source] = []
    converted = [_converted(track, own, irregular) for track, own in zip(tracks, forms, strict=True)]
    if irregular:
        message = (
            "over a tenth of the energies were left out, because they lie between gaps or unevenly spaced stamps, or a "
            "counter fell. Give the columns `from` and `to` for each interval, or convert the energies to power."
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


def _given(energy: np.ndarray) -> np.ndarray:
    values = _without_blank_zeros(energy)
    return values[~np.isnan(values)]


def _without_blank_zeros(counter: np.ndarray) -> np.ndarray:
    """Exports write 0 where a counter was not read. A counter that stands at 0 comes close to it otherwise too."""
    if not (counter == 0).any():
        return counter
    others = counter[np.abs(counter) > 0]
    steps = np.abs(np.diff(others))
    far = len(others) > 1 and np.abs(others).min() > 100 * (np.median(steps[steps > 0]) if steps.any() else np.inf)
    return np.where(counter == 0, np.nan, counter) if far else counter


def _evident_form(energy: np.ndarray) -> str:
    """A counter stands far above its steps, and amounts per interval are about as large as theirs."""
    values = _given(energy)
    steps = np.diff(values)
    if np.count_nonzero(steps) < 20:
        return ""
    form, height = _form(float(np.sum(steps > 0)), float(np.sum(steps < 0))), _height(values)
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
                given = _given(values)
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
    powers: dict[str, dict[str, dict[tuple[int, int], np.ndarray]]] = defaultdict(lambda: defaultdict(dict))
    for channel in sorted(track.values, key=lambda channel: channel not in forms):  # a stated form overrules
        form, values = forms.get(channel, channel.form), track.values[channel]
        if form in ("interval", "counter"):
            power = _mean_power(track, channel, form)
            given = np.count_nonzero(~np.isnan(values))
            if np.count_nonzero(~np.isnan(power)) < 0.9 * given - 1 and not _blank_when_idle(track, channel, form):
                irregular.append(track.source)
            values = power
        if form != "span":
            powers[channel.quantity][form][channel.sign, channel.part] = values
    result, timing = {}, track.timing
    for quantity, held in powers.items():
        used, result[Channel(quantity)] = _preferred({form: _balance(parts) for form, parts in held.items()})
        if quantity == "p" and used == ["counter"]:
            timing = {"p": "end", **timing}
    return track.holding(result)._replace(timing=timing)


def _preferred(powers: dict[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
    """The forms that are used, and their power. A spot power fills no gaps in means."""
    used = [form for form in _FORMS if form in powers]
    power = reduce(lambda a, b: np.where(np.isnan(a), b, a), (powers[form] for form in used)) if used else None
    spot = powers.get("spot")
    if spot is None:
        assert power is not None
        return used, power
    # An energy that is coarse shows zero where the power does not.
    if power is None or np.sum(np.abs(power) > 0) < 0.8 * np.sum(np.abs(spot) > 0) - 1:
        return ["spot"], spot
    return used, power


def _blank_when_idle(track: Track, channel: Channel, form: str) -> bool:
    return form == "interval" and channel._replace(sign=-channel.sign) in track.values and channel.sign != 0


def _mean_power(track: Track, channel: Channel, form: str) -> np.ndarray:
    """An interval's power keeps its stamp; that between two counter readings gets the later stamp."""
    if track.clock.kind == "step":
        raise refusal(
            "unreadable_time",
            f"The energies of {named([track.source])} have step numbers, which do not say how long an interval is. "
            "Give timestamps, or convert the energies to power.",
        )
    energy, power = track.values[channel], np.full(len(track.time), np.nan)
    if form == "interval":
        # Tariffs take turns, and together show the spacing.
        akin = [
            data
            for key, data in track.values.items()
            if key.span == channel.span and key.form in (channel.form, "span")
        ]
        rows = np.flatnonzero(~np.isnan(akin).all(axis=0))
        stated = track.values[channel.span][rows] if channel.span in track.values else np.zeros(len(rows))
        power[rows] = energy[rows] * (HOUR / _lengths(track.time[rows], stated, track.timing.get("p")))
        return power
    energy = _without_blank_zeros(energy)
    rows = np.flatnonzero(~np.isnan(energy))
    elapsed, steps = np.diff(track.time[rows]), np.diff(energy[rows])
    # The mean over a gap does not belong to the voltage at its end.
    sound = ~np.isnan(_intervals(elapsed)) & ~_reset(steps, channel.sign != 0)
    power[rows[1:]] = np.where(sound, steps * HOUR / elapsed, np.nan)
    return power


def _intervals(elapsed: np.ndarray) -> np.ndarray:
    """The interval length that each spacing shows: the usual one, or one that holds for a while. NaN for a gap."""
    if not len(elapsed):
        return np.empty(0)
    usual = np.quantile(elapsed, 0.5, method="lower")
    run = np.r_[0, np.cumsum(np.abs(np.diff(elapsed)) > 2 * _SLACK * elapsed[1:])]
    size = np.bincount(run)
    lasting = np.where(size >= _RUN, np.bincount(run, elapsed) / size, np.nan)[run]
    length = np.where(np.abs(elapsed - usual) <= _SLACK * usual, usual, lasting)
    length[np.abs(elapsed - length) > _SLACK * length] = np.nan
    whole = np.round(length / MINUTE) * MINUTE
    return np.where((whole > 0) & (np.abs(length - whole) < 0.2 * MINUTE), whole, length)


def _lengths(time: np.ndarray, stated: np.ndarray, timing: str | None) -> np.ndarray:
    """How long each row's interval is: as stated, or else as the spacing beside it shows."""
    elapsed = np.diff(time)
    shown = _intervals(elapsed)
    before, after = np.r_[np.nan, shown], np.r_[shown, np.nan]
    length = np.fmax(before, after)
    # Where the length changes, only the timing tells which of the two a row has.
    change = np.abs(before - after) > _SLACK * length
    length[change] = before[change] if timing == "end" else after[change] if timing == "start" else np.nan
    length[~change & (np.fmin(np.r_[np.inf, elapsed], np.r_[elapsed, np.inf]) < (1 - _SLACK) * length)] = np.nan
    if not (stated > 0).any():
        return length
    following = np.r_[elapsed, np.nan]
    short = (following - stated)[(stated > 0) & ~np.isnan(following)]
    if len(short) and 0 < np.median(short) <= min(MINUTE, np.median(stated) / 4):  # ends such as 12:14 or 12:14:59
        stated = np.where(stated > 0, stated + np.median(short), 0)
    # Across a change of the clocks, an end on the wall clock is off by whole hours.
    stated = np.where((stated > following) & ((stated - following) % HOUR == 0), following, stated)
    return np.where(stated > 0, stated, length)


def _reset(steps: np.ndarray, directed: bool) -> np.ndarray:
    """The steps that a roll-over, an exchange or a run of bad readings spoils.

    Those are each fall, all up to the next move, and the rise that it takes back with all since.
    """
    moves = np.flatnonzero(steps)
    sizes = steps[moves]
    # A counter of the balance may run backwards, but no faster than it ever runs.
    least = 0 if directed or not len(moves) else -100 * np.quantile(np.abs(sizes), 0.75, method="lower")
    spoilt = np.zeros(len(steps), bool)
    for k in np.flatnonzero(sizes < least):
        first = moves[k - 1] if k and sizes[k - 1] > -0.5 * sizes[k] else moves[k]
        spoilt[first : moves[k + 1] + 1 if k + 1 < len(moves) else None] = True
    return spoilt


def _balance(parts: dict[tuple[int, int], np.ndarray]) -> np.ndarray:
    """Import less export, each the sum of its tariffs or quadrants unless their total is given."""
    by_sign = {}
    for sign in {sign for sign, _ in parts}:
        held = {part: values for (direction, part), values in parts.items() if direction == sign}
        # Part 1000 q + t is tariff t of quadrant q, and 0 stands for all.
        terms = [values for part, values in held.items() if not part % 1000 or part - part % 1000 not in held]
        by_sign[sign] = held[0] if 0 in held else _sum(terms)
    if (1, 0) in parts and (0, 0) not in parts:  # tariffs that state no direction are those of the import
        by_sign.pop(0, None)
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
