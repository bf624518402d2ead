"""The types of the core's arrays.

Sizes, throughout the core:

    L  lines that carry load        n  chains        K  cable types       C  meter columns      T  snapshots
    P  phases: 1 or 3               S  sequences: 1, or 2 (positive, zero)
    D  numbers in an impedance, 2 S: (r, x) or (r1, x1, r0, x0)
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]

NO_TYPE = -1
"""In an array of types: no record, or a cable outside the library."""


def sorted_quantile(rows: Floats, share: float) -> Floats:
    """As `np.quantile` along the last axis, which is sorted. NumPy sorts several times faster than it selects."""
    below, part = divmod(share * (rows.shape[-1] - 1), 1)
    low, high = rows[..., int(below)], rows[..., int(below) + (part > 0)]
    return low + part * (high - low)
