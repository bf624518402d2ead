"""The layouts of types along one chain that are worth a closer look.

A short chain is enumerated in full. A long one is searched for all layouts with a few changes of type, as far as a
budget allows, and those with more changes are represented by draws from the prior, given the records and pins.
"""

from dataclasses import dataclass
from itertools import product
from math import comb

import numpy as np

from ..arrays import NO_TYPE, Bools, Floats, Ints
from ..kernels.random import streams
from ..kernels.runs import search_runs
from .marginal import Marginal
from .prior import FOREIGN_TYPES, Prior

FULL_ENUMERATION = 20_000  # layouts
SEARCH_BUDGET = 1_200_000
RECORD_ODDS = (2.0, 50.0)  # that a record is founded
FORBIDDEN = -1e4  # log prior; finite, since the search subtracts running sums


@dataclass(frozen=True)
class Layouts:
    chain: Ints  # (layouts,) among those that were asked for, in order
    types: Ints  # (layouts, lines)
    log_prior: Floats  # (layouts,) before anything is learned
    log_chance: Floats  # (layouts,) of having been listed
    sparse: Bools  # (layouts,) a rare draw, which stands for many layouts with nearly the same impedance


@dataclass(frozen=True)
class _Markov:
    """The prior along a chain, for one value of each of its learned parameters."""

    change: float  # chance to draw a type anew at a joint
    share: Floats  # (K',)
    support: Floats  # (lines, K') factor of each line's own library and record

    def _backward(self) -> tuple[Floats, float]:
        """(lines, K') how well each type goes with the line and all beyond it, and the log of the total."""
        ahead, log_total = self.support.copy(), 0.0
        for line in range(len(ahead) - 1, -1, -1):
            total = ahead[line] @ self.share
            ahead[line], log_total = ahead[line] / total, log_total + np.log(total)
            if line:
                ahead[line - 1] *= (1 - self.change) * ahead[line] + self.change
        return ahead, log_total

    def log_probability(self, types: Ints) -> Floats:
        anew, same = np.log(self.change * self.share), np.log(1 - self.change + self.change * self.share)
        joints = np.where(types[:, 1:] == types[:, :-1], same[types[:, 1:]], anew[types[:, 1:]]).sum(1)
        own = np.log(self.support.clip(1e-300))[np.arange(types.shape[1]), types].sum(1)
        return np.log(self.share)[types[:, 0]] + joints + own - self._backward()[1]

    def draw(self, count: int, rng: np.random.Generator) -> Ints:
        ahead, _ = self._backward()
        types = np.zeros((len(ahead), count), int)
        for line, fits in enumerate(ahead):
            staying = (1 - self.change) * fits[types[line - 1]] if line else np.zeros(count)
            anew = rng.random(count) * (staying + self.change) < self.change
            types[line] = types[line - 1]
            types[line, anew] = rng.choice(len(fits), anew.sum(), p=fits * self.share)
        return types.T


def single_layouts(lines: Ints, prior: Prior) -> Layouts:
    """Of all these lines, each a chain of its own."""
    chain, kinds = np.nonzero(prior.allowed[lines])
    odds = _share(lines, prior) * np.array([support(lines, prior, odds) for odds in RECORD_ODDS])
    log_p = np.log((odds / odds.sum(2, keepdims=True)).mean(0)[chain, kinds])
    return Layouts(chain, kinds[:, None], log_p, np.zeros(len(kinds)), np.zeros(len(kinds), bool))


