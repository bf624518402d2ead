"""What one column name says: its role, or the quantity, unit, direction and phase of its numbers."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ..tracks import NO_PHASE, Channel
from .vocabulary import (
    CONDUCTORS,
    FILLERS,
    FLOW_SIGNS,
    FORMS,
    OTHER,
    PHASES,
    POWER,
    QUANTITIES,
    REACTIVE_SIGNS,
    ROLES,
    SIGNS,
    TARIFFS,
    UNITS,
    Unit,
)

_QUANTITY_WORDS = POWER.union(*QUANTITIES.values())
_KNOWN = _QUANTITY_WORDS.union(UNITS, SIGNS, FORMS, PHASES, FILLERS, OTHER)
_BEFORE_PHASE = _QUANTITY_WORDS.union(CONDUCTORS, UNITS)
_PIECE = re.compile(
    r"""(?P<obis>(?<![\d.])(?:\d-\d+:|\d\.\d+\.(?=[\d.]+\.255))?\d{1,2}\.\d{1,2}\.(?!255)\d{1,3}(?:\*\d+|\.255)?(?![\d.]))
      | (?P<tariff>(?<![^\W_])(?:tarif[fa]?|tarief|rate)[ _]?(?P<number>[1-9])(?![^\W_]))
      | (?P<signed>(?<![^\W_])(?:[APQR][+-]|[+-][APQR])(?![^\W_]))
      | (?P<pu>\bp\.u\b\.?|per[ _-]unit)
      | (?P<spaced>(?<![^\W_])k[ _](?:wh?|varh?|v)(?![^\W_]))
      | (?P<feedin>feed[ _-]in\b)
      | (?P<l1l2>L[123]\s?[-_/]\s?L[123])
      | (?P<mean>\d+\s?min\b|3\s?ph\b)
      | [^\W_]+""",
    re.VERBOSE | re.IGNORECASE,
)
_WITH_PHASE = re.compile(r"(p|q|u|v|vm|voltage|phase|ph|)(l?[123]|[abc])n?")
_RATING = re.compile(r"(?<![^\W_])\d+ ?[km]?(wh?|var|v)(?![^\W_])", re.IGNORECASE)
_WEEK = re.compile(r"(?<![^\W_])(?<![Pp][ _])KW[ _-]\d\d?(?!\d)")  # the German calendar week
_SERIAL = re.compile(r"(?<!phase)(?<!ph)(?<!\W)[ _(-]+\d\)?$", re.IGNORECASE)
_CAMEL = re.compile(
    r"[kM](?:Wh?|V[Aa][Rr]h?|V)(?![a-z])|L[123]|[A-Z]?[a-z]+?(?=k[WV])|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+"
)
# OBIS value group C, less 20 per phase (IEC 62056-61): quantity, sign, quadrant.
_OBIS_QUANTITY = {1: ("p", 1, 0), 2: ("p", -1, 0), 3: ("q", 1, 0), 4: ("q", -1, 0), 12: ("v", 0, 0), 16: ("p", 0, 0)}
_OBIS_QUANTITY |= {5: ("q", 1, 1), 6: ("q", 1, 2), 7: ("q", -1, 3), 8: ("q", -1, 4)}
_OBIS_FORM = dict.fromkeys((4, 5, 7, 24, 25, 27, 28), "") | {8: "counter", 9: "interval", 29: "interval"}


class Meaning(NamedTuple):
    """All that a name says about a column of numbers. An empty `quantity` means that it names none."""

    quantity: str = ""
    unit: Unit | None = None
    form: str = ""
    sign: int = 0
    part: int = 0
    phase: int = NO_PHASE
    unknown: tuple[str, ...] = ()
    other: bool = False  # a maximum, a current, a status and the like
    two_way: bool = False  # reactive, with a direction that makers of meters read in opposite ways

    def channel(self) -> Channel:
        assert self.unit is not None
        if self.quantity == "v":
            return Channel(self.unit.quantity)
        return Channel(self.quantity, (self.form or "energy") if self.unit.energy else "instant", self.sign, self.part)


def plain(text: str) -> str:
    """In lower case and without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)).casefold().strip()


def _pieces(text: str) -> Iterator[tuple[re.Match[str], list[str]]]:
    """Each run of the text, with the words that it stands for."""
    for piece in _PIECE.finditer(text):
        word = plain(piece.group())
        if piece.lastgroup == "signed":
            yield piece, ["p" if word.strip("+-") in "ap" else "q", "import" if "+" in word else "export"]
        elif piece.lastgroup == "tariff":
            yield piece, ["t" + piece["number"]]
        elif piece.lastgroup == "spaced":
            yield piece, [word[0] + word[2:]]
        elif piece.lastgroup and piece.lastgroup != "obis":
            yield piece, [piece.lastgroup]
        elif piece.group() in ("mW", "mWh"):  # milli by the letter, mega by most writers' intent
            yield piece, ["milli"]
        elif piece.lastgroup or word in _KNOWN:
            yield piece, [word]
        elif joined := _WITH_PHASE.fullmatch(word):
            yield piece, [part for part in joined.groups() if part]
        else:
            parts = [plain(part) for part in _CAMEL.findall(piece.group())]
            yield piece, parts if piece.group().isascii() and _KNOWN.issuperset(parts) and word[-1] > "9" else [word]


@lru_cache(maxsize=4096)
def role_of(name: str) -> str:
    """`time`, `bus`, `meter` and so on, or nothing for a name that is none of these."""
    if describe(name).unit:
        return ""
    bare = re.sub(r"[(\[].*[)\]]", " ", name)
    for spelling in (bare, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare)):
        words = set(re.findall(r"[^\W_]+", plain(spelling)))
        for role, names, allowed in ROLES:
            if words & names and words <= allowed:
                return role
    return ""


