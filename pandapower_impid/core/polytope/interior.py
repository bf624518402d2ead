"""Mehrotra's interior-point method for the small, dense programs of a region.

Where the optimum is not unique, as with the Chebyshev centre of a thin polytope, it ends in the middle of the optimal
face and not at a corner. On these programs it is also several times faster than HiGHS, which the tests compare it with.
"""

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats
from ..linalg import cholesky
from .region import Program

MAX_ITERATIONS = 80
TOLERANCE = 1e-3  # of the optimum, relative


class _Constraints:
    """A program's matrix in the coordinates of its basis, with t as the last unknown and rows of length 1."""

    def __init__(self, program: Program) -> None:
        self._walls, self._weight, self._count = program.walls, program.weight, len(program.data)
        self._rows = np.vstack([program.data @ program.basis, program.basis])  # of the data, and of each impedance
        self._data, basis = np.vsplit(self._rows, [self._count])
        self._basis = basis.reshape(len(program.walls), -1, len(basis))
        self._scaled = np.empty_like(self._rows)  # scratch
        of_walls = ((self._walls @ (self._basis @ self._basis.swapaxes(1, 2))) * self._walls).sum(2).ravel()
        squares = np.r_[np.tile((self._data**2).sum(1), 2), np.abs(of_walls)] + self._weight**2
        self.norm = np.where(squares > 0, np.sqrt(squares), np.abs(program.bound))

    def times(self, point: Floats) -> Floats:
        along = self._rows @ point[:-1]
        data, ohm = along[: self._count], along[self._count :].reshape(len(self._walls), -1)
        walls = np.einsum("led,ld->le", self._walls, ohm)
        return (np.concatenate([data, -data, walls.ravel()]) - self._weight * point[-1]) / self.norm

    def transposed_times(self, values: Floats) -> Floats:
        upper, lower, walls = self._parts(values := values / self.norm)
        pull = np.concatenate([upper - lower, np.einsum("led,le->ld", self._walls, walls).ravel()])
        return np.append(pull @ self._rows, -self._weight @ values)

    def gram(self, weights: Floats) -> Floats:
        """The lower triangle of A' diag(weights) A. Both sides of a row, and a line's walls, go in as one."""
        upper, lower, walls = self._parts(weights / self.norm**2)
        triangles, scaled = np.linalg.qr(self._walls * np.sqrt(walls)[:, :, None], mode="r"), self._scaled
        np.multiply(self._data, np.sqrt(upper + lower)[:, None], out=scaled[: self._count])
        np.matmul(triangles, self._basis, out=scaled[self._count :].reshape(self._basis.shape))
        gram = np.zeros((scaled.shape[1] + 1,) * 2, order="F")
        gram[:-1, :-1] = scaled.T @ scaled
        gram[-1] = self.transposed_times(-weights * self._weight / self.norm)
        return gram

    def _parts(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        count = self._count
        return values[:count], values[count : 2 * count], values[2 * count :].reshape(len(self._walls), -1)


def solve_program(program: Program) -> Floats:
    matrix = _Constraints(program)
    bound, cost = program.bound / matrix.norm, np.r_[np.zeros(len(program.basis)), 1]
    point = np.zeros(len(cost))
    slack = np.maximum(np.abs(bound), 1.0)
    dual = 1 / slack / len(cost)
    for _ in range(MAX_ITERATIONS):
        unmet = bound - matrix.times(point) - slack
        if dual @ slack < TOLERANCE * max(abs(point[-1]), 1e-3) and (np.abs(unmet) < 1e-3 * slack + 1e-12).all():
            break
        point, slack, dual = _step(matrix, cost, unmet, point, slack, dual)
    return program.basis @ point[:-1]


def _step(
    matrix: _Constraints, cost: Floats, unmet: Floats, point: Floats, slack: Floats, dual: Floats
) -> tuple[Floats, Floats, Floats]:
    """A predictor and a corrector; `unmet` is the residual of the primal equations."""
    factor = cholesky(matrix.gram(dual / slack))

    def newton(products: Floats) -> tuple[Floats, Floats, Floats]:
        pull = -cost - matrix.transposed_times(dual + (products - dual * unmet) / slack)
        change = lapack.dpotrs(factor, pull, lower=True)[0]
        of_slack = unmet - matrix.times(change)
        return change, of_slack, (products - dual * of_slack) / slack

    _, d_slack, d_dual = newton(-slack * dual)
    reached = (slack + _stride(slack, d_slack) * d_slack) @ (dual + _stride(dual, d_dual) * d_dual)
    gap = slack @ dual
    change, d_slack, d_dual = newton((reached / gap) ** 3 * gap / len(slack) - slack * dual - d_slack * d_dual)
    primal = _stride(slack, d_slack)
    return point + primal * change, slack + primal * d_slack, dual + _stride(dual, d_dual) * d_dual


def _stride(positive: Floats, change: Floats) -> float:
    """The share of a change, at most all of it, that keeps a vector positive."""
    return 1 / max(1.0, float((-change / positive).max()) / 0.98)
