"""The log of a factor on each meter's P and Q.

Besides the meter's own error, it takes up the regression dilution (15) of noise in the powers that are read.
"""

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..gaussian import Gaussian
from ..measurement.model import Model
from ..measurement.observations import Observations
from .effect import Block, Effect, Setting, Spread
from .jacobian import Jacobian

SPREAD = Spread(3e-3, 7e-3, most=0.01)  # the classes 1 and 2 of household meters, and class 3, as three deviations
USUAL_GAIN = (SPREAD.low + SPREAD.high) / 2
COMMON_GAIN = 3e-3  # meters of one make err alike, and mean powers understate mean losses by about as much
# A routine that a metered customer shares with an unmetered one passes for a gain. Per such neighbour, on simulated
# streets, it is about this large; only the nearest few matter.
LIKENESS, MOST_NEIGHBOURS = 6e-3, 5


class PowerGains(Effect):
    name, shared_by, of_grid = "Power gains", "meter", False
    hides_mistakes = True

    def start(self, readings: Observations) -> Floats:
        return np.zeros(len(readings.model.load_columns))

    def block(self, at: Setting) -> Block:
        readings, model, read = at.readings, at.readings.model, ~at.readings.unread[::2]
        mismatch, sampled = (values[model.load_columns] for values in (model.meters.mismatch, model.meters.sampled))
        learned = at.power_std[::2] ** 2 / readings.filled[:, ::2].var(0).clip(1e-300)
        noisy = (np.maximum(learned, model.meters.rounded[model.load_columns]) * read).clip(max=0.5)
        mean = np.log1p(-np.nan_to_num(sampled) * noisy)
        metered = read[: model.meters.loaded.sum()]
        likeness = LIKENESS * min((~metered).sum() / max(metered.sum(), 1), MOST_NEIGHBOURS)
        std = np.hypot(np.hypot(np.nan_to_num(mismatch), likeness), np.where(np.isnan(sampled), noisy, mean / 2)) * read

        powers = np.flatnonzero(~readings.unread)
        loading = sparse.csr_array(np.eye(len(read))[powers // 2])
        jacobian = Jacobian.on_features(readings.n_features, powers, -at.sensitivity[powers].T, loading)
        # What the timing leaves uncertain in one meter's gain is as uncertain in all together
        common = float(np.hypot(np.average(std, weights=readings.rms[::2] ** 2 + 1e-300), _common_gain(model)))
        mean += read * _common_gain(model) / 2  # means hide losses, and spot values do not
        if likeness:  # the readings would tell too large a spread
            return Block(jacobian, Gaussian(mean, np.hypot(std, USUAL_GAIN)), None, common)
        return Block(jacobian, Gaussian(mean, std), SPREAD, common)

    def power_factors(self, readings: Observations, values: Floats) -> Floats:
        return np.repeat(np.exp(values), 2)


POWER_GAINS = PowerGains()


def _common_gain(model: Model) -> float:
    """The longer an interval, the more of the powers' variance its mean hides, and so of the losses."""
    time = model.meters.time
    quarters = np.median(np.diff(time)) / np.timedelta64(15, "m") if time.dtype.kind == "M" and len(time) > 1 else 1
    return COMMON_GAIN * float(np.clip(quarters, 1, 4)) ** 0.5