@lru_cache(maxsize=4096)
def describe(name: str) -> Meaning:
    """The meaning of a column name such as `p_kw`, `U L1 [V]` or `1-0:2.8.0 (kWh)`."""
    pieces = list(_pieces(name))
    meaning = _meaning([word for piece, words in pieces if piece.lastgroup != "obis" for word in words])
    codes = [piece.group() for piece, _ in pieces if piece.lastgroup == "obis"]
    return _with_obis(meaning, codes[0]) if codes else meaning


def describe_title(title: str) -> Meaning:
    """The meaning of a file name or title, where the 1 of `p_kw_1` is no phase, and `v2` and `400 V` no unit."""
    title = _SERIAL.sub("", _WEEK.sub(" ", _RATING.sub(" ", title)))
    meaning = describe(title)
    if not meaning.unknown:
        return meaning
    whole = [
        word
        for piece, words in _pieces(title)
        if not _WITH_PHASE.fullmatch(plain(piece.group())) or plain(piece.group()) in ("l1", "l2", "l3")
        for word in words
    ]
    meaning = _meaning(whole)
    if meaning.sign < 0:  # "export" is as often the file's origin as the power's direction
        return Meaning()
    return meaning._replace(unknown=())


def _meaning(words: list[str]) -> Meaning:
    units = {UNITS[word] for word in words if word in UNITS}
    quantity = next((key for key, names in QUANTITIES.items() if not names.isdisjoint(words)), "")
    if len(units) > 1 and UNITS["v"] in units:  # "V [kV]": the letter names the quantity
        units, quantity = units - {UNITS["v"]}, quantity or "v"
    unit = units.pop() if len(units) == 1 else None
    if unit and not quantity and (unit.quantity != "pu" or POWER.isdisjoint(words)):
        quantity = "v" if unit.quantity == "pu" else unit.quantity
    quantity = quantity or ("" if POWER.isdisjoint(words) else "p")
    if unit and (quantity == "v") != (unit.quantity in ("v", "pu")):
        unit = None
    if quantity != "v":
        words = _with_numbered_words(words)
    tariffs = {TARIFFS[word] for word in words if word in TARIFFS and unit and unit.energy}
    signs = {SIGNS[word] for word in words if word in SIGNS}
    phases = {PHASES[word] for word in words if word in PHASES}
    return Meaning(
        quantity,
        unit,
        form=next((FORMS[word] for word in words if word in FORMS), ""),
        sign=sum(signs),
        part=max(tariffs, default=0),
        phase=phases.pop() if len(phases) == 1 else NO_PHASE,
        unknown=tuple(word for word in words if word not in _KNOWN and TARIFFS.get(word) not in tariffs),
        other=not OTHER.isdisjoint(words),
        two_way=-1 in signs and all(kind.keys() & words for kind in (FLOW_SIGNS, REACTIVE_SIGNS)),
    )


def _with_numbered_words(words: list[str]) -> list[str]:
    """The 1 of `Power 1` and `Phase 1` is a phase. That of `Channel 1` or `Import 1` is part of a name."""
    before = ["p", *words]
    return [
        f"no{word}" if word in ("1", "2", "3") and before[i] not in _BEFORE_PHASE else word
        for i, word in enumerate(words)
    ]


def _with_obis(meaning: Meaning, code: str) -> Meaning:
    """An OBIS code overrules the words beside it. It states no unit for power: meters send both Wh and kWh."""
    *medium, group, processing, tariff = map(int, re.findall(r"\d+", re.sub(r"(\*\d+|\.255)$", "", code)))
    conductor, group = divmod(group, 20)
    harmonic = tariff and not _OBIS_FORM.get(processing)
    if medium[:1] > [1] or harmonic or conductor > 3 or group not in _OBIS_QUANTITY or processing not in _OBIS_FORM:
        return Meaning(unit=meaning.unit, other=True)
    quantity, sign, quadrant = _OBIS_QUANTITY[group]
    form, unit = _OBIS_FORM[processing], meaning.unit or (UNITS["v"] if quantity == "v" else None)
    if unit and ((quantity == "v") != (unit.quantity == "v") or (form == "counter" and not unit.energy)):
        unit = None
    return Meaning(
        quantity,
        unit,
        form or ("interval" if unit and unit.energy else ""),
        sign,
        1000 * quadrant + tariff,
        conductor - 1,
    )


def split_label(name: str) -> tuple[str, str]:
    """The meter and the description in the name of a wide column: `M-07 P [kW]`, `p_kw_12`, `P_12 [kW]`."""
    pieces = list(_pieces(name))
    stop = len(pieces)
    for i in reversed(range(stop)):
        piece, words = pieces[i]
        tariff = i > 0 and words[0] in TARIFFS and pieces[i - 1][1][-1] in FLOW_SIGNS  # else T1 is a transformer
        if piece.group().isdecimal() or not (piece.lastgroup or tariff or _KNOWN.issuperset(words)):
            break
        if i == 0 or not (FILLERS.issuperset(words) or words[0] in ("a", "b", "c")):  # these may end a meter's name
            stop = i
    start = 0
    if not any(_QUANTITY_WORDS.intersection(words) for _, words in pieces[stop:]):
        leading = _QUANTITY_WORDS
        while start < stop and leading.issuperset(pieces[start][1]):
            start, leading = start + 1, _QUANTITY_WORDS.union(UNITS, SIGNS, ("l1", "l2", "l3"))
    if start == stop:
        return "", name
    first, last = pieces[start][0].start(), pieces[stop - 1][0].end()
    return name[first:last], f"{name[:first]} {name[last:]}".strip()
