"""What a method says of one feeder."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..findings import Finding
from .arrays import Floats, Ints
from .inference.fit import Fit
from .network.feeder import Feeder

IDENTIFIED = 0.95  # the probability from which a type counts as identified
PRIOR_ONLY = "prior only"  # the reason why a line that reaches it is ambiguous all the same
POOR_FIT = "poor fit"  # likewise, on a feeder whose verdict is not sound
WRONG_LENGTH = "wrong length"  # likewise


@dataclass(frozen=True)
class Estimate:
    """Equally weighted samples of a feeder's lines, and their summary. Impedances are at operating temperature."""

    types: Ints  # (samples, L) int16, NO_TYPE outside the library
    ohm: Floats  # (samples, L, D)
    probability: Floats  # (L, K); what a row lacks to 1 is a cable outside the library
    best_types: Ints  # (L,) the most probable joint assignment
    mean_ohm: Floats  # (L, D)
    low_ohm: Floats  # (L, D)
    high_ohm: Floats  # (L, D)
    findings: tuple[Finding, ...] = ()
    figures: Mapping[str, float | str] = field(default_factory=dict)  # each becomes a column of `Result.feeders`
    connection_ohm: Floats | float = 0.0  # (L,) at the far end of each line; only `ohm` includes it
    meters: dict[str, Floats] = field(default_factory=dict)  # (C,) each; they become columns of `Result.meters`
    strained: bool = False  # the types fit only with a factor on all lines that no soil or slack gives
    fit: Fit | None = None  # the method's last one, if it has fitted again; `solve` drops it

    def chain_ohm(self, feeder: Feeder) -> Floats:
        """(n, D) as the customers see them."""
        return feeder.chain_ohm(self.mean_ohm + np.reshape(self.connection_ohm, (-1, 1)) * feeder.in_series)
