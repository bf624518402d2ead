"""Linear algebra on symmetric matrices that are positive definite, but for rounding."""

import numpy as np
from scipy.linalg import blas, cho_solve, lapack

from .arrays import Floats
from .kernels.threads import blocks

ROWS_AT_ONCE = 48
JITTERS = (0, *np.geomspace(1e-15, 1e-6, 10))


def cholesky(matrix: Floats) -> Floats:
    """The lower factor. Where rounding has made the matrix indefinite, its diagonal grows by as little as will do."""
    for jitter in JITTERS:
        shifted = matrix + np.diag(jitter * np.diag(matrix)) if jitter else matrix
        factor, failed = lapack.dpotrf(shifted, lower=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the matrix is not positive definite")


def solve(matrix: Floats, right: Floats) -> Floats:
    return cho_solve((cholesky(matrix), True), right, check_finite=False)


def substitute(factor: Floats, values: Floats) -> Floats:
    """Turns (size, any) values into factor^-1 values, in place.

    By blocks, so that most of the work is in matrix products, which OpenBLAS does twice as fast as this solve.
    """
    for rows in blocks(len(factor), ROWS_AT_ONCE):
        values[rows] -= factor[rows, : rows.start] @ values[: rows.start]
        values[rows] = blas.dtrsm(1.0, factor[rows, rows], values[rows].T, side=1, lower=1, trans_a=1).T
    return values


def inverse(matrix: Floats) -> Floats:
    return inverse_from(cholesky(matrix))


def inverse_from(factor: Floats) -> Floats:
    """The inverse of a matrix with this lower Cholesky factor."""
    lower, _ = lapack.dpotri(factor, lower=True)
    whole = lower + lower.T
    np.fill_diagonal(whole, lower.diagonal())
    return whole


def log_det(matrix: Floats) -> float:
    return 2 * float(np.log(np.diag(cholesky(matrix))).sum())


def diagonal_blocks(matrix: Floats, size: int) -> Floats:
    """(n, size, size) of an (n size, n size) matrix."""
    blocks = np.arange(len(matrix) // size)
    return matrix.reshape(len(blocks), size, len(blocks), size)[blocks, :, blocks]
