"""The likelihood of the chain impedances, with everything else integrated out."""

from dataclasses import dataclass, replace

import numpy as np

from ..feeder import Feeder, Floats
from ..linalg import inverse, log_det, solve
from .noise import learn_gain
from .statistics import Statistics

FIXED_OHM_STD = 1e-7
MIN_PERIODS = 24  # fewer stretches of time say too little about the scatter between them


@dataclass(frozen=True)
class Likelihood:
    """log L(z) = log_value + gradient . d - d' precision d / 2, with d = z - centre; all flattened to n D, in ohm."""

    centre: Floats
    gradient: Floats
    precision: Floats
    log_value: float

    def blurred(self, variance: Floats) -> "Likelihood":
        """As if the readings saw each impedance with an independent error of this variance."""
        at = np.flatnonzero(variance > 0)
        if not len(at):
            return self
        inner = self.precision[np.ix_(at, at)] + np.diag(1 / variance[at])
        solved = solve(inner, np.column_stack([self.precision[at], self.gradient[at]]))
        volume = log_det(inner) + np.log(variance[at]).sum()
        precision = self.precision - self.precision[:, at] @ solved[:, :-1]
        return Likelihood(
            self.centre,
            self.gradient - self.precision[:, at] @ solved[:, -1],
            (precision + precision.T) / 2,
            self.log_value + (self.gradient[at] @ solved[:, -1] - volume) / 2,
        )

    def tempered(self, factor: float) -> "Likelihood":
        """As if the readings held only one part in `factor` of their information."""
        return replace(self, gradient=self.gradient / factor, precision=self.precision / factor)


@dataclass(frozen=True)
class Gaussian:
    """Independent normal distributions of the n D chain impedances, in ohm."""

    mean: Floats
    std: Floats


def broad_prior(feeder: Feeder) -> Gaussian:
    """Wide enough for any type of the library and for cables well outside it: it only keeps the fit well-posed."""
    allowed = feeder.lines.allowed[:, :, None]
    mean = np.exp((np.log(feeder.type_ohm.clip(1e-12)) * allowed).sum(1) / allowed.sum(1))
    std = feeder.chain_ohm((feeder.type_ohm * allowed).max(1)) - feeder.fixed_ohm
    return Gaussian(feeder.chain_ohm(mean).ravel(), std.clip(FIXED_OHM_STD).ravel())


@dataclass(frozen=True)
class Update:
    """One Gauss-Newton step under the broad prior."""

    likelihood: Likelihood
    ohm: Floats  # (n D,) posterior mean
    covariance: Floats  # (n D, n D)
    gain_std: float
    gain: Floats  # (M,) posterior mean, were the impedances to stay at the centre
    gain_slope: Floats  # (M, n D) its change with them
    fitted: float  # effective number of parameters
    step: float  # squared length of the step, in standard errors
    inflation: float  # how much more the estimates scatter between stretches of time than the noise model says
    excess: Floats  # (n D,) variance by which single impedances scatter even more

    def gain_at(self, ohm: Floats) -> Floats:
        return self.gain + self.gain_slope @ (ohm - self.likelihood.centre)


def gauss_newton(
    statistics: Statistics, log_value: float, centre: Floats, gain: Floats, prior: Gaussian, gain_std: float | None
) -> Update:
    """From the statistics at the impedances `centre` and the gains `gain`. A `gain_std` of None is learned."""
    size = len(centre)
    normal, score = statistics.normal, statistics.scores.sum(0)
    zz, zg, gg = normal[:size, :size], normal[:size, size:], normal[size:, size:]
    regular, to_prior = np.diag(prior.std**-2), (prior.mean - centre) / prior.std**2
    if gain_std is None:
        solved = solve(zz + regular, np.column_stack([zg, score[:size] + to_prior]))
        of_gains = gg - zg.T @ solved[:, :-1]
        gain_std = learn_gain(of_gains, score[size:] - zg.T @ solved[:, -1] + of_gains @ gain)

    gain_precision = max(gain_std, 1e-12) ** -2
    inner = gg + gain_precision * np.eye(len(gain))
    gain_covariance, gain_pull = inverse(inner), score[size:] - gain_precision * gain
    slope, gain_step = -gain_covariance @ zg.T, gain_covariance @ gain_pull
    volume = log_det(inner / gain_precision)
    precision = zz + zg @ slope
    likelihood = Likelihood(
        centre,
        score[:size] - zg @ gain_step,
        (precision + precision.T) / 2,
        log_value + (gain_pull @ gain_step - gain_precision * gain @ gain - volume) / 2,
    )

    covariance = inverse(likelihood.precision + regular)
    step = solve(likelihood.precision + regular, likelihood.gradient + to_prior)
    whole_step = np.r_[step, gain_step + slope @ step]
    fitted = size - np.diag(covariance) @ prior.std**-2 + len(gain) - gain_precision * np.trace(gain_covariance)
    influence = (statistics.scores[:, :size] + statistics.scores[:, size:] @ slope) @ covariance
    return Update(
        likelihood,
        centre + step,
        covariance,
        gain_std,
        gain + gain_step,
        slope,
        float(fitted),
        float(whole_step @ normal @ whole_step),
        *_scatter(influence, covariance, prior),
    )


def _scatter(influence: Floats, covariance: Floats, prior: Gaussian) -> tuple[float, Floats]:
    """Compare the sandwich variance, from each stretch of time's (periods, n D) pull, with the model's own.

    Errors that last, or that grow with the load, make the first larger than the second.
    """
    periods = len(influence)
    expected = np.diag(covariance) - covariance**2 @ prior.std**-2
    informed = np.diag(covariance) < 0.5 * prior.std**2
    if periods < MIN_PERIODS or not informed.any():
        return 1.0, np.zeros(len(expected))
    squares = (influence - influence.mean(0)) ** 2
    found = squares.sum(0) * periods / (periods - 1)
    # Where a few stretches carry most of the information, the sandwich is itself uncertain
    chance = 1 + 4 * np.sqrt((squares**2).sum(0) * 2 / 3) / found.clip(1e-150)
    chance = np.maximum(chance**1.5, 1 + 4 * np.sqrt(2 / periods))
    inflation = max(float(np.median(found[informed] / expected[informed])), 1.0)
    return inflation, np.where(informed & (found > chance * inflation * expected), found - inflation * expected, 0.0)
