"""Voltages that were read behind a transformer, whose R and X may not be as the net states them.

Such an error looks much like a line that feeds only that station.
"""

import numpy as np

from ..arrays import Floats
from ..gaussian import Gaussian
from ..measurement.model import Model
from ..measurement.observations import Observations
from .effect import Block, Effect, Network, Setting, Spread
from .jacobian import Jacobian

# IEC 60076-1 allows 10 % on the impedance, and the rated resistance is that of a hot winding. The net may also hold the
# data of the next size of transformer.
SPREAD = Spread(0.03, 0.12, most=0.9)


class TransformerDrops(Effect):
    name, shared_by, of_grid = "Transformers' drops", "transformer", False

    def start(self, readings: Observations) -> Floats:
        return np.zeros(len(_own_drops(readings.model)[0]))

    def block(self, at: Setting) -> Block:
        jacobian = _jacobian(at.readings)
        return Block(jacobian, Gaussian(*np.zeros((2, jacobian.loading.shape[1]))), SPREAD)

    def added_voltages(self, at: Network, values: Floats) -> Floats:
        return _jacobian(at.readings).response(values)


TRANSFORMER_DROPS = TransformerDrops()


def _jacobian(readings: Observations) -> Jacobian:
    return Jacobian.on_features(readings.n_features, *_own_drops(readings.model))


def _own_drops(model: Model) -> tuple[np.ndarray, Floats]:
    """The powers that pass through a transformer with a sensor behind it, and (M, those) their drops in it."""
    drop = (model.meters.own_drop * model.meters.loaded)[model.sensors]
    (sensors,) = np.nonzero(drop)
    powers = (2 * model.load_of[model.sensors[sensors], None] + np.arange(2)).ravel()
    return powers, np.eye(len(drop))[:, sensors].repeat(2, 1) * drop[sensors].view(float)
