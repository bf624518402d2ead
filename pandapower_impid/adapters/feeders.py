"""From a tree of the net to the core's `Feeder`."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import NO_TYPE, Complexes, Floats, Ints
from ..core.network.feeder import UNKNOWN_LENGTH_STD, Feeder, Lines
from ..tables import Net, numbers, texts
from .assumptions import Assumptions, heating
from .lengths import DRAWN_STD, likely_lengths
from .library import IMPEDANCE_COLUMNS, Catalogue, shunts, with_zero_sequence
from .source import source_ohm
from .topology import Branch, Tree


@dataclass(frozen=True)
class LineData:
    """`net.line` and the assumptions about it, as arrays in its order."""

    row: dict[int, int]  # by line index
    length_km: Floats  # NaN if unknown
    parallel: Floats
    length_std: Floats
    length_spread: Floats  # of the logarithm, where `length_km` is a guess; else 0
    heating: Floats
    record: list[str]
    ohm_per_km: Floats  # (lines, D) as recorded, at operating temperature
    siemens_per_km: Complexes  # (lines, S) as recorded

    @classmethod
    def of(cls, net: Net, assumptions: Assumptions, phased: bool, drawn: Collection[int] = ()) -> "LineData":
        """The lengths of the lines that are `drawn` come from coordinates."""
        line = with_zero_sequence(net.line, assumptions.zero_sequence_ratio)
        length, warm = numbers(line, "length_km"), heating(net, assumptions.line_temperature(net)).to_numpy()
        ohm = line[list(IMPEDANCE_COLUMNS[: 4 if phased else 2])].to_numpy(float, copy=True)
        ohm[:, ::2] *= warm[:, None]
        least_std = DRAWN_STD * line.index.isin(drawn) + UNKNOWN_LENGTH_STD * np.isnan(length)
        return cls(
            row={label: row for row, label in enumerate(line.index.tolist())},
            length_km=length,
            parallel=numbers(line, "parallel", 1),
            length_std=np.maximum(assumptions.line_length_std(net).to_numpy(), least_std),
            length_spread=np.zeros(len(line)),
            heating=warm,
            record=texts(line, "std_type"),
            ohm_per_km=ohm,
            siemens_per_km=shunts(line, float(net.get("f_hz", 50)), phased),
        )

    @cached_property
    def km(self) -> Floats:
        """Length over number of parallel systems."""
        return self.length_km / np.where(self.parallel > 0, self.parallel, np.nan)

    @cached_property
    def shunt_km(self) -> Floats:
        return self.length_km * self.parallel

    @cached_property
    def ohm(self) -> Floats:
        return self.km[:, None] * self.ohm_per_km

    @cached_property
    def siemens(self) -> Complexes:
        return np.nan_to_num(self.shunt_km[:, None] * self.siemens_per_km)

    @cached_property
    def positive_sequence(self) -> "LineData":
        return replace(self, ohm_per_km=self.ohm_per_km[:, :2], siemens_per_km=self.siemens_per_km[:, :1])

    def only(self, lines: Collection[int]) -> "LineData":
        rows = np.array(self.rows(lines), int)
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays: dict[str, Any] = {name: own[rows] for name, own in given.items() if isinstance(own, np.ndarray)}
        record = [self.record[at] for at in rows.tolist()]
        return LineData({line: at for at, line in enumerate(lines)}, record=record, **arrays)

    def rows(self, lines: Collection[int]) -> list[int]:
        return [self.row[line] for line in lines]


@dataclass(frozen=True)
class Placement:
    """Where the net's buses and lines are in a `Feeder`."""

    node: dict[int, int]  # by bus, for the buses at the ends of chains
    line: Ints  # (rows,) index in net.line; parallel rows share a line of the feeder
    position: Ints  # (rows,) in `Feeder.lines`
    scale: Floats  # (rows,) the row's impedance over that of the feeder's line


