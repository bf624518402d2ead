"""Readings regrouped by meter, for a file in which each feeder would cost a pass over the rows of the others."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...findings import Finding
from ...output import Scratch
from ..tracks import Source, Track
from .formats import opening


class Spool:
    """Tracks in a temporary file, from which those of one source can be fetched alone.

    The file holds the pieces as they came, and then a list of each source's pieces: kind, offset and length.
    """

    def __init__(self, tracks: Iterable[Track], path: Path) -> None:
        self._path = path
        self.scratch: Scratch | None = None  # the file's folder, which goes when nothing refers to it
        self._lists: dict[Source, tuple[int, int]] = {}  # offset and length
        kinds: dict[tuple[Any, ...], int] = {}
        pieces: dict[Source, list[tuple[int, int, int]]] = defaultdict(list)
        with path.open("wb") as file:
            for track in tracks:
                stated = tuple(track.timing.items()), track.negative_power_factor
                kind = track.phase, track.clock, track.time.dtype, tuple(track.values), *stated
                pieces[track.source].append((kinds.setdefault(kind, len(kinds)), file.tell(), len(track.time)))
                file.write(np.stack([track.time.view(np.float64), *track.values.values()]).tobytes())
            for source, own in pieces.items():
                self._lists[source] = file.tell(), len(own)
                file.write(np.array(own, np.int64).tobytes())
        self._kinds = list(kinds)

    @property
    def within_reach(self) -> bool:
        return self._path.is_file()

    def only(self, sources: Iterable[Source]) -> "Spool":
        part = copy.copy(self)
        part._lists = {source: self._lists[source] for source in sources if source in self._lists}
        return part

    def tracks(self, sources: Iterable[Source], findings: list[Finding]) -> list[Track]:
        """What was wrong with the rows has been told when they were regrouped."""
        with opening(self._path), self._path.open("rb") as file:
            return [track for source in sorted(self._lists.keys() & sources) for track in self._of(source, file)]

    def _of(self, source: Source, file: BinaryIO) -> Iterator[Track]:
        def read(offset: int, rows: int, columns: int) -> np.ndarray:
            file.seek(offset)
            return np.frombuffer(file.read(8 * rows * columns)).reshape(rows, columns)

        pieces = read(*self._lists[source], 3).view(np.int64)
        for kind in dict.fromkeys(pieces[:, 0].tolist()):
            phase, clock, dtype, channels, timing, negative = self._kinds[kind]
            own = pieces[pieces[:, 0] == kind].tolist()
            time, *values = np.hstack([read(offset, 1 + len(channels), size) for _, offset, size in own])
            by_channel = dict(zip(channels, values, strict=True))
            yield Track(source, phase, clock, time.view(dtype), by_channel, dict(timing), negative)
