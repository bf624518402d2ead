"""Readings in delimited text, streamed through Arrow's parser."""

import codecs
import io
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...findings import Finding, refusal
from .. import limits
from ..tables.decoder import Columns, Decoder
from ..tables.labels import decoded
from ..tables.layout import Layout
from ..tracks import Options, Track, about
from .grids import HEAD_ROWS, Grid, check_repeated_header, find_table
from .separators import cells_of, is_spaced, separator_of, spaced_rows, unpadded

_BLOCK = 2**21
_SHARING = 16  # blocks to a dictionary of labels
_LABELS = pa.dictionary(pa.int32(), pa.string())
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Head(NamedTuple):
    """The first rows of a file."""

    rows: Grid
    lines: list[int]  # how many lines come before each row, and after the last
    separator: str
    encoding: str | None  # None: UTF-8, with Windows-1252 for bytes that are not
    padded: bool = False  # a run of spaces is one separator


class Extent(NamedTuple):
    size: int  # unpacked bytes
    lines: int


def extent(path: Path, limit: limits.Limit) -> Extent:
    """From a pass that keeps nothing, and ends at the `limit` on bytes or at too long a line."""
    size = lines = unended = 0
    with pa.input_stream(str(path)) as stream:
        while block := stream.read(_BLOCK):
            end = b"\n" if b"\n" in block else b"\r"
            count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(end)))
            limits.LINE_BYTES.check(unended + (block.find(end) if count else len(block)), path.name)
            unended = len(block) - 1 - block.rfind(end) + (0 if count else unended)
            size, lines = size + len(block), lines + count
            limit.check(size, f"{path.name}, as far as it was unpacked")
    return Extent(size, lines)


def read_head(path: Path, encoding: str | None, lines: int | None = HEAD_ROWS) -> Head:
    """The first `lines` rows, or all of them."""
    with pa.input_stream(str(path)) as stream:
        raw = stream.read(2**16)
        while (lines is None or max(raw.count(b"\n"), raw.count(b"\r")) <= lines) and (more := stream.read(len(raw))):
            raw += more
            if lines and len(raw) > 2 * limits.LINE_BYTES.most:
                break
        cut = bool(stream.read(1))
    encoding = _marked_encoding(raw) or encoding
    if encoding:
        texts = re.split(r"\r\n|\r|\n", raw.decode(encoding, errors="replace"))
    else:
        texts = [decoded(line) for line in raw.removeprefix(codecs.BOM_UTF8).splitlines()]
    texts = texts[: len(texts) - cut][:lines]
    if texts and re.search(r"[\x01-\x08\x0e-\x19]", texts[0]):
        raise ValueError("it is not text")
    starts = _row_starts(texts)
    texts = [" ".join(texts[start:stop]) for start, stop in pairwise(starts)]
    if is_spaced(texts[:HEAD_ROWS]):
        rows, padded = spaced_rows(texts)
        return Head(rows, starts, " ", encoding, padded)
    separator = separator_of(texts[:HEAD_ROWS])
    return Head([cells_of(text, separator) for text in texts], starts, separator, encoding)


