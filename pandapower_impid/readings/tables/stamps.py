"""Times from cells: timestamps in any ordinary spelling, or step numbers."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...findings import refusal
from ..tracks import MINUTE, NAT, SECOND, Clock
from .headers import plain
from .labels import text_of
from .numerals import is_numeric, number

_DAY = 1440 * MINUTE
_STAMP = re.compile(
    r"""(?P<date>.*?)[\s,T_]*(?<![\d:])(?P<hour>\d{1,2})[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?
    \s*(?:(?P<half>[ap])\.?m\.?|uhr)?\s*(?P<zone>.*)""",
    re.VERBOSE | re.IGNORECASE,
)
# Other spellings, and how to make the usual one of them.
_RESPELLINGS = [
    (re.compile(pattern, re.IGNORECASE), usual)
    for pattern, usual in (
        (r"^(\d{8})[T _](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
        (r"^(\d{8}|[\d./-]{10})[T _](\d\d)(\d\d)(?![\d:])", r"\1 \2:\3"),
        (r"^(\d+([./-])\w+\2\d+)[T _-](\d\d?)([.-])(\d\d)\4(\d\d)", r"\1 \3:\5:\6"),  # 14.03.2024 12.15.00
        (r"^(\d+([./-])\w+\2\d+)[T _](\d\d?)[.-](\d\d)(?![\d:])", r"\1 \3:\4"),
        (r"^(\d+[a-z]{3}\d{4}):", r"\1 "),  # 14MAR2024:12:15:00
        (r"^([\d:]{4,8}(?: [ap]m)?),? (\d+([./-])\w+\3\d+)$", r"\2 \1"),  # the time first
        (r"^([a-z]{3} [a-z]{3} \d+) ([\d:]+)((?: [a-z]+)?) (\d{4})$", r"\1 \4 \2\3"),  # Thu Mar 14 12:15:00 2024
        (r"(:\d\d[^/]*)/\d{4}-.*", r"\1"),  # an interval of ISO 8601
        (r"([+-]\d\d:?\d\d) ?(?:\[.*\]|\(.*\)|[a-z]{3,4})$", r"\1"),  # an offset, and the zone's name
        (r"\(([a-z]{3,4})\)$", r"\1"),
    )
]
_USUAL = re.compile(r"[\d./-]{8,10}[T ]\d\d:\d\d[\d:.+Z-]*")
_SHORT_DATE = re.compile(r"\d\d([/-])\d\d\1\d\d")
_OFFSET = re.compile(r"(?:utc|gmt)?([+-])(\d\d?):?(\d\d)?")
_ZONE_HOURS = dict.fromkeys(("z", "utc", "gmt", "wet"), 0) | dict.fromkeys(("cet", "mez", "bst", "west"), 1)
_ZONE_HOURS |= dict.fromkeys(("cest", "mesz", "eet"), 2) | {"eest": 3, "est": -5, "edt": -4, "pst": -8, "pdt": -7}
_MONTHS = ("jan", "feb|fev", "mar|mrz|mrt", "apr|avr", "ma[yi]|mei", "jun|juin", "jul|juil", "aug|aou", "sep", "o[ck]t",
           "nov", "de[cz]")  # fmt: skip
_DIGIT_FORMATS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SERIAL_OF_1970 = 25569


class Stamps(NamedTuple):
    clock: Clock
    values: np.ndarray  # (N,) as `Track.time`
    missing: np.ndarray  # (N,) bool


def looks_like_date(text: str) -> bool:
    return bool(re.match(r"\d{1,4}([./-])\w{1,3}\1\d{2,4}(?![\d.])|\d{1,2}\.? \w{3,9}\.? \d{4}|.*\d:\d\d", text))


def times_of_day(names: Mapping[int, str]) -> dict[int, int]:
    """For a table with a day a row: the nanoseconds since midnight of columns named `00:15`, or `00:00-00:15`."""
    split = {i: _split(name) for i, name in names.items() if re.match(r"\d\d?:\d\d", name)}
    delays = {i: time for i, (_, time, _) in split.items() if time is not None}
    if len(delays) < 4:
        return {}
    last = max(delays)
    return delays | {last: delays[last] or _DAY}


class Calendar:
    """Reads the times of one table, and remembers whether its dates have the day or the month first."""

    def __init__(self, table: str, dayfirst: bool | None) -> None:
        self._table, self._dayfirst = table, dayfirst
        self._yearfirst = False

    def read(self, columns: Sequence[pd.Series]) -> Stamps:
        """From one column, or from a date and a time of day."""
        if len(columns) == 2:
            return self._read_joined(*columns)
        cells = columns[0]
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
        hour_texts = [_hour_text(cell, alone=times.dtype.kind != "M") for cell in hours]
        if any(_split(text)[0] if ":" in text else re.match(r"\d{8}", text) for text in hour_texts[:20]):
            return self.read([times])  # the time column has the date too
        day_stamps = self._read_texts([text_of(cell) for cell in days])
        if day_stamps.clock.kind == "step":
            day_stamps = _from_serials(day_stamps.values, day_stamps.missing) or day_stamps
        if day_stamps.clock.kind == "step":
            return self.read([times])
        if len(set(day_stamps.values[~day_stamps.missing] % _DAY)) > 2:
            return _spread(day_stamps, day_codes)  # the date column has the time too
        # A date with a zone is midnight there, and an unreadable one spoils its rows.
        shown = day_stamps.clock.labels(np.where(day_stamps.missing, NAT, day_stamps.values))
        midnights = shown.strftime("%Y-%m-%d").fillna("?")
        hour_texts = _as_clock_times(hour_texts)
        codes, pairs = pd.factorize(day_codes.astype(np.int64) * len(hours) + time_codes)
        joined = [f"{midnights[pair // len(hours)]} {hour_texts[pair % len(hours)] or '?'}" for pair in pairs]
        return _spread(self._read_texts(joined), codes)

    def _read_texts(self, texts: list[str]) -> Stamps:
        sample = [text for text in texts[:1000] if re.search(r"\d", text)]
        if 2 * sum(number(text.replace(",", "."), ".") is not None for text in sample) > len(sample):
            return _from_numbers(np.array([number(text.replace(",", "."), ".") for text in texts], np.float64))
        parts = [_split(text) for text in texts]
        days = self._read_dates({day for day, _, _ in parts})
        if any(value != NAT for value in days.values()):
            days[""] = NAT
        else:  # times of day alone
            days[""] = 0
        offsets = _offsets({zone for _, _, zone in parts})
        aware = any(offset is not None for offset in offsets.values())
        values = np.full(len(texts), NAT)
        for i, (day, time, zone) in enumerate(parts):
            if texts[i] and time is not None and days[day] != NAT and zone in offsets:
                offset = offsets[zone]
                values[i] = NAT if aware and offset is None else days[day] + time - (offset or 0)
        return Stamps(Clock("utc", UTC) if aware else Clock("wall"), values, values == NAT)

    def _read_dates(self, texts: set[str]) -> dict[str, int]:
        self._yearfirst = self._yearfirst or (self._dayfirst is None and _has_year_first(texts))
        if self._yearfirst:
            return {text: _midnight("20" + text if _SHORT_DATE.fullmatch(text) else text, True) for text in texts}
        by_day, by_month = ({text: _midnight(text, dayfirst) for text in texts} for dayfirst in (True, False))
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


def _has_year_first(texts: set[str]) -> bool:
    """Whether dates such as 24-03-14 would lie years apart, and only days if their first number is the year."""
    short = [text for text in texts if _SHORT_DATE.fullmatch(text)]
    days = [_midnight("20" + text, True) for text in short]
    return len({text[-2:] for text in short}) > max(len({text[:2] for text in short}), 1) and NAT not in days


def _spread(distinct: Stamps, codes: np.ndarray) -> Stamps:
    """From distinct cells to rows; code -1 is an empty cell."""
    return Stamps(distinct.clock, np.append(distinct.values, 0)[codes], np.append(distinct.missing, True)[codes])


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
    if whole and (spelling := _DIGIT_FORMATS.get(len(str(int(low))))) and str(int(low))[:2] in ("19", "20"):
        stamps = pd.to_datetime(numbers.astype(np.int64).astype(str), format=spelling, errors="coerce")
        if not stamps.hasnans:
            return _from_datetimes(stamps)._replace(missing=missing)
    for per_second in (1, 1e3, 1e6, 1e9):
        if 9e8 * per_second < low and high < 4e9 * per_second:
            milliseconds = np.round(numbers / per_second * 1e3).astype(np.int64)
            return Stamps(Clock("utc", UTC), milliseconds * (SECOND // 1000), missing)
    steps = Stamps(Clock("step"), numbers.astype(np.int64) if whole else numbers, missing)
    return steps if whole else _from_serials(numbers, missing) or steps


def _from_serials(days: np.ndarray, missing: np.ndarray) -> Stamps | None:
    """A spreadsheet's count of days, if it lies in the years 2000 to 2099."""
    if not len(days) or days.min() < 36526 or days.max() > 73050:
        return None
    return Stamps(Clock("wall"), np.round((days - _SERIAL_OF_1970) * 86400).astype(np.int64) * SECOND, missing)


def _hour_text(cell: object, alone: bool) -> str:
    """A spreadsheet gives 24:00 as a duration, or as its first day, 1900-01-01, `alone` among times of day."""
    if isinstance(cell, date) and cell is not pd.NaT and cell.year <= 1900:
        stamp = pd.Timestamp(cell)
        cell = stamp - stamp.normalize() or timedelta(days=alone and cell.year == 1900)
    if isinstance(cell, timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return text_of(cell)


def _as_clock_times(texts: list[str]) -> list[str]:
    """Times of day given as numbers: 12.15 or 1215 for 12:15, fractions of a day, or hours."""
    numbers = [number(text.replace(",", "."), ".") for text in texts]
    given = [value for value in numbers if value is not None and not np.isnan(value)]
    if not given:
        return texts
    if digits := _clock_digits(given):
        spelled = ["" if v is None or np.isnan(v) else f"{round(v * digits):06}" for v in numbers]
        return [f"{s[:2]}:{s[2:4]}:{s[4:]}" if s else text for text, s in zip(texts, spelled, strict=True)]
    if max(given) > 24:
        return texts
    per_unit = 86400 if max(given) <= 1 and any(value % 1 for value in given) else 3600
    seconds = [None if value is None or np.isnan(value) else round(value * per_unit) for value in numbers]
    return [
        t if s is None else f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for t, s in zip(texts, seconds, strict=True)
    ]


def _clock_digits(numbers: list[float]) -> int:
    """The factor that makes the digits hhmmss of them all, or 0 if they are no hours with minutes."""
    values = np.array(numbers)
    highest = values.max()
    factor = 10_000 if highest <= 24 else 100 if highest <= 2400 else 1
    digits = np.round(values * factor, 6)
    minutes = digits // 100 % 100
    whole = (digits % (100 if factor > 1 else 1) == 0).all()
    decimal = factor == 10_000 and (highest <= 1 or (minutes % 25 == 0).all())  # 12.5 is half past
    # A count of the day's intervals stays below 100, or runs through 60.
    fitting = (minutes < 60).all() and digits.min() >= 0 and 10_000 <= digits.max() <= 240_000
    return factor if whole and fitting and not decimal else 0


def _split(text: str) -> tuple[str, int | None, str]:
    """The date's text, the time of day in nanoseconds (None if impossible) and whatever follows it."""
    for pattern, usual in () if _USUAL.fullmatch(text) else _RESPELLINGS:
        text = pattern.sub(usual, text)
    match = _STAMP.fullmatch(text)
    if not match:
        return text, 0, ""
    hour, minute, second = int(match["hour"]), int(match["minute"]), float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    time = (60 * hour + minute) * MINUTE + round(second * SECOND)
    return match["date"], time if minute < 60 and second < 61 and time <= _DAY else None, match["zone"].lower()


def _offsets(suffixes: set[str]) -> dict[str, int | None]:
    """The offset from UTC that each suffix states: None if it states none, and left out if it cannot be read."""
    offsets: dict[str, int | None] = {"": None}
    # In "00:15-00:30" the suffix is the interval's end: a table has many of those, and few offsets.
    ends = [suffix for suffix in suffixes if re.match(r"(-|\u2013|to|bis)\s*\d.*:\d\d", suffix)]
    if len(ends) > 3 or any(not _OFFSET.fullmatch(end) or end.startswith("-00:") for end in ends if end != "-00:00"):
        offsets |= dict.fromkeys(ends)
    for suffix in suffixes - offsets.keys():
        if suffix in _ZONE_HOURS:
            offsets[suffix] = _ZONE_HOURS[suffix] * 60 * MINUTE
        elif (offset := utc_offset(suffix)) is not None:
            offsets[suffix] = offset
    return offsets


def utc_offset(text: str) -> int | None:
    """In nanoseconds, for `+01:00` or `utc-5`."""
    match = _OFFSET.fullmatch(text)
    return int(match[1] + "1") * (60 * int(match[2]) + int(match[3] or 0)) * MINUTE if match else None


def _midnight(text: str, dayfirst: bool) -> int:
    """The start of a day in nanoseconds, or `NAT`."""
    digits = re.findall(r"\d+", text)
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    words = re.findall(r"[a-z]+", plain(text))
    # A weekday, which may look like a month ("mardi"), stands before it.
    months = [str(i + 1) for word in words for i, name in enumerate(_MONTHS) if re.match(name, word)]
    if len(digits) == 2 and months:
        digits, dayfirst = [digits[0], months[-1], digits[1]], True
    if len(digits) != 3 or "?" in text or max(map(len, digits)) > 4:
        return NAT
    first, second, third = map(int, digits)
    if len(digits[0]) == 4:
        year, month, day = first, second, third
    else:
        year, month, day = third + 2000 * (third < 100), *((second, first) if dayfirst else (first, second))
    try:
        return (date(year, month, day) - date(1970, 1, 1)).days * _DAY if 1900 <= year < 2200 else NAT
    except ValueError:
        return NAT
