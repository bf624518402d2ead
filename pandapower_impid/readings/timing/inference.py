"""What the stamps mean and how far the clocks are off, told from the readings where nobody has stated it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, product

import numpy as np

from ...core.arrays import Floats, Ints
from ..tracks import P, Source
from .lags import STRETCHES, Response, Trend, against_typical, changes, clock_lags, own_part, usable
from .series import END, MIDDLE, SAME, SPOT, START, Series, Windows, means_of

LEAST_WINDOWS = 6 * STRETCHES
SIGMAS = 6.0  # with 11 degrees of freedom, one false alarm in 10,000
MOST_CLOCK_ERROR = 10.0  # minutes; more is a wrong interval or time zone, which the screening finds
MOST_COMPARED = 500  # meters, pair by pair: more than an ordinary station has, and 24 MB of products on one phase
MOST_COARSER = 20  # so quarter-hours still count beside minutes, but are not cut into the seconds of a recorder
ROUGHER = 1.1  # spot values are some 1.3 times as rough as quarter-hour means; hourly values are all about as rough
# In squared standard errors, against means that end at their stamps; nearly all powers come from energies
RARITY = {("v", END): 0, ("v", SPOT): 2, ("v", START): 1, ("p", END): 0, ("p", START): 1, ("p", SPOT): 6}


def inferred(series: list[Series]) -> list[Series]:
    """With `kind`, `late` and `drift` filled in."""
    cohorts: dict[tuple, list[Source]] = {}
    for source, (voltage, power) in _pairs(series).items():
        cohorts.setdefault((voltage.interval, voltage.stated, power.interval, power.stated), []).append(source)
    for members in cohorts.values():
        series = _with_kinds(series, members)
    finest = max((each.interval for each in series if each.is_voltage), default=MOST_CLOCK_ERROR)
    for length in [finest * np.ceil(1.5 * MOST_CLOCK_ERROR / finest)] * (finest < MOST_CLOCK_ERROR) + [finest]:
        series = [each for some in _in_groups(series) for each in _with_clocks(some, length)]
    return series


def _in_groups(series: list[Series]) -> Iterator[list[Series]]:
    """Runs of whole meters, of about one size."""
    meters = [list(own) for _, own in groupby(series, lambda each: each.source)]
    for some in np.array_split(np.arange(len(meters)), -(-len(meters) // MOST_COMPARED)):
        yield [each for at in some for each in meters[at]]


def _pairs(series: list[Series]) -> dict[Source, tuple[Series, Series]]:
    """A voltage and a power of each meter that has both, on one phase if it can."""
    powers = {(each.source, each.phase): each for each in series if each.channel == P}
    of_meter = {source: each for (source, _), each in powers.items()}
    found = [(each, powers.get((each.source, each.phase), of_meter.get(each.source))) for each in series]
    return {each.source: (each, power) for each, power in found if each.is_voltage and power}


def _with_kinds(series: list[Series], members: list[Source]) -> list[Series]:
    """For meters with the same intervals and statements: the meaning of the stamps that explains their lag."""
    pairs = _pairs(series)
    voltage, power = pairs[members[0]]
    options = list(product(*([each.stated] if each.stated else MIDDLE for each in (voltage, power))))
    coarser = max(power, voltage, key=lambda each: each.interval)
    if len(options) == 1 or len(coarser.stamps) < LEAST_WINDOWS:
        return series
    comparable = [each for each in series if each.interval <= MOST_COARSER * coarser.interval]
    windows = Windows.over(comparable, coarser.interval, coarser.edge)
    voltages = [each for each in comparable if each.is_voltage]
    place = {each.column: at for at, each in enumerate(voltages)}
    levels, powers = means_of(voltages, windows), means_of([pairs[source][1] for source in members], windows)
    own = [place[pairs[source][0].column] for source in members]
    phases = np.array([each.phase for each in voltages])

    def changed(apart: int) -> tuple[Floats, Floats]:
        return own_part(changes(levels, apart), phases).take(own, 1), changes(powers, apart)

    quick = changed(1)
    if len(usable(quick[0])) < LEAST_WINDOWS:
        return series
    response = Response.of(*quick)

    def moved(each: Series, kind: str) -> float:
        return (MIDDLE[kind] - MIDDLE[each.kind]) * each.interval / windows.length

    lags = np.array([moved(voltage, v) - moved(power, p) for v, p in options])
    rarity = np.array([RARITY["v", v] + RARITY["p", p] for v, p in options], float)
    if voltage.interval == power.interval and _rougher(quick, changed(4)):
        rarity += [2 * RARITY["p", SPOT] * (v == SPOT != p) for v, p in options]
    deviance, as_taken = response.deviance(lags), options.index((voltage.kind, power.kind))
    chosen = _choice(deviance, rarity, as_taken, response.strength)
    if voltage.interval == power.interval:  # a whole interval is a mistake, which the screening names
        chosen[np.isclose(np.abs(lags[chosen]), 1) & (not voltage.stated) & (not power.stated)] = as_taken
    kinds = {source: options[at] for source, at in zip(members, chosen, strict=True)}
    # A voltage without a power, as at the station, is first taken to be like most
    usual = options[np.bincount(chosen).argmax()]
    kinds |= {
        s.source: usual for s in series if s.source not in pairs and s.interval in (voltage.interval, power.interval)
    }
    taken = (kinds[s.source][not s.is_voltage] if s.source in kinds and not s.stated else s.kind for s in series)
    return [each if kind == each.kind else replace(each, kind=kind) for each, kind in zip(series, taken, strict=True)]


def _choice(deviance: Floats, rarity: Floats, as_taken: int, strength: Floats) -> Ints:
    """(K,) each meter's option, from the (options, K + 1) deviances of the meters and of all together."""
    cost, together = deviance[:, :-1] + rarity[:, None], deviance[:, -1]
    common = int((together + rarity).argmin())
    if strength[-1] < SIGMAS or together[as_taken] - together[common] < (SIGMAS / 2) ** 2:
        common = as_taken
    own = cost.argmin(0)
    differs = (strength[:-1] > SIGMAS) & (cost[common] - cost.min(0) > SIGMAS**2)
    if not differs.any():
        return np.full(len(own), common)
    # Meters of two makes: each takes the option that fits it best among those that some meter clearly has
    present = np.unique(np.r_[own[differs], common])
    share = np.bincount(present[cost[present].argmin(0)], minlength=len(cost))[present] + 1
    return present[(deviance[present, :-1] - 2 * np.log(share)[:, None]).argmin(0)]


