"""One quantity of one meter, with the window of each reading; and its means over other windows (20)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Floats
from ..tracks import Channel, Source

SPOT, START, END = "spot", "start", "end"
MIDDLE = {END: -0.5, SPOT: 0.0, START: 0.5}  # of a reading's window, in intervals after its stamp
COVERED = 0.75  # of a window, for a mean over it: three readings of four
SAME = 0.02  # of an interval: 18 s of a quarter-hour, which moves an impedance by under 1 %


@dataclass(frozen=True)
class Windows:
    """Consecutive windows of one length. All times are in minutes from the feeder's first stamp."""

    start: float
    length: float
    count: int

    @classmethod
    def over(cls, series: list["Series"], length: float, edge: float) -> "Windows":
        """Those that span the series, with a border at `edge`."""
        first, last = min(s.middles[0] for s in series), max(s.middles[-1] for s in series)
        start = edge + np.floor((first - edge) / length) * length
        return cls(start, length, int((last - start) // length) + 1)

    @property
    def edges(self) -> Floats:
        return self.start + self.length * np.arange(self.count + 1)


@dataclass(frozen=True)
class Series:
    """N readings without gaps in the arrays."""

    column: int  # among the feeder's tracks
    source: Source
    phase: int
    channel: Channel
    stamps: Floats  # (N,)
    values: Floats  # (N,)
    interval: float
    stated: str | None  # what the user or the file says that a stamp means
    kind: str  # what it is taken to mean
    late: float = 0.0  # by how much the readings belong later than their stamps say
    drift: float = 0.0  # and by how much more with each minute

    @property
    def is_voltage(self) -> bool:
        return self.channel.group == "v"

    @cached_property
    def middles(self) -> Floats:
        return self.stamps * (1 + self.drift) + MIDDLE[self.kind] * self.interval + self.late

    @property
    def edge(self) -> float:
        """The end of a reading's window, from the middle of the series."""
        return float(self.middles[len(self.stamps) // 2] + self.interval / 2)

    def fits(self, windows: Windows) -> bool:
        """Whether each of these windows is made up of whole readings."""
        cells = np.r_[self.middles + self.interval / 2 - windows.start, windows.length] / self.interval
        off = np.abs(cells - np.round(cells))
        return bool(off[-1] < SAME and np.quantile(off, 0.9) < SAME)

    def means(self, windows: Windows) -> Floats:
        """Each reading counts by the part of its window that lies inside; a spot value is a mean around its stamp."""
        middle, half = self.middles, self.interval / 2
        cells = (middle - half - windows.start) / windows.length
        at = np.rint(cells).astype(int)
        if self.interval == windows.length and np.abs(cells - at).max() < 1e-9:  # each reading is one window
            means, inside = np.full(windows.count, np.nan), (at >= 0) & (at < windows.count)
            means[at[inside]] = self.values[inside]
            return means
        joined, between = np.diff(middle) < 3 * half, (middle[1:] + middle[:-1]) / 2
        knots = np.column_stack([middle - half, middle + half])
        knots[1:, 0][joined] = knots[:-1, 1][joined] = between[joined]
        width, offset = knots[:, 1] - knots[:, 0], self.values[0]

        def integral(values: Floats) -> Floats:
            running = np.cumsum(values)
            return np.diff(
                np.interp(windows.edges, knots.ravel(), np.column_stack([running - values, running]).ravel())
            )

        covered = integral(width)
        enough = covered >= (COVERED - 1e-9) * windows.length
        return offset + integral(width * (self.values - offset)) / np.where(enough, covered, np.nan)

    @cached_property
    def step(self) -> float:
        """What the values are whole multiples of, or 0."""
        gaps = np.diff(np.unique(self.values[:2000].astype(np.float32)))
        gaps = gaps[gaps > 1e-5 * np.abs(self.values[:2000]).max()]
        if not len(gaps):
            return 0.0
        steps = gaps / gaps.min()
        return float(gaps.min()) if np.mean(np.abs(steps - np.round(steps)) < 0.02) > 0.9 else 0.0


def means_of(series: list[Series], windows: Windows) -> Floats:
    """(windows, series)"""
    return np.array([each.means(windows) for each in series]).T
