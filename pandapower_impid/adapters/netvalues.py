"""The numbers of a net, which an editor or a spreadsheet may have turned into text."""

import re
from collections.abc import Iterator, MutableMapping
from contextlib import suppress
from typing import Any

import pandas as pd

from ..findings import Finding, ImpidError, listing
from ..tables import Net, table

BUS_COLUMNS = {
    "bus": (),
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "switch": ("bus", "element"),
    **dict.fromkeys(("ext_grid", "gen", "load", "sgen", "storage", "shunt", "asymmetric_load"), ("bus",)),
}
NUMERIC = re.compile(
    r"[a-z]+\d?_(ohm|nf|us)_per_km|length_km|max_i_ka|vn_kv|[pq](_[abc])?_(mw|mvar)|z_ohm"
    r"|parallel|df|scaling|in_service|closed|alpha|q_mm2|f_hz|sn_mva"
)


def restore_numbers(net: Net) -> None:
    """Convert numbers that are stored as text, in place. Raises `ImpidError` for text that is no number."""
    for fields in (net, *net.std_types.get("line", {}).values()):
        _convert_fields(fields)
    check_numbers(net)
    for name in BUS_COLUMNS:
        for column, cells in _numeric_columns(name, table(net, name)):
            if cells.dtype == object and any(isinstance(cell, str) for cell in cells):
                net[name][column] = pd.to_numeric(cells)


def check_numbers(net: Net) -> None:
    """Raises `ImpidError` for text that is no number, which would otherwise count as a missing value."""
    faults = [fault for name in BUS_COLUMNS if len(table(net, name)) for fault in _faults(name, net[name])]
    if isinstance(net.get("f_hz"), str):
        faults.append(f"net.f_hz is {net.f_hz!r}, not a number.")
    if faults:
        raise ImpidError(*(Finding("bad_net", "error", f"{fault} Correct it in the net.") for fault in faults))


def _convert_fields(fields: MutableMapping[str, Any]) -> None:
    for name, value in fields.items():
        if isinstance(value, str) and NUMERIC.fullmatch(name):
            with suppress(ValueError):
                fields[name] = float(value)


def _numeric_columns(name: str, frame: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    return [
        (column, frame[column]) for column in frame if column in BUS_COLUMNS[name] or NUMERIC.fullmatch(str(column))
    ]


def _faults(name: str, frame: pd.DataFrame) -> Iterator[str]:
    if not pd.api.types.is_integer_dtype(frame.index):
        yield f"The index of net.{name} must be whole numbers, unlike {frame.index[0]!r}."
    if missing := [column for column in BUS_COLUMNS[name] if column not in frame]:
        yield f"net.{name} lacks {listing('column', missing)}."
    for column, cells in _numeric_columns(name, frame):
        required = column in BUS_COLUMNS[name]
        if pd.api.types.is_numeric_dtype(cells) and not (required and cells.hasnans):
            continue
        if len(wrong := cells[pd.to_numeric(cells, errors="coerce").isna() & (cells.notna() | required)]):
            yield f"net.{name}.{column} must be a number for {listing(name, wrong.index)}, unlike {wrong.iloc[0]!r}."
