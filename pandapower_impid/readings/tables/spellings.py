"""The spellings of one date, time of day or zone."""

import re
from collections.abc import Mapping
from datetime import date, timedelta

import numpy as np
import pandas as pd

from ..tracks import DAY, MINUTE, NAT, SECOND
from .labels import plain, text_of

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
_OFFSET = re.compile(r"(?:utc|gmt)?([+-])(\d\d?):?(\d\d)?")
_ZONE_HOURS = dict.fromkeys(("z", "utc", "gmt", "wet"), 0) | dict.fromkeys(("cet", "mez", "bst", "west"), 1)
_ZONE_HOURS |= dict.fromkeys(("cest", "mesz", "eet"), 2) | {"eest": 3, "est": -5, "edt": -4, "pst": -8, "pdt": -7}
_MONTHS = ("jan", "feb|fev", "mar|mrz|mrt", "apr|avr", "ma[yi]|mei", "jun|juin", "jul|juil", "aug|aou", "sep", "o[ck]t",
           "nov", "de[cz]")  # fmt: skip


def looks_like_date(text: str) -> bool:
    return bool(re.match(r"\d{1,4}([./-])\w{1,3}\1\d{2,4}(?![\d.])|\d{1,2}\.? \w{3,9}\.? \d{4}|.*\d:\d\d", text))


def times_of_day(names: Mapping[int, str]) -> dict[int, int]:
    """For a table with a day a row: the nanoseconds since midnight of columns named `00:15`, or `00:00-00:15`."""
    split = {i: split_stamp(name) for i, name in names.items() if re.match(r"\d\d?:\d\d", name)}
    delays = {i: time for i, (_, time, _) in split.items() if time is not None}
    if len(delays) < 4:
        return {}
    last = max(delays)
    return delays | {last: delays[last] or DAY}


def hour_text(cell: object, alone: bool) -> str:
    """A spreadsheet gives 24:00 as a duration, or as its first day, 1900-01-01, `alone` among times of day."""
    if isinstance(cell, date) and cell is not pd.NaT and cell.year <= 1900:
        stamp = pd.Timestamp(cell)
        cell = stamp - stamp.normalize() or timedelta(days=alone and cell.year == 1900)
    if isinstance(cell, timedelta):
        return _clock_text(round(cell.total_seconds()))
    return text_of(cell)


def as_clock_times(texts: list[str], numbers: np.ndarray, digits: int) -> list[str]:
    """Times of day given as numbers: 12.15 or 1215 for 12:15, fractions of a day, or decimal hours."""
    if digits:
        written = np.round(numbers * digits)
        seconds = written // 10_000 * 3600 + written // 100 % 100 * 60 + written % 100
    else:
        seconds = np.round(numbers * (86400 if np.nanmax(numbers) <= 1 else 3600))
    return [text if np.isnan(s) else _clock_text(int(s)) for text, s in zip(texts, seconds, strict=True)]


def _clock_text(seconds: int) -> str:
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def clock_digits(values: np.ndarray) -> int:
    """The factor that makes the digits hhmmss of them all, or 0 if they are no hours with minutes."""
    highest = values.max()
    factor = 10_000 if highest <= 24 else 100 if highest <= 2400 else 1
    digits = np.round(values * factor, 6)
    minutes = digits // 100 % 100
    whole = (digits % (100 if factor > 1 else 1) == 0).all()
    decimal = factor == 10_000 and (highest <= 1 or (minutes % 25 == 0).all())  # 12.5 is half past
    # A count of the day's intervals stays below 100, or runs through 60.
    fitting = (minutes < 60).all() and digits.min() >= 0 and 10_000 <= digits.max() <= 240_000
    return factor if whole and fitting and not decimal else 0


def split_stamp(text: str) -> tuple[str, int | None, str]:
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
    return match["date"], time if minute < 60 and second < 61 and time <= DAY else None, match["zone"].lower()


def offsets_of(suffixes: set[str]) -> dict[str, int | None]:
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


def midnight(text: str, dayfirst: bool) -> int:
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
        return (date(year, month, day) - date(1970, 1, 1)).days * DAY if 1900 <= year < 2200 else NAT
    except ValueError:
        return NAT
