"""The units, and the words of `words.toml` arranged for look-up."""

import tomllib
from importlib.resources import files
from typing import NamedTuple

from ..tracks import PHASE_NAMES


class Unit(NamedTuple):
    symbol: str
    quantity: str
    scale: float  # to MW, Mvar, MVA, their energies, V, pu or kA
    energy: bool = False


UNITS = {
    prefix + base + hour: Unit(prefix + base + hour, quantity, scale, bool(hour))
    for prefix, scale in (("", 1e-6), ("k", 1e-3), ("m", 1.0))
    for base, quantity in (("w", "p"), ("var", "q"), ("va", "s"))
    for hour in ("", "h")
} | {"v": Unit("v", "v", 1.0), "kv": Unit("kv", "v", 1e3), "pu": Unit("pu", "pu", 1.0)}
UNITS["voltampere"] = UNITS.pop("va")  # `Va` is the voltage of phase a
UNITS |= {
    word + plural: UNITS[symbol]
    for word, symbol in (("watt", "w"), ("kilowatt", "kw"), ("megawatt", "mw"), ("volt", "v"), ("kilovolt", "kv"))
    for plural in ("", "s")
}
# These are units only in the heading of a current.
AMPERES = {"ka": Unit("ka", "i", 1.0), "ma": Unit("ma", "i", 1e-6)}
AMPERES |= dict.fromkeys(("a", "amp", "amps", "ampere", "amperes"), Unit("a", "i", 1e-3))
NO_UNIT = Unit("%", "pf", 1.0)

_TABLE = tomllib.loads(files(__package__).joinpath("words.toml").read_text("utf-8"))


def _words(text: str) -> frozenset[str]:
    return frozenset(" ".join(_TABLE["beside"].get(word, word) for word in text.split()).split())


def _lists(section: str) -> dict[str, frozenset[str]]:
    return {key: _words(text) for key, text in _TABLE[section].items()}


def _keys(section: str) -> dict[str, str]:
    return {word: key for key, words in _lists(section).items() for word in words}


QUANTITIES, FLAGS, WORDS = _lists("quantity"), _lists("flag"), _lists("other")
STATISTICS, FORMS = _keys("statistic"), _keys("form")
_DIRECTIONS = _keys("sign")
SIGNS = {word: 1 if key in ("import", "inductive") else -1 for word, key in _DIRECTIONS.items()}
FLOW_WORDS = {word for word, key in _DIRECTIONS.items() if key in ("import", "export")}
TARIFFS = {f"t{number}": number for number in range(1, 10)} | {word: int(key) for word, key in _keys("tariff").items()}
PHASES = {name: i for i, name in enumerate(PHASE_NAMES[:-1])} | {"l13": 5}
PHASES |= {f"{prefix}{i + 1}": i for i in range(3) for prefix in ("", "l")}
# Each role, with the words that give it and all that may stand in its heading.
ROLES = [(r["role"], _words(r["names"]), _words(f"{r['names']} {r['beside']}")) for r in _TABLE["roles"]["list"]]
TIME_ROLES = ("time", "start", "end", "step", "date")
AUXILIARY = ("i", "s", "pf")  # quantities that are read only where they give P or Q, or a monitor has no more
NO_VALUE, TOTALS = WORDS["no_value"] | {""}, WORDS["total"]


def names_of(role: str) -> frozenset[str]:
    """The words that give a role by themselves."""
    return next(names for key, names, _ in ROLES if key == role)
