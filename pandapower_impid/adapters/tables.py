"""Columns of pandapower tables, whether or not they exist and however they mark a missing value."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Bools, Floats

Net = Any
"""A `pandapowerNet`. Its class has no static attributes, and its module differs between pandapower's versions."""


def table(net: Net, name: str) -> pd.DataFrame:
    found = net.get(name)
    return found if isinstance(found, pd.DataFrame) else pd.DataFrame()


def numbers(frame: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    if column not in frame:
        return np.full(len(frame), default, float)
    return pd.to_numeric(frame[column], errors="coerce").to_numpy(float, na_value=default, copy=True)


def rated_kv(net: Net) -> pd.Series:
    return pd.Series(numbers(net.bus, "vn_kv"), net.bus.index)


def texts(frame: pd.DataFrame, column: str) -> list[str]:
    """The column as text, empty where it is missing."""
    if column not in frame:
        return [""] * len(frame)
    return ["" if missing else str(value) for value, missing in zip(frame[column], frame[column].isna(), strict=True)]


def flags(frame: pd.DataFrame, column: str, default: bool) -> Bools:
    return numbers(frame, column, float(default)) != 0


def in_service(net: Net, name: str) -> pd.DataFrame:
    frame = table(net, name)
    return frame[flags(frame, "in_service", True)] if len(frame) else frame
