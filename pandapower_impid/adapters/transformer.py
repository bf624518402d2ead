"""A two-winding transformer as `runpp` models it: an ideal ratio on the high-voltage side, and then a T."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Complexes, Floats
from ..tables import Net, flags, numbers, table, texts

TAP_TABLE = "trafo_characteristic_table"


@dataclass(frozen=True)
class Transformer:
    """Ohms and siemens are those of the low-voltage side. Voltages are in per unit of the buses' ratings."""

    hv_ohm: complex
    lv_ohm: complex
    siemens: complex
    lv_kv: float  # the rating of the low-voltage bus
    ratio: float  # high over low voltage of the ideal transformer
    tap_step: float  # the relative change of that ratio with one step up of tap_pos; 0 without a tap

    @classmethod
    def of(cls, net: Net, label: int) -> "Transformer":
        """A value that the net lacks makes the fields NaN."""
        row = net.trafo.loc[[label]]

        def value(column: str, default: float = np.nan) -> float:
            return numbers(row, column, default)[0]

        rated, tabled = np.array([value("vn_hv_kv"), value("vn_lv_kv")]), _tabled(net, row)
        first = _tap(row, "tap") if tabled is None else np.where(_side(row, "tap"), tabled.voltage_ratio, 1.0)
        hv_kv, lv_kv = rated * first * _tap(row, "tap2")
        z, r = (value(name) if tabled is None else tabled[name] for name in ("vk_percent", "vkr_percent"))
        sn_mva, parallel, iron_mw = value("sn_mva"), value("parallel", 1), value("pfe_kw", 0) / 1e3
        with np.errstate(all="ignore"):
            ohm = np.complex128(r, np.sqrt(z**2 - r**2)) / 100 * lv_kv**2 / sn_mva / parallel
        magnetising_mvar = max((value("i0_percent", 0) / 100 * sn_mva) ** 2 - iron_mw**2, 0) ** 0.5
        on_hv = value("leakage_resistance_ratio_hv", 0.5), value("leakage_reactance_ratio_hv", 0.5)
        hv_ohm = complex(ohm.real * on_hv[0], ohm.imag * on_hv[1])
        bus_kv = [float(net.bus.vn_kv[row[side].iloc[0]]) for side in ("hv_bus", "lv_bus")]
        up = 1 + _side(row, "tap") * value("tap_step_percent", 0) / 100 / first
        siemens = complex(iron_mw, -magnetising_mvar) * parallel / lv_kv**2
        return cls(hv_ohm, ohm - hv_ohm, siemens, bus_kv[1], hv_kv / lv_kv * bus_kv[1] / bus_kv[0], up[0] / up[1] - 1)

    @property
    def is_complete(self) -> bool:
        return bool(np.isfinite([self.hv_ohm, self.siemens, self.ratio]).all())

    @property
    def drop_per_mva(self) -> complex:
        """The high voltage less the low one, per MW and per Mvar."""
        return (self.hv_ohm + self.lv_ohm) * self.ratio / self.lv_kv**2

    def high_side(self, vm_pu: Floats, s_mva: Complexes) -> tuple[Floats, Complexes]:
        """The voltage and the power that goes in, from the low voltage and the power that comes out."""
        kv, s_mva = self._through(vm_pu * self.lv_kv, s_mva, self.lv_ohm, self.hv_ohm)
        return kv / self.lv_kv * self.ratio, s_mva

    def low_side(self, vm_pu: Floats, s_mva: Complexes) -> tuple[Floats, Complexes]:
        """The inverse of `high_side`."""
        kv, s_mva = self._through(vm_pu / self.ratio * self.lv_kv, -s_mva, self.hv_ohm, self.lv_ohm)
        return kv / self.lv_kv, -s_mva

    def _through(self, kv: Floats, s_mva: Complexes, near_ohm: complex, far_ohm: complex) -> tuple[Floats, Complexes]:
        current = s_mva.conj() * (1 / kv)
        middle = kv + near_ohm * current
        current = current + self.siemens * middle
        far = middle + far_ohm * current
        return np.abs(far), far * current.conj()


def _side(row: pd.DataFrame, tap: str) -> Floats:
    """(2,) 1 for the winding that has the tap: high, low."""
    return (np.array(["hv", "lv"]) == texts(row, f"{tap}_side")[0]) * 1.0


def _tap(row: pd.DataFrame, tap: str) -> Floats:
    """(2,) the factors on the rated voltages. Like `runpp`, it leaves out a tap without a tap_changer_type."""
    if f"{tap}_changer_type" in row and texts(row, f"{tap}_changer_type")[0] not in ("Ratio", "Symmetrical"):
        return np.ones(2)
    steps = numbers(row, f"{tap}_pos") - numbers(row, f"{tap}_neutral")
    turn = np.exp(1j * np.radians(numbers(row, f"{tap}_step_degree", 0)))
    return np.abs(1 + _side(row, tap) * np.nan_to_num(steps * numbers(row, f"{tap}_step_percent") / 100) * turn)


def _tabled(net: Net, row: pd.DataFrame) -> pd.Series | None:
    """The row of net.trafo_characteristic_table for the recorded tap, if the transformer has one."""
    steps = table(net, TAP_TABLE)
    if not flags(row, "tap_dependency_table", False)[0]:
        return None
    own = numbers(steps, "id_characteristic") == numbers(row, "id_characteristic_table")
    found = steps[own & (numbers(steps, "step") == numbers(row, "tap_pos"))]
    return found.iloc[0] if len(found) else None
