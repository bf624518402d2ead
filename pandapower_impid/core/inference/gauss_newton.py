"""The Gauss-Newton iteration, and the further rounds that move its linearisation to the library's solution."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..effects.impedances import broad_prior
from ..effects.voltage_gains import VOLTAGE_GAINS
from ..measurement.batches import Batches
from ..measurement.charging import susceptance_std
from ..measurement.model import Model
from ..measurement.noise import Known
from ..measurement.observations import Observations
from ..network.rings import trusted_part
from .fit import Fit
from .linearisation import (
    Point,
    first_point,
    level_estimator,
    spread_over_lines,
    with_fitted_source,
    with_shunts,
)
from .round import FIRST_NOISE, one_round, tolerance

MAX_ROUNDS = 12
NEAR = 0.03  # a step that takes less of the squared residuals leaves the learned noise within about a tenth
LEAST_SPARE_READINGS = 5  # fewer say too little of the noise


def regress(
    model: Model, known: Known | None = None, rounds: int = MAX_ROUNDS, device: str = "cpu", *, rough: bool = False
) -> Fit:
    """Iterate until a step no longer changes the residuals. Raises `ImpidError` if the power flow has no solution.

    The meters' powers are taken at face value and the noise has only its named sources, so that a mistake in the
    readings stays in the residuals. `refit` adds the rest of the model. Where that is to follow, the fit may be
    `rough`: it ends with the first round that learns the noise, if that round's step is small.
    """
    model.feeder.check_size()
    readings, prior = Observations.of(model), broad_prior(model.feeder)
    batches = Batches.of(readings, device)
    fit = one_round(readings, batches, known or Known(), prior, first_point(readings, prior.mean), None)
    if fit.known.voltage is None and _spare_readings(fit) < LEAST_SPARE_READINGS:
        fit = replace(fit, known=replace(fit.known, voltage=FIRST_NOISE, power=fit.known.power or 0.0))
    return _iterated(fit, readings, rounds - 1, rough)


def polished(fit: Fit) -> Fit:
    """The fit with the rounds that a rough one leaves out. They hardly move the estimate, but they do its evidence."""
    return _iterated(fit, fit.readings, MAX_ROUNDS - 2, rough=False) if fit.rough else fit


def _iterated(fit: Fit, readings: Observations, rounds: int, rough: bool) -> Fit:
    model, change = fit.model, 0.0
    for done in range(rounds):
        point = _moved(fit, spread_over_lines(model, fit.chain_ohm))
        prior = broad_prior(model.feeder, fit.chain_ohm)
        # While the misfit falls fast, a true peak of power may have been taken for a spike, so all are tried again
        tried = readings if change < 0.2 else fit.readings
        before, fit = fit, one_round(tried, fit.batches, fit.known, prior, point, fit)
        readings_used = fit.kept.sum() * len(model.sensors)
        settled = fit.step.length < min(0.05 * readings_used, 300)
        change = fit.voltage_std / before.voltage_std
        stalled = change > 0.9 and 0.8 * before.step.length < fit.step.length < readings_used
        ended = (fit.is_steady(before) or fit.is_exact) and (settled or stalled)
        near = rough and not done and fit.step.length < NEAR * readings_used
        if (ended or near) and _trusted_part(fit, fit.chain_ohm) == 1:
            return replace(fit, converged=True, rough=not ended)
    # On nearly exact readings the noise may go on falling, while the steps stay within their own standard errors
    return replace(fit, converged=fit.step.length < 2 * fit.step.determined)


def glance(fit: Fit, model: Model, rows: Ints) -> float:
    """The log evidence a reading after one step from a fit, for other readings of its meters at some of its `rows`.

    It takes a tenth of the time of a fit, and serves to pick the rivals that are worth one.
    """
    readings = Observations.of(model)
    point = replace(first_point(readings, fit.chain_ohm), level_pu=fit.point.level_pu[rows])
    point = point.with_values({VOLTAGE_GAINS: fit.step.values()[VOLTAGE_GAINS]})
    after = one_round(readings, Batches.of(readings), fit.known, fit.prior, point, fit, learn=False)
    return after.step.posterior.log_evidence / (~np.isnan(model.vm_pu[readings.usable])).sum()


def _spare_readings(fit: Fit) -> int:
    """How many more voltages there are than levels and impedances to explain them. Only these tell the noise."""
    precision = fit.step.likelihood.precision
    spare = int(np.diag(fit.precision) * fit.noise.voltage**2 @ (~np.isnan(fit.residual)).sum(0))
    if spare > len(precision) + LEAST_SPARE_READINGS:
        return spare - len(precision)
    return spare - np.linalg.matrix_rank(precision * np.outer(fit.prior.std, fit.prior.std), hermitian=True)


def refit(fit: Fit, line_ohm: Floats, probability: Floats) -> Fit:
    """A round with the whole model, at the given (L, D) impedances and at the shunts of the (L, K) likely types."""
    sound = ~np.isnan(fit.residual) & ~fit.spikes & ~fit.readings.missing.any(1, keepdims=True)
    siemens = fit.model.feeder.line_siemens(probability)
    point = with_shunts(fit.model, _moved(fit, line_ohm), fit.power, siemens)
    point = replace(point, siemens_std=susceptance_std(fit.model.feeder, siemens, probability))
    point = with_fitted_source(fit.readings, point, fit.precision, sound, tolerance(fit.noise))
    if fit.is_exact:
        point = point.with_values({effect: 0 * own for effect, own in point.values.items() if effect.hides_mistakes})
    return with_charging_bias(one_round(fit.readings, fit.batches, fit.known, fit.prior, point, fit, whole=True))


def with_charging_bias(fit: Fit) -> Fit:
    """Where the readings would notice wrong capacitances, try how far other ones move the estimate."""
    if fit.charging_error < 1:
        return fit
    point = with_shunts(fit.model, fit.point, fit.power, fit.point.line_siemens + 1j * fit.point.siemens_std[:, None])
    known = replace(fit.known, gain=fit.step.spreads.get(VOLTAGE_GAINS, fit.known.gain))
    whole = any(effect.hides_mistakes for effect in fit.step.places)
    other = one_round(fit.readings, fit.batches, known, fit.prior, point, fit, learn=False, whole=whole)
    return replace(fit, charging_bias=other.chain_ohm - fit.chain_ohm)


def _trusted_part(fit: Fit, chain_ohm: Floats) -> float:
    return trusted_part(fit.model.feeder, fit.model.feeder.chain_ohm(fit.point.line_ohm), chain_ohm)


def _moved(fit: Fit, line_ohm: Floats) -> Point:
    """The point at other impedances, with the values of the effects and the levels that go with them."""
    model, point = fit.model, fit.point
    if (part := _trusted_part(fit, model.feeder.chain_ohm(line_ohm))) < 1:
        line_ohm = point.line_ohm + part * (line_ohm - point.line_ohm)
    ohm = model.feeder.chain_ohm(line_ohm).ravel()
    point = point.with_values(fit.step.values(ohm))
    step = np.concatenate([ohm, *(point.values[effect] for effect in fit.step.places)]) - fit.centre
    to_level = fit.jacobian.response(step) @ level_estimator(model, fit.noise.voltage)
    rise = fit.power @ to_level[: fit.power.shape[1]] + fit.readings.profiles @ to_level[fit.power.shape[1] :]
    return replace(point, line_ohm=line_ohm, level_pu=point.level_pu - rise.reshape(point.level_pu.shape))
