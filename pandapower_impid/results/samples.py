"""A result's joint samples, as tables and as nets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import overload

import numpy as np
import pandas as pd

from ..adapters.writeback import Writer
from ..core.arrays import NO_TYPE, Floats, Ints
from ..tables import Net
from .draws import OHM_COLUMNS, Block, Draws


@dataclass(frozen=True, repr=False, eq=False)
class Samples:
    """Tables of samples by lines; NaN for a line without an estimate."""

    _draws: Draws
    _lines: pd.Index

    @cached_property
    def r_ohm(self) -> pd.DataFrame:
        return self._table(0)

    @cached_property
    def x_ohm(self) -> pd.DataFrame:
        return self._table(1)

    @cached_property
    def r0_ohm(self) -> pd.DataFrame:
        return self._table(2)

    @cached_property
    def x0_ohm(self) -> pd.DataFrame:
        return self._table(3)

    def __repr__(self) -> str:
        draws = self._draws
        return f"{draws.count} samples of {', '.join(OHM_COLUMNS[: draws.parts])} for {len(draws.lines)} lines"

    def _table(self, part: int) -> pd.DataFrame:
        if part >= self._draws.parts:
            raise AttributeError(f"there are samples of {OHM_COLUMNS[part]} only for readings by phase")
        table = np.full((self._draws.count, len(self._lines)), np.nan)
        for _, block in self._draws.each():
            table[:, self._lines.get_indexer(block.lines)] = block.ohm[..., part]
        return pd.DataFrame(table, columns=self._lines).rename_axis("sample")


class SolutionNets(Sequence[Net]):
    """Alternative nets, each built when it is asked for.

    `weights` holds the share of the samples that each net stands for; a net carries its own as `net.weight`.
    Where lengths are uncertain, a net has the lengths of its sample too, so that it reproduces the readings.
    """

    def __init__(self, writer: Writer, draws: Draws, rows: Ints, weights: Floats) -> None:
        self.weights = weights
        self._writer, self._draws, self._rows = writer, draws, rows

    @cached_property
    def _chosen(self) -> Block:
        return self._draws.take(self._draws.lines, self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, at: int) -> Net: ...

    @overload
    def __getitem__(self, at: slice) -> SolutionNets: ...

    def __getitem__(self, at: int | slice) -> Net:
        if isinstance(at, slice):
            return SolutionNets(self._writer, self._draws, self._rows[at], self.weights[at])
        draws, types, ohm = self._draws, self._chosen.types[at], self._chosen.ohm[at]
        nominal = self._writer.type_ohm(draws.lines, types)[:, :2]
        stretch = (ohm[:, :2] * nominal).sum(1) / (nominal**2).sum(1)
        stretch[(types == NO_TYPE) | ((draws.length_std == 0) & (draws.connection_ohm == 0))] = 1
        net = self._writer.with_types(draws.lines, types, ohm, stretch)
        net["weight"] = float(self.weights[at])
        return net

    def __repr__(self) -> str:
        return f"{len(self)} solution net{'s' * (len(self) != 1)} with weights {np.round(self.weights, 3).tolist()}"
