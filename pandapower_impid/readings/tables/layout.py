"""What each column of a table holds, decided from its headings alone."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ...findings import Finding, refusal
from ..tracks import Options, Source
from .columns import Candidate, Field, choose, missing_column, unread
from .flags import Flag, find_flags
from .headers import Meaning, describe, describe_title, role_of
from .labels import plain
from .ratios import RATIOS
from .timeaxis import Roles, TimeAxis, dates_across, settle_dates, time_columns, with_day_across
from .vocabulary import AUXILIARY, TIME_ROLES
from .wide import Parts, wide_candidates

SOURCES = ("bus", "meter", "label")  # a label may be either
_ELEMENTS = ("line", "trafo")
_DESCRIBING = ("variable", "direction", "unit")
_KEYS = (*SOURCES, *_ELEMENTS, "phase", *_DESCRIBING, "tariff")
_USES = {"label": "meter or bus", "variable": "what the row measures"} | {e: f"{e} that is fed" for e in _ELEMENTS}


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
    time: TimeAxis
    keys: dict[str, int]  # the columns that say whose readings a row holds and which, in the order of `_KEYS`
    ratios: dict[str, int]
    flags: dict[int, Flag]
    fields: list[Field] = field(default_factory=list)  # none if the rows say what they measure
    value: Candidate | None = None  # then this is what the heading adds, and `time.across` has the columns
    unread: tuple[str, ...] = ()
    findings: list[Finding] = field(default_factory=list)

    @property
    def numeric(self) -> list[int]:
        return list(self.time.across) if self.value else [entry.column for entry in self.fields]

    @property
    def used(self) -> list[int]:
        labels = (*self.time.columns, *self.time.end, *self.keys.values(), *self.ratios.values(), *self.flags)
        return list(dict.fromkeys([*labels, *self.numeric]))

    @property
    def long(self) -> bool:
        return not self.keys.keys().isdisjoint(SOURCES)

    def uses(self) -> dict[int, str]:
        """In words."""
        uses = dict.fromkeys(self.time.end, "end of the interval")
        uses |= dict.fromkeys(self.time.columns, "start of the interval" if uses else "time")
        uses |= dict.fromkeys(self.time.columns[: self.time.date_width] * (len(self.time.columns) > 1), "date")
        uses |= {i: _USES.get(role, role) for role, i in self.keys.items()}
        uses |= {i: RATIOS[role] for role, i in self.ratios.items()} | dict.fromkeys(self.flags, "status")
        uses |= dict.fromkeys(self.numeric, "value" if len(self.numeric) == 1 else "value at this time")
        return uses | {entry.column: entry.in_words() for entry in self.fields}


def renamed(name: str, options: Options) -> str | None:
    """The name that the user's `columns` gives a column; None drops it."""
    if not options.columns or plain(name) not in options.columns:
        return name
    options.met.add(plain(name))
    return options.columns[plain(name)]


def lay_out(heading: Heading, options: Options) -> Layout:
    """Find the time, the keys and the readings among the columns. Each of the others is named in a finding."""
    names = [" ".join(filter(None, parts)) for parts in heading.columns]
    stated = {i: parts for i, name in enumerate(names) if (parts := _stated(heading.columns[i], name, options))}
    texts = {i: " ".join(parts) for i, parts in stated.items()}
    layout, taken = _labels(heading, names, stated, texts, options)
    layout = _with_readings(layout, heading, {i: parts for i, parts in stated.items() if i not in taken}, options)
    uses = layout.uses()
    rest = [Candidate(i, names[i], describe(text), None, text) for i, text in texts.items() if i not in uses]
    powered = bool(layout.value) or any(entry.channel.quantity == "p" for entry in layout.fields)
    shown: dict[str, str] = {}
    for i, name in enumerate(names):
        if name or i in uses:
            shown[name if name and name not in shown else f"{name} (column {i + 1})".strip()] = uses.get(i, "not read")
    options.uses.setdefault(heading.name, {}).update(shown)
    findings = layout.findings + unread(heading.name, rest, powered)
    return replace(layout, unread=tuple(c.name for c in rest), findings=findings)