def _row_starts(lines: list[str]) -> list[int]:
    """A quoted heading may span lines, as `"P<break>[kW]"` does. A quote that is never closed is just a letter."""
    odd = [i for i, line in enumerate(lines) if line.count('"') % 2]
    inside = {i for start, stop in zip(odd[::2], odd[1::2], strict=False) for i in range(start + 1, stop + 1)}
    return [i for i in range(len(lines) + 1) if i not in inside]


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:200:2].count(0), raw[1:200:2].count(0)
    if abs(even - odd) > len(raw[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_text(
    path: Path, lines: int, key: str | None, stem: str, options: Options, findings: list[Finding]
) -> list[Track]:
    head = read_head(path, options.encoding)
    if not any(map(any, head.rows)):
        return []
    layout, start = find_table(head.rows, path.name, key, (stem,), options)
    data = [row for row in head.rows[start:] if sum(map(bool, row)) > 1]
    if not data and len(head.rows) < HEAD_ROWS:
        return []
    width = Counter(map(len, data)).most_common(1)[0][0] if data else len(layout.names)
    overlong = [row for row in data if any(row[len(layout.names) :])]
    if width <= max(layout.used) or 2 * len(overlong) > len(data):
        raise refusal(
            "unreadable_file",
            f"{path.name}: the header has {len(layout.names)} fields and the rows below it have {width}. Give every "
            "column a name, and with decimal commas separate the fields by semicolons.",
        )
    limits.LOADED_VALUES.check((lines - head.lines[start]) * len(layout.used), path.name)
    decoder = Decoder(layout, options, None if head.separator == ";" else ".")
    with pa.input_stream(str(path)) as stream:
        text = _Utf8(stream, head.encoding, head.padded)
        tracks = decoder.tracks(_columns(_blocks(text, head.separator, head.lines[start], width, decoder), decoder))
    findings += decoder.findings()
    if text.recoded and not head.encoding and (odd := [t.source for t in tracks if not t.source.meter.isascii()]):
        message = (
            f"{path.name} is not UTF-8 and was read as Windows-1252. If these letters are wrong, state `encoding`."
        )
        findings.append(about("assumed_encoding", "info", message, odd))
    return tracks


def _blocks(
    text: "_Utf8", separator: str, start: int, width: int, decoder: Decoder
) -> Iterator[tuple[Any, np.ndarray]]:
    """Batches of the used columns as text, with the number of each row in the file."""
    from pyarrow import csv as arrow_csv

    ragged: list[int] = []
    left_out = 0  # lines

    def leave_out(row: Any) -> str:
        nonlocal left_out
        ragged.append(row.number)
        left_out += max(len(row.text.splitlines()), 1)
        if re.search(r"\d", row.text) and separator in row.text:
            decoder.skip(f"row(s) without the usual {width} fields", len(row.text.splitlines()), f"row {row.number}")
        return "skip"

    # Wide tables get blocks of many rows, or the cost per block and column would dominate.
    block = min(_BLOCK * width // 100, 4 * limits.LINE_BYTES.most)
    used = [str(i) for i in decoder.layout.used]
    reading = arrow_csv.ReadOptions(
        column_names=[str(i) for i in range(width)], skip_rows=start, use_threads=False, block_size=max(_BLOCK, block)
    )
    parsing = arrow_csv.ParseOptions(
        delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=leave_out
    )
    converting = arrow_csv.ConvertOptions(
        include_columns=used, column_types=dict.fromkeys(used, pa.string()), null_values=[""], strings_can_be_null=True
    )
    done = 0
    for batch in arrow_csv.open_csv(text, reading, parsing, converting):
        rows = start + 1 + done + np.arange(batch.num_rows)
        done += batch.num_rows
        rows += np.searchsorted(np.array(ragged) - np.arange(len(ragged)), rows, side="right")
        yield _without_headers(batch, rows, decoder.layout)
    if (swallowed := text.lines - start - done - left_out) > 0:
        decoder.skip("line(s) within quoted cells", swallowed, 'after a " that is not closed in its line')


def _without_headers(batch: Any, rows: np.ndarray, layout: Layout) -> tuple[Any, np.ndarray]:
    times = pc.utf8_trim(batch[str(layout.used[0])], ' "\ufeff')
    again = pc.equal(times, layout.names[layout.used[0]] or None).fill_null(False).to_numpy(zero_copy_only=False)
    for at in np.flatnonzero(again):
        check_repeated_header({i: batch[str(i)][at].as_py() for i in layout.used}, rows[at], layout)
    return (batch.filter(~again), rows[~again]) if again.any() else (batch, rows)


class _Utf8(io.RawIOBase):
    """A stream recoded to UTF-8. With no encoding given, bytes that are not UTF-8 are taken as Windows-1252."""

    def __init__(self, stream: Any, encoding: str | None, padded: bool) -> None:
        self._stream, self._padded, self._pending, self._tail = stream, padded, b"", b""
        self.recoded, self.lines = False, 0
        self._decoder = codecs.getincrementaldecoder(encoding)(errors="replace") if encoding else None

    def readable(self) -> bool:
        return True

    def read(self, size: int = _BLOCK) -> bytes:
        while len(self._pending) < size and ((raw := self._stream.read(_BLOCK // 2)) or self._tail):
            self._pending += self._recoded(raw)
        block, self._pending = self._pending[:size], self._pending[size:]
        self.lines += block.count(b"\n")
        return block

    def _recoded(self, raw: bytes) -> bytes:
        ended = not raw
        raw = self._decoder.decode(raw).encode() if self._decoder else raw
        cut = max(raw.rfind(b"\n"), raw.rfind(b"\r")) + 1 or (len(raw) if ended else 0)
        lines, self._tail = self._tail + raw[:cut], raw[cut:]
        text = lines if lines.isascii() else decoded(lines).encode()
        self.recoded |= len(text) != len(lines)
        return unpadded(text) if self._padded else text


def _columns(blocks: Iterator[tuple[Any, np.ndarray]], decoder: Decoder) -> Columns:
    """Whole columns in little memory: numbers as floats, and all else as categories."""
    numbers: dict[int, array[float]] = {i: array("d") for i in decoder.layout.numeric}
    labels: dict[int, list[Any]] = {i: [] for i in decoder.layout.used if i not in numbers}
    row_numbers = array("I")
    for count, (batch, rows) in enumerate(blocks, 1):
        index = pd.Index(rows)
        cells = {i: pd.Series(pd.arrays.ArrowExtensionArray(batch[str(i)]), index) for i in numbers}
        for i, values in decoder.numbers(cells).items():
            numbers[i].frombytes(values.tobytes())
        for i, chunks in labels.items():
            chunks.append(batch[str(i)].dictionary_encode())
            if not count % _SHARING:  # in a file ordered by meter, every block lists the same times again
                chunks[-_SHARING:] = pa.chunked_array(chunks[-_SHARING:]).unify_dictionaries().chunks
        row_numbers.frombytes(rows.astype(np.uintc).tobytes())
    index = pd.Index(np.asarray(row_numbers))
    columns = {i: pd.Series(pa.chunked_array(labels.pop(i), _LABELS).to_pandas().array, index) for i in list(labels)}
    pa.default_memory_pool().release_unused()
    return columns | {i: pd.Series(np.asarray(values), index, copy=False) for i, values in numbers.items()}
