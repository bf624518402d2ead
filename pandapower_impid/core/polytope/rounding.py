"""An affine map that makes a polytope about as wide in one direction as in any other."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from ..arrays import Floats
from ..linalg import cholesky

MAX_ITERATIONS = 60


@dataclass(frozen=True)
class Rounded:
    """`matrix @ y <= 1`, where the original point is `centre + basis @ y`."""

    matrix: Floats  # (rows, dimensions)
    centre: Floats  # (dimensions,)
    basis: Floats  # (dimensions, dimensions) upper triangular, so that leading columns stay as sparse as they were


def round_polytope(matrix: Floats, bound: Floats) -> Rounded:
    """Map the Dikin ellipsoid at the analytic centre of `matrix @ x <= bound` to the unit ball; x = 0 is inside.

    Each Newton step is taken in the coordinates of the one before, so a polytope of any aspect ratio is rounded.
    """
    matrix, centre, basis = matrix / bound[:, None], np.zeros(matrix.shape[1]), np.eye(matrix.shape[1])
    for _ in range(MAX_ITERATIONS):
        factor = cholesky(matrix.T @ matrix)
        matrix, basis = (blas.dtrsm(1.0, factor, part.T, lower=True).T for part in (matrix, basis))
        newton = -matrix.sum(0)
        if newton @ newton < 0.1:
            break
        used = matrix @ newton
        strides = np.linspace(0.02, 0.98, 25) / used.max()
        stride = strides[np.log1p(-strides[:, None] * used).sum(1).argmax()]
        stride = min(stride, 1.0) if newton @ newton < 1 else stride
        centre += stride * basis @ newton
        matrix = matrix / (1 - stride * used)[:, None]
    return Rounded(matrix, centre, basis)
