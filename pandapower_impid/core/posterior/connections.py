"""The resistance between a service and its meter, which the readings see only as a part of that service.

A cable's resistance grows with its length and comes in a few sizes; that of a fuse, a riser and terminals does neither.
So the services together tell how much is usual on their feeder. A few terminals may be far worse.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..arrays import Bools, Floats, Ints
from ..effects.connections import Customers
from ..inference.fit import Fit
from ..inference.gaussian import Likelihood
from ..kernels.layout import ROLES
from ..network.feeder import Feeder
from .factors import RESISTANCE_STD
from .layouts import RECORD_ODDS, support
from .marginal import chain_marginals
from .options import Menu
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
    chains = np.setdiff1d(feeder.chain, guessed)
    log_p = _log_evidence(fit, likelihood, prior, chains, np.isin(chains, services))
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


def _log_evidence(fit: Fit, likelihood: Likelihood, prior: Prior, chains: Ints, is_service: Bools) -> Floats:
    """Of each of `USUAL_OHM`, from the one combination of each chain's impedances that the readings tell best."""
    feeder, tree = fit.model.feeder, prior.structure
    starts = np.unique(feeder.first_line[:-1][np.diff(feeder.first_line) > 0])
    first, own = feeder.first_line[chains], np.searchsorted(starts, feeder.first_line[chains])
    mean, covariance = (np.add.reduceat(values, starts)[own] for values in (prior.mean, prior.covariance))
    marginal = chain_marginals(likelihood, fit.prior, feeder.n_parts)[chains]
    direction, seen, variance = marginal.sharpest(mean.mean(1))
    listed = np.einsum("ckd,cd->ck", mean, direction)
    variance = variance[:, None] + np.einsum("cd,ckde,ce->ck", direction, covariance, direction)
    per_ohm = (direction[:, ::2].sum(1) * is_service)[:, None]

    # By usual resistance, scale, chain and type. A scale between two of those tried is allowed for as a spread
    usual, step = USUAL_OHM[:, None, None, None], RESISTANCE_STD * (SCALES[1] - SCALES[0])
    off = seen[:, None] - listed * (1 + RESISTANCE_STD * SCALES[:, None, None]) - usual * per_ohm
    variance = variance + (step * listed) ** 2 / 12 + (SCATTER * usual * per_ohm) ** 2
    density = np.exp(-(off**2) / variance / 2) / np.sqrt(variance)
    odd = BAD_SHARE / np.hypot(BAD_OHM[-1] * per_ohm, np.hypot(seen, listed.mean(1))[:, None])
    records = support(first, prior, RECORD_ODDS[-1])
    density = ((density + odd) * records).astype(np.float32)

    # The types' shares in each role are fitted along, or one common type would pass for a common resistance
    role = np.eye(ROLES, dtype=np.float32)[tree.role[first]]
    expected = (prior.plain_share[:, tree.family] * np.exp(prior.log_member)).astype(np.float32)
    share = np.broadcast_to(expected, (*density.shape[:2], *expected.shape))
    for _ in range(SHARE_ROUNDS):
        chance = density * (role @ share)
        counts = role.T @ (chance / chance.sum(-1, keepdims=True)) + expected
        share = counts / counts.sum(-1, keepdims=True)
    of_types = role @ share
    log_p = np.log((density * of_types).sum(-1) / (records * of_types).sum(-1)).sum(-1) - SCALES**2 / 2
    return np.logaddexp.reduce(log_p, axis=1)


@dataclass(frozen=True)
class Split:
    """Samples of chains, with the services' connections taken out."""

    chain_ohm: Floats  # (samples, n, D) of the lines alone
    ohm: Floats  # (samples, L) at the far end of each line
    is_bad: Floats  # (L,) the probability

    @classmethod
    def of(
        cls, feeder: Feeder, prior: Prior, menu: Menu, choices: Ints, chain_ohm: Floats, rng: np.random.Generator
    ) -> "Split":
        """Given (samples, n) options. A connection that is most likely nil stays a part of its line."""
        kinds, chain_ohm = prior.connections, chain_ohm.reshape(len(choices), feeder.n_chains, -1).copy()
        ohm, is_bad = np.zeros((len(choices), feeder.n_lines)), np.zeros(feeder.n_lines)
        bad = (menu.connection[choices[:, kinds.services]] > 0).mean(0)
        is_bad[feeder.first_line[kinds.services + 1] - 1] = bad
        chains = kinds.services[(bad > 0.5) | (kinds.mean[0] > 0)]
        if len(chains):
            options, at = np.unique(choices[:, chains], return_inverse=True)
            at, kind = at.reshape(len(choices), -1), menu.connection[options]
            in_series, variance = feeder.in_series, kinds.std[kind] ** 2
            gain = variance[:, None] * np.linalg.solve(menu.covariance[options], in_series[:, None])[..., 0]
            std = np.sqrt(variance * (1 - gain @ in_series).clip(0))
            drawn = kinds.mean[kind][at] + (gain[at] * (chain_ohm[:, chains] - menu.options.mean[options][at])).sum(-1)
            ohm[:, feeder.first_line[chains + 1] - 1] = drawn = drawn + std[at] * rng.standard_normal(at.shape)
            chain_ohm[:, chains] -= drawn[..., None] * in_series
        return cls(chain_ohm, ohm, is_bad)
