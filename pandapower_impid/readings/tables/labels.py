"""Meter IDs, bus numbers and phases as text, whichever type the file or frame gave them."""

import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ...findings import refusal
from ..tracks import NO_PHASE, PAIRS
from .vocabulary import WORDS

_ROUNDED_ID = re.compile(r"\d[.,]\d+E\+?(1[1-9]|2\d)", re.IGNORECASE)
_ESCAPED_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_CONDUCTORS = {letter: i for letters in ("abc", "123", "rst") for i, letter in enumerate(letters)}


def decoded(raw: bytes) -> str:
    """UTF-8, and the Western Windows code page for each byte that is not."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode(errors="surrogateescape").translate(_ESCAPED_BYTES)


def plain(text: str) -> str:
    """In lower case and without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)).casefold().strip()


def factorized(cells: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes, and the cell that each stands for; an empty cell has the last code."""
    codes, distinct = pd.factorize(cells)
    codes[codes < 0] = len(distinct)
    return codes, [*np.asarray(distinct), ""]


def text_of(cell: Any) -> str:
    """A cell as trimmed text: nothing for a missing one, and `7` for the float 7.0."""
    if isinstance(cell, bytes):
        cell = decoded(cell)
    if isinstance(cell, str):
        text = " ".join(cell.strip("\0\ufeff").split())
        if text.endswith('"') and text.startswith(('"', '="')):  # ="007" is how exports keep Excel off their zeros
            text = text.removeprefix("=").strip('"').strip()
        return text if text.isascii() else unicodedata.normalize("NFKC", text)
    if isinstance(cell, int | np.integer):
        return str(cell)
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating | Decimal) and float(cell).is_integer():
        return str(int(cell))
    return str(cell)


def meter_id(cell: Any) -> str:
    """A meter's ID. One that a float has rounded is refused, since it may now equal its neighbour's."""
    text = text_of(cell)
    is_float = isinstance(cell, float | np.floating)
    if (is_float and abs(cell) >= (2**24 if isinstance(cell, np.float32) else 1e15)) or _ROUNDED_ID.fullmatch(text):
        raise refusal(
            "rounded_meter_id",
            f"The meter ID {cell if is_float else text} was stored as a floating-point number and has lost digits. "
            "Export the IDs as text; in pandas, read them with dtype=str.",
        )
    return text


def loosely(meter: str) -> str:
    """Without what spreadsheets do to an ID: letter case, leading zeros and the `.0` of a float."""
    return re.sub(r"^0*(\d+)(?:\.0)?$", r"\1", meter.casefold())


def bus_label(cell: Any) -> str:
    """A bus index in its shortest spelling, or the text as it is where that is no index."""
    text = text_of(cell)
    whole = re.fullmatch(r"(\d{1,18})(?:[.,]0*)?", text)
    return str(int(whole[1])) if whole else text


def pair_of(text: str) -> int:
    """3, 4 or 5 for two conductors such as `L1-L2`, `23` or `ca`, in either order. Else `NO_PHASE`."""
    ends = [_CONDUCTORS.get(letter, -1) for letter in re.sub(r"[\W_l]", "", text.casefold())]
    if len(ends) != 2 or -1 in ends or ends[0] == ends[1]:
        return NO_PHASE
    return PAIRS[ends[0] if (ends[0] + 1) % 3 == ends[1] else ends[1]]


def phase_of(cell: Any, where: str, heading: str = "") -> int:
    """The number of a phase or a pair in any usual spelling, and `NO_PHASE` for an empty label or all three."""
    word = re.sub(r"phase|[\W_]", "", bus_label(cell).casefold())
    if not word or word in WORDS["no_phase"]:
        return NO_PHASE
    if word in ("1", "3") and "phases" in heading.casefold() and bus_label(cell) == word:
        raise refusal(
            "unknown_phase",
            f"{where}: {word} under {heading!r} may be a phase or the number of phases. Rename the column, as in "
            f"read_measurements(..., columns={{{heading!r}: 'phase'}}), or drop it.",
        )
    word = re.sub(r"^[uv]?l?|n$", "", word)
    if (phase := _CONDUCTORS.get(word, pair_of(word))) != NO_PHASE:
        return phase
    raise refusal(
        "unknown_phase",
        f"{where}: {text_of(cell)!r} is no phase. Write a, b, c or L1, L2, L3 or 1, 2, 3, or a pair such as ab or "
        "L1-L2. Leave the label empty for a total of all phases or an unknown one.",
    )
