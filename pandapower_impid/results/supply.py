"""The short-circuit impedance behind a root, as `calc_sc` models it for the least fault current."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.topology import Source, Tree, find_sources, fuse_buses
from ..core.arrays import Complexes
from ..tables import Net, numbers, rated_kv, table, texts
from .thevenin import UNKNOWN, from_root

# The voltage factors c of IEC 60909 with which pandapower turns a grid's short-circuit power into an impedance
C_MAX, C_MIN, C_MIN_LOW_VOLTAGE = 1.1, 1.0, 0.9


Row = dict[str, Any]  # of a transformer or a grid: its numbers, and its `vector_group`


class Supply:
    """The lines above a transformer count as they are recorded, until it `learn`s their estimate."""

    def __init__(self, net: Net, trees: list[Tree]) -> None:
        self._node_of, self._vn_kv = fuse_buses(net), rated_kv(net).to_dict()
        self._rows = {element: _rows(table(net, element)) for element in ("trafo", "ext_grid")}
        self._tree_of = {bus: tree for tree in trees for bus in tree.all_buses}
        self._sources: dict[int | None, list[Source]] = defaultdict(list)
        for source in find_sources(net):
            self._sources[self._node_of.get(source.bus)].append(source)
        km = numbers(net.line, "length_km") / numbers(net.line, "parallel", 1)
        recorded = {name: km * numbers(net.line, f"{name}_per_km") for name in ("r_ohm", "x_ohm")}
        self._recorded = pd.DataFrame(recorded, net.line.index)
        above = (self._tree_of.get(int(row["hv_bus"])) for row in self._rows["trafo"].values())
        self.feeding = {tree.root_bus: tree for tree in above if tree}  # the trees that feed a transformer
        self._own: dict[Source, Complexes] = {}  # a grid's is needed for each station below it
        self._from_root: dict[int, complex] = {}  # by bus of these, the positive sequence of the lines up to it
        for root in self.feeding:
            self.learn(root, self._recorded[:0].assign(status=""))

    def learn(self, root_bus: int, lines: pd.DataFrame) -> None:
        """Take the impedances of a `feeding` tree from `lines`, whose columns are those of `Result.lines`."""
        tree = self.feeding[root_bus]
        own = lines.reindex(tree.lines)
        known = own[list(self._recorded)].where(own.status != "unobserved").fillna(self._recorded.loc[tree.lines])
        ohm = from_root(tree, lambda labels: known.loc[labels].to_numpy(float)[None])[0, 0]
        self._from_root |= {bus: ohm[node] for node, buses in enumerate(tree.buses) for bus in buses}

    def depth(self, bus: int) -> int:
        """The number of trees above that of `bus`. It exceeds that of each of them, unless they feed each other."""
        waiting, seen, roots = [bus], {bus}, set()
        while waiting:
            for source in self._sources_of(waiting.pop()):
                if (hv_bus := self._hv_bus(source)) in self._node_of and hv_bus not in seen:
                    seen.add(hv_bus)
                    waiting.append(hv_bus)
                    roots |= {tree.root_bus} if (tree := self._tree_of.get(hv_bus)) else set()
        return len(roots)

    def at(self, bus: int, below: tuple[int, ...] = ()) -> Complexes:
        """(2,) positive and zero sequence of all that feeds the root of `bus`; NaN where the net does not state it."""
        sources = self._sources_of(bus)
        if bus in below or len({self._node_of[source.bus] for source in sources}) != 1:
            return np.full(2, UNKNOWN)
        by_busbar: dict[int | None, list[Source]] = defaultdict(list)  # transformers on one share the grid above it
        for source in sources:
            by_busbar[self._node_of.get(self._hv_bus(source))].append(source)
        with np.errstate(all="ignore"):
            return _parallel(
                _parallel(map(self._own_ohm, group)) + self._above(hv_bus, group[0], (*below, bus))
                for hv_bus, group in by_busbar.items()
            )

    def _sources_of(self, bus: int) -> list[Source]:
        return tree.sources if (tree := self._tree_of.get(bus)) else self._sources[self._node_of[bus]]

    def _hv_bus(self, source: Source) -> int:
        return int(self._rows["trafo"][source.label]["hv_bus"]) if source.element == "trafo" else -1

    def _own_ohm(self, source: Source) -> Complexes:
        if source.element not in self._rows:
            return np.full(2, UNKNOWN)
        if source not in self._own:
            row = self._rows[source.element][source.label]
            self._own[source] = _transformer(row) if source.element == "trafo" else _grid(row, self._vn_kv[source.bus])
        return self._own[source]

    def _above(self, hv_bus: int | None, source: Source, below: tuple[int, ...]) -> Complexes:
        """The transformer is by far the larger part, so what is not stated of the grid above it counts as 0."""
        if hv_bus is None:
            return np.zeros(2, complex)
        parts = np.array([self.at(hv_bus, below)[0], self._from_root.get(hv_bus, 0)])
        ohm = (parts if np.isfinite(parts).all() else np.nan_to_num(parts)).sum()
        row = self._rows["trafo"][source.label]
        return np.array([ohm * (_value(row, "vn_lv_kv") / _value(row, "vn_hv_kv")) ** 2, 0])


def _rows(elements: pd.DataFrame) -> dict[int, Row]:
    columns: Row = {name: numbers(elements, name) for name in elements}
    columns["vector_group"] = texts(elements, "vector_group")
    return {label: {name: own[at] for name, own in columns.items()} for at, label in enumerate(elements.index)}


def _parallel(ohm: Iterable[Complexes]) -> Complexes:
    return 1 / (1 / np.array(list(ohm))).sum(0)


def _transformer(row: Row) -> Complexes:
    base = _value(row, "vn_lv_kv") ** 2 / _value(row, "sn_mva") / _value(row, "parallel", 1) / 100
    z, r = _value(row, "vk_percent"), _value(row, "vkr_percent")
    z0, r0 = _value(row, "vk0_percent", 0) or z, _value(row, "vkr0_percent", 0) or r
    positive, zero = (base * complex(b, np.sqrt(a**2 - b**2)) for a, b in ((z, r), (z0, r0)))
    group = row["vector_group"].lower().rstrip("0123456789")
    if group == "yyn":  # no delta or zigzag winding carries the zero sequence past the magnetising branch
        angle = complex(_value(row, "mag0_rx", 0), 1)
        zero += abs(zero) * _value(row, "mag0_percent") / 100 * angle / abs(angle)
    elif group not in ("", "dyn", "yzn", "dzn"):
        zero = UNKNOWN
    return np.array([positive, zero + 3 * complex(_value(row, "rn_ohm", 0), _value(row, "xn_ohm", 0))])


def _grid(row: Row, vn_kv: float) -> Complexes:
    case = "min" if _value(row, "s_sc_min_mva") > 0 else "max"
    c = C_MAX if case == "max" else C_MIN if vn_kv >= 1 else C_MIN_LOW_VOLTAGE

    def ratio(name: str, default: float) -> float:
        return _value(row, f"{name}_{case}", _value(row, f"{name}_max", default))

    rx = ratio("rx", 0.1)
    x = c * vn_kv**2 / _value(row, f"s_sc_{case}_mva") / np.hypot(1, rx)
    return x * np.array([complex(rx, 1), ratio("x0x", 1) * complex(ratio("r0x0", rx), 1)])


def _value(row: Row, column: str, default: float = np.nan) -> float:
    value = row.get(column, np.nan)
    return value if value == value else np.float64(default)  # NumPy's, so that dividing by 0 does not raise
