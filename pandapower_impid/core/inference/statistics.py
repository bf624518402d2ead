"""Sufficient statistics (11): all that the snapshots say about the parameters, in sums that do not grow with time.

The paper's design matrix is never formed.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..arrays import Floats, Ints
from ..kernels.design import design_rows
from ..kernels.threads import blocks
from ..measurement.blocks import Jacobian
from ..measurement.gaps import Cleaned

ROWS_AT_ONCE = 1024


@dataclass
class Statistics:
    gram: Floats  # (F, F) sums of products of the features
    moments: dict[int, Floats]  # (F, M) sums of features times weighted residuals, by stretch of time
    lost: Floats | float  # (N, N) what gaps and spikes take from the normal matrix
    log_likelihood: float

    @classmethod
    def of(cls, features: Floats, cleaned: Cleaned, jacobian: Jacobian, period: Ints) -> "Statistics":
        """Of one block of snapshots with (T, F) features; `period` gives each one's stretch of time, ascending."""
        features = np.where(cleaned.kept[:, None], features, 0)
        edges = np.r_[0, np.flatnonzero(np.diff(period)) + 1, len(period)]
        stretches = map(slice, edges[:-1], edges[1:])
        moments = {int(period[rows.start]): features[rows].T @ cleaned.weighted[rows] for rows in stretches}
        return cls(features.T @ features, moments, _lost(features, cleaned, jacobian), cleaned.log_likelihood)

    def __iadd__(self, other: "Statistics") -> "Statistics":
        self.gram += other.gram
        self.lost += other.lost
        self.log_likelihood += other.log_likelihood
        for period, moments in other.moments.items():
            self.moments[period] = self.moments.get(period, 0) + moments
        return self

    def normal(self, jacobian: Jacobian, precision: Floats) -> Floats:
        """(N, N) J'WJ"""
        return jacobian.normal(self.gram, precision) - self.lost

    def score(self, jacobian: Jacobian) -> Floats:
        """(N,) J'Wr"""
        return jacobian.score(reduce(np.add, self.moments.values()))


def _lost(features: Floats, cleaned: Cleaned, jacobian: Jacobian) -> Floats | float:
    """Row by row, or for a long gap at many meters by one more normal matrix, whichever takes fewer operations."""
    downdates, spans = cleaned.downdates, cleaned.spans
    if not len(spans):
        return 0.0
    total = np.zeros((jacobian.loading.shape[1],) * 2)
    distinct, group, members = np.unique(spans, axis=0, return_inverse=True, return_counts=True)
    group, length = group.ravel(), distinct[:, 1] - distinct[:, 0]
    large = members * length > rows_worth_a_product(jacobian)
    for g in np.flatnonzero(large):
        own, lowered = features[slice(*distinct[g])], downdates[group == g]
        total += jacobian.normal(own.T @ own, lowered.T @ lowered)

    small = np.flatnonzero(~large[group])
    repeats = length[group[small]]
    row = np.repeat(np.arange(len(small)), repeats)
    snapshot = spans[small[row], 0] + np.arange(len(row)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    touched, snapshot = np.unique(snapshot, return_inverse=True)
    series, along = features[touched] @ jacobian.series, downdates[small] @ jacobian.directions
    loading = jacobian.loading.tocsc()
    columns = loading.indptr.astype(np.uint32), loading.indices.astype(np.uint32), loading.data
    for rows in blocks(len(row), ROWS_AT_ONCE):
        design = design_rows(series, snapshot[rows], along, row[rows], *columns)
        total += design.T @ design
    return total


def rows_worth_a_product(jacobian: Jacobian) -> float:
    terms, size = jacobian.loading.shape
    return 2 * (terms / size) ** 2 * (len(jacobian.series) + len(jacobian.directions))
