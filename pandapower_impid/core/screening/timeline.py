"""The snapshots' times: their usual interval, who follows whom, and which of them the screening looks at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints

STRETCHES, STRETCH = 6, 256


def excerpt(count: int) -> Ints:
    """All rows of a short series, or some stretches spread over a long one."""
    if count <= STRETCHES * STRETCH:
        return np.arange(count)
    return (np.linspace(0, count - STRETCH, STRETCHES).astype(int)[:, None] + np.arange(STRETCH)).ravel()


@dataclass(frozen=True)
class Timeline:
    time: NDArray  # (T,) ascending

    @cached_property
    def interval(self) -> float:
        """In seconds, or in steps. 0 if the snapshots keep no beat; they then follow each other row by row."""
        gaps = np.diff(self._elapsed)
        usual = float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 0.0
        return usual if 2 * (np.abs(gaps - usual) < usual / 4).sum() > len(gaps) else 0.0

    @property
    def hour(self) -> int:
        """Intervals in an hour, which is what a time zone is off by; 0 where that has no meaning."""
        return round(3600 / self.interval) if self._dated and self.interval else 0

    def later(self, lag: int) -> Ints:
        """(T,) the row that comes `lag` intervals after each row, or -1."""
        count = len(self.time)
        if not self.interval:
            rows = np.arange(count) + lag
            return np.where((rows >= 0) & (rows < count), rows, -1)
        wanted = self._elapsed + lag * self.interval
        rows = np.searchsorted(self._elapsed, wanted - self.interval / 4).clip(max=count - 1)
        return np.where(np.abs(self._elapsed[rows] - wanted) <= self.interval / 4, rows, -1)

    def minutes(self, lag: int) -> float:
        """0 where that has no meaning."""
        return abs(lag) * self.interval / 60 * self._dated

    @property
    def _dated(self) -> bool:
        return self.time.dtype.kind == "M"

    @cached_property
    def _elapsed(self) -> Floats:
        elapsed = self.time - self.time[0]
        return elapsed / np.timedelta64(1, "s") if self._dated else elapsed.astype(float)
