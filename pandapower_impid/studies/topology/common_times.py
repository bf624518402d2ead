"""Readings on which nets can be compared."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...readings import MeterTable, Readings


class CommonTimes(Readings):
    """Readings that are brought to common times once, and not feeder by feeder.

    How far a feeder's readings are averaged depends on which meters it has, so two nets that share the meters out
    differently would otherwise be judged on different numbers.
    """

    def __init__(self, readings: Readings) -> None:
        self._readings = readings

    def __getattr__(self, name: str) -> Any:
        return getattr(self._readings, name)

    @cached_property
    def _whole(self) -> MeterTable:
        return self._readings.select(self.buses)

    def select(self, buses: Iterable[int], three_wire: bool = False) -> MeterTable:
        whole = self._whole
        columns = np.flatnonzero(np.isin(whole.bus, list(buses)))
        rows = np.flatnonzero(~(np.isnan(whole.p_mw[:, columns]) & np.isnan(whole.vm_pu[:, columns])).all(1))
        arrays: dict[str, Any] = {
            name: values[np.ix_(rows, columns)] if values.ndim == 2 else values[columns]
            for name, values in vars(whole).items()
            if isinstance(values, np.ndarray)
        }
        return replace(whole, time=whole.time[rows], meter=tuple(whole.meter[column] for column in columns), **arrays)
