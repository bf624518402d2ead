"""Status flags, which tell measured values from estimated and substituted ones."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...findings import Finding, listing
from .headers import describe, role_of, words_in
from .labels import bus_label, factorized, plain, text_of
from .vocabulary import FLAGS, NO_VALUE, names_of

_ROLES = ("status", "valid", "estimated")


class Flag(NamedTuple):
    """A column of flags."""

    role: str  # `status`, or `valid` or `estimated` for a column of yes and no
    columns: tuple[int, ...]  # those that it speaks of


def find_flags(names: Mapping[int, str]) -> dict[int, Flag]:
    """`U status` and `M1 quality` speak of the columns they name, and each of several bare ones of those before."""
    status = names_of("status")
    words = {i: set(words_in(name)) for i, name in names.items()}
    roles = {i: role for i, name in names.items() if (role := role_of(name)) in _ROLES}
    marked = sorted(roles.keys() | {i for i in names if words[i] & status})
    readings = [i for i in names if i not in marked]
    flags, bare = {}, []
    for i in marked:
        subject = " ".join(word for word in words_in(names[i]) if word not in status)
        named = [] if i in roles else [j for j in readings if words[i] - status <= words[j] or _same(subject, names[j])]
        if named and not names[i].endswith(f".{subject}"):  # pandas numbers repeated names
            flags[i] = Flag("status", tuple(named))
        elif i in roles or subject.isdecimal():
            bare.append(i)
    repeated = len(bare) > 1 and any(bare[0] < j < bare[-1] and describe(names[j]).unit for j in readings)
    repeated |= len(bare) > 1 and len({names[i].split(".")[0] for i in bare}) == 1
    for before, i in zip([-1, *bare], bare, strict=False):
        own = [j for j in readings if before < j < i] if repeated else []
        flags[i] = Flag(roles.get(i, "status"), tuple(own or readings))
    return flags


def _same(subject: str, name: str) -> bool:
    said, held = describe(subject), describe(name)
    alike = said.quantity == held.quantity and said.sign in (0, held.sign) and said.phase in (-1, held.phase)
    return bool(said.quantity) and alike and not said.unknown


def spelled(cell: Any) -> str:
    text = plain(bus_label(cell))
    return "" if text in NO_VALUE - {"?"} else text


class Flags:
    """Judges the flags of one table. An empty cell flags nothing."""

    def __init__(self, table: str, names: list[str], flags: Mapping[int, Flag], good: tuple[str, ...] | None) -> None:
        self._table, self._names, self._flags, self._good = table, names, flags, good
        self._usual: dict[int, str] = {}  # by column: the code that is taken for good
        self._left_out: dict[int, Counter[str]] = defaultdict(Counter)

    def learn(self, column: int, cells: Mapping[Any, int]) -> None:
        """Makers' codes differ, so where no word says what is good, the commonest code is taken to be."""
        counts: Counter[str] = Counter()
        for cell, count in cells.items():
            counts[spelled(cell)] += count
        verdicts = {text: self._verdict(column, text) for text in counts}
        codes = [text for text in sorted(counts) if verdicts[text] is None or not text]
        worded = any(verdicts[text] for text in counts if text)
        self._usual.setdefault(column, "" if worded else max(codes, key=counts.__getitem__, default=""))

    def _verdict(self, column: int, text: str) -> bool | None:
        role, words = self._flags[column].role, set(words_in(text))
        if not text or self._good is not None:
            return not text or text in (self._good or ())
        if role != "status" and (text in FLAGS["yes"] or text in FLAGS["no"]):
            return (text in FLAGS["yes"]) == (role == "valid")
        if text in FLAGS["yes"] | FLAGS["no"] and text not in FLAGS["good"]:
            return None
        if words.isdisjoint(FLAGS["good"] | FLAGS["bad"]):
            return None
        return words.isdisjoint(FLAGS["bad"]) == words.isdisjoint(FLAGS["negation"])

    def apply(self, columns: Mapping[int, pd.Series], numbers: dict[int, np.ndarray]) -> None:
        """Blank the numbers that are flagged."""
        for i, flag in self._flags.items():
            codes, cells = factorized(columns[i])
            self.learn(i, dict(zip(cells, np.bincount(codes, minlength=len(cells)).tolist(), strict=True)))
            texts = list(map(spelled, cells))
            bad = ~np.array([self._verdict(i, text) or text == self._usual[i] for text in texts])[codes]
            lost = np.zeros(len(bad), bool)
            for j in numbers.keys() & flag.columns if bad.any() else ():
                lost |= bad & ~np.isnan(numbers[j])
                numbers[j] = np.where(bad, np.nan, numbers[j])
            for code, count in zip(*np.unique(codes[lost], return_counts=True), strict=True):
                self._left_out[i][text_of(cells[code])] += int(count)

    def findings(self) -> list[Finding]:
        """What was left out since the last call."""
        left_out, self._left_out = self._left_out, defaultdict(Counter)
        if not left_out:
            return []
        counts = sum(left_out.values(), Counter[str]())
        guessed = any(self._verdict(i, spelled(text)) is None for i, texts in left_out.items() for text in texts)
        kept = sorted({self._usual[i] for i in left_out} - {""})
        message = (
            f"{self._table}: left out {counts.total():,} row(s) of readings for their status: the "
            f"{listing('flag', map(repr, counts))} in {listing('column', (repr(self._names[i]) for i in left_out))}. "
            + f"The commonest {listing('flag', map(repr, kept))} counted as measured. " * bool(kept)
            + "Estimated values make resistances too low. To say which flags are good, use `good_flags`."
        )
        return [Finding("flagged_readings", "warning" if guessed else "info", message)]
