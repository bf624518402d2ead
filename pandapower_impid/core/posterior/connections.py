"""The resistance between a service and its meter, which the readings see only as a part of it (28).

A cable's resistance grows with its length and comes in a few sizes; that of a fuse, a riser and terminals does neither.
So the services together tell how much is usual on their feeder. A few terminals may be far worse.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..arrays import Floats, Ints
from ..effects.connections import Customers
from ..gaussian import Likelihood
from ..inference.fit import Fit
from ..kernels.layout import ROLES
from ..network.feeder import Feeder
from .factors import RESISTANCE_STD
from .layouts import RECORD_ODDS, support
from .marginal import chain_marginals
from .options import Mixture
from .prior import ConnectionPrior, Prior

USUAL_OHM = np.r_[0, np.geomspace(7e-4, 0.09, 22)]  # from a 100 A fuse alone to 20 m of 6 square millimetres
NONE = 0.75  # chance that there is too little to matter, or that the net's lengths hold it already
SCATTER = 0.45  # relative, among sound connections: that of a uniform spread from one eighth to the whole
BAD_OHM = np.array([0.025, 0.1])  # beyond the usual; at 30 A the one gets warm, and the other chars
BAD_SHARE = 0.005  # each; a judgement
SCALES = np.linspace(-2, 2, 5)  # of all lines' resistances together, in standard deviations
SHARE_ROUNDS = 3


def learn_connections(fit: Fit, likelihood: Likelihood, prior: Prior) -> ConnectionPrior:
    """With the posterior median of the usual resistance. Each chain counts on its own, as if it were of one type."""
    feeder, service = fit.model.feeder, Customers.of(fit.model).service
    guessed = feeder.chain[feeder.lines.unknown_length]
    if not len(services := np.setdiff1d(service[service >= 0], guessed)):
        return prior.connections
    log_p = _log_evidence(fit, likelihood, prior, np.setdiff1d(feeder.chain, guessed), services)
    chance = softmax(log_p + np.log(np.where(USUAL_OHM > 0, (1 - NONE) / (len(USUAL_OHM) - 1), NONE)))
    usual = USUAL_OHM[np.searchsorted(np.cumsum(chance), 0.5)]
    doubt = np.hypot(np.sqrt(chance @ (USUAL_OHM - usual) ** 2), np.log(USUAL_OHM[2] / USUAL_OHM[1]) / 2 * usual)
    return ConnectionPrior(
        services, *_kinds(usual, BAD_OHM[: 0 if fit.is_exact else None]), float(doubt) if usual else 0.0
    )


def _kinds(usual: float, bad_ohm: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, spread and share of the sound connections, and then of the bad ones. A calculation has none."""
    mean = np.r_[usual, usual + np.hypot(bad_ohm, 2 * usual)]
    return mean, SCATTER * mean, np.r_[1 - BAD_SHARE * len(bad_ohm), [BAD_SHARE] * len(bad_ohm)]


def _log_evidence(fit: Fit, likelihood: Likelihood, prior: Prior, chains: Ints, services: Ints) -> Floats:
    """Of each of `USUAL_OHM`, from the one combination of each chain's impedances that the readings tell best."""
    feeder, tree = fit.model.feeder, prior.structure
    starts = np.unique(feeder.first_line[:-1][np.diff(feeder.first_line) > 0])
    means, covariances = (np.add.reduceat(values, starts) for values in (prior.mean, prior.covariance))
    marginals = chain_marginals(likelihood, fit.prior, feeder.n_parts)
    expected = prior.plain_share[:, tree.family] * np.exp(prior.log_member)

    def by_usual_and_scale(chains: Ints, usual_ohm: Floats) -> Floats:
        first = feeder.first_line[chains]
        mean, covariance = (values[np.searchsorted(starts, first)] for values in (means, covariances))
        direction, seen, noise = marginals[chains].sharpest(mean.mean(1))
        listed, per_ohm = np.einsum("ckd,cd->ck", mean, direction), direction[:, ::2].sum(1, keepdims=True)
        # By usual resistance, scale, chain and type. A scale between two of those tried is allowed for as a spread
        usual, step = usual_ohm[:, None, None, None] * per_ohm, RESISTANCE_STD * (SCALES[1] - SCALES[0])
        off = seen[:, None] - listed * (1 + RESISTANCE_STD * SCALES[:, None, None]) - usual
        variance = noise[:, None] + np.einsum("cd,ckde,ce->ck", direction, covariance, direction)
        variance = variance + (step * listed) ** 2 / 12 + (SCATTER * usual) ** 2
        odd = BAD_SHARE / np.hypot(BAD_OHM[-1] * per_ohm, np.hypot(seen, listed.mean(1))[:, None])
        records = support(first, prior, RECORD_ODDS[-1])
        density = (np.exp(-(off**2 / variance).clip(max=100) / 2) / np.sqrt(variance) + odd) * records

        # The types' shares in each role are fitted along, or one common type would pass for a common resistance
        role = np.eye(ROLES)[tree.role[first]]
        shares = role @ expected
        for _ in range(SHARE_ROUNDS):
            chance = density * shares
            counts = role.T @ (chance / np.einsum("...k->...", chance)[..., None]) + expected
            shares = role @ (counts / counts.sum(-1, keepdims=True))
        return np.log(np.einsum("...k,...k", density, shares) / np.einsum("...k,...k", records, shares)).sum(-1)

    of_mains = by_usual_and_scale(np.setdiff1d(chains, services), USUAL_OHM[:1])
    return np.logaddexp.reduce(by_usual_and_scale(services, USUAL_OHM) + of_mains - SCALES**2 / 2, axis=1)


@dataclass(frozen=True)
class Split:
    """Samples of chains, with the services' connections taken out."""

    chain_ohm: Floats  # (samples, n, D) of the lines alone
    ohm: Floats  # (samples, L) at the far end of each line
    is_bad: Floats  # (L,) the probability

    @classmethod
    def of(
        cls, feeder: Feeder, prior: Prior, mixture: Mixture, choices: Ints, chain_ohm: Floats, rng: np.random.Generator
    ) -> "Split":
        """Given (samples, n) options. A connection that is most likely nil stays a part of its line."""
        kinds, chain_ohm = prior.connections, chain_ohm.reshape(len(choices), feeder.n_chains, -1).copy()
        ohm, is_bad = np.zeros((len(choices), feeder.n_lines)), np.zeros(feeder.n_lines)
        bad = (mixture.connection[choices[:, kinds.services]] > 0).mean(0)
        is_bad[feeder.first_line[kinds.services + 1] - 1] = bad
        chains = kinds.services[(bad > 0.5) | (kinds.mean[0] > 0)]
        if len(chains):
            options, at = np.unique(choices[:, chains], return_inverse=True)
            at, kind = at.reshape(len(choices), -1), mixture.connection[options]
            in_series, variance = feeder.in_series, kinds.std[kind] ** 2
            gain = variance[:, None] * np.linalg.solve(mixture.covariance[options], in_series[:, None])[..., 0]
            std = np.sqrt(variance * (1 - gain @ in_series).clip(0))
            drawn = kinds.mean[kind][at] + (gain[at] * (chain_ohm[:, chains] - mixture.options.mean[options][at])).sum(
                -1
            )
            ohm[:, feeder.first_line[chains + 1] - 1] = drawn = drawn + std[at] * rng.standard_normal(at.shape)
            chain_ohm[:, chains] -= drawn[..., None] * in_series
        return cls(chain_ohm, ohm, is_bad)
