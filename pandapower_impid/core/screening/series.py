"""Small operations on series with gaps. Time is the first axis."""

import numpy as np

from ..arrays import Bools, Floats

WHOLE_VOLT = 1 / 230  # pu
PERIODS = 32


def centred(values: Floats, valid: Bools | None = None) -> Floats:
    """Less the mean over time, and 0 where not `valid`."""
    if valid is None or valid.all():
        return values - values.mean(0)
    values, gaps = values.copy(), ~valid
    np.copyto(values, 0, where=gaps)
    values -= values.sum(0) / np.maximum(valid.sum(0), 1)
    np.copyto(values, 0, where=gaps)
    return values


def products(left: Floats, right: Floats) -> Floats:
    """(..., K) sums over time, of (..., T, K) series."""
    return np.einsum("...tk,...tk->...k", left, right)


def orthonormal(series: Floats) -> Floats:
    """(R, T, K) series, for each of the K made so in place. One that those before it span becomes 0."""
    least = 1e-9 * products(series, series).max(0)
    for at, each in enumerate(series):
        for earlier in series[:at]:
            each -= earlier * products(earlier, each)
        squares = products(each, each)
        each *= (squares > least) / np.sqrt(squares.clip(1e-300))
    return series


def least_gap(vm_pu: Floats) -> float:
    """The coarsest step that a sensor's readings may be rounded to."""
    return float(np.diff(np.unique(vm_pu[~np.isnan(vm_pu)])).min(initial=WHOLE_VOLT))


def sandwich(pulls: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Of regressions with the (T, ...) products x y and x x: their sums, and the variance of the first.

    That comes from the scatter between stretches of time, which are nearly independent even where errors last.
    """
    starts = np.unique(np.arange(PERIODS) * len(pulls) // PERIODS)
    pulls, weights = np.add.reduceat(pulls, starts), np.add.reduceat(weights, starts)
    score, information = pulls.sum(0), np.maximum(weights.sum(0), 1e-300)
    return score, information, ((pulls - weights * score / information) ** 2).sum(0)


def slope(pulls: Floats, weights: Floats, noise: float = 1.0) -> tuple[float, float]:
    """A regression's slope and its standard error, from the (T,) products x y and x x, and the variance of y."""
    score, information, variance = map(float, sandwich(pulls, weights))
    return score / information, np.sqrt(max(variance, information * noise)) / information
