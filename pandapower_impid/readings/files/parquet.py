"""Readings in Parquet, which stay on disk until a feeder's meters are asked for."""

import ast
import copy
import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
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
from ..tables.labels import loosely
from ..tables.layout import SOURCES, Heading, lay_out
from ..tracks import NO_PHASE, PAIRS, POWER_FACTOR, Channel, Options, P, Source, Track
from .formats import opening
from .frames import heading_of
from .packed import Packed
from .spool import Spool

_BATCH_ROWS = 2**18
_MOST_PASSES = 3  # over a file, by all feeders together; regrouping it costs about as much
_ROW_NUMBER = "\0row"


class ParquetTable:
    """One file. It is of use once it is `surveyed`, and reading from it changes nothing in it after that."""

    def __init__(self, path: Path, titles: tuple[str, ...], options: Options) -> None:
        self._named, self._path, self._state, self._titles = path, path.resolve(), _state(path), titles
        # What the options gather of the other files stays behind when this one goes to a worker
        self.options = replace(options, ratios={}, uses={}, met=set())
        self.ratios: dict[str, dict[str, float]] = {}  # as in `Options`
        self.statements = Statements()
        self.findings: list[Finding] = []  # of the survey
        self.phases: dict[Source, frozenset[int]] = {}
        self.channels: set[Channel] = set()
        self._groups: dict[Source, frozenset[int]] = {}
        self._cells: dict[Source, tuple[tuple[Any, ...], ...]] = {}  # its spellings in the ID columns

    def surveyed(self) -> "ParquetTable":
        """Reads only the columns that say whose readings each row group holds, and those of text."""
        self._check_unchanged()
        with opening(self._named), self._open() as file:
            limits.PARQUET_ROWS.check(file.metadata.num_rows, self._named.name)
            schema = file.schema_arrow
            folders = (part.partition("=") for part in self._named.parent.parts if "=" in part)
            self._constants = {key: unquote(value) for key, _, value in folders if key not in schema.names}
            self._names = [*schema.names, *self._constants, _ROW_NUMBER]
            pandas = schema.pandas_metadata or {}
            self._steps = next((i for i in pandas.get("index_columns", ()) if isinstance(i, dict)), {})
            self._packed = Packed(Decoder(lay_out(self._heading(schema, self._titles), self.options), self.options))
            self._ids = [i for role, i in self._decoder.layout.keys.items() if role in SOURCES]
            self._sizes = {g: file.metadata.row_group(g).num_rows for g in range(file.num_row_groups)}
            self._batch_rows = _BATCH_ROWS
            self._survey(file)
        if self._ids:  # so that a file in the order of time comes in pieces of some length
            self._batch_rows = max(_BATCH_ROWS, 100 * len(self._cells))
        self.findings = self._decoder.findings()
        return self

    def only(self, sources: Iterable[Source]) -> "ParquetTable":
        """The table without what concerns other sources."""
        part, own = copy.copy(self), [source for source in sources if source in self._groups]
        part._groups, part._cells = {s: self._groups[s] for s in own}, {s: self._cells[s] for s in own}
        part.phases, part.channels, part._sizes, part.findings = {}, set(), {}, []
        part.statements = replace(self.statements, timing=_among(self.statements.timing, own))
        if self.ratios:
            part.ratios = _among(self.ratios, (name for s in own for name in (s.meter, loosely(s.meter))))
        return part

    @property
    def _decoder(self) -> Decoder:
        return self._packed.value

    def _open(self) -> Any:
        from pyarrow import parquet

        metadata, _ = _footer(self._path, self._state)
        return parquet.ParquetFile(self._path, metadata=metadata, buffer_size=2**16, pre_buffer=False)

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
        """Note the sources in each row group, and settle on all rows at once how to read dates, flags and decimals."""
        layout = self._decoder.layout
        texts = {i for i, kind in enumerate(file.schema_arrow.types) if "string" in str(kind)}
        groups: dict[tuple[Any, ...], set[int]] = defaultdict(set)
        time = [i for i in layout.time.columns if len(layout.time.columns) > 1 or i in texts]
        written = [i for i in layout.numeric if i in texts]
        dates: set[tuple[Any, ...]] = set()
        flags: dict[int, Counter[Any]] = {i: Counter() for i in layout.flags}
        for group in range(file.num_row_groups):
            for batch in self._batches(file, [group], [*layout.keys.values(), *time, *flags, *written]):
                for key in _distinct(batch, list(layout.keys.values())):
                    groups[key].add(group)
                self._decoder.learn_decimals({i: batch[str(i)].to_pandas() for i in written})
                dates.update(_distinct(batch, time))
                for i, counts in flags.items():
                    counts.update({c["values"]: c["counts"] for c in batch[str(i)].value_counts().to_pylist()})
        if time and dates:
            self._decoder.calendar.read([pd.Series(cells) for cells in zip(*dates, strict=True)])
        for i, counts in flags.items():
            self._decoder.flags.learn(i, counts)
        self._note_sources(groups)

    def _note_sources(self, groups: dict[tuple[Any, ...], set[int]]) -> None:
        """From the row groups in which each combination of keys occurs."""
        layout = self._decoder.layout
        phases, places, cells = (defaultdict[Source, set[Any]](set) for _ in range(3))
        roles = [dict(zip(layout.keys, key, strict=True)) for key in groups]
        for (key, held), slots in zip(groups.items(), self._decoder.slots(roles), strict=True):
            if slots is None:
                self._decoder.skip("run(s) of rows with no bus or meter", len(held), f"in row group {min(held)}")
            for source, phase, entry in slots or ():
                # Line-to-line voltages alone do not call for a fit by phase.
                phases[source].add(NO_PHASE if phase in PAIRS and entry.channel.group == "v" else phase)
                self.channels.add(entry.channel)
                places[source] |= held
                cells[source].add(key[: len(self._ids)])
        alike: dict[frozenset[int], frozenset[int]] = {}  # most sources share these, which saves memory
        for table, found in ((self.phases, phases), (self._groups, places)):
            table |= {source: alike.setdefault(own := frozenset(numbers), own) for source, numbers in found.items()}
        self._cells = {source: tuple(own) for source, own in cells.items()}
        if POWER_FACTOR in self.channels:
            self.channels.add(P)  # it may be computed

    def _batches(self, file: Any, groups: list[int], columns: list[int]) -> Iterator[Any]:
        """Tables of these columns, named by position, and of the row numbers."""
        names = {str(i): self._names[i] for i in columns}
        stored = [name for name in names.values() if name not in self._constants and name != _ROW_NUMBER]
        _, starts = _footer(self._path, self._state)
        for group in groups:
            start = starts[group]
            for batch in file.iter_batches(self._batch_rows, [group], stored, use_threads=False):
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
        with opening(self._path):
            tracks = list(self._scan(wanted, findings))
        pa.default_memory_pool().release_unused()
        return tracks

    def is_scattered(self, feeder_of: Mapping[Source, int]) -> bool:
        """Whether the feeders would read each other's rows over and over, as in a file that is ordered by time."""
        visits: dict[int | None, set[int]] = defaultdict(set)
        for feeder, groups in {(feeder_of.get(source), groups) for source, groups in self._groups.items()}:
            visits[feeder] |= groups
        rows = sum(self._sizes[group] for feeder, groups in visits.items() if feeder is not None for group in groups)
        return bool(self._ids) and rows > max(_MOST_PASSES * sum(self._sizes.values()), _BATCH_ROWS)

    def regrouped(self, path: Path) -> tuple[Spool, list[Finding]]:
        findings: list[Finding] = []
        with opening(self._path):
            return Spool(self._scan(self._groups.keys(), findings), path), findings

    def _scan(self, wanted: Set[Source], findings: list[Finding]) -> Iterator[Track]:
        self._check_unchanged()
        decoder, layout = self._decoder.fork(self.ratios), self._decoder.layout
        unwanted = {entry.column for entry in layout.fields if entry.source and entry.source not in wanted}
        groups = sorted(set().union(*{self._groups[source] for source in wanted}))
        spellings = list(zip(*(cells for source in wanted for cells in self._cells[source]), strict=True))
        with self._open() as file:
            for batch in self._batches(file, groups, [i for i in layout.used if i not in unwanted]):
                for i, cells in zip(self._ids, spellings, strict=True):
                    if not pa.types.is_null(kind := batch[str(i)].type):
                        batch = batch.filter(pc.is_in(batch[str(i)], pa.array(cells, kind)))
                yield from (self.statements.applied(t) for t in decoder.tracks(_series(batch)) if t.source in wanted)
        findings += decoder.findings()

    @property
    def within_reach(self) -> bool:
        """Whether this process sees the file as it was when it was opened."""
        try:
            return _state(self._path) == self._state and os.access(self._path, os.R_OK)
        except OSError:
            return False

    def _check_unchanged(self) -> None:
        if not self.within_reach:
            message = f"{self._path.name} was changed or removed after it was opened. Read the measurements again."
            raise refusal("unreadable_file", message)

    def digest(self) -> bytes:
        """A hash of the file and of the use of its columns."""
        self._check_unchanged()
        layout = self._decoder.layout
        with self._path.open("rb") as file:
            content = hashlib.file_digest(file, "sha256")
        content.update(repr((layout.time, layout.keys, layout.fields, self._constants)).encode())
        return content.digest()


@lru_cache(maxsize=16)
def _footer(path: Path, state: tuple[int, int]) -> tuple[Any, list[int]]:
    """A file's metadata, and the first row of each group. In a large file it takes longer to read than a feeder."""
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    return metadata, [0, *accumulate(metadata.row_group(g).num_rows for g in range(metadata.num_row_groups))]


def _among(table: Mapping[Any, Any], keys: Iterable[Any]) -> dict[Any, Any]:
    return {key: table[key] for key in keys if key in table}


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
