"""Records that state an impedance but no type, as converters write them.

The fit does not use such a record, so it is held against the samples afterwards. Only the resistance is compared,
since the reactance hardly depends on the cross-section.
"""

import numpy as np
import pandas as pd

from ..adapters.feeders import LineData
from ..adapters.library import Catalogue
from ..core.arrays import Bools, Floats
from ..core.estimate import PRIOR_ONLY

MARGIN = 0.05  # of a resistance; well above what makers differ by, and below the 20 % between two cross-sections
MOST_COMMON = 0.1  # what soil temperature and slack may add to a whole feeder: 15 K are 6 %, and slack is a few more
NOTICED = np.log(2)  # an identified line is one whose readings would notice twice the impedance
NARROWED = 0.7  # of the length's spread; a line's spread is below it once the readings say more than the length does


def resistance_records(lines: pd.DataFrame, r_ohm: Floats, data: LineData, catalogue: Catalogue) -> "pd.Series[float]":
    """For a feeder's `lines` with (samples, lines) `r_ohm`: the share of samples that agree with the record.

    It is NaN for a line with a type name, without a record, or whose record the readings do not test.
    """
    rows = data.rows(lines.index)
    recorded, length_std = data.ohm[rows, 0], data.length_std[rows]
    with np.errstate(all="ignore"):
        off = np.log(r_ohm / np.where(recorded > 0, recorded, np.nan))
    common = pd.Series(np.median(off, axis=0)).dropna().median()
    off -= np.clip(common, -MOST_COMMON, MOST_COMMON)

    # The samples keep close to the library's types, so they speak against another value only as far as the readings do
    measured = (lines.status == "not_in_library").to_numpy() | (off.std(0) < NARROWED * length_std)
    comparable = measured | _is_a_candidate(_per_km(data, rows), lines.index, catalogue)
    tested = np.where(comparable, lines.reason != PRIOR_ONLY, lines.status == "identified")
    agree = np.abs(off) < np.where(comparable, MARGIN + 2 * length_std, NOTICED)
    return pd.Series(agree.mean(0), lines.index).where(_nameless(data, rows) & tested)


def are_placeholders(lines: list[int], data: LineData) -> bool:
    """One value on all the estimated lines of a net that have no type says nothing of any of them."""
    rows = data.rows(lines)
    per_km = _per_km(data, rows)[_nameless(data, rows)]
    return len(per_km) != 1 and np.allclose(per_km, per_km[:1], rtol=1e-6)


def _nameless(data: LineData, rows: list[int]) -> Bools:
    return np.array([not data.record[row] for row in rows], bool) & (data.ohm[rows, 0] > 0)


def _per_km(data: LineData, rows: list[int]) -> Floats:
    return data.ohm[rows, 0] / data.km[rows] / data.heating[rows]


def _is_a_candidate(per_km: Floats, lines: pd.Index, catalogue: Catalogue) -> Bools:
    of_type = catalogue.types.r_ohm_per_km.to_dict()
    return np.array(
        [
            any(abs(own / of_type[name] - 1) < MARGIN for name in catalogue.candidates[line])
            for line, own in zip(lines, per_km, strict=True)
        ]
    )
