"""Power that passes a meter unread, or a wrong ratio of its current transformer.

The screening finds such a meter and scales its power roughly; see `screening.scale`. This is the log of the factor
that is then left.
"""

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..gaussian import Gaussian
from ..measurement.model import Model
from ..measurement.observations import Observations
from .effect import Block, Effect, Setting
from .jacobian import Jacobian

STD = 0.2  # what the screening's factor may be off by


class Bypass(Effect):
    name, shared_by, of_grid = "Power past a meter", "meter that was found so", False

    def start(self, readings: Observations) -> Floats:
        return np.zeros(len(self.loads(readings.model)))

    def block(self, at: Setting) -> Block:
        powers = (2 * self.loads(at.readings.model)[:, None] + np.arange(2)).ravel()
        loading = sparse.csr_array(np.eye(count := len(powers) // 2).repeat(2, axis=0))
        jacobian = Jacobian.on_features(at.readings.n_features, powers, -at.sensitivity[powers].T, loading)
        return Block(jacobian, Gaussian(np.zeros(count), np.full(count, STD)))

    def power_factors(self, readings: Observations, values: Floats) -> Floats:
        factors = np.ones(len(readings.model.load_columns))
        factors[self.loads(readings.model)] = np.exp(values)
        return factors.repeat(2)

    def loads(self, model: Model) -> Ints:
        return np.flatnonzero(model.meters.rescaled[model.meters.loaded])


BYPASS = Bypass()
