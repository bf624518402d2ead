"""When each meter reads, over how long, and what time it writes down."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..findings import refusal
from .households import MINUTES


@dataclass(frozen=True)
class Windows:
    """The readings of one quantity by one meter. Times are minutes since the start."""

    stamp: Ints  # (K,) on the meter's own clock
    begin: Floats  # (K,) true time
    width: int  # an instant takes the value of the minute that it falls in

    @classmethod
    def of(cls, meter: pd.Series, quantity: str, blocks: Ints, days: int) -> "Windows":
        """In the (count, minutes) `blocks` of time that are kept. A reading that reaches past the series is lost."""
        interval, timing = meter[f"{quantity}_interval_min"], meter[f"{quantity}_timing"]
        start = blocks[:, ::interval].ravel()
        begin = start + meter.tick_min - meter.clock_offset_min - meter.clock_drift_s / 60 * start / MINUTES
        width = 1 if timing == "spot" else interval
        begin = np.floor(begin) if timing == "spot" else begin
        inside = (begin >= 0) & (begin + width <= days * MINUTES)
        return cls(start[inside] + interval * (timing == "end"), begin[inside], width)

    def minutes(self) -> Ints:
        """(width + 1, K) the minutes that each window touches; the last repeats if it ends on a full minute."""
        first = np.floor(self.begin).astype(int)
        return np.vstack([first + np.arange(self.width)[:, None], np.ceil(self.begin).astype(int) + self.width - 1])

    def means(self, series: Floats, row_of_minute: Ints) -> Floats:
        values = series[row_of_minute[self.minutes()]]
        return values[:-1].mean(0) + self.begin % 1 * (values[-1] - values[0]) / self.width


class Schedule:
    """The windows of a feeder's sensors, on one axis of stamps."""

    def __init__(self, meters: pd.DataFrame, blocks: Ints, days: int) -> None:
        self._windows = {
            quantity: [Windows.of(meter, quantity, blocks, days) for _, meter in meters.iterrows()]
            for quantity in ("power", "voltage")
        }
        needed, stamped = np.zeros((2, days * MINUTES + 1), bool)
        for windows in self._all():
            needed[windows.minutes()] = stamped[windows.stamp] = True
        if not needed.any():
            raise refusal("bad_option", "The clocks move every reading of a feeder outside the series. Raise days.")
        self.minutes, self.stamps = np.flatnonzero(needed), np.flatnonzero(stamped)
        self._row_of_minute = np.cumsum(needed) - 1

    def _all(self) -> Iterator[Windows]:
        return (windows for each in self._windows.values() for windows in each)

    def read(self, quantity: str, series: Floats) -> Floats:
        """(stamps, sensors) from (minutes, sensors), NaN where a sensor has no reading."""
        readings = np.full((len(self.stamps), series.shape[1]), np.nan)
        for k, windows in enumerate(self._windows[quantity]):
            readings[np.searchsorted(self.stamps, windows.stamp), k] = windows.means(series[:, k], self._row_of_minute)
        return readings
