"""The connections that a net may have, and its radial states: the forests in which each node has one source."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from ..arrays import Bools, Floats, Ints
from .regression import Branches

Edges = frozenset[int]
Above = dict[int, tuple[int, int]]  # by node, parents first: the edge that supplies it and the node at its other end


@dataclass(frozen=True)
class Graph:
    """E connections between nodes, of which the first `n_roots` are sources."""

    ends: Ints  # (E, 2)
    n_roots: int
    active: Bools  # (nodes,) has a meter or a consumer
    log_prior: Floats  # (E,) log odds that the connection is closed
    fixed: Bools  # (E,) known to be closed
    mean: Floats  # (E, D) ohm, beforehand
    spread: Floats  # (E, D, D) a square root of its covariance
    least: Floats  # (E,) the lowest resistance that it can have

    def prior(self, edges: Iterable[int]) -> float:
        return float(self.log_prior[sorted(edges)].sum())

    def spanning(self, cost: Floats) -> Edges:
        """The forest of least (E,) cost. It has the fixed connections, unless these form a loop."""
        graph, cost = nx.MultiGraph(), np.where(self.fixed, cost.min() - 1, cost)
        merged = self.ends.clip(self.n_roots - 1).tolist()
        graph.add_edges_from((a, b, edge, {"weight": cost[edge]}) for edge, (a, b) in enumerate(merged))
        return frozenset(edge for _, _, edge in nx.minimum_spanning_edges(graph, data=False))

    def walk(self, edges: Edges, roots: Iterable[int]) -> Above:
        above: Above = {}
        waiting = [(root, -1) for root in roots]
        while waiting:
            node, arrival = waiting.pop()
            for edge, other in self.incident[node]:
                if edge in edges and edge != arrival:
                    above[other] = edge, node
                    waiting.append((other, edge))
        return above

    def customers(self, above: Above) -> list[int]:
        """By node, the active nodes at and beyond it."""
        count = self.active.astype(int).tolist()
        for node, (_, parent) in reversed(above.items()):
            count[parent] += count[node]
        return count

    def loaded(self, edges: Edges, roots: Iterable[int] | None = None) -> Above:
        """The part of a forest that the readings can see."""
        above = self.walk(edges, range(self.n_roots) if roots is None else roots)
        count = self.customers(above)
        return {node: link for node, link in above.items() if count[node]}

    def branches(self, above: Above) -> tuple[Branches, Floats]:
        """A loaded tree's runs of connections that carry one flow, and their least resistances."""
        children = np.bincount([parent for _, parent in above.values()], minlength=len(self.active))
        passes_on = ((children == 1) & ~self.active).tolist()
        run: dict[int, int] = {}
        paths, count = np.zeros((len(self.active), len(above)), bool), 0
        for node, (_, parent) in above.items():
            run[node] = run[parent] if passes_on[parent] and parent in run else count
            count += run[node] == count
            paths[node] = paths[parent]
            paths[node, run[node]] = True

        def total(values: Floats) -> Floats:
            sums = np.zeros((count, *values.shape[1:]))
            np.add.at(sums, list(run.values()), values[[edge for edge, _ in above.values()]])
            return sums

        return Branches(paths[:, :count], total(self.mean), total(self.spread)), total(self.least)

    @cached_property
    def incident(self) -> list[list[tuple[int, int]]]:
        """By node, each connection and the node at its other end."""
        incident: list[list[tuple[int, int]]] = [[] for _ in self.active]
        for edge, (a, b) in enumerate(self.ends.tolist()):
            incident[a].append((edge, b))
            incident[b].append((edge, a))
        return incident


class Forest:
    """One radial state of a graph."""

    def __init__(self, graph: Graph, edges: Edges) -> None:
        self.graph, self.edges = graph, edges
        self.above = graph.walk(edges, range(graph.n_roots))
        self.customers = graph.customers(self.above)
        self.root = list(range(len(graph.active)))
        for node, (_, parent) in self.above.items():
            self.root[node] = self.root[parent]

    @property
    def open(self) -> list[int]:
        return [edge for edge in range(len(self.graph.ends)) if edge not in self.edges]

    @property
    def loaded(self) -> Edges:
        return frozenset(edge for node, (edge, _) in self.above.items() if self.customers[node])

    def exchanged(self, closed: int, opened: int) -> Edges:
        return (self.edges | {closed}) - {opened}

    def places(self, opened: int) -> dict[int, list[int]]:
        """Where the loop that this connection would close can be opened, by steps to either side of it.

        A place holds the connections with no customer between them, the likeliest to be open first.
        """
        sides = [self._upwards(node) for node in self.graph.ends[opened].tolist()]
        places, shared = {0: [opened]}, set(sides[0]) & set(sides[1])
        for side, sign in zip(sides, (-1, 1), strict=True):
            step = moved = 0
            for node in side:
                edge = self.above[node][0]
                if node not in shared and not self.graph.fixed[edge]:
                    step, moved = step + sign * (self.customers[node] > moved), self.customers[node]
                    places.setdefault(step, []).append(edge)
        return {step: sorted(edges, key=lambda e: (self.graph.log_prior[e], e)) for step, edges in places.items()}

    def detours(self, opened: int) -> list["Forest"]:
        """The forests in which a dead end at this connection, such as a link box, hangs on another of its cables."""
        detours = []
        for end in self.graph.ends[opened].tolist():
            dead = [node for node in self._upwards(end) if not self.customers[node]]
            if not dead or self.graph.fixed[feed := self.above[dead[-1]][0]]:
                continue
            stub = {dead[-1], *self.graph.walk(self.edges - {feed}, dead[-1:])}
            others = (edge for node in sorted(stub) for edge, other in self.graph.incident[node] if other not in stub)
            detours += [Forest(self.graph, self.edges ^ {feed, edge}) for edge in others if edge not in (feed, opened)]
        return detours

    def last_loaded(self, node: int) -> int:
        """The node itself or, if it supplies nobody, the one at which its dead end branches off."""
        return next((above for above in self._upwards(node) if self.customers[above]), self.root[node])

    def _upwards(self, node: int) -> list[int]:
        """The node and those above it, short of the root."""
        nodes = []
        while node in self.above:
            nodes.append(node)
            node = self.above[node][1]
        return nodes
