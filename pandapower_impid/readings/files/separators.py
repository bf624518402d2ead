"""What parts the cells in a line of text."""

import csv
import io
import re
from collections import Counter

from ..tables.headers import role_of
from ..tables.labels import text_of
from ..tables.spellings import looks_like_date
from .grids import Grid

_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")


def cells_of(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return [text_of(cell) for cell in line.split(separator)]
    return [text_of(cell) for cell in next(csv.reader(io.StringIO(line), delimiter=separator, skipinitialspace=True))]


def separator_of(lines: list[str]) -> str:
    """The one that most lines have. A comma loses a tie, since it may be a decimal mark."""
    bare = [re.sub(r'"[^"]*"', "", line[:2000]) for line in lines]
    shares = {separator: sum(separator in line for line in bare) for separator in "\t;|,"}
    return next(separator for separator, share in shares.items() if share >= 0.6 * max(shares.values()))


def is_spaced(lines: list[str]) -> bool:
    """Whether more lines are numbers and words between spaces than have a separator."""
    words = [re.sub(r'"[^"]*"', "x", line[:2000]).split(" ") for line in lines]
    parted = [any(re.search(r"[\t;|,]", word) and not _NUMBER.fullmatch(word) for word in line) for line in words]
    numbered = [len(line) > 1 and any(map(_NUMBER.fullmatch, line)) for line in words]
    return sum(has and not other for has, other in zip(numbered, parted, strict=True)) > sum(parted)


def spaced_rows(lines: list[str]) -> tuple[Grid, bool]:
    """The cells, and whether the columns are padded. If not, two spaces enclose an empty cell."""
    single = [list(map(text_of, next(csv.reader([line], delimiter=" "), []))) for line in lines]
    filled = [[cell for cell in row if cell] for row in single]
    widths, filled_widths = (Counter(len(row) for row in rows if row).most_common(1)[0] for rows in (single, filled))
    padded = filled_widths[1] >= widths[1] and single != filled
    rows, width = (filled, filled_widths[0]) if padded else (single, widths[0])
    first = next((i for i, row in enumerate(rows) if len(row) == width and any(map(looks_like_date, row))), 0)
    return [*(_heading(line, rows[first]) for line in lines[:first]), *rows[first:]], padded


def _heading(line: str, data: list[str]) -> list[str]:
    """Names may hold spaces, as `P [kW]` does, and one name may stand above a date and its time of day."""
    line = line.lstrip("# ")
    clock = next((i for i in range(1, len(data)) if looks_like_date(data[i - 1]) and ":" in data[i]), 0)
    for pattern in (r"\S+(?: \S+)*", r'"[^"]*"|\S+(?: (?:L[123]\b|[(\[][^)\]]*[)\]]))*'):
        names = list(map(text_of, re.findall(pattern, line)))
        if len(names) == len(data):
            return names
        if clock and 1 < len(names) == len(data) - 1:
            name = names[clock - 1]
            return [*names[: clock - 1], "date", name if role_of(name) not in ("", "date") else "time", *names[clock:]]
    return line.split()


def unpadded(lines: bytes) -> bytes:
    return re.sub(rb"(?<![^\r\n]) | (?![^\r\n])", b"", re.sub(rb"  +", b" ", lines))
