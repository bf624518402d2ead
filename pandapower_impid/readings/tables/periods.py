"""Hours, half-hours and other periods of the day that are given by their number."""

import re
from collections.abc import Mapping
from datetime import tzinfo

import numpy as np
import pandas as pd

from ...findings import refusal
from ..tracks import DAY, HOUR, MINUTE, NAT, Clock
from .headers import role_of
from .labels import plain

_LENGTHS = [minutes * MINUTE for minutes in (60, 30, 15, 10, 5, 1)]
_NUMBERED = re.compile(r"(h|hh|he|hr|hour|stunde|period|periode|interval|sp|p|q|v|t|value|kwh|)[ _]?(\d{1,4})")


def length_of(last: int) -> int:
    """The length of the periods if the last of a day can have this number, else 0. A day has 23 to 25 hours."""
    return next((length for length in _LENGTHS if 23 * HOUR // length - 1 <= last <= 25 * HOUR // length), 0)


def numbered_columns(names: Mapping[int, str], bare: bool) -> dict[int, int]:
    """The time since midnight of the columns `Hour 1` to `Hour 24`. `H1` and `1` may be meters, unless `bare`."""
    found = {i: match for i, name in names.items() if (match := _NUMBERED.fullmatch(plain(name)))}
    numbers, prefixes = [int(match[2]) for match in found.values()], {match[1] for match in found.values()}
    if len(prefixes) != 1 or numbers[0] > 1 or (np.diff(numbers) != 1).any():
        return {}
    length = (
        length_of(numbers[-1]) if bare or prefixes.pop() in ("he", "hr", "hour", "stunde", "period", "interval") else 0
    )
    return {i: number * length for i, number in zip(found, numbers, strict=True)} if length else {}


def in_zone(midnights: np.ndarray, zone: tzinfo) -> np.ndarray:
    """When these days begin, in nanoseconds since the epoch."""
    days = pd.DatetimeIndex(midnights.view("M8[ns]"))
    begun = days.tz_localize(zone, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward")
    return begun.to_numpy("M8[ns]").view(np.int64)


class Periods:
    """Period n is stamped n lengths after midnight: at its end if they count from 1, and at its start if from 0."""

    def __init__(
        self, table: str, headings: tuple[str, ...], zone: tzinfo | None, days: np.ndarray, numbers: np.ndarray
    ) -> None:
        """The length of the periods and the way they are counted are learned from all dates and numbers."""
        heading, stated = headings
        last = pd.Series(numbers).groupby(days).max().drop(NAT, errors="ignore")
        self._length = _stated_length(f"{stated} {heading}") or length_of(int(np.nanmax(numbers)))
        if not self._length and role_of(stated) != "period" and np.nanmax(numbers) <= 24:
            self._length = HOUR
        if not self._length:
            raise refusal(
                "unreadable_time",
                f"{table}: the numbers in {heading!r} do not show how long a period is. State it, as in "
                f"read_measurements(..., columns={{{heading!r}: 'period_30min'}}).",
            )
        self._from_zero, self._zone = bool(np.nanmin(numbers) == 0), None
        self._lag = self._length if zone and not self._from_zero else 0
        if zone:
            # On the day of a clock change the numbers either run on, to 23 or 25 hours, or follow the clock.
            midnights = last.index.to_numpy(np.int64)
            lasting = in_zone(midnights + DAY, zone) - in_zone(midnights, zone)
            if ((lasting != DAY) & (lasting == (last + self._from_zero) * self._length)).any():
                self._zone = zone

    def times(self, days: np.ndarray, numbers: np.ndarray) -> tuple[Clock, np.ndarray, bool]:
        """The clock, the times, and whether periods of a 25th hour had to be left out."""
        since = np.nan_to_num(numbers).astype(np.int64) * self._length
        beyond = (since + self._from_zero * self._length > DAY) & (self._zone is None)
        begun = in_zone(days, self._zone) if self._zone else days - self._lag
        time = np.where((days == NAT) | np.isnan(numbers) | beyond, NAT, begun + since)
        return Clock("utc", self._zone) if self._zone else Clock("wall", lag=self._lag), time, bool(beyond.any())


def _stated_length(heading: str) -> int:
    stated = re.search(r"(\d+) ?min|(half|halb)|(quarter|viertel)", plain(heading))
    return MINUTE * (int(stated[1]) if stated[1] else 30 if stated[2] else 15) if stated else 0
