"""A least-squares fit under a Gaussian stand-in for the envelope.

It takes no part in the paper. It gives the operating point to linearise around, the scales that the linear programs
need, the size of the readings' errors, and a quick view of how wide the polytope is in each direction.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, svd

from ..arrays import Floats, Ints
from ..drops import Drops
from .envelope import Envelope

ROWS_PER_SENSOR = 128
NOISE_LEVELS = np.geomspace(3e-10, 1, 500)  # pu^2; the least is about the precision of a power flow
LEAST_ERROR = 4 * NOISE_LEVELS[0]  # pu^2; a polytope any thinner would be lost in rounding


@dataclass(frozen=True)
class Pilot:
    """The singular value decomposition of some rows of M, in units of the envelope's spread."""

    drops: Drops
    envelope: Envelope
    rows: Ints
    left: Floats  # (rows, rank)
    strength: Floats  # (rank,) pu^2
    right: Floats  # (rank, L D)

    @classmethod
    def of(cls, drops: Drops, envelope: Envelope, rng: np.random.Generator) -> "Pilot":
        feeder = drops.model.feeder
        by_sensor = np.split(np.arange(len(drops)), np.flatnonzero(np.diff(drops.sensor)) + 1)
        rows = np.sort(np.concatenate([rng.permutation(own)[:ROWS_PER_SENSOR] for own in by_sensor]))
        basis, triangle = qr(drops.matrix(rows).reshape(len(rows), -1), mode="economic", check_finite=False)
        of_lines = triangle.reshape(len(triangle), *feeder.fixed_ohm.shape)[:, feeder.chain]
        scaled = (of_lines.swapaxes(0, 1) @ envelope.spread).swapaxes(0, 1).reshape(len(triangle), -1)
        left, strength, right = svd(scaled, full_matrices=False, check_finite=False)
        kept = strength > 1e-13 * strength[0]
        return cls(drops, envelope, rows, basis @ left[:, kept], strength[kept], right[kept])

    def residual(self, target: Floats, ohm: Floats) -> Floats:
        """(R,) of all rows, for (L, D) impedances."""
        return target - self.drops.linear(self.drops.model.feeder.chain_ohm(ohm))

    def noise(self, target: Floats) -> float:
        """The greatest standard deviation of the rows' errors that their likelihood allows."""
        residual = self.residual(target, self.envelope.middle)[self.rows]
        along = self.left.T @ residual
        across, spare = ((residual - self.left @ along) ** 2).sum(), len(residual) - len(along)
        variance = self.strength**2 + NOISE_LEVELS[:, None] ** 2
        # Heavy tails, so that a cable outside the envelope does not pass for noise
        deviance = (5 * np.log1p(along**2 / variance / 4) + np.log(variance)).sum(1)
        deviance += across / NOISE_LEVELS**2 + 2 * spare * np.log(NOISE_LEVELS)
        return float(NOISE_LEVELS[deviance <= deviance.min() + 4].max())

    def solve(self, target: Floats, noise: float, start: Floats) -> Floats:
        """(L, D) impedances; in directions that the rows leave open, they stay at `start`."""
        along = self.left.T @ self.residual(target, start)[self.rows]
        shift = (along * self.strength / (self.strength**2 + noise**2)) @ self.right
        return start + np.einsum("lde,le->ld", self.envelope.spread, shift.reshape(start.shape))

    def fitted_share(self, noise: float) -> float:
        """Parameters that the rows determine, per row."""
        return float((self.strength**2 / (self.strength**2 + noise**2)).sum() / len(self.rows))

    def spread(self, noise: float) -> "Spread":
        shrink = 1 - noise / np.hypot(self.strength, noise)
        whitened = np.eye(self.right.shape[1]) - (self.right.T * shrink) @ self.right
        return Spread(self.envelope.spread @ whitened.reshape(*self.envelope.middle.shape, -1))


@dataclass(frozen=True)
class Spread:
    """The uncertainty of all impedances together."""

    root: Floats  # (L, D, L D) ohm, a square root of the covariance

    @cached_property
    def of_lines(self) -> Floats:
        """(L, D, D) covariances."""
        return self.root @ self.root.swapaxes(1, 2)

    @property
    def square(self) -> Floats:
        return self.root.reshape(-1, self.root.shape[2])
