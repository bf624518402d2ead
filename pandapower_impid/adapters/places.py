"""Where a line or a bus is, as an operator says it: at which station, and on which of its outgoing cables."""

import pandas as pd

from .tables import Net, texts
from .topology import Tree

Place = tuple[int, int | None]  # root bus, outgoing line
Names = dict[int | None, str]


def line_places(net: Net, trees: list[Tree]) -> pd.DataFrame:
    """By line: `name`, `root_bus`, `root_name`, `outgoing_line` and `outgoing_name`."""
    places: dict[int, Place] = {}
    for tree in trees:
        outgoing = _outgoing(tree)
        hanging = [(node, line) for node, _, branch in tree.closing for line in branch.lines] + tree.open_ended
        spanning = [(node, line) for node, branch in enumerate(tree.branches) for line in branch.lines]
        for node, line in hanging + spanning:
            places[line] = tree.root_bus, line if outgoing[node] is None else outgoing[node]
    return _table(net, net.line, trees, places)


def bus_places(net: Net, trees: list[Tree]) -> pd.DataFrame:
    """By bus, the same columns."""
    places: dict[int, Place] = {}
    for tree in trees:
        for buses, line in zip(tree.buses, _outgoing(tree), strict=True):
            places |= dict.fromkeys(buses, (tree.root_bus, line))
    return _table(net, net.bus, trees, places)


def _outgoing(tree: Tree) -> list[int | None]:
    """By node, the first line on the way from the root. On a ring, that is the way with the fewest branches."""
    outgoing: list[int | None] = [None]
    for above, branch in zip(tree.parent[1:], tree.branches[1:], strict=True):
        outgoing.append(min(branch.lines, default=None) if outgoing[above] is None else outgoing[above])
    return outgoing


def _table(net: Net, elements: pd.DataFrame, trees: list[Tree], places: dict[int, Place]) -> pd.DataFrame:
    found = [places.get(label, (None, None)) for label in elements.index.tolist()]
    roots, lines = [root for root, _ in found], [line for _, line in found]
    root_names, line_names = _root_names(net, trees), _names(net.line)
    columns = {
        "name": texts(elements, "name"),
        "root_bus": pd.array(roots, "Int64"),
        "root_name": [root_names.get(root, "") for root in roots],
        "outgoing_line": pd.array(lines, "Int64"),
        "outgoing_name": [line_names.get(line, "") for line in lines],
    }
    return pd.DataFrame(columns, elements.index)


def _root_names(net: Net, trees: list[Tree]) -> Names:
    """That of the bus, or else of the transformer or grid that feeds it."""
    sources = [tree.sources[0] for tree in trees]
    names = {element: _names(net[element]) for element in {"bus", *(source.element for source in sources)}}
    return {source.bus: names["bus"][source.bus] or names[source.element][source.label] for source in sources}


def _names(elements: pd.DataFrame) -> Names:
    return dict(zip(elements.index, texts(elements, "name"), strict=True))
