"""From the replicas' draws of chains to what can be said of each line."""

import numpy as np

from ..arrays import NO_TYPE, Bools, Floats, Ints, sorted_quantile
from ..estimate import Estimate
from ..kernels.layout import Options
from ..kernels.mixture import precision_roots
from ..kernels.threads import thread_map
from ..network.feeder import Feeder
from .lengths import draw_stretches
from .prior import Prior

QUANTILES = (0.05, 0.5, 0.95)
LEAST_OHM = 0.05  # of the least that the library offers: a net needs a positive impedance, whatever the readings say
LEAST_KEPT = 0.2  # of the samples; by default that leaves 18 beyond each end of a range


def line_types(feeder: Feeder, options: Options, choices: Ints) -> Ints:
    """(..., L) types, pseudo-types included, from (..., n) options."""
    offset = np.arange(feeder.n_lines) - feeder.first_line[feeder.chain]
    return options.types.take(options.types_at.take(choices).take(feeder.chain, axis=-1) + offset)


def line_ohms(feeder: Feeder, prior: Prior, types: Ints, chain_ohm: Floats, rng: np.random.Generator) -> Floats:
    """(samples, L, D) line impedances, drawn given their types and that they add up to the (samples, n, D) chains'."""
    ohm = chain_ohm.take(feeder.chain, axis=1)

    def share_out(chain: int, rng: np.random.Generator) -> None:
        lines = np.arange(feeder.first_line[chain], feeder.first_line[chain + 1])
        own = types[:, lines]
        stretch = draw_stretches(prior, lines, own, chain_ohm[:, chain], rng)[:, :, None]
        at = own + prior.mean.shape[1] * np.arange(len(lines))
        mean, covariance, roots = (
            table.reshape(-1, *table.shape[2:]).take(at, axis=0)
            for table in (prior.mean[lines], prior.covariance[lines], np.linalg.cholesky(prior.covariance[lines]))
        )
        free = stretch * (mean + np.einsum("slij,slj->sli", roots, rng.standard_normal(mean.shape)))
        covariance *= stretch[..., None] ** 2
        root, lacking = (
            precision_roots(np.einsum("slij->sij", covariance)),
            chain_ohm[:, chain] - np.einsum("sli->si", free),
        )
        pull = np.einsum("sij,sj->si", root, np.einsum("sji,sj->si", root, lacking))
        ohm[:, lines] = free + np.einsum("slij,sj->sli", covariance, pull)

    chains = np.flatnonzero(np.diff(feeder.first_line) > 1).tolist()
    thread_map(lambda task: share_out(*task), zip(chains, rng.spawn(len(chains)), strict=True))
    return ohm


def shares(types: Ints, count: int) -> Floats:
    """(L, count) how often each line has each of the first `count` values in (samples, L) `types`."""
    width = max(count, types.max() + 1)
    tally = np.bincount((types + width * np.arange(types.shape[1])).ravel(), minlength=width * types.shape[1])
    return tally.reshape(-1, width)[:, :count] / len(types)


def summarise(
    feeder: Feeder,
    prior: Prior,
    types: Ints,
    ohm: Floats,
    connection: Floats,
    best: Ints,
    count: int,
    rng: np.random.Generator,
) -> Estimate:
    """From (samples, L) types and connections and (samples, L, D) impedances, of which `count` are stored."""
    probability = _even_out_twins(feeder, prior, shares(types, prior.n_types))
    behind = np.flatnonzero(connection.any(0))  # lines
    ohm[:, behind] += connection[:, behind, None].clip(max=0) * feeder.in_series
    possible, connection = _positive(ohm), connection.clip(0)
    least = LEAST_OHM * feeder.type_ohm.min(1) / feeder.lines.leeway[:, None]
    total = feeder.chain_ohm(np.tensordot(possible / possible.sum(), ohm, 1))
    insisted = np.flatnonzero((ohm < 0)[possible].any((0, 2)))
    ohm[:, insisted] = _at_least(ohm[:, insisted], least[insisted])
    keep = np.resize(rng.permutation(np.flatnonzero(possible)), count)
    ranked = np.moveaxis(ohm, 0, -1).compress(possible, axis=-1)
    ranked.sort()
    low, middle, high = (sorted_quantile(ranked, share) for share in QUANTILES)
    # A chain's mean predicts voltages best. Its lines share it as they most likely do, not as they do on average.
    middle = np.maximum(middle, least)
    mean = _at_least(middle * total[feeder.chain] / feeder.chain_ohm(middle)[feeder.chain], least)
    low, high = np.minimum(low, mean), np.maximum(high, mean)  # a rare but distant type can pull the mean outside

    def public(types: Ints) -> Ints:
        return np.where(types < prior.n_types, types, NO_TYPE).astype(np.int16)

    best = public(best)
    twins = _twins(feeder)[best] & (best != NO_TYPE)[:, None] & feeder.lines.allowed
    best = np.where(twins.any(1), np.where(twins, probability, -1).argmax(1), best)
    whole, fitted = ohm[keep], connection[possible].mean(0)
    whole[:, behind] += connection[keep][:, behind, None] * feeder.in_series
    return Estimate(public(types[keep]), whole, probability, best, mean, low, high, connection_ohm=fitted)


def _at_least(ohm: Floats, least: Floats) -> Floats:
    """(..., L, D) What one sequence gains comes off the other, since readings often fix only the loop 2 z1 + z0."""
    if ohm.shape[-1] == 4:
        ohm = ohm - np.roll((least - ohm).clip(0), 2, -1) * [0.5, 0.5, 2, 2]
    return np.maximum(ohm, least)


def _positive(ohm: Floats) -> Bools:
    """(samples,) those without a negative impedance. Leaving the others out truncates the prior, and keeps all sums.

    The rarest signs are excluded first, and none that would leave too few samples: there the readings want it so.
    """
    negative, possible = (ohm < 0).reshape(len(ohm), -1), np.ones(len(ohm), bool)
    negative = negative.T[negative.any(0)]
    for part in negative[np.argsort(negative.sum(1), kind="stable")]:
        if np.count_nonzero(left := possible & ~part) >= LEAST_KEPT * len(left):
            possible = left
    return possible


def _twins(feeder: Feeder) -> Bools:
    """(K, K) types that no reading can tell apart."""
    per_km = feeder.library.ohm_per_km
    return np.asarray(np.isclose(per_km[:, None], per_km, rtol=1e-6, atol=0).all(2))


def _even_out_twins(feeder: Feeder, prior: Prior, probability: Floats) -> Floats:
    """Twins that no record favours are equally likely; any difference between them is the sampler's noise."""
    twins = _twins(feeder)
    alike = feeder.lines.allowed & (np.arange(prior.n_types) != prior.structure.record[:, None])
    return np.where(alike, (probability * alike) @ twins / np.maximum(alike @ twins.astype(float), 1), probability)
