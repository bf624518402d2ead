"""What all lines of a feeder have in common (19): one factor on their resistances, and one on their lengths."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..inference.gaussian import Conditional, Likelihood
from ..network.feeder import IN_THE_DROP, Feeder

RESISTANCE_STD = 0.04  # 0 to 40 degrees C are two standard deviations either side of the data sheet's 20
MOST_SLACK_STD = 0.03  # cables are laid with a few per cent of slack, and a map shows neither that nor the risers
SLACK_SHARE = 0.6  # of `length_std`, so that the default of 5 % gives the above, and exact lengths have none


@dataclass(frozen=True)
class FeederFactors:
    """The two factors, linearised at some line impedances and integrated out of the likelihood."""

    likelihood: Likelihood  # of the chains' impedances as the library and the map give them
    _given: Conditional
    _effect: Floats  # (2, L, D) ohm per standard deviation
    _std: Floats  # (2,)

    @classmethod
    def of(cls, feeder: Feeder, likelihood: Likelihood, line_ohm: Floats, resistance_std: float) -> "FeederFactors":
        slack = np.minimum(SLACK_SHARE * feeder.lines.length_std, MOST_SLACK_STD)
        is_resistance = np.arange(feeder.n_parts) % 2 == 0
        effect = np.array([resistance_std * is_resistance * line_ohm, slack[:, None] * line_ohm])
        # An unknown length takes up the change in size, which would otherwise be learned from its guess
        drop = IN_THE_DROP[: feeder.n_parts]
        effect -= (effect @ drop / np.where(feeder.lines.unknown_length, line_ohm @ drop, np.inf))[
            :, :, None
        ] * line_ohm
        errors = np.column_stack([(feeder.chain_ohm(own) - feeder.fixed_ohm).ravel() for own in effect])
        return cls(*likelihood.with_errors(errors), effect, np.array([resistance_std, slack.max()]))

    def draw(self, chain_ohm: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """For (samples, n D) impedances: (samples, 2) factors, and the (samples, L, D) ohms that they add."""
        amount = self._given.draw(chain_ohm, rng)
        return 1 + amount * self._std, np.tensordot(amount, self._effect, 1)
