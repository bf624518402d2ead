"""What the readings say of each chain on its own."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..inference.gaussian import Gaussian, Likelihood
from ..kernels.mixture import precision_roots, tables
from ..linalg import diagonal_blocks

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
        rows = tables(
            self.precision[None],
            np.zeros(1, int),
            np.array([0, len(mean)]),
            precision_roots(covariance),
            (0,) * len(self.pull),
        )
        along = slope.copy()
        for i in range(slope.shape[1]):
            at = i * (i + 1) // 2
            along[:, i] = (slope[:, i] - (rows[:, at : at + i] * along[:, :i]).sum(1)) * rows[:, at + i]
        return (np.einsum("oi,oi->o", offset, self.pull + slope) + np.einsum("oi,oi->o", along, along)) / 2 + rows[
            :, -1
        ]

    def sharpest(self, scale: Floats) -> tuple[Floats, float, float]:
        """The best determined direction in units of `scale`, and the value and variance that are seen along it."""
        values, vectors = np.linalg.eigh(self.precision * np.outer(scale, scale))
        strength, direction = max(values[-1], 1e-6), vectors[:, -1]
        return direction / scale, direction @ (self.centre / scale + self.pull * scale / strength), 1 / strength


def chain_marginals(likelihood: Likelihood, broad: Gaussian, parts: int) -> list[Marginal]:
    posterior = likelihood.posterior(broad)
    mean = posterior.mean
    std = broad.std.reshape(-1, parts)
    scale = std[:, :, None] * std[:, None]
    values, vectors = np.linalg.eigh(diagonal_blocks(posterior.covariance, parts) / scale)
    strength = 1 / values.clip(RESOLUTION**2, 1) - 1
    precision = (vectors * strength[:, None]) @ vectors.transpose(0, 2, 1) / scale
    pull = ((mean - broad.mean) / broad.std**2).reshape(-1, parts)
    return list(map(Marginal, mean.reshape(-1, parts), pull, precision))
