"""Readings in Parquet, which stay on disk until a feeder's meters are asked for."""

import ast
import hashlib
import tempfile
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterator, Set
from pathlib import Path
from threading import Lock
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...findings import Finding, refusal
from .. import limits
from ..series.statements import Statements
from ..tables.decoder import Columns, Decoder
from ..tables.layout import SOURCES, Heading, lay_out
from ..tracks import NO_PHASE, PAIRS, POWER_FACTOR, Channel, Options, P, Source, Track
from .formats import opening
from .frames import heading_of

_BATCH_ROWS = 2**18
_PASSES_BEFORE_SPOOLING = 2
_ROW_NUMBER = "\0row"
_READING = Lock()  # a file's decoder and spool keep state


class ParquetTable:
    """One file. Opening it reads only the columns that say whose readings each row group holds."""

    def __init__(self, path: Path, titles: tuple[str, ...], options: Options, findings: list[Finding]) -> None:
        self._path, self._state = path.resolve(), _state(path)
        self.statements = Statements()
        self._spool: _Spool | None = None
        self._wasted = 0  # rows that were decoded only to be filtered out
        self.phases: dict[Source, set[int]] = defaultdict(set)
        self.channels: set[Channel] = set()
        self._groups: dict[Source, set[int]] = defaultdict(set)
        self._cells: dict[Source, set[tuple[Any, ...]]] = defaultdict(set)  # its spellings in the ID columns
        with self._open() as file:
            self._rows = file.metadata.num_rows
            limits.PARQUET_ROWS.check(self._rows, path.name)
            stored = file.schema_arrow.names
            folders = (part.partition("=") for part in path.parent.parts if "=" in part)
            self._constants = {key: unquote(value) for key, _, value in folders if key not in stored}
            self._names = [*stored, *self._constants, _ROW_NUMBER]
            pandas = file.schema_arrow.pandas_metadata or {}
            self._steps = next((i for i in pandas.get("index_columns", ()) if isinstance(i, dict)), {})
            self._decoder = Decoder(lay_out(self._heading(file.schema_arrow, titles), options), options)
            self._ids = [i for role, i in self._decoder.layout.keys.items() if role in SOURCES]
            self._survey(file)
        findings += self._decoder.findings()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_spool": None}

    def _open(self) -> Any:
        from pyarrow import parquet

        return parquet.ParquetFile(self._path, buffer_size=2**16, pre_buffer=False)

    def _heading(self, schema: Any, titles: tuple[str, ...]) -> Heading:
        pandas = schema.pandas_metadata or {}
        levels = pandas.get("column_indexes", ())
        labels = [ast.literal_eval(name) if len(levels) > 1 and name[:1] == "(" else name for name in self._names[:-1]]
        indexes = [self._names.index(name) for name in pandas.get("index_columns", ()) if name in self._names]
        columns = [*map(heading_of, labels), heading_of(self._steps.get("name"))]
        index = indexes[0] if indexes else len(columns) - 1
        counts_rows = not indexes or pa.types.is_integer(schema.types[index])
        names = heading_of(tuple(level["name"] for level in levels))
        return Heading(self._path.name, columns, titles, names, index, counts_rows)

    def _survey(self, file: Any) -> None:
        """Note the sources in each row group, and settle on all rows at once how to read their dates and flags."""
        layout = self._decoder.layout
        groups: dict[tuple[Any, ...], set[int]] = defaultdict(set)
        time = [i for i in layout.time.columns if len(layout.time.columns) > 1 or self._is_text(file, i)]
        dates: set[tuple[Any, ...]] = set()
        flags: dict[int, Counter[Any]] = {i: Counter() for i in layout.flags}
        for group in range(file.num_row_groups):
            for batch in self._batches(file, [group], [*layout.keys.values(), *time, *flags]):
                for key in _distinct(batch, list(layout.keys.values())):
                    groups[key].add(group)
                dates.update(_distinct(batch, time))
                for i, counts in flags.items():
                    counts.update({c["values"]: c["counts"] for c in batch[str(i)].value_counts().to_pylist()})
        if time and dates:
            self._decoder.calendar.read([pd.Series(cells) for cells in zip(*dates, strict=True)])
        for i, counts in flags.items():
            self._decoder.flags.learn(i, counts)
        roles = [dict(zip(layout.keys, key, strict=True)) for key in groups]
        for (key, held), slots in zip(groups.items(), self._decoder.slots(roles), strict=True):
            if slots is None:
                self._decoder.skip("run(s) of rows with no bus or meter", len(held), f"in row group {min(held)}")
            for source, phase, entry in slots or ():
                # Line-to-line voltages alone do not call for a fit by phase.
                self.phases[source].add(NO_PHASE if phase in PAIRS and entry.channel.group == "v" else phase)
                self.channels.add(entry.channel)
                self._groups[source] |= held
                self._cells[source].add(key[: len(self._ids)])
        if POWER_FACTOR in self.channels:
            self.channels.add(P)  # it may be computed

    def _is_text(self, file: Any, column: int) -> bool:
        schema = file.schema_arrow
        return column < len(schema) and "string" in str(schema.types[column])

    def _batches(self, file: Any, groups: list[int], columns: list[int]) -> Iterator[Any]:
        """Tables of these columns, named by position, and of the row numbers."""
        names = {str(i): self._names[i] for i in columns}
        stored = [name for name in names.values() if name not in self._constants and name != _ROW_NUMBER]
        starts = np.cumsum([0] + [file.metadata.row_group(g).num_rows for g in range(max(groups, default=0))])
        size = max(_BATCH_ROWS, 100 * len(self._cells)) if self._ids else _BATCH_ROWS
        for group in groups:
            start = starts[group]
            for batch in file.iter_batches(size, [group], stored, use_threads=False):
                rows = np.arange(start, start + batch.num_rows)
                start += batch.num_rows
                yield pa.table({i: self._column(batch, name, rows) for i, name in names.items()} | {"row": rows})

    def _column(self, batch: Any, name: str, rows: np.ndarray) -> Any:
        if name == _ROW_NUMBER:
            return self._steps.get("start", 0) + self._steps.get("step", 1) * rows
        if name in self._constants:
            value = self._constants[name]
            return pa.repeat("" if value == "__HIVE_DEFAULT_PARTITION__" else value, len(rows))
        column = batch[name]
        return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column

    def tracks(self, sources: Set[Source], findings: list[Finding]) -> list[Track]:
        """The readings of these sources."""
        wanted = {source for source in sources if source in self._groups}
        if not wanted:
            return []
        self._check_unchanged()
        with _READING, opening(self._path):
            # In a file ordered by time each feeder costs a pass over all of it, so regroup it by meter, once.
            if self._spool is None and self._wasted > max(_PASSES_BEFORE_SPOOLING * self._rows, _BATCH_ROWS):
                self._spool = _Spool(self._scan(self._groups.keys()))
            tracks = list(self._spool.tracks(wanted) if self._spool else self._scan(wanted))
            findings += self._decoder.findings()
        pa.default_memory_pool().release_unused()
        return list(map(self.statements.applied, tracks))

    def _scan(self, wanted: Set[Source]) -> Iterator[Track]:
        layout = self._decoder.layout
        unwanted = {entry.column for entry in layout.fields if entry.source and entry.source not in wanted}
        groups = sorted(set().union(*(self._groups[source] for source in wanted)))
        spellings = list(zip(*(cells for source in wanted for cells in self._cells[source]), strict=True))
        with self._open() as file:
            for batch in self._batches(file, groups, [i for i in layout.used if i not in unwanted]):
                self._wasted += batch.num_rows
                for i, cells in zip(self._ids, spellings, strict=True):
                    if not pa.types.is_null(kind := batch[str(i)].type):
                        batch = batch.filter(pc.is_in(batch[str(i)], pa.array(cells, kind)))
                self._wasted -= batch.num_rows
                yield from (track for track in self._decoder.tracks(_series(batch)) if track.source in wanted)

    def _check_unchanged(self) -> None:
        if not self._path.exists() or _state(self._path) != self._state:
            message = f"{self._path.name} was changed or removed after it was opened. Read the measurements again."
            raise refusal("unreadable_file", message)

    def digest(self) -> bytes:
        """A hash of the file and of the way it is read."""
        self._check_unchanged()
        layout = self._decoder.layout
        with self._path.open("rb") as file:
            content = hashlib.file_digest(file, "sha256")
        content.update(repr((layout.time, layout.keys, layout.fields, self._constants, self.statements)).encode())
        return content.digest()


