"""Where readings are missing, laid out for `kernels.eliminate`. U = M + 2 J is the number of readings in a snapshot."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Ints
from ..kernels.device import to_device
from ..kernels.eliminate import Pattern


@dataclass(frozen=True)
class Gaps:
    """Each gap lowers the precision by one downdate, which holds for as long as the gaps before it stay the same."""

    pattern: Pattern  # on the device
    spans: Ints  # (downdates, 2) first snapshot and one past the last
    counts: Ints  # (T,) of gaps
    device: str

    @classmethod
    def of(cls, missing: Bools, usable: Bools, device: str = "cpu") -> "Gaps":
        """From a (T, U) mask. The readings that lack most often come first, so that their downdates last longest."""
        if not usable.all():  # the others cost least if they go on as before
            last = np.maximum.accumulate(np.where(usable, np.arange(len(usable)), 0))
            missing = missing[last] & usable[last, None]
        often = missing.sum(0)
        order = np.argsort(-often, kind="stable")[: np.count_nonzero(often)]
        lacks = missing.T[order]
        anew = np.zeros_like(lacks)
        anew[:, 0] = True
        changes = np.flatnonzero((missing[1:] != missing[:-1]).any(1)) + 1
        anew[:, changes] = np.logical_or.accumulate(lacks[:, changes] != lacks[:, changes - 1], axis=0)
        cells = np.flatnonzero(lacks)
        time, first = cells % len(missing), np.flatnonzero(anew.take(cells))
        spans = np.column_stack([time[first], time[first] + np.diff(first, append=len(time))])
        counts, begun = (np.bincount(each, minlength=len(missing)) for each in (time, spans[:, 0]))
        pattern = Pattern(missing, order, counts - begun, np.r_[0, np.cumsum(begun)])
        return cls(to_device(pattern, device), spans[np.argsort(spans[:, 0], kind="stable")], counts, device)
