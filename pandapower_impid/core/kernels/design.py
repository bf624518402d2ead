"""Rows of the design matrix, for the few snapshots whose precision differs from the common one."""

from numpy.typing import NDArray

from ..arrays import Floats, Ints
from .device import kernel


@kernel
def design_rows(
    start: int,
    stop: int,
    step: int,
    series: Floats,
    snapshot: Ints,
    along: Floats,
    downdate: Ints,
    first_entry: NDArray,
    term: NDArray,
    factor: Floats,
    out: Floats,
) -> None:
    """Fill (rows, N) `out` with series[snapshot] * along[downdate], summed by a loading in compressed sparse columns.

    Its indices are unsigned, which spares the test for negative ones.
    """
    for row in range(start, stop, step):
        left, right = series[snapshot[row]], along[downdate[row]]
        for parameter in range(out.shape[1]):
            total = 0.0
            for entry in range(first_entry[parameter], first_entry[parameter + 1]):
                total += factor[entry] * left[term[entry]] * right[term[entry]]
            out[row, parameter] = total
