"""From the rows of a table to tracks."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import replace
from datetime import UTC
from itertools import pairwise

import numpy as np
import pandas as pd

from ...findings import Finding, ImpidError, listing, refusal
from ..limits import SPARSE
from ..tracks import DAY, Channel, Clock, Options, Source, Track, is_empty
from .columns import missing_column
from .flags import Flags
from .labels import factorized, loosely, plain, text_of
from .layout import Layout, renamed
from .numerals import Numerals
from .periods import in_zone
from .ratios import RATIOS, factor, read_ratios
from .spellings import utc_offset
from .stamps import Calendar, Stamps
from .variables import VALUE, Key, Slot, Variables
from .vocabulary import TOTALS

Columns = dict[int, pd.Series]  # by position in the table, and indexed by the user's row labels
Rows = dict[int | str, np.ndarray]  # the numbers of each column, the ratios by role, and `span`


class Decoder:
    """Reads one table, whole or in parts. What it learns of dates, decimals and variables holds for later parts."""

    def __init__(self, layout: Layout, options: Options, usual_mark: str | None = ".") -> None:
        self.layout, self._options = layout, options
        hours = "".join(layout.names[i] for i in layout.time.columns[-1:])
        self.calendar = Calendar(
            layout.name, options, hours, renamed(hours, options) or "", date_width=layout.time.date_width
        )
        self.flags = Flags(layout.name, layout.names, layout.flags, options.good_flags)
        self._numerals = Numerals(layout.name, options.decimal, usual_mark)
        self._variables = Variables(layout, options)
        self._units = {entry.column: entry.unit.symbol for entry in layout.fields}
        self._findings = list(layout.findings)
        self._skipped: dict[str, tuple[int, str]] = {}  # problem: how often, and the first case

    def fork(self, ratios: dict[str, dict[str, float]]) -> "Decoder":
        """A decoder that knows what this one has learned, and keeps what it learns to itself."""
        return deepcopy(self, {id(self.layout): self.layout, id(self._options): replace(self._options, ratios=ratios)})

    def findings(self) -> list[Finding]:
        """What was found since the last call."""
        found = list(dict.fromkeys([*self._findings, *self.calendar.findings, *self.flags.findings()]))
        skipped, self._findings, self.calendar.findings, self._skipped = self._skipped, [], [], {}
        for problem, (count, first) in skipped.items():
            message = (
                f"{self.layout.name}: left out {count:,} {problem}, first {first}. Correct these if they are readings."
            )
            found.append(Finding("unreadable_rows", "warning", message))
        return found

    def skip(self, problem: str, count: int, first: str) -> None:
        earlier, first = self._skipped.get(problem, (0, first))
        self._skipped[problem] = earlier + count, first

    def learn_decimals(self, columns: Columns) -> None:
        with suppress(ImpidError):  # later rows may tell
            self._numerals.learn(columns)

    def numbers(self, columns: Columns) -> dict[int, np.ndarray]:
        """The numeric columns among those given."""
        numeric = {i: columns[i] for i in self.layout.numeric if i in columns}
        self._numerals.learn(numeric)
        numbers = {}
        for i, cells in numeric.items():
            numbers[i], unreadable = self._numerals.read(i, cells, self._units.get(i, ""))
            if len(unreadable):
                self.skip("cell(s) with no readable number", len(unreadable), self._cell({i: cells}, unreadable[0]))
        return numbers

    def slots(self, keys: list[Key]) -> list[list[Slot] | None]:
        return self._variables.slots(keys, self._findings)

    def tracks(self, columns: Columns) -> list[Track]:
        """One track for each source and phase, in the order of the rows. Takes the numbers out of `columns`."""
        index, numbers = next(iter(columns.values())).index, self.numbers(columns)
        filled = np.zeros(len(index), bool)
        for i in numbers:
            del columns[i]  # so that each is freed once it is sorted
            filled |= ~np.isnan(numbers[i])
        if not filled.any():
            return []
        stamps = self._stamps(columns, filled)
        if self.layout.time.numbered:
            stamps = self._counted_on(stamps, numbers[self.layout.numeric[-1]])
        self.flags.apply(columns, numbers)
        if self.layout.value:
            numbers = {VALUE: np.column_stack([numbers.pop(i) for i in self.layout.time.across])}
        order, groups = self._groups(columns, filled & ~stamps.missing)
        time, rows = stamps.values[order], {key: data[order] for key, data in self._beside(columns, stamps).items()}
        rows |= {i: numbers.pop(i)[order] for i in list(numbers)}
        tracks: list[Track] = []
        for (_, part), slots in zip(groups, self.slots([key for key, _ in groups]), strict=True):
            if slots is None:
                self.skip("row(s) with no bus or meter", part.stop - part.start, f"row {index[order[part.start]]}")
            else:
                tracks += self._tracks(slots, stamps.clock, time[part], {key: data[part] for key, data in rows.items()})
        self._check_single_meter(tracks)
        if not self.layout.long:
            tracks = list(map(_without_padding, tracks))
        return tracks if stamps.span is None else [t._replace(timing={"p": "start", "v": "start"}) for t in tracks]

    def _beside(self, columns: Columns, stamps: Stamps) -> Rows:
        """The ratios of each row, and the length of its interval."""
        layout, rows = self.layout, Rows()
        for role, i in layout.ratios.items():
            codes, cells = factorized(columns[i])
            rows[role] = read_ratios(cells, layout.name, layout.names[i], self._options, self._findings)[codes]
        if stamps.span is not None or layout.flags:  # a flagged row still shows how far apart the rows are
            rows["span"] = np.zeros(len(stamps.values)) if stamps.span is None else stamps.span
        return rows

    def _with_ends(self, stamps: Stamps, columns: Columns) -> Stamps:
        end, span = self.layout.time.end, np.zeros(len(stamps.values))
        with suppress(ImpidError):  # then the spacing of the rows has to tell
            ends = self._zoned(copy(self.calendar).read([columns[i] for i in end]), end)
            if ends.clock.kind == stamps.clock.kind != "step":
                span = np.where(ends.missing, 0.0, ends.values - stamps.values)
        return stamps._replace(span=np.where(span < 0, span % DAY, span))  # an end may lack its date

    def _tracks(self, slots: list[Slot], clock: Clock, time: np.ndarray, rows: Rows) -> Iterator[Track]:
        if self.layout.value:
            time, rows = _unstacked(time, rows, np.array(list(self.layout.time.across.values())))
        held: dict[tuple[Source, int], dict[Channel, np.ndarray]] = defaultdict(dict)
        for source, phase, (column, channel, unit, *_) in slots:
            if column not in rows or is_empty(rows[column]):
                continue
            values = rows[column] if unit.scale == 1 else rows[column] * unit.scale
            if self._options.multiply:
                values = values * factor(self._ratios(source, rows), channel.quantity)
            read = {channel: values} | ({channel.span: rows["span"]} if unit.energy and "span" in rows else {})
            if channel in held[source, phase]:  # a piece of its own, to be merged with the rest
                yield Track(source, phase, clock, time, read)
            else:
                held[source, phase] |= read
        yield from (Track(source, phase, clock, time, values) for (source, phase), values in held.items())

    def _ratios(self, source: Source, rows: Rows) -> dict[str, np.ndarray]:
        """Those in a row overrule those in the table of meters."""
        listed = self._options.ratios.get(source.meter) or self._options.ratios.get(loosely(source.meter), {})
        own = {role: rows.get(role, np.nan) for role in RATIOS}
        return {role: np.where(np.isnan(ratio), listed.get(role, np.nan), ratio) for role, ratio in own.items()}

    def _stamps(self, columns: Columns, filled: np.ndarray) -> Stamps:
        axis, table = self.layout.time, self.layout.name
        if axis.clock:
            return Stamps(axis.clock, np.zeros(len(filled), np.int64), np.zeros(len(filled), bool))
        stamps = self.calendar.read([columns[i] for i in axis.columns])
        shown = {i: columns[i] for i in (axis.columns if len(axis.columns) > 2 else axis.columns[-1:])}
        lost = np.flatnonzero(stamps.missing & filled)
        if len(lost) == np.count_nonzero(filled) or (stamps.clock.kind == "step" and any(axis.across.values())):
            raise refusal(
                "unreadable_time",
                f"{table}: no time can be read, such as {self._cell(shown, int(filled.argmax()))}. Write "
                "times like 2024-03-31 14:15, or name the right column: columns={'my column': 'time'}.",
            )
        if stamps.clock.kind != "step" and columns[axis.columns[-1]].dtype.kind != "m":
            self._check_dated(stamps.values[~stamps.missing])
        if len(lost) and self._is_total(columns, lost[-1]):
            lost = lost[:-1]
        if len(lost):
            self.skip("row(s) with no readable time", len(lost), self._cell(shown, lost[0]))
        stamps = self._zoned(stamps, axis.columns)
        return self._with_ends(stamps, columns) if axis.end else stamps

    def _counted_on(self, days: Stamps, last: np.ndarray) -> Stamps:
        """Days in their zone, if the numbered columns count on through a change of the clocks, as the `last` shows."""
        zone = self._options.zone
        if not (zone and days.clock.kind == "wall"):
            return days
        midnights = np.where(days.missing, 0, days.values)
        begun = in_zone(midnights, zone)
        short = in_zone(midnights + DAY, zone) - begun < DAY
        counting = self.layout.time.overlong or (short.any() and np.isnan(last[short]).all())
        return Stamps(Clock("utc", zone), begun, days.missing) if counting else days

    def _check_dated(self, times: np.ndarray) -> None:
        if (np.abs(times) > 2 * DAY).any():
            return
        message = f"{self.layout.name}: the times have no date"
        if self.layout.unread:
            raise refusal(
                "missing_column",
                f"{message}, and the {listing('column', map(repr, self.layout.unread))} went unread. Name the date, as "
                "in read_measurements(..., columns={'my column': 'date'}). If there is none, drop the unread columns.",
            )
        message += ", and count as those of one day, 1 January 1970. If they are of several days, add a `date` column."
        self._findings.append(Finding("ambiguous_date", "info", message))

    def _zoned(self, stamps: Stamps, columns: tuple[int, ...]) -> Stamps:
        """For a column called `Time (UTC)` or `Time (UTC+01:00)`."""
        heading = ",".join(self.layout.names[i] for i in columns[self.layout.time.date_width :] or columns)
        stated = re.search(r"(?:utc|gmt)([+-][\d:]+)?", plain(heading).replace(" ", ""))
        if not stated or stamps.clock.kind != "wall":
            return stamps
        offset = utc_offset(stated[0]) or 0
        return stamps._replace(
            clock=Clock("utc", UTC), values=np.where(stamps.missing, 0, stamps.values) - offset + stamps.clock.lag
        )

    def _is_total(self, columns: Columns, row: int) -> bool:
        labels = (*self.layout.time.columns, *self.layout.keys.values())
        return any(plain(text_of(columns[i].iloc[row])).rstrip(":") in TOTALS for i in labels)

    def _cell(self, columns: Columns, row: int) -> str:
        """One, or those that make up a time."""
        text = " ".join(text_of(cells.iloc[row]) for cells in columns.values())
        names = " ".join(self.layout.names[i] for i in columns)
        return f"{text[:40]!r} in row {columns[min(columns)].index[row]} of {names!r}"

    def _groups(self, columns: Columns, usable: np.ndarray) -> tuple[np.ndarray, list[tuple[Key, slice]]]:
        """The usable rows ordered by key, and each key with its part of that order."""
        if not self.layout.keys:
            order = np.flatnonzero(usable)
            return order, [({}, slice(0, len(order)))]
        factors = {role: factorized(columns[i]) for role, i in self.layout.keys.items()}
        (group, cells), *others = factors.values()
        count = len(cells)
        for codes, cells in others:
            group, distinct = pd.factorize(group.astype(np.int64) * len(cells) + codes)
            count = len(distinct)
        group = group.astype(np.min_scalar_type(count))  # NumPy sorts short integers in linear time
        group[~usable] = count
        order = np.argsort(group, kind="stable")
        edges = np.searchsorted(group[order], np.arange(count + 1, dtype=group.dtype)).tolist()
        return order[: edges[-1]], [
            ({role: cells[codes[order[start]]] for role, (codes, cells) in factors.items()}, slice(start, stop))
            for start, stop in pairwise(edges)
            if start < stop
        ]

    def _check_single_meter(self, tracks: list[Track]) -> None:
        """A table that seems to be one meter's, but repeats most times, has a meter column of an unknown name."""
        if self.layout.long or len({track.source for track in tracks}) != 1:
            return
        unused = len(self.layout.names) > len(self.layout.used)
        if unused and len(np.unique(tracks[0].time)) < 0.6 * len(tracks[0].time):
            raise missing_column(self.layout.name, "bus or meter", "meter", self.layout.names)


def _without_padding(track: Track) -> Track:
    """In a wide table, a meter with its own period or clock has an empty cell for each stamp of the others."""
    filled = track.filled
    return track.rows(filled) if 0 < SPARSE * np.count_nonzero(filled) < len(filled) else track


def _unstacked(time: np.ndarray, rows: Rows, delays: np.ndarray) -> tuple[np.ndarray, Rows]:
    """One row for each value, from rows that hold one for each delay."""
    if len(delays) == 1:
        return time + delays[0], rows | {VALUE: rows[VALUE][:, 0]}
    row, column = np.nonzero(~np.isnan(rows[VALUE]))
    return time[row] + delays[column], {
        key: data[row, column] if key == VALUE else data[row] for key, data in rows.items()
    }
