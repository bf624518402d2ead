"""How well impedances predict days that they were not fitted to, beside a plain regression (29).

Both are judged on the changes from one snapshot to the next, so that no meter's offset or drift counts.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats
from ..effects.jacobian import Jacobian
from ..gaussian import Likelihood
from .fit import Fit

FOLDS = 5  # every fifth day is held out; without five days, every fifth of `PARTS` stretches
PARTS = 10
LEAST_SNAPSHOTS = 50  # ten are then held out
CLEARLY = 1.1  # on real and simulated streets, the ratio of the two errors stays within 0.03 of 1
NEGLIGIBLE = 0.02  # of the changes themselves; the errors of a calculation are all rounding


@dataclass(frozen=True)
class HeldOut:
    """Root mean squares in pu, of each voltage against the others on its phase. NaN if the series is too short."""

    fit: float = np.nan
    regression: float = np.nan
    is_beaten: bool = False  # the regression is clearly better


def held_out(fit: Fit, chain_ohm: Floats) -> HeldOut:
    """Of some (n, D) impedances, with the pull that the held-out days had on them taken back (a one-step jackknife)."""
    model, rows = fit.model, np.flatnonzero(fit.kept)
    if len(rows) < LEAST_SNAPSHOTS:
        return HeldOut()
    unseen = _held_out_rows(model.meters.time[rows])
    test, train = unseen[1:] & unseen[:-1], ~(unseen[1:] | unseen[:-1])
    if not (test.any() and train.any()):
        return HeldOut()
    level, ohm = fit.point.level_pu[rows, 0].mean(1, keepdims=True), chain_ohm.ravel()
    features = np.diff(np.hstack([fit.power[rows] / level, fit.readings.profiles[rows]]), axis=0)
    jacobian = replace(fit.jacobian, directions=model.less_levels(fit.jacobian.directions))
    to_estimate = jacobian.response(np.r_[ohm, fit.step.others.mean(ohm)] - fit.centre)
    # In a gap, the residual is what the other readings suggest
    residual = np.diff(fit.weighted[rows], axis=0) @ model.less_levels(fit.covariance).T - features @ to_estimate
    of_lines = _of_the_first(jacobian, len(ohm))

    def error(step: Floats) -> float:
        return float(np.sqrt(np.mean((residual[test] - features[test] @ of_lines.response(step)) ** 2)))

    precision = fit.precision if fit.by_band is None else fit.by_band.fastest_precision
    pull = jacobian.score(features[test].T @ residual[test] @ precision) / 2  # a change has twice a snapshot's variance
    of_fit = error(-fit.step.influence(pull[None])[0] * FOLDS / (FOLDS - 1))

    own, weight = features[train], np.eye(len(precision)) / max(float(np.mean(residual[train] ** 2)), 1e-300)
    plain = Likelihood(ohm, of_lines.score(own.T @ residual[train] @ weight), of_lines.normal(own.T @ own, weight), 0.0)
    of_regression = error(plain.posterior(fit.prior).mean - ohm)

    changes = np.mean((features[test] @ of_lines.response(ohm)) ** 2)
    clearly = max(CLEARLY, 1 + 3 / np.sqrt(residual[test].size))
    return HeldOut(of_fit, of_regression, of_fit**2 > (clearly * of_regression) ** 2 + NEGLIGIBLE**2 * changes)


def _held_out_rows(time: np.ndarray) -> Bools:
    day = np.unique(time.astype("M8[D]"), return_inverse=True)[1] if time.dtype.kind == "M" else np.zeros(1, int)
    part = day if day[-1] + 1 >= FOLDS else np.arange(len(time)) * PARTS // len(time)
    return part % FOLDS == FOLDS // 2


def _of_the_first(jacobian: Jacobian, count: int) -> Jacobian:
    terms = np.flatnonzero(np.diff((loading := jacobian.loading[:, :count]).indptr))
    return Jacobian(jacobian.series[:, terms], jacobian.directions[:, terms], loading[terms])
