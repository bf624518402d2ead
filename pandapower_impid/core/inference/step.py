"""One Gauss-Newton step: the likelihood of the impedances, with the effects integrated out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..effects.effect import Block, Effect, Spread
from ..gaussian import Conditional, Gaussian, GaussianPosterior, Likelihood

DAMPING = 1e-13  # of a precision; it keeps rounding errors out of directions that the levels take up
SPREADS = np.geomspace(1e-10, 1, 116)


@dataclass(frozen=True)
class Step:
    likelihood: Likelihood  # of the n D impedances
    posterior: GaussianPosterior  # under the broad prior
    others: Conditional  # the effects, given the impedances
    places: dict[Effect, slice]  # of each among those
    spreads: dict[Effect, float]  # as learned
    way: Floats  # (N,) from where it starts to the posterior's mean: the impedances, and then the effects
    information: Floats  # (N,) on each parameter, were the others known
    length: float  # squared, in standard errors

    @classmethod
    def of(cls, joint: Likelihood, broad: Gaussian, blocks: dict[Effect, Block]) -> "Step":
        """From the likelihood of the impedances and then of the effects' `blocks`."""
        size, edges = len(broad.mean), np.cumsum([0, *(len(block.prior.mean) for block in blocks.values())])
        places = dict(zip(blocks, map(slice, edges, edges[1:]), strict=True))
        others = np.arange(size, len(joint.centre))
        joint.precision[others, others] *= 1 + DAMPING
        prior, spreads = _learned_prior(joint, broad, blocks, places)
        low, high = np.repeat([effect.limits for effect in blocks], np.diff(edges), axis=0).T
        while True:
            likelihood, conditional = joint.integrated(slice(size, None), prior)
            posterior = likelihood.posterior(broad)
            values = conditional.mean(posterior.mean)
            # Only misfit can push a value that far, and the readings then say nothing of it
            if not (absurd := np.abs(values - values.clip(low, high)) > prior.std / 2).any():
                break
            prior = Gaussian(prior.mean, prior.std * ~absurd)
        step = np.r_[posterior.mean, values] - joint.centre
        information, length = np.abs(np.diag(joint.precision)), float(step @ joint.precision @ step)
        return cls(likelihood, posterior, conditional, places, spreads, step, information, length)

    def values(self, ohm: Floats | None = None) -> dict[Effect, Floats]:
        """The effects' posterior means, for (n D,) impedances; by default the fitted ones."""
        mean = self.others.mean(self.posterior.mean if ohm is None else ohm)
        return {effect: mean[place] for effect, place in self.places.items()}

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
    joint: Likelihood, broad: Gaussian, blocks: dict[Effect, Block], places: dict[Effect, slice]
) -> tuple[Gaussian, dict[Effect, float]]:
    """The effects' prior, with the spreads that are to be learned (16): each in turn, the others at their widest."""
    mean, std = (np.concatenate([getattr(block.prior, name) for block in blocks.values()]) for name in ("mean", "std"))
    learned = {effect: block.spread for effect, block in blocks.items() if block.spread}
    if not learned:
        return Gaussian(mean, std), {}
    rest, _ = joint.integrated(slice(len(broad.mean)), broad)
    spreads = {effect: spread.high for effect, spread in learned.items()}

    def prior() -> Gaussian:
        further = np.zeros(len(std))
        for effect, size in spreads.items():
            further[places[effect]] = size
        return Gaussian(mean, np.hypot(std, further))

    for effect, spread in learned.items():
        own = places[effect]
        out = np.delete(np.arange(len(std)), own)
        alone = rest.integrated(out, prior()[out])[0] if len(out) else rest
        spreads[effect] = _median_spread(alone.marginalised(own_std=std[own]), mean[own], spread)
    return prior(), spreads


def _median_spread(likelihood: Likelihood, mean: Floats, prior: Spread) -> float:
    """The posterior median of the unknowns' spread about their mean."""
    values, vectors = np.linalg.eigh(likelihood.precision)
    informed = values > 1e-10 * max(values[-1], 0)
    pull = likelihood.gradient - likelihood.precision @ (mean - likelihood.centre)
    values, along = values[informed], (pull @ vectors)[informed]
    sizes = SPREADS[prior.most * 1.001 >= SPREADS]
    spread = 1 + sizes[:, None] ** 2 * values
    log_p = -(along**2 / values / spread + np.log(spread)).sum(1) / 2
    within = (prior.low <= sizes) & (sizes <= prior.high)
    chance = prior.usual * within / within.sum() + (1 - prior.usual) / len(sizes)
    mass = np.cumsum(np.exp(log_p - log_p.max()) * chance)
    return float(sizes[np.searchsorted(mass, mass[-1] / 2)])
