"""Brief gaps enter the normal matrix by their mean effect on the precision.

Counted one by one, each gap is a row in a product of the normal matrix's size. But a reading that is seldom missing
is missing at times like all others, so the mean serves as well. The score and the likelihood stay exact.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats
from ..kernels.device import array_module, to_device
from ..measurement.gaps import Gaps
from ..measurement.weights import Cleaned, Weights
from .linearisation import spread_evenly

BRIEF = 0.15  # of the snapshots; the information on the meter's own service is understated by up to as much
ENOUGH = 256  # snapshots for a mean, and gaps for it to save time
PEAK = 0.05  # share of a power's sum of squares, from which one snapshot is not like all others


@dataclass(frozen=True)
class BriefGaps:
    weights: Weights  # with the mean precision
    lasting: Bools  # (M + 2 J,) the readings whose gaps still count one by one

    @classmethod
    def of(cls, weights: Weights, missing: Bools) -> "BriefGaps | None":
        """From the (T, M + 2 J) gaps of the snapshots that count. None if all should count one by one."""
        gaps = missing.sum(0)
        lasting = gaps > BRIEF * len(missing)
        if min(len(missing), gaps[~lasting].sum()) < ENOUGH:
            return None
        some = missing[spread_evenly(np.arange(len(missing)), 2 * ENOUGH)] & ~lasting
        return cls(weights.lowered(_without(weights, some).lost_precision() / len(some)), lasting)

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
