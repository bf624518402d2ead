"""Readings in a pandas DataFrame."""

import re
from typing import Any

import pandas as pd

from ...findings import Finding
from .. import limits
from ..tables.decoder import Decoder
from ..tables.labels import meter_id
from ..tables.layout import Heading, lay_out
from ..tracks import Options, Track


def read_frame(
    frame: pd.DataFrame, key: str | None, labels: str, options: Options, findings: list[Finding]
) -> list[Track]:
    """`key` is the frame's key in a mapping. `labels` is what integer column labels are: `bus` or `meter`."""
    name = "The readings" if key is None else f"The table {key!r}"
    limits.LOADED_VALUES.check(frame.size, name)
    if frame.empty:
        return []
    # A level of the index that is also a column adds nothing.
    levels = [i for i, label in enumerate(frame.index.names) if label is None or label not in frame.columns]
    cells = [column for _, column in frame.items()]
    cells += [pd.Series(frame.index.get_level_values(i), index=frame.index, copy=False) for i in levels]
    columns = [heading_of(label) for label in (*frame.columns, *(frame.index.names[i] for i in levels))]
    # An index that was saved and read back is a nameless first column.
    index = 0 if columns[0] == ("",) and isinstance(frame.index, pd.RangeIndex) else frame.shape[1]
    numbered = any(frame.columns.get_level_values(i).dtype.kind in "iu" for i in range(frame.columns.nlevels))
    heading = Heading(
        name,
        columns,
        titles=(key,) if key else (),
        levels=heading_of(tuple(frame.columns.names)),
        index=index if index < len(cells) else None,
        counts_rows=index < len(cells) and cells[index].dtype.kind in "iu",
        labels=labels if numbered else "either",
    )
    decoder = Decoder(lay_out(heading, options), options)
    tracks = decoder.tracks({i: cells[i] for i in decoder.layout.used})
    findings += decoder.findings()
    return tracks


def heading_of(label: Any) -> tuple[str, ...]:
    """A column label as one text per level, without the names that pandas makes up."""
    texts = map(meter_id, label if isinstance(label, tuple) else (label,))
    return tuple("" if re.fullmatch(r"Unnamed: \d+\w*|__index_level_\d+__", text) else text for text in texts)
