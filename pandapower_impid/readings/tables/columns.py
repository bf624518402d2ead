"""The columns of a table that hold readings, and the choice among those that seem to."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ...findings import Finding, ImpidError, Severity, listing, refusal
from ..tracks import PAIRS, PHASE_NAMES, Channel, Options, Source, named
from .headers import Meaning, describe
from .labels import plain
from .vocabulary import AUXILIARY, Unit

_EXAMPLES = {"p": ("p", "kw"), "q": ("q", "kvar"), "v": ("vm", "v")}
_QUADRANTS = {name: i % 4 + 1 for i, name in enumerate(("1", "2", "3", "4", "i", "ii", "iii", "iv"))}
_QUADRANT = re.compile(r"(?<![^\W_])(?:q|r(?=\d)|quadrant[ _]?)([1-4]|iv|i{1,3})(?![^\W_])", re.IGNORECASE)
_FACTOR = re.compile(r"multipli|wandlerfa|konstante|scal(e|er|ing)\b|\b[cvp]t[ _]?(ratio|factor)")
_QUANTITY_NAMES = {"p": "active power", "q": "reactive power", "s": "apparent power", "i": "current"}
_QUANTITY_NAMES |= {"v": "voltage", "pu": "voltage", "pf": "power factor"}
_FORM_NAMES = {"energy": "from energy", "interval": "from energy per interval", "counter": "from a counter"}
_FORM_NAMES |= {"spot": "used where there is no energy"}
_LETTERS = str.maketrans("mwv", "MWV")


class Candidate(NamedTuple):
    """A column, or a variable of a table with one value a row, that may hold readings."""

    column: int
    name: str
    meaning: Meaning
    source: Source | None = None  # given where the rows do not name it
    stated: str = ""  # the name that `meaning` was read from, after `columns`; empty in a wide table


Rivals = dict[tuple[Source | None, str], list[Candidate]]  # by meter and quantity


class Field(NamedTuple):
    """A candidate that is read."""

    column: int
    channel: Channel
    unit: Unit
    phase: int
    source: Source | None

    def in_words(self) -> str:
        quantity, form, sign, part = self.channel
        symbol = self.unit.symbol
        symbol = {"a": "A", "ka": "kA", "ma": "mA"}.get(symbol) or symbol.translate(_LETTERS)
        words = (
            _QUANTITY_NAMES[quantity],
            _FORM_NAMES.get(form),
            quantity != "pf" and "in " + symbol.replace("Var", "var").replace("Va", "VA"),
            ("", "import", "export")[sign],
            part >= 1000 and f"quadrant {part // 1000}",
            part % 1000 and f"tariff {part % 1000}",
            PHASE_NAMES[self.phase] and f"phase {PHASE_NAMES[self.phase]}",
            self.source and named([self.source]),
        )
        return ", ".join(str(word) for word in words if word)


def missing_column(table: str, what: str, target: str, names: Sequence[str]) -> ImpidError:
    among = f" among the {listing('column', map(repr, filter(None, names)), 12)}" if any(names) else ""
    return refusal(
        "missing_column",
        f"{table}: found no {what}{among}. Name it, as in read_measurements(..., columns={{'my column': '{target}'}}).",
    )


def choose(
    candidates: list[Candidate],
    table: str,
    options: Options,
    findings: list[Finding],
    flows: bool,
    in_rows: bool = False,
) -> list[Field]:
    """The candidates to read. One without a unit, or two that claim the same, is refused.

    `flows` says that the table may hold monitors. Variables `in_rows` may claim the same, as W at one
    meter and kW at another: their readings are compared later.
    """
    rivals: Rivals = defaultdict(list)
    for candidate in _with_quadrants(candidates):
        if candidate.meaning.quantity and not candidate.meaning.other:
            rivals[candidate.source, candidate.meaning.quantity].append(candidate)
    chosen, errors = [], []
    for (_, quantity), group in rivals.items():
        kept = (
            _best(group)
            if in_rows
            else _one_statistic(_best(group), options.timing.get("v" if quantity == "v" else "p"))
        )
        lacking = _lacking_unit(group, kept)
        clashes = [(a, b) for i, a in enumerate(kept) for b in kept[i + 1 :] if _clash(a, b, in_rows)]
        if quantity in AUXILIARY:  # a doubt about these costs only them
            chosen += [] if lacking or clashes else [c for c in kept if _is_needed(c, rivals, flows)]
            continue
        errors += [_missing_unit(table, candidate) for candidate in lacking]
        errors += [_ambiguous(table, a, b) for a, b in clashes]
        errors += [_two_way(table, candidate) for candidate in kept if candidate.meaning.two_way]
        chosen += kept
    if errors:
        raise ImpidError(*errors[:10])
    if not chosen:
        raise missing_column(table, "power or voltage with a unit", "p_kw", [c.name for c in candidates])
    spot = _spot_powers(chosen, table, options, findings)
    return [
        Field(column, m.channel()._replace(form="spot") if column in spot else m.channel(), m.unit, m.phase, source)
        for column, _, m, source, _ in chosen
        if m.unit
    ]


def _is_needed(auxiliary: Candidate, rivals: Rivals, flows: bool) -> bool:
    """Whether a current, an apparent power or a power factor can give what the table's powers do not."""
    powers = [c.meaning.unit for c in rivals.get((auxiliary.source, "p"), ()) if c.meaning.unit]
    if not powers or auxiliary.meaning.quantity == "i":
        return not powers or flows
    energy = auxiliary.meaning.unit and auxiliary.meaning.unit.energy
    return (auxiliary.source, "q") not in rivals and (not energy or any(unit.energy for unit in powers))


