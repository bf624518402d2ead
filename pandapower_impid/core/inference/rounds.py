"""Gauss-Newton rounds: solve the power flow, learn the noise, sum the statistics, step."""

from dataclasses import replace

import numpy as np

from ...findings import refusal
from ..arrays import Bools, Floats
from ..kernels.threads import blocks, thread_count, thread_map
from ..measurement.model import Model
from ..measurement.noise import Known, Noise, Structure, learn_noise, shared_rounding
from .charging import charging_offsets, susceptance_std
from .fit import Fit
from .likelihood import Gaussian, broad_prior, gauss_newton
from .point import (
    Linearisation,
    Point,
    first_point,
    level_estimator,
    spread_over_lines,
    with_fitted_source,
    with_shunts,
)
from .readings import Readings
from .residuals import Weights
from .statistics import Statistics, block_statistics

MAX_ROUNDS = 10
PERIODS = 64
FIRST_NOISE = 2e-3  # pu, about the misfit before the first step; it stays if the readings are too few to correct it
LEAST_SPARE_READINGS = 5
MAX_SIGNAL_TO_NOISE = 1e7  # beyond this, the normal matrix's rounding errors outweigh the prior
SPIKE_SIGMAS = 7.0
FIRST_SPIKE_SIGMAS = 15.0  # before the first step, a large residual may just be a wrong impedance


def regress(model: Model, known: Known | None = None, rounds: int = MAX_ROUNDS) -> Fit:
    """Iterate until a step no longer changes the residuals. Raises `ImpidError` if the power flow has no solution."""
    readings, prior = Readings.of(model), broad_prior(model.feeder)
    fit = _round(readings, known or Known(), prior, first_point(readings, prior.mean), None)
    if fit.known.voltage is None and _spare_readings(fit) < LEAST_SPARE_READINGS:
        fit = replace(fit, known=replace(fit.known, voltage=FIRST_NOISE, power=fit.known.power or 0.0))
    change = 1.0
    for _ in range(rounds - 1):
        point = _moved(fit, spread_over_lines(model, fit.update.ohm))
        # While the misfit falls fast, a true peak of power may have been taken for a spike, so all are tried again
        before, fit = fit, _round(readings if change < 0.2 else fit.readings, fit.known, prior, point, fit)
        readings_used = fit.kept.sum() * len(model.sensors)
        settled = fit.update.step < min(0.05 * readings_used, 300)
        change = fit.voltage_std / before.voltage_std
        stalled = change > 0.9 and 0.8 * before.update.step < fit.update.step < readings_used
        if fit.is_steady(before) and (settled or stalled):
            break
    return fit


def _spare_readings(fit: Fit) -> int:
    """How many more voltages there are than levels and impedances to explain them. Only these tell the noise."""
    precision = fit.update.likelihood.precision
    spare = int(np.diag(fit.precision) * fit.noise.voltage**2 @ (~np.isnan(fit.residual)).sum(0))
    if spare > len(precision) + LEAST_SPARE_READINGS:
        return spare - len(precision)
    return spare - np.linalg.matrix_rank(precision * np.outer(fit.prior.std, fit.prior.std), hermitian=True)


def refit(fit: Fit, line_ohm: Floats, probability: Floats) -> Fit:
    """One more round, linearised at the given (L, D) impedances and at the shunts of the (L, K) likely types."""
    sound = ~np.isnan(fit.residual) & ~fit.spikes & ~fit.readings.missing.any(1, keepdims=True)
    siemens = fit.model.feeder.line_siemens(probability)
    point = with_shunts(fit.model, _moved(fit, line_ohm), siemens)
    point = replace(point, siemens_std=susceptance_std(fit.model.feeder, siemens, probability))
    point = with_fitted_source(fit.model, point, fit.precision, sound)
    new = with_charging_bias(_round(fit.readings, fit.known, fit.prior, point, fit))
    if new.update.likelihood.log_value > fit.update.likelihood.log_value + fit.update.fitted:
        return new
    # Away from the optimum, misfit would pass for scatter and hide itself, so the scatter found before stands
    return replace(new, update=replace(new.update, inflation=fit.update.inflation, excess=fit.update.excess))