def _distinct(batch: Any, columns: list[int]) -> list[tuple[Any, ...]]:
    """The combinations of cells that occur in these columns."""
    if not columns:
        return [()]
    names = [str(i) for i in columns]
    distinct = batch.select(names).group_by(names, use_threads=False).aggregate([])
    return list(zip(*distinct.to_pydict().values(), strict=True))


def _state(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _series(batch: Any) -> Columns:
    """Integers stay exact beside empty cells, as long meter IDs need."""
    index = pd.Index(batch["row"].to_numpy())
    return {
        int(name): batch[name].to_pandas(integer_object_nulls=True).set_axis(index)
        for name in batch.column_names
        if name != "row"
    }


class _Spool:
    """Tracks in a temporary file, from which those of one source can be fetched alone."""

    def __init__(self, tracks: Iterator[Track]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the spool)
        weakref.finalize(self, self._file.close)
        # Per source and kind of track: the offset and length of each piece.
        self._pieces: dict[Source, dict[tuple[Any, ...], list[tuple[int, int]]]] = defaultdict(dict)
        for track in tracks:
            kind = track.phase, track.clock, track.time.dtype, tuple(track.values), tuple(track.timing.items())
            self._pieces[track.source].setdefault(kind, []).append((self._file.tell(), len(track.time)))
            self._file.write(np.stack([track.time.view(np.float64), *track.values.values()]).tobytes())

    def tracks(self, sources: Set[Source]) -> Iterator[Track]:
        for source in sources:
            for (phase, clock, dtype, channels, timing), pieces in self._pieces[source].items():
                time, *values = np.hstack([self._read(offset, 1 + len(channels), size) for offset, size in pieces])
                yield Track(
                    source, phase, clock, time.view(dtype), dict(zip(channels, values, strict=True)), dict(timing)
                )

    def _read(self, offset: int, rows: int, size: int) -> np.ndarray:
        self._file.seek(offset)
        return np.frombuffer(self._file.read(8 * rows * size)).reshape(rows, size)
