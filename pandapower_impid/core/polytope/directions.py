"""Which lines are sampled, and which stay at the Chebyshev centre."""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..identifiability import CONSTANT_POWER_FACTOR, EXTREME_POWER_FACTOR, Identifiability
from ..network.feeder import Feeder
from .pilot import Spread
from .refinement import choices

REACH = 3.0  # standard deviations
COMPANION = 0.2  # the correlation from which a line must be free to let an open one move
SHARP = 1e-3  # relative standard deviation below which an impedance is as good as exact
RULED_OUT = 4.0  # standard deviations


def rivals(feeder: Feeder, ohm: Floats, spread: Spread) -> Bools:
    """(L, K) the types, one of each family, that lie nearest to some impedance within reach of (L, D) `ohm`."""
    distance = np.where(choices(feeder), ((feeder.type_ohm - ohm[:, None]) ** 2).sum(2), np.inf)
    apart = feeder.type_ohm - feeder.type_ohm[np.arange(len(ohm)), distance.argmin(1), None]
    deviation = np.sqrt(np.abs(((apart @ spread.of_lines) * apart).sum(2)))
    return (distance - distance.min(1, keepdims=True)) / 2 <= REACH * deviation


def type_distance(feeder: Feeder, ohm: Floats, spread: Spread, tolerance: float = 1e-6) -> Floats:
    """(L, K) squared standard deviations from (L, D) `ohm` to each type; inf for one that the line may not have."""
    types, lines = feeder.type_ohm, feeder.lines
    own = types**2 * (tolerance**2 + feeder.library.spread**2)
    of_length = lines.length_std[:, None, None, None] ** 2 * types[..., None] * types[..., None, :]
    covariance = spread.of_lines[:, None] + of_length + own[..., None] * np.eye(feeder.n_parts)
    off = ohm[:, None] - types
    return np.where(lines.allowed, (off * np.linalg.solve(covariance, off[..., None])[..., 0]).sum(2), np.inf)


def plausible_types(feeder: Feeder, ohm: Floats, spread: Spread, tolerance: float) -> Bools:
    """(L, K) the types that the readings do not rule out, if a cable has this relative standard deviation."""
    return type_distance(feeder, ohm, spread, tolerance) <= RULED_OUT**2


def free_lines(feeder: Feeder, known: Identifiability, ohm: Floats, unsettled: Bools, spread: Spread) -> Bools:
    """(L,) the lines that the data does not determine, and those whose type the polytope's width leaves open.

    As in the paper, a power factor alone frees no line, as long as the library settles the split into r and x.
    Without an exact length, a type does not settle the impedance.
    """
    blurred = np.einsum("ldd->l", spread.of_lines) > SHARP**2 * (ohm**2).sum(1)
    free = unsettled | (blurred & (feeder.lines.length_std > 0))
    free |= ~np.isin(known.reason, ["", CONSTANT_POWER_FACTOR, EXTREME_POWER_FACTOR])
    unit = spread.root / np.linalg.norm(spread.root, axis=2, keepdims=True)
    correlation = np.tensordot(unit, unit[free], (2, 2))
    return free | (np.abs(correlation) > COMPANION).any((1, 2, 3))


def exchanges(feeder: Feeder, lines: Ints) -> Floats:
    """(lines D, lines D) directions for some lines: first those that keep each chain's sum, then the sums.

    The first kind meets no row of the data and no wall of another chain, which makes a step along it cheap.
    """
    chain = feeder.chain[lines]
    order = np.lexsort((-feeder.lines.km[lines], chain))
    longest = order[np.searchsorted(chain, chain)]
    others = longest != np.arange(len(lines))
    basis = np.eye(len(lines))
    basis[longest[others], others] = -1
    return np.kron(basis[:, np.argsort(~others, kind="stable")], np.eye(feeder.n_parts)).astype(float)
