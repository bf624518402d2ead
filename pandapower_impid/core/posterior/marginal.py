"""What the readings say of each chain on its own."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..gaussian import Gaussian, Likelihood
from ..kernels.mixture import precision_roots, tables
from ..linalg import diagonal_blocks

RESOLUTION = 1e-5  # relative to the broad prior, the sharpest that a marginal is trusted


@dataclass(frozen=True)
class Marginal:
    """Of each chain if the others are free: exp(pull . d - d' precision d / 2), d = z - centre."""

    centre: Floats  # (..., D)
    pull: Floats  # (..., D)
    precision: Floats  # (..., D, D)

    def __getitem__(self, chains: int | Ints) -> "Marginal":
        return Marginal(self.centre[chains], self.pull[chains], self.precision[chains])

    def log_fit(self, chain: Ints, mean: Floats, covariance: Floats) -> Floats:
        """Log of its expectation under each of the (options, D) normal distributions, which are sorted by `chain`."""
        own, start, parts = self[chain], np.searchsorted(chain, np.arange(len(self.pull) + 1)), mean.shape[1]
        offset = mean - own.centre
        slope = own.pull - np.einsum("oij,oj->oi", own.precision, offset)
        rows, shift = tables(self.precision, start, start, precision_roots(covariance), (0,) * parts), slope.copy()
        for i, at in enumerate(np.cumsum(np.arange(parts))):  # solve with each row's triangle
            shift[:, i] = (slope[:, i] - np.einsum("oj,oj->o", rows[:, at : at + i], shift[:, :i])) * rows[:, at + i]
        return np.einsum("oi->o", offset * (own.pull + slope) + shift**2) / 2 + rows[:, -1]

    def sharpest(self, scale: Floats) -> tuple[Floats, Floats, Floats]:
        """The best determined direction in units of `scale`, and the value and variance that are seen along it."""
        values, vectors = np.linalg.eigh(self.precision * scale[..., None] * scale[..., None, :])
        variance, direction = 1 / values[..., -1].clip(1e-6), vectors[..., -1]
        seen = (direction * (self.centre / scale + self.pull * scale * variance[..., None])).sum(-1)
        return direction / scale, seen, variance


def chain_marginals(likelihood: Likelihood, broad: Gaussian, parts: int) -> Marginal:
    posterior = likelihood.posterior(broad)
    mean = posterior.mean
    std = broad.std.reshape(-1, parts)
    scale = std[:, :, None] * std[:, None]
    values, vectors = np.linalg.eigh(diagonal_blocks(posterior.covariance, parts) / scale)
    strength = 1 / values.clip(RESOLUTION**2, 1) - 1
    precision = (vectors * strength[:, None]) @ vectors.transpose(0, 2, 1) / scale
    pull = ((mean - broad.mean) / broad.std**2).reshape(-1, parts)
    return Marginal(mean.reshape(-1, parts), pull, precision)
