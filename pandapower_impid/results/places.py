"""Where a line or a bus is, as an operator says it: at which station, and on which of its outgoing cables."""

from typing import Any

import numpy as np
import pandas as pd

from ..adapters.topology import Tree
from ..tables import Net, names, texts

Names = dict[int | None, str]


def line_places(net: Net, trees: list[Tree]) -> pd.DataFrame:
    """By line: `name`, `root_bus`, `root_name`, `outgoing_line` and `outgoing_name`."""
    roots: dict[int, int] = {}
    lines: dict[int, int | None] = {}
    for tree in trees:
        outgoing = _outgoing(tree)
        hanging = [(node, line) for node, _, branch in tree.closing for line in branch.lines] + tree.open_ended
        spanning = [(node, line) for node, branch in enumerate(tree.branches) for line in branch.lines]
        own = {line: line if outgoing[node] is None else outgoing[node] for node, line in hanging + spanning}
        lines |= own
        roots |= dict.fromkeys(own, tree.root_bus)
    return _table(net, net.line, trees, roots, lines)


def bus_places(net: Net, trees: list[Tree]) -> pd.DataFrame:
    """By bus, the same columns."""
    roots: dict[int, int] = {}
    lines: dict[int, int | None] = {}
    for tree in trees:
        lines |= {bus: line for buses, line in zip(tree.buses, _outgoing(tree), strict=True) for bus in buses}
        roots |= dict.fromkeys(tree.all_buses, tree.root_bus)
    return _table(net, net.bus, trees, roots, lines)


def _outgoing(tree: Tree) -> list[int | None]:
    """By node, the first line on the way from the root. On a ring, that is the way with the fewest branches."""
    outgoing: list[int | None] = [None]
    for above, branch in zip(tree.parent[1:], tree.branches[1:], strict=True):
        outgoing.append(min(branch.lines, default=None) if outgoing[above] is None else outgoing[above])
    return outgoing


def _table(
    net: Net, elements: pd.DataFrame, trees: list[Tree], root_of: dict[int, int], line_of: dict[int, int | None]
) -> pd.DataFrame:
    labels, columns = elements.index.tolist(), dict[str, Any](name=np.array(texts(elements, "name"), object))
    for column, title, found, named in (
        ("root_bus", "root_name", root_of, _root_names(net, trees)),
        ("outgoing_line", "outgoing_name", line_of, names(net, "line").to_dict()),
    ):
        codes, distinct = pd.factorize(np.fromiter(map(found.get, labels), object, len(labels)))  # None gets -1
        columns[column] = pd.array([*distinct, None], "Int64")[codes]
        columns[title] = np.array([*map(named.get, distinct), ""], object)[codes]
    return pd.DataFrame(columns, elements.index)


def _root_names(net: Net, trees: list[Tree]) -> Names:
    """That of the bus, or else of the transformer or grid that feeds it."""
    sources = [tree.sources[0] for tree in trees]
    named = {element: names(net, element).to_dict() for element in {"bus", *(source.element for source in sources)}}
    return {source.bus: named["bus"][source.bus] or named[source.element][source.label] for source in sources}
