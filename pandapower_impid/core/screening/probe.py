"""Score tests: how much of a suspected pattern the residuals hold, once the impedances have absorbed what they can."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..measurement.observations import GAP_WIDTH
from .series import centred
from .sketch import Sketch

WORTH_A_LOOK = 3.0  # standard errors
MOST_INFLATION = 16.0  # of a score's variance by errors that last; more comes from the mistake itself


@dataclass(frozen=True)
class Scores:
    """(K,) how much of each pattern the residuals hold."""

    amount: Floats  # 1 if the pattern is there in full
    sigmas: Floats  # the amount in standard errors
    share: Floats  # of the excess scatter along the pattern's direction that it explains


@dataclass(frozen=True)
class Probe:
    """Score tests for K patterns in the residuals, each a sum of R series times directions over the sensors."""

    sketch: Sketch
    directions: Floats  # (K, R, M)

    @classmethod
    def of_loads(cls, sketch: Sketch) -> "Probe":
        """For errors in each load's active and reactive power."""
        return cls(sketch, -sketch.sensitivity.reshape(-1, 2, len(sketch.precision)))

    @cached_property
    def own_power(self) -> Scores:
        """Of a probe `of_loads`: the amount is the factor on a load's power, less 1."""
        return self.test(self.sketch.trusted_power)

    def test(self, series: Floats) -> Scores:
        """Of (T, K R) series."""
        sketch, (count, parts, _) = self.sketch, self.directions.shape
        score = np.einsum("tk,tk->k", series, self._pulls).reshape(count, parts).sum(1)
        squares = np.einsum("tk,tk->k", series, series).reshape(count, parts)
        response = (squares * np.diagonal(self._gram, 0, 1, 2)).sum(1)
        scores = Scores(*np.zeros((3, count)))
        at = np.flatnonzero((score**2 > WORTH_A_LOOK**2 * response) & (response > 0))
        if not len(at):
            return scores

        series, pulls = (centred(a.reshape(-1, count, parts)[:, at]) for a in (series, self._pulls))
        score, response = score[at], np.einsum("tkr,tks,krs->k", series, series, self._gram[at]).clip(1e-300)
        left = pulls - np.einsum("tkr,krs->tks", series, self._gram[at]) * (score / response)[:, None]
        inflation = (sketch.by_period((left * series).sum(2)) ** 2).sum(0) / response
        retained, squares = self._retained(at), (series**2).sum(2)
        information = np.maximum(response - sketch.absorbed(series, self._weighted[at]), 1e-6 * response)
        information *= ((retained * squares).sum(0) / squares.sum(0)).clip(0.1)
        excess = (pulls[..., 0] ** 2).sum(0) / self._gram[at, 0, 0].clip(1e-300) - retained.sum(0)
        scores.amount[at] = score / information
        scores.sigmas[at] = score / np.sqrt(information * inflation.clip(1, MOST_INFLATION))
        scores.share[at] = score**2 / information / excess.clip(1)
        return scores

    def _retained(self, at: Ints) -> Floats:
        """(T, at) the share of a snapshot's information that is not spent on estimating its missing powers."""
        sketch, readings = self.sketch, self.sketch.fit.readings
        gaps = ~sketch.read[:, ::2] & ~readings.unread[::2]
        loads = sketch.fitted[::2]
        own = (loads @ sketch.precision * loads).sum(1) + (GAP_WIDTH * readings.size[::2]) ** -2
        overlap = (loads @ self._weighted[at, 0].T) ** 2 / np.outer(own, self._gram[at, 0, 0]).clip(1e-300)
        return np.exp(gaps @ np.log1p(-overlap.clip(max=0.999)))

    @cached_property
    def _weighted(self) -> Floats:
        return self.directions @ self.sketch.precision

    @cached_property
    def _gram(self) -> Floats:
        return self._weighted @ self.directions.transpose(0, 2, 1)

    @cached_property
    def _pulls(self) -> Floats:
        return self.sketch.weighted @ self.directions.reshape(-1, self.directions.shape[2]).T
