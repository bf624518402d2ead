"""Telling what a file is, and saying why it cannot be read."""

import csv
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from ...findings import refusal


def format_of(path: Path) -> str:
    """By content, since exports are often misnamed."""
    with path.open("rb") as file:
        magic = file.read(4)
    return {b"PAR1": "parquet", b"PK\3\4": "workbook", b"\xd0\xcf\x11\xe0": "workbook"}.get(magic, "text")


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """Turns the parsers' own errors into a finding."""
    try:
        yield
    except (OSError, ValueError, csv.Error, zipfile.BadZipFile, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or str(error)[:200]
        message = f"{path} cannot be read: {cause}. Check the path, and that it is a whole CSV, xlsx or Parquet file."
        raise refusal("unreadable_file", message) from error