def build_feeder(
    net: Net, tree: Tree, active_buses: Collection[int], data: LineData, catalogue: Catalogue, three_wire: bool = False
) -> tuple[Feeder, Placement]:
    """The chains of `tree` that lead to a bus with a meter or a consumer. The rest counts by its charging only."""
    active = _active(tree, active_buses)
    live = _leads_to(tree, active)
    chains = _chains(tree, active, live)
    node_of = {0: 0} | {run[-1]: c + 1 for c, run in enumerate(chains)}
    free = [[] if _is_fixed(tree.branches[run[0]]) else run for run in chains]
    ends = [end for run in free for end in run]
    groups = [tree.branches[end].lines for end in ends]
    vn_kv = float(net.bus.vn_kv[tree.root_bus])
    data = _with_likely_lengths(data.positive_sequence if three_wire else data, tree, free, vn_kv)
    charging = _charging(tree, live, data)

    phased = data.ohm.shape[1] == 4
    candidates = [_common_types(group, catalogue) for group in groups]
    library = catalogue.library({name for names in set(candidates) for name in names}, phased)
    inner = np.array([end not in node_of for end in ends], bool)
    lines = _lines(groups, candidates, library.names, catalogue.pinned, data, charging[ends] * inner[:, None])
    fixed_ohm = np.zeros((len(chains), data.ohm.shape[1]))
    for c, run in enumerate(chains):
        if not free[c]:
            fixed_ohm[c] = _known_ohm(tree.branches[run[0]], data)
    feeder = Feeder(
        root_bus=tree.root_bus,
        vn_kv=vn_kv,
        upstream=np.array([node_of[tree.parent[run[0]]] for run in chains], int),
        first_line=np.cumsum([0, *map(len, free)]),
        fixed_ohm=fixed_ohm,
        meshed=np.array([tree.branches[run[0]].meshed for run in chains], bool),
        ties=np.array([(node_of[a], node_of[b]) for a, b in tree.ties], int).reshape(-1, 2),
        node_siemens=charging[list(node_of)],
        source_ohm=source_ohm(net, tree) if phased else np.zeros(2, complex),
        lines=lines,
        library=library,
        three_wire=three_wire,
    )
    labels = [line for group in groups for line in group]
    position = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    nodes = {bus: node for place, node in node_of.items() for bus in tree.buses[place]}
    return feeder, Placement(nodes, np.array(labels, int), position, data.km[data.rows(labels)] / lines.km[position])


def lines_with_flow(tree: Tree, active_buses: Collection[int]) -> list[int]:
    """The lines that `build_feeder` hands on to be identified."""
    live = _leads_to(tree, _active(tree, active_buses))
    return [
        line for b, flows in zip(tree.branches, live, strict=True) if flows and not _is_fixed(b) for line in b.lines
    ]


def _active(tree: Tree, active_buses: Collection[int]) -> list[bool]:
    """By node, whether a chain has to end there."""
    tied = {node for tie in tree.ties for node in tie}
    return [node in tied or any(bus in active_buses for bus in buses) for node, buses in enumerate(tree.buses)]


def _is_fixed(branch: Branch) -> bool:
    return branch.meshed or branch.fixed_ohm is not None


def _leads_to(tree: Tree, active: list[bool]) -> list[bool]:
    live = [True, *active[1:]]
    for node in range(len(live) - 1, 0, -1):
        live[tree.parent[node]] |= live[node]
    return live


def _chains(tree: Tree, active: list[bool], live: list[bool]) -> list[list[int]]:
    """Runs of nodes whose branches carry one flow, depth first."""
    children: list[list[int]] = [[] for _ in live]
    for node in range(1, len(live)):
        if live[node]:
            children[tree.parent[node]].append(node)

    def passes_on(node: int) -> bool:
        plain = not active[node] and len(children[node]) == 1
        return plain and not _is_fixed(tree.branches[node]) and not _is_fixed(tree.branches[children[node][0]])

    chains, waiting = [], children[0][::-1]
    while waiting:
        run = [waiting.pop()]
        while passes_on(run[-1]):
            run.append(children[run[-1]][0])
        chains.append(run)
        waiting += children[run[-1]][::-1]
    return chains


