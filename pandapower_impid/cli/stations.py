"""The overview of a result by station."""

from collections import defaultdict

import pandas as pd

from ..adapters.topology import consumer_buses
from ..core.trust import SOUND, UNRELIABLE
from ..results.data import STATUSES, ResultData


def stations_table(data: ResultData, buses: pd.DataFrame) -> pd.DataFrame:
    """By root bus, with those that need attention first. `buses` is `Result.buses` with the names of `customers`."""
    feeders, lines = data.feeders, data.lines
    supplied = buses[buses.index.isin(consumer_buses(data.net))]
    by_status = pd.crosstab(lines.root_bus, lines.status).reindex(feeders.index, columns=STATUSES, fill_value=0)
    table = feeders[["verdict", "reason"]].assign(
        customer_buses=supplied.root_bus.value_counts().reindex(feeders.index, fill_value=0),
        lines=by_status.sum(axis=1),
        **by_status,
        doubted_records=data.audit().root_bus.value_counts().reindex(feeders.index, fill_value=0),
    )
    table.insert(0, "name", buses.root_name)
    table = table.join([_weakest(supplied), _doubts(data)])
    table = table.assign(rank=table.verdict.map({UNRELIABLE: 0, SOUND: 2}).fillna(1))
    ranked = table.sort_values(["rank", "doubted_records"], ascending=[True, False], kind="stable")
    return ranked.drop(columns="rank").rename_axis("root_bus")


def _weakest(supplied: pd.DataFrame) -> pd.DataFrame:
    """Each station's customer with the highest resistance from it."""
    rows = supplied[supplied.r_ohm > 0].sort_values("r_ohm", kind="stable").drop_duplicates("root_bus", keep="last")
    rows = rows.rename_axis("bus").reset_index().astype({"bus": "Int64", "root_bus": int}).set_index("root_bus")
    return rows.filter(["bus", "customers", "r_ohm", "ik3_ka", "z_fault_loop_ohm", "ik1_ka"]).add_prefix("weakest_")


def _doubts(data: ResultData) -> pd.DataFrame:
    """The codes of the errors and warnings that name a line or a bus of each station."""
    of_line, of_bus = (table.root_bus.dropna().to_dict() for table in (data.lines, data.buses))
    codes: dict[int, dict[str, None]] = defaultdict(dict)
    for finding in data.findings:
        if finding.severity != "info":
            for root in {*map(of_line.get, finding.lines), *map(of_bus.get, finding.buses)}:
                codes[root][finding.code] = None
    return pd.DataFrame({"findings": [", ".join(codes[root]) for root in data.feeders.index]}, data.feeders.index)
