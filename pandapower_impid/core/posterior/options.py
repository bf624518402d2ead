"""The options of each chain: the layouts of types along it that the readings do not rule out.

A short chain is enumerated in full. A long one is searched in runs, with as many changes of type as a budget allows.
Where too many layouts remain, a priority sample of them is kept, weighted so that all expectations stay unbiased.
"""

from dataclasses import dataclass
from math import comb

import numpy as np

from ..feeder import NO_TYPE, Bools, Feeder, Floats, Ints
from ..kernels.layout import Options
from ..kernels.random import streams
from ..kernels.runs import search_runs
from ..kernels.threads import thread_map
from ..linalg import inverse, solve
from ..regression import Likelihood
from ..regression.likelihood import FIXED_OHM_STD, Gaussian
from .prior import FOREIGN_TYPES, Prior

FULL_ENUMERATION = 20_000  # layouts
SEARCH_BUDGET = 1_200_000  # layouts of one long chain
OPTIONS_IN_ALL = 12_000  # shared by the chains of several lines
RULED_OUT = 1e-9  # share of a chain's weight; the learned prior may yet raise an option by several orders
RARE = 1e-5  # layouts below this share are kept only by chance
LOOSE, LOOSE_SHARE = 1e-3, 0.01  # readings sharper than this may show a type a little off, as rounded data sheets do
RESOLUTION = 1e-5  # relative to the broad prior, the sharpest that a marginal is trusted


@dataclass(frozen=True)
class Marginal:
    """What the readings say of one chain if the others are free: exp(pull . d - d' precision d / 2), d = z - centre."""

    centre: Floats  # (D,)
    pull: Floats  # (D,)
    precision: Floats  # (D, D)

    def log_fit(self, mean: Floats, covariance: Floats) -> Floats:
        """Log of its expectation under each of the (options, D) normal distributions."""
        offset = mean - self.centre
        slope = self.pull - offset @ self.precision
        root = np.linalg.cholesky(covariance)
        inner = np.eye(len(self.centre)) + root.transpose(0, 2, 1) @ self.precision @ root
        along = np.einsum("oij,oi->oj", root, slope)
        explained = np.einsum("oi,oi->o", along, np.linalg.solve(inner, along[..., None])[..., 0])
        return (np.einsum("oi,oi->o", offset, self.pull + slope) + explained - np.linalg.slogdet(inner)[1]) / 2

    def sharpest(self, scale: Floats) -> tuple[Floats, float, float]:
        """The best determined direction in units of `scale`, and the value and variance that are seen along it."""
        values, vectors = np.linalg.eigh(self.precision * np.outer(scale, scale))
        strength, direction = max(values[-1], 1e-6), vectors[:, -1]
        return direction / scale, direction @ (self.centre / scale + self.pull * scale / strength), 1 / strength


@dataclass(frozen=True)
class Menu:
    """The options of all chains."""

    options: Options
    covariance: Floats  # (O, D, D)
    weight: Floats  # (O,) plain prior, summing to 1 in each chain


def make_menu(feeder: Feeder, prior: Prior, likelihood: Likelihood, broad: Gaussian, rng: np.random.Generator) -> Menu:
    marginals, plain = chain_marginals(likelihood, broad, feeder.n_parts), prior.plain_weights()
    lengths = np.diff(feeder.first_line)
    most = int(np.clip(OPTIONS_IN_ALL / max((lengths > 1).sum(), 1), 128, 2048))
    generators = rng.spawn(feeder.n_chains)

    def of_chain(c: int) -> tuple[Ints, Floats, Floats, Floats, Floats]:
        lines = np.arange(feeder.first_line[c], feeder.first_line[c + 1])
        if not len(lines):
            covariance = FIXED_OHM_STD**2 * np.eye(feeder.n_parts)[None]
            return np.zeros((1, 0), int), feeder.fixed_ohm[c][None], covariance, np.zeros(1), np.ones(1)
        return _chain_options(lines, prior, plain[lines], marginals[c], most, generators[c])

    chains = range(feeder.n_chains)
    found = thread_map(of_chain, chains) if lengths.max() > 4 else list(map(of_chain, chains))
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
    )
    return Menu(options, np.concatenate(covariances), np.concatenate(weights))


