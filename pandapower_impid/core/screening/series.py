"""Small operations on series with gaps. Time is the first axis."""

import numpy as np

from ..arrays import Bools, Floats

WHOLE_VOLT = 1 / 230  # pu
PERIODS = 32


def centred(values: Floats, valid: Bools | None = None) -> Floats:
    """Less the mean over time, and 0 where not `valid`."""
    if valid is None or valid.all():
        return values - values.mean(0)
    values = np.where(valid, values, 0)
    return np.subtract(values, values.sum(0) / np.maximum(valid.sum(0), 1), out=values, where=valid)


def unexplained(series: Floats, regressors: Floats, valid: Bools) -> Floats:
    """(K,) the sums of squares that (T, K, R) regressors and a constant leave of (T, K) series, where `valid`."""
    series, regressors = centred(series, valid), centred(regressors, valid[..., None]).transpose(1, 2, 0)
    moments = regressors @ series.T[..., None]
    inverse = np.linalg.pinv(regressors @ regressors.transpose(0, 2, 1), 1e-9, hermitian=True)
    return ((series**2).sum(0) - (moments * (inverse @ moments)).sum((1, 2))).clip(1e-300)


def least_gap(vm_pu: Floats) -> float:
    """The coarsest step that a sensor's readings may be rounded to."""
    return float(np.diff(np.unique(vm_pu[~np.isnan(vm_pu)])).min(initial=WHOLE_VOLT))


def by_period(values: Floats) -> Floats:
    """Sums over stretches of time, which are nearly independent even where errors last."""
    return np.add.reduceat(values, np.unique(np.arange(PERIODS) * len(values) // PERIODS))


def slope(pulls: Floats, weights: Floats, noise: float = 1.0) -> tuple[float, float]:
    """A regression's slope and its standard error, from the (T,) products x y and x x, and the variance of y."""
    pulls, weights = by_period(pulls), by_period(weights)
    total = max(weights.sum(), 1e-300)
    value = pulls.sum() / total
    return value, np.sqrt(max(((pulls - value * weights) ** 2).sum(), total * noise)) / total
