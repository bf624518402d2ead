"""Small loads that nobody lists and that come back every day, such as street lamps.

They go with the customers' own daily cycle, so they bias the fit alike on all days, and no scatter shows it.
"""

import numpy as np

from ..arrays import Floats
from ..gaussian import Gaussian
from ..measurement.observations import Observations
from .effect import Block, Effect, Network, Setting, Spread
from .jacobian import Jacobian

SPREAD = Spread(
    2e-3, 5e-2, most=0.3
)  # of `DAILY_MW`: from one lamp in a long street to one at every house, or a boiler


class DailyLoads(Effect):
    name, shared_by, of_grid = "Daily loads", "stretch of a street", False

    def start(self, readings: Observations) -> Floats:
        return np.zeros(readings.model.cycles.shape[1] * readings.model.daily_patterns.shape[1])

    def block(self, at: Setting) -> Block:
        jacobian = _jacobian(at.readings)
        return Block(jacobian, Gaussian(*np.zeros((2, jacobian.loading.shape[1]))), SPREAD)

    def added_voltages(self, at: Network, values: Floats) -> Floats:
        return _jacobian(at.readings).response(values)


DAILY_LOADS = DailyLoads()


def _jacobian(readings: Observations) -> Jacobian:
    patterns, harmonics = readings.model.daily_patterns, readings.model.cycles.shape[1]
    features = np.repeat(readings.n_features - harmonics + np.arange(harmonics), patterns.shape[1])
    return Jacobian.on_features(readings.n_features, features, np.tile(patterns, harmonics))
