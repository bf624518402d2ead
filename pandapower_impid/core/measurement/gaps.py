"""The residuals at a linearisation point, with gaps and spikes integrated out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints, sorted_quantile
from ..kernels.eliminate import eliminate
from .noise import Noise, NoiseModel
from .observations import GAP_WIDTH, LEAST_POWER_SPIKE, Observations

LEAST_VOLTAGE_SPIKE = 5e-4  # pu; on clean data anything smaller is the model's error, and must stay in the fit
LONGEST_TAIL = 30.0  # standard deviations by which a shower of 10 kW stands out of a household's 0.3 kW
ROUGH_NOISE = 0.25  # what hourly means of spot values miss; it stands in before any noise is learned
OWN_SPREAD_FROM = 30  # snapshots; among fewer, two spikes at one meter would hide each other
INVISIBLE = 1e-10  # of a direction's squared size, what is left beside the levels
LOG_SPIKE_DENSITY = np.log(1e-3 / 0.05)  # one reading in a thousand, spread over some 5 %


@dataclass(frozen=True)
class Cleaned:
    """A block of T snapshots. Its precision is W_t = W - sum of l l' over the `downdates` whose span holds t."""

    kept: Bools  # (T,)
    weighted: Floats  # (T, M) W_t r, 0 in a snapshot that is not kept
    residual: Floats  # (T, M) less the effect of the estimates below; the anchors' levels are still in it
    power_change: Floats  # (T, 2 J) estimate of each unknown power, from the value that stood in for it
    power_variance: Floats  # (T, 2 J)
    spikes: Bools  # (T, M + 2 J)
    downdates: Floats  # (rows, M)
    spans: Ints  # (rows, 2) first snapshot and one past the last
    log_likelihood: float

    @cached_property
    def lost_precision(self) -> Floats:
        """(M, M) the sum of W - W_t over the kept snapshots."""
        before = np.r_[0, np.cumsum(self.kept)]
        return self.downdates.T * (before[self.spans[:, 1]] - before[self.spans[:, 0]]) @ self.downdates


class Weights:
    """The precision of the residuals under one noise model, ready to be applied to blocks of snapshots."""

    def __init__(self, readings: Observations, sensitivity: Floats, structure: NoiseModel, noise: Noise) -> None:
        self.readings, self.noise = readings, noise
        self.precision, self.log_det = structure.precision(noise)
        self._sensors = sensors = len(self.precision)
        self._directions = np.vstack([np.eye(sensors), -sensitivity])
        self._project = self.precision @ self._directions.T
        self._products = self._directions @ self._project
        self._prior = np.r_[np.zeros(sensors), (GAP_WIDTH * readings.size) ** -2]
        self._to_unread, self._unread_variance = _unread_estimator(readings, structure, noise)
        rough = np.repeat(readings.model.meters.mismatch[readings.model.load_columns] > 0, 2)
        unseen = LONGEST_TAIL * np.maximum(structure.power_std(noise), ROUGH_NOISE * rough * readings.rms)
        self._least = np.r_[
            np.maximum(np.maximum(1.5 * readings.step_pu, LEAST_VOLTAGE_SPIKE), np.abs(sensitivity.T * unseen).max(1)),
            np.where(readings.unread, np.inf, np.maximum(LEAST_POWER_SPIKE * readings.size, unseen)),
        ]
        # A load that moves all voltages alike shows only in rounding errors
        self._least[np.diag(self._products) < INVISIBLE * (self._directions**2 @ np.diag(self.precision))] = np.inf

    def spike_limits(self, residual: Floats, kept: Bools, sigmas: float) -> Floats:
        """(M + 2 J,) `sigmas` times the spread that each direction really shows, whatever the noise model says."""
        rows = np.flatnonzero(kept)[:: max(kept.sum() // 500, 1)]
        unlimited = np.full(len(self._prior), np.inf)
        weighted = self._clean(residual[rows], self.readings.missing[rows], kept[rows], unlimited).weighted
        scores = np.sort(np.abs(self._directions @ weighted.T))
        spread = sorted_quantile(scores, 0.8) / np.sqrt(np.diag(self._products).clip(1e-300)) / 1.28
        # Neighbours with nearly the same voltage mostly round alike, and then show less than their rounding
        rounding = np.median(self.readings.rounding_std / self.noise.voltage)
        typical = max(np.median(spread[: self._sensors]), rounding)
        return sigmas * np.maximum(spread * (len(rows) >= OWN_SPREAD_FROM), typical)

    def clean(self, rows: slice, residual: Floats, kept: Bools, limits: Floats) -> Cleaned:
        return self._clean(residual[rows], self.readings.missing[rows], kept[rows], limits)

    def _clean(self, residual: Floats, missing: Bools, kept: Bools, limits: Floats) -> Cleaned:
        sensors, kept, dropped = self._sensors, kept.copy(), (~kept).sum()
        u = residual @ self._project
        complete = np.einsum("tm,tm->t", residual, u[:, :sensors])
        estimate, variance, spikes = np.zeros_like(u), np.full_like(u, np.inf), np.zeros(u.shape, bool)
        gaps = missing.sum(0)
        order = np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps)]
        options = (self._products, self._prior, limits, self._least, 2 + sensors // 10, sensors)
        downdates, spans, log_factor = eliminate(*options, order, missing, u, kept, estimate, variance, spikes)
        u[~kept] = 0
        variance[variance == 0] = np.inf

        unread = sensors + np.flatnonzero(self.readings.unread)
        estimate[:, unread], variance[:, unread] = u[:, :sensors] @ self._to_unread, self._unread_variance
        touched = np.flatnonzero(estimate.any(0))
        faulty = spikes.sum() + sensors * ((~kept).sum() - dropped)
        return Cleaned(
            kept=kept,
            weighted=u[:, :sensors],
            residual=residual - estimate[:, touched] @ self._directions[touched],
            power_change=estimate[:, sensors:],
            power_variance=variance[:, sensors:],
            spikes=spikes,
            downdates=downdates,
            spans=spans,
            log_likelihood=(kept.sum() * self.log_det - complete[kept].sum()) / 2
            + log_factor
            + LOG_SPIKE_DENSITY * faulty,
        )


def _unread_estimator(readings: Observations, errors: NoiseModel, noise: Noise) -> tuple[Floats, Floats]:
    """(M, U) takes W r to the posterior means of the powers that are never read; and their (U,) variances."""
    directions, prior = -errors.sensitivity[readings.unread].T, errors.power_std(noise)[readings.unread] ** 2
    if not len(prior):
        return directions, prior
    # The remainder has no cause, so it cannot be told from these powers
    weighted = errors.precision(replace(noise, remainder=0.0))[0] @ directions
    return errors.covariance(noise) @ weighted * prior, prior * (1 - prior * (weighted * directions).sum(0))
