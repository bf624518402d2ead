"""The impedance behind a root, as `runpp_3ph` models it. It sets how far unbalanced load turns the root's phases."""

import numpy as np
import pandas as pd

from ..core.arrays import Complexes
from ..tables import Net, numbers
from .topology import Tree

VOLTAGE_FACTOR = 1.1  # the c of IEC 60909 that pandapower applies to s_sc_max_mva


def source_ohm(net: Net, tree: Tree) -> Complexes:
    """Negative- and zero-sequence impedance of the one transformer or grid that feeds the root; 0 if unknown."""
    source = tree.sources[0]
    if len(tree.sources) > 1 or source.element not in ("trafo", "ext_grid"):
        return np.zeros(2, complex)
    row = net[source.element].loc[[source.label]]
    with np.errstate(all="ignore"):
        ohm = _transformer(row) if source.element == "trafo" else _grid(row, net.bus.vn_kv[source.bus])
    return np.where(np.isfinite(ohm), ohm, 0)


def _transformer(row: pd.DataFrame) -> Complexes:
    def short_circuit(z: float, r: float) -> complex:
        base = _value(row, "vn_lv_kv") ** 2 / _value(row, "sn_mva") / _value(row, "parallel", 1)
        return np.complex128(r, np.sqrt(z**2 - r**2)) * base / 100

    z, r = _value(row, "vk_percent"), _value(row, "vkr_percent")
    zero = short_circuit(_value(row, "vk0_percent", 0) or z, _value(row, "vkr0_percent", 0) or r)
    if (magnetising := _value(row, "mag0_percent", 0)) > 0:
        # A delta winding shorts the high-voltage arm of the T model, in parallel with the magnetising branch
        angle = np.complex128(_value(row, "mag0_rx", 0), 1)
        shunt, arm = abs(zero) * magnetising / 100 * angle / abs(angle), zero * _value(row, "si0_hv_partial", 0.9)
        zero += arm * shunt / (arm + shunt) - arm
    return np.array([short_circuit(z, r), zero + 3 * complex(_value(row, "rn_ohm", 0), _value(row, "xn_ohm", 0))])


def _grid(row: pd.DataFrame, vn_kv: float) -> Complexes:
    ratio = _value(row, "rx_max", 0.1)
    x = VOLTAGE_FACTOR * vn_kv**2 / _value(row, "s_sc_max_mva") / np.hypot(1, ratio)
    return x * np.array([complex(ratio, 1), _value(row, "x0x_max", 1) * complex(_value(row, "r0x0_max", ratio), 1)])


def _value(row: pd.DataFrame, column: str, default: float = np.nan) -> float:
    return numbers(row, column, default)[0]
