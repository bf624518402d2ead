"""One Gauss-Newton round: solve the power flow, learn the noise, sum the statistics, step."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import iadd

import numpy as np

from ...findings import refusal
from ..arrays import Bools, Floats
from ..kernels.threads import blocks as slices
from ..kernels.threads import thread_count, thread_map
from ..measurement import blocks
from ..measurement.blocks import Block, Jacobian
from ..measurement.charging import charging_offsets
from ..measurement.gaps import Weights
from ..measurement.noise import Known, Noise, NoiseModel, learn_noise, with_remainder
from ..measurement.observations import GAP_WIDTH, Observations
from ..measurement.rounding import shared_rounding
from ..measurement.transformers import drop_errors
from .discrepancy import Periods
from .fit import Fit
from .gaussian import Gaussian, Likelihood
from .linearisation import (
    Linearisation,
    Point,
    level_estimator,
    with_rings_at,
)
from .statistics import Statistics
from .step import Step

FIRST_NOISE = 2e-3  # pu, about the misfit before the first step; it stays if the readings are too few to correct it
MAX_SIGNAL_TO_NOISE = 1e7  # beyond this, the normal matrix's rounding errors outweigh the prior
MAX_PRIOR_TO_NOISE = 1e6  # and beyond this, the covariance's outweigh the noise
SPIKE_SIGMAS = 7.0
FIRST_SPIKE_SIGMAS = 15.0  # before the first step, a large residual may just be a wrong impedance
SHARP = 1e-3  # share of its prior variance below which an estimated power counts as read; it biases by as much


def one_round(
    readings: Observations,
    known: Known,
    prior: Gaussian,
    point: Point,
    before: Fit | None,
    *,
    learn: bool = True,
    whole: bool = False,
) -> Fit:
    """From a point. The `whole` model has the power gains and the remainder of the noise too."""
    readings = with_rings_at(readings, point)
    model, sensors = readings.model, len(readings.model.sensors)
    noise = Noise(np.full(sensors, FIRST_NOISE)) if before is None else before.noise
    at = Linearisation(readings, point, tolerance=float(np.clip(noise.voltage.min() ** 1.5, 1e-11, 1e-6)))
    kept, errors = _usable(at), NoiseModel.of(readings, at.sensitivity)

    ohm, swing = at.circuit.chain_ohm, at.predicted[kept].var(0)  # now, while less memory is taken
    offsets = charging_offsets(model, np.maximum(np.abs(ohm), prior.mean.reshape(ohm.shape)), point.siemens_std)
    gain_std = FIRST_NOISE if before is None and known.gain is None else known.gain
    others = [blocks.voltage_gains(readings, float(offsets.max()), gain_std), *_blocks_of_the_feeder(at)]
    if whole and before and not before.is_exact:
        others.append(blocks.power_gains(readings, errors, noise))
    jacobian = Jacobian.joined([blocks.impedances(readings, at.circuit, at.neutral), *(b.jacobian for b in others)])
    # What a change of level would do as well only adds rounding errors
    relative = replace(jacobian, directions=model.less_levels(jacobian.directions))
    centre = np.concatenate([ohm.ravel(), *(getattr(point, block.name) for block in others)])
    if whole and learn:
        std = [prior.std, *(np.hypot(block.prior.std, block.spreads[1] if block.spreads else 0) for block in others)]
        step_taken = _towards_optimum(at, kept, errors, noise, relative, np.concatenate(std))
        at.move(jacobian.response(step_taken))
        centre += step_taken
    if before is not None and learn:
        noise = _learn(at, kept, errors, before, whole)
    weights = Weights(readings, at.sensitivity, errors, noise)
    sums = _Sums(at, weights, relative, kept, FIRST_SPIKE_SIGMAS if before is None else SPIKE_SIGMAS)
    statistics = sums.statistics

    normal = statistics.normal(relative, weights.precision)
    step = Step.of(Likelihood(centre, statistics.score(relative), normal, statistics.log_likelihood), prior, others)
    signal = np.sqrt(np.abs(np.diag(normal)[: len(prior.std)])) * prior.std * np.median(noise.voltage)
    point = replace(point, level_pu=sums.level_pu, deviation=sums.deviation if sums.deviation.any() else None)
    power = at.power if point.deviation is None and at.point.deviation is None else point.power(readings)
    return Fit(
        readings=readings.revised(sums.spikes[:, sensors:], power),
        known=known,
        prior=prior,
        noise=noise,
        step=step,
        point=point,
        power=power,
        jacobian=jacobian,
        statistics=statistics,
        periods_per_day=sums.periods.per_day,
        precision=weights.precision,
        residual=sums.residual,
        weighted=sums.weighted,
        spikes=sums.spikes[:, :sensors],
        kept=sums.kept,
        signal=float(signal.max()),
        charging_error=float(sums.kept.sum() * (offsets / noise.voltage) ** 2 @ swing),
        scale_std=max(block.scale_std for block in others),
        converged=before is not None and before.converged,
    )


def _blocks_of_the_feeder(at: Linearisation) -> Iterator[Block]:
    """Those that only some feeders have."""
    if len(at.point.load_factor):
        yield blocks.load_factors(at.readings, at.sensitivity)
    if len(at.point.daily):
        yield blocks.daily_loads(at.readings)
    if len(at.point.drop_error):
        yield drop_errors(at.readings)
    if at.neutral:
        yield blocks.earthing(at.readings, at.neutral)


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


def _learn(at: Linearisation, kept: Bools, errors: NoiseModel, before: Fit, whole: bool) -> Noise:
    """The noise that the residuals at this point show. In the gaps, their expected scatter stands in."""
    weights = Weights(at.readings, at.sensitivity, errors, replace(before.noise, remainder=0.0))
    limits = weights.spike_limits(at.residual, kept, SPIKE_SIGMAS)

    def sums(rows: slice) -> tuple[Floats, Floats, int]:
        cleaned = weights.clean(rows, at.residual, kept, limits)
        return cleaned.weighted.T @ cleaned.weighted, cleaned.lost_precision, cleaned.kept.sum()

    seen, unseen, count = (sum(terms) for terms in zip(*thread_map(sums, at.blocks), strict=True))
    covariance = errors.covariance(weights.noise)
    readings = float(np.vdot(count * weights.precision - unseen, covariance))
    if readings < 1:
        return weights.noise
    scatter = covariance @ (seen + unseen * np.vdot(seen, covariance) / readings) @ covariance / count
    # Less 2, as for the mean of a variance's posterior: few spare readings may be small by chance
    scatter *= readings / max(readings - before.step.determined - 2, 0.05 * readings)
    resolvable = max(before.known.least_voltage, before.signal / MAX_SIGNAL_TO_NOISE)
    resolvable = max(resolvable, np.abs(at.sensitivity.T * at.readings.prior.spread).max() / MAX_PRIOR_TO_NOISE)
    floor = np.maximum(at.readings.rounding_std, resolvable)
    noise = learn_noise(errors, scatter, count, weights.noise, floor, before.known)
    if noise.active + noise.reactive > 0 and at.readings.step_pu.any():
        shared = shared_rounding(at.predicted[kept] * (1 + at.point.gain), at.readings.step_pu, noise.voltage)
        noise = learn_noise(errors, scatter - shared, count, noise, floor, before.known)
    stated = before.known.voltage is not None or before.known.power is not None
    return with_remainder(errors, noise, scatter, count, floor) if whole and not (stated or before.is_exact) else noise


def _towards_optimum(
    at: Linearisation, kept: Bools, errors: NoiseModel, noise: Noise, jacobian: Jacobian, std: Floats
) -> Floats:
    """(N,) a rough step under the last round's noise, within about `std` of the point.

    The point may be the library's solution. What wrong types leave there must pass for neither noise nor scatter.
    """
    weights = Weights(at.readings, at.sensitivity, errors, replace(noise, remainder=0.0))
    limits = weights.spike_limits(at.residual, kept, SPIKE_SIGMAS)

    def sums(rows: slice) -> tuple[Floats, Floats]:
        features = np.where(kept[rows, None], at.features(rows), 0)
        return features.T @ features, features.T @ weights.clean(rows, at.residual, kept, limits).weighted

    gram, moments = (np.sum(terms, 0) for terms in zip(*thread_map(sums, at.blocks), strict=True))
    likelihood = Likelihood(0 * std, jacobian.score(moments), jacobian.normal(gram, weights.precision), 0.0)
    return likelihood.posterior(Gaussian(0 * std, std)).mean


class _Sums:
    """One pass over the snapshots: their statistics, and what they say of their own levels and unknown powers."""

    def __init__(self, at: Linearisation, weights: Weights, jacobian: Jacobian, kept: Bools, sigmas: float) -> None:
        readings = at.readings
        self._at, self._weights, self._jacobian = at, weights, jacobian
        self._limits = weights.spike_limits(at.residual, kept, sigmas)
        self._to_level = level_estimator(readings.model, weights.noise.voltage)
        self._sharp = SHARP * np.where(readings.unread, readings.prior.spread, GAP_WIDTH * readings.size) ** 2
        self.periods = Periods.of(readings.model.meters.time, kept)
        self.kept, self.spikes = kept.copy(), np.zeros_like(readings.missing)
        self.residual, self.level_pu = np.empty_like(at.residual), at.point.level_pu.copy()
        self.deviation, self.weighted = np.zeros(at.power.shape), np.empty_like(at.residual)
        batches = slices(len(at.blocks), thread_count())
        of_blocks = (own for batch in batches for own in thread_map(self._block, at.blocks[batch]))
        self.statistics: Statistics = reduce(iadd, of_blocks)

    def _block(self, rows: slice) -> Statistics:
        at, model = self._at, self._at.readings.model
        cleaned = self._weights.clean(rows, at.residual, self.kept, self._limits)
        self.kept[rows], self.spikes[rows], self.weighted[rows] = cleaned.kept, cleaned.spikes, cleaned.weighted

        level = cleaned.residual @ self._to_level * cleaned.kept[:, None]
        self.level_pu[rows] += level.reshape(-1, *self.level_pu.shape[1:])
        residual = at.residual[rows] - level @ model.references.reshape(len(model.sensors), -1).T
        if cleaned.power_change.any():
            residual += cleaned.power_change @ at.sensitivity
            # An estimate that is mostly noise would pass for excitation
            self.deviation[rows] = np.where(cleaned.power_variance < self._sharp, cleaned.power_change, 0)
        self.residual[rows] = np.where(np.isnan(model.vm_pu[rows]) | ~cleaned.kept[:, None], np.nan, residual)
        return Statistics.of(at.features(rows), cleaned, self._jacobian, self.periods.of_snapshot[rows])
