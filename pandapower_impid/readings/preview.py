"""How the input was understood, as text."""

from collections import defaultdict
from contextlib import suppress

from ..findings import ImpidError, listing
from .measurements import Measurements

_TABLES, _COLUMNS, _METERS, _ROWS = 5, 30, 3, 6  # the most that are shown


def preview(meas: Measurements) -> str:
    """The use of each column, once for tables that are alike, and the first rows of the first meters."""
    alike = defaultdict(list)
    for table, uses in meas._input.options.uses.items():
        alike[tuple(uses.items())].append(table)
    lines = []
    for columns, tables in list(alike.items())[:_TABLES]:
        width = min(max(len(name) for name, _ in columns[:_COLUMNS]), 40)
        lines.append(f"{tables[0] if len(tables) == 1 else listing('The table', tables, 3)}:")
        lines += [f"  {name:{width}}  {use}" for name, use in columns[:_COLUMNS]]
        lines += [f"  and {len(columns) - _COLUMNS} more columns"] * (len(columns) > _COLUMNS)
    lines += [f"and {len(alike) - _TABLES} more kinds of table"] * (len(alike) > _TABLES)
    with suppress(ImpidError):  # what is wrong with the rows is a finding of its own
        rows = meas._frame(set(meas._input.sources[:_METERS])).head(_ROWS)
        table = rows.fillna(dict.fromkeys(rows.select_dtypes(object), "")).to_string(index=False, na_rep="")
        lines += ["The first rows, as read:", *(f"  {row}" for row in table.splitlines())] * bool(len(rows))
    return "\n".join("".join(letter if letter.isprintable() else " " for letter in line) for line in lines)
