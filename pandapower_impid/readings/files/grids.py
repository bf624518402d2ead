"""Finding the table among the first rows of a sheet or text file: below titles, under one or more header rows."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from ...findings import ImpidError, refusal
from ..tables.headers import describe, role_of
from ..tables.labels import meter_id, text_of
from ..tables.layout import Heading, Layout, lay_out, renamed
from ..tables.spellings import looks_like_date, times_of_day
from ..tables.timeaxis import is_date
from ..tables.vocabulary import TIME_ROLES
from ..tracks import Options
from .frames import heading_of

Grid = list[list[str]]
HEAD_ROWS = 100


def no_table(name: str) -> ImpidError:
    return refusal(
        "no_table",
        f"{name}: found no header with a time column in the first {HEAD_ROWS} rows. Give the table a header such as "
        "'time, meter, P [kW], U [V]', or name the column: read_measurements(..., columns={'my column': 'time'}).",
    )


def find_table(rows: Grid, name: str, key: str | None, titles: tuple[str, ...], options: Options) -> tuple[Layout, int]:
    """The layout, and the position of the first row of data. `titles` are the names of the file and the sheet."""
    header, column = _header(rows, options) or _header_of_dates(rows) or _header_by_data(rows) or (None, 0)
    if header is None:
        raise no_table(name)
    start = header + 1
    across = any(map(is_date, rows[header][:50])) and not times_of_day(dict(enumerate(rows[header])))
    while start < len(rows) and not (any(rows[start]) if across else _is_data(rows[start], column)):
        start += 1
    counts_rows = start < len(rows) and "".join(rows[start][column : column + 1]).isdecimal()
    refusals = []
    for block, above in _header_blocks(rows, header, start, column):
        width = max(map(len, block))
        columns = [heading_of(parts) for parts in zip(*(row + [""] * (width - len(row)) for row in block), strict=True)]
        lines = tuple(" ".join(filter(None, row)) for row in reversed(rows[:above]) if any(row))
        named = (*filter(None, (key, _stated_meter(rows[:above], options))), *titles, *lines)
        try:
            return lay_out(Heading(name, columns, named, columns[column], column, counts_rows), options), start
        except ImpidError as error:
            refusals.append(error)
    cells = [cell for row in rows[start:] for i, cell in enumerate(row) if i != column]
    is_notes = any(cells) and not any(re.fullmatch(r"-?\d[\d.,]*\s*\w{0,5}", cell) for cell in cells)
    raise no_table(name) if is_notes or _lists_meters(rows[header]) else refusals[0]


def _lists_meters(header: list[str]) -> bool:
    """A table of meters and buses may have dates or row numbers too."""
    roles = set(map(role_of, header))
    return {"meter", "bus"} <= roles and roles.isdisjoint(TIME_ROLES) and not any(describe(c).quantity for c in header)


def check_repeated_header(cells: Mapping[int, Any], row: int, layout: Layout) -> None:
    """Files that were joined repeat their header. Below another header, the columns would hold something else."""
    changes = [
        f"with {text_of(cell)!r} below {layout.names[i]!r}"
        for i, cell in cells.items()
        if text_of(cell) and f" {text_of(cell)} " not in f" {layout.names[i]} "
    ]
    if not layout.long and len({entry.source for entry in layout.fields}) < 2:
        changes.append("and may be another meter's")
    if changes:
        message = f"another table begins in row {row}, {changes[0]}. Give each table a file or sheet of its own."
        raise refusal("unreadable_file", f"{layout.name}: {message}")


def _stated_meter(rows: Grid, options: Options) -> str:
    """The ID in a title row such as `Meter ID: 007`."""
    for row in rows:
        cells = [part.strip() for cell in row for part in cell.split(":", 1) if part.strip()]
        if (
            len(cells) == 2
            and role_of(renamed(cells[0], options) or "") == "meter"
            and role_of(cells[1]) in ("", "line", "trafo")
        ):
            return meter_id(cells[1])
    return ""


def _header(rows: Grid, options: Options) -> tuple[int, int] | None:
    """The row and column of the time's name. Export details may name a date too, but the header is wider."""
    best, found = 0, None
    for i, row in enumerate(rows):
        if found and _holds_readings(rows[found[0] : i], found[1]):
            break
        if any(map(is_date, row[:50])) and not times_of_day(dict(enumerate(row))):
            continue
        for column, cell in enumerate(row):
            if not cell[-1:].isdigit() or options.columns:
                width = sum(map(bool, row))
                if width >= best and role_of(renamed(cell, options) or "") in TIME_ROLES:
                    best, found = width, (i, column)
                    break
    return found


def _holds_readings(rows: Grid, time_column: int) -> bool:
    """Whether the first row heads readings, and not the details of an export."""
    header, *below = rows
    timed = [row for row in below if re.search(r"\d", "".join(row[time_column : time_column + 1]))]
    return len(timed) > 1 and (
        any(describe(cell).unit for cell in header[:50])
        or any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in timed[-1][:50])
        or len({row[time_column] for row in timed}) > 10
    )


def _header_of_dates(rows: Grid) -> tuple[int, int] | None:
    """The row of a table that has its times across the header: the last with dates, above others as wide."""
    dated = [i for i, row in enumerate(rows) if sum(map(is_date, row[:20])) > 1]
    if not dated or any(is_date(cell) for row in rows[dated[-1] + 1 :] for cell in row[:20]):
        return None
    header, *below = rows[dated[-1] :]
    dates = [i for i, cell in enumerate(header) if looks_like_date(cell)]
    numbered = any(re.fullmatch(r"-?\d[\d.,]*", row[dates[-1]]) for row in below if dates[-1] < len(row))
    first = next(i for i in range(len(header)) if header[i] or any("".join(row[i : i + 1]) for row in below))
    return (dated[-1], first) if numbered or len(dates) > 3 else None


def _header_by_data(rows: Grid) -> tuple[int, int] | None:
    """The row above the first dates, or the first that leaves its corner empty as pandas does above an index."""
    widest = max((sum(map(bool, row)) for row in rows), default=0)
    for i, row in enumerate(rows[:-1]):
        below = rows[i + 1]
        dates = [column for column, cell in enumerate(below[:50]) if looks_like_date(cell)]
        if any(map(looks_like_date, row[:50])) or sum(map(bool, row)) < max(widest - 1, 1) or not any(below[1:]):
            continue
        if dates and dates[0] < len(row):
            return i, dates[0]
        if not row[0] and below[0].isdecimal():
            return i, 0
    return None


def _is_data(row: list[str], time_column: int) -> bool:
    """Rows of units or sub-headings have no time, and no number but a meter's."""
    time = row[time_column] if time_column < len(row) else ""
    return bool(re.search(r"\d", time)) or any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in row)


def _header_blocks(rows: Grid, header: int, start: int, time_column: int) -> Iterator[tuple[Grid, int]]:
    """The rows that may make up the header, fewest first, each with the position of its top row."""
    below = [row for row in rows[header + 1 : start] if any(row)][:3]
    width = max(map(len, rows[header:start]))
    for top in range(header, max(header - 4, -1), -1):
        if not any(rows[top]):
            return
        block = [*rows[top : header + 1], *below]
        if len(block) > 1:
            yield [*(_merged(row, width, time_column) for row in block[:-1]), block[-1]], top
        yield block, top


def _merged(row: list[str], width: int, time_column: int) -> list[str]:
    """A row of merged cells, in which a name stands for the empty cells to its right."""
    filled = row + [""] * (width - len(row))
    for i in range(time_column + 2, width):
        filled[i] = filled[i] or filled[i - 1]
    return filled
