"""What each column of a table holds, decided from its headings alone."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ...findings import Finding
from ..tracks import Options, Source
from .columns import Candidate, Field, choose, missing_column
from .headers import Meaning, describe, describe_title, plain, role_of
from .stamps import times_of_day
from .vocabulary import TIME_ROLES
from .wide import Parts, wide_candidates

_DESCRIBING = ("variable", "direction", "unit")
_KEYS: tuple[str, ...] = ("bus", "meter", "phase", *_DESCRIBING)
_FACTOR = re.compile(r"multipli|wandlerfa|konstante|scal(e|er|ing)\b|\b[cvp]t[ _]?(ratio|factor)|^fa[ck]tor$")


@dataclass(frozen=True)
class Heading:
    """The names above a table."""

    name: str  # for messages
    columns: Sequence[tuple[str, ...]]  # per column, one text for each row of the header
    titles: tuple[str, ...] = ()  # key, sheet name, file name and title rows: the first may name the only meter
    levels: tuple[str, ...] = ()  # what each row of the header lists, where that is stated
    index: int | None = None  # the column that holds the time if none is named so
    counts_rows: bool = False  # the index is no more than row numbers, which are steps only in a wide table
    labels: str = "either"  # what wide columns are labelled with, unless `levels` tells


@dataclass(frozen=True)
class Layout:
    """The use of each column, by position."""

    name: str
    names: list[str]
    time: tuple[int, ...]  # one column, or date and time of day
    keys: dict[str, int]  # those of bus, meter, phase, variable, direction and unit that the rows state, in that order
    fields: list[Field]  # none if the rows say what they measure
    value: Candidate | None = None  # then this is what the heading adds to it
    delays: dict[int, int] = field(default_factory=dict)  # and these columns hold it, so many ns after the row's time
    findings: list[Finding] = field(default_factory=list)
    timing: str = ""  # `start` or `end`, where the table gives both ends of each interval

    @property
    def numeric(self) -> list[int]:
        return list(self.delays) if self.value else [entry.column for entry in self.fields]

    @property
    def used(self) -> list[int]:
        return [*self.time, *self.keys.values(), *self.numeric]

    @property
    def long(self) -> bool:
        return "bus" in self.keys or "meter" in self.keys


def renamed(name: str, options: Options) -> str | None:
    """The name that the user's `columns` gives a column; None drops it."""
    if not options.columns or plain(name) not in options.columns:
        return name
    options.met.add(plain(name))
    return options.columns[plain(name)]


def lay_out(heading: Heading, options: Options) -> Layout:
    """Find the time, the keys and the readings among the columns."""
    names = [" ".join(filter(None, parts)) for parts in heading.columns]
    stated = {i: parts for i, name in enumerate(names) if (parts := _stated(heading.columns[i], name, options))}
    roles = _roles(stated, heading.index)
    layout = _laid_out(heading, names, stated, roles, options)
    bounded = "start" in roles and "end" in roles and layout.time[-1] in roles["start"]
    return replace(layout, timing="start") if bounded else layout


def _laid_out(
    heading: Heading, names: list[str], stated: Parts, roles: dict[str, list[int]], options: Options
) -> Layout:
    keys = {role: roles[role][0] for role in _KEYS if role in roles}
    long = "bus" in keys or "meter" in keys
    time = _time_columns(heading, roles, names, long)
    taken = {*time, heading.index, *(i for role, columns in roles.items() if role != "value" for i in columns)}
    rest = {i: parts for i, parts in stated.items() if i not in taken}
    title = _title(heading, options)

    delays = times_of_day({i: names[i] for i in rest})
    if not long and not delays:
        meters = wide_candidates(heading.name, rest, names, heading.levels, heading.labels, title)
        if meters:
            return _of_columns(heading, names, time, keys, meters, [])
    source = None if long else _only_meter(heading, names)
    candidates = [
        Candidate(i, names[i], describe(" ".join(parts)), source, " ".join(parts)) for i, parts in rest.items()
    ]
    measuring = [c for c in candidates if c.meaning.quantity or c.column in roles.get("value", ())]
    factors = _unapplied_factors(heading.name, candidates)
    by_rows = bool(keys.keys() & _DESCRIBING)
    if delays or (len(measuring) == 1 and (by_rows or not measuring[0].meaning.quantity)):
        name = "" if delays else " ".join(rest[measuring[0].column])
        value = Candidate(-1, name, Meaning() if by_rows else title, source)
        return Layout(heading.name, names, time, keys, [], value, delays or {measuring[0].column: 0}, factors)
    return _of_columns(heading, names, time, keys, candidates, factors)


