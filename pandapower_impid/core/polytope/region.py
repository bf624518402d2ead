"""The bounded polytope, and its two linear programs: the minimax fit (23) and the Chebyshev centre.

Of a long series, only the rows of M that some solution was seen to violate are ever formed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from .envelope import block_diagonal
from .linearize import Linearization
from .pilot import Pilot

ROWS_PER_UNKNOWN = 3  # to start with; half as many are added in a round
MAX_ROUNDS = 50
NO_WALLS = 1e3  # how far out the walls go for a fit without them, in sizes of the envelope


@dataclass(frozen=True)
class Program:
    """Minimise t subject to `stacked(data, walls) @ x - weight * t <= bound`, where t is about 1 in size."""

    data: Floats  # (rows, L D)
    walls: Floats  # (L, E, D)
    weight: Floats  # (2 rows + L E,)
    bound: Floats  # (2 rows + L E,)
    basis: Floats  # (L D, L D) in these coordinates, the region is about 1 wide in every direction


def stacked(data: Floats, walls: Floats) -> Floats:
    """The paper's M#: the rows of the data for either side, then the walls."""
    return np.vstack([data, -data, block_diagonal(walls)])


Solver = Callable[[Program], Floats]
"""Gives the x of a program."""


class Region:
    """The impedances within the envelope that miss no row by more than some width."""

    def __init__(self, pilot: Pilot, linear: Linearization, solver: Solver) -> None:
        self.pilot, self.linear, self.envelope, self._solver = pilot, linear, pilot.envelope, solver
        self.feeder = pilot.drops.model.feeder
        self._basis = pilot.spread(linear.error_bound).square
        self._batch = ROWS_PER_UNKNOWN * max(self.feeder.fixed_ohm.size, 100)
        self.rows: Ints = np.zeros(0, int)  # those formed so far
        self.matrix: Floats = np.zeros((0, *linear.ohm.shape))  # (rows, L, D)
        self._add_worst(np.abs(self.residual(linear.ohm)) + 1, self._batch)

    @property
    def complete(self) -> bool:
        return len(self.rows) == len(self.linear.target)

    def residual(self, ohm: Floats) -> Floats:
        """(R,) of all rows, formed or not."""
        return self.pilot.residual(self.linear.target, ohm)

    def minimax(self, *, walls: bool = True) -> float:
        """The least that any impedances can miss the worst row by: the paper's Delta*, in pu^2."""
        for _ in range(MAX_ROUNDS):
            bound = self._slack(self.linear.ohm, 0.0)
            of_data = np.arange(len(bound)) < 2 * len(self.rows)
            if not walls:
                bound[~of_data] += NO_WALLS * np.abs(self.envelope.offsets).max()
            ohm = self._solve(np.where(of_data, self.linear.error_bound, 0.0), bound)
            missed = np.abs(self.residual(ohm))
            if not self._add_worst(missed - 1.002 * missed[self.rows].max(), self._batch // 2):
                break
        return float(missed.max())

    def centre(self, width: float) -> tuple[Floats, float]:
        """The centre of the largest ball inside, (L, D), and its radius, in ohm."""
        for _ in range(MAX_ROUNDS):
            of_data = np.sqrt(np.einsum("rld,rld->r", self.matrix, self.matrix))
            norm = np.r_[of_data, of_data, np.linalg.norm(self.envelope.normals, axis=2).ravel()]
            thinnest = min(width / of_data.max(), (self.envelope.high - self.envelope.low).min())
            ohm = self._solve(norm * thinnest, self._slack(self.linear.ohm, width))
            slack = self._slack(ohm, width)
            radius = float((slack[norm > 0] / norm[norm > 0]).min())
            # A row that is not formed has no norm at hand, so it must leave as much room as any that is
            if not self.cut_off([ohm], width - slack[: 2 * len(self.rows)].min() / 2):
                break
        return ohm, radius

    def cut_off(self, points: Floats | list[Floats], width: float) -> bool:
        """Form the rows that (points, L, D) impedances miss most, and say whether they miss any by over `width`."""
        if self.complete:
            return False
        worst = np.zeros(len(self.linear.target))
        for ohm in points:
            np.maximum(worst, np.abs(self.residual(ohm)), out=worst)
        return self._add_worst(worst - width, self._batch // 2)

    def halfspaces(self, origin: Floats, width: float, lines: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """M# and d# for the shift of some lines from (L, D) `origin`: the formed rows twice, then the walls."""
        data = self.matrix[:, lines].reshape(len(self.rows), -1)
        return stacked(data, self.envelope.normals[lines]), self._slack(origin, width, lines)

    def _slack(self, ohm: Floats, width: float, lines: Ints | slice = slice(None)) -> Floats:
        residual = self.residual(ohm)[self.rows]
        return np.r_[width + residual, width - residual, self.envelope.slack(ohm)[lines].ravel()]

    def _solve(self, weight: Floats, bound: Floats) -> Floats:
        data = self.matrix.reshape(len(self.rows), -1)
        shift = self._solver(Program(data, self.envelope.normals, weight, bound, self._basis))
        return self.linear.ohm + shift.reshape(self.linear.ohm.shape)

    def _add_worst(self, excess: Floats, count: int) -> bool:
        """Form up to `count` new rows with a positive excess: each sensor's worst, then its second worst, and so on."""
        excess[self.rows] = 0
        rows = np.flatnonzero(excess > 0)
        if not len(rows):
            return False
        sensor = self.pilot.drops.sensor[rows]
        rows = rows[np.lexsort((-excess[rows], sensor))]
        rank = np.arange(len(rows)) - np.searchsorted(sensor, sensor)
        rows = rows[np.argsort(rank, kind="stable")[:count]]
        self.rows = np.r_[self.rows, rows]
        self.matrix = np.vstack([self.matrix, self.pilot.drops.matrix(rows)[:, self.feeder.chain]])
        return True
