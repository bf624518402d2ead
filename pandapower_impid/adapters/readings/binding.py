"""Readings in long or wide frames, tied to the buses of a net."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...findings import Finding, ImpidError, listing, refusal

QUANTITIES = ("p_mw", "q_mvar", "vm_pu")


@dataclass(frozen=True)
class MeterTable:
    """T snapshots by C columns, one per meter and phase. NaN is no reading; consumption is positive."""

    time: pd.Index  # (T,)
    bus: np.ndarray  # (C,) int64
    meter: tuple[str, ...]  # (C,)
    phase: np.ndarray  # (C,) int8: 0, 1, 2, or -1 for none
    p_mw: np.ndarray  # (T, C)
    q_mvar: np.ndarray  # (T, C)
    vm_pu: np.ndarray  # (T, C)
    findings: tuple[Finding, ...] = ()


class Measurements:
    """Meter readings, not yet tied to a net."""

    findings: tuple[Finding, ...] = ()

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def to_frame(self) -> pd.DataFrame:
        return self._frame


def read_measurements(source: Any) -> Measurements:
    """Take a long frame or a mapping of wide frames."""
    if isinstance(source, Mapping):
        stacked = {name: wide.stack(future_stack=True) for name, wide in source.items()}
        source = pd.DataFrame(stacked).rename_axis(["time", "bus"]).reset_index()
    return Measurements(source)


class Readings:
    """Readings tied to the buses of a net."""

    def __init__(self, frame: pd.DataFrame, findings: tuple[Finding, ...]) -> None:
        self._frame, self.findings = frame, findings
        self.phased = bool((frame.phase >= 0).any())
        self.buses = np.unique(frame.bus.to_numpy(np.int64))

    def select(self, buses: Iterable[int]) -> MeterTable:
        rows = self._frame[self._frame.bus.isin(list(buses))]
        at, time = pd.factorize(rows.time, sort=True)
        column, keys = pd.factorize(rows.bus.to_numpy() * 4 + rows.phase.to_numpy() + 1, sort=True)
        p, q, v = np.full((3, len(time), len(keys)), np.nan)
        for table, name in zip((p, q, v), QUANTITIES, strict=True):
            table[at, column] = rows.get(name, np.nan)
        p[v == 0] = q[v == 0] = v[v == 0] = np.nan
        return MeterTable(pd.Index(time), keys // 4, ("",) * len(keys), (keys % 4 - 1).astype(np.int8), p, q, v)

    def fingerprint(self) -> str:
        return hashlib.sha256(pd.util.hash_pandas_object(self._frame).to_numpy().tobytes()).hexdigest()


def bind(meas: Any, net: Any) -> Readings:
    """Tie readings to the buses of `net`."""
    if isinstance(meas, Readings):
        return meas
    frame = (meas if isinstance(meas, Measurements) else read_measurements(meas)).to_frame()
    if frame.empty:
        raise refusal("no_readings", "The table has no rows. Check the export and any filter on it.")
    phase = frame.phase.map({"a": 0, "b": 1, "c": 2}).fillna(-1).astype(int) if "phase" in frame else -1
    frame = frame.assign(bus=frame.bus.astype(np.int64), phase=phase)
    known = frame.bus.isin(net.bus.index)
    if known.all():
        return Readings(frame, ())
    message = f"The net has no {listing('bus', frame.bus[~known].unique())}. Use the index of net.bus."
    if not known.any():
        raise ImpidError(Finding("unknown_bus", "error", message))
    return Readings(frame[known], (Finding("unknown_bus", "warning", message),))
