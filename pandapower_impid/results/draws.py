"""A result's joint samples. They come in a block for each feeder, which may stay on disk until it is needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints

OHM_COLUMNS = ("r_ohm", "x_ohm", "r0_ohm", "x0_ohm")
SKETCH_WIDTH = 4096  # folding into k columns errs by at most sqrt(2 / k), or 2 %, in a squared distance


@dataclass(frozen=True)
class Block:
    """Samples of L lines. Types count along `Result.type_probabilities.columns`."""

    lines: Ints  # (L,) index in net.line
    types: Ints  # (samples, L) int16, NO_TYPE outside the library
    ohm: Floats  # (samples, L, D)

    def read(self) -> "Block":
        return self


class Readable(Protocol):
    def read(self) -> Block:
        """Raises `ImpidError` if the samples are lost."""


@dataclass(frozen=True)
class Draws:
    """The E lines that have an estimate, feeder by feeder."""

    lines: Ints  # (E,) index in net.line
    block: Ints  # (E,) ascending: the position in `blocks` of the line's feeder
    best_types: Ints  # (E,)
    length_std: Floats  # (E,)
    connection_ohm: Floats  # (E,) as fitted at the far end of each line; samples include it, `Result.lines` does not
    count: int  # of samples
    parts: int  # D; the zero sequence is NaN for a line of three wires among others of four
    blocks: tuple[Readable, ...]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy must outlive the files."""
        return vars(self) | {"blocks": tuple(block.read() for block in self.blocks)}

    @cached_property
    def columns(self) -> pd.Index:
        return pd.Index(self.lines)

    def of_feeder(self, number: int) -> tuple[slice, Block]:
        """Its place among the E lines, and its samples with all D parts."""
        block, own = self.blocks[number].read(), slice(*np.searchsorted(self.block, (number, number + 1)))
        if missing := self.parts - block.ohm.shape[2]:
            ohm = np.pad(block.ohm, [(0, 0), (0, 0), (0, missing)], constant_values=np.nan)
            block = Block(block.lines, block.types, ohm)
        return own, block

    def each(self) -> Iterator[tuple[slice, Block]]:
        return map(self.of_feeder, range(len(self.blocks)))

    def take(self, lines: Ints, rows: Ints | slice = slice(None)) -> Block:
        """Some samples of some lines. Only the feeders of these are read, one at a time."""
        columns, count = self.columns.get_indexer(lines), len(np.arange(self.count)[rows])
        types, ohm = np.empty((count, len(lines)), np.int16), np.empty((count, len(lines), self.parts))
        for number, at in pd.Series(columns).groupby(self.block[columns]).indices.items():
            own, block = self.of_feeder(number)
            within = columns[at] - own.start
            types[:, at], ohm[:, at] = block.types[rows][:, within], block.ohm[rows][:, within]
        return Block(lines, types, ohm)

    def points(self, ohm_of: Callable[[slice, Block], Floats] = lambda _, block: block.ohm) -> Floats:
        """(samples, at most SKETCH_WIDTH) the samples as points, to tell how far apart they are.

        Further values are added to the first ones with random signs (a count sketch), which keeps distances on average.
        """
        width = min(len(self.lines) * self.parts, SKETCH_WIDTH)
        points, rng = np.zeros((self.count, width)), np.random.default_rng(0)
        for own, block in self.each():
            values = np.nan_to_num(ohm_of(own, block)).reshape(self.count, -1)
            place = own.start * self.parts + np.arange(values.shape[1])
            values *= np.where(place < width, 1, rng.choice((-1, 1), len(place)))
            for start in range(0, len(place), width):
                points[:, place[start : start + width] % width] += values[:, start : start + width]
        return points

    def fitted(self, lines: pd.DataFrame) -> Floats:
        """(E, D) the impedances in `Result.lines` with the connections, as the customers see them."""
        ohm = lines.loc[self.lines, list(OHM_COLUMNS[: self.parts])].to_numpy(float, copy=True)
        ohm[:, ::2] += self.connection_ohm[:, None]
        return ohm
