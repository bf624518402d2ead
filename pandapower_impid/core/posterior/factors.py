"""What all lines of a feeder have in common (19): one factor on their resistances, and one on their lengths.

Two more only seem to change them: what all powers are off by together, and what meters on different clocks miss of
each other's loads. A fifth is the error in the usual resistance of a connection.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..gaussian import Conditional, Likelihood
from ..inference.fit import Fit
from ..measurement.model import Model
from ..network.feeder import IN_THE_DROP, MAPPED_LENGTH_STD
from .prior import ConnectionPrior

RESISTANCE_STD = 0.04  # 0 to 40 degrees C are two standard deviations either side of the data sheet's 20
MOST_SLACK_STD = 0.03  # cables are laid with a few per cent of slack, and a map shows neither that nor the risers
MOST_SIGMAS = 7.0  # of any factor; for the resistances, that is a conductor at 90 degrees C
STRATUM, STRATA = 0.4, np.array([0, -0.8, 0.8, -1.6, 1.6, 0])  # a width and centres that cover two standard deviations
SLACK_SHARE = 0.6  # of `length_std`, so that the default of 5 % gives the above, and exact lengths have none


@dataclass(frozen=True)
class FeederFactors:
    """The five factors, integrated out of the likelihood."""

    likelihood: Likelihood  # of the chains' impedances as the library and the map give them
    _given: Conditional
    _effect: Floats  # (5, L, D) ohm per standard deviation
    _std: Floats  # (2,) of the real ones
    _whole: Likelihood  # of the impedances as they seem
    _errors: Floats  # (n D, 5) the effect by chain

    @classmethod
    def of(
        cls, fit: Fit, likelihood: Likelihood, listed: Floats, resistance_std: float, connections: ConnectionPrior
    ) -> "FeederFactors":
        """Linearised at the (L, D) impedances that are `listed` for the likely types.

        Not at the fitted ones: a factor on those would also shrink the lengths' errors, and so always pay.
        """
        feeder = fit.model.feeder
        # Lengths that are guessed tend to be off alike
        std = feeder.lines.length_std
        slack = np.maximum(np.minimum(SLACK_SHARE * std, MOST_SLACK_STD), SLACK_SHARE * (std - MAPPED_LENGTH_STD))
        real = np.array([resistance_std * feeder.in_series * listed, slack[:, None] * listed])
        # An unknown length takes up the change in size, which would otherwise be learned from its guess
        size = np.where(feeder.lines.unknown_length & listed.any(1), listed @ IN_THE_DROP[: feeder.n_parts], np.inf)
        real -= (real @ IN_THE_DROP[: feeder.n_parts] / size)[:, :, None] * listed
        before_meters = np.zeros_like(listed)
        before_meters[feeder.first_line[connections.services + 1] - 1] = connections.common_std * feeder.in_series
        effect = np.array([*real, fit.scale_std * listed, _by_clocks(fit.model, listed), before_meters])
        errors = np.column_stack([(feeder.chain_ohm(own) - feeder.fixed_ohm).ravel() for own in effect])
        stds = np.array([resistance_std, slack.max()])
        return cls(*likelihood.with_errors(errors), effect, stds, likelihood, errors)

    @property
    def directions(self) -> Floats:
        """(any, n D) in which the factors move the chains."""
        return np.ascontiguousarray(self._errors.T[self._errors.any(0)])

    def strata(self) -> tuple[Likelihood, Floats, Floats]:
        """The likelihood under a narrow prior on the resistances' scale, (K, n D) shifts of that, and their log prior.

        The library's types are often a constant ratio apart, so the posterior has a mode for each such shift of all.
        A sampler that leaves the scale open at first ends in any of them.
        """
        scale = np.einsum("il,l->i", self._effect[:, :, 0], self._effect[:3, :, 0].sum(0)) * [1, 1, 1, 0, 0]
        scale /= np.linalg.norm(scale) or 1
        narrow = self._errors @ (np.eye(len(scale)) - (1 - STRATUM) * np.outer(scale, scale))
        return self._whole.marginalised(narrow), np.outer(STRATA, self._errors @ scale), -(STRATA**2) / 2

    def draw(self, chain_ohm: Floats, rng: np.random.Generator) -> Floats:
        """(samples, 5) amounts, in standard deviations, for (samples, n D) impedances."""
        return self._given.draw(chain_ohm, rng)

    def added(self, amount: Floats) -> Floats:
        """(..., L, D) ohm, by the first so many factors as there are (..., any) amounts."""
        return np.tensordot(amount, self._effect[: amount.shape[-1]], 1)

    def before_meters(self, amount: Floats) -> Floats:
        """(samples, L) ohm that the last factor adds to the connections."""
        return np.outer(amount[:, -1], self._effect[-1, :, 0])

    def is_strained(self, amount: Floats) -> bool:
        return bool(np.abs(amount.mean(0)).max() > MOST_SIGMAS)

    def figures(self, amount: Floats) -> dict[str, float]:
        resistance, length = 1 + amount.mean(0)[:2] * self._std
        return {"resistance_factor": resistance, "length_factor": length}


def _by_clocks(model: Model, listed: Floats) -> Floats:
    """(L, D) A meter sees all of its own load and less of the others', so shared lines seem to lose to its service."""
    feeder, nodes = model.feeder, model.meters.node
    if not (apart := np.nan_to_num(model.meters.apart)).any():
        return 0 * listed
    effect = -listed
    ends = np.setdiff1d(nodes[model.meters.loaded], feeder.upstream)
    ends = ends[feeder.first_line[ends] > feeder.first_line[ends - 1]]
    effect[feeder.first_line[ends] - 1] += feeder.path[ends] @ feeder.chain_ohm(listed)
    return np.median(apart[apart > 0]) * effect
