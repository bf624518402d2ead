"""Rows of the design matrix, for the few snapshots whose precision differs from the common one."""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from .compiler import REORDERED, compiled


@compiled(REORDERED)
def design_rows(
    series: Floats, snapshot: Ints, along: Floats, row: Ints, start: NDArray, term: NDArray, factor: Floats
) -> Floats:
    """(rows, N) the products series[snapshot] * along[row], summed by a loading in compressed sparse columns.

    Their indices are unsigned, which spares the test for negative ones.
    """
    out = np.empty((len(row), len(start) - 1))
    product = np.empty(series.shape[1])
    for i in range(len(row)):
        left, right = series[snapshot[i]], along[row[i]]
        for k in range(len(product)):
            product[k] = left[k] * right[k]
        for parameter in range(out.shape[1]):
            total = 0.0
            for entry in range(start[parameter], start[parameter + 1]):
                total += factor[entry] * product[term[entry]]
            out[i, parameter] = total
    return out
