"""Small operations on series with gaps. Time is the first axis."""

import numpy as np

from ..arrays import Bools, Floats
from ..kernels.threads import blocks

WHOLE_VOLT = 1 / 230  # pu


def centred(values: Floats, valid: Bools | None = None) -> Floats:
    """Less the mean over time, and 0 where not `valid`."""
    if valid is None or valid.all():
        return values - values.mean(0)
    values = np.where(valid, values, 0)
    return (values - values.sum(0) / np.maximum(valid.sum(0), 1)) * valid


def unexplained(series: Floats, regressors: Floats, valid: Bools) -> Floats:
    """(K,) the sums of squares that (T, K, R) regressors and a constant leave of (T, K) series, where `valid`."""
    series, regressors = centred(series, valid), centred(regressors, valid[..., None]).transpose(1, 2, 0)
    moments = regressors @ series.T[..., None]
    inverse = np.linalg.pinv(regressors @ regressors.transpose(0, 2, 1), 1e-9, hermitian=True)
    return ((series**2).sum(0) - (moments * (inverse @ moments)).sum((1, 2))).clip(1e-300)


def least_gap(vm_pu: Floats) -> float:
    """The coarsest step that a sensor's readings may be rounded to."""
    return float(np.diff(np.unique(vm_pu[~np.isnan(vm_pu)])).min(initial=WHOLE_VOLT))


def without_holes(residual: Floats, holes: Bools, directions: Floats, precision: Floats, prior: Floats) -> Floats:
    """(T, M) residuals less the best fit of those of the (K, M) directions that are each snapshot's (T, K) holes."""
    weighted, counts, residual = directions @ precision, holes.sum(1), residual.copy()
    gram = weighted @ directions.T
    gram += np.diag(prior + 1e-6 * np.diag(gram).clip(0) + 1e-9 * np.diag(precision).max() * (prior == 0) + 1e-300)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for rows in (alike[block] for block in blocks(len(alike), 128)):
            at = np.nonzero(holes[rows])[1].reshape(-1, count)
            amounts = np.linalg.solve(gram[at[:, :, None], at[:, None]], weighted[at] @ residual[rows, :, None])
            residual[rows] -= (amounts * directions[at]).sum(1)
    return residual
