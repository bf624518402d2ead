"""What the cells of a row say: whose readings it holds, and of what."""

from typing import Any

from ...findings import Finding, ImpidError, refusal
from ..tracks import NO_PHASE, Options, Source
from .columns import Candidate, Field, choose, unread
from .headers import Meaning, describe
from .labels import bus_label, meter_id, phase_of, plain, text_of
from .layout import Layout, renamed
from .vocabulary import TARIFFS, TOTALS

VALUE = -1  # stands for all columns of a table whose rows say what they measure
Key = dict[str, Any]  # the cells that say whose readings a row holds, by role
Slot = tuple[Source, int, Field]  # source, phase and the field that is read for them


class Variables:
    """Interprets the keys of one table, and remembers the variables that it has met."""

    def __init__(self, layout: Layout, options: Options) -> None:
        self._layout, self._options = layout, options
        self._fields: dict[tuple[str, ...], list[Field]] = {}

    def slots(self, keys: list[Key], findings: list[Finding]) -> list[list[Slot] | None]:
        """What the rows with each key hold; None if they name no source."""
        if self._layout.value and (new := set(map(_variable, keys)) - self._fields.keys()):
            self._learn(self._layout.value, sorted(new | self._fields.keys()), findings)
        return [self._slots(key) for key in keys]

    def _slots(self, key: Key) -> list[Slot] | None:
        layout, label = self._layout, meter_id(key.get("label", ""))
        source = Source(bus_label(key.get("bus", "")), label or meter_id(key.get("meter", "")), "either" * bool(label))
        if layout.long and source == Source():
            return None
        source = source._replace(line=bus_label(key.get("line", "")), trafo=bus_label(key.get("trafo", "")))
        phase = NO_PHASE
        if "phase" in key:
            phase = phase_of(
                key["phase"], layout.name, renamed(layout.names[layout.keys["phase"]], self._options) or ""
            )
        fields = self._fields[_variable(key)] if layout.value else self._directed(key)
        return [(entry.source or source, phase if entry.phase == NO_PHASE else entry.phase, entry) for entry in fields]

    def _directed(self, key: Key) -> list[Field]:
        """The fields of a table with several readings a row, where a cell gives the direction of the power."""
        fields = self._layout.fields
        if "direction" not in key:
            return fields
        text = text_of(key["direction"])
        sign = describe(renamed(text, self._options) or "").sign if text else 1
        if not sign or (sign < 0 and any(entry.channel.quantity == "q" for entry in fields)):
            raise self._unclear_direction(text, nameable=not sign)
        signed = ("p", "i", "s")
        return [
            f._replace(channel=f.channel._replace(sign=sign)) if f.channel.quantity in signed else f for f in fields
        ]

    def _unclear_direction(self, text: str, nameable: bool = True) -> ImpidError:
        name = self._layout.names[self._layout.keys["direction"]]
        naming = f" Or say what it means: columns={{{text!r}: 'import'}}, or 'export'." if nameable else ""
        return refusal(
            "ambiguous_column",
            f"{self._layout.name}: the sign of the powers is unclear where {name!r} is {text!r}. Write them with "
            f"consumption positive, and drop the column: read_measurements(..., columns={{{name!r}: None}}).{naming}",
        )

    def _learn(self, value: Candidate, known: list[tuple[str, ...]], findings: list[Finding]) -> None:
        table, options = self._layout.name, self._options
        candidates = [
            Candidate(
                i,
                texts[0] or value.name or " ".join(texts).strip(),
                self._meaning(value, *texts),
                value.source,
                renamed(texts[0], options) or "",
            )
            for i, texts in enumerate(known)
        ]
        flows = bool(self._layout.keys.keys() & {"line", "trafo"})
        chosen = {entry.column: entry for entry in choose(candidates, table, options, findings, flows, in_rows=True)}
        self._fields = {key: [chosen[i]._replace(column=VALUE)] if i in chosen else [] for i, key in enumerate(known)}
        rest = [c for c in candidates if c.column not in chosen and renamed(known[c.column][0], options) is not None]
        findings += unread(table, rest, any(entry.channel.quantity == "p" for entry in chosen.values()), "variable")
        for i, texts in enumerate(known):
            rows = f"rows of {' '.join(filter(None, texts))}" if any(texts) else "each value"
            options.uses.setdefault(table, {})[rows] = chosen[i].in_words() if i in chosen else "not read"

    def _meaning(self, value: Candidate, variable: str, direction: str, unit: str, tariff: str) -> Meaning:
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
        if not (meaning.unit or variable or unit):
            meaning = value.meaning if value.meaning.unit else meaning._replace(quantity=meaning.quantity or "p")
        part = TARIFFS.get(f"t{tariff}") or describe(f"{tariff} kWh").part
        return meaning._replace(part=meaning.part or part) if meaning.unit and meaning.unit.energy else meaning


def _variable(key: Key) -> tuple[str, ...]:
    return tuple(text_of(key.get(role, "")) for role in ("variable", "direction", "unit", "tariff"))
