"""Units for the tables of the studies."""

import pandas as pd


def with_unit(ranges: pd.DataFrame, quantity: str) -> pd.DataFrame:
    """`mean`, `low` and `high` once more, named as in `Result.lines`, so that they can be told apart in a layer."""
    return ranges.assign(**{quantity: ranges["mean"], f"{quantity}_low": ranges.low, f"{quantity}_high": ranges.high})
