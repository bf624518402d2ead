"""What the paper's method has to say when it cannot answer, or should not be believed."""

import numpy as np

from ...findings import Finding, ImpidError, listing, refusal
from ..arrays import Bools
from ..network.feeder import Feeder
from .region import Region

MAX_UNKNOWNS = 3000  # the linear programs are dense
MAX_VALUES = 2.5e8  # in the samples of one feeder: 2 GB
DERAILED = 0.1  # the share of the lines that noise must leave open for a warning

_OF_LINES = {
    "held_open": (
        "The readings leave the type of {} open, but free holds them at the Chebyshev centre. Their samples do not "
        "vary, so their probabilities come from least squares. Add them to free, or omit it."
    ),
    "off_library": (
        "The readings put {} several per cent from the nearest type, so the type given may be wrong. Raise "
        "length_std if the lengths are not that exact, set temperature_c, or add missing types."
    ),
    "unknown_flow": (
        "Polytope has no two readings to compare across {}, since an unknown power flows through or past them; the "
        "range given is the library's. Add the missing meters, or use Posterior."
    ),
}


def check_size(feeder: Feeder, n_samples: int) -> None:
    unknowns, where = feeder.n_lines * feeder.n_parts, f"the feeder at bus {feeder.root_bus}"
    if unknowns > MAX_UNKNOWNS:
        message = (
            f"Polytope takes {MAX_UNKNOWNS // feeder.n_parts} loaded lines to a feeder at most, and {where} has "
            f"{feeder.n_lines}. Use Posterior, or join runs of segments into single lines."
        )
        raise refusal("limit_exceeded", message, buses=(feeder.root_bus,))
    if unknowns * n_samples > MAX_VALUES:
        message = f"The samples of {where} would take over 2 GB. Set n_samples to {int(MAX_VALUES / unknowns)} or less."
        raise refusal("limit_exceeded", message, buses=(feeder.root_bus,))


def nothing_to_compare(feeder: Feeder) -> ImpidError:
    message = (
        f"The feeder at bus {feeder.root_bus} has no snapshot with two voltage readings and all the powers that flow "
        "between them, which Polytope needs. Add the missing meters, or use Posterior."
    )
    return refusal("no_readings", message, buses=(feeder.root_bus,))


def empty_polytope(region: Region, least: float, width: float, by_minimax: bool) -> ImpidError:
    """`least` is the minimax residual within the envelope, and `width` what was allowed."""
    feeder, envelope, linear = region.feeder, region.envelope, region.linear
    covariance = region.pilot.spread(linear.noise).of_lines
    deviation = np.sqrt(((envelope.normals @ covariance) * envelope.normals).sum(2))
    beyond = (-envelope.slack(linear.ohm) / deviation).max(1)
    lines = feeder.lines.label[np.argsort(-beyond)[: (beyond > 3).sum()]]
    culprits = f" The readings put {listing('line', lines)} outside the bounds." if len(lines) else ""
    message = (
        f"No impedances within the library's bounds fit the readings of the feeder at bus {feeder.root_bus}: the best "
        f"miss a voltage drop by {least / 2:.1e} pu, and {width / 2:.1e} pu is allowed.{culprits} Add missing types to "
        "the library, check length_km, raise length_std, r_bounds, x_bounds or kappa, or use Posterior."
    )
    message += ' The defaults relinearize=True and error_bound="noise" also help.' if by_minimax else ""
    return refusal("empty_polytope", message, buses=(feeder.root_bus,), lines=tuple(lines))


def noisy_readings(feeder: Feeder, lost: Bools, error_bound: float, relinearized: bool) -> list[Finding]:
    """`lost` are the lines whose type exact readings would have settled."""
    if lost.mean() < DERAILED:
        return []
    remedy = "Use Posterior, which narrows with more readings" if relinearized else "Use relinearize=True, or Posterior"
    message = (
        f"The voltage drops of the feeder at bus {feeder.root_bus} may be off by {error_bound / 2:.1e} pu, which "
        f"leaves the types of {lost.sum()} of its {len(lost)} lines open. A bound on the worst error does not shrink "
        f"with more snapshots. {remedy}."
    )
    return [Finding("noisy_readings", "warning", message, (feeder.root_bus,), tuple(feeder.lines.label[lost]))]


def about_lines(feeder: Feeder, **marked: Bools) -> list[Finding]:
    """A warning for each code in `_OF_LINES` whose (L,) mask marks some line."""
    lines = {code: feeder.lines.label[mask] for code, mask in marked.items() if mask.any()}
    return [
        Finding(code, "warning", _OF_LINES[code].format(listing("line", labels)), lines=tuple(labels))
        for code, labels in lines.items()
    ]
