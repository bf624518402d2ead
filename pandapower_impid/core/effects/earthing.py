"""The conductance of each customer's earth electrode, which relieves the neutral (5)."""

import numpy as np
from scipy import sparse

from ..arrays import Complexes, Floats
from ..gaussian import Gaussian
from ..measurement.model import Model
from ..measurement.observations import Observations
from ..network.earthing import Neutral
from .effect import Block, Effect, Network, Setting
from .jacobian import Jacobian

PRIOR = Gaussian(np.array([0.02]), np.array([0.05]))  # siemens a customer: none, or electrodes of 5 to 100 ohm
LEAST_SIEMENS = 1e-3  # an electrode of over a kilo-ohm is none


class Earthing(Effect):
    name, shared_by, of_grid = "Earthing", "feeder", True
    limits = (0.0, 0.25)  # a foundation electrode of 4 ohm at every house

    def start(self, readings: Observations) -> Floats:
        """With sensors on one phase only, it cannot be told from the neutral, and stays a part of that."""
        model = readings.model
        return PRIOR.mean[: int(model.feeder.has_neutral and model.sensor_terminals.share.any(0).sum() > 1)]

    def block(self, at: Setting) -> Block:
        assert at.neutral is not None
        rise = _rise(at.readings.model, at.neutral.relief_slope)
        loading = sparse.csr_array(np.ones((len(rise), 1)))
        return Block(Jacobian.on_features(at.readings.n_features, np.arange(len(rise)), rise.T, loading), PRIOR)

    def added_voltages(self, at: Network, values: Floats) -> Floats:
        assert at.neutral is not None
        return np.pad(_rise(at.readings.model, at.neutral.relief), ((0, at.readings.profiles.shape[1]), (0, 0)))

    def neutral(self, model: Model, chain_ohm: Floats, values: Floats) -> Neutral:
        return Neutral.of(model.feeder, chain_ohm, model.customers_at, float(values[0]))


EARTHING = Earthing()


def electrode_ohm(siemens: Floats | None) -> float:
    """From samples. NaN unless it shows by three deviations; samples that do not differ were held at the prior."""
    if siemens is None or not LEAST_SIEMENS * 1e-9 < 3 * siemens.std() < siemens.mean() > LEAST_SIEMENS:
        return np.nan
    return 1 / siemens.mean()


def _rise(model: Model, relief: Complexes) -> Floats:
    """(2 J, M) what an (n + 1, n + 1) relief of the neutral adds to the voltages, per MW and Mvar."""
    sensors, loads = model.sensor_terminals.node, model.load_terminals.node
    return model.per_power(model.through_neutral((relief[sensors] - relief[model.feeder.anchor[sensors]])[:, loads]))
