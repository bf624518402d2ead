"""Small matrices, one for each component of a chain's mixture prior. LAPACK would spend its time on the calls."""

import numpy as np

from ..arrays import Floats, Ints
from .compiler import compiled


@compiled()
def roots_of(covariance: Floats) -> Floats:
    """The lower Cholesky factors of (O, D, D) matrices."""
    roots = np.zeros_like(covariance)
    for o in range(len(roots)):
        for i in range(roots.shape[1]):
            for j in range(i + 1):
                value = covariance[o, i, j]
                for k in range(j):
                    value -= roots[o, i, k] * roots[o, j, k]
                roots[o, i, j] = np.sqrt(value) if i == j else value / roots[o, j, j]
    return roots


@compiled()
def tables(cavity: Floats, first_option: Ints, table_at: Ints, roots: Floats) -> tuple[Floats, Floats]:
    """For each place with cavity A and each option with covariance L L': C^-1 L' and -log det C, C C' = I + L'AL."""
    parts = cavity.shape[1]
    spread, log_shrink = np.empty((table_at[-1], parts, parts)), np.empty(table_at[-1])
    product, c = np.empty((parts, parts)), np.empty((parts, parts))
    for place in range(len(cavity)):
        for row in range(table_at[place], table_at[place + 1]):
            option, volume = first_option[place] + row - table_at[place], 1.0
            for i in range(parts):
                for j in range(parts):
                    product[i, j] = 0
                    for k in range(j, parts):
                        product[i, j] += cavity[place, i, k] * roots[option, k, j]
            for i in range(parts):
                for j in range(i + 1):
                    value = 1.0 * (i == j)
                    for k in range(i, parts):
                        value += roots[option, k, i] * product[k, j]
                    for k in range(j):
                        value -= c[i, k] * c[j, k]
                    c[i, j] = np.sqrt(max(value, 0.5)) if i == j else value / c[j, j]  # at least 1, but for rounding
                volume *= c[i, i]
                for j in range(parts):
                    value = roots[option, j, i]
                    for k in range(i):
                        value -= c[i, k] * spread[row, k, j]
                    spread[row, i, j] = value / c[i, i]
            log_shrink[row] = -np.log(volume)
    return spread, log_shrink
