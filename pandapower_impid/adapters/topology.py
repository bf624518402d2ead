"""From a net's buses, switches and transformers to rooted trees."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..tables import Net, flags, in_service, numbers, table

# Tables whose elements draw or feed power at `bus`
CONSUMERS = ("load", "sgen", "storage", "gen", "motor", "asymmetric_load", "asymmetric_sgen", "ward", "xward", "shunt")
SWITCH_R_OVER_X = 2.0  # runpp's default switch_rx_ratio


@dataclass(slots=True)
class Branch:
    """All that joins two nodes: lines in parallel, or an element of known impedance."""

    lines: list[int] = field(default_factory=list)
    fixed_ohm: Floats | None = None  # (4,) r, x, r0, x0
    meshed: bool = False  # on a loop
    mixed: bool = False  # a loop in itself, of unlike elements

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the names of the fields, which take most of the time."""
        return Branch, (self.lines, self.fixed_ohm, self.meshed, self.mixed)


Neighbours = dict[int, dict[int, Branch]]  # by node, the branch to each node next to it


@dataclass(frozen=True)
class Source:
    bus: int
    element: str  # "ext_grid", "gen", "trafo" or "trafo3w"
    label: int  # index in that table


@dataclass
class Tree:
    """A spanning tree of all that one source feeds through lines. Buses joined by closed switches are one node."""

    sources: list[Source]
    buses: list[list[int]]  # per node; node 0 is the root, and parents come before their children
    parent: list[int]  # per node
    branches: list[Branch]  # per node: the branch to its parent
    closing: list[tuple[int, int, Branch]]  # the branches that close a loop, each after its two nodes
    open_ended: list[tuple[int, int]]  # (node, line) for the lines that hang on a node by one end
    ties: list[tuple[int, int]] = field(default_factory=list)  # nodes that are one; see `cut_rings`

    @property
    def root_bus(self) -> int:
        return self.sources[0].bus

    @property
    def all_buses(self) -> list[int]:
        return list(chain.from_iterable(self.buses))

    @property
    def lines(self) -> list[int]:
        """Lines connected at both ends."""
        return [line for branch in (*self.branches, *(b for *_, b in self.closing)) for line in branch.lines]

    @property
    def meshed_lines(self) -> list[int]:
        branches = (*self.branches, *(branch for *_, branch in self.closing))
        return sorted(line for branch in branches if branch.meshed for line in branch.lines)


def find_trees(net: Net) -> list[Tree]:
    """One tree for each part of the net that has a source and a line."""
    node_of = fuse_buses(net)
    members = defaultdict(list)
    for bus, node in node_of.items():
        members[node].append(bus)
    branches, open_ended = _branches(net, node_of)
    graph: Neighbours = defaultdict(dict)
    for (a, b), branch in branches.items():
        graph[a][b] = graph[b][a] = branch
    sources = defaultdict(list)
    for source in find_sources(net):
        if source.bus in node_of:
            sources[node_of[source.bus]].append(source)

    trees, reached = [], set[int]()
    for root in sorted(sources):
        if root not in reached and root in graph:
            place, tree = _span(graph, root)
            reached.update(place)
            tree.buses = [members[node] for node in place]
            tree.open_ended = [(at, line) for node, at in place.items() for line in open_ended.get(node, ())]
            for node in (place.keys() & sources.keys()) - {root}:
                _mark_loop(tree, 0, place[node])  # two sources meet again in the grid above them
            tree.sources = [source for node in place for source in sources.get(node, ())]
            trees.append(tree)
    return trees


def consumer_buses(net: Net) -> set[int]:
    """Buses at which power enters or leaves the lines, other than through a source."""
    ends = [(name, "bus") for name in CONSUMERS] + [("dcline", "from_bus"), ("dcline", "to_bus")]
    buses = {int(bus) for name, column in ends for bus in in_service(net, name).get(column, ())}
    return buses | {int(bus) for name in ("trafo", "trafo3w") for bus in _connected(net, name).get("hv_bus", ())}


def _switches(net: Net, kind: str, closed: bool) -> list[tuple[int, int, float]]:
    """The bus, the element and the impedance in ohm of each."""
    if not len(switch := table(net, "switch")):
        return []
    switch = switch[switch.et.isin([kind]).to_numpy() & (flags(switch, "closed", True) == closed)]
    return list(zip(switch.bus, switch.element, numbers(switch, "z_ohm", 0), strict=True))


def fuse_buses(net: Net) -> dict[int, int]:
    """The node of each bus in service, named after its lowest bus."""
    node_of = {bus: bus for bus in sorted(in_service(net, "bus").index.tolist())}
    ties = _switches(net, "b", closed=True)
    pairs = [(int(a), int(b)) for a, b, ohm in ties if ohm <= 0 and a in node_of and b in node_of]
    for group in nx.connected_components(nx.Graph(pairs)):
        node_of.update(dict.fromkeys(group, min(group)))
    return node_of