def _one_statistic(group: list[Candidate], timing: str | None) -> list[Candidate]:
    """Of a mean and a spot value of the same, the mean, unless the user says that the readings are spot values."""
    spot = [c for c in group if c.meaning.statistic == "spot"]
    others = [c for c in group if c.meaning.statistic != "spot"]
    first, second = (spot, others) if timing == "spot" else (others, spot)
    given = {(c.meaning.channel(), c.meaning.phase) for c in first}
    yielding = {c.column for c in second if (c.meaning.channel(), c.meaning.phase) in given}
    return [c for c in group if c.column not in yielding]


def _spot_powers(chosen: list[Candidate], table: str, options: Options, findings: list[Finding]) -> set[int]:
    """The powers that yield to an energy, since only that covers the same time as a mean voltage."""
    stated = options.timing.get("v")
    voltage = (
        {stated if stated == "spot" else "mean"}
        if stated
        else {c.meaning.statistic for c in chosen if c.meaning.quantity == "v"}
    )
    forms = {c.column: c.meaning.channel().form for c in chosen if c.meaning.quantity in ("p", "q")}
    energies = [c for c in chosen if forms.get(c.column, "instant") != "instant"]
    powers = [c for c in chosen if forms.get(c.column) == "instant"]
    doubted = {"spot"} | ({""} if "mean" in voltage and energies else set())
    matched = voltage == {"spot"} or options.timing.get("p") == "spot"
    spot = {c.column for c in powers if c.meaning.statistic in doubted and not matched}
    energy_of = {(c.source, c.meaning.quantity, c.meaning.phase): c for c in reversed(energies)}
    for power in powers:
        if energy := energy_of.get((power.source, power.meaning.quantity, power.meaning.phase)):
            first, second = (energy, power) if power.column in spot else (power, energy)
            message = (
                f"{table}: {first.name!r} and {second.name!r} both give the power. The first is preferred, and the "
                "second stands in where that is missing or too coarse."
            )
            findings.append(Finding("column_ignored", "info", message))
            break
    return spot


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
    given = {(c.meaning.sign, c.meaning.phase) for c in kept} | {(0, pair) for pair in PAIRS}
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
    direction, phase = ("", "import", "export")[meaning.sign], PHASE_NAMES[meaning.phase]
    unit = meaning.unit.symbol if meaning.unit else unit + "h" * bool(meaning.form)
    example = "_".join(filter(None, (symbol, direction, phase, meaning.form, unit)))
    fault = "has a number or prefix that may scale its unit" if meaning.unit else "states no known unit"
    message = (
        f"{table}: {candidate.name!r} {fault}, and a unit is never guessed. Write it in the header, as in "
        f"'P [kW]', or state it: read_measurements(..., columns={{{candidate.name!r}: {example!r}}})."
    )
    return Finding("missing_unit", "error", message)


def unread(table: str, rest: list[Candidate], powered: bool, noun: str = "column") -> list[Finding]:
    """A warning where one may change the power: a factor, a power of an unknown kind, or a current in its place."""

    def doubtful(meaning: Meaning, name: str) -> bool:
        if meaning.quantity in AUXILIARY:
            return not powered and not meaning.other
        if meaning.unit:
            return meaning.quantity != "v" and bool(meaning.unknown) and not meaning.other
        return bool(_FACTOR.search(plain(name)))

    message = (
        f"{table}: did not read the {listing(noun, (repr(c.name) for c in rest), 50)}. If one holds readings, say what "
        "they are in `columns`, such as 'p_export_kw' or 'i_l1_a'."
    )
    severity: Severity = "warning" if any(doubtful(c.meaning, c.stated) for c in rest) else "info"
    return [Finding("column_ignored", severity, message)] if rest else []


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
        f"{table}: {a.name!r} and {b.name!r} may be the same reading. If they differ, say in `columns` what each "
        f"is, as in {example!r}. If one is not wanted, drop it: "
        "read_measurements(..., columns={'its name': None})."
    )
    return Finding("ambiguous_column", "error", message)
