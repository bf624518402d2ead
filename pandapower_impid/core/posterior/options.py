"""The options of each chain: the layouts of types along it that the readings do not rule out.

Where too many remain, a random sample of them is kept, weighted so that all expectations stay unbiased.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..inference.gaussian import Gaussian, Likelihood
from ..kernels.layout import Options
from ..kernels.mixture import precision_roots
from ..kernels.threads import thread_map
from ..measurement.blocks import FIXED_OHM_STD
from ..network.feeder import Feeder
from .layouts import FULL_ENUMERATION, list_layouts
from .lengths import stretched, stretches
from .marginal import Marginal, chain_marginals
from .prior import Prior

DRAWS_IN_ALL = 120_000  # shared by the long chains
OPTIONS_IN_ALL = 12_000  # shared by the chains of several lines
RULED_OUT = 1e-9  # share of a chain's weight; the learned prior may yet raise an option by several orders
RARE = 1e-5  # layouts below this share are kept only by chance
LOOSE, LOOSE_SHARE = 1e-3, 0.01  # readings sharper than this may show a type a little off, as rounded data sheets do


@dataclass(frozen=True)
class Menu:
    """The options of all chains."""

    options: Options
    covariance: Floats  # (O, D, D)
    root: Floats  # (O, D, D) lower Cholesky factor of its inverse
    weight: Floats  # (O,) plain prior, summing to 1 in each chain


def make_menu(feeder: Feeder, prior: Prior, likelihood: Likelihood, broad: Gaussian, rng: np.random.Generator) -> Menu:
    marginals = chain_marginals(likelihood, broad, feeder.n_parts)
    lengths = np.diff(feeder.first_line)
    most = int(np.clip(OPTIONS_IN_ALL / max((lengths > 1).sum(), 1), 128, 2048))
    draws = int(np.clip(DRAWS_IN_ALL / max((lengths > 4).sum(), 1), 1200, 24_000))
    generators = rng.spawn(feeder.n_chains)

    def of_chain(c: int) -> tuple[Ints, Floats, Floats, Floats, Floats]:
        lines = np.arange(feeder.first_line[c], feeder.first_line[c + 1])
        if not len(lines):
            covariance = FIXED_OHM_STD**2 * np.eye(feeder.n_parts)[None]
            return np.zeros((1, 0), int), feeder.fixed_ohm[c][None], covariance, np.zeros(1), np.ones(1)
        return _chain_options(lines, prior, marginals[c], most, draws, generators[c])

    long = np.flatnonzero(lengths > 2).tolist()  # on the others, threads would only queue for the interpreter
    of_long = dict(zip(long, thread_map(of_chain, long), strict=True))
    found = [of_long.get(c) or of_chain(c) for c in range(feeder.n_chains)]
    layouts, means, covariances, log_weights, weights = zip(*found, strict=True)
    family, sizes = prior.structure.family, [len(rows) for rows in layouts]
    ends = [family[rows[:, [0, -1]]] if rows.size else [[prior.n_families + 1] * 2] for rows in layouts]
    first, last = np.ascontiguousarray(np.vstack(ends).T)
    options = Options(
        start=np.cumsum([0, *sizes]),
        mean=np.vstack(means),
        log_weight=np.concatenate(log_weights),
        first=first,
        last=last,
        types_at=np.r_[0, np.cumsum(np.repeat(lengths, sizes))[:-1]],
        types=np.concatenate([rows.ravel() for rows in layouts]),
        slot_at=np.arange(sum(sizes) + 1),
        in_slot=np.arange(sum(sizes)),
        stride=np.ones(len(sizes), int),
    )
    return Menu(
        options, np.concatenate(covariances), precision_roots(np.concatenate(covariances)), np.concatenate(weights)
    )


def _chain_options(
    lines: Ints, prior: Prior, marginal: Marginal, most: int, draws: int, rng: np.random.Generator
) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """Layouts, and their mean, covariance, constant log weight and plain prior."""
    unknown_length = prior.size_spread[lines].any()
    guide = replace(marginal, pull=0 * marginal.pull, precision=0 * marginal.precision) if unknown_length else marginal
    listed = list_layouts(lines, prior, guide, 8 * most, draws, rng)
    mean, covariance = prior.mean[lines, listed.types].sum(1), prior.covariance[lines, listed.types].sum(1)
    loose_share = listed.sparse * 1.0
    if prior.exact_length[lines].all() and marginal.sharpest(mean.mean(0))[2] < LOOSE**2:
        loose_share = np.maximum(loose_share, LOOSE_SHARE)
    loose, row = np.nonzero([1 - loose_share, loose_share])
    log_factor = np.log(np.where(loose, loose_share[row], 1 - loose_share[row])) - listed.log_chance[row]
    layouts, mean, log_prior = listed.types[row], mean[row], listed.log_prior[row] + log_factor
    covariance = covariance[row] + (LOOSE * loose[:, None] * mean)[:, :, None] ** 2 * np.eye(mean.shape[1])
    if unknown_length:
        factor, log_share = stretches(prior, lines)
        listing = _inclusion(_normalised(log_prior[:, None] + log_share).ravel(), FULL_ENUMERATION // 4)
        row, component = np.divmod(kept := _systematic(listing, rng), len(factor))
        added = log_share[component] - np.log(listing[kept])
        layouts, log_prior, log_factor = layouts[row], log_prior[row] + added, log_factor[row] + added
        mean, covariance = stretched(prior, lines, layouts, factor[component])

    weight = _normalised(log_prior + marginal.log_fit(mean, covariance))
    if len(lines) == 1:
        chance = 1.0 * (weight > np.where(layouts[:, 0] < prior.n_types, RULED_OUT, RULED_OUT**2))
        kept = np.flatnonzero(chance)
    else:
        kept = _systematic(chance := _inclusion(weight, most), rng)
    of_lines = prior.log_member[layouts[kept]] + (layouts[kept] >= prior.n_types) * prior.log_foreign[lines]
    log_weight = of_lines.sum(1) + log_factor[kept] - np.log(chance[kept])
    return layouts[kept], mean[kept], covariance[kept], log_weight, _normalised(log_prior[kept] - np.log(chance[kept]))


def _inclusion(weight: Floats, most: int) -> Floats:
    """Chances to be kept, at most `most` in all, that grow with the square root of the weight."""
    size, threshold = np.sqrt(weight), np.sqrt(RARE)
    while (chance := np.minimum(size / threshold, 1)).sum() > most:
        threshold *= 1.25
    return chance


def _systematic(chance: NDArray[np.floating], rng: np.random.Generator) -> Ints:
    """A systematic sample, in which each place has its `chance`."""
    return np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(chance)] + rng.random())))


def _normalised(log_weight: Floats) -> Floats:
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()
