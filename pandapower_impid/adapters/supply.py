"""The short-circuit impedance behind a root, as `calc_sc` models it for the least fault current."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ..core.arrays import Complexes
from .tables import Net, numbers, texts
from .thevenin import UNKNOWN
from .topology import Source, Tree, find_sources, fuse_buses

# The voltage factors c of IEC 60909 with which pandapower turns a grid's short-circuit power into an impedance
C_MAX, C_MIN, C_MIN_LOW_VOLTAGE = 1.1, 1.0, 0.9


class Supply:
    """`from_root` holds, by bus, the positive-sequence impedance of the lines between it and its root."""

    def __init__(self, net: Net, trees: list[Tree], from_root: Mapping[int, complex]) -> None:
        self._net, self._from_root, self._node_of = net, from_root, fuse_buses(net)
        self._tree_of = {bus: tree for tree in trees for buses in tree.buses for bus in buses}
        self._sources: dict[int | None, list[Source]] = defaultdict(list)
        for source in find_sources(net):
            self._sources[self._node_of.get(source.bus)].append(source)

    def at(self, bus: int, below: tuple[int, ...] = ()) -> Complexes:
        """(2,) positive and zero sequence of all that feeds the root of `bus`; NaN where the net does not state it."""
        tree = self._tree_of.get(bus)
        sources = tree.sources if tree else self._sources[self._node_of[bus]]
        if bus in below or len({self._node_of[source.bus] for source in sources}) != 1:
            return np.full(2, UNKNOWN)
        by_busbar: dict[int | None, list[Source]] = defaultdict(list)  # transformers on one share the grid above it
        for source in sources:
            hv_bus = self._net.trafo.hv_bus[source.label] if source.element == "trafo" else -1
            by_busbar[self._node_of.get(hv_bus)].append(source)
        with np.errstate(all="ignore"):
            return _parallel(
                _parallel(map(self._own_ohm, group)) + self._above(hv_bus, group[0], (*below, bus))
                for hv_bus, group in by_busbar.items()
            )

    def _own_ohm(self, source: Source) -> Complexes:
        row = self._net[source.element].loc[[source.label]]
        if source.element == "ext_grid":
            return _grid(row, float(self._net.bus.vn_kv[source.bus]))
        return _transformer(row) if source.element == "trafo" else np.full(2, UNKNOWN)

    def _above(self, hv_bus: int | None, source: Source, below: tuple[int, ...]) -> Complexes:
        """The transformer is by far the larger part, so what is not stated of the grid above it counts as 0."""
        if hv_bus is None:
            return np.zeros(2, complex)
        ohm = np.nan_to_num([self.at(hv_bus, below)[0], self._from_root.get(hv_bus, 0)]).sum()
        row = self._net.trafo.loc[[source.label]]
        return np.array([ohm * (_value(row, "vn_lv_kv") / _value(row, "vn_hv_kv")) ** 2, 0])


def _parallel(ohm: Iterable[Complexes]) -> Complexes:
    return 1 / (1 / np.array(list(ohm))).sum(0)


def _transformer(row: pd.DataFrame) -> Complexes:
    base = _value(row, "vn_lv_kv") ** 2 / _value(row, "sn_mva") / _value(row, "parallel", 1) / 100
    z, r = _value(row, "vk_percent"), _value(row, "vkr_percent")
    z0, r0 = _value(row, "vk0_percent", 0) or z, _value(row, "vkr0_percent", 0) or r
    positive, zero = (base * complex(b, np.sqrt(a**2 - b**2)) for a, b in ((z, r), (z0, r0)))
    group = texts(row, "vector_group")[0].lower().rstrip("0123456789")
    if group == "yyn":  # no delta or zigzag winding carries the zero sequence past the magnetising branch
        angle = complex(_value(row, "mag0_rx", 0), 1)
        zero += abs(zero) * _value(row, "mag0_percent") / 100 * angle / abs(angle)
    elif group not in ("", "dyn", "yzn", "dzn"):
        zero = UNKNOWN
    return np.array([positive, zero + 3 * complex(_value(row, "rn_ohm", 0), _value(row, "xn_ohm", 0))])


def _grid(row: pd.DataFrame, vn_kv: float) -> Complexes:
    case = "min" if _value(row, "s_sc_min_mva") > 0 else "max"
    c = C_MAX if case == "max" else C_MIN if vn_kv >= 1 else C_MIN_LOW_VOLTAGE

    def ratio(name: str, default: float) -> float:
        return _value(row, f"{name}_{case}", _value(row, f"{name}_max", default))

    rx = ratio("rx", 0.1)
    x = c * vn_kv**2 / _value(row, f"s_sc_{case}_mva") / np.hypot(1, rx)
    return x * np.array([complex(rx, 1), ratio("x0x", 1) * complex(ratio("r0x0", rx), 1)])


def _value(row: pd.DataFrame, column: str, default: float = np.nan) -> float:
    return numbers(row, column, default)[0]
