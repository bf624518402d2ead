"""The likelihood of the chain impedances, with everything else integrated out."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..measurement.noise import learn_gain
from ..network.feeder import Feeder
from .linalg import inverse, log_det, solve
from .statistics import Statistics

FIXED_OHM_STD = 1e-7
DAMPING = 1e-13
LEAST_VARIANCE = 1e-13  # relative to the prior's; an inverse resolves no less
MIN_PERIODS = 24  # fewer stretches of time say too little about the scatter between them


@dataclass(frozen=True)
class Likelihood:
    """log L(z) = log_value + gradient . d - d' precision d / 2, with d = z - centre; all flattened to n D, in ohm."""

    centre: Floats
    gradient: Floats
    precision: Floats
    log_value: float

    def blurred(self, errors: Floats) -> "Likelihood":
        """As if the readings saw the impedances plus a standard normal multiple of each column of `errors`."""
        if not errors.size:
            return self
        coupling, pull = self.precision @ errors, self.gradient @ errors
        inner = np.eye(len(pull)) + errors.T @ coupling
        solved = solve(inner, np.column_stack([coupling.T, pull]))
        precision = self.precision - coupling @ solved[:, :-1]
        return Likelihood(
            self.centre,
            self.gradient - coupling @ solved[:, -1],
            (precision + precision.T) / 2,
            self.log_value + float(pull @ solved[:, -1] - log_det(inner)) / 2,
        )

    def magnified(self, factor: float) -> "Likelihood":
        """As if the readings saw the impedances times `factor`."""
        return Likelihood(self.centre / factor, self.gradient * factor, self.precision * factor**2, self.log_value)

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
    excess: Floats  # (n D, any) errors, as in `Likelihood.blurred`, of the chains that scatter even more

    def gain_at(self, ohm: Floats) -> Floats:
        return self.gain + self.gain_slope @ (ohm - self.likelihood.centre)


def gauss_newton(
    statistics: Statistics,
    log_value: float,
    ohm: Floats,
    gain: Floats,
    prior: Gaussian,
    gain_std: float | None,
    least_gain_std: float,
) -> Update:
    """From the statistics at the (n, D) impedances `ohm` and the gains `gain`. A `gain_std` of None is learned."""
    centre, size = ohm.ravel(), ohm.size
    normal, score = statistics.normal, statistics.scores.sum(0)
    zz, zg, gg = normal[:size, :size], normal[:size, size:], normal[size:, size:]
    regular, to_prior = np.diag(prior.std**-2), (prior.mean - centre) / prior.std**2
    if gain_std is None:
        solved = solve(zz + regular, np.column_stack([zg, score[:size] + to_prior]))
        of_gains = gg - zg.T @ solved[:, :-1]
        gain_std = learn_gain(of_gains, score[size:] - zg.T @ solved[:, -1] + of_gains @ gain)

    gain_std = max(gain_std, least_gain_std)
    gain_precision = max(gain_std, 1e-12) ** -2
    # A gain common to all meters is just another level. Damping keeps rounding errors out of that direction.
    inner = gg + (gain_precision + DAMPING * np.diag(gg).max()) * np.eye(len(gain))
    gain_pull = score[size:] - gain_precision * gain
    solved = solve(inner, np.column_stack([-zg.T, gain_pull]))
    slope, gain_step = solved[:, :-1], solved[:, -1]
    volume = log_det(inner / gain_precision)
    precision = zz + zg @ slope
    likelihood = Likelihood(
        centre,
        score[:size] - zg @ gain_step,
        (precision + precision.T) / 2,
        log_value + (gain_pull @ gain_step - gain_precision * gain @ gain - volume) / 2,
    )

    covariance = inverse(likelihood.precision + regular)
    pulls = statistics.scores[:, :size] + statistics.scores[:, size:] @ slope
    step, *influence = solve(likelihood.precision + regular, np.vstack([likelihood.gradient + to_prior, pulls]).T).T
    whole_step = np.r_[step, gain_step + slope @ step]
    fitted = size - np.diag(covariance) @ prior.std**-2 + len(gain) - gain_precision * np.trace(inverse(inner))
    return Update(
        likelihood,
        centre + step,
        covariance,
        gain_std,
        gain + gain_step,
        slope,
        float(fitted),
        float(whole_step @ normal @ whole_step),
        *_scatter(np.array(influence), covariance, prior.std, ohm.shape[1]),
    )


def _scatter(influence: Floats, covariance: Floats, std: Floats, parts: int) -> tuple[float, Floats]:
    """Compare the sandwich variance, from each stretch of time's (periods, n D) pull, with the model's own.

    Errors that last, or that grow with the load, make the first larger than the second. The two are compared along
    each chain's principal directions, since often only one combination of r and x is determined.
    """
    periods, chains = len(influence), np.arange(len(std) // parts)
    if periods < MIN_PERIODS:
        return 1.0, np.zeros((len(std), 0))
    scaled = (covariance / np.outer(std, std)).reshape(len(chains), parts, -1)
    variance, axes = np.linalg.eigh(scaled.reshape(len(chains), parts, -1, parts)[chains, :, chains])
    along = axes.transpose(0, 2, 1) @ scaled
    expected, informed = np.maximum(variance - (along**2).sum(2), LEAST_VARIANCE), variance < 0.25
    pulls = np.einsum("pcd,cde->pce", (influence / std).reshape(periods, -1, parts), axes)
    squares = (pulls - pulls.mean(0)) ** 2
    found = squares.sum(0) * periods / (periods - 1)
    inflation = max(float(np.median((found / expected)[informed])), 1.0) if informed.any() else 1.0

    # Where a few stretches carry most of the information, the sandwich is itself uncertain
    by_chance = (1 + 4 * np.sqrt((squares**2).sum(0) * 2 / 3) / found.clip(1e-150)) ** 1.5
    chain, axis = np.nonzero(informed & (found > by_chance * inflation * expected))
    # An error in one chain comes with errors in its neighbours that keep the well determined sums as they are
    errors = along[chain, axis] / (np.abs(variance) + LEAST_VARIANCE)[chain, axis, None]
    return inflation, errors.T * std[:, None] * np.sqrt((found - inflation * expected)[chain, axis])