def _unapplied_factors(table: str, candidates: list[Candidate]) -> list[Finding]:
    return [
        Finding(
            "column_ignored",
            "warning",
            f"{table}: the readings were not multiplied by {c.name!r}. Multiply them if they need it, and drop the "
            f"column: read_measurements(..., columns={{{c.name!r}: None}}).",
        )
        for c in candidates
        if not c.meaning.unit and _FACTOR.search(plain(c.stated))
    ]


def _of_columns(
    heading: Heading,
    names: list[str],
    time: tuple[int, ...],
    keys: dict[str, int],
    candidates: list[Candidate],
    findings: list[Finding],
) -> Layout:
    """The layout of a table whose headings say what each column measures."""
    fields = choose(candidates, heading.name, findings)
    # A direction applies only to powers whose heading states none.
    directed = not any(entry.channel.sign for entry in fields)
    keys = {role: i for role, i in keys.items() if role not in _DESCRIBING or (role == "direction" and directed)}
    return Layout(heading.name, names, time, keys, fields, findings=findings)


def _stated(parts: tuple[str, ...], name: str, options: Options) -> tuple[str, ...]:
    """A column's heading once the user's `columns` is applied: empty for a dropped or nameless column."""
    whole = renamed(name, options)
    if whole != name:
        return (whole,) if whole else ()
    mapped = [renamed(part, options) for part in parts]
    return () if None in mapped or not name else tuple(map(str, mapped))


def _roles(stated: Parts, index: int | None) -> dict[str, list[int]]:
    """The columns of each role, with those that carry its very name first."""
    roles = defaultdict(list)
    for i, parts in stated.items():
        found = [role for part in parts if (role := role_of(part))]
        # Above an unnamed index, pandas writes what the rows of the header list.
        if i == index and len(parts) > 1 and not set(found) & set(TIME_ROLES):
            continue
        if found and not describe(" ".join(parts)).unit:
            roles[next((role for role in found if role in TIME_ROLES), found[-1])].append(i)
    if "customer" in roles and not roles.keys() & {"bus", "meter"}:
        roles["meter"] = roles.pop("customer")
    return {role: sorted(columns, key=lambda i: stated[i] != (role,)) for role, columns in roles.items()}


def _time_columns(heading: Heading, roles: dict[str, list[int]], names: list[str], long: bool) -> tuple[int, ...]:
    role = next((role for role in TIME_ROLES if role in roles), None)
    if role:
        best = max(roles[role], key=lambda i: "utc" in names[i].lower())
        days = roles.get("date") or [i for i in roles[role] if re.search(r"dat(e|um)\b", names[i], re.IGNORECASE)]
        if "date" not in roles and len(roles[role]) == 2 and len(days) == 1:  # "End date" and "End time"
            return days[0], next(i for i in roles[role] if i not in days)
        return (roles["date"][0], best) if "date" in roles and role != "date" else (best,)
    if heading.index is None or (long and heading.counts_rows) or any(heading.index in c for c in roles.values()):
        raise missing_column(heading.name, "time", "time", names)
    return (heading.index,)


def _title(heading: Heading, options: Options) -> Meaning:
    """What the table's own name says that it holds."""
    meanings = (describe_title(renamed(title, options) or "") for title in heading.titles)
    return next((meaning for meaning in meanings if meaning.unit and not meaning.other), Meaning())


def _only_meter(heading: Heading, names: list[str]) -> Source:
    if not heading.titles:
        raise missing_column(heading.name, "bus or meter", "meter", names)
    return Source(meter=heading.titles[0], kind="either")
