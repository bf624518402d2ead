"""The user's table of meters, with the bus and perhaps the phase of each."""

import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ...findings import Finding, refusal
from .. import limits
from ..tables.headers import role_of
from ..tables.labels import bus_label, loosely, meter_id, phase_of, text_of
from ..tables.layout import renamed
from ..tables.ratios import RATIOS, read_ratios
from ..tracks import NO_PHASE, Options
from .formats import format_of, opening
from .textfile import extent, read_head
from .workbook import sheets

Register = Mapping[str, set[tuple[str, int]]]  # meter: each bus and phase that it is listed with


def read_register(meters: Any, options: Options, findings: list[Finding]) -> Register:
    """From a mapping, a Series, a DataFrame or a file. The meters' multipliers go to `options.ratios`."""
    if isinstance(meters, Mapping | pd.Series):
        grids = [[["meter", "bus"], *map(list, meters.items())]]
    elif isinstance(meters, pd.DataFrame):
        limits.REGISTER_CELLS.check(meters.size, "The table of meters")
        grids = [_grid(meters)]
    elif isinstance(meters, str | os.PathLike):
        grids = _file_grids(Path(meters).expanduser(), options)
    else:
        grids = []
    for rows in grids:
        for i, row in enumerate(rows[:100]):
            names = [renamed(text_of(cell), options) or "" for cell in row]
            roles = list(map(role_of, names))
            meter = next((roles.index(role) for role in ("meter", "customer") if role in roles), None)
            if "bus" in roles and (meter is not None or row[0] is None):
                phase = roles.index("phase") if "phase" in roles else None
                _read_ratios(
                    [dict(enumerate(cells)) for cells in rows[i + 1 :]], meter or 0, roles, row, options, findings
                )
                return _entries(rows[i + 1 :], meter or 0, roles.index("bus"), phase, names)
    raise refusal(
        "missing_column",
        "`meters` has no columns `meter` and `bus`. Pass a table or file with both, or a mapping such as {'A17': 3}.",
    )


def _read_ratios(
    rows: list[dict[int, Any]],
    meter: int,
    roles: list[str],
    names: list[Any],
    options: Options,
    findings: list[Finding],
) -> None:
    for role in sorted(RATIOS.keys() & roles):
        at, table = roles.index(role), "The table of meters"
        options.uses.setdefault(table, {})[text_of(names[at])] = RATIOS[role]
        ratios = read_ratios((row.get(at) for row in rows), table, text_of(names[at]), options, findings)
        for row, ratio in zip(rows, ratios.tolist(), strict=True):
            name = meter_id(row.get(meter))
            options.ratios.setdefault(name, {})[role] = ratio
            options.ratios.setdefault(loosely(name), {}).setdefault(role, ratio)


def _grid(frame: pd.DataFrame) -> list[list[Any]]:
    """With the index as the first column, unless it only counts the rows."""
    rows = [list(row) for row in frame.astype(object).itertuples(name=None)]
    return [
        ["" if isinstance(frame.index, pd.RangeIndex) and not frame.index.name else frame.index.name, *frame],
        *rows,
    ]


def _file_grids(path: Path, options: Options) -> list[list[list[Any]]]:
    with opening(path):
        limits.REGISTER_BYTES.check(path.stat().st_size, path.name)
        kind = format_of(path)
        if kind == "parquet":
            from pyarrow import parquet

            stored = parquet.read_metadata(path)
            limits.REGISTER_CELLS.check(stored.num_rows * stored.num_columns, path.name)
            return [_grid(pd.read_parquet(path, dtype_backend="numpy_nullable"))]
        if kind == "workbook":
            return [rows for _, rows in sheets(path)]
        lines, head = extent(path, limits.REGISTER_BYTES).lines, read_head(path, options.encoding)
        limits.REGISTER_CELLS.check(lines * max(map(len, head.rows), default=0), path.name)
        return [read_head(path, options.encoding, lines=None).rows]


def _entries(rows: list[list[Any]], meter: int, bus: int, phase: int | None, names: list[str]) -> Register:
    register = defaultdict(set)
    for row in rows:
        cells = dict(enumerate(row))
        name, label = meter_id(cells.get(meter)), bus_label(cells.get(bus))
        if name and label:
            register[name].add(
                (label, NO_PHASE if phase is None else phase_of(cells.get(phase), "`meters`", names[phase]))
            )
    return dict(register)
