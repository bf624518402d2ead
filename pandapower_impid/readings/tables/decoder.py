"""From the rows of a table to tracks."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ...findings import Finding, ImpidError, refusal
from ..tracks import NO_PHASE, Channel, Clock, Options, Source, Track, is_empty
from .columns import Candidate, Field, choose, missing_column
from .headers import Meaning, describe, plain
from .labels import bus_label, meter_id, phase_of, text_of
from .layout import Layout, renamed
from .numerals import Numerals
from .stamps import Calendar, Stamps, utc_offset
from .vocabulary import TOTALS

Columns = dict[int, pd.Series]  # by position in the table, and indexed by the user's row labels
Key = dict[str, Any]  # the cells that say whose readings a row holds, by role
Slot = tuple[Source, int, Field]  # source, phase and the field that is read for them


class Decoder:
    """Reads one table, whole or in parts. What it learns of dates, decimals and variables holds for later parts."""

    def __init__(self, layout: Layout, options: Options, usual_mark: str | None = ".") -> None:
        self.layout, self._options = layout, options
        self.calendar = Calendar(layout.name, options.dayfirst)
        self._numerals = Numerals(layout.name, options.decimal, usual_mark)
        self._units = {entry.column: entry.unit.symbol for entry in layout.fields}
        self._variables: dict[tuple[str, ...], list[Field]] = {}
        self._findings = list(layout.findings)
        self._skipped: dict[str, tuple[int, str]] = {}  # problem: how often, and the first case

    def findings(self) -> list[Finding]:
        """What was found since the last call."""
        found, skipped, self._findings, self._skipped = self._findings, self._skipped, [], {}
        for problem, (count, first) in skipped.items():
            message = (
                f"{self.layout.name}: left out {count:,} {problem}, first {first}. Correct these if they are readings."
            )
            found.append(Finding("unreadable_rows", "warning", message))
        return found

    def skip(self, problem: str, count: int, first: str) -> None:
        earlier, first = self._skipped.get(problem, (0, first))
        self._skipped[problem] = earlier + count, first

    def numbers(self, columns: Columns) -> dict[int, np.ndarray]:
        """The numeric columns among those given."""
        numeric = {i: columns[i] for i in self.layout.numeric if i in columns}
        self._numerals.learn(numeric)
        numbers = {}
        for i, cells in numeric.items():
            numbers[i], unreadable = self._numerals.read(i, cells, self._units.get(i, ""))
            if len(unreadable):
                self.skip("cell(s) with no readable number", len(unreadable), self._cell(i, cells, unreadable[0]))
        return numbers

    def tracks(self, columns: Columns) -> list[Track]:
        """One track for each source and phase, in the order of the rows. Takes the numbers out of `columns`."""
        numbers = self.numbers(columns)
        for i in numbers:
            del columns[i]  # so that each is freed once it is sorted
        filled = np.zeros(len(columns[self.layout.time[0]]), bool)
        for values in numbers.values():
            filled |= ~np.isnan(values)
        if not filled.any():
            return []
        stamps = self._stamps(columns, filled)
        order, groups = self._groups(columns, filled & ~stamps.missing)
        time = stamps.values[order]
        numbers = {i: numbers.pop(i)[order] for i in list(numbers)}
        tracks: list[Track] = []
        for (_, rows), slots in zip(groups, self.slots([key for key, _ in groups]), strict=True):
            if slots is None:
                first = f"row {columns[self.layout.time[0]].index[order[rows.start]]}"
                self.skip("row(s) with no bus or meter", rows.stop - rows.start, first)
            else:
                tracks += _tracks(slots, stamps.clock, time[rows], {i: v[rows] for i, v in numbers.items()})
        self._check_single_meter(tracks)
        timing = dict.fromkeys("pv", self.layout.timing)
        return [track._replace(timing=timing) for track in tracks] if self.layout.timing else tracks

    def slots(self, keys: list[Key]) -> list[list[Slot] | None]:
        """What the rows with each key hold; None if they name no source."""
        if self.layout.value:
            self._learn_variables(self.layout.value, {self._variable(key) for key in keys})
        return [self._slots(key) for key in keys]

    def _slots(self, key: Key) -> list[Slot] | None:
        source = Source(bus_label(key.get("bus", "")), meter_id(key.get("meter", "")))
        if self.layout.long and source == Source():
            return None
        phase = NO_PHASE
        if "phase" in key:
            heading = renamed(self.layout.names[self.layout.keys["phase"]], self._options)
            phase = phase_of(key["phase"], self.layout.name, heading or "")
        fields = self._variables[self._variable(key)] if self.layout.value else self._directed(key)
        return [(entry.source or source, phase if entry.phase == NO_PHASE else entry.phase, entry) for entry in fields]

    def _directed(self, key: Key) -> list[Field]:
        """The fields of a table with several readings a row, where a cell gives the direction of the power."""
        fields = self.layout.fields
        if "direction" not in key:
            return fields
        text = text_of(key["direction"])
        sign = describe(renamed(text, self._options) or "").sign if text else 1
        if not sign or (sign < 0 and any(entry.channel.quantity == "q" for entry in fields)):
            raise self._unclear_direction(text, nameable=not sign)
        return [f._replace(channel=f.channel._replace(sign=sign)) if f.channel.quantity == "p" else f for f in fields]

    def _unclear_direction(self, text: str, nameable: bool = True) -> ImpidError:
        name = self.layout.names[self.layout.keys["direction"]]
        naming = f" Or say what it means: columns={{{text!r}: 'import'}}, or 'export'." if nameable else ""
        return refusal(
            "ambiguous_column",
            f"{self.layout.name}: the sign of the powers is unclear where {name!r} is {text!r}. Write them with "
            f"consumption positive, and drop the column: read_measurements(..., columns={{{name!r}: None}}).{naming}",
        )

    def _variable(self, key: Key) -> tuple[str, ...]:
        return tuple(text_of(key.get(role, "")) for role in ("variable", "direction", "unit"))

    def _learn_variables(self, value: Candidate, variables: set[tuple[str, ...]]) -> None:
        if variables <= self._variables.keys():
            return
        known = sorted(variables | self._variables.keys())
        candidates = [
            Candidate(
                i,
                texts[0] or value.name or " ".join(texts).strip(),
                self._meaning(value, *texts),
                value.source,
                renamed(texts[0], self._options) or "",
            )
            for i, texts in enumerate(known)
        ]
        self._variables = {variable: [] for variable in known}
        for entry in choose(candidates, self.layout.name, self._findings, in_rows=True):
            spread = [entry._replace(column=column, delay=delay) for column, delay in self.layout.delays.items()]
            self._variables[known[entry.column]] = spread

    def _meaning(self, value: Candidate, variable: str, direction: str, unit: str) -> Meaning:
        """What the rows with these cells hold."""
        stated = [renamed(text, self._options) for text in (variable, direction)]
        if None in stated:
            return Meaning()
        # Channel 1 is not phase 1.
        words = " ".join(
            f"channel{text}" if plain(str(text)) in ("a", "b", "c", "1", "2", "3") else str(text) for text in stated
        )
        meaning = describe(f"{words} {value.name} [{unit}]")
        is_power = meaning.quantity in ("p", "q") and not describe(str(stated[0])).other
        if is_power and not meaning.sign and plain(direction) not in ("", "net", *TOTALS):
            raise self._unclear_direction(direction)
        if meaning.unit or variable or unit:
            return meaning
        return value.meaning if value.meaning.unit else meaning._replace(quantity=meaning.quantity or "p")

    def _stamps(self, columns: Columns, filled: np.ndarray) -> Stamps:
        at = self.layout.time[-1]
        stamps = self.calendar.read([columns[i] for i in self.layout.time])
        lost = np.flatnonzero(stamps.missing & filled)
        if len(lost) == np.count_nonzero(filled) or (stamps.clock.kind == "step" and any(self.layout.delays.values())):
            example = self._cell(at, columns[at], int(filled.argmax()))
            raise refusal(
                "unreadable_time",
                f"{self.layout.name}: no time can be read, such as {example}. Write "
                "times like 2024-03-31 14:15, or name the right column: columns={'my column': 'time'}.",
            )
        if len(lost) and self._is_total(columns, lost[-1]):
            lost = lost[:-1]
        if len(lost):
            self.skip("row(s) with no readable time", len(lost), self._cell(at, columns[at], lost[0]))
        if stamps.clock.kind == "wall" and any(name in plain(self.layout.names[at]) for name in ("utc", "gmt")):
            return _in_stated_zone(stamps, plain(self.layout.names[at]))
        return stamps

    def _is_total(self, columns: Columns, row: int) -> bool:
        labels = (*self.layout.time, *self.layout.keys.values())
        return any(plain(text_of(columns[i].iloc[row])).rstrip(":") in TOTALS for i in labels)

    def _cell(self, column: int, cells: pd.Series, row: int) -> str:
        return f"{text_of(cells.iloc[row])[:40]!r} in row {cells.index[row]} of {self.layout.names[column]!r}"

    def _groups(self, columns: Columns, usable: np.ndarray) -> tuple[np.ndarray, list[tuple[Key, slice]]]:
        """The usable rows ordered by key, and each key with its part of that order."""
        if not self.layout.keys:
            order = np.flatnonzero(usable)
            return order, [({}, slice(0, len(order)))]
        factors = {role: _factorized(columns[i]) for role, i in self.layout.keys.items()}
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


def _factorized(cells: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes, and the cell that each stands for; an empty cell has the last code."""
    codes, distinct = pd.factorize(cells)
    codes[codes < 0] = len(distinct)
    return codes, [*np.asarray(distinct), ""]


def _in_stated_zone(stamps: Stamps, name: str) -> Stamps:
    """For a column called `Time (UTC)` or `Time (UTC+01:00)`."""
    stated = re.search(r"(?:utc|gmt)[+-][\d:]+", name.replace(" ", ""))
    offset = utc_offset(stated[0]) if stated else 0
    return Stamps(Clock("utc", UTC), np.where(stamps.missing, 0, stamps.values) - (offset or 0), stamps.missing)


def _tracks(slots: list[Slot], clock: Clock, time: np.ndarray, numbers: dict[int, np.ndarray]) -> Iterator[Track]:
    held: dict[tuple[Source, int], dict[Channel, np.ndarray]] = defaultdict(dict)
    for source, phase, entry in slots:
        if entry.column not in numbers or is_empty(numbers[entry.column]):
            continue
        values = numbers[entry.column] if entry.unit.scale == 1 else numbers[entry.column] * entry.unit.scale
        if entry.delay or entry.channel in held[source, phase]:  # a piece of its own, to be merged with the rest
            yield Track(source, phase, clock, time + entry.delay, {entry.channel: values})
        else:
            held[source, phase][entry.channel] = values
    yield from (Track(source, phase, clock, time, values) for (source, phase), values in held.items())
