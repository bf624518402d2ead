"""The score test: how much of a suspected pattern the residuals hold, beside what the impedances can absorb."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from . import thresholds
from .residuals import Residuals
from .series import centred, products, sandwich

MOST_INFLATION = 16.0  # of a score's variance by errors that last; more comes from the mistake itself


@dataclass(frozen=True)
class Scores:
    """(K,) each; all 0 for a pattern that is not worth a look."""

    amount: Floats  # 1 if the pattern is there in full
    sigmas: Floats  # the amount in standard errors, from its scatter between stretches of time
    share: Floats  # of the excess scatter along the pattern's directions that it explains


@dataclass(frozen=True)
class ScoreTest:
    """For K patterns, each a sum of R series times directions over the sensors."""

    residuals: Residuals
    directions: Floats  # (K, R, M)

    @classmethod
    def of_loads(cls, residuals: Residuals) -> "ScoreTest":
        """For errors in each load's active and reactive power."""
        sensitivity = residuals.fit.readings.passed_on(residuals.sensitivity)
        return cls(residuals, -sensitivity.reshape(-1, 2, len(residuals.precision)))

    @cached_property
    def own_power(self) -> Scores:
        """Of a test `of_loads`: the amount is the factor on a load's power, less 1."""
        return self(self.residuals.trusted_power)

    def __call__(self, series: Floats) -> Scores:
        """Of (T, K R) series."""
        residuals, (count, parts, _) = self.residuals, self.directions.shape
        score = products(series, self._pulls).reshape(count, parts).sum(1)
        squares = products(series, series).reshape(count, parts)
        response = (squares * np.diagonal(self._gram, 0, 1, 2)).sum(1)
        scores = Scores(*np.zeros((3, count)))
        at = np.flatnonzero((score**2 > thresholds.LOOK**2 * response) & (response > 0))
        if not len(at):
            return scores

        series, pulls = (centred(a.reshape(-1, count, parts)[:, at]) for a in (series, self._pulls))
        expected = (series.transpose(1, 0, 2) @ self._gram[at]).transpose(1, 0, 2)
        score, response, variance = sandwich((series * pulls).sum(2), (series * expected).sum(2))
        moments = (series.reshape(len(series), -1).T @ residuals.power).reshape(len(at), parts, -1)
        information = np.maximum(response - residuals.absorbed(moments, self._weighted[at]), 1e-6 * response)
        excess = (pulls[..., 0] ** 2).sum(0) / self._gram[at, 0, 0].clip(1e-300) - len(series)
        scores.amount[at] = score / information
        scores.sigmas[at] = score / np.sqrt(information * (variance / response).clip(1, MOST_INFLATION))
        scores.share[at] = score**2 / information / excess.clip(1)
        return scores

    @cached_property
    def _weighted(self) -> Floats:
        return self.directions @ self.residuals.precision

    @cached_property
    def _gram(self) -> Floats:
        return self._weighted @ self.directions.transpose(0, 2, 1)

    @cached_property
    def _pulls(self) -> Floats:
        return self.residuals.weighted @ self.directions.reshape(-1, self.directions.shape[2]).T
