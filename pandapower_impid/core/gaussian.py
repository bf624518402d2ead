"""The one Gaussian solver: a quadratic log likelihood times a normal prior, and its integral.

Here and throughout the core, numbers in brackets are equations of docs/model.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from .arrays import Floats, Ints
from .linalg import cholesky, inverse_from, substitute


@dataclass(frozen=True)
class Gaussian:
    """Independent normal distributions."""

    mean: Floats
    std: Floats

    @classmethod
    def standard(cls, size: int) -> "Gaussian":
        return cls(np.zeros(size), np.ones(size))

    def __getitem__(self, at: slice | Ints) -> "Gaussian":
        return Gaussian(self.mean[at], self.std[at])


@dataclass(frozen=True)
class Likelihood:
    """log L(z) = log_value + gradient . d - d' precision d / 2, with d = z - centre (12)."""

    centre: Floats
    gradient: Floats
    precision: Floats
    log_value: float

    def posterior(self, prior: Gaussian) -> "GaussianPosterior":
        """Its product with a prior, and the integral of that (13). A prior of no width holds its unknown fixed."""
        std = prior.std.clip(1e-150)
        # Counted from the prior's mean where the prior is the sharper, so that nothing cancels
        near = self.about(np.where(np.diag(self.precision) * std**2 < 1, prior.mean, self.centre))
        offset, joint = (prior.mean - near.centre) / std, self.precision * std
        joint *= std[:, None]
        joint[np.diag_indices(len(std))] += 1
        factor, pull = cholesky(joint.T), std * near.gradient + offset  # transposed, it lies as LAPACK wants it
        step = cho_solve((factor, True), pull, check_finite=False)
        log_peak = float(near.log_value + (pull @ step - offset @ offset) / 2)
        return GaussianPosterior(near.centre + std * step, log_peak, factor, std)

    def about(self, centre: Floats) -> "Likelihood":
        """The same function, expanded about another centre."""
        shift = centre - self.centre
        slope = self.gradient - self.precision @ shift
        return Likelihood(centre, slope, self.precision, self.log_value + float(shift @ (self.gradient + slope)) / 2)

    def given(self, at: slice | Ints) -> "Likelihood":
        """Of some unknowns, with the others held at the centre."""
        return Likelihood(self.centre[at], self.gradient[at], self.precision[at][:, at], self.log_value)

    def integrated(self, out: slice | Ints, prior: Gaussian) -> tuple["Likelihood", "Conditional"]:
        """With some unknowns integrated out under their prior (14); and their distribution, given the others."""
        others = np.delete(np.arange(len(self.centre)), out)
        kept = slice(others[0], others[-1] + 1) if len(others) and np.ptp(others) < len(others) else others  # no copy
        return self.given(kept)._coupled(
            self.given(out).posterior(prior), self.centre[out], self.precision[out][:, kept]
        )

    def with_errors(self, errors: Floats) -> tuple["Likelihood", "Conditional"]:
        """As if the readings saw z plus a standard normal multiple of each column of `errors`; and those multiples."""
        return self._with_errors(lambda matrix: errors.T @ matrix)

    def marginalised(self, errors: Floats | None = None, own_std: Floats | None = None) -> "Likelihood":
        """With such errors, and with an independent one of `own_std` in each unknown."""
        columns = np.zeros((len(self.centre), 0)) if errors is None else errors
        std = np.zeros(0) if own_std is None else own_std
        own = np.flatnonzero(std)
        if not columns.size and not len(own):
            return self
        return self._with_errors(lambda matrix: np.concatenate([columns.T @ matrix, std[own, None] * matrix[own]]))[0]

    def magnified(self, factor: float) -> "Likelihood":
        """As if the readings saw z times `factor`."""
        return Likelihood(self.centre / factor, self.gradient * factor, self.precision * factor**2, self.log_value)

    def tempered(self, factor: float) -> "Likelihood":
        """As if the readings held only one part in `factor` of their information."""
        return replace(self, gradient=self.gradient / factor, precision=self.precision / factor)

    def _with_errors(self, along_errors: Callable[[Floats], Floats]) -> tuple["Likelihood", "Conditional"]:
        coupling = along_errors(self.precision)
        zero = np.zeros(len(coupling))
        of_errors = Likelihood(
            zero, along_errors(self.gradient[:, None])[:, 0], along_errors(coupling.T), self.log_value
        )
        return self._coupled(of_errors.posterior(Gaussian.standard(len(zero))), zero, coupling)

    def _coupled(
        self, others: "GaussianPosterior", their_centre: Floats, coupling: Floats
    ) -> tuple["Likelihood", "Conditional"]:
        whitened = others.whitened(coupling)
        gradient = self.gradient - (others.mean - their_centre) @ coupling
        marginal = Likelihood(self.centre, gradient, self.precision - whitened.T @ whitened, others.log_evidence)
        return marginal, Conditional(others, self.centre, coupling)


@dataclass(frozen=True)
class GaussianPosterior:
    mean: Floats
    log_peak: float  # of the likelihood times the prior, without the prior's normalising constant
    _factor: Floats  # lower Cholesky factor of the precision, in units of the prior's standard deviations
    _std: Floats

    @property
    def log_evidence(self) -> float:
        return self.log_peak - float(np.log(np.diag(self._factor)).sum())

    @cached_property
    def covariance(self) -> Floats:
        return inverse_from(self._factor) * self._std * self._std[:, None]

    @property
    def determined(self) -> float:
        """The effective number of unknowns that the likelihood has fixed."""
        return len(self._std) - float(np.sum(lapack.dtrtri(self._factor, lower=True)[0] ** 2))

    def times_covariance(self, right: Floats) -> Floats:
        """Of a (size, any) matrix."""
        std = self._std[:, None]
        return std * cho_solve((self._factor, True), std * right, check_finite=False)

    def whitened(self, right: Floats) -> Floats:
        """A matrix whose Gram matrix is right' covariance right."""
        return substitute(self._factor, np.multiply(self._std[:, None], right, order="C"))

    def deviations(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, size) draws, less the mean."""
        return solve_triangular(self._factor.T, rng.standard_normal((len(self._std), count))).T * self._std


@dataclass(frozen=True)
class Conditional:
    """The unknowns that were integrated out of a likelihood, given those that were kept."""

    at_centre: GaussianPosterior
    centre: Floats  # of the kept
    coupling: Floats  # (out, kept) their block of the joint precision

    def mean(self, kept: Floats) -> Floats:
        """(..., out) for (..., kept) values."""
        pull = np.atleast_2d(kept - self.centre) @ self.coupling.T
        return self.at_centre.mean - self.at_centre.times_covariance(pull.T).T.reshape(*kept.shape[:-1], -1)

    def draw(self, kept: Floats, rng: np.random.Generator) -> Floats:
        """(samples, out) for (samples, kept) values."""
        return self.mean(kept) + self.at_centre.deviations(len(kept), rng)
