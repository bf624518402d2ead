"""One Gauss-Newton round: solve the power flow, learn the noise, sum the statistics, step."""

from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from ...findings import refusal
from ..arrays import Floats, Ints
from ..effects.effect import Setting
from ..effects.impedances import impedance_jacobian
from ..effects.jacobian import Jacobian
from ..gaussian import Gaussian, Likelihood
from ..kernels.device import to_host
from ..measurement.batches import Batches
from ..measurement.charging import charging_offsets
from ..measurement.noise import Known, Noise, NoiseModel, learn_noise, mean_scatter, with_remainder
from ..measurement.observations import Observations
from ..measurement.rounding import shared_rounding
from ..measurement.weights import Weights
from .bands import has_bands, split
from .fit import EXACT_PU, Fit
from .linearisation import Linearisation, Point, Solved, spread_evenly, with_rings_at
from .step import Step
from .sums import Sums
from .weighing import Weighing

FIRST_NOISE = 2e-3  # pu, about the misfit before the first step; it stays if the readings are too few to correct it
MAX_SIGNAL_TO_NOISE = 1e7  # beyond this, the normal matrix's rounding errors outweigh the prior
MAX_PRIOR_TO_NOISE = 1e6  # and beyond this, the covariance's outweigh the noise
SPIKE_SIGMAS = 7.0
FIRST_SPIKE_SIGMAS = 15.0  # before the first step, a large residual may just be a wrong impedance
FIRST_SNAPSHOTS = 4096  # a first step from these errs by under half a per cent of the squared residuals
SPREAD_SNAPSHOTS = 500  # they tell the spread of the residuals within 5 %


