"""A meter's voltage reading drifts as its own current warms it.

Drift with the weather or with age does not follow the load, and the slow bands of the noise carry it. This drift does,
and would pass for a resistance of the service. It differs from one in that it grows with the square of the current and
outlasts it.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...findings import Finding
from ..arrays import Floats
from ..gaussian import Gaussian
from ..measurement.model import Model
from ..measurement.observations import Observations
from .effect import Block, Effect, Network, Setting, Spread
from .jacobian import Jacobian

if TYPE_CHECKING:
    from ..inference.fit import Fit

# Relative, at a lasting `WARM_MW`. IEC 62053-21 allows a meter of class 1 to move by 0.7 % as it warms at full current.
SPREAD = Spread(2e-4, 3e-3, most=0.01)
SIGMAS = 5.0  # of the score test


class Drift(Effect):
    name, shared_by, of_grid = "Drift with the meter's own heat", "sensor", False

    def start(self, readings: Observations) -> Floats:
        return np.zeros(readings.model.meters.drifts[readings.model.sensors].sum())

    def block(self, at: Setting) -> Block:
        jacobian = _jacobian(at.readings)
        return Block(jacobian, Gaussian(*np.zeros((2, jacobian.loading.shape[1]))), SPREAD)

    def added_voltages(self, at: Network, values: Floats) -> Floats:
        return _jacobian(at.readings).response(values)

    def review(self, fit: "Fit") -> tuple[Model, list[Finding]]:
        """It costs a feature for each meter, so it is fitted only where the residuals show it."""
        model, meters = fit.model, fit.model.meters
        (sensors,) = np.nonzero((meters.of_customers & ~np.isnan(meters.p_mw).all(0))[model.sensors])
        if meters.time.dtype.kind != "M" or fit.is_exact or not len(sensors):
            return model, []
        columns = model.sensors[sensors]
        series = np.array([model.heat(columns), fit.power[:, 2 * model.load_of[columns]], fit.weighted[:, sensors]])
        if _sigmas(*series - series.mean(1, keepdims=True)) < SIGMAS:
            return model, []
        return replace(model, meters=replace(meters, drifts=np.isin(np.arange(len(meters.bus)), columns))), []


DRIFT = Drift()


def _sigmas(heat: Floats, power: Floats, pull: Floats) -> float:
    """How clearly some sensors' weighted residuals follow their heat beyond their power, from (T, sensors) series."""
    scores = pull * (heat - power * (heat * power).sum(0) / (power**2).sum(0).clip(1e-300))
    squared = scores.sum(0) ** 2 / (scores**2).sum(0).clip(1e-300)
    return float((squared - 1).sum() / np.sqrt(2 * len(squared)))


def _jacobian(readings: Observations) -> Jacobian:
    drifts = readings.model.meters.drifts[readings.model.sensors]
    features = readings.power.shape[1] + readings.prior.profiles.shape[1] + np.arange(drifts.sum())
    return Jacobian.on_features(readings.n_features, features, np.eye(len(drifts))[:, drifts])