def list_layouts(
    lines: Ints, prior: Prior, marginal: Marginal, most: int, draws: int, rng: np.random.Generator
) -> Layouts:
    """Of one chain. If it is long, the `most` best of the search and those of `draws` from the prior."""
    mixture = _mixture(lines, prior)

    def log_prior(types: Ints) -> Floats:
        each = [markov.log_probability(types) for markov in mixture]
        top = np.max(each, axis=0)
        return top + np.log(np.exp(each - top).mean(0))

    if np.log(prior.allowed[lines].sum(1)).sum() <= np.log(FULL_ENUMERATION):
        types = _all_layouts(prior.allowed[lines])
        zero = np.zeros(len(types))
        return Layouts(zero.astype(int), types, log_prior(types), zero, zero.astype(bool))

    found, log_chance, most_changes = _search(lines, prior, mixture[0], marginal, most, rng)
    drawn = np.vstack([markov.draw(draws // len(mixture), rng) for markov in mixture])
    changes = (drawn[:, 1:] != drawn[:, :-1]).sum(1)
    drawn = _distinct(drawn[changes > np.where((drawn >= prior.n_types).any(1), 1, most_changes)])
    types = np.vstack([found, drawn])
    log_p = log_prior(types)
    drawn_chance = np.log(-np.expm1(-draws * np.exp(log_p[len(found) :].clip(-600))))
    sparse = np.r_[np.zeros(len(found), bool), drawn_chance < -1]
    return Layouts(np.zeros(len(types), int), types, log_p, np.r_[log_chance, drawn_chance], sparse)


def _mixture(lines: Ints, prior: Prior) -> list[_Markov]:
    """Priors with few and with many changes, and with little and much trust in the records."""
    share = _share(lines[:1], prior)[0]
    changes = sorted({min(0.5, 1 / len(lines)), *(c for c in (0.15, 0.5) if c > 1 / len(lines))})
    trust = RECORD_ODDS if (prior.structure.record[lines] != NO_TYPE).any() else RECORD_ODDS[:1]
    return [_Markov(c, share, support(lines, prior, odds)) for c, odds in product(changes, trust)]


def _share(lines: Ints, prior: Prior) -> Floats:
    """(lines, K') of the types in each line's role."""
    return prior.plain_share[prior.structure.role[lines, None], prior.structure.family] * np.exp(prior.log_member)


def support(lines: Ints, prior: Prior, odds: float) -> Floats:
    """(lines, K') the factor of each line's own library and record, at these odds that a record is founded."""
    named = prior.structure.record[lines, None] == np.arange(len(prior.log_member))
    return prior.allowed[lines] * (1 + odds * named / prior.structure.record_chance[lines, None])


def _all_layouts(allowed: Bools) -> Ints:
    layouts = np.zeros((1, 0), int)
    for types in map(np.flatnonzero, allowed):
        layouts = np.column_stack([np.repeat(layouts, len(types), axis=0), np.tile(types, len(layouts))])
    return layouts


def _distinct(types: Ints) -> Ints:
    rows = np.ascontiguousarray(types, np.uint8).view(np.dtype((np.void, types.shape[1]))).ravel()
    return types[np.unique(rows, return_index=True)[1]]


def _search(
    lines: Ints, prior: Prior, markov: _Markov, marginal: Marginal, most: int, rng: np.random.Generator
) -> tuple[Ints, Floats, int]:
    """Layouts, their log chance, and the most changes of type that were tried. A foreign cable comes with one."""
    allowed = prior.allowed[lines]
    kinds = np.flatnonzero(allowed.any(0))
    in_library = len(kinds) - (FOREIGN_TYPES if allowed[:, -1].any() else 0)
    symbols, spent = [len(kinds), len(kinds)], 0
    while len(symbols) < len(lines) and in_library > 1:
        spent += comb(len(lines) - 1, len(symbols)) * in_library * (in_library - 1) ** len(symbols)
        if spent > SEARCH_BUDGET:
            break
        symbols.append(in_library)

    mean, covariance = prior.mean[lines][:, kinds], prior.covariance[lines][:, kinds]
    direction, seen, noise = marginal.sharpest(mean.mean(1).sum(0))
    log_support = np.where(allowed, np.log(markov.support.clip(1)), FORBIDDEN)[:, kinds]
    terms = np.stack([mean @ direction, covariance @ direction @ direction, log_support], axis=-1).transpose(1, 0, 2)
    sums = np.concatenate([np.zeros_like(terms[:, :1]), np.cumsum(terms, axis=1)], axis=1)
    log_run = np.log(markov.change / (1 - markov.change) * markov.share[kinds])
    runs, log_chance = search_runs(
        np.ascontiguousarray(sums), float(seen), float(noise), log_run, np.array(symbols), most, streams(rng, 1)[0]
    )
    possible = allowed[np.arange(len(lines)), kinds[runs]].all(1)
    return kinds[runs[possible]], log_chance[possible], len(symbols) - 1
