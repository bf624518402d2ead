"""The operator's own columns, read as the fields that a net is built from."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..findings import listing, refusal
from ..readings.tables.numerals import number
from ..tables import texts
from .notes import Notes

_ANY_LAYER = ("id", "vn_kv", "vn_v")
_ENDS, _STATE = ("from_node", "to_node"), ("closed", "open")
FIELDS = {
    "cables": (
        *(*_ANY_LAYER, *_ENDS, *_STATE),
        *("type", "station", "outgoing_cable", "length_m", "length_km", "parallel", "phase"),
    ),
    "stations": (*_ANY_LAYER, "node"),
    "transformers": (*_ANY_LAYER, *_ENDS, "node", "station", "sn_kva", "vk_percent", "vkr_percent"),
    "switches": (*_ANY_LAYER, *_ENDS, *_STATE, "node", "cable"),
    "customers": (*_ANY_LAYER, "node", "station", "phase"),
    "joints": (*_ANY_LAYER, "node"),
}
ROLES = tuple(FIELDS)
USUAL_NAMES = {"id": ("id", "name"), "type": ("std_type", "cable_type", "type")}
LABELS = ("type", "node", *_ENDS, "station", "outgoing_cable", "cable")
MAX_KV = 800.0  # no line has more, so such a number is in volts


def _meanings(words: dict[Any, str]) -> dict[str, Any]:
    return {word: meaning for meaning, listed in words.items() for word in listed.split()}


# In English, German, French, Italian, Spanish, Portuguese and Dutch. F and A are fechada and aberta.
CLOSED = _meanings(
    {
        True: "closed nc on geschlossen zu ein ferme fermee chiuso cerrado cerrada fechado fechada f gesloten dicht",
        False: "open off offen geoffnet auf aus ouvert ouverte aperto abierto abierta aberto aberta a",
    }
)
YES = _meanings({True: "1 true yes y ja wahr oui si sim", False: "0 false no n nein falsch non nao nee"})
LEVELS = _meanings(
    {
        0.0: "lv ns nsp bt ls ne7 lowvoltage niederspannung bassetension bassatensione",
        np.inf: "mv ms msp mt hta ne5 mediumvoltage mittelspannung moyennetension mediatensione "
        "hv hs hsp ht at htb ne3 ne1 highvoltage hochspannung",
    }
)


class Columns:
    """Which of the user's columns holds which field."""

    def __init__(self, columns: Any, id_column: str | Mapping[str, str] | None, type_column: str | None) -> None:
        if not isinstance(columns, Mapping | None):
            raise refusal("bad_option", "columns must map your columns to fields, as in {'PAC_1': 'from_node'}.")
        columns = columns or {}
        ids = id_column if isinstance(id_column, Mapping) else dict.fromkeys(ROLES, id_column)
        nested = {role: own for role, own in columns.items() if isinstance(own, Mapping)}
        if unknown := {*ids, *nested} - set(ROLES):
            raise refusal("bad_option", f"There is no {listing('layer', unknown)}; the layers are {', '.join(ROLES)}.")
        # Pairs of column and field: for whichever layer has the column, and for one layer
        self._shared = [(name, field) for name, field in columns.items() if name not in nested]
        self._own = {role: list(nested.get(role, {}).items()) for role in ROLES}
        for role, name, field in [*((role, name, "id") for role, name in ids.items()), ("cables", type_column, "type")]:
            self._own[role] += [] if name is None else [(name, field)]

    def check(self, layers: Sequence[tuple[str, pd.DataFrame]]) -> None:
        """Each column that was named must exist in a layer that takes its field."""
        wanted = [(ROLES, *pair) for pair in self._shared]
        wanted += [((role,), *pair) for role in dict(layers) for pair in self._own[role]]
        for roles, name, field in wanted:
            fields = dict.fromkeys(field for role in roles for field in FIELDS[role])
            if not isinstance(field, str) or field not in fields:
                message = f"{field!r} is no field. Write columns={{your column: field}}, with: {', '.join(fields)}."
                raise refusal("bad_option", message)
            takers = [(role, layer) for role, layer in layers if role in roles and field in FIELDS[role]]
            if takers and not any(_plain(name) in _by_name(layer) for _, layer in takers):
                found = "; ".join(f"the {role} have {listing('column', layer.columns, 30)}" for role, layer in takers)
                raise refusal("bad_layer", f"There is no column {name!r} for the {field}: {found}. Name one of those.")

    def read(self, layer: pd.DataFrame, role: str, notes: Notes) -> pd.DataFrame:
        """The same columns for any layer, empty or NaN where it says nothing.

        They are `feature` (the ID or row), `named`, the `LABELS`, `closed`, `stated` (whether `closed` was read),
        `phase`, `length_m`, `parallel`, `sn_kva`, `vk_percent`, `vkr_percent` and `kv`. That is 0 for low voltage
        and infinite for a higher level, where only a word is given.
        """
        cells = self._cells(layer, role)
        ids = _labels(cells["id"], role) if "id" in cells else [""] * len(layer)
        features = [given or f"#{row}" for given, row in zip(ids, layer.index, strict=True)]
        table = pd.DataFrame({"feature": pd.Series(features, dtype=object), "named": np.array(ids, bool)})
        for field in LABELS:
            table[field] = pd.Series(_labels(cells[field], role) if field in cells else "", table.index, object)

        def values(field: str, parse: Callable[[str], Any]) -> pd.Series:
            """`parse` gives None for what it cannot read."""
            words = _labels(cells[field], role) if field in cells else [""] * len(layer)
            meaning = {word: parse(word) if word else np.nan for word in set(words)}
            for feature, word in zip(features, words, strict=True):
                if meaning[word] is None:
                    notes.add("bad_value", role, feature, f"{word!r} in {cells[field].name}, as {field}")
            return pd.Series([np.nan if meaning[word] is None else meaning[word] for word in words], dtype=object)

        def amounts(field: str, unit: str) -> pd.Series:
            return values(field, lambda word: _amount(word, unit)).astype(float)

        closed = values("closed", lambda word: _closed(word, True)).astype(float)
        closed = closed.fillna(values("open", lambda word: _closed(word, False)).astype(float))
        kv = values("vn_kv", lambda word: _kilovolts(word, 1)).astype(float)
        if role == "transformers":  # its low-voltage side
            table = table.assign(node=table.node.where(table.node != "", table.to_node), from_node="", to_node="")
        return table.assign(
            closed=closed != 0,
            stated=closed.notna(),
            phase=values("phase", _phases).map(lambda phase: phase if isinstance(phase, str) else "").astype(object),
            length_m=amounts("length_m", "m").fillna(1e3 * amounts("length_km", "km")),
            parallel=values("parallel", _count).astype(float).fillna(1),
            sn_kva=amounts("sn_kva", "kva"),
            vk_percent=amounts("vk_percent", "%"),
            vkr_percent=amounts("vkr_percent", "%"),
            kv=kv.fillna(values("vn_v", lambda word: _kilovolts(word, 1e-3)).astype(float)),
        )

    def _cells(self, layer: pd.DataFrame, role: str) -> dict[str, pd.Series]:
        """By field. A column named for this layer comes first, then one named for all, then a usual name."""
        columns, cells = _by_name(layer), dict[str, pd.Series]()
        usual = [(name, field) for field, names in USUAL_NAMES.items() for name in names]
        own = {_plain(name) for name, _ in self._own[role]}
        shared = [(name, field) for name, field in self._shared if _plain(name) not in own]
        for name, field in [*self._own[role], *shared, *usual]:
            if field in FIELDS[role] and _plain(name) in columns:
                cells.setdefault(field, columns[_plain(name)])
        return cells


