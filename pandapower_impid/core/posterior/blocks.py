"""Which chains are drawn together, and in what order.

A chain's impedance can seldom change alone: the readings pin sums, so its neighbours must make up for it. Each chain
therefore heads blocks of the chains that it is most correlated with. Nor can a type change alone within a run of that
type, where the prior ties it. So the runs that were drawn so far are blocks too.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby

import numpy as np

from ..arrays import Floats, Ints
from ..effects.impedances import FIXED_OHM_STD
from ..gaussian import Gaussian, Likelihood
from ..kernels.layout import Blocks, Options, Structure
from ..kernels.mixture import tables
from ..linalg import cholesky, diagonal_blocks, inverse
from .options import Mixture
from .prior import SERVICE

CORRELATED = ((3, 0.03), (8, 0.02))  # chains in a block, and its visits in a sweep
RUNS = range(3, 31)  # chains; a move on a longer run costs much and seldom succeeds
SHARPEST = 1e-6  # variance, relative to the approximation's, below which a direction counts as known
LEAST_SPREAD = 1e-3  # relative standard deviation


def gaussian_approximation(mixture: Mixture, weight: Floats) -> Gaussian:
    """Each chain's mean and standard deviation, with (O,) `weight`s on its options."""
    starts = mixture.options.start[:-1]
    mean = np.add.reduceat(weight[:, None] * mixture.options.mean, starts)
    squares = mixture.options.mean**2 + np.einsum("oii->oi", mixture.covariance)
    variance = np.add.reduceat(weight[:, None] * squares, starts) - mean**2
    return Gaussian(mean.ravel(), np.sqrt(variance.clip(0) + (LEAST_SPREAD * mean) ** 2 + FIXED_OHM_STD**2).ravel())


Visits = dict[tuple[int, ...], float]  # how often each block of chains is visited in a sweep


class Planner:
    """Chooses the blocks, by how the readings correlate the chains under their approximations."""

    def __init__(self, likelihood: Likelihood, approximation: Gaussian, parts: int) -> None:
        self._parts, std = parts, approximation.std
        self._covariance = inverse(likelihood.precision + np.diag(std**-2)) / np.outer(std, std)
        self._order = _best_determined_first(self._covariance, parts)

    def whole(self) -> Visits:
        """The one block that holds every chain."""
        return {tuple(self._order): 1.0}

    def local(self, tree: Structure, options: Options, choices: Ints) -> Visits:
        """Each chain alone, with those it is correlated with, and in the runs of some (samples, n) `choices`."""
        visits = self._correlated.copy()
        tied = (options.first[choices] == options.last[choices[:, tree.parent]]) & (tree.parent >= 0)
        tied &= tree.link[tree.first_line[:-1]] != SERVICE
        for own in tied.tolist():
            for run in _runs(tree.parent.tolist(), own):
                visits[run] += 1 / len(choices)
        return visits

    @cached_property
    def _correlated(self) -> Visits:
        visits: Visits = defaultdict(float, {(chain,): 1.0 for chain in range(len(self._order))})
        nearest, rank = np.argsort(-_kinship(self._covariance, self._parts), kind="stable"), np.argsort(self._order)
        for size, often in CORRELATED:
            for block in self._order[np.sort(rank[nearest[:, :size]])].tolist():
                visits[tuple(block)] += often
        return visits


