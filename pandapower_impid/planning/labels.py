"""Units and the user's own names for the tables of the studies."""

import pandas as pd

from ..adapters.tables import Net, in_service, table, texts
from ..core.arrays import Ints


def with_unit(ranges: pd.DataFrame, quantity: str) -> pd.DataFrame:
    """`mean`, `low` and `high` once more, named as in `Result.lines`, so that they can be told apart in a layer."""
    return ranges.assign(**{quantity: ranges["mean"], f"{quantity}_low": ranges.low, f"{quantity}_high": ranges.high})


def names(net: Net, element: str) -> pd.Series:
    """Empty where the net has none."""
    return pd.Series(texts(table(net, element), "name"), table(net, element).index, object)


def customers(net: Net, buses: Ints) -> list[str]:
    """The names of the loads at each bus."""
    found: dict[int, list[str]] = {}
    for loads in (in_service(net, "load"), in_service(net, "asymmetric_load")):
        for bus, name in zip(loads.get("bus", ()), texts(loads, "name"), strict=True):
            found.setdefault(bus, []).append(name)
    return [", ".join(filter(None, found.get(bus, ()))) for bus in buses]
