"""Powers or lengths in another unit.

For a whole feeder the readings show only their product, so nothing is repaired. One meter's factor shows at the rest.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import NO_TYPE, Bools, Floats
from ..effects.bypass import BYPASS
from ..inference.fit import Fit
from ..measurement.model import Model
from ..network.feeder import IN_THE_DROP, Feeder
from .corrections import Corrections
from .estimable import Estimable, ohm_range
from .residuals import Residuals
from .score import ScoreTest
from .series import centred, products, slope
from .thresholds import DOUBT, METER_FACTOR, RANGE, SLACK, SUSPICION
from .verdicts import Kind, RefusalError, Verdict

GROSS = 10.0  # beyond the library by this factor, no missing cable type is an explanation
THICK_OHM_PER_KM = 0.15  # however thin the library's cables, the true ones may be this thick
THIN_OHM_PER_KM = 0.8  # 35 square millimetres of aluminium
LEAST_SPREAD = 1e-3  # pu; rounding can hide so much difference between the voltages
SNAPSHOTS = 128
MOST_SUSPECTS = 3


def before_fit(model: Model, *, diverged: bool = False) -> None:
    """Refuse if even the thickest cables would give far larger drops than were read, or the power flow has failed."""
    feeder, rows = model.feeder, slice(None, None, -(-len(model.meters.time) // SNAPSHOTS))
    power, vm_pu = np.nan_to_num(model.s_mva[rows].view(float)), model.vm_pu[rows]
    spread = max(float(np.median(np.sqrt((centred(vm_pu.T, ~np.isnan(vm_pu.T)) ** 2).mean(0)))), LEAST_SPREAD)
    least = np.minimum(ohm_range(feeder)[0], THICK_OHM_PER_KM * feeder.ohm_scale)
    sensitivity = centred(model.sensitivity(feeder.chain_ohm(least)).T).T

    def excess(loads: Bools) -> float:
        return float(np.median((power * np.repeat(loads, 2) @ sensitivity).std(1))) / spread

    giants = _giants(model, power)
    if giants.any() and excess(giants) > 3 and excess(~giants) < 2:
        raise RefusalError(_of_giants(model, giants))
    if (factor := excess(giants | ~giants)) > (1 if diverged else GROSS):
        if _one_km(feeder).sum() > _lengths(feeder).sum() / 2:
            raise RefusalError(Verdict.of(Kind.DUMMY_LENGTHS, lines=np.flatnonzero(_one_km(feeder))))
        kw = 1e3 * np.median(np.abs(power[:, ::2]).mean(0))
        raise RefusalError(Verdict.of(Kind.HUGE_DROPS, factor=factor, kw=kw, km=np.median(_lengths(feeder))))


def after_fit(residuals: Residuals) -> None:
    """Refuse if a huge load leaves no trace, or the drops are too large for the fit's prior to let it follow them."""
    model, feeder = residuals.model, residuals.model.feeder
    rows = slice(None, None, -(-len(residuals.rows) // SNAPSHOTS))
    if (giants := _giants(model, residuals.fit.readings.filled[residuals.rows[rows]])).any():
        giants[giants] = [_is_unfelt(residuals.fit, load) for load in np.flatnonzero(giants).tolist()]
        if giants.any() and not _one_km(feeder).any():
            raise RefusalError(_of_giants(model, giants))
    seen = np.where(residuals.sound, centred(residuals.vm_pu, residuals.sound), residuals.predicted)
    most = residuals.power @ model.sensitivity(residuals.library_ohm[1])
    weighted = most @ residuals.white_precision
    factor, error = slope(products(weighted.T, seen.T), products(weighted.T, most.T))
    if abs(factor) - RANGE * error > 2 * GROSS:
        raise RefusalError(Verdict.of(Kind.FEEDER_FACTOR, low=abs(factor), high=20 * abs(factor), basis="library"))


def on_one_meter(loads: ScoreTest, state: Corrections) -> Iterator[Corrections]:
    """The other meters see more or less of a load than it reports."""
    scores, factor = loads.own_power, 1 + loads.own_power.amount
    limit = METER_FACTOR * (1 + loads.residuals.power_error.reshape(-1, 2).sum(1))
    off = ((factor > limit) | ((factor < 1 / limit) & (factor > -0.3))) & (scores.share > 0.3)
    sigmas = np.abs(scores.sigmas) * off
    for load in np.argsort(-sigmas)[:MOST_SUSPECTS]:
        if sigmas[load] > SUSPICION:
            by = max(factor[load], 1e-3)
            yield state.scaled(loads.residuals.model.load_columns[[load]], by, by)


def verdicts(state: Corrections) -> list[Verdict]:
    return [Verdict.of(Kind.METER_FACTOR, [c], factor=abs(state.p_factor[c])) for c in np.flatnonzero(state.rescaled)]


def as_fitted(state: Corrections, fit: Fit) -> Corrections:
    """With the factors on single meters as the fit has refined them."""
    if BYPASS not in fit.step.places:
        return state
    columns, by = fit.model.load_columns[BYPASS.loads(fit.model)], np.exp(fit.step.values()[BYPASS])
    return state.changed(columns, p_factor=state.p_factor[columns] * by, q_factor=state.q_factor[columns] * by)


def of_the_feeder(residuals: Residuals, misfits: bool) -> list[Verdict]:
    """Refuses a sure factor. Reactance tells that from a type that the library lacks, since it hardly varies."""
    feeder, sums = residuals.model.feeder, residuals.estimables
    (lows, highs), (x_lows, x_highs) = sums.apparent.factors(RANGE), sums.reactance.factors(RANGE)
    if (_one_km(feeder) & (highs[feeder.chain] < 0.5)).sum() >= max(_one_km(feeder).sum() / 4, 1):
        raise RefusalError(Verdict.of(Kind.DUMMY_LENGTHS, lines=np.flatnonzero(_one_km(feeder))))
    if lows[-1] > 2 * GROSS or 0 < highs[-1] < 0.5 / GROSS:
        raise RefusalError(Verdict.of(Kind.FEEDER_FACTOR, low=lows[-1], high=highs[-1], basis="library"))
    if not (known := np.isfinite(lows[:-1])).any() or not residuals.fit.converged:
        return []

    # A tenth of the chains may be of a foreign type, and up to half may be off where the lengths are rough. A misfit
    # dilutes the impedances, and the small reactances first, so it too explains drops that are too small.
    rough = np.median(feeder.lines.leeway) > 1
    low = max(lows[-1], np.quantile(lows[:-1][known], 0.5 if rough else 0.9, method="lower"))
    high = min(highs[-1], np.quantile(highs[:-1][known], 0.5 if rough or misfits else 0.1, method="higher"))
    diluted = misfits and sums.reactance.value[-1] < sums.reactance.least[-1]
    by_resistance, by_reactance = _off(low, high, 1.15), 0.0 if diluted else _sigmas_off(sums.reactance)
    low, high = max(low, x_lows[-1]), min(high, x_highs[-1])
    if low > SLACK * high or high <= 0:
        return []
    facts: dict[str, Any] = {"low": min(low, high), "high": max(low, high), "basis": "library"}
    # A loop of one phase has six times the impedance, and a library with service cables leaves no other explanation
    unphased = feeder.n_phases == 1 and lows[-1] > 3 and feeder.library.ohm_per_km[:, 0].max() > THIN_OHM_PER_KM
    if unphased or (by_resistance and by_reactance > RANGE):
        raise RefusalError(Verdict.of(Kind.FEEDER_FACTOR, **facts))
    if low / SLACK < (factor := _over_records(residuals)) < high * SLACK:
        return [Verdict.of(Kind.POSSIBLE_FACTOR, low=factor, high=factor, basis="records")]
    doubtful = by_reactance > (RANGE / 2 if by_resistance else RANGE) and _off(low, high, 1.15)
    doubtful &= by_resistance or not rough  # guesses tend to be off alike, and the small reactances show that first
    doubtful |= known.sum() > 3 and _off(lows[-1], highs[-1], 2 * SLACK)
    return [Verdict.of(Kind.POSSIBLE_FACTOR, **facts)] if doubtful else []


def _over_records(residuals: Residuals) -> float:
    """The factor by which nearly all lines are off their recorded types, if those differ among them; else NaN."""
    feeder, sums = residuals.model.feeder, residuals.estimables.apparent
    record, chain = feeder.lines.record, feeder.chain
    unfounded = (record == NO_TYPE) | feeder.lines.unknown_length
    if unfounded.mean() > 0.2 or len(set(feeder.library.family[record[record != NO_TYPE]])) < 2:
        return np.nan
    typical = feeder.typical_ohm[chain] / np.diff(feeder.first_line)[chain, None]
    ohm = np.where((record == NO_TYPE)[:, None], typical, feeder.type_ohm[np.arange(len(record)), record])
    recorded = np.bincount(chain, (ohm * sums.weights[chain]).sum(1), feeder.n_chains)
    if recorded.sum() <= 0:
        return np.nan
    factor, std = sums.value[-1] / recorded.sum(), sums.std[-1] / recorded.sum()
    sharp = sums.std[:-1] < 0.2 * factor * recorded
    alike = np.abs(sums.value[:-1] - factor * recorded) < 3 * sums.std[:-1] + 0.25 * factor * recorded
    off = factor > 0 and _off(factor - RANGE * std, factor + RANGE * std, 1.2 * SLACK)
    return factor if off and (not sharp.any() or alike[sharp].mean() > 0.75) else np.nan


def _sigmas_off(sums: Estimable) -> float:
    """How many standard errors the total is from the library's range, if it seems off by a factor of nearly 2."""
    value, least, most = sums.value[-1], sums.least[-1], sums.most[-1]
    if least <= 0 or sums.negative[-1] > DOUBT or not _off(value / most, value / least, 1.8):
        return 0.0
    return max(value - 1.15 * most, least / 1.15 - value) / sums.std[-1]


def _giants(model: Model, power: Floats) -> Bools:
    """(J,) the customers that dwarf the others, from (T, 2 J) powers."""
    size = np.quantile(np.abs(power[:, ::2]), 0.75, axis=0) * model.of_customers
    return size > (50 * np.quantile(size[size > 0], 0.25) if size.any() else 0)


def _is_unfelt(fit: Fit, load: int) -> bool:
    """On its whole way from the root. A single line that seems to have no impedance may have many other causes."""
    model = fit.model
    weights = np.outer(model.load_terminals.path[load] ** 2 * model.seen, IN_THE_DROP[: model.feeder.n_parts])
    return bool(Estimable.of(fit, weights * model.feeder.in_series).factors(RANGE)[1][-1] < 1 / GROSS)


def _of_giants(model: Model, loads: Bools) -> Verdict:
    return Verdict.of(Kind.HUGE_POWER, model.load_columns[loads], kw=1e3 * np.nanmean(abs(model.s_mva.real[:, loads])))


def _off(low: float, high: float, by: float) -> bool:
    return low > by or high < 1 / by


def _lengths(feeder: Feeder) -> Floats:
    return np.sqrt(feeder.lines.km * feeder.lines.shunt_km)


def _one_km(feeder: Feeder) -> Bools:
    return np.isclose(_lengths(feeder), 1, rtol=1e-9)
