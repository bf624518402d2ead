"""All readings of a feeder over common windows, as short as their timing allows."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Floats
from ...core.kernels.threads import threads
from ...findings import Finding
from .. import limits
from ..tracks import MINUTE, P, Q, Track
from . import wording
from .inference import LEAST_WINDOWS, inferred
from .series import END, SAME, SPOT, Series, Windows, means_of

LONGEST_INTERVAL = 60.0  # minutes
READINGS_A_WINDOW = 4  # where they cover different times; with two, simulated streets gave twice the bias
SHORTEST_WINDOW = 60.0  # minutes; with 20, meters on their own clocks gave sure but wrong types
MISMATCH = 0.01  # what is then left, as a relative error of each meter's power
FEWEST_WINDOWS = 24
MOST_DILUTION = 0.02  # share of a power's variance that the steps of its counter may make up
USELESS = 0.15  # the share from which reactive power is better fitted than read


@dataclass(frozen=True)
class Aligned:
    tracks: list[Track]  # whose stamps mean the same, as far as the readings tell
    mismatch: Floats  # (tracks,) see `Meters`
    apart: Floats
    sampled: Floats
    rounded: Floats
    findings: list[Finding]


def align(tracks: list[Track]) -> Aligned:
    """Readings that already cover the same times come back as they are."""
    nil = np.zeros(len(tracks))
    as_given = Aligned(tracks, nil, nil, nil + np.nan, nil, [])
    if not tracks or tracks[0].clock.kind == "step":
        return as_given
    origin = min(int(track.time[0]) for track in tracks)
    series, rare = _series(tracks, origin)
    together = _share_stamps(series)
    if not series or (together and not _keep_a_beat(series)):
        return as_given
    _check_size(tracks, series)
    with threads():  # BLAS's own would spin on after these small products, and slow the fit that follows
        series = inferred(series)
    windows, exact = _windows(series, together)
    windows, dilution = _outlasting_steps(series, windows)
    if exact and _alike(series, together) and windows.length == series[0].interval and not dilution:
        tested = windows.count > 2 * LEAST_WINDOWS
        return replace(as_given, findings=[wording.as_given(series)] * tested)

    coarse = []
    time = origin + np.round(windows.edges[1:] * MINUTE / 1e6).astype(np.int64) * 10**6
    values: list[dict] = [{} for _ in tracks]
    mismatch, sampled = np.full(len(tracks), 0.0 if exact else MISMATCH), np.full(len(tracks), np.nan)
    rounded = np.array([dilution.get((column, P), 0.0) for column in range(len(tracks))])
    apart, own_clocks = np.zeros(len(tracks)), not exact and _own_clocks(series)
    voltages = {each.source: each for each in reversed(series) if each.is_voltage}
    first = next((each for each in series if each.is_voltage), None)
    for each in series:
        if each.channel == Q and dilution.get((each.column, Q), 0) > USELESS:
            coarse.append(each)
        else:
            values[each.column][each.channel] = each.means(windows)
        if each.channel == P:
            aliased = 0.0 if exact else _aliased(each, values[each.column][P], windows)
            apart[each.column] = own_clocks * aliased
            voltage = voltages.get(each.source, first or each)
            sampled[each.column] = _sampled(each, voltage, rounded[each.column], exact)
            mismatch[each.column] = max(mismatch[each.column], aliased * _left(sampled[each.column], own_clocks))
    findings = wording.resampled(series, windows, exact, dilution, coarse, rare, MOST_DILUTION)
    aligned = [track._replace(time=time).holding(own) for track, own in zip(tracks, values, strict=True)]
    return Aligned(aligned, mismatch, apart, sampled, rounded, findings)


def _series(tracks: list[Track], origin: int) -> tuple[list[Series], list[Series]]:
    """Those that can be brought to common windows, and those whose readings are too far apart for that."""
    found = []
    for column, track in enumerate(tracks):
        stamps, by_gaps = (track.time - origin) / MINUTE, {}
        for channel, values in track.values.items():
            read, stated = ~np.isnan(values), track.timing.get(channel.group)
            rows = slice(None) if read.all() else read
            if (gaps := read.tobytes()) not in by_gaps:  # a meter mostly misses all its quantities at once
                by_gaps[gaps] = (own := stamps[rows]), _interval(own)
            readings = by_gaps[gaps][0], values[rows], by_gaps[gaps][1]
            found.append(Series(column, track.source, track.phase, channel, *readings, stated, stated or END))
    longest = max(LONGEST_INTERVAL * (1 + SAME), np.median([each.interval for each in found]))
    usable = [each.interval <= longest and np.isfinite(each.interval) for each in found]
    return tuple([each for each, ok in zip(found, usable, strict=True) if ok == side] for side in (True, False))  # type: ignore[return-value]


def _check_size(tracks: list[Track], series: list[Series]) -> None:
    """In the shortest windows that the table may get."""
    length = max(each.interval for each in series)
    covered = {each.column: len(each.stamps) * each.interval / length for each in series}
    limits.check_table(tracks, Windows.over(series, length, 0.0).count, sum(covered.values()))


def _interval(stamps: Floats) -> float:
    """The usual distance between readings, in whole minutes if it is near them."""
    steps = np.diff(stamps[:2000])
    if not len(steps):
        return np.inf
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    return float(round(usual)) if abs(usual - round(usual)) < SAME * usual else usual


def _share_stamps(series: list[Series]) -> bool:
    """Whether all have one interval and, where they overlap, the same stamps; or have no interval, and the same."""
    if not series:
        return True
    longest = max(series, key=lambda each: len(each.stamps))
    beat = _keep_a_beat([longest])
    for each in {id(each.stamps): each for each in series}.values():
        if np.array_equal(each.stamps, longest.stamps):
            continue
        inside = each.stamps[(each.stamps >= longest.stamps[0]) & (each.stamps <= longest.stamps[-1])]
        shared = longest.stamps[np.searchsorted(longest.stamps, inside)] == inside
        if (len(inside) and shared.mean() < 0.5) or (
            beat and each.interval != longest.interval and _keep_a_beat([each])
        ):
            return False
    return True


def _keep_a_beat(series: list[Series]) -> bool:
    """Whether most readings follow the one before by one interval, unlike snapshots that were picked from a series."""
    steps = np.concatenate([np.diff(each.stamps[:500]) / each.interval for each in series[:20]])
    return len(steps) >= 8 * len(series[:20]) and bool(np.mean(np.abs(steps - 1) < 0.1) > 0.75)


def _alike(series: list[Series], together: bool) -> bool:
    return together and len({(each.kind, each.late, each.drift) for each in series}) == 1


def _windows(series: list[Series], together: bool) -> tuple[Windows, bool]:
    """The shortest that all readings make up exactly, if there are such; else ones that are long beside theirs."""
    coarsest = max(series, key=lambda each: (each.interval, not each.is_voltage, -abs(each.late)))
    spots = {each.kind == SPOT for each in series}
    if _alike(series, together):
        return Windows.over(series, coarsest.interval, coarsest.edge), True
    if spots == {False}:
        for count in range(1, READINGS_A_WINDOW + 1):
            for edge in coarsest.edge + coarsest.interval * np.arange(count):
                windows = Windows.over(series, count * coarsest.interval, edge)
                if all(each.fits(windows) for each in series):
                    return windows, True
    count = max(READINGS_A_WINDOW, int(np.ceil(SHORTEST_WINDOW / coarsest.interval)))
    count = min(count, max(len(coarsest.stamps) // FEWEST_WINDOWS, 1))
    # Cutting a reading in two smooths its series. Borders halfway between those of voltage and power smooth both
    # alike; otherwise the regression's slope would be off by a per cent or two.
    voltage = min((each for each in series if each.is_voltage), key=lambda each: abs(each.late), default=coarsest)
    power = min((each for each in series if each.channel == P), key=lambda each: abs(each.late), default=coarsest)
    finer = voltage if coarsest.interval > voltage.interval or not coarsest.is_voltage else power
    apart = (finer.edge - coarsest.edge + finer.interval / 2) % finer.interval - finer.interval / 2
    edge = coarsest.edge + apart * finer.interval / (finer.interval + coarsest.interval)
    return Windows.over(series, count * coarsest.interval, edge), False


def _outlasting_steps(series: list[Series], windows: Windows) -> tuple[Windows, dict]:
    """Windows so long that the steps of the energy counters matter little; and their share in each power's variance.

    A counter's rounding at a window's two ends errs by a sixth of a squared step, however long the window.
    """
    stepped = [s for s in series if not s.is_voltage and s.step and s.step**2 / 6 > MOST_DILUTION * s.values.var() > 0]
    powers = sum(each.channel == P for each in series)
    while stepped:
        error = np.array([(each.step * each.interval / windows.length) ** 2 / 6 for each in stepped])
        variance = np.ma.masked_invalid(means_of(stepped, windows)).var(0).filled(0)
        dilution = (error / variance.clip(1e-300)).clip(max=1)
        diluted = sum(
            each.channel == P and share > MOST_DILUTION for each, share in zip(stepped, dilution, strict=True)
        )
        if 2 * diluted <= powers or windows.count < 2 * FEWEST_WINDOWS:
            return windows, {(each.column, each.channel): share for each, share in zip(stepped, dilution, strict=True)}
        windows = Windows.over(series, 2 * windows.length, windows.start)
    return windows, {}


def _sampled(power: Series, voltage: Series, dilution: float, exact: bool) -> float:
    """The share of the mismatch that is noise in this power, and so dilutes a regression on it; NaN if not known."""
    if exact:
        return 1.0 if dilution else np.nan
    if power.kind == SPOT and (voltage.kind != SPOT or voltage.interval < power.interval):
        return 1.0
    return 0.0


def _left(sampled: float, own_clocks: bool) -> float:
    """The part of `_aliased` that the fit's corrections may miss; from simulations of small feeders."""
    return 0.2 if sampled else 0.1 * own_clocks


def _own_clocks(series: list[Series]) -> bool:
    """Whether the meters read their powers at different moments."""
    powers = [each for each in series if each.channel == P]
    turns = np.exp(2j * np.pi * np.array([each.edge / each.interval for each in powers]))
    return any(each.late or each.drift for each in series) or bool(
        np.abs(turns - turns[:1]).max(initial=0) > 2 * np.pi * SAME
    )


def _aliased(power: Series, means: Floats, windows: Windows) -> float:
    """The share of its means' variance that the power would owe to sampling, if each change between readings did."""
    read = means[~np.isnan(means)]
    sampling = np.mean(np.diff(power.values) ** 2) / 2 * power.interval / windows.length
    return float(min(sampling / read.var(), 1)) if len(read) and read.var() else 0.0
