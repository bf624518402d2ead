"""Times from cells: timestamps in any ordinary spelling, or step numbers."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...findings import Finding, refusal
from ..tracks import DAY, NAT, SECOND, Clock, Options
from .labels import bus_label, factorized, text_of
from .numerals import is_numeric, number
from .periods import Periods
from .spellings import as_clock_times, clock_digits, hour_text, midnight, offsets_of, split_stamp

_SHORT_DATE = re.compile(r"\d\d([/-])\d\d\1\d\d")
_DIGIT_FORMATS = {
    8: ["%Y%m%d"],
    10: ["%Y%m%d%H", "%y%m%d%H%M"],
    12: ["%Y%m%d%H%M", "%y%m%d%H%M%S"],
    14: ["%Y%m%d%H%M%S"],
}
_SERIAL_OF_1970 = 25569


class Stamps(NamedTuple):
    clock: Clock
    values: np.ndarray  # (N,) as `Track.time`
    missing: np.ndarray  # (N,) bool
    span: np.ndarray | None = None  # (N,) ns, for cells such as `12:00 - 12:15`


class Calendar:
    """Reads the times of one table, and remembers how they are written."""

    def __init__(self, table: str, options: Options, *headings: str, date_width: int = 1) -> None:
        """`headings` are that of the time of day, and the name that the user gave it."""
        self._table, self._dayfirst, self._zone, self._headings = table, options.dayfirst, options.zone, headings
        self._date_width, self._yearfirst = date_width, False
        self._digits: int | None = None  # see `clock_digits`
        self._periods: Periods | None = None
        self.findings: list[Finding] = []

    def read(self, columns: Sequence[pd.Series]) -> Stamps:
        """From one column, or from those of a date and of a time of day."""
        date, time = columns[: self._date_width], columns[self._date_width :]
        # A day's or an hour's column that holds more than a number is complete in itself
        cells = _put_together(date, _date_text) if len(date) > 1 and _counts(date[-1]) else date[-1]
        if time:
            return self._read_joined(
                cells, _put_together(time, _time_text) if time[1:] and _counts(time[0]) else time[0]
            )
        if isinstance(cells.dtype, pd.PeriodDtype):
            cells = cells.dt.to_timestamp()
        if cells.dtype.kind == "M":
            return _from_datetimes(pd.DatetimeIndex(cells))
        if cells.dtype.kind == "m":
            return _from_datetimes(pd.Timestamp(0) + pd.TimedeltaIndex(cells))
        codes, distinct = pd.factorize(cells)
        if is_numeric(cells):
            return _spread(_from_numbers(np.asarray(distinct, np.float64)), codes)
        return _spread(self._read_texts([text_of(cell) for cell in distinct]), codes)

    def _read_joined(self, dates: pd.Series, times: pd.Series) -> Stamps:
        if times.dtype.kind == "M" and times.max().year > 1900:
            return self.read([times])
        (day_codes, days), (time_codes, hours) = (pd.factorize(c, use_na_sentinel=False) for c in (dates, times))
        hour_texts = [hour_text(cell, alone=times.dtype.kind != "M") for cell in hours]
        if any(split_stamp(text)[0] if ":" in text else re.match(r"\d{8}", text) for text in hour_texts[:20]):
            return self.read([times])  # the time column has the date too
        day_stamps = self._read_texts([text_of(cell) for cell in days])
        if day_stamps.clock.kind == "step":
            day_stamps = _from_serials(day_stamps.values, day_stamps.missing) or day_stamps
        if day_stamps.clock.kind == "step":
            return self.read([times])
        if len(set(day_stamps.values[~day_stamps.missing] % DAY)) > 2:
            return _spread(day_stamps, day_codes)  # the date column has the time too
        # A date with a zone is midnight there, and an unreadable one spoils its rows.
        shown = day_stamps.clock.labels(np.where(day_stamps.missing, NAT, day_stamps.values))
        codes, pairs = pd.factorize(day_codes.astype(np.int64) * len(hours) + time_codes)
        day, hour = np.divmod(pairs, len(hours))
        numbers = np.array([number(text.replace(",", "."), ".") for text in hour_texts], np.float64)
        given = numbers[~np.isnan(numbers)]
        if len(given):
            self._digits = clock_digits(given) if self._digits is None else self._digits
            if not self._digits and not (given % 1).any() and given.min() >= 0:
                midnights = shown.tz_localize(None).normalize().to_numpy("M8[ns]").view(np.int64)
                return _spread(self._read_periods(midnights[day], numbers[hour]), codes)
            hour_texts = as_clock_times(hour_texts, numbers, self._digits)
        dates_shown = shown.strftime("%Y-%m-%d").fillna("?")
        joined = [f"{dates_shown[d]} {hour_texts[h] or '?'}" for d, h in zip(day, hour, strict=True)]
        return _spread(self._read_texts(joined), codes)

    def _read_periods(self, days: np.ndarray, numbers: np.ndarray) -> Stamps:
        self._periods = self._periods or Periods(self._table, self._headings, self._zone, days, numbers)
        clock, values, overran = self._periods.times(days, numbers)
        if overran:
            message = (
                f"{self._table}: left out the periods beyond a day's 24 hours. If the clocks went back, state the "
                "zone: read_measurements(..., timezone='Europe/Berlin')."
            )
            self.findings.append(Finding("clock_change", "warning", message))
        return Stamps(clock, values, values == NAT)

    def _read_texts(self, texts: list[str]) -> Stamps:
        texts = [
            text[:-1] if re.fullmatch(r"\d{12}[SW]", text) else text for text in texts
        ]  # summer or winter, in DSMR
        sample = [text for text in texts[:1000] if re.search(r"\d", text)]
        if 2 * sum(number(text.replace(",", "."), ".") is not None for text in sample) > len(sample):
            return _from_numbers(np.array([number(text.replace(",", "."), ".") for text in texts], np.float64))
        parts = [split_stamp(text) for text in texts]
        days = self._read_dates({day for day, _, _ in parts})
        if any(value != NAT for value in days.values()):
            days[""] = NAT
        else:  # times of day alone
            days[""] = 0
        offsets = offsets_of({zone for _, _, zone in parts})
        aware = any(offset is not None for offset in offsets.values())
        values = np.full(len(texts), NAT)
        for i, (day, time, zone) in enumerate(parts):
            if texts[i] and time is not None and days[day] != NAT and zone in offsets:
                offset = offsets[zone]
                values[i] = NAT if aware and offset is None else days[day] + time - (offset or 0)
        ends = {
            zone: split_stamp(zone.lstrip("-\u2013 "))[1] for zone, offset in offsets.items() if zone and offset is None
        }
        spans = (
            [((ends.get(zone) or 0) - (time or 0)) % DAY * (zone in ends) for _, time, zone in parts] if ends else []
        )
        clock = Clock("utc", UTC) if aware else Clock("wall")
        return Stamps(clock, values, values == NAT, np.array(spans, np.float64) if ends else None)

    def _read_dates(self, texts: set[str]) -> dict[str, int]:
        self._yearfirst = self._yearfirst or (self._dayfirst is None and _has_year_first(texts))
        if self._yearfirst:
            return {text: midnight("20" + text if _SHORT_DATE.fullmatch(text) else text, True) for text in texts}
        by_day, by_month = ({text: midnight(text, dayfirst) for text in texts} for dayfirst in (True, False))
        differing = sorted(text for text in texts if by_day[text] != by_month[text])
        if self._dayfirst is None and differing:
            day_fits, month_fits = (all(read[text] != NAT for text in differing) for read in (by_day, by_month))
            dotted = all("." in text for text in differing)
            if day_fits == month_fits and not dotted:
                raise refusal(
                    "ambiguous_date",
                    f"{self._table}: dates such as {differing[0]!r} may have the day or the month first. State it: "
                    "read_measurements(..., dayfirst=True) or dayfirst=False.",
                )
            self._dayfirst = day_fits or not month_fits
        return by_month if self._dayfirst is False else by_day


def _counts(cells: pd.Series) -> bool:
    """Whether most cells are numbers of one or two digits."""
    texts = list(filter(None, map(text_of, cells.unique()[:100])))
    return 2 * sum(len(bus_label(text)) < 3 and text[0].isdecimal() for text in texts) > len(texts)


def _put_together(columns: Sequence[pd.Series], spelled: Callable[..., str]) -> pd.Series:
    """One text for each row, from its cells; `?` stands for an empty one."""
    codes, cells = zip(*map(factorized, columns), strict=True)
    _, first, same = np.unique(np.ravel_multi_index(codes, list(map(len, cells))), True, True)
    rows = ([bus_label(own[at[row]]) or "?" for own, at in zip(cells, codes, strict=True)] for row in first)
    return pd.Series(pd.Index([spelled(*row) for row in rows], object).take(same))


def _date_text(year: str, month: str, day: str) -> str:
    year = year if len(year) > 2 else f"20{year:0>2}"
    return f"{year}-{month}-{day}" if month.isdecimal() else f"{day} {month} {year}"


def _time_text(*parts: str) -> str:
    return "?" if "?" in parts else ":".join(part.zfill(2) for part in parts)


def _has_year_first(texts: set[str]) -> bool:
    """Whether dates such as 24-03-14 would lie years apart, and only days if their first number is the year."""
    short = [text for text in texts if _SHORT_DATE.fullmatch(text)]
    days = [midnight("20" + text, True) for text in short]
    return len({text[-2:] for text in short}) > max(len({text[:2] for text in short}), 1) and NAT not in days


def _spread(distinct: Stamps, codes: np.ndarray) -> Stamps:
    """From distinct cells to rows; code -1 is an empty cell."""
    span = None if distinct.span is None else np.append(distinct.span, 0)[codes]
    return Stamps(distinct.clock, np.append(distinct.values, 0)[codes], np.append(distinct.missing, True)[codes], span)


def _from_datetimes(stamps: pd.DatetimeIndex) -> Stamps:
    if stamps.unit != "ns":
        stamps = stamps.where((stamps.year > 1677) & (stamps.year < 2262)).as_unit("ns")
    values = stamps.to_numpy("M8[ns]").view(np.int64)
    return Stamps(Clock("utc", stamps.tz) if stamps.tz else Clock("wall"), values, values == NAT)


def _from_numbers(numbers: np.ndarray) -> Stamps:
    """Steps, unless all are dates written as digits, Unix times or the fractional days of a spreadsheet."""
    missing = ~(np.abs(numbers) < 2**62)
    given = numbers[~missing]
    low, high = (given.min(), given.max()) if len(given) else (0, 0)
    numbers = np.where(missing, low, numbers)
    whole = bool((given == np.round(given)).all())
    if whole and (stamps := _from_digits(numbers.astype(np.int64), missing)):
        return stamps
    for per_second in (1, 1e3, 1e6, 1e9):
        if 9e8 * per_second < low and high < 4e9 * per_second:
            milliseconds = np.round(numbers / per_second * 1e3).astype(np.int64)
            return Stamps(Clock("utc", UTC), milliseconds * (SECOND // 1000), missing)
    steps = Stamps(Clock("step"), numbers.astype(np.int64) if whole else numbers, missing)
    return steps if whole else _from_serials(numbers, missing) or steps


def _from_digits(numbers: np.ndarray, missing: np.ndarray) -> Stamps | None:
    """Such as 2505141215. Unix times have as many digits, but few of them pass for dates, and none lies after 2033."""
    first, readings = str(numbers.min()) if len(numbers) else "", []
    for spelling in _DIGIT_FORMATS.get(len(first), ()):
        if first[:2] in ("19", "20") if "Y" in spelling else first[0] in "23" or len(np.unique(numbers)) > 10:
            stamps = pd.to_datetime(numbers.astype(str), format=spelling, errors="coerce")
            readings += [stamps] * bool(stamps.isna().mean() < 0.1)
    if not readings:
        return None
    best = _from_datetimes(min(readings, key=lambda stamps: (stamps.isna().sum(), stamps.max() - stamps.min())))
    return best._replace(missing=missing | best.missing)


def _from_serials(days: np.ndarray, missing: np.ndarray) -> Stamps | None:
    """A spreadsheet's count of days, if it lies in the years 2000 to 2099."""
    if not len(days) or days.min() < 36526 or days.max() > 73050:
        return None
    return Stamps(Clock("wall"), np.round((days - _SERIAL_OF_1970) * 86400).astype(np.int64) * SECOND, missing)