def _plain(name: object) -> str:
    return unicodedata.normalize("NFC", str(name)).strip().lower()


def _by_name(layer: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns and the named index, whatever the case of their names."""
    table = pd.DataFrame(layer).reset_index(allow_duplicates=True)
    return {_plain(name): column for name, column in reversed(list(table.items()))}


def _labels(values: pd.Series, role: str) -> list[str]:
    """A column as text, empty where there is no value."""
    # One empty cell turns a column of whole numbers into floats
    if pd.api.types.is_float_dtype(values) and (values.dropna() % 1 == 0).all():
        if values.abs().gt(2**53 - 1).any():
            message = (
                f"Column {values.name!r} of the {role} holds numbers too long to read exactly. Store them as text."
            )
            raise refusal("bad_layer", message)
        values = values.astype("Int64")
    return [unicodedata.normalize("NFC", text.strip()) for text in texts(values.to_frame("value"), "value")]


def _word(text: str) -> str:
    """In lower case, without accents, spaces and marks."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", text).casefold())


def _amount(text: str, unit: str) -> float | None:
    """A positive number with either decimal mark. Exports write 0 where they know none."""
    value = number(text, ",", unit) if text.rfind(",") > text.rfind(".") else number(text, ".", unit)
    if value is None or value < 0 or np.isinf(value):
        return None
    return value or np.nan


def _count(text: str) -> float | None:
    value = _amount(text, "x")
    return None if value is None or value % 1 > 0 else value


def _closed(text: str, yes: bool) -> bool | None:
    """A word for a state means what it says. Yes and no answer the field's name."""
    word = _word(text)
    return YES[word] == yes if word in YES else CLOSED.get(word)


def _kilovolts(text: str, factor: float) -> float | None:
    """Of `230/400 V`, the voltage between phases. A unit in the cell outranks the field's."""
    if _word(text) in LEVELS:
        return LEVELS[_word(text)]
    text = text.lower()
    factor = 1 if text.endswith("kv") else 1e-3 if text.endswith("v") else factor
    amounts = [_amount(part, "") for part in text.rstrip("kv").split("/")]
    kv = factor * max(amount or np.nan for amount in amounts)
    return None if None in amounts or kv > MAX_KV or kv < 0.1 else kv


def _phases(text: str) -> str | None:
    """As `a`, `ac` or `abc`. A bare digit is not read, since it may count the phases."""
    word = _word(text).replace("n", "")
    if not re.fullmatch(r"[abc]{0,3}|[rst]{1,3}|(l[123]{1,3}){1,3}|[123]{2,3}", word):
        return None
    return "".join(sorted(set(word.translate(str.maketrans("rst123", "abcabc", "l")))))