def with_charging_bias(fit: Fit) -> Fit:
    """Where the readings would notice wrong capacitances, try how far other ones move the estimate."""
    if fit.charging_error < 1:
        return fit
    point = with_shunts(fit.model, fit.point, fit.point.line_siemens + 1j * fit.point.siemens_std[:, None])
    known = replace(fit.known, gain=fit.update.gain_std)
    other = _round(fit.readings, known, fit.prior, point, fit, learn=False)
    return replace(fit, charging_bias=other.chain_ohm - fit.chain_ohm)


def _moved(fit: Fit, line_ohm: Floats) -> Point:
    model, point = fit.model, fit.point
    ohm = model.feeder.chain_ohm(line_ohm)
    gain = fit.update.gain_at(ohm.ravel())
    # Other impedances and gains call for other levels, which the sensitivities give without a power flow
    to_level = level_estimator(model, fit.noise.voltage)
    moved = model.sensitivity(ohm - fit.update.likelihood.centre.reshape(ohm.shape)) @ to_level
    level = point.level_pu + (point.power @ moved - (gain - point.gain) @ to_level).reshape(point.level_pu.shape)
    return replace(point, line_ohm=line_ohm, gain=gain, level_pu=level)


def _round(
    readings: Readings, known: Known, prior: Gaussian, point: Point, before: Fit | None, learn: bool = True
) -> Fit:
    model = readings.model
    noise = Noise(np.full(len(model.sensors), FIRST_NOISE)) if before is None else before.noise
    at = Linearisation(readings, point, tolerance=float(np.clip(noise.voltage.min() ** 1.5, 1e-11, 1e-6)))
    kept = _usable(at)
    structure = Structure.of(model.references, at.sensitivity, readings.rms, readings.unread_std)
    if before is not None and learn:
        noise = _learn(at, kept, structure, before)
    weights = Weights(readings, at.sensitivity, structure.with_powers(at.sensitivity, readings.telling), noise)
    limits = weights.spike_limits(at.residual, kept, FIRST_SPIKE_SIGMAS if before is None else SPIKE_SIGMAS)
    sensors = len(model.sensors)

    sums = _Sums(at, weights, kept, limits)
    gain_std = known.gain if before is not None or known.gain is not None else FIRST_NOISE
    ohm = at.circuit.chain_ohm
    offsets = charging_offsets(model, np.maximum(np.abs(ohm), prior.mean.reshape(ohm.shape)), point.siemens_std)
    update = gauss_newton(sums.statistics, sums.log_value, ohm, point.gain, prior, gain_std, float(offsets.max()))
    signal = np.sqrt(np.abs(np.diag(sums.statistics.normal)[: len(prior.std)])) * prior.std * np.median(noise.voltage)
    return Fit(
        readings=readings.revised(sums.spikes[:, sensors:], sums.power),
        known=known,
        prior=prior,
        noise=replace(noise, gain=update.gain_std),
        update=update,
        point=replace(point, level_pu=sums.level_pu, power=sums.power),
        precision=weights.precision,
        residual=sums.residual,
        spikes=sums.spikes[:, :sensors],
        kept=sums.kept,
        signal=float(signal.max()),
        charging_error=float(sums.kept.sum() * (offsets / noise.voltage) ** 2 @ at.predicted[kept].var(0)),
    )


def _usable(at: Linearisation) -> Bools:
    usable, root = at.readings.usable, at.readings.model.feeder.root_bus
    if not usable.any():
        message = (
            f"The feeder at bus {root} has no time at which there are both powers and two voltages. "
            "Bring all readings to the same timestamps."
        )
        raise refusal("no_readings", message, buses=(root,))
    if (usable & at.converged).sum() < usable.sum() / 2:
        message = (
            f"The feeder at bus {root} could not carry the powers that were read: its power flow has no solution. "
            "Check that powers in kW are not labelled MW, and that length_km does not hold metres."
        )
        raise refusal("scale_mismatch", message, buses=(root,))
    return usable & at.converged


