"""Opening whatever the user hands in: frames, files and folders, alone, in a list or in a mapping."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ...findings import Finding, ImpidError, listing, refusal
from ...output import MANIFEST
from .. import limits
from ..series.statements import Statements
from ..tables.labels import text_of
from ..tracks import Options, Source, Track
from .errands import ahead
from .formats import format_of, opening
from .frames import read_frame
from .outputwriter import VARIABLE, is_output_folder, read_output_folder
from .parquet import ParquetTable
from .textfile import extent, read_text
from .workbook import read_workbook

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".gz", ".bz2", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".pq")
_LOGGED = re.compile(rf"res_bus(?:_3ph)?\.({VARIABLE.pattern})")
_Keyed = tuple[Path, str | None]  # a file, and its key in the user's mapping


@dataclass
class Input:
    """Everything read so far: tracks in memory, and Parquet files that are read on demand."""

    options: Options
    integer_labels: str  # what the integer column labels of a frame are
    meter_file: Path | None  # may lie in the folder of the readings
    tracks: list[Track] = field(default_factory=list)
    files: list[ParquetTable] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    @cached_property
    def sources(self) -> list[Source]:
        """Of use once all is `read`."""
        found = {track.source for track in self.tracks}.union(*(file.phases for file in self.files))
        return sorted(found, key=Source.order)

    def read(self, source: Any) -> None:
        """Read all of the source, and raise the causes of all that could not be read."""
        parts = list(self._parts(source, None))
        files = [(part, key) for part, key, _ in parts if isinstance(part, Path)]
        tables = self._surveyed_ahead(files)
        lines = _lines_of_texts([file[0] for file in files if file not in tables])
        errors: list[Finding] = []
        strangers = []
        for part, key, in_folder in parts:
            try:
                self._read_part(part, key, lines, tables)
            except ImpidError as error:
                if in_folder and error.findings[0].code == "no_table":
                    strangers.append(part.name)
                else:
                    errors += error.findings
            if len(errors) >= 20:
                break
        if errors:
            raise ImpidError(*errors)
        self.findings[:] = said_once(self.findings)
        if strangers:
            message = (
                f"Found no table with a time column in {listing('file', strangers)}. Move away what is no readings."
            )
            self.findings.append(Finding("no_table", "warning", message))

    def apply(self, statements: Statements) -> None:
        self.tracks = list(map(statements.applied, self.tracks))
        for file in self.files:
            file.statements = statements

    def _parts(self, source: Any, key: str | None) -> Iterator[tuple[Any, str | None, bool]]:
        """Each frame, file or OutputWriter folder, with its key and whether it was merely found in a folder."""
        if isinstance(source, pd.DataFrame):
            yield source, key, False
        elif isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
            with opening(path):
                found = self._contents(path) if path.is_dir() and not is_output_folder(path) else None
            yield from [(path, key, False)] if found is None else ((file, key, True) for file in found)
        elif isinstance(source, Mapping) and key is None and not hasattr(source, "std_types"):
            # An OutputWriter's `output` holds other tables beside those of the buses.
            logged = {match[1]: part for name, part in source.items() if (match := _LOGGED.fullmatch(str(name)))}
            for name, part in (logged or source).items():
                if part is not None:
                    yield from self._parts(part, text_of(name))
        elif isinstance(source, list | tuple | set | frozenset | Iterator):
            for part in sorted(source, key=str) if isinstance(source, set | frozenset) else source:
                yield from self._parts(part, key)
        else:
            raise refusal(
                "bad_option",
                f"Readings cannot be taken from this {type(source).__name__}. Pass a DataFrame, a path, a list of "
                "those, or a mapping such as {'p_mw': frame, 'vm_pu': frame}.",
            )

    def _contents(self, folder: Path) -> list[Path]:
        entries = list(islice(folder.rglob("*"), limits.FILES.most + 1))
        limits.FILES.check(len(entries), str(folder))
        results = {path.parent for path in entries if path.name == MANIFEST} - {folder}
        return sorted(
            path
            for path in entries
            if path.suffix.lower() in _SUFFIXES
            and not any(part.startswith((".", "~$", "_")) for part in path.relative_to(folder).parts)
            and (not results or results.isdisjoint(path.parents))
            and path.is_file()
            and (self.meter_file is None or path.resolve() != self.meter_file)
        )

    def _surveyed_ahead(self, files: list[_Keyed]) -> dict[_Keyed, ParquetTable | None]:
        """A file that cannot be read is reported when its turn comes."""
        tables = {}
        for path, key in files:
            with suppress(OSError):
                if format_of(path) == "parquet":
                    tables[path, key] = self._table(path, key)
        return dict(zip(tables, ahead(ParquetTable.surveyed, list(tables.values())), strict=True))

    def _table(self, path: Path, key: str | None) -> ParquetTable:
        return ParquetTable(path, (key, _stem(path)) if key else (_stem(path),), self.options)

    def _add(self, table: ParquetTable) -> None:
        table.ratios = self.options.ratios
        self.files.append(table)
        self.findings += table.findings
        self.options.met.update(table.options.met)
        for name, uses in table.options.uses.items():
            self.options.uses.setdefault(name, {}).update(uses)

    def _read_part(
        self, part: Any, key: str | None, lines: Mapping[Path, int], tables: Mapping[_Keyed, ParquetTable | None]
    ) -> None:
        if isinstance(part, pd.DataFrame):
            self.tracks += read_frame(part, key, self.integer_labels, self.options, self.findings)
            return
        with opening(part):
            if (part, key) in tables:
                self._add(tables[part, key] or self._table(part, key).surveyed())
            elif part.is_dir():
                self.tracks += read_output_folder(part, self.findings)
            elif format_of(part) == "workbook":
                self.tracks += read_workbook(part, key, _stem(part), self.options, self.findings)
            else:
                self.tracks += read_text(part, lines.get(part, 0), key, _stem(part), self.options, self.findings)


def _stem(path: Path) -> str:
    return text_of(Path(path.stem).stem if path.suffix.lower() in (".gz", ".bz2") else path.stem)


def _lines_of_texts(paths: list[Path]) -> dict[Path, int]:
    """All text is measured before any is kept. A file that cannot be read is reported when its turn comes."""
    lines, sizes = {}, {}
    for path in paths:
        with suppress(OSError):
            if format_of(path) == "text":
                sizes[path] = path.stat().st_size
    limits.TEXT_BYTES.check(total := sum(sizes.values()), "The text files")
    for path, stored in sizes.items():
        with suppress(OSError, pa.ArrowException):
            unpacked, lines[path] = extent(path, limits.TEXT_BYTES)
            limits.TEXT_BYTES.check(total := total + unpacked - stored, "The text files")
    return lines


def said_once(findings: list[Finding]) -> list[Finding]:
    """A folder may hold thousands of tables with the same columns."""
    tables = defaultdict(list)
    for finding in findings:
        table, colon, rest = finding.message.partition(": ")
        tables[replace(finding, message=colon + rest) if colon else finding].append(table if colon else "")
    return [
        replace(
            finding, message=names[0] + f" and {len(set(names)) - 1:,} more" * (len(set(names)) > 1) + finding.message
        )
        for finding, names in tables.items()
    ]
