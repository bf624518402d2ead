"""The nets that stand for a result's samples in a study, and the range of values over them."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..core.thinning import distinct
from ..findings import refusal
from ..results.data import ResultData
from ..results.samples import SolutionNets

DEFAULT_NETS = 20  # the extremes of 20 samples enclose 19 / 21 of the probability
TAIL = 0.05  # low and high bound 90 % of the weight, as they do in `Result.lines`


def solution_nets(data: ResultData, n: int) -> SolutionNets:
    """All distinct solutions if there are at most `n`, and otherwise those among `n` evenly spaced samples.

    `Result.solution_nets` picks the centres of clusters, whose spread is smaller than that of the samples.
    """
    if not isinstance(n, Integral) or n < 1:
        raise refusal("bad_option", f"n must be a whole number, 1 or more, not {n!r}.")
    points = data.draws.points()
    rows, counts = distinct(points)
    if len(rows) > n:
        spaced = np.arange(n) * len(points) // n
        rows, counts = distinct(points[spaced])
        rows = spaced[rows]
    return SolutionNets(data.writer, data.draws, rows, counts / counts.sum())


def weighted_range(values: Sequence[pd.Series], weights: Floats) -> pd.DataFrame:
    """Mean, low, high, min and max of each row; NaN unless every net has a value for it."""
    table = pd.concat(values, axis=1, sort=False)
    numbers = table.to_numpy(float)
    low, high = weighted_bounds(numbers, np.broadcast_to(weights, numbers.shape))
    columns = {"mean": numbers @ weights, "low": low, "high": high, "min": numbers.min(1), "max": numbers.max(1)}
    return pd.DataFrame(columns, table.index).mask(table.isna().any(axis=1), axis=0)


def weighted_bounds(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The values in each row beyond which lies less than TAIL of its weight; NaN for a row without weight."""
    order = np.argsort(values, axis=1)
    ranked, reached = np.take_along_axis(values, order, 1), np.take_along_axis(weights, order, 1).cumsum(1)
    total, rows = reached[:, -1:], np.arange(len(values))
    low, high = (ranked[rows, (reached >= share * total).argmax(1)] for share in (TAIL - 1e-9, 1 - TAIL + 1e-9))
    return np.where(total[:, 0] > 0, low, np.nan), np.where(total[:, 0] > 0, high, np.nan)