def chain_marginals(likelihood: Likelihood, broad: Gaussian, parts: int) -> list[Marginal]:
    joint = likelihood.precision + np.diag(broad.std**-2)
    mean = likelihood.centre + solve(joint, likelihood.gradient + (broad.mean - likelihood.centre) / broad.std**2)
    chains, std = np.arange(len(mean) // parts), broad.std.reshape(-1, parts)
    scale = std[:, :, None] * std[:, None]
    values, vectors = np.linalg.eigh(inverse(joint).reshape(len(chains), parts, -1, parts)[chains, :, chains] / scale)
    strength = 1 / values.clip(RESOLUTION**2, 1) - 1
    precision = (vectors * strength[:, None]) @ vectors.transpose(0, 2, 1) / scale
    pull = ((mean - broad.mean) / broad.std**2).reshape(-1, parts)
    return list(map(Marginal, mean.reshape(-1, parts), pull, precision))


def _chain_options(
    lines: Ints, prior: Prior, plain: Floats, marginal: Marginal, most: int, rng: np.random.Generator
) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """Layouts, and their mean, covariance, constant log weight and plain prior."""
    allowed = prior.allowed[lines]
    change = min(0.5, 1 / len(lines))
    if np.log(allowed.sum(1)).sum() <= np.log(FULL_ENUMERATION):
        layouts = _all_layouts(allowed)
        log_chance = np.zeros(len(layouts))
    else:
        layouts, log_chance = _search(lines, prior, plain, marginal, change, 8 * most, rng)

    mean, covariance = prior.mean[lines, layouts].sum(1), prior.covariance[lines, layouts].sum(1)
    family = prior.structure.family[layouts]
    odds = (1 - change) / change / prior.plain_share[prior.structure.role[lines[0]], family[:, 1:]]
    continued = np.where(family[:, 1:] == family[:, :-1], np.log1p(odds), 0).sum(1)
    log_factor = -log_chance
    if marginal.sharpest(mean.mean(0))[2] < LOOSE**2 and prior.exact_length[lines].all():
        loose = covariance + (LOOSE * mean)[:, :, None] ** 2 * np.eye(mean.shape[1])
        layouts, mean, continued = (np.concatenate([rows, rows]) for rows in (layouts, mean, continued))
        covariance = np.concatenate([covariance, loose])
        log_factor = np.r_[log_factor + np.log1p(-LOOSE_SHARE), log_factor + np.log(LOOSE_SHARE)]
    log_prior = plain[np.arange(len(lines)), layouts].sum(1) + continued + log_factor
    weight = _normalised(log_prior + marginal.log_fit(mean, covariance))

    if len(lines) == 1:
        chance = 1.0 * ((weight > RULED_OUT) | (layouts[:, 0] >= prior.n_types) & (weight > RULED_OUT**2))
    else:
        chance = _inclusion(weight, most)
    kept = np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(chance)] + rng.random())))
    log_weight = prior.log_member[layouts[kept]].sum(1) + log_factor[kept] - np.log(chance[kept])
    return layouts[kept], mean[kept], covariance[kept], log_weight, _normalised(log_prior[kept] - np.log(chance[kept]))


def _all_layouts(allowed: Bools) -> Ints:
    layouts = np.zeros((1, 0), int)
    for types in map(np.flatnonzero, allowed):
        layouts = np.column_stack([np.repeat(layouts, len(types), axis=0), np.tile(types, len(layouts))])
    return layouts


def _search(
    lines: Ints, prior: Prior, plain: Floats, marginal: Marginal, change: float, most: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Layouts in runs. A run may also follow the records; a line that cannot take its run's type keeps its own."""
    allowed, each = prior.allowed[lines], np.arange(len(lines))
    own = plain.argmax(1)
    kinds = np.flatnonzero(allowed.any(0))
    table = np.where(allowed[:, kinds], kinds, own[:, None]).T
    if (prior.structure.record[lines] != NO_TYPE).any() and not (table == own).all(1).any():
        table = np.vstack([own, table])
    in_library = len(table) - (FOREIGN_TYPES if allowed[:, -1].any() else 0)

    symbols, spent = [len(table)], 0
    for changes in range(1, len(lines)):
        count = len(table) if changes == 1 else in_library
        spent += comb(len(lines) - 1, changes) * count * (count - 1) ** changes
        if changes > 1 and (spent > SEARCH_BUDGET or count < 2):
            break
        symbols.append(count)

    direction, seen, noise = marginal.sharpest(prior.mean[lines, own].sum(0))
    variance = prior.covariance[lines, table] @ direction @ direction
    # A run pays for its type once, not on every line
    log_prior = plain[each, table] - plain[each, table].clip(max=np.median(plain[each, table], axis=1)[:, None])
    log_prior += np.where(table >= prior.n_types, -np.log(prior.structure.foreign_odds) / len(lines), 0)
    terms = np.stack([prior.mean[lines, table] @ direction, variance, log_prior], axis=-1)
    sums = np.concatenate([np.zeros_like(terms[:, :1]), np.cumsum(terms, axis=1)], axis=1)
    log_change = np.log(change / (1 - change) / prior.n_families)
    runs, log_chance = search_runs(sums, seen, noise, log_change, np.array(symbols), most, streams(rng, 1)[0])
    order = np.argsort(-log_chance, kind="stable")
    layouts, first = np.unique(table[runs[order], each], axis=0, return_index=True)
    return layouts, log_chance[order][first]


def _inclusion(weight: Floats, most: int) -> Floats:
    """Chances to be kept, at most `most` in all, that grow with the square root of the weight."""
    size, threshold = np.sqrt(weight), np.sqrt(RARE)
    while (chance := np.minimum(size / threshold, 1)).sum() > most:
        threshold *= 1.25
    return chance


def _normalised(log_weight: Floats) -> Floats:
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()
