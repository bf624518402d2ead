"""The factors of the load prior (6): the sizes of unmetered customers, and reactive power where it is not read."""

from ..arrays import Floats
from ..measurement.observations import Observations
from .effect import Block, Effect, Setting
from .jacobian import Jacobian


class UnreadPowers(Effect):
    name, shared_by, of_grid = "Unread powers", "customer or feeder", False

    def start(self, readings: Observations) -> Floats:
        return readings.prior.factors.mean

    def block(self, at: Setting) -> Block:
        prior = at.readings.prior
        features, directions = len(at.sensitivity) + prior.profile, -at.sensitivity[prior.power].T
        return Block(Jacobian.on_features(at.readings.n_features, features, directions, prior.weights), prior.factors)

    def added_powers(self, readings: Observations, values: Floats) -> Floats:
        return readings.prior.mix(values)


UNREAD_POWERS = UnreadPowers()
