"""The last pass of a round over the snapshots: their statistics, and what they say of their own unknowns."""

from dataclasses import replace
from functools import reduce
from operator import iadd

import numpy as np

from ..arrays import Floats, Ints
from ..effects.jacobian import Jacobian
from ..kernels.device import to_host
from ..measurement.batches import Batch
from ..measurement.observations import GAP_WIDTH
from ..measurement.weights import Cleaned, Weights
from .bands import Band
from .brief_gaps import BriefGaps
from .discrepancy import Periods
from .linearisation import Linearisation, Solved, level_estimator
from .statistics import Statistics

SHARP = 1e-3  # share of its prior variance below which an estimated power counts as read; it biases by as much


class Sums:
    """Its public attributes are on the host, and are those of the `Fit`. Only `counted` rows enter the statistics.

    Unless they are to be `exact`, brief gaps count by their mean.
    """

    def __init__(
        self, at: Linearisation, weights: Weights, jacobian: Jacobian, spike_limits: Floats, counted: Ints, exact: bool
    ) -> None:
        readings, shape = at.readings, at.readings.model.vm_pu.shape
        self._at, self._weights, self._jacobian, self._limits = at, weights, jacobian, spike_limits
        self._to_level = level_estimator(readings.model, weights.noise.voltage)
        self._unread = weights.unread_estimator() if readings.unread.any() else None
        self._sharp = SHARP * np.where(readings.unread, readings.prior.spread, GAP_WIDTH * readings.size) ** 2
        self._level, self._deviation = at.point.level_pu.copy(), np.zeros(readings.power.shape)
        self._counted = np.isin(np.arange(len(at.kept)), counted)
        self._brief = None if exact else BriefGaps.of(weights, readings.missing[counted])
        self.periods = Periods.of(readings.model.meters.time, at.kept)
        self.kept, self.spikes = at.kept.copy(), np.zeros(readings.missing.shape, bool)
        self.residual, self.weighted = np.empty(shape), np.empty(shape)
        self.statistics: Statistics = reduce(iadd, at.map(self._add))
        deviation = self._deviation if self._deviation.any() else None
        self.point = replace(at.point, level_pu=self._level, deviation=deviation)
        self.power = readings.filled
        for batch, power in zip(at.batches.each, at.batches.map(self._power), strict=True):
            if power is not None:
                self.power = self.power.copy() if self.power is readings.filled else self.power
                self.power[batch.rows] = power

    def normal(self) -> Floats:
        """(N, N) J'WJ"""
        if self._brief:
            return self._brief.normal(self.statistics, self._jacobian)
        return self.statistics.normal(self._jacobian, self._weights.precision)

    def series(self) -> Band:
        """The kept snapshots. Gaps and spikes in their residuals hold what the other readings suggest."""
        readings, weights, rows = self._at.readings, self._weights, np.flatnonzero(self.kept)
        features = np.empty((len(self.kept), readings.n_features))
        for own in self._at.solved:
            features[own.batch.rows] = to_host(own.features)
        residual = self.weighted[rows] @ weights.structure.covariance(weights.noise)
        return Band(rows, features[rows], residual, (readings.missing | self.spikes)[rows])

    def _add(self, own: Solved) -> Statistics:
        batch, rows = own.batch, own.batch.rows
        cleaned = self._weights.clean(batch.gaps, own.residual, own.kept, self._limits)
        self.kept[rows], self.spikes[rows] = cleaned.kept, to_host(cleaned.spikes)
        self.weighted[rows] = to_host(cleaned.weighted)
        self._explain(own, cleaned)
        cleaned, features = replace(cleaned, kept=cleaned.kept & self._counted[rows]), own.features
        if cleaned.kept.sum() < own.kept.sum():
            features = features * batch.put(cleaned.kept[:, None])
        rest = self._brief.rest(features, cleaned, self._at.readings.missing[rows]) if self._brief else None
        return Statistics.of(features, cleaned, self._jacobian, self.periods.of_snapshot[rows], rest)

    def _explain(self, own: Solved, cleaned: Cleaned) -> None:
        """Estimate the unknown powers and the levels, and take their effect out of the residuals."""
        batch, xp, put, sensors = own.batch, own.batch.xp, own.batch.put, len(self._to_level)
        residual, kept = own.residual, put(cleaned.kept[:, None])
        if len(cleaned.spans) or self._unread:
            change, sharp = cleaned.estimate[:, sensors:], cleaned.precision[:, sensors:] * put(self._sharp) > 1
            if self._unread:
                change = change + cleaned.weighted @ put(self._unread[0])
                sharp |= put(self._unread[1] < self._sharp)
            residual = residual + change @ put(self._at.sensitivity)
            if sharp.any():  # an estimate that is mostly noise would pass for excitation
                self._deviation[batch.rows] = to_host(change * sharp)
        level = (residual - cleaned.estimate[:, :sensors]) @ put(self._to_level) * kept
        self._level[batch.rows] += to_host(level).reshape(-1, *self._level.shape[1:])
        residual = residual - level @ put(self._at.readings.model.references.reshape(sensors, -1).T)
        self.residual[batch.rows] = to_host(xp.where(xp.isnan(batch.vm_pu) | ~kept, np.nan, residual))

    def _power(self, batch: Batch) -> Floats | None:
        """At the new point; None if that is what was read."""
        power = self.point.power(self._at.readings, batch)
        return None if power is batch.filled else to_host(power)
