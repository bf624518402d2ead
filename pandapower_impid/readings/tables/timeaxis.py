"""Where a table has its times: in some columns, across its header, or both."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from ..tracks import DAY, Clock, Options
from .headers import describe, role_of, words_in
from .labels import plain
from .periods import numbered_columns
from .spellings import looks_like_date, times_of_day
from .stamps import Calendar
from .vocabulary import WORDS

Roles = dict[str, list[int]]  # the columns that have each role
_OF_THE_DAY = ("time", "start", "end", "step", "period")


class TimeAxis(NamedTuple):
    columns: tuple[int, ...] = ()  # one, or those of the date and then of the time of day; none for headings
    end: tuple[int, ...] = ()  # the same for the ends of the intervals, where `columns` holds their starts
    across: Mapping[int, int] = {}  # columns of values, each so many ns after the row's time or the epoch
    clock: Clock | None = None  # that of the headings, if they are the times
    numbered: bool = False  # `across` holds numbered periods
    overlong: bool = False  # and those of a 25th hour
    date_width: int = 1  # the columns of a date: one, or year, month and day


def is_date(text: str) -> bool:
    """An OBIS code looks like one."""
    return looks_like_date(text) and not (describe(text).quantity or describe(text).other or role_of(text))


def dates_across(table: str, names: Mapping[int, str], options: Options) -> TimeAxis | None:
    """For a table whose headings are timestamps."""
    dated = {i: name for i, name in names.items() if looks_like_date(name) and re.search(r"\d{4}|\d\d:\d\d", name)}
    if len(dated) < 2 or times_of_day(dated) or not all(map(is_date, list(dated.values())[:50])):
        return None
    stamps = Calendar(table, options).read([pd.Series(dated.values())])
    across = {i: int(time) for i, time, lost in zip(dated, stamps.values, stamps.missing, strict=True) if not lost}
    return TimeAxis(across=across, clock=stamps.clock) if max(across.values(), default=0) > DAY else None


def settle_dates(roles: Roles, names: Mapping[int, str], indexed: bool) -> None:
    """`Settlement Date` is the date where there is no other, nor an index of times.

    Only beside a date does `Period` count, and is `Min` a minute.
    """
    taken = {i for columns in roles.values() for i in columns}
    counts = [len(roles[role]) for role in _OF_THE_DAY if role in roles]
    if "date" not in roles and (1 in counts if counts else not indexed):
        words = {i: set(words_in(name)) for i, name in names.items() if i not in taken and not describe(name).unit}
        dated = [i for i, own in words.items() if not own & WORDS["other_date"] and any(map(_names_date, own))]
        if len(dated) == 1:
            roles["date"] = dated
    if "date" not in roles:
        roles.pop("period", None)
    elif "min" in (short := {plain(name): i for i, name in names.items()}) and "max" not in short:
        roles.setdefault("minute", [short["min"]])


def _names_date(word: str) -> bool:
    return word in ("date", "day", "fecha", "jour", "dia") or word.endswith("datum")


def time_columns(roles: Roles, names: list[str]) -> TimeAxis | None:
    role = next((role for role in (*_OF_THE_DAY, "date") if role in roles), None)
    if role is None:
        return None
    end = _columns("end", roles, names) if role == "start" and "end" in roles else ()
    axis = TimeAxis(_columns(role, roles, names), end)
    if "date" not in roles:
        return axis
    if role in ("time", "step") and "minute" in roles:
        axis = axis._replace(columns=(*axis.columns, roles["minute"][0], *roles.get("second", ())[:1]))
    if "year" in roles and "month" in roles:
        before = roles["year"][0], roles["month"][0]
        return TimeAxis((*before, *axis.columns), end and (*before, *end), date_width=3)
    return axis


def _columns(role: str, roles: Roles, names: list[str]) -> tuple[int, ...]:
    days = [i for i in roles[role] if re.search(r"dat(e|um)\b", names[i], re.IGNORECASE)]
    if len(roles[role]) == 2 and len(days) == 1 and ("date" not in roles or role == "end"):  # "End date", "End time"
        return days[0], next(i for i in roles[role] if i not in days)
    best = max(roles[role], key=lambda i: "utc" in names[i].lower())
    return (roles["date"][0], best) if "date" in roles and role != "date" else (best,)


def with_day_across(axis: TimeAxis, names: Mapping[int, str], dated: bool, long: bool, options: Options) -> TimeAxis:
    """For a table with a day a row. The columns of a 25th hour are read only if the zone is known."""
    if across := times_of_day(names):
        return axis._replace(across=across)
    across = numbered_columns(names, long) if dated or long else {}
    if not across:
        return axis
    length = max(across.values()) - sorted(across.values())[-2]
    within = dict(list(across.items())[: DAY // length])
    overlong = bool(options.zone) and len(within) < len(across)
    return axis._replace(across=across if overlong else within, numbered=True, overlong=overlong)
