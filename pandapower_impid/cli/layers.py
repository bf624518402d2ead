"""`impid layers`."""

import os
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from ..findings import listing, refusal
from ..gis import net_from_layers
from ..gis.extra import require_geopandas
from ..readings.tables.numerals import number
from .arguments import POINT_LAYERS
from .console import Exit, step, told_warnings
from .folder import net_files
from .inputs import given

Layer = tuple[Path, str | None]


def run(args: Namespace) -> Exit:
    require_geopandas()
    with net_files(args, "findings") as write:
        layers = _layers(args)
        for role, parts in layers.items():
            step(args, f"{role.capitalize()}: {', '.join(f'{at}:{name}' if name else str(at) for at, name in parts)}")
        options = given(args, "tolerance_m", "max_service_m", "vn_kv", "crs")
        options |= {"columns": _columns(args.column), "std_types": _types(_layer(args.types)) if args.types else None}
        with told_warnings():
            net = net_from_layers(**layers, **options)
        (findings,) = write(net, net.gis_findings.set_index("code"))

    doubts = int((net.gis_findings.severity != "info").sum())
    print(f"{args.output}: lines {len(net.line)}, customers {len(net.load)}, stations {len(net.ext_grid)}")
    print(f"{findings}: warnings {doubts}, notes {len(net.gis_findings) - doubts}; its x and y are in {net.crs}")
    if net.line.std_type.isna().all():
        print("No cable has a recorded type. If a column holds them, name it with --column COLUMN=type.")
    meshed = (net.gis_findings.code == "loop").any()
    then = f"open-points {args.output} READINGS -o radial.json" if meshed else f"check {args.output} READINGS"
    print(f"Next: impid {then}")
    return Exit.DOUBTFUL if args.strict and doubts else Exit.DONE


def _layers(args: Namespace) -> dict[str, Any]:
    """By role. Where none is given, the layer of that name in the cables' files is taken."""
    cables = [_layer(text) for text in args.cables]
    files = {path: _names_in(path) for path, _ in cables}
    layers = {"cables": cables}
    for role in POINT_LAYERS:
        beside: list[Layer] = [(path, name) for path, names in files.items() for name in names if name.lower() == role]
        layers[role] = [_layer(text) for text in vars(args)[role]] or beside
    return {role: parts for role, parts in layers.items() if parts}


def _layer(text: str) -> Layer:
    """FILE or FILE:LAYER. A file's own name may hold a colon, as on Windows."""
    text = os.path.expanduser(text)
    path, _, name = text.rpartition(":")
    return (Path(path), name or None) if not os.path.exists(text) and os.path.exists(path) else (Path(text), None)


def _names_in(path: Path) -> list[str]:
    import geopandas

    with suppress(RuntimeError):  # reading the cables says what is wrong with the file
        if path.exists():
            return geopandas.list_layers(path).name.tolist()
    return []


def _columns(pairs: list[tuple[str, str]]) -> dict[str, Any]:
    """A point divides only after the name of a layer, since joined columns have names such as `assets.id`."""
    columns: dict[str, Any] = {}
    for name, field in pairs:
        role, _, column = name.partition(".")
        if column and role in ("cables", *POINT_LAYERS):
            columns.setdefault(role, {})[column] = field
        else:
            columns[name] = field
    return columns


def _types(layer: Layer) -> dict[str, dict[str, Any]]:
    """From a table with a row for each type, and pandapower's names for its columns."""
    from ..gis.sources import load

    (table,) = load(layer, "types")
    table = table.rename(columns=lambda name: "_".join(str(name).lower().split()))
    if not (named := [column for column in ("name", "std_type") if column in table]):
        found = listing("column", table.columns)
        raise refusal("bad_layer", f"{layer[0]} has {found}. Call the column of the types' names 'name'.")
    names = table.pop(named[0]).fillna("").astype(str).str.strip()
    names, table = names[names != ""], table[names != ""]  # such as a row of units
    if table.empty:
        raise refusal("bad_layer", f"{layer[0]} names no type. Give a row for each, with its name.")
    if len(twice := names[names.duplicated()]):
        raise refusal("bad_layer", f"{layer[0]} lists {listing('type', twice)} more than once. Keep one row of each.")
    return {
        name: {field: value for field, cell in row.items() if pd.notna(value := _value(cell))}
        for name, row in zip(names, table.to_dict("records"), strict=True)
    }


def _value(cell: Any) -> Any:
    """A number, whose point or comma marks decimals, or else a word such as pandapower's "cs"."""
    value = number(cell, "," if "," in str(cell) else ".")
    return str(cell).lower() if value is None else value