def _labels(
    heading: Heading, names: list[str], stated: Parts, texts: dict[int, str], options: Options
) -> tuple[Layout, set[int | None]]:
    """A layout without readings, and the columns that cannot hold any."""
    across = dates_across(heading.name, texts, options)
    beside = {i: parts for i, parts in stated.items() if not across or i not in across.across}
    roles = _roles(beside, heading.index)
    if across:
        time = across
        if not roles.keys() & SOURCES:
            _name_the_rows(heading, roles, _title(heading, options))
    else:
        index = _index_of_times(heading, roles)
        settle_dates(roles, texts, indexed=index is not None)
        if not (found := time_columns(roles, names) or index):
            raise missing_column(heading.name, "time", "time", names)
        time = found
    if not roles.keys() & SOURCES:  # in a wide table these are the names of meters
        labels = (*_ELEMENTS, "second", *("ct", "vt") * bool(_title(heading, options).unit))
        roles = {role: columns for role, columns in roles.items() if role not in labels}
    keys = {role: roles[role][0] for role in _KEYS if role in roles}
    ratios = {role: roles[role][0] for role in RATIOS if role in roles}
    flags = find_flags({i: text for i, text in texts.items() if i not in (*time.columns, *keys.values())})
    taken = {*time.columns, *flags, *(i for role, columns in roles.items() if role != "value" for i in columns)}
    return Layout(heading.name, names, time, keys, ratios, flags), {*taken, None if across else heading.index}


def _name_the_rows(heading: Heading, roles: Roles, title: Meaning) -> None:
    """With the times across the header, the first column lists meters, or else the quantities of one meter."""
    first = heading.index
    if first is None or any(first in roles.get(role, ()) for role in _KEYS):
        return
    roles["label" if title.unit or roles.keys() & _DESCRIBING else "variable"] = [first]


def _index_of_times(heading: Heading, roles: Roles) -> TimeAxis | None:
    long = roles.keys() & SOURCES
    named = any(heading.index in columns for role, columns in roles.items() if role != "period")
    if heading.index is None or (long and heading.counts_rows) or named:
        return None
    return TimeAxis((heading.index,))


def _with_readings(layout: Layout, heading: Heading, rest: Parts, options: Options) -> Layout:
    names, time, title = layout.names, layout.time, _title(heading, options)
    if not time.across:
        dated = len(time.columns) == time.date_width
        time = with_day_across(time, {i: names[i] for i in rest}, dated, dated and layout.long, options)
    if not layout.long and not time.across:
        meters = wide_candidates(heading.name, rest, names, heading.levels, heading.labels, title)
        if meters:
            return _of_columns(layout, meters, options)
    source = None if layout.long else _only_meter(heading, names)
    by_rows = bool(layout.keys.keys() & _DESCRIBING)
    if time.across and not (by_rows or title.unit):
        raise refusal(
            "missing_unit",
            f"{heading.name}: nothing says what is measured at these times. Name the column that does, as in "
            "read_measurements(..., columns={'my column': 'variable'}), or pass the table as {'p_kw': table}.",
        )
    if time.across:
        return replace(layout, time=time, value=Candidate(-1, "", Meaning() if by_rows else title, source))
    candidates = [Candidate(i, names[i], describe(text := " ".join(parts)), source, text) for i, parts in rest.items()]
    measuring = [c for c in candidates if _measures(c.meaning) or role_of(c.stated) == "value"]
    if len(measuring) != 1 or not (by_rows or "tariff" in layout.keys or not measuring[0].meaning.quantity):
        return _of_columns(layout, candidates, options)
    value = Candidate(-1, measuring[0].stated, Meaning() if by_rows else title, source)
    return replace(layout, time=time._replace(across={measuring[0].column: 0}), value=value)


def _measures(meaning: Meaning) -> bool:
    return bool(meaning.quantity and (meaning.unit or meaning.quantity not in AUXILIARY))


def _of_columns(layout: Layout, candidates: list[Candidate], options: Options) -> Layout:
    """The layout of a table whose headings say what each column measures."""
    fields = choose(candidates, layout.name, options, layout.findings, flows=bool(layout.keys.keys() & _ELEMENTS))
    # A direction applies only to powers whose heading states none.
    unused = {"variable", "unit", "tariff", *["direction"] * any(entry.channel.sign for entry in fields)}
    return replace(layout, keys={role: i for role, i in layout.keys.items() if role not in unused}, fields=fields)


def _stated(parts: tuple[str, ...], name: str, options: Options) -> tuple[str, ...]:
    """A column's heading once the user's `columns` is applied: empty for a dropped or nameless column."""
    whole = renamed(name, options)
    if whole != name:
        return (whole,) if whole else ()
    mapped = [renamed(part, options) for part in parts]
    return () if None in mapped or not name else tuple(map(str, mapped))


def _roles(stated: Parts, index: int | None) -> Roles:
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


def _title(heading: Heading, options: Options) -> Meaning:
    """What the table's own name says that it holds."""
    meanings = (describe_title(renamed(title, options) or "") for title in heading.titles)
    return next((meaning for meaning in meanings if meaning.unit and not meaning.other), Meaning())


def _only_meter(heading: Heading, names: list[str]) -> Source:
    if not heading.titles:
        raise missing_column(heading.name, "bus or meter", "meter", names)
    return Source(meter=heading.titles[0], kind="either")
