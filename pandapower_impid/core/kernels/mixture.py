"""Small matrices, one for each component of a chain's mixture prior. LAPACK would spend its time on the calls."""

import numpy as np

from ..arrays import Floats, Ints
from .compiler import compiled


@compiled()
def tables(cavity: Floats, first_option: Ints, table_at: Ints, own: Floats, parts: tuple[int, ...]) -> Floats:
    """A row for each place with (D, D) cavity A and each of its options, whose precision is K K', K = `own`[option].

    With C C' = K K' + A, a row holds the triangle C, as in `small`, and then log det K - log det C.
    """
    size = len(parts)
    rows = np.empty((table_at[-1], size * (size + 1) // 2 + 1))
    for place in range(len(cavity)):
        for at in range(table_at[place], table_at[place + 1]):
            k, c, shrink = own[first_option[place] + at - table_at[place]], rows[at], 1.0
            for i in range(size):
                for j in range(i + 1):
                    value, row, other = cavity[place, i, j] + k[i, j] * k[j, j], i * (i + 1) // 2, j * (j + 1) // 2
                    for m in range(j):
                        value += k[i, m] * k[j, m] - c[row + m] * c[other + m]
                    # C's diagonal is at least K's, but for rounding
                    c[row + j] = 1 / np.sqrt(max(value, k[i, i] ** 2 / 2)) if i == j else value * c[other + j]
                shrink *= k[i, i] * c[i * (i + 3) // 2]
            c[-1] = np.log(shrink)
    return rows


@compiled()
def precision_roots(covariance: Floats) -> Floats:
    """The lower Cholesky factors of the inverses of (O, D, D) matrices."""
    roots, lefts, size = np.zeros_like(covariance), covariance.copy(), covariance.shape[1]
    for o in range(len(roots)):
        left, root = lefts[o], roots[o]
        for j in range(size):
            root[j, j] = 1.0
        for j in range(size - 1, -1, -1):  # column j is what the later parts leave of part j, over its deviation
            for i in range(j):
                slope = left[i, j] / left[j, j]
                for m in range(size):
                    left[i, m] -= slope * left[j, m]
                    root[m, i] -= slope * root[m, j]
            scale = 1 / np.sqrt(left[j, j])
            for m in range(j, size):
                root[m, j] *= scale
    return roots
