"""Numbers from cells, with either decimal mark."""

import re
from collections import Counter
from collections.abc import Mapping
from numbers import Number

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...findings import refusal
from .labels import text_of
from .vocabulary import NO_VALUE

_SAMPLE = 500
EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([ '\u2019{other}]\d{{3}})+([{mark}]\d*)?") for mark, other in (".,", ",.")
}
_PLAIN = {mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)(e[+-]?\d+)?") for mark in ".,"}


def is_numeric(cells: pd.Series) -> bool:
    return cells.dtype.kind in "iuf"


class Numerals:
    """Reads the numbers of one table, and remembers the decimal marks that its cells have shown."""

    def __init__(self, table: str, stated: str | None, usual: str | None = ".") -> None:
        """`usual` is the mark of `1.234` if no cell tells; with None the user is asked."""
        self._table, self._stated, self._usual = table, stated, usual
        self._marks: dict[int, str] = {}

    def learn(self, columns: Mapping[int, pd.Series]) -> None:
        """Find the decimal mark of each column of text, from its own cells or else from its neighbours'."""
        doubtful = []
        for i, cells in columns.items():
            if self._stated or i in self._marks or is_numeric(cells):
                continue
            texts = _marked_sample(cells)
            votes = Counter(mark for text in texts if (mark := _shown_mark(text)))
            if votes:
                self._marks[i] = votes.most_common(1)[0][0]
            else:
                doubtful += [text for text in texts if EITHER_WAY.fullmatch(text)]
        asked = [text for text in doubtful if not self._usual or self._usual not in text]
        if asked and len(set(self._marks.values())) != 1:
            raise refusal(
                "ambiguous_number",
                f"{self._table}: in {asked[0]!r} the mark may set off decimals or thousands. State the decimal mark: "
                "read_measurements(..., decimal=',') or decimal='.'.",
            )

    def read(self, column: int, cells: pd.Series, unit: str) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, NaN where there is none, and the positions of the cells that hold something else."""
        unreadable = np.empty(0, np.intp)
        if is_numeric(cells):
            values = cells.to_numpy() if cells.dtype == np.float64 else cells.to_numpy(np.float64, na_value=np.nan)
        else:
            shown = set(self._marks.values())
            mark = self._stated or self._marks.get(column) or (shown.pop() if len(shown) == 1 else ".")
            try:
                values = _all_plain(cells, mark)
            except (pa.ArrowException, ValueError, OverflowError):
                codes, distinct = pd.factorize(cells)
                numbers = [number(cell, mark, unit) for cell in distinct] + [np.nan]
                values = np.array(numbers, np.float64)[codes]
                unreadable = np.flatnonzero(np.array([value is None for value in numbers])[codes])
        infinite = np.isinf(values)
        return np.where(infinite, np.nan, values) if infinite.any() else values, unreadable


def _marked_sample(cells: pd.Series) -> list[str]:
    """Texts with a point or comma, from all over the column."""
    distinct = cells.iloc[:: max(1, len(cells) // (20 * _SAMPLE))].dropna().unique()
    texts = (_normal(text_of(cell)) for cell in distinct[:_SAMPLE] if isinstance(cell, str | bytes))
    return [text.rstrip("abcdefghijklmnopqrstuvwxyz ") for text in texts if "." in text or "," in text]


def _shown_mark(text: str) -> str | None:
    fitting = [mark for mark in ".," if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text)]
    return fitting[0] if len(fitting) == 1 else None


def _all_plain(cells: pd.Series, mark: str) -> np.ndarray:
    """The fast way, which raises unless every cell is empty or a number with no more than a decimal mark."""
    texts = pa.array(cells, from_pandas=True)
    if not (pa.types.is_string(texts.type) or pa.types.is_binary(texts.type) or pa.types.is_large_string(texts.type)):
        raise ValueError("not text")
    texts = pc.ascii_trim_whitespace(texts.cast(pa.string()))
    if mark == ",":
        if pc.any(pc.match_substring(texts, ".")).as_py():
            raise ValueError("thousands marks")
        texts = pc.replace_substring(texts, ",", ".")
    return texts.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _normal(text: str) -> str:
    text = text.casefold().replace("\u2212", "-").replace("\u2013", "-")
    if negative := re.fullmatch(r"\((\d.*)\)|(\d.*)-", text):  # as accountants and SAP write it
        return "-" + (negative[1] or negative[2])
    return text


def number(cell: object, mark: str, unit: str = "") -> float | None:
    """One cell's number: NaN if it says that it has none, and None if it cannot be read. It may repeat its unit."""
    if isinstance(cell, Number) and not isinstance(cell, bool | complex):
        return float(cell)  # type: ignore[arg-type]
    text = _normal(text_of(cell))
    if text in NO_VALUE:
        return np.nan
    text = text.removesuffix(unit).strip()
    if _PLAIN[mark].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[mark].fullmatch(text):
        return float(re.sub(rf"[^\d+{mark}-]", "", text).replace(",", "."))
    return None
