"""Finding the line or transformer that a monitor feeds."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import networkx as nx

from .tables.labels import bus_label
from .tracks import Source

_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}


def fed_elements(monitors: Iterable[Source], net: Any) -> dict[Source, Source]:
    """Each monitor with the index of its element, if its label fits one that ends at its bus. An index outranks a name.

    Buses that closed switches tie together count as one, as a busbar and its bays do.
    """
    tied = nx.utils.UnionFind()
    switches = net.switch[(net.switch.et == "b") & net.switch.closed]
    for bus, other in zip(switches.bus, switches.element, strict=True):
        tied.union(int(bus), int(other))
    by_index, by_name = defaultdict(set), defaultdict(set)
    for table, ends in _ENDS.items():
        for index, name, *buses in net[table][["name", *ends]].itertuples(name=None):
            for bus in buses:
                by_index[(table, str(index)), tied[int(bus)]].add(index)
                by_name[(table, bus_label(name)), tied[int(bus)]].add(index)
    fed = {}
    for monitor in monitors:
        key = monitor.element or ("", ""), tied[int(monitor.bus)]
        fitting = by_index.get(key) or by_name[key]
        if len(fitting) == 1 and not (monitor.line and monitor.trafo):
            index = str(min(fitting))
            fed[monitor] = monitor._replace(line=index) if monitor.line else monitor._replace(trafo=index)
    return fed
