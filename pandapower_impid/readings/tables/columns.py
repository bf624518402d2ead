"""The columns of a table that hold readings, and the choice among those that seem to."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ...findings import Finding, ImpidError, listing, refusal
from ..tracks import Channel, Source
from .headers import Meaning, describe
from .vocabulary import Unit

_EXAMPLES = {"p": ("p", "kw"), "q": ("q", "kvar"), "v": ("vm", "v")}
_QUADRANTS = {name: i % 4 + 1 for i, name in enumerate(("1", "2", "3", "4", "i", "ii", "iii", "iv"))}
_QUADRANT = re.compile(r"(?<![^\W_])(?:q|r(?=\d)|quadrant[ _]?)([1-4]|iv|i{1,3})(?![^\W_])", re.IGNORECASE)


class Candidate(NamedTuple):
    """A column, or a variable of a table with one value a row, that may hold readings."""

    column: int
    name: str
    meaning: Meaning
    source: Source | None = None  # given where the rows do not name it
    stated: str = ""  # the name that `meaning` was read from, after `columns`; empty in a wide table


class Field(NamedTuple):
    """A candidate that is read."""

    column: int
    channel: Channel
    unit: Unit
    phase: int
    source: Source | None
    delay: int = 0  # ns after the row's time, where a row is a day


def missing_column(table: str, what: str, target: str, names: Sequence[str]) -> ImpidError:
    among = f" among the {listing('column', map(repr, filter(None, names)), 12)}" if any(names) else ""
    return refusal(
        "missing_column",
        f"{table}: found no {what}{among}. Name it, as in read_measurements(..., columns={{'my column': '{target}'}}).",
    )


def choose(candidates: list[Candidate], table: str, findings: list[Finding], in_rows: bool = False) -> list[Field]:
    """The candidates to read. One without a unit, or two that claim the same, is refused.

    Variables `in_rows` may claim the same, as W at one meter and kW at another: their readings are compared later.
    """
    rivals = defaultdict(list)
    for candidate in _with_quadrants(candidates):
        if candidate.meaning.quantity and not candidate.meaning.other:
            rivals[candidate.source, candidate.meaning.quantity].append(candidate)
    chosen, errors = [], []
    for group in rivals.values():
        kept = _best(group)
        errors += [_missing_unit(table, candidate) for candidate in _lacking_unit(group, kept)]
        errors += [_ambiguous(table, a, b) for i, a in enumerate(kept) for b in kept[i + 1 :] if _clash(a, b, in_rows)]
        errors += [_two_way(table, candidate) for candidate in kept if candidate.meaning.two_way]
        chosen += kept
    if errors:
        raise ImpidError(*errors[:10])
    if not chosen:
        raise missing_column(table, "power or voltage with a unit", "p_kw", [c.name for c in candidates])
    read = {candidate.column for candidate in chosen}
    likely = (c for c in candidates if c.meaning.unit or ((c.meaning.quantity or c.source) and not c.meaning.other))
    if unread := [c for c in likely if c.column not in read]:
        findings.append(_ignored(table, unread))
    return [Field(column, m.channel(), m.unit, m.phase, source) for column, _, m, source, _ in chosen if m.unit]


def _with_quadrants(candidates: list[Candidate]) -> list[Candidate]:
    """Q1, Q2 and Q3 are phases, unless there is a Q4. Quadrants 1 and 2 draw reactive power, 3 and 4 return it."""
    named = {c.column: found for c in candidates if c.meaning.quantity == "q" and (found := _QUADRANT.search(c.stated))}
    if all(found[0].lower() in ("q1", "q2", "q3") for found in named.values()):
        return candidates

    def of_quadrant(candidate: Candidate) -> Candidate:
        quadrant = _QUADRANTS[named[candidate.column][1].lower()]
        meaning = candidate.meaning._replace(
            sign=1 if quadrant < 3 else -1,
            part=1000 * quadrant + candidate.meaning.part % 1000,
            phase=describe(_QUADRANT.sub(" ", candidate.stated)).phase,
            unknown=(),
            two_way=False,
        )
        return candidate._replace(meaning=meaning)

    return [of_quadrant(c) if c.column in named else c for c in candidates]


def _has_unit(candidate: Candidate) -> bool:
    """A stray number or prefix may scale the unit, as in `P [0.1 kW]` and `P [M W]`."""
    scaled = any(re.fullmatch(r"[a-z]?\d.*|\D+10+|[kmh]|kilo|mega|milli", word) for word in candidate.meaning.unknown)
    return bool(candidate.meaning.unit) and not scaled


def _best(group: list[Candidate]) -> list[Candidate]:
    """Of one meter's columns for one quantity: `Heater P [kW]` yields to `P [kW]`, but not to `Import [kW]`."""
    stated = list(filter(_has_unit, group))
    # What is generated or exported is already in a net power.
    netted = {c.meaning.phase for c in stated if not c.meaning.sign and re.match(r"net[ _]", c.stated, re.IGNORECASE)}
    stated = [c for c in stated if not (c.meaning.sign and c.meaning.phase in netted)]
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
    unit = meaning.unit.symbol if meaning.unit else unit + "h" * bool(meaning.form)
    example = "_".join(filter(None, (symbol, direction, phase, meaning.form, unit)))
    fault = "has a number or prefix that may scale its unit" if meaning.unit else "states no known unit"
    message = (
        f"{table}: {candidate.name!r} {fault}, and a unit is never guessed. Write it in the header, as in "
        f"'P [kW]', or state it: read_measurements(..., columns={{{candidate.name!r}: {example!r}}})."
    )
    return Finding("missing_unit", "error", message)


def _ignored(table: str, unread: list[Candidate]) -> Finding:
    """A power of an unknown kind may be the export, without which the one that was read is wrong."""
    doubtful = any(
        c.meaning.unit and c.meaning.quantity != "v" and c.meaning.unknown and not c.meaning.other for c in unread
    )
    message = (
        f"{table}: did not read {listing('column', (repr(c.name) for c in unread))}. With `columns`, say what one is, "
        "such as 'p_export_kw', or drop it."
    )
    return Finding("column_ignored", "warning" if doubtful else "info", message)


def _two_way(table: str, candidate: Candidate) -> Finding:
    unit = candidate.meaning.unit.symbol if candidate.meaning.unit else "kvar"
    message = (
        f"{table}: makers of meters differ on the sign of {candidate.name!r}. Name its quadrant, as in "
        f"read_measurements(..., columns={{{candidate.name!r}: 'QIV [{unit}]'}}): QI and QII draw reactive power, "
        "QIII and QIV return it."
    )
    return Finding("ambiguous_column", "error", message)


def _ambiguous(table: str, a: Candidate, b: Candidate) -> Finding:
    example = (
        "vm_l1_v"
        if b.meaning.quantity == "v"
        else f"{b.meaning.quantity}_export_{b.meaning.unit and b.meaning.unit.symbol}"
    )
    message = (
        f"{table}: {a.name!r} and {b.name!r} may be the same reading. Drop one, as in "
        f"read_measurements(..., columns={{{b.name!r}: None}}), or say what it is, as in {example!r}."
    )
    return Finding("ambiguous_column", "error", message)