def _connected(net: Net, name: str) -> pd.DataFrame:
    """The buses of the transformers that can pass power."""
    if not len(trafo := in_service(net, name).filter(["hv_bus", "mv_bus", "lv_bus"])):
        return trafo
    cut = {(label, bus) for bus, label, _ in _switches(net, "t" if name == "trafo" else "t3", closed=False)}
    alive, trafo = in_service(net, "bus").index, trafo.copy()
    sides = list(trafo)
    for side in sides:
        trafo[side] = [bus if bus in alive and (label, bus) not in cut else -1 for label, bus in trafo[side].items()]
    return trafo[(trafo.hv_bus >= 0) & (trafo[sides[1:]] >= 0).any(axis=1)]


def find_sources(net: Net) -> Iterator[Source]:
    gen = in_service(net, "gen")
    feeding = [
        ("ext_grid", in_service(net, "ext_grid"), "bus"),
        ("gen", gen[flags(gen, "slack", False)] if len(gen) else gen, "bus"),
        ("trafo", _connected(net, "trafo"), "lv_bus"),
        *(("trafo3w", _connected(net, "trafo3w"), side) for side in ("mv_bus", "lv_bus")),
    ]
    for element, frame, column in feeding:
        if len(frame):
            yield from (Source(int(bus), element, int(label)) for label, bus in frame[column].items())


def branch_graph(net: Net, node_of: dict[int, int]) -> tuple[nx.Graph, dict[int, list[int]]]:
    """Nodes joined by `Branch`es, and by node the lines that are open at their other end."""
    branches, open_ended = _branches(net, node_of)
    return nx.Graph((a, b, {"branch": branch}) for (a, b), branch in branches.items()), open_ended


def _branches(net: Net, node_of: dict[int, int]) -> tuple[dict[tuple[int, int], Branch], dict[int, list[int]]]:
    branches, open_ended = dict[tuple[int, int], Branch](), defaultdict(list)

    def branch(a: int, b: int) -> Branch:
        return branches.get((b, a)) or branches.setdefault((a, b), Branch([]))

    cut = {(label, bus) for bus, label, _ in _switches(net, "l", closed=False)}
    lines = in_service(net, "line").filter(["from_bus", "to_bus"]).sort_index()
    for label, start, end in zip(lines.index.tolist(), lines.get("from_bus", ()), lines.get("to_bus", ()), strict=True):
        a, b = node_of.get(start), node_of.get(end)
        a, b = None if (label, start) in cut else a, None if (label, end) in cut else b
        if a is not None and b is not None:
            branch(a, b).lines.append(label)
        elif (node := b if a is None else a) is not None:
            open_ended[node].append(label)
    for a, b, ohm in _fixed_impedances(net):
        if a in node_of and b in node_of:
            known = branch(node_of[a], node_of[b])
            known.meshed = known.mixed = bool(known.lines) or known.fixed_ohm is not None
            known.fixed_ohm = ohm
    return branches, open_ended


def _fixed_impedances(net: Net) -> Iterator[tuple[int, int, Floats]]:
    """The two buses, and (4,) r, x, r0, x0 in ohm. A zero sequence that is not stated equals the positive one."""
    direction = np.tile([SWITCH_R_OVER_X, 1], 2) / np.hypot(SWITCH_R_OVER_X, 1)
    for a, b, ohm in _switches(net, "b", closed=True):
        if ohm > 0:
            yield a, b, ohm * direction
    if not len(elements := in_service(net, "impedance")):
        return
    positive, zero = (np.column_stack([numbers(elements, f"{part}ft{s}_pu") for part in "rx"]) for s in ("", "0"))
    for row, pu in zip(
        elements.itertuples(), np.hstack([positive, np.where(np.isnan(zero), positive, zero)]), strict=True
    ):
        yield row.from_bus, row.to_bus, pu * net.bus.vn_kv[row.from_bus] ** 2 / row.sn_mva


def _span(graph: Neighbours, root: int) -> tuple[dict[int, int], Tree]:
    """The place of each node that `root` reaches, breadth first, and their spanning tree with its loops marked."""
    nodes, place, tree = [root], {root: 0}, Tree([], [], [-1], [Branch()], [], [])
    for at, node in enumerate(nodes):
        for other, branch in graph[node].items():
            if other not in place:
                place[other] = len(nodes)
                nodes.append(other)
                tree.parent.append(at)
                tree.branches.append(branch)
            elif place[other] >= at:
                branch.meshed = True
                tree.closing.append((at, place[other], branch))
                _mark_loop(tree, at, place[other])
    return place, tree


def _mark_loop(tree: Tree, a: int, b: int) -> None:
    """Mark the branches between two nodes."""
    while a != b:
        a, b = max(a, b), min(a, b)
        tree.branches[a].meshed = True
        a = tree.parent[a]
