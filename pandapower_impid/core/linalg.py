"""Linear algebra on symmetric matrices that are positive definite, but for rounding."""

import numpy as np
from scipy.linalg import cho_solve, lapack

from .arrays import Floats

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
