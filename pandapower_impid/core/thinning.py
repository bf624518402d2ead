"""A few samples that stand for all of them: the paper's facility location (26), on true distances."""

import numpy as np
from scipy.spatial.distance import cdist

from .arrays import Floats, Ints

DEFAULT_COUNT = 10
MAX_CANDIDATES = 2000  # the distance matrix is its square


def thin(points: Floats, count: int | None) -> tuple[Ints, Floats]:
    """Up to `count` distinct rows, weightiest first, and the share of all rows that lie nearest to each.

    Rows are picked greedily to minimise the mean distance from a row to its nearest pick.
    """
    points = points[:, np.ptp(points, axis=0) > 0]
    rows, weight = distinct(points)
    pool = _pool(weight, max(MAX_CANDIDATES, count or 0))
    candidates = rows[pool > 0]
    picks = _greedy(cdist(points[candidates], points[candidates]), pool[pool > 0], count or DEFAULT_COUNT)
    return shares(points, candidates[picks])


def distinct(points: Floats) -> tuple[Ints, Floats]:
    """The first of each set of equal rows, and the set's size."""
    if not points.shape[1]:
        return np.zeros(1, int), np.array([float(len(points))])
    keys = np.ascontiguousarray(points).view(np.dtype((np.void, points.itemsize * points.shape[1]))).ravel()
    _, rows, counts = np.unique(keys, return_index=True, return_counts=True)
    return rows, counts.astype(float)


def shares(points: Floats, picks: Ints) -> tuple[Ints, Floats]:
    """The picks, weightiest first, and the share of the rows that lie nearest to each."""
    weight = np.bincount(cdist(points, points[picks]).argmin(1), minlength=len(picks)) / len(points)
    order = np.argsort(-weight, kind="stable")
    return picks[order], weight[order]


def _pool(weight: Floats, most: int) -> Floats:
    """Weights under which at most `most` rows count, by systematic resampling."""
    if len(weight) <= most:
        return weight
    marks = (np.arange(most) + 0.5) * weight.sum() / most
    return np.bincount(np.searchsorted(np.cumsum(weight), marks), minlength=len(weight)).astype(float)


def _greedy(distance: Floats, weight: Floats, count: int) -> list[int]:
    picks: list[int] = []
    nearest = np.full(len(weight), np.inf)
    while len(picks) < count and nearest.any():
        cost = np.minimum(distance, nearest) @ weight
        cost[nearest == 0] = np.inf
        picks.append(int(cost.argmin()))
        nearest = np.minimum(nearest, distance[picks[-1]])
    return picks
