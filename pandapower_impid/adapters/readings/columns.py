"""The columns of a table that hold readings, and the choice among those that seem to."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ...findings import Finding, ImpidError, listing, refusal
from .headers import Meaning
from .tracks import Channel, Source
from .vocabulary import Unit

_EXAMPLES = {"p": ("p", "kw"), "q": ("q", "kvar"), "v": ("vm", "v")}


class Candidate(NamedTuple):
    """A column, or a variable of a table with one value a row, that may hold readings."""

    column: int
    name: str
    meaning: Meaning
    source: Source | None = None  # given where the rows do not name it


class Field(NamedTuple):
    """A candidate that is read."""

    column: int
    channel: Channel
    unit: Unit
    phase: int
    source: Source | None
    delay: int = 0  # ns after the row's time, where a row is a day


def missing_column(table: str, what: str, target: str, names: Sequence[str]) -> ImpidError:
    return refusal(
        "missing_column",
        f"{table}: found no {what} among the {listing('column', map(repr, filter(None, names)), 12)}. "
        f"Name it, as in read_measurements(..., columns={{'my column': '{target}'}}).",
    )


def choose(candidates: list[Candidate], table: str, findings: list[Finding], in_rows: bool = False) -> list[Field]:
    """The candidates to read. One without a unit, or two that claim the same, is refused.

    Variables `in_rows` may claim the same, as W at one meter and kW at another: their readings are compared later.
    """
    rivals = defaultdict(list)
    for candidate in candidates:
        if candidate.meaning.quantity and not candidate.meaning.other:
            rivals[candidate.source, candidate.meaning.quantity].append(candidate)
    chosen, errors = [], []
    for group in rivals.values():
        kept = _best(group)
        errors += [_missing_unit(table, candidate) for candidate in _lacking_unit(group, kept)]
        errors += [_ambiguous(table, a, b) for i, a in enumerate(kept) for b in kept[i + 1 :] if _clash(a, b, in_rows)]
        chosen += kept
    if errors:
        raise ImpidError(*errors[:10])
    if not chosen:
        raise missing_column(table, "power or voltage with a unit", "p_kw", [c.name for c in candidates])
    read = {candidate.column for candidate in chosen}
    likely = (c for c in candidates if c.meaning.unit or ((c.meaning.quantity or c.source) and not c.meaning.other))
    if unread := [repr(c.name) for c in likely if c.column not in read]:
        message = f"{table}: did not read {listing('column', unread)}. To use one, say what it is with `columns`."
        findings.append(Finding("column_ignored", "info", message))
    return [Field(column, m.channel(), m.unit, m.phase, source) for column, _, m, source in chosen if m.unit]


def _has_unit(candidate: Candidate) -> bool:
    """A stray number or prefix may scale the unit, as in `P [0.1 kW]` and `P [M W]`."""
    scaled = any(re.fullmatch(r".*\d.*|[kmh]|kilo|mega|milli", word) for word in candidate.meaning.unknown)
    return bool(candidate.meaning.unit) and not scaled


def _best(group: list[Candidate]) -> list[Candidate]:
    """Of one meter's columns for one quantity: `Heater P [kW]` yields to `P [kW]`, but not to `Import [kW]`."""
    stated = list(filter(_has_unit, group))
    complete = {c.meaning.phase for c in stated if not c.meaning.unknown and not c.meaning.sign}
    return [c for c in stated if not c.meaning.unknown or c.meaning.phase not in complete]


def _lacking_unit(group: list[Candidate], kept: list[Candidate]) -> list[Candidate]:
    """Those without a unit that would add something."""
    given = {(c.meaning.sign, c.meaning.phase) for c in kept}
    return [
        c
        for c in group
        if not _has_unit(c) and not (kept and (c.meaning.unknown or (c.meaning.sign, c.meaning.phase) in given))
    ]


def _clash(a: Candidate, b: Candidate, in_rows: bool) -> bool:
    if a.meaning.phase != b.meaning.phase:
        return False
    listed_twice = a.name == b.name and a.source and (a.source.meter or a.source.bus) in a.name
    if a.meaning.channel() == b.meaning.channel() and a.meaning.unknown == b.meaning.unknown:
        return not (in_rows or listed_twice)
    return a.meaning.channel() == b.meaning.channel() or any(c.meaning.unknown and not c.meaning.sign for c in (a, b))


def _missing_unit(table: str, candidate: Candidate) -> Finding:
    meaning = candidate.meaning
    symbol, unit = _EXAMPLES[meaning.quantity]
    direction, phase = ("", "import", "export")[meaning.sign], ("a", "b", "c", "")[meaning.phase]
    example = "_".join(filter(None, (symbol, direction, phase, meaning.form, unit + "h" * bool(meaning.form))))
    message = (
        f"{table}: {candidate.name!r} states no known unit, and a unit is never guessed. Write it in the header, as in "
        f"'P [kW]', or state it: read_measurements(..., columns={{{candidate.name!r}: {example!r}}})."
    )
    return Finding("missing_unit", "error", message)


def _ambiguous(table: str, a: Candidate, b: Candidate) -> Finding:
    message = (
        f"{table}: {a.name!r} and {b.name!r} may be the same reading. Drop one, as in "
        f"read_measurements(..., columns={{{b.name!r}: None}}), or say what it is, as in 'p_export_kw'."
    )
    return Finding("ambiguous_column", "error", message)
