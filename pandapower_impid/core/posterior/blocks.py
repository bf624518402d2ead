"""Which chains are drawn together, and in what order.

A chain's impedance can seldom change alone: the readings pin sums, so its neighbours must make up for it. Each chain
therefore heads blocks of the chains that it is most correlated with, and one along its run, where the prior ties them.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

from ..arrays import Floats, Ints
from ..inference.gaussian import Gaussian, Likelihood
from ..kernels.layout import Blocks, Structure
from ..kernels.mixture import tables
from ..linalg import cholesky, diagonal_blocks, inverse
from ..measurement.blocks import FIXED_OHM_STD
from .options import Menu

CORRELATED = ((3, 0.1), (8, 0.1))  # chains in a block, and its chance to be visited in a sweep
ALONG_A_RUN = (5, 0.04)
SHARPEST = 1e-6  # variance, relative to the stand-in's, below which a direction counts as known
LEAST_STAND_IN = 1e-3  # relative standard deviation


def stand_in(menu: Menu, weight: Floats) -> Gaussian:
    """Each chain's mean and standard deviation, with (O,) `weight`s on its options."""
    starts = menu.options.start[:-1]
    mean = np.add.reduceat(weight[:, None] * menu.options.mean, starts)
    squares = menu.options.mean**2 + np.einsum("oij,oij->oi", menu.root, menu.root)
    variance = np.add.reduceat(weight[:, None] * squares, starts) - mean**2
    return Gaussian(mean.ravel(), np.sqrt(variance.clip(0) + (LEAST_STAND_IN * mean) ** 2 + FIXED_OHM_STD**2).ravel())


class Planner:
    """Lays out blocks for one likelihood and one set of stand-ins, in a given order of the chains or its own."""

    def __init__(self, likelihood: Likelihood, menu: Menu, stand_in: Gaussian, order: Ints | None = None) -> None:
        self._menu, self._stand_in = menu, stand_in
        self._parts = menu.options.mean.shape[1]
        self._precision = likelihood.precision + np.diag(stand_in.std**-2)
        self.order = _best_determined_first(self._covariance, self._parts) if order is None else order

    @cached_property
    def _covariance(self) -> Floats:
        return inverse(self._precision) / np.outer(self._stand_in.std, self._stand_in.std)

    def whole(self) -> Blocks:
        """The one block that holds every chain."""
        return self._blocks([self.order], [1.0])

    def local(self, tree: Structure) -> Blocks:
        rank = np.argsort(self.order).tolist()
        nearest = np.argsort(-_kinship(self._covariance, self._parts), axis=1, kind="stable").tolist()
        chance: dict[tuple[int, ...], float] = {}
        for chain in range(len(rank)):
            members = [((chain,), 1.0), (_run(tree, chain, ALONG_A_RUN[0]), ALONG_A_RUN[1])]
            members += [(sorted(nearest[chain][:size], key=rank.__getitem__), often) for size, often in CORRELATED]
            for block, often in members:
                chance[tuple(block)] = min(chance.get(tuple(block), 0) + often, 1.0)
        blocks = sorted(chance, key=len, reverse=True)
        return self._blocks(blocks, [chance[block] for block in blocks])

    def _blocks(self, members: Sequence[Sequence[int] | Ints], chance: list[float]) -> Blocks:
        parts, factors, cavities = self._parts, [], []
        for size, group in groupby(members, key=len):
            at = (np.array(list(group))[:, :, None] * parts + np.arange(parts)).reshape(-1, size * parts)
            factor = _reversed_cholesky(self._precision[at[:, :, None], at[:, None]])
            own = np.einsum("bpipj->bpij", factor.reshape(-1, size, parts, size, parts)).reshape(-1, parts, parts)
            factors.append(factor.ravel())
            cavities.append(
                own.transpose(0, 2, 1) @ own - np.eye(parts) / self._stand_in.std[at].reshape(-1, parts, 1) ** 2
            )
        sizes, chain, cavity = np.array(list(map(len, members))), np.concatenate(members), np.concatenate(cavities)
        start = self._menu.options.start
        table_at = np.r_[0, np.cumsum(np.diff(start)[chain])]
        spread, log_shrink = tables(cavity, start[chain], table_at, self._menu.root)
        return Blocks(
            start=np.r_[0, np.cumsum(sizes)],
            chance=np.array(chance),
            factor_at=np.r_[0, np.cumsum((sizes * parts) ** 2)[:-1]],
            factors=np.concatenate(factors),
            chain=chain,
            cavity=cavity,
            table_at=table_at,
            spread=spread,
            log_shrink=log_shrink,
            stand_in_mean=self._stand_in.mean,
            stand_in_precision=self._stand_in.std**-2,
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


def _run(tree: Structure, chain: int, most: int) -> list[int]:
    """The chain and those above it."""
    run = [chain]
    while len(run) < most and tree.parent[run[-1]] >= 0:
        run.append(tree.parent[run[-1]])
    return run[::-1]


def _reversed_cholesky(matrices: Floats) -> Floats:
    """Lower triangular T with T'T = each matrix, so that row i gives unknown i from those before it."""
    flipped = matrices[:, ::-1, ::-1]
    try:
        lower = np.linalg.cholesky(flipped)
    except np.linalg.LinAlgError:
        lower = np.array([cholesky(matrix) for matrix in flipped])
    return np.ascontiguousarray(lower[:, ::-1, ::-1].transpose(0, 2, 1), float)
