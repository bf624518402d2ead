"""One quantity of one meter, with the window of each reading; and its means over other windows (20)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Floats
from .. import limits
from ..tracks import Channel, Source

SPOT, START, END = "spot", "start", "end"
MIDDLE = {END: -0.5, SPOT: 0.0, START: 0.5}  # of a reading's window, in intervals after its stamp
COVERED = 0.75  # of a window, for a mean over it: three readings of four
VOID = 2  # times what the longest series covers; up to this span, padding costs no more than the readings do
SAME = 0.02  # of an interval: 18 s of a quarter-hour, which moves an impedance by under 1 %


@dataclass(frozen=True)
class Windows:
    """Consecutive windows of one length. All times are in minutes from the feeder's first stamp.

    Where the series are mostly void, as with one stray stamp years away, each void is a single long window.
    """

    start: float
    length: float
    borders: Floats  # (count + 1,) whole numbers of lengths after the start

    @classmethod
    def over(cls, series: list["Series"], length: float, edge: float) -> "Windows":
        """Those that span the series, with a border at `edge`."""
        first, last = min(s.middles(0) for s in series), max(s.middles(-1) for s in series)
        start = float(edge + np.floor((first - edge) / length) * length)
        count = int((last - start) // length) + 1
        if count * length <= VOID * max(len(s.stamps) * max(s.interval, length) for s in series):
            return cls(start, length, np.arange(count + 1.0))
        held = np.unique(np.concatenate([(s.middles() - start) // length for s in series]))
        # A reading may reach into the window on either side of its own
        return cls(start, length, np.unique((held[:, None] + np.arange(-1, 3)).clip(0, count)))

    @property
    def count(self) -> int:
        return len(self.borders) - 1

    @cached_property
    def edges(self) -> Floats:
        return self.start + self.length * self.borders


@dataclass(frozen=True)
class Series:
    """N readings without gaps in the arrays, which other series may share."""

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

    def middles(self, at: int | slice = slice(None)) -> Floats:
        """Of the windows of some readings, by default all."""
        return self.stamps[at] * (1 + self.drift) + (MIDDLE[self.kind] * self.interval + self.late)

    @property
    def edge(self) -> float:
        """The end of a reading's window, from the middle of the series."""
        return float(self.middles(len(self.stamps) // 2) + self.interval / 2)

    def fits(self, windows: Windows) -> bool:
        """Whether each of these windows is made up of whole readings."""
        cells = np.r_[self.middles() + self.interval / 2 - windows.start, windows.length] / self.interval
        off = np.abs(cells - np.round(cells))
        return bool(off[-1] < SAME and np.quantile(off, 0.9) < SAME)

    def means(self, windows: Windows) -> Floats:
        """Each reading counts by the part of its window that lies inside; a spot value is a mean around its stamp."""
        middle, half = self.middles(), self.interval / 2
        if self.interval == windows.length:
            cells = (middle - (half + windows.start)) / windows.length
            at = np.rint(cells)
            if at[0] >= 0 and at[-1] < windows.borders[-1] and np.abs(cells - at).max() < 1e-9:  # each is one window
                means = np.full(windows.count, np.nan)
                voids = windows.borders[-1] > windows.count
                means[np.searchsorted(windows.borders, at) if voids else at.astype(int)] = self.values
                return means
        start, end = middle - half, middle + half
        joined, between = np.diff(middle) < 3 * half, (middle[1:] + middle[:-1]) / 2
        start[1:][joined] = end[:-1][joined] = between[joined]
        width, offset = end - start, self.values[0]
        cut = np.searchsorted(end[:-1], windows.edges)  # the reading that each edge lies in, or before
        beyond = (end[cut] - windows.edges).clip(0, width[cut])
        covered = np.diff(width.cumsum()[cut] - beyond)
        values = self.values - offset
        integral = np.diff((width * values).cumsum()[cut] - beyond * values[cut])
        enough = covered >= (COVERED - 1e-9) * windows.length
        return offset + integral / np.where(enough, covered, np.nan)

    @cached_property
    def step(self) -> float:
        """What the values are whole multiples of, or 0."""
        values = np.sort(self.values[:2000].astype(np.float32))
        gaps = values[1:] - values[:-1]
        gaps = gaps[gaps > 1e-5 * max(-values[0], values[-1])]
        if not len(gaps):
            return 0.0
        steps = gaps / (least := gaps.min())
        return float(least) if np.count_nonzero(np.abs(steps - np.rint(steps)) < 0.02) > 0.9 * len(gaps) else 0.0


def means_of(series: list[Series], windows: Windows) -> Floats:
    """(windows, series)"""
    limits.FEEDER_CELLS.check(windows.count * len(series), "The readings of one feeder")
    return np.array([each.means(windows) for each in series]).T
