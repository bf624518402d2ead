"""What a method says of one feeder."""

from dataclasses import dataclass, field

from ..findings import Finding
from .arrays import Floats, Ints
from .inference.fit import Fit

IDENTIFIED = 0.95  # the probability from which a type counts as identified
PRIOR_ONLY = "prior only"  # the reason why a line that reaches it is ambiguous all the same
POOR_FIT = "poor fit"  # likewise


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
    figures: dict[str, float] = field(default_factory=dict)  # of the fit; each becomes a column of `Result.feeders`
    connection_ohm: Floats | float = 0.0  # (L,) at the far end of each line; only `ohm` includes it
    meters: dict[str, Floats] = field(default_factory=dict)  # (C,) each; they become columns of `Result.meters`
    fit: Fit | None = None  # the method's last one, if it has fitted again; `solve` drops it
