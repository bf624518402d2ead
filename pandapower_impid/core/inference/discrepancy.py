"""Errors that the noise model does not describe, and how they widen the likelihood (17), (18)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bools, Floats, Ints

PERIODS = 64
MIN_PERIODS = 24  # fewer stretches of time say too little about the scatter of a single chain
MIN_DAYS = 5  # and fewer days too little about that of the typical one
LEAST_VARIANCE = 1e-13  # relative to the prior's; an inverse resolves no less
INFORMED = 0.25  # share of its prior variance below which the readings count as having decided a direction


@dataclass(frozen=True)
class Periods:
    """Stretches of time with about equally many snapshots. Several make a day, or several days make one."""

    of_snapshot: Ints  # (T,) ascending
    per_day: int  # 0 if there are too few days, or no dates

    @classmethod
    def of(cls, time: NDArray, kept: Bools) -> "Periods":
        count = min(PERIODS, int(kept.sum()))
        days = int(np.count_nonzero(np.diff(time[kept].astype("M8[D]")))) if time.dtype.kind == "M" else 0
        per_day = count // days if MIN_DAYS <= days <= count // 2 else 0
        count = per_day * days or count
        return cls((np.cumsum(kept) - 1).clip(0) * count // kept.sum(), per_day)


@dataclass(frozen=True)
class Scatter:
    """How the estimates of separate stretches of time scatter, against what the noise model predicts."""

    inflation: float  # of the typical variance
    excess: Floats  # (n D, any) errors, as in `Likelihood.with_errors`, of the chains that scatter even more

    @classmethod
    def of(cls, influence: Floats, per_day: int, covariance: Floats, std: Floats, parts: int) -> "Scatter":
        """The sandwich variance, from each stretch's (periods, n D) pull on the estimate.

        Errors that last, or that grow with the load, make it larger than the model's own. The two are compared along
        each chain's principal directions, since often only one combination of r and x is determined.
        """
        periods, chains = len(influence), np.arange(len(std) // parts)
        scaled = (covariance / np.outer(std, std)).reshape(len(chains), parts, -1)
        variance, axes = np.linalg.eigh(scaled.reshape(len(chains), parts, -1, parts)[chains, :, chains])
        informed = variance < INFORMED
        if periods < MIN_PERIODS or not informed.any():
            return cls(1.0, np.zeros((len(std), 0)))
        along = axes.transpose(0, 2, 1) @ scaled
        expected = np.maximum(variance - (along**2).sum(2), LEAST_VARIANCE)
        pulls = np.einsum("pcd,cde->pce", (influence / std).reshape(periods, -1, parts), axes)
        pulls -= pulls.mean(0)

        def sandwich(sums: Floats) -> Floats:
            return (sums**2).sum(0) * len(sums) / (len(sums) - 1)

        groups = [pulls, *[np.add.reduceat(pulls, np.arange(0, periods, per_day or 1))] * bool(per_day)]
        ratios = [np.median((sandwich(sums) / expected)[informed]) / _median_variance(len(sums)) for sums in groups]
        inflation, found = float(max(*ratios, 1.0)), sandwich(pulls)

        # Where a few stretches carry most of the information, the sandwich is itself uncertain
        by_chance = (1 + 4 * np.sqrt(((pulls**2) ** 2).sum(0) * 2 / 3) / found.clip(1e-150)) ** 1.5
        chain, axis = np.nonzero(informed & (found > by_chance * inflation * expected))
        # An error in one chain comes with errors in its neighbours that keep the well determined sums as they are
        errors = along[chain, axis] / (np.abs(variance) + LEAST_VARIANCE)[chain, axis, None]
        return cls(inflation, errors.T * std[:, None] * np.sqrt((found - inflation * expected)[chain, axis]))


def _median_variance(count: int) -> float:
    """Of a sample of standard normal values, after Wilson and Hilferty."""
    return (1 - 2 / (9 * (count - 1))) ** 3
