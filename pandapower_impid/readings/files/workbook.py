"""Readings in spreadsheets."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ...findings import Finding, ImpidError, listing, refusal
from .. import limits
from ..tables.decoder import Decoder
from ..tables.headers import describe
from ..tables.labels import meter_id, text_of
from ..tables.layout import Layout
from ..tracks import Options, Track
from .grids import HEAD_ROWS, check_repeated_header, find_table


def sheets(path: Path, only: str | None = None) -> Iterator[tuple[str, list[list[Any]]]]:
    """The name and cells of each visible sheet, or of the one asked for."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    _check_size(path)
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            if only is not None and only not in book.sheet_names:
                known = listing("sheet", map(repr, book.sheet_names))
                raise refusal("bad_option", f"{path.name} has no sheet {only!r}. Choose from its {known}.")
            for sheet in book.sheets_metadata:
                shown = sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
                if sheet.name == only or (only is None and shown):
                    yield sheet.name, book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise ValueError(str(error)) from error


def _check_size(path: Path) -> None:
    """The parser holds the whole rectangle of a sheet, however few of its cells are filled."""
    if not zipfile.is_zipfile(path):
        limits.WORKBOOK_BYTES.check(path.stat().st_size, path.name)
        return
    with zipfile.ZipFile(path) as archive:
        limits.WORKBOOK_BYTES.check(sum(entry.file_size for entry in archive.infolist()), path.name)
        if not {"[Content_Types].xml", "xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise refusal("unreadable_file", f"{path.name} is a zip archive. Unpack it, and name the folder.")
        for name in archive.namelist():
            if name == "content.xml" or "worksheets/" in name:
                with archive.open(name) as part:
                    for cells in (_ods_rectangles if name == "content.xml" else _xlsx_rectangles)(part):
                        limits.SHEET_CELLS.check(cells, path.name)


def _xlsx_rectangles(sheet: IO[bytes]) -> Iterator[int]:
    """The cells spanned so far, from their addresses: the size that a sheet states may be missing or wrong."""
    width, block = 0, b""
    while more := sheet.read(2**20):
        block = block[-20:] + more  # longer than any address
        if cells := re.findall(rb' r="([A-Z]{1,3})(\d{1,7})"', block):
            for column in {column for column, _ in cells}:
                width = max(width, sum((letter - 64) * 26**place for place, letter in enumerate(reversed(column))))
            yield width * int(cells[-1][1])


def _ods_rectangles(content: IO[bytes]) -> Iterator[int]:
    """Likewise, from the counts of repeats. Empty rows and cells count only before a value."""
    rows = column = width = 0
    block = b""
    while more := content.read(2**20):
        whole, _, block = (block + more).rpartition(b">")
        for tag, attributes in re.findall(rb"<table:(?:covered-)?table(-row|-cell|)(?![\w-])([^>]*)", whole):
            count = int(repeated[1]) if (repeated := re.search(rb'-repeated="(\d+)"', attributes)) else 1
            if tag == b"-cell":
                column += count
                if b"value-type" in attributes:
                    yield rows * (width := max(width, column))
            else:
                rows, column, width = (rows + count, 0, width) if tag else (0, 0, 0)
        block = block[-(2**20) :]


def read_workbook(path: Path, key: str | None, stem: str, options: Options, findings: list[Finding]) -> list[Track]:
    """All sheets that hold a table of readings."""
    filled = [(sheet, rows) for sheet, rows in sheets(path, options.sheet) if rows]
    if {"bus", "dtypes"} <= {sheet for sheet, _ in filled}:
        raise refusal("no_table", f"{path.name} is a pandapower net, and holds no readings.")
    tracks: list[Track] = []
    passed_over: list[Finding] = []
    for sheet, rows in filled:
        # One sheet among several may be named after its meter, as a lone file is.
        named = (sheet, stem) if len(filled) > 1 or describe(sheet).unit else (stem, sheet)
        head = [[text_of(cell) for cell in row] for row in rows[:HEAD_ROWS]]
        try:
            layout, start = find_table(head, f"{path.name}, sheet {sheet!r}", key, named, options)
        except ImpidError as error:
            if error.findings[0].code != "no_table":
                raise
            passed_over += error.findings
            continue
        _check_header_ids(rows[:start])
        data = dict(_without_headers(rows, start, layout))
        index = pd.Index(list(data))
        decoder = Decoder(layout, options)
        tracks += decoder.tracks({i: _column([row[i] for row in data.values()], index) for i in layout.used})
        findings += decoder.findings()
    if passed_over and len(passed_over) == len(filled):
        raise ImpidError(*passed_over)
    return tracks


def _without_headers(rows: list[list[Any]], start: int, layout: Layout) -> Iterator[tuple[int, list[Any]]]:
    """The rows of data, each with its number."""
    at = layout.used[0]
    for number, row in enumerate(rows[start:], start + 1):
        if isinstance(row[at], str) and row[at] and text_of(row[at]) == layout.names[at]:
            check_repeated_header({i: row[i] for i in layout.used}, number, layout)
        else:
            yield number, row


def _check_header_ids(rows: list[list[Any]]) -> None:
    for row in rows:
        for cell in row:
            meter_id(cell)


def _column(cells: list[Any], index: pd.Index) -> pd.Series:
    return pd.Series([None if cell == "" else cell for cell in cells], index, dtype=object).infer_objects()
