"""The sections that say what to do: verdicts, changed lines, wrong records, the weakest customers, and doubts."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import islice

import pandas as pd

from ..adapters.topology import CONSUMERS, consumer_buses
from ..core.trust import UNRELIABLE
from ..findings import Finding
from ..planning.inspection import worth_inspecting
from ..results.data import ResultData
from ..tables import in_service, texts
from .sections import Section

LINE_CHANGED, TIMING = "line_changed", "timing"  # the findings that have a place of their own
WEAKEST = 5  # customers listed
WORTH_A_VISIT = 0.02  # the share of all doubt about types that an inspection must settle on other lines


def verdicts(data: ResultData) -> list[Section]:
    """The feeders whose estimate is not sound, the worst first."""
    names, errors = data.lines.groupby("root_bus").root_name.first(), data.feeders.to_dict("index")
    return [
        {
            "root_bus": root,
            "name": names.get(root) or f"bus {root}",
            "unreliable": trust.verdict == UNRELIABLE,
            "reason": trust.reason,
            "consequence": trust.consequence,
            "error": errors[root]["held_out_error_v"],
            "regression": errors[root]["regression_error_v"],
        }
        for root, trust in data.distrusted.items()
    ]


def changes(data: ResultData) -> list[Section]:
    changed, places = [finding for finding in data.findings if finding.code == LINE_CHANGED], _Places(data)
    rows = iter(_of_lines(data, data.lines.loc[[line for finding in changed for line in finding.lines], []]))
    return [
        places.entry(finding)
        | {"time": next(iter(finding.times), None), "candidates": list(islice(rows, len(finding.lines)))}
        for finding in changed
    ]


def audit(data: ResultData) -> Section:
    return {
        "tested": int(data.lines.record_probability[data.lines.status != "unobserved"].count()),
        "rows": _of_lines(data, data.audit()),
    }


def weakest(data: ResultData) -> Section:
    """Each station's customers at which a kilowatt moves the voltage most, with the weakest of all first."""
    net = data.net
    buses = data.buses[data.buses.index.isin(consumer_buses(net)) & (data.buses.r_ohm > 0)]
    resistance = "r_loop_ohm" if "r_loop_ohm" in buses else "r_ohm"
    per_unit = buses[resistance] / net.bus.vn_kv[buses.index] ** 2
    buses = buses.loc[per_unit.sort_values(ascending=False, kind="stable").index].groupby("root_bus").head(WEAKEST)
    names, places = _customer_names(data), _Places(data)
    rows = [
        row | {"bus": bus, "customer": ", ".join(names.get(bus, ())) or row["name"], "lines": places.lines_at([bus])}
        for bus, row in buses.to_dict("index").items()
    ]
    known = buses.columns[buses.notna().any()]
    fault = ["z_fault_loop_ohm", "ik1_ka"] if "ik1_ka" in known else ["ik3_ka"] if "ik3_ka" in known else []
    return {"rows": rows, "shown": WEAKEST, "columns": [resistance, *fault]}


def findings(data: ResultData) -> dict[str, list[Section]]:
    """As `doubts`, `timing` and `notes`, each by kind, since a town repeats the same finding for many feeders."""
    groups: dict[tuple[str, str], list[Section]] = defaultdict(list)
    located = _Places(data)
    for finding in data.findings:
        if finding.code != LINE_CHANGED:
            groups[finding.severity, finding.code].append(located.entry(finding))
    places: dict[str, list[Section]] = {"doubts": [], "timing": [], "notes": []}
    for (severity, code), entries in groups.items():
        place = "doubts" if severity != "info" else "timing" if code == TIMING else "notes"
        places[place].append({"severity": severity, "code": code, "entries": entries})
    return places


def inspection(data: ResultData) -> list[Section]:
    picks = worth_inspecting(data, progress=False)
    picks = picks[(picks.others >= WORTH_A_VISIT).cummin()]  # each pick takes those before it as known
    return [row for row in _of_lines(data, picks) if row["root_bus"] not in data.distrusted]


class _Places:
    """Tells where things are, without a pass over the net for each."""

    def __init__(self, data: ResultData) -> None:
        line, placed = data.net.line, data.lines.dropna(subset="root_bus")
        self._row = {label: row for row, label in enumerate(line.index.tolist())}
        self._station = dict(
            zip(placed.index, zip(placed.root_bus.tolist(), placed.root_name, strict=True), strict=True)
        )
        self._at: dict[int, list[int]] = defaultdict(list)
        for end in (line.from_bus, line.to_bus):
            for label, bus in end.items():
                self._at[bus].append(label)

    def lines_at(self, buses: Iterable[int]) -> list[int]:
        return self._in_order(line for bus in buses for line in self._at.get(bus, ()))

    def entry(self, finding: Finding) -> Section:
        lines = self._in_order(finding.lines) if finding.lines else self.lines_at(finding.buses)
        stations = dict(self._station[line] for line in lines if line in self._station)
        name = next(iter(stations.values())) if len(stations) == 1 else ""
        return {"message": finding.message, "lines": lines, "stations": list(stations), "station": name}

    def _in_order(self, lines: Iterable[int]) -> list[int]:
        return sorted({line for line in lines if line in self._row}, key=self._row.__getitem__)


def _of_lines(data: ResultData, table: pd.DataFrame) -> list[Section]:
    """The rows of a table by line, each with all else that is known of its line."""
    lines = data.lines.assign(line=data.lines.index, km=data.net.line.length_km, assumed=data.assumed)
    lines = lines.assign(**{column: texts(lines, column) for column in ("std_type", "recorded_std_type")})
    return lines.loc[table.index].join(table[table.columns.difference(lines.columns)]).to_dict("records")


def _customer_names(data: ResultData) -> dict[int, dict[str, None]]:
    """By bus, the names of its loads and generators, or else of its meters."""
    named: dict[int, dict[str, None]] = defaultdict(dict)
    metered: dict[int, dict[str, None]] = defaultdict(dict)
    sources = [(named, in_service(data.net, kind), "name") for kind in CONSUMERS] + [(metered, data.meters, "meter")]
    for names, elements, column in sources:
        for bus, name in zip(elements.get("bus", ()), texts(elements, column), strict=True):
            if name:
                names[int(bus)][name] = None
    return metered | named
