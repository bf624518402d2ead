"""Finding where a net is open whose map shows the cables, but not the state of their switches."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.assumptions import Assumptions
from ...adapters.net_checks import check_tables
from ...adapters.topology import fuse_buses
from ...core.kernels.threads import threads
from ...core.posterior import Posterior
from ...core.topology.open_points import OpenPoint, Search
from ...execution.parts import with_bar
from ...findings import Finding, ImpidError, listing, refusal, warn
from ...readings import bind
from ...tables import Net
from .inputs import Area, read_series, recorded_connections, source_nodes, supplied_parts
from .ranking import DECISIVE, Candidate, Judge, distinct
from .switches import Switches

Rows = dict[int, tuple[Any, ...]]
LINE_COLUMNS = {"probability": float, "open": bool, "place": "Int64", "place_probability": float}
BUS_COLUMNS = {"root_bus": int, "probability": float}


@dataclass(frozen=True, repr=False, eq=False)
class OpenPoints:
    """Where a meshed net is open.

    Attributes:
        net: A copy in which each open line has its switch open or, if it has none, is out of service.
        lines: For each line on a loop: the `probability` that it is open, whether it is `open` in `net`, and the
            `place` that it shares with an open line if no customer lies between them, with its `place_probability`.
        buses: For each bus with a meter or a consumer, the `root_bus` that supplies it and the `probability` of that.
        findings: What was noticed on the way, and with that net.
    """

    net: Net
    lines: pd.DataFrame
    buses: pd.DataFrame
    findings: tuple[Finding, ...]

    def __repr__(self) -> str:
        places = self.lines.groupby("place").place_probability.first()
        return f"{len(places)} open points, of which {(places >= DECISIVE).sum()} are sure."


def find_open_points(
    net: Net,
    meas: Any,
    library: Any = None,
    method: Posterior | None = None,
    length_std: float | pd.Series = 0.05,
    seed: int = 0,
    device: str = "auto",
    executor: Any = None,
    progress: bool | None = None,
    **assumptions: Any,
) -> OpenPoints:
    """Find the radial state of a meshed net that explains its readings: one open point in each loop and each tie.

    Line switches are tried both ways, whatever their state in the net. Lines that are out of service stay so.
    The options are those of `estimate_impedances`; `assumptions` are its temperature_c, power_factor,
    zero_sequence_ratio and zero_sequence_std.
    """
    check_tables(net)
    assumed, readings = Assumptions.of(library, length_std, assumptions), bind(meas, net)
    judge, switches = Judge(readings, method, seed, device, executor), Switches(net)
    lines, buses, findings, unread = Rows(), Rows(), [], []
    areas = list(_meshed_areas(switches.all_closed()))
    readings.regroup({bus: number for number, area in enumerate(areas) for bus in area.node})
    for area in areas:
        try:
            series, found = read_series(net, readings, area.node, len(area.roots), assumed.power_factor)
        except ImpidError as error:
            unread += _left_alone(area, error)
            continue
        graph = area.graph(series, switches.log_prior(area.table), False, assumed)
        with threads():
            search = Search(graph, series)
            for _ in with_bar(search.run(), 0, progress, "Moving open points", "trial"):
                pass
            points = list(with_bar(search.open_points(), len(search.forest.open), progress, "Weighing", "loop"))
        lines |= _line_rows(area, points, switches.open_lines)
        buses |= _bus_rows(area, search, points)
        findings += [*found, *_closed_rings(area, points)]
    if unread and not lines:
        raise ImpidError(*unread)

    table = _table(lines, LINE_COLUMNS, "line")
    opened = switches.net_with(table.open)
    findings += [replace(finding, severity="warning") for finding in unread]
    doubts = judge.doubts(Candidate("", opened, assumed))
    findings = distinct([*_verdicts(table, switches.open_lines), *doubts, *findings])
    warn(findings)
    return OpenPoints(opened, table, _table(buses, BUS_COLUMNS, "bus"), tuple(findings))


def _meshed_areas(net: Net) -> list[Area]:
    """The parts of the net that hang together, and have a loop or more than one source."""
    node_of = fuse_buses(net)
    sources = source_nodes(net, node_of)
    parts = supplied_parts(recorded_connections(net, node_of), node_of, sources)
    if not parts:
        message = "No line in service is connected to an ext_grid or a transformer. Add one where the net is fed."
        raise refusal("no_root", message)
    areas = (Area(net, part, node_of, sources) for part in parts)
    return [area for area in areas if len(area.table) > area.ends.max() + 1 - len(area.roots)]


def _left_alone(area: Area, error: ImpidError) -> list[Finding]:
    prefix = f"The loops that are fed at {listing('bus', area.roots)} stay as they are. "
    causes = (finding for finding in error.findings if finding.severity != "info")
    return [replace(cause, message=prefix + cause.message, buses=(*area.roots, *cause.buses)) for cause in causes]


def _closed_rings(area: Area, points: list[OpenPoint]) -> list[Finding]:
    lines = [line for point in points if point.seems_closed for line in area.table.lines[point.edge]]
    message = (
        f"The ring through {listing('line', lines)} was opened there, but the readings show current flowing around "
        "it. It is probably closed all the way. If so, close it again in the net."
    )
    return [Finding("meshed", "warning", message, lines=tuple(lines))] if lines else []


def _line_rows(area: Area, points: list[OpenPoint], open_on_record: set[int]) -> Rows:
    probability, places = Counter[int](), dict[int, tuple[int, float]]()
    for point in points:
        probability.update(point.probability)
        place = area.table.lines[point.edge][0], sum(point.probability[edge] for edge in point.place)
        places = dict.fromkeys(point.place, place) | places | {point.edge: place}
    rows, opened = {}, {point.edge for point in points}
    for edge, share in probability.items():
        lines = area.table.lines[edge]
        # The readings do not tell how many of several parallel rows are closed, so the record stands
        spare = set() if open_on_record.issuperset(lines) else open_on_record
        for line in lines:
            rows[line] = min(share, 1.0), edge in opened, *places.get(edge, (None, np.nan))
            if line in spare and edge not in opened:
                del rows[line]
    return rows


def _bus_rows(area: Area, search: Search, points: list[OpenPoint]) -> Rows:
    forest, probability = search.forest, search.supply_probability(points)
    nodes = {bus: node for bus, node in area.node.items() if forest.graph.active[node]}
    return {bus: (area.roots[forest.root[node]], probability[node]) for bus, node in nodes.items()}


def _table(rows: Rows, columns: dict[str, Any], name: str) -> pd.DataFrame:
    index = pd.Index(list(rows), int, name=name)
    return pd.DataFrame(list(rows.values()), index, list(columns)).astype(columns).sort_index()


def _verdicts(lines: pd.DataFrame, open_on_record: set[int]) -> Iterator[Finding]:
    for line, place in lines.groupby("place"):
        if (probability := place.place_probability.iloc[0]) < DECISIVE:
            message = (
                f"The open point at line {line} has a probability of only {probability:.2f}; see `lines` for its "
                "rivals. A longer series, finer voltages or meters at the customers next to it would help."
            )
            yield Finding("topologies_tied", "warning", message, lines=tuple(place.index))
        if len(place) > 1:
            message = (
                f"No customer lies between {listing('line', place.index)}, so no reading tells which of them is "
                f"open. Line {line} was chosen."
            )
            yield Finding("equivalent_places", "info", message, lines=tuple(place.index))
    if len(closed := lines.index[~lines.open & lines.index.isin(open_on_record)]):
        message = (
            f"A switch of {listing('line', closed)} is open in the net, but the readings say that it is closed, and "
            "the loop open elsewhere. Check it in the field."
        )
        yield Finding("wrong_switch_state", "warning", message, lines=tuple(closed))
