"""Sufficient statistics: all that the snapshots say about impedances and gains, in sums that do not grow with time.

With flows F (time by chain) and paths A, the normal matrix is (F'F) * (A'WA), elementwise, so the paper's design
matrix is never formed. The unknowns are the n D chain impedances and then the M gains.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Floats, Ints
from ..kernels.threads import blocks
from .residuals import Cleaned

ROWS_WORTH_A_PRODUCT = 300  # gaps with more snapshots times readings than this are summed elementwise too
ROWS_AT_ONCE = 2048


@dataclass
class Statistics:
    normal: Floats  # (n D + M, n D + M) J'WJ
    scores: Floats  # (periods, n D + M) J'Wr of each stretch of time

    def __iadd__(self, other: "Statistics") -> "Statistics":
        self.normal += other.normal
        self.scores += other.scores
        return self


def block_statistics(
    flows: Floats, paths: Floats, precision: Floats, cleaned: Cleaned, period: Ints, periods: int
) -> Statistics:
    """Of one block's (T, P, n, D) flows; `period` gives each snapshot's stretch of time."""
    if not cleaned.kept.all():
        flows = np.where(cleaned.kept[:, None, None, None], flows, 0)
    sensors, size = len(paths), flows[0, 0].size
    by_sensor = paths.reshape(sensors, -1)
    weighted_paths = (precision @ by_sensor).reshape(paths.shape)

    impedances = normal_matrix(flows, paths, weighted_paths)
    cross = np.einsum("pcd,mpc->cdm", flows.sum(0), weighted_paths).reshape(size, sensors)
    if len(cleaned.lowerings):
        along = (cleaned.lowerings @ by_sensor).reshape(-1, *paths.shape[1:])
        impedances -= _gap_products(flows, along, cleaned.spans)
        before = np.concatenate([np.zeros_like(flows[:1]), np.cumsum(flows, 0)])
        for rows in blocks(len(along), ROWS_AT_ONCE):
            summed = before[cleaned.spans[rows, 1]] - before[cleaned.spans[rows, 0]]
            cross -= _through(summed, along[rows]).T @ cleaned.lowerings[rows]
    gains = cleaned.kept.sum() * precision - cleaned.lowered

    pulls = -_through(flows, (cleaned.weighted @ by_sensor).reshape(flows.shape[:3]))
    member = (period == np.arange(periods)[:, None]).astype(float)
    scores = np.hstack([member @ pulls, member @ cleaned.weighted])
    return Statistics(np.block([[impedances, -cross], [-cross.T, gains]]), scores)


def _through(flows: Floats, weights: Floats) -> Floats:
    """(rows, n D) flows summed over the phases with (rows, P, n) weights."""
    total = flows[:, 0] * weights[:, 0, :, None]
    for phase in range(1, flows.shape[1]):
        total += flows[:, phase] * weights[:, phase, :, None]
    return total.reshape(len(flows), -1)


def normal_matrix(flows: Floats, left: Floats, right: Floats) -> Floats:
    """(n D, n D) the sum over pairs of phases of (F'F) * (left' right), which must be symmetric."""
    count, phases, chains, parts = flows.shape
    total = np.zeros((chains * parts, chains * parts))
    by_phase = [np.ascontiguousarray(flows[:, phase]).reshape(count, -1) for phase in range(phases)]
    for a, b in combinations_with_replacement(range(phases), 2):
        coupling = left[:, a].T @ right[:, b]
        term = by_phase[a].T @ by_phase[b]
        term.reshape(chains, parts, -1)[...] *= np.repeat(coupling, parts, axis=1)[:, None]
        total += term if a == b else term + term.T
    return total


def _gap_products(flows: Floats, along: Floats, spans: Ints) -> Floats:
    """(n D, n D) what the gaps take from the normal matrix, given each lowering's (P, n) weight on the chains."""
    total = np.zeros((flows[0, 0].size,) * 2)
    distinct, group, members = np.unique(spans, axis=0, return_inverse=True, return_counts=True)
    group, length = group.ravel(), distinct[:, 1] - distinct[:, 0]
    large = (members > 1) & (members * length > ROWS_WORTH_A_PRODUCT * flows.shape[1] ** 2)
    for g in np.flatnonzero(large):
        total += normal_matrix(flows[slice(*distinct[g])], along[group == g], along[group == g])

    small = np.flatnonzero(~large[group])
    repeats = length[group[small]]
    row = np.repeat(small, repeats)
    snapshot = spans[row, 0] + np.arange(len(row)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    for rows in blocks(len(row), ROWS_AT_ONCE):
        stacked = _through(flows[snapshot[rows]], along[row[rows]])
        total += stacked.T @ stacked
    return total
