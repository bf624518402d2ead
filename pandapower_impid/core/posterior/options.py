"""The options of each chain: the layouts of types along it that the readings do not rule out.

Where too many remain, a random sample of them is kept, weighted so that all expectations stay unbiased.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from ..arrays import Floats, Ints
from ..effects.impedances import FIXED_OHM_STD
from ..gaussian import Gaussian, Likelihood
from ..kernels.layout import Options
from ..kernels.mixture import precision_roots
from ..kernels.threads import thread_map
from ..network.feeder import Feeder
from .layouts import FULL_ENUMERATION, list_layouts, single_layouts
from .lengths import stretched, stretches
from .marginal import Marginal, chain_marginals
from .prior import Prior

DRAWS_IN_ALL = 120_000  # shared by the long chains
OPTIONS_IN_ALL = 12_000  # shared by the chains of several lines
RULED_OUT = 1e-9  # share of a chain's weight; the learned prior may yet raise an option by several orders
RARE = 1e-5  # layouts below this share are kept only by chance
UNEVEN = 1e-3  # relative, between the sequences of a connection; it keeps their covariance invertible
LOOSE, LOOSE_SHARE = 1e-3, 0.01  # readings sharper than this may show a type a little off, as rounded data sheets do


@dataclass(frozen=True)
class Mixture:
    """Each chain's prior is a mixture of normal distributions. These are their components, the options."""

    options: Options
    covariance: Floats  # (O, D, D)
    weight: Floats  # (O,) plain prior, summing to 1 in each chain
    connection: Ints  # (O,) its kind in `ConnectionPrior`


class _Found(NamedTuple):
    """The options of some chains that have equally many lines."""

    chain: Ints
    layouts: Ints
    mean: Floats
    covariance: Floats
    log_weight: Floats  # the constant part of the log prior
    weight: Floats  # the plain prior
    connection: Ints


def mixture_of(
    feeder: Feeder, prior: Prior, likelihood: Likelihood, broad: Gaussian, rng: np.random.Generator
) -> Mixture:
    marginals = chain_marginals(likelihood, broad, feeder.n_parts)
    lengths = np.diff(feeder.first_line)
    most = int(np.clip(OPTIONS_IN_ALL / max((lengths > 1).sum(), 1), 128, 2048))
    draws = int(np.clip(DRAWS_IN_ALL / max((lengths > 4).sum(), 1), 1200, 24_000))

    def of_group(chains: Ints, rng: np.random.Generator) -> _Found:
        lines = feeder.first_line[chains, None] + np.arange(lengths[chains[0]])
        if not lines.size:
            covariance, one = (
                np.tile(FIXED_OHM_STD**2 * np.eye(feeder.n_parts), (len(chains), 1, 1)),
                np.ones(len(chains)),
            )
            return _Found(chains, lines, feeder.fixed_ohm[chains], covariance, 0 * one, one, 0 * chains)
        return _options(chains, lines, prior, marginals[chains], most, draws, rng)

    # Single lines of known length are listed all at once, and so are the chains without lines
    alone = (lengths > 1) | np.isin(np.arange(feeder.n_chains), feeder.chain[prior.size_spread > 0])
    groups = [np.flatnonzero(~alone & (lengths == count)) for count in (0, 1)] + list(np.flatnonzero(alone)[:, None])
    jobs = [job for job in zip(groups, rng.spawn(len(groups)), strict=True) if len(job[0])]
    # On short chains, threads would only queue for the interpreter
    found = [of_group(*job) for job in jobs if lengths[job[0][0]] <= 2]
    found += thread_map(lambda job: of_group(*job), [job for job in jobs if lengths[job[0][0]] > 2])
    return _mixture(found, prior, lengths)


def _mixture(found: list[_Found], prior: Prior, lengths: Ints) -> Mixture:
    chains, layouts, *columns = zip(*found, strict=True)
    chain, family, none = np.concatenate(chains), prior.structure.family, prior.n_families + 1
    order = np.argsort(chain, kind="stable")
    mean, covariance, log_weight, weight, connection = (np.concatenate(column)[order] for column in columns)
    ends = [family[rows[:, [0, -1]]] if rows.size else np.full((len(rows), 2), none) for rows in layouts]
    first, last = np.ascontiguousarray(np.vstack(ends)[order].T)
    options = Options(
        start=np.r_[0, np.cumsum(np.bincount(chain))],
        mean=mean,
        root=precision_roots(covariance).reshape(len(mean), -1),
        log_weight=log_weight,
        first=first,
        last=last,
        types_at=(np.cumsum(lengths[chain]) - lengths[chain])[order],
        types=np.concatenate([rows.ravel() for rows in layouts]),
        slot_at=np.arange(len(chain) + 1),
        in_slot=np.arange(len(chain)),
        stride=np.ones(len(lengths), int),
    )
    return Mixture(options, covariance, weight, connection)


