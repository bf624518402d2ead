"""The step of a round in which each band of time scales counts by the noise that is learned for it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd

import numpy as np

from ..arrays import Floats, Ints
from ..effects.jacobian import Jacobian
from ..gaussian import Likelihood
from ..kernels.threads import thread_map
from ..measurement.gaps import Gaps
from ..measurement.noise import Known, Noise, learn_noise, mean_scatter, with_remainder
from ..measurement.weights import Cleaned, Weights
from .bands import Band
from .brief_gaps import BriefGaps
from .coupling import coupling_error, widening
from .statistics import Statistics
from .step import Step

PASSES = 3  # a fourth moves the estimate of real households by under a standard error


@dataclass(frozen=True)
class BandNoise:
    each: list[Noise]  # from the fastest band to the slowest
    coupling_error: float  # pu/MW
    widened: list[Noise]  # by that
    fastest_precision: Floats  # (M, M) likewise


@dataclass(frozen=True)
class Weighing:
    """What all bands share."""

    weights: Weights  # of a single snapshot
    known: Known
    floor: Floats  # (M,) pu, of the voltages' noise
    fitted: float  # the share of the residuals' squares that the parameters have taken up
    jacobian: Jacobian
    period: Ints  # (T,) each snapshot's stretch of time
    solve: Callable[[Likelihood], Step]

    def learned(self, bands: list[Band], centre: Floats) -> tuple[Step, Statistics, BandNoise]:
        """The residuals were fitted under other weights, so after a long step the noise is learned again."""
        each = [self.weights.noise] * len(bands)
        for _ in range(PASSES):
            each = thread_map(lambda task: self._learn(*task), zip(bands, each, strict=True))
            noise = self._widened(bands, each)
            step, statistics = self.step(bands, centre, noise)
            if step.length < step.determined:
                break
            response = self.jacobian.response(step.way)
            bands, centre = [band.moved(response) for band in bands], centre + step.way
        return step, statistics, noise

    def step(self, bands: list[Band], centre: Floats, noise: BandNoise) -> tuple[Step, Statistics]:
        """From the `centre` at which the bands have their residuals."""

        def of_band(at: int) -> tuple[Statistics, Floats]:
            band, weights = bands[at], self.weights.under(noise.widened[at])
            cleaned, brief = _cleaned(band, weights), BriefGaps.of(weights, band.missing)
            rest = brief.rest(band.features, cleaned, band.missing) if brief else None
            statistics = Statistics.of(band.features, cleaned, self.jacobian, self.period[band.row], rest)
            if brief:
                return statistics, brief.normal(statistics, self.jacobian)
            return statistics, statistics.normal(self.jacobian, weights.precision)

        statistics, normal = (
            reduce(iadd, parts) for parts in zip(*thread_map(of_band, range(len(bands))), strict=True)
        )
        likelihood = Likelihood(centre, statistics.score(self.jacobian), normal, statistics.log_likelihood)
        return self.solve(likelihood), statistics

    def _widened(self, bands: list[Band], each: list[Noise]) -> BandNoise:
        errors, readings, widened = self.weights.structure, self.weights.readings, each
        if error := coupling_error(bands[0], readings):
            by = widening(error, bands, [errors.precision(own)[0] for own in each], readings)
            added = [by @ covariance @ by - covariance for covariance in map(errors.covariance, each)]
            widened = [replace(own, remainder=own.remainder + more) for own, more in zip(each, added, strict=True)]
        return BandNoise(each, error, widened, errors.precision(widened[0])[0])

    def _learn(self, band: Band, start: Noise) -> Noise:
        weights, count = self.weights.under(start), len(band.row)
        cleaned, errors = _cleaned(band, weights), weights.structure
        seen, covariance = cleaned.weighted.T @ cleaned.weighted, errors.covariance(start)
        scatter, readings = mean_scatter(seen, cleaned.lost_precision(), count, covariance, weights.precision)
        if readings < 1:
            return start
        scatter /= 1 - self.fitted
        noise = learn_noise(errors, scatter, count, replace(start, remainder=0.0), self.floor, self.known)
        least = self.floor if self.known.voltage is None else noise.voltage
        return with_remainder(errors, noise, scatter, count, least)


def _cleaned(band: Band, weights: Weights) -> Cleaned:
    """The spikes were set aside in the snapshots, and are gaps by now."""
    if not band.missing.any():
        return weights.complete(band.residual)
    kept = np.ones(len(band.row), bool)
    return weights.clean(Gaps.of(band.missing, kept), band.residual, kept)
