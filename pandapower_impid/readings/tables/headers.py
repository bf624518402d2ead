"""What one column name says: its role, or the quantity, unit, direction and phase of its numbers."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

from ..tracks import NO_PHASE, PHASE_NAMES, Channel
from . import obis
from .labels import pair_of, plain
from .vocabulary import (
    AMPERES,
    AUXILIARY,
    FLOW_WORDS,
    FORMS,
    NO_UNIT,
    PHASES,
    QUANTITIES,
    ROLES,
    SIGNS,
    STATISTICS,
    TARIFFS,
    UNITS,
    WORDS,
    Unit,
)

_POWER, _FILLERS = WORDS["power"], WORDS["filler"]
_MAIN_WORDS = _POWER.union(*(names for key, names in QUANTITIES.items() if key not in AUXILIARY))
_QUANTITY_WORDS = _POWER.union(*QUANTITIES.values())
_KNOWN = _QUANTITY_WORDS.union(UNITS, SIGNS, FORMS, PHASES, STATISTICS, _FILLERS, WORDS["no_reading"])
_MAY_END_A_LABEL = _FILLERS.union("abc", (word for word, key in STATISTICS.items() if key == "mean"))
_KNOWN_BESIDE_MAIN = _KNOWN - (_QUANTITY_WORDS - _MAIN_WORDS)
_BEFORE_PHASE = _QUANTITY_WORDS.union(WORDS["conductor"], UNITS)
_PIECE = re.compile(
    rf"""(?P<obis>{obis.CODE})
      | (?P<tariff>(?:tarif[fa]?|tarief|rate)[ _]?(?P<number>[1-9])(?![^\W_]))
      | (?P<signed>(?<![^\W_])(?:[APQR][+-]|[+-][APQR])(?![^\W_]))
      | (?P<pu>\bp\.u\b\.?|per[ _-]unit)
      | (?P<pf>power[ _]?factor|cos[ _(]*(?:phi|fi|φ|ϕ)\)?|fa[ct]+(?:eur|ore?)[ _]d[ei][ _]p[a-z]+)
      | (?P<voltampere>(?<=[(\[])(?-i:VA)(?=[)\]])|(?<=^s_)va$)
      | (?P<ampere>(?<=\[)[km]?a(?=\]))
      | (?P<spaced>(?:k[ _](?:wh?|varh?|v)|feed[ _-]in|(?:off|on|mid)[ _-]peak)(?![^\W_]))
      | (?P<pair>(?P<of>[uv]?)(?P<ends>L[123]\s?[-_/\u2013]?\s?L[123]|L[123]-[123]|L(?:12|23|31)|[abc]-[abc]
          |(?<=[uv])(?:L?[123]-?[123]|ab|bc|ca|ba|cb))(?![^\W_]|[-_/ ]L[123]))
      | (?P<mean>(?:(?<!phase[ _])(?![23][ _-])\d+[ _-]?min|3\s?ph)(?![^\W_]))
      | [^\W_]+""",
    re.VERBOSE | re.IGNORECASE,
)
_WITH_PHASE = re.compile(r"(p|q|u|v|vm|i|pf|voltage|current|phase|ph|)(l?[123]|[abc])n?")
_STATISTIC = re.compile("|".join(sorted(STATISTICS, key=len, reverse=True)))
_LIKE_EXTREME = re.compile(r"^[upqvi](min|max)|^(min|max)im|[a-z]{4}(min|max)$")
_RATING = re.compile(r"(?<![^\W_])(\d+ ?[km]?(wh?|var|va?)|12|23|31|(?-i:v\d\d))(?![^\W_])", re.IGNORECASE)
_WEEK = re.compile(r"(?<![^\W_])(?<![Pp][ _])KW[ _-]\d\d?(?!\d)")  # the German calendar week
_SERIAL = re.compile(r"(?<!phase)(?<!ph)(?<!\W)[ _(-]+\d\)?$", re.IGNORECASE)
_CAMEL = re.compile(
    r"[kM](?:Wh?|V[Aa][Rr]h?|V)(?![a-z])|L[123]|[A-Z]?[a-z]+?(?=k[WV])|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+"
)


class Meaning(NamedTuple):
    """All that a name says about a column of numbers. An empty `quantity` means that it names none."""

    quantity: str = ""
    unit: Unit | None = None
    form: str = ""
    sign: int = 0
    part: int = 0
    phase: int = NO_PHASE
    unknown: tuple[str, ...] = ()
    other: bool = False  # a maximum, a frequency, a status and the like
    two_way: bool = False  # reactive, with a direction that makers of meters read in opposite ways
    statistic: str = ""  # `mean` or `spot`

    def channel(self) -> Channel:
        assert self.unit is not None
        if self.quantity == "v":
            return Channel(self.unit.quantity)
        return Channel(self.quantity, (self.form or "energy") if self.unit.energy else "instant", self.sign, self.part)


def _pieces(text: str) -> Iterator[tuple[re.Match[str], list[str]]]:
    """Each run of the text, with the words that it stands for."""
    for piece in _PIECE.finditer(text):
        word, kind = plain(piece.group()), piece.lastgroup
        if kind == "signed":
            yield piece, ["p" if word.strip("+-") in "ap" else "q", "import" if "+" in word else "export"]
        elif kind == "tariff":
            yield piece, ["t" + piece["number"]]
        elif kind == "spaced":
            yield piece, [re.sub("[ _-]", "", word)]
        elif kind == "ampere":
            yield piece, [f"[{word}]"]
        elif kind == "pair":
            pair = "l13" if re.sub(r"\D", "", word) == "13" else PHASE_NAMES[pair_of(piece["ends"])]
            yield piece, [piece["of"].lower()] * bool(piece["of"]) + [pair or word]
        elif kind:
            yield piece, [word if kind == "obis" else kind]
        elif piece.group() in ("mW", "mWh"):  # milli by the letter, mega by most writers' intent
            yield piece, ["milli"]
        else:
            yield piece, _compound(word) or _camel_case(piece.group()) or [word]


def _compound(word: str) -> list[str]:
    """The known words that one is made of, as `ul1` or `umin`. None if it has others."""
    if word in _KNOWN:
        return [word]
    if joined := _WITH_PHASE.fullmatch(word):
        return [part for part in joined.groups() if part]
    for found in _STATISTIC.finditer(word):
        rest = word[: found.start()] + word[found.end() :]
        parts = _compound(rest) or _compound(rest.removesuffix("s"))  # "Spannungsmaximum"
        if not _QUANTITY_WORDS.isdisjoint(parts) or "v" in parts:
            return [*parts, found[0]]
    return []


def _camel_case(text: str) -> list[str]:
    parts = [[part] if part in TARIFFS else _compound(part) for part in map(plain, _CAMEL.findall(text))]
    whole = text.isascii() and all(parts) and re.search(r"(\D|(L|Phase)[123])$", text)
    return [word for part in parts for word in part] if whole else []


def words_in(name: str) -> list[str]:
    """The plain words of a name, also of one in camel case."""
    return re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


@lru_cache(maxsize=2**15)
def role_of(name: str) -> str:
    """`time`, `bus`, `meter` and so on, or nothing for a name that is none of these."""
    if describe(name).unit:
        return ""
    bare = re.sub(r"[(\[].*[)\]]|\d+ ?min$", " ", name)
    for words in (set(words_in(bare.lower())), set(words_in(bare))):
        for role, names, allowed in ROLES:
            if words & names and words <= allowed:
                return role
    return ""


@lru_cache(maxsize=2**15)
def describe(name: str) -> Meaning:
    """The meaning of a column name such as `p_kw`, `U L1 [V]` or `1-0:2.8.0 (kWh)`."""
    pieces = list(_pieces(name))
    words = [word for piece, words in pieces if piece.lastgroup != "obis" for word in words]
    codes = [piece.group() for piece, _ in pieces if piece.lastgroup == "obis"]
    return _with_obis(words, codes[0]) if codes else _meaning(words)


def describe_title(title: str) -> Meaning:
    """The meaning of a file name or title, where the 1 of `p_kw_1` is no phase, and `v2` and `400 V` no unit."""
    title = _SERIAL.sub("", _RATING.sub(" ", _WEEK.sub(" ", title)))
    meaning = describe(title)
    if not meaning.unknown:
        return meaning
    whole = [
        word
        for piece, words in _pieces(title)
        if not re.fullmatch(rf"(?!l[123]$)({_WITH_PHASE.pattern}|ab|ca|v\d+)", plain(piece.group()))
        for word in words
        if word not in WORDS["vague_extreme"]
    ]
    meaning = _meaning(whole)
    if meaning.sign < 0:  # "export" is as often the file's origin as the power's direction
        return Meaning()
    return meaning._replace(unknown=())


def _meaning(words: list[str]) -> Meaning:
    quantity, unit, words = _auxiliary(words) or _power_or_voltage(words)
    words = _with_numbered_words(words, quantity)
    # The peak of an energy is a tariff, and that of a power a maximum.
    tariffed = bool(unit and (unit.energy or {"day", "night"} & set(words)) and quantity != "v")
    tariffs = [TARIFFS[word] for word in words if word in TARIFFS and tariffed]
    words = [word for word in words if not (tariffs and (word in TARIFFS or word in WORDS["tariff"]))]
    signs = {SIGNS[word] for word in words if word in SIGNS}
    phases = {PHASES[word] for word in words if word in PHASES}
    statistics = {STATISTICS[word] for word in words if word in STATISTICS}
    unknown = tuple(word for word in words if word not in _KNOWN)
    vague = WORDS["vague_extreme"] & {word for word, after in zip_longest(words, words[1:]) if after != "voltage"}
    extreme = "extreme" in statistics or bool(vague) or any(map(_LIKE_EXTREME.search, unknown))
    mixed = any(key != quantity and not QUANTITIES[key].isdisjoint(words) for key in AUXILIARY)
    mixed |= bool(unit and unit.quantity == "s" != quantity) or (quantity == "pf" and bool(signs))
    return Meaning(
        quantity,
        unit,
        form=next((FORMS[word] for word in words if word in FORMS), ""),
        sign=sum(signs),
        part=max(tariffs, default=0),
        phase=phases.pop() if len(phases) == 1 else NO_PHASE,
        unknown=unknown,
        other=extreme or mixed or not WORDS["no_reading"].isdisjoint(words),
        two_way=-1 in signs and len({word in FLOW_WORDS for word in words if word in SIGNS}) == 2,
        statistic=max(statistics - {"extreme"}, default=""),
    )


def _auxiliary(words: list[str]) -> tuple[str, Unit | None, list[str]] | None:
    """The quantity, the unit and the other words of a current, an apparent power or a power factor."""
    named = {key for key, names in QUANTITIES.items() if not names.isdisjoint(words)}
    units = {UNITS[word] for word in words if word in UNITS}
    if named == {"pf"} and not units:
        return "pf", NO_UNIT, [word for word in words if word not in ("percent", "displacement")]
    if named <= {"s"} and named | {unit.quantity for unit in units} == {"s"}:
        return "s", units.pop() if len(units) == 1 else None, words
    bracketed = any(word[0] == "[" for word in words)
    if named <= {"i"} and (named or bracketed) and not units and _POWER.isdisjoint(words):
        # In `i_a_a` and `Current A [A]` the unit comes last.
        at = max((i for i, word in enumerate(words) if word.strip("[]") in AMPERES), default=len(words))
        neutral = ["pe"] * bool({"n", "neutral"} & set(words) or words[0] == "in")  # no reading
        return "i", AMPERES.get("".join(words[at : at + 1]).strip("[]")), words[:at] + words[at + 1 :] + neutral
    return None


def _power_or_voltage(words: list[str]) -> tuple[str, Unit | None, list[str]]:
    units = {UNITS[word] for word in words if word in UNITS}
    quantity = next((key for key in "qvp" if not QUANTITIES[key].isdisjoint(words)), "")
    if len(units) > 1 and UNITS["v"] in units:  # "V [kV]": the letter names the quantity
        units, quantity = units - {UNITS["v"]}, quantity or "v"
    unit = units.pop() if len(units) == 1 else None
    if unit and not quantity and (unit.quantity != "pu" or _POWER.isdisjoint(words)):
        quantity = "v" if unit.quantity == "pu" else unit.quantity
    quantity = quantity or ("" if _POWER.isdisjoint(words) else "p")
    if unit and (quantity == "v") != (unit.quantity in ("v", "pu")):
        unit = None
    return quantity, unit, [word.strip("[]") for word in words]


def _with_numbered_words(words: list[str], quantity: str) -> list[str]:
    """The 1 of `Power 1` and `Phase 1` is a phase, and that of `Channel 1` or `Import 1` part of a name.

    `U 12` lies between two phases, and so does `U L1-L3`, while `P L1-L3` is the total of all three.
    """
    if quantity == "v":
        return [PHASE_NAMES[pair_of(word)] if word in ("12", "23", "31") else word for word in words]
    before = ["p", *words]
    return [
        f"no{word}" if word in ("1", "2", "3") and before[i] not in _BEFORE_PHASE else word
        for i, word in enumerate(words)
        if word != "l13"
    ]


def _with_obis(words: list[str], code: str) -> Meaning:
    """An OBIS code overrules the words beside it. It states no unit for power: meters send both Wh and kWh."""
    unit, stated = _meaning(words).unit, obis.decode(code)
    if stated is None:
        return Meaning(unit=unit, other=True)
    unit = unit or {"v": UNITS["v"], "i": AMPERES["a"], "pf": NO_UNIT}.get(stated.quantity)
    kinds = {"p" if key in ("q", "s") else key for key in (stated.quantity, unit.quantity if unit else "")}
    if unit and (len(kinds) > 1 or (stated.processing == "counter" and not unit.energy)):
        unit = None
    statistic = stated.processing if stated.processing in ("mean", "spot") else ""
    form = "interval" if statistic else stated.processing
    return Meaning(stated.quantity, unit, form, stated.sign, stated.part, stated.phase, statistic=statistic)


def split_label(name: str) -> tuple[str, str]:
    """The meter and the description in the name of a wide column: `M-07 P [kW]`, `p_kw_12`, `P_12 [kW]`."""
    pieces, whole = list(_pieces(name)), describe(name)
    quantities = _QUANTITY_WORDS if whole.quantity in AUXILIARY else _MAIN_WORDS
    amperes = AMPERES.keys() - {"a"} if whole.quantity == "i" else set()
    known, stop = _KNOWN | amperes if whole.quantity in AUXILIARY else _KNOWN_BESIDE_MAIN, len(pieces)
    for i in reversed(range(stop)):
        piece, words = pieces[i]
        directed = i > 0 and pieces[i - 1][1][-1] in FLOW_WORDS  # else T1 is a transformer
        tariff = words[-1] in TARIFFS and (directed or (whole.part and words[-1].isalpha()))
        tariff = tariff or (whole.part and words[-1] in WORDS["tariff"])
        # The V12 of `V12 P [kW]` is a meter.
        numbered = piece.group().isdecimal() or (piece["of"] and not (whole.unit and whole.quantity == "v"))
        if numbered or not (piece.lastgroup or tariff or known.issuperset(words)):
            break
        if i == 0 or not _MAY_END_A_LABEL.issuperset(words):
            stop = i
    start = 0
    if not any(quantities.intersection(words) for _, words in pieces[stop:]):
        leading = quantities
        while start < stop and leading.issuperset(pieces[start][1]):
            start, leading = start + 1, quantities.union(UNITS, SIGNS, STATISTICS, amperes, ("l1", "l2", "l3"))
    if start == stop:
        return "", name
    first, last = pieces[start][0].start(), pieces[stop - 1][0].end()
    return name[first:last], f"{name[:first]} {name[last:]}".strip()
