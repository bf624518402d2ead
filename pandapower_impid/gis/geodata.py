"""Where a net's lines run: by its `geo` columns, or else as a tree. This needs no geopandas."""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from ..adapters.tables import Net
from ..adapters.topology import find_trees
from ..core.feeder import Floats

METRES_PER_DEGREE = 111_250.0


@dataclass(frozen=True)
class Layout:
    """Positions for a picture, with equal units on both axes."""

    routes: dict[int, Floats]  # by line: (vertices, 2); a line without a position is missing
    points: dict[int, Floats]  # by bus: (2,)
    roots: list[int]  # the buses among `points` that feed lines
    in_metres: bool
    schematic: bool  # a tree that was laid out here


def line_routes(net: Net) -> dict[int, Floats]:
    """(vertices, 2) by line, in the net's coordinates: its own route, or else straight from bus to bus."""
    points = _coordinates(net.bus)
    straight = {
        line: np.vstack([points[start], points[end]])
        for line, start, end in zip(net.line.index, net.line.from_bus, net.line.to_bus, strict=True)
        if start in points and end in points
    }
    return straight | {line: route for line, route in _coordinates(net.line).items() if len(route) > 1}


def layout(net: Net) -> Layout:
    """By geodata if most lines have some."""
    routes = line_routes(net)
    if 2 * sum(np.ptp(route, axis=0).any() for route in routes.values()) < len(net.line):
        return _tree_layout(net)
    points = {bus: xy[0] for bus, xy in _coordinates(net.bus).items()}
    vertices = np.vstack(list(routes.values()))
    scale = np.ones(2)
    if looks_like_degrees(vertices):
        scale = METRES_PER_DEGREE * np.array([np.cos(np.radians(np.median(vertices[:, 1]))), 1])
    routes = {line: route * scale for line, route in routes.items()}
    drawn = sum(np.hypot(*np.diff(route, axis=0).T).sum() for route in routes.values())
    in_metres = bool(np.isclose(drawn, 1e3 * net.line.length_km[list(routes)].sum(), rtol=0.1))
    roots = [tree.root_bus for tree in find_trees(net) if tree.root_bus in points]
    return Layout(routes, {bus: xy * scale for bus, xy in points.items()}, roots, in_metres, schematic=False)


def looks_like_degrees(vertices: Floats) -> bool:
    """Within the range of longitude and latitude, and not spread around the origin as a sketch is."""
    span = np.ptp(vertices, axis=0).max()
    return bool((np.abs(vertices) <= (180, 90)).all() and span < min(5, np.abs(vertices).max() / 5))


def _coordinates(table: Any) -> dict[int, Floats]:
    """(vertices, 2) for each row whose `geo` is a usable GeoJSON geometry."""
    found = {}
    for label, geo in table["geo"].items() if "geo" in table else ():
        try:
            shape = json.loads(geo) if isinstance(geo, str) else getattr(geo, "__geo_interface__", geo)
            parts = shape["coordinates"] if shape["type"] == "MultiLineString" else [shape["coordinates"]]
            vertices = np.vstack([np.array(part, float) for part in parts])[:, :2]
        except (TypeError, KeyError, ValueError, IndexError):
            continue
        if vertices.shape[1:] == (2,) and np.isfinite(vertices).all():
            found[label] = vertices
    return found


def _tree_layout(net: Net) -> Layout:
    """Each root at the left, its largest branch straight on, and the other branches in the rows below."""
    trees = find_trees(net)
    node_of = {bus: node[0] for tree in trees for node in tree.buses for bus in node}
    ends = {
        line: (node_of.get(start, start), node_of.get(end, end))
        for line, start, end in zip(net.line.index, net.line.from_bus, net.line.to_bus, strict=True)
    }
    # The branches that carry power come first into the forest, so that open points stay the loose ends
    graph = nx.Graph(list(ends.values()))
    for tree in trees:
        branches = (
            (tree.buses[above][0], node[0]) for above, node in zip(tree.parent[1:], tree.buses[1:], strict=True)
        )
        graph.add_edges_from(branches, weight=0)
    roots = [node_of[tree.root_bus] for tree in trees]
    graph.add_edges_from(((None, root) for root in roots), weight=-1)
    forest = nx.minimum_spanning_tree(graph)
    forest.remove_nodes_from([None])

    places: dict[int, Floats] = {}
    row = 0
    for root in [*roots, *forest]:
        if root not in places:
            row = _place_tree(dict(nx.bfs_successors(forest, root)), root, row, places) + 2
    routes = {}
    for line, (start, end) in ends.items():
        near, far = sorted((places[start], places[end]), key=tuple)
        routes[line] = np.array([near, (near[0], far[1]), far] if forest.has_edge(start, end) else [near, far])
    points = {bus: places[node_of.get(bus, bus)] for bus in net.bus.index if node_of.get(bus, bus) in places}
    return Layout(routes, points, [tree.root_bus for tree in trees], in_metres=False, schematic=True)


def _place_tree(children: Mapping[int, list[int]], root: int, row: int, places: dict[int, Floats]) -> int:
    """Adds the nodes to `places`, from `row` downwards, and returns the last row used."""
    size: dict[int, int] = defaultdict(lambda: 1)
    for node in reversed(list(children)):
        size[node] += sum(size[child] for child in children[node])
    waiting = [(root, 0, False)]
    while waiting:
        node, depth, branches_off = waiting.pop()
        row += branches_off
        places[node] = np.array([2.0 * depth, -row])
        ordered = sorted(children.get(node, ()), key=size.__getitem__)
        waiting += [(child, depth + 1, child != ordered[-1]) for child in ordered]
    return row
