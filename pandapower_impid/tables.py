"""Columns of pandapower tables, whether or not they exist and however they mark a missing value."""

from typing import Any

import numpy as np
import pandas as pd

from .core.arrays import Bools, Floats, Ints

Net = Any
"""A `pandapowerNet`. Its class has no static attributes, and its module differs between pandapower's versions."""
Columns = dict[str, np.ndarray]
"""A small table. Thousands of these are made, sent and joined in far less time than DataFrames."""


class Excerpt(dict[str, pd.DataFrame]):
    """Some rows of some of a net's tables. They are reached as in a net, and need no pandapower."""

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def table(net: Net, name: str) -> pd.DataFrame:
    found = net.get(name)
    return found if isinstance(found, pd.DataFrame) else pd.DataFrame()


def stacked(tables: list[Columns]) -> pd.DataFrame:
    """One below the other, with NaN where a table lacks a column."""
    blanks = [np.full(len(next(iter(own.values()))), np.nan) for own in tables]
    names = dict.fromkeys(name for own in tables for name in own)
    pairs = list(zip(tables, blanks, strict=True))
    return pd.DataFrame({name: np.concatenate([own.get(name, blank) for own, blank in pairs]) for name in names})


def numbers(frame: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    if not len(frame) or column not in frame:
        return np.full(len(frame), default, float)
    cells = frame[column]
    cells = cells if cells.dtype.kind in "fiub" else pd.to_numeric(cells, errors="coerce")
    values = cells.to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def rated_kv(net: Net) -> pd.Series:
    return pd.Series(numbers(net.bus, "vn_kv"), net.bus.index)


def texts(frame: pd.DataFrame, column: str) -> list[str]:
    """The column as text, empty where it is missing."""
    if not len(frame) or column not in frame:
        return [""] * len(frame)
    cells = frame[column].to_numpy(object)
    return list(map(str, np.where(pd.isna(cells), "", cells).tolist()))


def flags(frame: pd.DataFrame, column: str, default: bool) -> Bools:
    return numbers(frame, column, float(default)) != 0


def in_service(net: Net, name: str) -> pd.DataFrame:
    """Not to be written to, since it may be the net's own table."""
    frame = table(net, name)
    return frame if (serving := flags(frame, "in_service", True)).all() else frame[serving]


def names(net: Net, element: str) -> pd.Series:
    """Empty where the net has none."""
    return pd.Series(texts(table(net, element), "name"), table(net, element).index, object)


def customers(net: Net, buses: Ints) -> list[str]:
    """The names of the loads at each bus."""
    found: dict[int, list[str]] = {}
    for loads in (in_service(net, "load"), in_service(net, "asymmetric_load")):
        for bus, name in zip(loads.get("bus", ()), texts(loads, "name"), strict=True):
            found.setdefault(bus, []).append(name)
    return [", ".join(filter(None, found.get(bus, ()))) for bus in buses]
