"""Multipliers, and the ratios of current and voltage transformers."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...findings import Finding, refusal
from ..tracks import Options
from .labels import text_of
from .numerals import EITHER_WAY, number
from .vocabulary import NO_VALUE

RATIOS = {
    "multiplier": "multiplier",
    "ct": "ratio of the current transformer",
    "vt": "ratio of the voltage transformer",
}
_TERM = re.compile(r"x? ?([\d.,]+) ?(k?)[av]?(?: ?/ ?√3)?")


def read_ratios(cells: Iterable[Any], table: str, name: str, options: Options, findings: list[Finding]) -> np.ndarray:
    """The number in each cell. All are NaN unless the user asked to multiply, since many exports have done so."""
    cells = list(cells)
    ratios = [_ratio(cell, options.decimal) for cell in cells]
    if options.multiply and None in ratios:
        raise refusal(
            "ambiguous_number",
            f"{table}: {text_of(cells[ratios.index(None)])!r} in {name!r} is no clear ratio. Write it like 40 or "
            "200/5, and for 1.000 state `decimal`.",
        )
    if options.multiply is None and any(ratio is None or abs(ratio - 1) > 0 for ratio in ratios):
        message = (
            f"{table}: the multiplier in {name!r} was not applied. If the readings are those on the secondary side, "
            "pass read_measurements(..., multiply=True). If they include it already, pass multiply=False."
        )
        findings.append(Finding("column_ignored", "warning", message))
    return np.array(ratios if options.multiply else [np.nan] * len(ratios), np.float64)


def _ratio(cell: Any, mark: str | None) -> float | None:
    """Of `40`, `200/5 A` or `20 kV : 100 V`. NaN for an empty cell, and None for one that is not clear."""
    text = text_of(cell).casefold()
    if text in NO_VALUE:
        return np.nan
    terms = []
    for part in re.split(r"[/:](?! ?√)", text):
        term = _TERM.fullmatch(part.strip())
        if not term or (isinstance(cell, str) and not mark and EITHER_WAY.fullmatch(term[1])):
            return None
        own = mark if mark and isinstance(cell, str) else "," if "," in term[1] else "."
        terms.append((number(term[1], own) or 0) * (1000 if term[2] else 1))
    return terms[0] / (terms[1] if terms[1:] else 1) if len(terms) < 3 and all(terms) else None


def factor(ratios: Mapping[str, Any], quantity: str) -> Any:
    """What a quantity is multiplied by. A multiplier is the product of both ratios."""
    multiplier, ct, vt = (ratios.get(role, np.nan) for role in RATIOS)
    vt = np.nan_to_num(vt, nan=1.0)
    power = np.where(np.isnan(multiplier), np.nan_to_num(ct, nan=1.0) * vt, multiplier)
    return {"v": vt, "i": power / vt, "pu": 1.0, "pf": 1.0}.get(quantity, power)
