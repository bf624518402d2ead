"""One Gauss-Newton step: the likelihood of the impedances, with every other block integrated out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..measurement.blocks import Block
from .gaussian import Conditional, Gaussian, GaussianPosterior, Likelihood

DAMPING = 1e-13  # of a precision; it keeps rounding errors out of directions that the levels take up
SPREADS = np.geomspace(1e-10, 0.3, 110)
USUAL = 0.75  # chance that a spread lies in its block's usual range; else it may be any, as in a simulation


@dataclass(frozen=True)
class Step:
    centre: Floats  # (N,) where it starts: the impedances, and then the other blocks
    likelihood: Likelihood  # of the n D impedances
    posterior: GaussianPosterior  # under the broad prior
    others: Conditional  # the other blocks, given the impedances
    places: dict[str, slice]  # of each block among those
    spreads: dict[str, float]  # as learned
    way: Floats  # (N,) from the centre to the posterior's mean
    length: float  # squared, in standard errors

    @classmethod
    def of(cls, joint: Likelihood, broad: Gaussian, blocks: list[Block]) -> "Step":
        """From the likelihood of the impedances and then of the `blocks`."""
        size, ends = len(broad.mean), np.cumsum([len(block.prior.mean) for block in blocks])
        places = {block.name: slice(end - len(block.prior.mean), end) for block, end in zip(blocks, ends, strict=True)}
        others = np.arange(size, len(joint.centre))
        joint.precision[others, others] *= 1 + DAMPING
        prior, spreads = _learned_prior(joint, broad, blocks, places)
        likelihood, conditional = joint.integrated(slice(size, None), prior)
        posterior = likelihood.posterior(broad)
        step = np.r_[posterior.mean, conditional.mean(posterior.mean)] - joint.centre
        length = float(step @ joint.precision @ step)
        return cls(joint.centre, likelihood, posterior, conditional, places, spreads, step, length)

    def values(self, ohm: Floats) -> dict[str, Floats]:
        """The other blocks' posterior means, by name, for (n D,) impedances."""
        mean = self.others.mean(ohm)
        return {name: mean[place] for name, place in self.places.items()}

    @cached_property
    def determined(self) -> float:
        """The effective number of parameters."""
        return self.posterior.determined + self.others.at_centre.determined

    def influence(self, scores: Floats) -> Floats:
        """(any, n D) how far each of some (any, N) scores moves the impedances."""
        size, others = len(self.likelihood.centre), self.others
        of_others = others.coupling.T @ others.at_centre.times_covariance(scores[:, size:].T)
        return self.posterior.times_covariance(scores[:, :size].T - of_others).T


def _learned_prior(
    joint: Likelihood, broad: Gaussian, blocks: list[Block], places: dict[str, slice]
) -> tuple[Gaussian, dict[str, float]]:
    """The blocks' prior, with the spreads that are to be learned (16): each in turn, the others at their widest."""
    mean, std = (np.concatenate([getattr(block.prior, name) for block in blocks]) for name in ("mean", "std"))
    learned = {block.name: block.spreads for block in blocks if block.spreads}
    if not learned:
        return Gaussian(mean, std), {}
    rest, _ = joint.integrated(slice(len(broad.mean)), broad)
    spreads = {name: usual[1] for name, usual in learned.items()}

    def prior() -> Gaussian:
        further = np.zeros(len(std))
        for name, spread in spreads.items():
            further[places[name]] = spread
        return Gaussian(mean, np.hypot(std, further))

    for name, usual in learned.items():
        own = places[name]
        out = np.delete(np.arange(len(std)), own)
        alone = rest.integrated(out, prior()[out])[0] if len(out) else rest
        spreads[name] = _median_spread(alone.marginalised(own_std=std[own]), mean[own], usual)
    return prior(), spreads


def _median_spread(likelihood: Likelihood, mean: Floats, usual: tuple[float, float]) -> float:
    """The posterior median of the unknowns' spread about their mean."""
    values, vectors = np.linalg.eigh(likelihood.precision)
    informed = values > 1e-10 * max(values[-1], 0)
    pull = likelihood.gradient - likelihood.precision @ (mean - likelihood.centre)
    values, along = values[informed], (pull @ vectors)[informed]
    spread = 1 + SPREADS[:, None] ** 2 * values
    log_p = -(along**2 / values / spread + np.log(spread)).sum(1) / 2
    within = (usual[0] <= SPREADS) & (usual[1] >= SPREADS)
    mass = np.cumsum(np.exp(log_p - log_p.max()) * (USUAL * within / within.sum() + (1 - USUAL) / len(SPREADS)))
    return float(SPREADS[np.searchsorted(mass, mass[-1] / 2)])
