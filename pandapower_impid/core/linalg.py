"""Linear algebra on symmetric matrices that are positive definite, but for rounding."""

import numpy as np
from scipy.linalg import cho_solve, lapack

from .arrays import Floats


def cholesky(matrix: Floats) -> Floats:
    """The lower factor. Where rounding has made the matrix indefinite, its diagonal grows by as little as will do."""
    for jitter in (0, *np.geomspace(1e-15, 1e-6, 10)):
        shifted = matrix + np.diag(jitter * np.diag(matrix)) if jitter else matrix
        factor, failed = lapack.dpotrf(shifted, lower=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the matrix is not positive definite")


def solve(matrix: Floats, right: Floats) -> Floats:
    return cho_solve((cholesky(matrix), True), right, check_finite=False)


def inverse(matrix: Floats) -> Floats:
    lower, _ = lapack.dpotri(cholesky(matrix), lower=True)
    return lower + np.tril(lower, -1).T


def log_det(matrix: Floats) -> float:
    return 2 * float(np.log(np.diag(cholesky(matrix))).sum())


def diagonal_blocks(matrix: Floats, size: int) -> Floats:
    """(n, size, size) of an (n size, n size) matrix."""
    blocks = np.arange(len(matrix) // size)
    return matrix.reshape(len(blocks), size, len(blocks), size)[blocks, :, blocks]
