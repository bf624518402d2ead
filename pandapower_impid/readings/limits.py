"""How much input is taken. A year of quarter-hours for a town of 2,000 meters is 70 million rows, or 4 GB of text."""

from typing import NamedTuple

from ..findings import refusal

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
LOADED_VALUES = Limit(1_500 * 10**6, "values", _USE_PARQUET)
PARQUET_ROWS = Limit(20 * 10**9, "rows", "Split the service area into several runs.")
FEEDER_CELLS = Limit(
    250 * 10**6, "snapshots times meters", "Take a shorter period, and check that the meters share their timestamps."
)
