"""Where a net's lines run: by its `geo` columns, or else as a tree. This needs no geopandas."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..tables import Net, numbers
from .topology import Tree, find_trees

METRES_PER_DEGREE = 111_250.0  # of latitude, at 50 degrees; within 0.7 % anywhere
TO_SCALE = 1.25  # slack and cut corners keep a true map's lengths within this factor of the recorded ones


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
    points = coordinates(net.bus)
    straight = {
        line: np.vstack([points[start], points[end]])
        for line, start, end in zip(net.line.index, net.line.from_bus, net.line.to_bus, strict=True)
        if start in points and end in points
    }
    return straight | {line: route for line, route in coordinates(net.line).items() if len(route) > 1}


def drawn_lengths_km(net: Net) -> pd.Series:
    """Each line's length by its route. NaN where it has none, or where the coordinates' scale is unknown.

    The scale follows from `net.crs` or from coordinates in degrees, or else from at least three stated lengths.
    If most stated lengths contradict it, the coordinates are a sketch.
    """
    routes, on_earth = _in_metres(line_routes(net), net.get("crs"))
    drawn = pd.Series({line: _length(route) / 1e3 for line, route in routes.items()}, dtype=float)
    drawn = drawn.where(drawn > 0).reindex(net.line.index)
    ratios = numbers(net.line, "length_km") / drawn
    ratios = ratios[ratios.between(0, np.inf, "neither")]
    if len(ratios) < 3:
        return drawn if on_earth else drawn * np.nan
    for scale in (1.0, ratios.median()) if on_earth else (ratios.median(),):
        if (ratios / scale).between(1 / TO_SCALE, TO_SCALE).mean() > 2 / 3:
            return drawn * scale
    return drawn * np.nan


def _in_metres(routes: dict[int, Floats], crs: Any) -> tuple[dict[int, Floats], bool]:
    """The routes in metres on the ground and True, or as they are and False."""
    if not routes:
        return routes, False
    vertices = np.vstack(list(routes.values()))
    if not looks_like_degrees(vertices):
        try:
            from pyproj import Transformer

            vertices = np.column_stack(Transformer.from_crs(crs, 4326, always_xy=True).transform(*vertices.T))
        except (ImportError, RuntimeError):  # pyproj's errors, as for no crs at all, are RuntimeErrors
            return routes, False
        if not (np.abs(vertices) <= (180, 90)).all():
            return routes, False
    ends = np.cumsum([len(route) for route in routes.values()])[:-1]
    return dict(zip(routes, np.split(vertices * _metres_per_degree(vertices), ends), strict=True)), True


def _metres_per_degree(vertices: Floats) -> Floats:
    return METRES_PER_DEGREE * np.array([np.cos(np.radians(np.median(vertices[:, 1]))), 1])


def _length(route: Floats) -> float:
    return np.hypot(*np.diff(route, axis=0).T).sum()


def layout(net: Net) -> Layout:
    """By geodata if most lines have some."""
    routes = line_routes(net)
    if 2 * sum(np.ptp(route, axis=0).any() for route in routes.values()) < len(net.line):
        return _tree_layout(net)
    points = {bus: xy[0] for bus, xy in coordinates(net.bus).items()}
    vertices = np.vstack(list(routes.values()))
    scale = _metres_per_degree(vertices) if looks_like_degrees(vertices) else np.ones(2)
    routes = {line: route * scale for line, route in routes.items()}
    drawn = sum(map(_length, routes.values()))
    in_metres = bool(np.isclose(drawn, 1e3 * net.line.length_km[list(routes)].sum(), rtol=0.1))
    roots = [tree.root_bus for tree in find_trees(net) if tree.root_bus in points]
    return Layout(routes, {bus: xy * scale for bus, xy in points.items()}, roots, in_metres, schematic=False)


def looks_like_degrees(vertices: Floats) -> bool:
    """Within the range of longitude and latitude, and not spread around the origin as a sketch is."""
    span = np.ptp(vertices, axis=0).max()
    return bool((np.abs(vertices) <= (180, 90)).all() and span < min(5, np.abs(vertices).max() / 5))


def coordinates(table: Any) -> dict[int, Floats]:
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
    return _without_null_island(found)


def _without_null_island(shapes: dict[int, Floats]) -> dict[int, Floats]:
    """Exports put what has no position at (0, 0). That is no place if all else is far from it."""
    others = {label: vertices for label, vertices in shapes.items() if vertices.any(1).all()}
    if len(others) < 3:
        return shapes
    vertices = np.vstack(list(others.values()))
    return others if np.abs(vertices).max() > 50 * np.ptp(vertices, axis=0).max() else shapes


def _tree_layout(net: Net) -> Layout:
    """Like a street map: each main runs straight, and its branches leave at right angles."""
    trees = find_trees(net)
    node_of = {int(bus): int(bus) for bus in net.bus.index} | {
        bus: node[0] for t in trees for node in t.buses for bus in node
    }
    ends = {
        line: (node_of[start], node_of[end])
        for line, start, end in zip(net.line.index, net.line.from_bus, net.line.to_bus, strict=True)
    }
    forest, roots = _forest(trees, ends.values()), [tree.root_bus for tree in trees]
    drawings, drawn = [], set[int]()
    for root in [*(node_of[root] for root in roots), *forest]:
        if root not in drawn and root in forest:
            drawings.append(_draw(_children(forest, root), root))
            drawn.update(drawings[-1])
    places = _side_by_side(drawings)
    routes = {line: np.array([places[start], places[end]]) for line, (start, end) in ends.items()}
    points = {bus: places[node] for bus, node in node_of.items() if node in places}
    return Layout(routes, points, [root for root in roots if root in points], in_metres=False, schematic=True)


def _forest(trees: list[Tree], edges: Iterable[tuple[int, int]]) -> nx.Graph:
    """Spans all lines. The branches that carry power come first, so what is left out are open points and loops."""
    graph = nx.Graph(list(edges))
    for tree in trees:
        nodes = [buses[0] for buses in tree.buses]
        graph.add_edges_from(zip((nodes[above] for above in tree.parent[1:]), nodes[1:], strict=True), weight=0)
        graph.add_edge("grid", nodes[0], weight=0)
    forest = nx.minimum_spanning_tree(graph)
    forest.remove_nodes_from(["grid"])
    return forest


def _children(forest: nx.Graph, root: int) -> dict[int, list[int]]:
    """By node, its children from the largest subtree to the smallest."""
    children = dict(nx.bfs_successors(forest, root))
    size: dict[int, int] = defaultdict(lambda: 1)
    for node in reversed(children):
        size[node] += sum(size[child] for child in children[node])
        children[node].sort(key=size.__getitem__, reverse=True)
    return children


def _draw(children: Mapping[int, list[Any]], node: int | None) -> dict[int, Floats]:
    """The subtree with its main along the x axis from 0. Each branch has a box of its own above or below."""
    places: dict[int, Floats] = {}
    x, free_from = 0.0, {-1: 0.0, 1: 0.0}
    while node is not None:
        onward, *branches = children.get(node) or [None]
        for number, child in enumerate(branches):
            branch, side = _draw(children, child), min(free_from, key=free_from.__getitem__)
            out, across = np.transpose(list(branch.values()))
            start = max(x, free_from[side] - across.min())
            places |= dict(zip(branch, np.column_stack([start + across, side * (1 + out)]), strict=True))
            free_from[side], x = start + across.max() + 1, start if number == 0 else x
        places[node] = np.array([x, 0])
        node, x = onward, x + 1
    return places


def _side_by_side(drawings: list[dict[int, Floats]]) -> dict[int, Floats]:
    """In rows, so that the whole is somewhat wider than high."""
    boxes = [np.array(list(drawing.values())) for drawing in drawings]
    width = np.sqrt(2 * sum((np.ptp(box, axis=0) + 3).prod() for box in boxes))
    places: dict[int, Floats] = {}
    corner, bottom = np.zeros(2), 0.0
    for drawing, box in zip(drawings, boxes, strict=True):
        if corner[0] and corner[0] + np.ptp(box[:, 0]) > width:
            corner = np.array([0, bottom - 3])
        moved = box - (box[:, 0].min(), box[:, 1].max()) + corner
        places |= dict(zip(drawing, moved, strict=True))
        corner[0], bottom = moved[:, 0].max() + 3, min(bottom, moved[:, 1].min())
    return places
