"""Brief gaps enter the normal matrix by their mean effect on the precision.

Counted one by one, each gap is a row in a product of the normal matrix's size. But a reading that is seldom missing
is missing at times like all others, so the mean serves as well. The score and the likelihood stay exact.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats
from ..effects.jacobian import Jacobian
from ..kernels.device import array_module, to_device
from ..measurement.gaps import Gaps
from ..measurement.weights import Cleaned, Weights
from .linearisation import spread_evenly
from .statistics import Statistics

BRIEF = 0.15  # of the snapshots; the information on the meter's own service is understated by up to as much
MOST_SCATTERED = 0.6  # of the snapshots, if they are missing by chance; it takes the others to tell the mean
TOGETHER = 0.3  # correlation with the number of all gaps; by chance it is one over the root of the meters
ENOUGH = 256  # snapshots for a mean, and gaps for it to save time
PEAK = 0.05  # share of a power's sum of squares, from which one snapshot is not like all others


@dataclass(frozen=True)
class BriefGaps:
    weights: Weights  # with the mean precision
    lasting: Bools  # (M + 2 J,) the readings whose gaps still count one by one
    scattered: Bools  # (M + 2 J,) those that count by the mean although they are missing often

    @classmethod
    def of(cls, weights: Weights, missing: Bools) -> "BriefGaps | None":
        """From the (T, M + 2 J) gaps of the snapshots that count. None if all should count one by one."""
        gaps = missing.sum(0)
        lasting = gaps > BRIEF * len(missing)
        scattered = lasting & (gaps < MOST_SCATTERED * len(missing))
        if scattered.any():
            own, count = missing[:, scattered] - gaps[scattered] / len(missing), missing.sum(1)
            by_chance = TOGETHER * np.linalg.norm(own, axis=0) * np.linalg.norm(count - count.mean())
            scattered[scattered] = count @ own < by_chance
        lasting &= ~scattered
        if min(len(missing), gaps[~lasting].sum()) < ENOUGH:
            return None
        some = missing[spread_evenly(np.arange(len(missing)), 2 * ENOUGH)] & ~lasting
        return cls(weights.lowered(_without(weights, some).lost_precision() / len(some)), lasting, scattered)

    def normal(self, statistics: Statistics, jacobian: Jacobian) -> Floats:
        """(N, N) A meter's gap takes its power from the features and its voltage from the mean precision, and so
        counts twice against its own service. Where that matters, one of the two is given back."""
        readings, precision, gram = self.weights.readings, self.weights.precision, statistics.gram
        model, normal, constant = readings.model, statistics.normal(jacobian, precision), readings.power.shape[1]
        (own,) = np.nonzero(model.meters.loaded[model.sensors] & self.scattered[: len(precision)])
        if not len(own):
            return normal
        powers = 2 * model.load_of[model.sensors[own], None] + np.arange(2)
        absent = np.mean(readings.missing[:, len(precision) + powers[:, :1]], 0)
        means = gram[powers, constant] / max(float(gram[constant, constant]), 1.0) ** 0.5
        squares, axes = np.linalg.eigh(gram[powers[..., None], powers[:, None]] - means[..., None] * means[:, None])
        size = np.sqrt(squares.clip(0) * absent / (1 - absent) / precision[own, own, None].clip(1e-300))
        series = (axes * size[:, None]).swapaxes(1, 2) @ jacobian.series[powers]
        rows = (series * (precision[own] @ jacobian.directions)[:, None]).reshape(2 * len(own), -1) @ jacobian.loading
        return normal + rows.T @ rows

    def rest(self, features: Floats, cleaned: Cleaned, missing: Bools) -> tuple[Floats, Cleaned | None]:
        """A batch's (T, F) features, less the peaks that their own meter's gap hides; and its lasting gaps, if any."""
        model, sensors, xp = self.weights.readings.model, cleaned.weighted.shape[1], array_module(cleaned.device)
        brief = xp.asarray(missing & ~self.lasting) | cleaned.spikes
        hidden = xp.zeros(features.shape, bool)
        hidden[:, : brief.shape[1] - sensors] = brief[:, sensors:]
        (own,) = np.nonzero(model.meters.loaded[model.sensors])
        for part in range(2):
            hidden[:, xp.asarray(2 * model.load_of[model.sensors[own]] + part)] |= brief[:, xp.asarray(own)]
        squares = features**2
        features = xp.where(hidden & (squares > PEAK * squares.sum(0)), features.sum(0) / len(features), features)
        if not self.lasting.any():
            return features, None
        return features, _without(self.weights, missing & self.lasting, cleaned.kept, cleaned.device)


def _without(weights: Weights, missing: Bools, kept: Bools | None = None, device: str = "cpu") -> Cleaned:
    """What these gaps take from the precision; it does not depend on the residuals."""
    kept = np.ones(len(missing), bool) if kept is None else kept
    zeros = to_device(np.zeros((len(missing), len(weights.precision))), device)
    return weights.clean(Gaps.of(missing, kept, device), zeros, kept)