def _learn(at: Linearisation, kept: Bools, structure: Structure, before: Fit) -> Noise:
    """The noise that the residuals at this point show. In the gaps, their expected scatter stands in."""
    weights = Weights(at.readings, at.sensitivity, structure, before.noise)
    limits = weights.spike_limits(at.residual, kept, SPIKE_SIGMAS)

    def sums(rows: slice) -> tuple[Floats, Floats, int]:
        cleaned = weights.clean(rows, at.residual, kept, limits)
        return cleaned.weighted.T @ cleaned.weighted, cleaned.lowered, cleaned.kept.sum()

    seen, unseen, count = (sum(terms) for terms in zip(*thread_map(sums, at.blocks), strict=True))
    covariance = structure.covariance(weights.noise)
    readings = float(np.vdot(count * weights.precision - unseen, covariance))
    if readings < 1:
        return weights.noise
    scatter = covariance @ (seen + unseen * np.vdot(seen, covariance) / readings) @ covariance / count
    # Less 2, as for the mean of a variance's posterior: few spare readings may be small by chance
    scatter *= readings / max(readings - before.update.fitted - 2, 0.05 * readings)
    resolvable = max(before.known.least_voltage, before.signal / MAX_SIGNAL_TO_NOISE)
    floor = np.maximum(at.readings.rounding_std, resolvable)
    noise = learn_noise(structure, scatter, count, weights.noise, floor, before.known)
    if noise.active + noise.reactive > 0 and at.readings.step_pu.any():
        scatter -= shared_rounding(at.predicted[kept] * (1 + at.point.gain), at.readings.step_pu, noise.voltage)
        noise = learn_noise(structure, scatter, count, noise, floor, before.known)
    return noise


class _Sums:
    """One pass over the snapshots: their statistics, and what they say of their own levels and unknown powers."""

    def __init__(self, at: Linearisation, weights: Weights, kept: Bools, limits: Floats) -> None:
        self._at, self._weights, self._limits = at, weights, limits
        self._to_level = level_estimator(at.readings.model, weights.noise.voltage)
        self._periods = min(PERIODS, int(kept.sum()))
        self._period = (np.cumsum(kept) - 1) * self._periods // kept.sum()
        self.kept, self.spikes = kept.copy(), np.zeros_like(at.readings.missing)
        self.residual, self.level_pu = np.empty_like(at.residual), at.point.level_pu.copy()
        self.power = at.readings.filled.copy()
        self.log_value, total = 0.0, None
        for batch in blocks(len(at.blocks), thread_count()):
            for statistics, log_value in thread_map(self._block, at.blocks[batch]):
                total = statistics if total is None else total.__iadd__(statistics)
                self.log_value += log_value
        assert total is not None
        self.statistics: Statistics = total

    def _block(self, rows: slice) -> tuple[Statistics, float]:
        at, model = self._at, self._at.readings.model
        cleaned = self._weights.clean(rows, at.residual, self.kept, self._limits)
        self.kept[rows], self.spikes[rows] = cleaned.kept, cleaned.spikes

        level = cleaned.residual @ self._to_level * cleaned.kept[:, None]
        self.level_pu[rows] += level.reshape(-1, *self.level_pu.shape[1:])
        # An estimate that is mostly noise would pass for excitation, so only a sharp one replaces the stand-in
        sharp = cleaned.power_variance < (0.5 * at.readings.size) ** 2
        self.power[rows] += np.where(sharp, cleaned.power_change, 0)

        residual = (
            at.residual[rows] + cleaned.power_change @ at.sensitivity
            if cleaned.power_change.any()
            else at.residual[rows]
        )
        residual = residual - level @ model.references.reshape(len(model.sensors), -1).T
        self.residual[rows] = np.where(np.isnan(model.vm_pu[rows]) | ~cleaned.kept[:, None], np.nan, residual)
        statistics = block_statistics(
            at.flows(rows), model.relative_paths, self._weights.precision, cleaned, self._period[rows], self._periods
        )
        return statistics, cleaned.log_likelihood
