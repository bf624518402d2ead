"""How much input is taken. A year of quarter-hours for a town of 2,000 meters is 70 million rows, or 4 GB of text."""

from typing import NamedTuple

import numpy as np

from ..findings import refusal
from .tracks import Track, named

_USE_PARQUET = "Save the readings as Parquet, which is read feeder by feeder, or take a shorter period."


class Limit(NamedTuple):
    most: int
    unit: str
    remedy: str

    def check(self, size: int, what: str) -> None:
        if size > self.most:
            raise refusal(
                "limit_exceeded", f"{what}: {size:,} {self.unit} is over the limit of {self.most:,}. {self.remedy}"
            )


FILES = Limit(200_000, "files", "Name the folder that holds only the readings, or join the files.")
TEXT_BYTES = Limit(20 * 10**9, "bytes", _USE_PARQUET)
LINE_BYTES = Limit(8 * 10**6, "bytes in one line", "Check that this is a table, or save it with one reading a row.")
WORKBOOK_BYTES = Limit(2 * 10**9, "unpacked bytes", _USE_PARQUET)
SHEET_CELLS = Limit(50 * 10**6, "cells", "Delete stray cells far from the table, or save the sheet as CSV.")
REGISTER_BYTES = Limit(500 * 10**6, "bytes", "`meters` takes the table of meters and buses, not the readings.")
REGISTER_CELLS = REGISTER_BYTES._replace(most=SHEET_CELLS.most, unit="cells")  # held as Python objects, like a sheet
LOADED_VALUES = Limit(1_500 * 10**6, "values", _USE_PARQUET)
PARQUET_ROWS = Limit(20 * 10**9, "rows", "Split the service area into several runs.")
FEEDER_CELLS = Limit(250 * 10**6, "snapshots times meters", "Take a shorter period.")
SPARSE = 10  # a table with so many cells to a reading is mostly padding, and may be only that part of FEEDER_CELLS


def check_table(tracks: list[Track], snapshots: int, filled: float) -> None:
    """Refuse a feeder's table before it is built, for the cause of its size. `filled` cells would hold a reading."""
    cells = snapshots * len(tracks)
    limit = FEEDER_CELLS._replace(most=FEEDER_CELLS.most // (SPARSE if SPARSE * filled < cells else 1))
    if cells > limit.most and 2 * filled < cells:
        limit = limit._replace(remedy=f"Only {100 * filled / cells:.2g} % would hold a reading, {_why_empty(tracks)}")
    limit.check(cells, "The readings of one feeder")


def _why_empty(tracks: list[Track]) -> str:
    tracks = [track for track in tracks if track.filled.any()]
    ends = np.array([track.time[track.filled][[0, -1]] for track in tracks])
    if 2 * np.median(np.diff(ends)) > np.ptp(ends):
        return "since the meters do not read at the same times. Give their readings common timestamps."
    first = ends[:, 1].argmin()
    periods = (
        "{} reads from {} to {}".format(named([tracks[i].source]), *tracks[i].clock.labels(ends[i]))
        for i in (first, np.abs(ends - ends[first]).max(1).argmax())
    )
    return (
        f"since the meters' periods overlap little or not at all: {', and '.join(periods)}. Export the same period "
        "for all meters."
    )