def one_round(
    readings: Observations,
    batches: Batches,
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
    at = Linearisation(readings, batches.holding(readings), point, tolerance(noise))
    _check_usable(at)
    errors, ohm = NoiseModel.of(readings, at.sensitivity), at.circuit.chain_ohm

    offsets = charging_offsets(model, np.maximum(np.abs(ohm), prior.mean.reshape(ohm.shape)), point.siemens_std)
    assumed = replace(known, gain=FIRST_NOISE) if before is None and known.gain is None else known
    setting = Setting(
        readings, at.circuit, at.neutral, at.sensitivity, errors.power_std(noise), float(offsets.max()), assumed
    )
    as_meters = whole and before is not None and not before.is_exact
    others = {effect: effect.block(setting) for effect in point.values if as_meters or not effect.hides_mistakes}
    of_lines = impedance_jacobian(readings, at.circuit, at.neutral)
    jacobian = Jacobian.joined([of_lines, *(block.jacobian for block in others.values())])
    # What a change of level would do as well only adds rounding errors
    relative = replace(jacobian, directions=model.less_levels(jacobian.directions))
    centre = np.concatenate([ohm.ravel(), *(point.values[effect] for effect in others)])
    if before is not None and learn:
        earlier = Weights(readings, errors, replace(noise, remainder=0.0))
        if whole:
            std = [np.hypot(block.prior.std, block.spread.high if block.spread else 0) for block in others.values()]
            step_taken = _towards_optimum(at, earlier, relative, np.concatenate([prior.std, *std]))
            at.move(jacobian.response(step_taken))
            centre += step_taken
        noise = _learn(at, earlier, errors, before, whole)
    weights = Weights(readings, errors, noise)
    limits = _spike_limits(at, weights, SPIKE_SIGMAS if before else FIRST_SPIKE_SIGMAS)
    counted = np.flatnonzero(at.kept) if before else _for_a_first_step(at)
    banded = as_meters and has_bands(len(counted))
    # The first step is long, and one on exact readings is judged finely, so neither can do with a mean over the gaps
    exact = before is None or noise.voltage.min() < EXACT_PU
    sums = Sums(at, weights, relative, limits, counted[: 0 if banded else None], exact)
    statistics, by_band, solve = sums.statistics, None, partial(Step.of, broad=prior, blocks=others)
    if before is not None and banded:
        fitted = min(before.step.determined / (sums.kept.sum() * errors.contrasts.shape[1]), 0.5)
        weighing = Weighing(weights, known, _least_noise(at, before), fitted, relative, sums.periods.of_snapshot, solve)
        bands, by_band = split(sums.series(), weights.precision), before.by_band
        if learn or by_band is None or len(by_band.each) != len(bands):
            step, statistics, by_band = weighing.learned(bands, centre)
        else:
            step, statistics = weighing.step(bands, centre, by_band)
    else:
        step = solve(Likelihood(centre, statistics.score(relative), sums.normal(), statistics.log_likelihood))
    signal = np.sqrt(step.information[: len(prior.std)]) * prior.std * np.median(noise.voltage)
    return Fit(
        readings=readings.revised(sums.spikes[:, sensors:], sums.power),
        batches=at.batches,
        known=known,
        prior=prior,
        noise=noise,
        by_band=by_band,
        step=step,
        centre=centre,
        point=sums.point,
        power=sums.power,
        jacobian=jacobian,
        statistics=statistics,
        periods_per_day=sums.periods.per_day,
        precision=weights.precision,
        covariance=errors.covariance(noise),
        residual=sums.residual,
        weighted=sums.weighted,
        spikes=sums.spikes[:, :sensors],
        kept=sums.kept,
        signal=float(signal.max()),
        charging_error=float(sums.kept.sum() * (offsets / noise.voltage) ** 2 @ at.swing()),
        scale_std=max(block.scale_std for block in others.values()),
        converged=before is not None and before.converged,
    )


def tolerance(noise: Noise) -> float:
    """pu, of a power flow whose error is lost in this noise."""
    return float(np.clip(noise.voltage.min() ** 1.5, 1e-11, 1e-4))


def _for_a_first_step(at: Linearisation) -> Ints:
    """Some rows, and in a long series only from the half with the fewest gaps, since those cost the most."""
    rows = np.flatnonzero(at.kept)
    gaps = at.readings.missing[rows].sum(1)
    return spread_evenly(rows[gaps <= np.median(gaps)] if len(rows) > FIRST_SNAPSHOTS / 4 else rows, FIRST_SNAPSHOTS)


def _check_usable(at: Linearisation) -> None:
    usable, root = at.readings.usable, at.readings.model.feeder.root_bus
    if not usable.any():
        message = (
            f"The feeder at bus {root} has no time at which there are both powers and two voltages. "
            "Bring all readings to the same timestamps."
        )
        raise refusal("no_readings", message, buses=(root,))
    if at.kept.sum() < usable.sum() / 2:
        message = (
            f"The feeder at bus {root} could not carry the powers that were read: its power flow has no solution. "
            "Check that powers in kW are not labelled MW, and that length_km does not hold metres."
        )
        raise refusal("scale_mismatch", message, buses=(root,))


def _spike_limits(at: Linearisation, weights: Weights, sigmas: float = SPIKE_SIGMAS) -> Floats:
    return weights.spike_limits(*at.sample(SPREAD_SNAPSHOTS), sigmas)


def _learn(at: Linearisation, weights: Weights, errors: NoiseModel, before: Fit, whole: bool) -> Noise:
    """The noise that the residuals at this point show. In the gaps, their expected scatter stands in."""
    limits = _spike_limits(at, weights)

    def sums(own: Solved) -> tuple[Floats, Floats, int]:
        cleaned = weights.clean(own.batch.gaps, own.residual, own.kept, limits)
        return to_host(cleaned.weighted.T @ cleaned.weighted), cleaned.lost_precision(), cleaned.kept.sum()

    seen, unseen, count = (reduce(add, terms) for terms in zip(*at.map(sums), strict=True))
    scatter, readings = mean_scatter(seen, unseen, count, errors.covariance(weights.noise), weights.precision)
    if readings < 1:
        return weights.noise
    # Less 2, as for the mean of a variance's posterior: few spare readings may be small by chance
    scatter *= readings / max(readings - before.step.determined - 2, 0.05 * readings)
    floor = _least_noise(at, before)
    noise = learn_noise(errors, scatter, count, weights.noise, floor, before.known)
    if noise.active + noise.reactive > 0 and at.readings.step_pu.any():
        shared = _shared_rounding(at, noise)
        noise = learn_noise(errors, scatter - shared, count, noise, floor, before.known)
    stated = before.known.voltage is not None or before.known.power is not None
    return with_remainder(errors, noise, scatter, count, floor) if whole and not (stated or before.is_exact) else noise


def _least_noise(at: Linearisation, before: Fit) -> Floats:
    """(M,) pu: the rounding of the readings, or that of the arithmetic."""
    resolvable = max(before.known.least_voltage, before.signal / MAX_SIGNAL_TO_NOISE)
    resolvable = max(resolvable, np.abs(at.sensitivity.T * at.readings.prior.spread).max() / MAX_PRIOR_TO_NOISE)
    return np.maximum(at.readings.rounding_std, resolvable)


def _shared_rounding(at: Linearisation, noise: Noise) -> Floats:
    def summed(own: Solved) -> Floats:
        vm_pu = own.predicted * own.batch.put(at.point.sensor_factors)
        return len(own.kept) * shared_rounding(vm_pu, at.readings.step_pu, noise.voltage)

    return sum(at.map(summed)) / at.kept.sum()


def _towards_optimum(at: Linearisation, weights: Weights, jacobian: Jacobian, std: Floats) -> Floats:
    """(N,) a rough step under the last round's noise, within about `std` of the point.

    The point may be the library's solution. What wrong types leave there must pass for neither noise nor scatter.
    """
    limits = _spike_limits(at, weights)

    def sums(own: Solved) -> tuple[Floats, Floats]:
        weighted = weights.clean(own.batch.gaps, own.residual, own.kept, limits).weighted
        return to_host(own.features.T @ own.features), to_host(own.features.T @ weighted)

    gram, moments = (np.sum(terms, 0) for terms in zip(*at.map(sums), strict=True))
    likelihood = Likelihood(0 * std, jacobian.score(moments), jacobian.normal(gram, weights.precision), 0.0)
    return likelihood.posterior(Gaussian(0 * std, std)).mean