def _options(
    chains: Ints, lines: Ints, prior: Prior, marginal: Marginal, most: int, draws: int, rng: np.random.Generator
) -> _Found:
    """Of the (chains, any) `lines`: one chain, or many single lines of known length."""
    unknown_length, single = prior.size_spread[lines].any(), lines.shape[1] == 1
    guide = replace(marginal, pull=0 * marginal.pull, precision=0 * marginal.precision) if unknown_length else marginal
    listed = (
        single_layouts(lines[:, 0], prior) if single else list_layouts(lines[0], prior, guide[0], 8 * most, draws, rng)
    )
    at = lines[listed.chain], listed.types
    mean, covariance = prior.mean[at].sum(1), prior.covariance[at].sum(1)
    typical = np.add.reduceat(mean, _starts(listed.chain)) / np.bincount(listed.chain)[:, None]
    sharp = prior.exact_length[lines].all(1) & (marginal.sharpest(typical)[2] < LOOSE**2)
    loose_share = np.maximum(listed.sparse, LOOSE_SHARE * sharp[listed.chain])
    loose, row = np.nonzero([1 - loose_share, loose_share])
    loose, row = np.array([loose, row])[:, np.argsort(listed.chain[row], kind="stable")]
    log_factor = np.log(np.where(loose, loose_share[row], 1 - loose_share[row])) - listed.log_chance[row]
    chain, layouts, mean, log_prior = (
        listed.chain[row],
        listed.types[row],
        mean[row],
        listed.log_prior[row] + log_factor,
    )
    covariance = covariance[row] + (LOOSE * loose[:, None] * mean)[:, :, None] ** 2 * np.eye(mean.shape[1])
    if unknown_length:
        factor, log_share = stretches(prior, lines[0])
        listing = _inclusion(softmax(log_prior[:, None] + log_share).ravel(), FULL_ENUMERATION // 4)
        row, component = np.divmod(kept := _systematic(listing, rng), len(factor))
        added = log_share[component] - np.log(listing[kept])
        chain, layouts, log_prior, log_factor = (
            chain[row],
            layouts[row],
            log_prior[row] + added,
            log_factor[row] + added,
        )
        mean, covariance = stretched(prior, lines[0], layouts, factor[component])

    # A service comes once with each kind of connection
    kinds, is_service = prior.connections, np.isin(chains[chain], prior.connections.services)
    row, kind = np.nonzero(is_service[:, None] | (np.arange(len(kinds.mean)) == 0))
    in_series = is_service[row, None] * (np.arange(mean.shape[1]) % 2 == 0)
    added, spread = np.log(kinds.share[kind]) * is_service[row], kinds.std[kind, None] * in_series
    chain, layouts, log_prior, log_factor = chain[row], layouts[row], log_prior[row] + added, log_factor[row] + added
    mean = mean[row] + kinds.mean[kind, None] * in_series
    covariance = covariance[row] + spread[:, :, None] * spread[:, None] * (1 + UNEVEN**2 * np.eye(mean.shape[1]))

    weight = _normalised(log_prior + marginal.log_fit(chain, mean, covariance), chain)
    if single:
        least = np.select([kind > 0, layouts[:, 0] < prior.n_types], [RARE, RULED_OUT], RULED_OUT**2)
        chance = 1.0 * (weight > least)
        kept = np.flatnonzero(chance)
    else:
        kept = _systematic(chance := _inclusion(weight, most), rng)
    chain, layouts, log_chance = chain[kept], layouts[kept], np.log(chance[kept])
    of_lines = prior.log_member[layouts] + (layouts >= prior.n_types) * prior.log_foreign[lines[chain]]
    log_weight, plain = (
        of_lines.sum(1) + log_factor[kept] - log_chance,
        _normalised(log_prior[kept] - log_chance, chain),
    )
    return _Found(chains[chain], layouts, mean[kept], covariance[kept], log_weight, plain, kind[kept])


def _inclusion(weight: Floats, most: int) -> Floats:
    """Chances to be kept, at most `most` in all, that grow with the square root of the weight."""
    size, threshold = np.sqrt(weight), np.sqrt(RARE)
    while (chance := np.minimum(size / threshold, 1)).sum() > most:
        threshold *= 1.25
    return chance


def _systematic(chance: NDArray[np.floating], rng: np.random.Generator) -> Ints:
    """A systematic sample, in which each place has its `chance`."""
    return np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(chance)] + rng.random())))


def _starts(chain: Ints) -> Ints:
    return np.searchsorted(chain, np.arange(chain[-1] + 1))


def _normalised(log_weight: Floats, chain: Ints) -> Floats:
    """Weights that sum to 1 in each chain."""
    weight = np.exp(log_weight - np.maximum.reduceat(log_weight, _starts(chain))[chain])
    return weight / np.bincount(chain, weight)[chain]