def _rougher(*by_distance: tuple[Floats, Floats]) -> bool:
    """Whether the powers change more from one reading to the next than the drops do, beside their slower changes.

    From the (T, K) quick changes of the drops and of the powers, and then their slow ones.
    """
    quick, slow = (np.einsum("tk,tk->k", powers, powers) for _, powers in by_distance)
    of_powers = np.median(quick / slow.clip(1e-300))
    # Products between meters hold none of their own noise, which would make any voltage look rough
    quick, slow = (drops[:, :MOST_COMPARED].T @ drops[:, :MOST_COMPARED] for drops, _ in by_distance)
    pairs = slow.clip(0) * (1 - np.eye(len(slow)))
    pairs = pairs if pairs.any() else np.eye(len(slow))
    return bool(of_powers * np.vdot(pairs, slow) > ROUGHER * np.vdot(pairs, quick))


def _with_clocks(series: list[Series], length: float) -> list[Series]:
    """All readings of a meter moved by what its voltage is off against the others."""
    voltages = [each for each in series if each.is_voltage]
    sources = list(dict.fromkeys(each.source for each in voltages))
    windows = Windows.over(series, length, voltages[0].edge if voltages else 0.0)
    if len(sources) < 2 or len(usable(moves := changes(means_of(voltages, windows)))) < LEAST_WINDOWS:
        return series
    number = {source: at for at, source in enumerate(sources)}
    meter = np.array([number[each.source] for each in voltages])
    lags, pairs = clock_lags(moves, meter, np.array([each.phase for each in voltages]))
    local = Trend.of(lags)
    # Lags against the neighbours are the sharper test, since the errors of a chain of pairs add up
    shows = ((local.sigmas > SIGMAS) & (np.abs(local.size) > 2 * SAME)).any(1, keepdims=True)
    if not shows.any():
        return series
    overall = Trend.of(against_typical(lags, pairs))
    late, rise = length * overall.size * (shows & (overall.sigmas > SIGMAS / 2) & (np.abs(overall.size) > 2 * SAME))
    late[np.abs(late) > max(MOST_CLOCK_ERROR, 0.75 * length)] = 0
    quartiles = np.quantile(windows.edges, (0.25, 0.75))  # unlike the ends, a stray stamp does not move them
    drift = rise / np.ptp(quartiles)
    late -= drift * quartiles.mean()

    def corrected(each: Series) -> Series:
        at = number.get(each.source)
        return each if at is None else replace(each, late=each.late + late[at], drift=each.drift + drift[at])

    return list(map(corrected, series))
