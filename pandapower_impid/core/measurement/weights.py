"""The residuals at a linearisation point, with gaps and spikes integrated out."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Bools, Floats, Ints, sorted_quantile
from ..kernels.device import array_module, batch_size, to_device, to_host, workspace
from ..kernels.eliminate import Directions, Eliminated, Factors, Pattern, eliminate
from .gaps import Gaps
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
    """A batch of T snapshots. Its precision is W_t = W - sum of l l' over the `downdates` whose span holds t.

    `kept` and `spans` are on the host, the other arrays on the batch's device.
    """

    kept: Bools  # (T,)
    weighted: Floats  # (T, M) W_t r, 0 in a snapshot that is not kept
    estimate: Floats  # (T, M + 2 J) of each gap and spike, from the value that stood in for it
    precision: Floats  # (T, M + 2 J) of that estimate
    spikes: Bools  # (T, M + 2 J)
    downdates: Floats  # (rows, M)
    spans: Ints  # (rows, 2) first snapshot and one past the last
    log_likelihood: float
    device: str

    def lost_precision(self) -> Floats:
        """(M, M) the sum of W - W_t over the kept snapshots, on the host."""
        before = np.r_[0, np.cumsum(self.kept)]
        lasting = to_device(before[self.spans[:, 1]] - before[self.spans[:, 0]], self.device)
        return to_host(self.downdates.T * lasting @ self.downdates)


class Weights:
    """The precision of the residuals under one noise model, ready to be applied to batches of snapshots."""

    def __init__(self, readings: Observations, structure: NoiseModel, noise: Noise, lost: Floats | float = 0.0) -> None:
        self.readings, self.noise, self.structure = readings, noise, structure
        sensitivity = structure.sensitivity
        self.precision, self.log_det = structure.precision(noise)
        self.precision -= lost
        self._sensors = sensors = len(self.precision)
        self.directions = np.vstack([np.eye(sensors), -sensitivity])
        self._project = self.precision @ self.directions.T
        self._products = self.directions @ self._project
        self._prior = np.r_[np.zeros(sensors), (GAP_WIDTH * readings.size) ** -2]
        rough = np.repeat(readings.model.meters.mismatch[readings.model.load_columns] > 0, 2)
        unseen = LONGEST_TAIL * np.maximum(structure.power_std(noise), ROUGH_NOISE * rough * readings.rms)
        self._least = np.r_[
            np.maximum(np.maximum(1.5 * readings.step_pu, LEAST_VOLTAGE_SPIKE), np.abs(sensitivity.T * unseen).max(1)),
            np.where(readings.unread, np.inf, np.maximum(LEAST_POWER_SPIKE * readings.size, unseen)),
        ]
        # A load that moves all voltages alike shows only in rounding errors
        self._least[np.diag(self._products) < INVISIBLE * (self.directions**2 @ np.diag(self.precision))] = np.inf

    def under(self, noise: Noise) -> "Weights":
        return self if noise is self.noise else Weights(self.readings, self.structure, noise)

    def lowered(self, lost: Floats) -> "Weights":
        """With so much less (M, M) precision."""
        return Weights(self.readings, self.structure, self.noise, lost)

    def spike_limits(self, rows: Ints, residual: Floats, sigmas: float) -> Floats:
        """(M + 2 J,) `sigmas` times the spread that each direction really shows in the residuals of some rows."""
        kept, unlimited = np.ones(len(rows), bool), np.full(len(self._prior), np.inf)
        gaps = Gaps.of(self.readings.missing[rows], kept)
        scores = np.abs(self._eliminate(gaps, gaps.pattern, residual, kept, unlimited, len(gaps.spans)).u.T, order="C")
        scores.sort()
        spread = sorted_quantile(scores, 0.8) / np.sqrt(np.diag(self._products).clip(1e-300)) / 1.28
        # Neighbours with nearly the same voltage mostly round alike, and then show less than their rounding
        rounding = np.median(self.readings.rounding_std / self.noise.voltage)
        typical = max(np.median(spread[: self._sensors]), rounding)
        return sigmas * np.maximum(spread * (len(rows) >= OWN_SPREAD_FROM), typical)

    def clean(self, gaps: Gaps, residual: Floats, kept: Bools, limits: Floats | None = None) -> Cleaned:
        """A batch's (T, M) residuals, with its gaps integrated out, and any spikes beyond these limits."""
        limits = np.full(len(self._prior), np.inf) if limits is None else limits
        sensors, xp = self._sensors, array_module(gaps.device)
        complete = xp.einsum("tm,tm->t", residual, residual @ xp.asarray(self.precision))
        found = self._eliminate(gaps, gaps.pattern, residual, kept, limits, len(gaps.spans))
        still, spikes = to_host(found.kept), to_host(found.spikes.sum(1))
        downdates, spans = found.downdates, gaps.spans
        if len(rows := np.flatnonzero(spikes)):  # only now is it known how much room their downdates need
            some, place = xp.asarray(rows), np.r_[0, np.cumsum(spikes[rows])]
            pattern = Pattern(gaps.pattern.missing[some], gaps.pattern.order, gaps.counts[rows], place)
            again = self._eliminate(gaps, pattern, residual[some], still[rows], limits, place[-1])
            downdates = xp.concatenate([downdates, again.downdates])
            spans = np.vstack([spans, np.repeat(rows, spikes[rows])[:, None] + [0, 1]])
        faulty = spikes.sum() + sensors * (kept.sum() - still.sum())
        log_likelihood = (to_host(found.log_factor - complete / 2) + self.log_det / 2)[still].sum()
        return Cleaned(
            kept=still,
            weighted=found.u[:, :sensors] * found.kept[:, None],
            estimate=found.estimate,
            precision=found.precision,
            spikes=found.spikes,
            downdates=downdates,
            spans=spans,
            log_likelihood=log_likelihood + LOG_SPIKE_DENSITY * faulty,
            device=gaps.device,
        )

    def complete(self, residual: Floats) -> Cleaned:
        """What `clean` makes of (T, M) residuals on the host that have neither gaps nor spikes."""
        weighted, count, nothing = residual @ self.precision, len(residual), np.zeros((len(residual), 0))
        log_likelihood = (count * self.log_det - np.vdot(weighted, residual)) / 2
        none = np.zeros((0, self._sensors)), np.zeros((0, 2), int)
        return Cleaned(np.ones(count, bool), weighted, nothing, nothing, nothing > 0, *none, log_likelihood, "cpu")

    def unread_estimator(self) -> tuple[Floats, Floats]:
        """(M, 2 J) takes W r to the posterior means of the powers that are never read; and their (2 J,) variances."""
        errors, unread = self.structure, self.readings.unread
        directions, prior = -errors.sensitivity.T, errors.power_std(self.noise) ** 2 * unread
        # The remainder has no cause, so it cannot be told from these powers
        weighted = errors.precision(replace(self.noise, remainder=0.0))[0] @ directions
        variance = prior * (1 - prior * (weighted * directions).sum(0))
        return errors.covariance(self.noise) @ weighted * prior, np.where(unread, variance, np.inf)

    def _eliminate(
        self, gaps: Gaps, pattern: Pattern, residual: Floats, kept: Bools, limits: Floats, downdates: int
    ) -> Eliminated:
        device, xp, most_spikes = gaps.device, array_module(gaps.device), 2 + self._sensors // 10
        u, depth = residual @ xp.asarray(self._project), int(gaps.counts.max()) + most_spikes + 1
        count, size = u.shape
        threads = min(count, batch_size(device, 16 * (depth + 2) * size)) if device == "cuda" else 1
        room = partial(workspace, device, threads)
        factors = Factors(room(depth, size), room(depth + 1, size), room(depth, dtype=int), room(depth), room(depth))
        zeros = xp.zeros(u.shape), xp.zeros(u.shape), xp.zeros(u.shape, bool), xp.zeros(count)
        found = Eliminated(u, xp.array(kept), *zeros, xp.zeros((downdates, self._sensors)))
        directions = to_device(Directions(self._products, self._prior, limits, self._least, most_spikes), device)
        eliminate.run(threads, directions, to_device(pattern, device), factors, found, device=device)
        return found