def lay_out(visits: Visits, likelihood: Likelihood, mixture: Mixture, approximation: Gaussian) -> Blocks:
    """The factors and tables of these blocks, the largest first."""
    members, parts = sorted(visits, key=len, reverse=True), mixture.options.mean.shape[1]
    precision, owns, ties = likelihood.precision + np.diag(approximation.std**-2), [], []
    for size, group in groupby(members, key=len):
        at = (np.array(list(group))[:, :, None] * parts + np.arange(parts)).reshape(-1, size * parts)
        factor = _reversed_cholesky(precision.take(at[:, :, None] * len(precision) + at[:, None]))
        tiles = factor.reshape(-1, size, parts, size, parts).swapaxes(2, 3)
        owns.append(tiles[:, np.eye(size, dtype=bool)].reshape(-1, parts, parts))
        ties.append(tiles[:, np.tri(size, k=-1, dtype=bool)].reshape(-1, parts**2))
    rank, chain = np.array([place for block in members for place in enumerate(block)]).T.copy()
    own, start = np.concatenate(owns), mixture.options.start
    cavity = own.swapaxes(1, 2) @ own - np.eye(parts) / approximation.std.reshape(-1, parts, 1)[chain] ** 2
    own[:, np.eye(parts, dtype=bool)] **= -1
    table_at = np.r_[0, np.cumsum(np.diff(start)[chain])]
    return Blocks(
        start=np.r_[np.flatnonzero(rank == 0), len(rank)],
        period=np.array([max(round(1 / visits[block]), 1) for block in members]),
        chain=chain,
        own=np.ascontiguousarray(own[:, np.tri(parts, dtype=bool)]),
        ties_at=np.cumsum(rank) - rank,
        ties=np.ascontiguousarray(np.concatenate(ties)),
        cavity=np.ascontiguousarray(cavity.reshape(len(chain), -1)),
        table_at=table_at,
        tables=tables(cavity, start[chain], table_at, mixture.options.root.reshape(-1, parts, parts), (0,) * parts),
        approximation_mean=approximation.mean,
        approximation_precision=approximation.std**-2,
    )


def _best_determined_first(covariance: Floats, parts: int) -> Ints:
    """The order of a block Cholesky factorisation that always takes the chain with the least volume left."""
    count = len(covariance) // parts
    factor, order = np.zeros_like(covariance), np.empty(count, int)
    left = diagonal_blocks(covariance, parts) + SHARPEST * np.eye(parts)
    waiting = np.ones(count, bool)
    for k in range(count):
        order[k] = chain = np.where(waiting, np.abs(np.linalg.det(left)), np.inf).argmin()
        done, own = factor[: k * parts], slice(chain * parts, (chain + 1) * parts)
        values, axes = np.linalg.eigh(left[chain])
        rows = (axes / np.sqrt(values.clip(SHARPEST))).T @ (
            covariance[own] - np.ascontiguousarray(done[:, own].T) @ done
        )
        factor[k * parts : (k + 1) * parts], waiting[chain] = rows, False
        by_chain = np.ascontiguousarray(rows.T).reshape(count, parts, parts)
        left -= by_chain @ np.ascontiguousarray(by_chain.swapaxes(1, 2))
    return order


def _kinship(covariance: Floats, parts: int) -> Floats:
    """(n, n) the sum of squared canonical correlations between two chains; infinite for a chain and itself."""
    count = len(covariance) // parts
    chains, by_pair = np.arange(count), covariance.reshape(count, parts, count, parts)
    values, axes = np.linalg.eigh(by_pair[chains, :, chains])
    whiten = (axes / np.sqrt(values.clip(0) + SHARPEST)[:, None]).transpose(0, 2, 1)
    half = (whiten @ by_pair.reshape(count, parts, -1)).reshape(count * parts, count, parts).transpose(1, 2, 0)
    kinship = ((whiten @ half) ** 2).reshape(count, parts, count, parts).sum((1, 3))
    np.fill_diagonal(kinship, np.inf)
    return kinship


def _runs(parent: list[int], tied: list[bool]) -> Iterator[tuple[int, ...]]:
    """The sets of chains that hang together where each is `tied` to its parent, from the top down."""
    below = [[chain] for chain in range(len(parent))]
    for chain in reversed(range(len(parent))):
        if tied[chain]:
            below[parent[chain]] += below[chain]
        elif len(below[chain]) in RUNS:
            yield tuple(sorted(below[chain]))


def _reversed_cholesky(matrices: Floats) -> Floats:
    """Lower triangular T with T'T = each matrix, so that row i gives unknown i from those before it."""
    flipped = matrices[:, ::-1, ::-1]
    try:
        lower = np.linalg.cholesky(flipped)
    except np.linalg.LinAlgError:
        lower = np.array([cholesky(matrix) for matrix in flipped])
    return np.asarray(lower[:, ::-1, ::-1].swapaxes(1, 2), float)
