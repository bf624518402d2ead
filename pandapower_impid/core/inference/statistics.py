"""Sufficient statistics (11): all that the snapshots say about the parameters, in sums that do not grow with time.

The paper's design matrix is never formed.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..arrays import Floats, Ints
from ..effects.jacobian import Jacobian
from ..kernels.design import design_rows
from ..kernels.device import array_module, to_device, to_host
from ..kernels.threads import blocks
from ..measurement.weights import Cleaned

ROWS_AT_ONCE = 4096  # they fill a GPU, and their product takes it a fraction of a second


@dataclass
class Statistics:
    gram: Floats  # (F, F) sums of products of the features
    moments: dict[int, Floats]  # (F, M) sums of features times weighted residuals, by stretch of time
    lost: Floats | float  # (N, N) what gaps and spikes take from the normal matrix
    log_likelihood: float

    @classmethod
    def of(
        cls,
        features: Floats,
        cleaned: Cleaned,
        jacobian: Jacobian,
        period: Ints,
        counted: tuple[Floats, Cleaned | None] | None = None,
    ) -> "Statistics":
        """Of one batch, whose (T, F) features are 0 where it is not kept. `period` is each one's stretch of time.

        The normal matrix may be `counted` from other features and gaps; see `BriefGaps.rest`.
        """
        edges = np.r_[0, np.flatnonzero(np.diff(period)) + 1, len(period)].tolist()
        sums = [features[rows].T @ cleaned.weighted[rows] for rows in map(slice, edges[:-1], edges[1:])]
        moments = dict(zip(period[edges[:-1]].tolist(), to_host(array_module(cleaned.device).stack(sums)), strict=True))
        features, gaps = counted or (features, cleaned)
        lost = 0.0 if gaps is None else _lost(features, gaps, jacobian)
        return cls(to_host(features.T @ features), moments, lost, cleaned.log_likelihood)

    def __iadd__(self, other: "Statistics") -> "Statistics":
        self.gram += other.gram
        self.lost += other.lost
        self.log_likelihood += other.log_likelihood
        for period, moments in other.moments.items():
            self.moments[period] = self.moments.get(period, 0) + moments
        return self

    def normal(self, jacobian: Jacobian, precision: Floats) -> Floats:
        """(N, N) J'WJ"""
        normal = jacobian.normal(self.gram, precision)
        normal -= self.lost
        return normal

    def score(self, jacobian: Jacobian) -> Floats:
        """(N,) J'Wr"""
        return jacobian.score(reduce(np.add, self.moments.values()))


def _lost(features: Floats, cleaned: Cleaned, jacobian: Jacobian) -> Floats | float:
    """Row by row, or for a long gap at many meters by one more normal matrix, whichever takes fewer operations."""
    downdates, spans = cleaned.downdates, cleaned.spans
    if not len(spans):
        return 0.0
    distinct, group, members = np.unique(spans, axis=0, return_inverse=True, return_counts=True)
    group, length = group.ravel(), distinct[:, 1] - distinct[:, 0]
    large = members * length > rows_worth_a_product(jacobian)
    total = _by_rows(features, cleaned, np.flatnonzero(~large[group]), jacobian)
    for g in np.flatnonzero(large):
        own = features[slice(*distinct[g].tolist())]
        lowered = downdates[to_device(np.flatnonzero(group == g), cleaned.device)]
        total += jacobian.normal(to_host(own.T @ own), to_host(lowered.T @ lowered))
    return total


def _by_rows(features: Floats, cleaned: Cleaned, which: Ints, jacobian: Jacobian) -> Floats:
    """(N, N) from a row of the design matrix for each of some downdates, in each snapshot of its span."""
    device, xp, (first, end) = cleaned.device, array_module(cleaned.device), cleaned.spans[which].T
    downdate = np.repeat(np.arange(len(which)), end - first)
    time = (end - np.cumsum(end - first))[downdate] + np.arange(len(downdate))
    counts = cleaned.kept[time]
    touched, snapshot = np.unique(time[counts], return_inverse=True)
    series = features[xp.asarray(touched)] @ xp.asarray(jacobian.series)
    along = cleaned.downdates[xp.asarray(which)] @ xp.asarray(jacobian.directions)
    loading, snapshot, downdate = jacobian.loading.tocsc(), xp.asarray(snapshot), xp.asarray(downdate[counts])
    columns = xp.asarray(loading.indptr, np.uint32), xp.asarray(loading.indices, np.uint32), xp.asarray(loading.data)
    total = xp.zeros((loading.shape[1],) * 2)
    for rows in blocks(len(downdate), ROWS_AT_ONCE):
        design = xp.empty((rows.stop - rows.start, len(total)))
        design_rows.run(len(design), series, snapshot[rows], along, downdate[rows], *columns, design, device=device)
        total += design.T @ design
    return to_host(total)


def rows_worth_a_product(jacobian: Jacobian) -> float:
    terms, size = jacobian.loading.shape
    return 2 * (terms / size) ** 2 * (len(jacobian.series) + len(jacobian.directions))
