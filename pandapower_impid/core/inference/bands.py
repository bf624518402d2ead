"""The series split into time scales, so that each can be weighed by its own noise.

Real errors last: meters drift with heat or are exchanged, and unseen customers keep their habits for hours. Clocks that
differ spoil the fast changes instead. The Haar transform takes differences of neighbours, then of neighbouring means,
and so on. It is orthonormal and the same for all readings, so each of its coefficients obeys the model of a snapshot.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..kernels.threads import blocks

LEAST_COEFFICIENTS = 32  # of a band; they tell each meter's noise within an eighth
OCTAVES = 3  # of a band. The fastest has one, since it holds half of all coefficients


@dataclass(frozen=True)
class Band:
    """Some coefficients, in the order of time."""

    row: Ints  # (n,) the snapshot in the middle of each
    features: Floats  # (n, F)
    residual: Floats  # (n, M)
    missing: Bools  # (n, M + 2 J)

    @classmethod
    def joined(cls, parts: list["Band"]) -> "Band":
        columns = [np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)]
        order = np.argsort(columns[0], kind="stable")
        return cls(*(column[order] for column in columns))

    def moved(self, response: Floats) -> "Band":
        """After a step of the parameters with this (F, M) response."""
        return replace(self, residual=self.residual - self.features @ response)


def has_bands(snapshots: int) -> bool:
    return snapshots >= 2 * LEAST_COEFFICIENTS


def split(series: Band, precision: Floats) -> list[Band]:
    """From the fastest to the slowest, which also holds the means that are left.

    In their gaps, the residuals of the `series` are what the other readings suggest under the (M, M) `precision`.
    """
    means, count, octaves = series, np.ones((len(series.row), 1)), []
    while has_bands(len(count)):
        differences, means, count = _halved(means, count, precision)
        octaves.append(differences)
    slowest = replace(means, features=means.features * count**0.5, residual=means.residual * count**0.5)
    slower = [*octaves[1:], slowest]
    return [octaves[0], *map(Band.joined, (slower[some] for some in blocks(len(slower), OCTAVES)))]


def _halved(means: Band, count: Floats, precision: Floats) -> tuple[Band, Band, Floats]:
    """The differences of pairs among some means of (n, 1) snapshots; the pairs' means; and their counts.

    A reading that one of a pair lacks is missing from the difference. For the mean, a voltage is taken to depart from
    the other readings as far as it does in the partner. An odd one out goes on as it is.
    """
    paired, sensors = len(count) // 2 * 2, len(precision)
    early, late, odd = slice(0, paired, 2), slice(1, paired, 2), slice(paired, None)
    both, residual = count[early] + count[late], means.residual.copy()
    for own, partner in ((early, late), (late, early)):
        lacks = means.missing[own, :sensors] & ~means.missing[partner, :sensors]
        some = np.flatnonzero(lacks.any(1))
        departure = means.residual[partner][some] @ precision / np.diag(precision).clip(1e-9 * precision.max())
        residual[own][some] += lacks[some] * departure

    def difference(values: Floats) -> Floats:
        return (values[late] - values[early]) * np.sqrt(count[early] * count[late] / both)

    def mean(values: Floats) -> Floats:
        return np.vstack([values[early] + (values[late] - values[early]) * (count[late] / both), values[odd]])

    row, missing = (means.row[early] + means.row[late]) // 2, means.missing
    differences = Band(row, difference(means.features), difference(residual), missing[early] | missing[late])
    lacking = np.vstack([missing[early] & missing[late], missing[odd]])
    halved = Band(np.r_[row, means.row[odd]], mean(means.features), mean(residual), lacking)
    return differences, halved, np.vstack([both, count[odd]])