def _with_likely_lengths(data: LineData, tree: Tree, chains: list[list[int]], vn_kv: float) -> LineData:
    """A row of unknown length gets that of a parallel one, or else a guess at its share of its chain."""
    if not np.isnan(data.length_km[data.rows(tree.lines)]).any():
        return data
    length, spread, chains = data.length_km.copy(), data.length_spread.copy(), [run for run in chains if run]
    rows = {node: data.rows(tree.branches[node].lines) for run in chains for node in run}
    known = {node: np.fmax.reduce(length[own]) for node, own in rows.items()}
    feeding = {tree.parent[run[0]] for run in chains}.union(*tree.ties)
    is_service = np.array([run[-1] not in feeding for run in chains], bool)
    section_km = np.array([sum(known[node] for node in run) for run in chains])
    for run, guess, width in zip(chains, *likely_lengths(section_km, is_service, vn_kv), strict=True):
        for node in run:
            if np.isnan(known[node]):
                known[node], spread[rows[node]] = guess / len(run), width
            length[rows[node]] = np.nan_to_num(length[rows[node]], nan=known[node])
    return replace(data, length_km=length, length_spread=spread)


def _charging(tree: Tree, live: list[bool], data: LineData) -> Complexes:
    """(nodes, S) at each live node, the shunts of the lines beyond it that are not identified."""
    total = np.zeros((len(live), data.siemens.shape[1]), complex)
    for node, line in [*tree.open_ended, *((node, line) for node, _, branch in tree.closing for line in branch.lines)]:
        total[node] += data.siemens[data.row[line]]
    for node in range(len(live) - 1, 0, -1):
        if not live[node] or _is_fixed(tree.branches[node]):
            own = data.siemens[data.rows(tree.branches[node].lines)].sum(0)
            total[node] += own / 2
            total[tree.parent[node]] += own / 2 + (0 if live[node] else total[node])
    return total


def _common_types(group: list[int], catalogue: Catalogue) -> tuple[str, ...]:
    first, *others = (catalogue.candidates[line] for line in group)
    return tuple(name for name in first if all(name in other for other in others)) if others else first


def _lines(
    groups: list[list[int]],
    candidates: list[tuple[str, ...]],
    names: tuple[str, ...],
    pinned: frozenset[int],
    data: LineData,
    stub_siemens: Complexes,
) -> Lines:
    """Parallel rows become one line, of one type."""
    rows = np.array([data.row[line] for group in groups for line in group], int)
    starts = np.cumsum([0, *map(len, groups)])[:-1]
    first = rows[starts]
    km = 1 / np.add.reduceat(1 / data.km[rows], starts)
    masks = {choice: [name in choice for name in names] for choice in set(candidates)}
    number = {name: k for k, name in enumerate(names)}
    records = [data.record[row] for row in first]
    return Lines(
        label=np.array([group[0] for group in groups], int),
        km=km,
        shunt_km=np.add.reduceat(data.shunt_km[rows], starts),
        length_std=data.length_std[first],
        length_spread=data.length_spread[first],
        heating=data.heating[first],
        allowed=np.array([masks[choice] for choice in candidates], bool).reshape(len(groups), len(names)),
        pinned=np.array([group[0] in pinned for group in groups], bool),
        record=np.array([number[r] if r in c else NO_TYPE for r, c in zip(records, candidates, strict=True)], int),
        recorded_ohm=data.ohm[first] * (km / data.km[first])[:, None],
        recorded_siemens=np.add.reduceat(data.siemens[rows], starts),
        stub_siemens=stub_siemens,
    )


def _known_ohm(branch: Branch, data: LineData) -> Floats:
    """(D,) impedance of a branch that is not identified. In a skipped loop it only sets the losses."""
    if branch.fixed_ohm is not None:
        return branch.fixed_ohm[: data.ohm.shape[1]]
    return np.nan_to_num(data.ohm[data.row[branch.lines[0]]]) / len(branch.lines)


def mark_unlike_parallels(tree: Tree, data: LineData, catalogue: Catalogue) -> None:
    """Parallel rows that cannot be taken for one type share their flow in an unknown way, as a loop does."""
    for branch in (*tree.branches, *(branch for *_, branch in tree.closing)):
        if len(branch.lines) > 1:
            records = pd.unique(np.array([data.record[row] for row in data.rows(branch.lines)]))
            branch.mixed |= len(records[records != ""]) > 1 or not _common_types(branch.lines, catalogue)
            branch.meshed |= branch.mixed
