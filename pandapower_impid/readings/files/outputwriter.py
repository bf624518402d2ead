"""Readings in a folder that pandapower's OutputWriter wrote: `<table>/<variable>.<csv|json|xlsx>`."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd

from ...findings import Finding, refusal
from .. import limits
from ..tables.labels import bus_label
from ..tracks import PER_UNIT, Options, Source, Track
from .frames import read_frame
from .workbook import sheets

_BUS_TABLES = ("res_bus_3ph", "res_bus")
_ELEMENT_SIGNS = {"res_load": 1, "res_storage": 1, "res_sgen": -1}
VARIABLE = re.compile(r"p(_[abc])?_mw|q(_[abc])?_mvar|vm(_[abc])?_pu")
_SUFFIXES = (".csv", ".json", ".xlsx")


def is_output_folder(folder: Path) -> bool:
    return folder.name in _BUS_TABLES or any((folder / table).is_dir() for table in _BUS_TABLES)


def read_output_folder(folder: Path, findings: list[Finding]) -> list[Track]:
    """Voltages of the buses, with their powers, or else those of loads, storage and static generators."""
    tables = [folder] if folder.name in _BUS_TABLES else [folder / table for table in _BUS_TABLES]
    files = next(filter(None, map(_logged, tables)), {})
    tracks = [track for path in files.values() for track in _read(path, findings)]
    logged = {variable[0] for variable in files}
    for table, sign in _ELEMENT_SIGNS.items():
        for variable, path in _logged(tables[0].parent / table).items():
            if variable[0] not in logged:
                tracks += [_of_element(track, table.removeprefix("res_"), sign) for track in _read(path, findings)]
    return _without_diverged_steps(tracks)


def _logged(table: Path) -> dict[str, Path]:
    files = [path for path in sorted(table.glob("*")) if VARIABLE.fullmatch(path.stem)]
    readable = {path.stem: path for path in files if path.suffix in _SUFFIXES}
    if files and not readable:
        raise refusal(
            "unreadable_file",
            f"{table.name}/{files[0].name}: pickles are not read, since they can run code. Give the OutputWriter "
            "output_file_type='.csv', '.json' or '.xlsx'.",
        )
    return readable


def _read(path: Path, findings: list[Finding]) -> list[Track]:
    limits.TEXT_BYTES.check(path.stat().st_size, path.name)
    if path.suffix != ".xlsx":
        with path.open("rb") as raw:  # a separator follows each value
            blocks = iter(lambda: raw.read(2**20), b"")
            limits.LOADED_VALUES.check(sum(len(b) - len(b.translate(None, b";,\t|")) for b in blocks), path.name)
    if path.suffix == ".json":
        frame = pd.DataFrame(json.loads(path.read_bytes()))
    elif path.suffix == ".csv":
        with path.open(encoding="utf-8-sig") as file:
            separator = re.search(r"[;,\t|]|$", file.readline())
        frame = pd.read_csv(path, sep=(separator and separator[0]) or ";", index_col=0, float_precision="round_trip")
    else:
        header, *rows = next(sheets(path))[1]
        frame = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])
    tracks = read_frame(frame.rename_axis(columns="bus"), path.stem, "bus", Options(), findings)
    # The writer's fast path labels the columns by position.
    if [bus_label(label) for label in frame.columns] == [str(i) for i in range(frame.shape[1])]:
        kind = f"position of {frame.shape[1]}"
        return [track._replace(source=track.source._replace(kind=kind)) for track in tracks]
    return tracks


def _of_element(track: Track, table: str, sign: int) -> Track:
    source = Source(meter=f"{table} {track.source.bus}", kind=table)
    return track._replace(source=source, values={channel: sign * values for channel, values in track.values.items()})


def _without_diverged_steps(tracks: list[Track]) -> list[Track]:
    """The writer fills a step that diverged with zeros, also for buses whose voltage it does not log."""
    failed = [track.time[track.values[PER_UNIT] == 0] for track in tracks if PER_UNIT in track.values]
    steps = np.unique(np.concatenate(failed)) if failed else np.empty(0)
    kept = [track.rows(~np.isin(track.time, steps)) for track in tracks] if len(steps) else tracks
    return [track for track in kept if len(track.time)]
