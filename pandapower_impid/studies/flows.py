"""Many cases in one call of pandapower's power flow, whose cost for a small net is mostly that of the call."""

import copy
import warnings
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.sparse.linalg import MatrixRankWarning

from ..core.arrays import Complexes, Floats, Ints
from ..core.kernels.threads import blocks
from ..findings import refusal
from ..tables import Net, table

BUSES_PER_CALL = 20_000
BUSES_PER_CALL_3PH = 2_000  # runpp_3ph forms the dense admittance matrix
MAX_BUSES_3PH = 15_000  # that matrix then takes 3.6 GB
PHASES = "abc"
REFERENCES = {
    **dict.fromkeys(("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"), "bus"),
    **dict.fromkeys(("bus_dc", "from_bus_dc", "to_bus_dc"), "bus_dc"),
}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


@dataclass(frozen=True)
class Copies:
    """C unconnected copies of a net, as one net. Row i of a table with n rows is row c n + i in copy c."""

    net: Net
    count: int
    buses: pd.Index  # of the original

    @classmethod
    def of(cls, original: Net, count: int) -> "Copies":
        net = copy.deepcopy(original)
        for name, frame in original.items():
            if isinstance(frame, pd.DataFrame) and len(frame):
                if name.startswith("res_"):
                    net[name] = frame.iloc[:0].copy()
                elif name in REFERENCES.values() or len(frame.columns.intersection(list(REFERENCES))):
                    net[name] = _repeated(original, name, count)
        return cls(net, count, original.bus.index)

    def at(self, buses: Ints) -> Ints:
        """(C, buses) the place in each copy of some buses of the original."""
        return np.arange(self.count)[:, None] * len(self.buses) + self.buses.get_indexer(buses)

    def add_loads(self, places: Ints, s_mva: Complexes, connection: str = "wye") -> None:
        """Constant powers (..., 3) by phase at `places` (...). The balanced power flow takes their sum."""
        by_phase = dict(zip(PHASES, s_mva.reshape(-1, 3).T, strict=True))
        loads = pd.DataFrame({"bus": places.ravel(), "scaling": 1.0, "in_service": True, "type": connection})
        for phase, s in by_phase.items():
            loads[f"p_{phase}_mw"], loads[f"q_{phase}_mvar"] = s.real, s.imag
        own = table(self.net, "asymmetric_load")
        self.net.asymmetric_load = pd.concat([own[loads.columns], loads], ignore_index=True) if len(own) else loads

    def solve(self, three_phase: bool, init: str = "auto") -> bool:
        """Whether all copies have a solution."""
        if three_phase and len(self.net.bus) > MAX_BUSES_3PH:
            message = f"runpp_3ph needs too much memory for more than {MAX_BUSES_3PH:,} buses. Study a part of the net."
            raise refusal("limit_exceeded", message)
        run = pp.runpp_3ph if three_phase else pp.runpp
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", MatrixRankWarning)
                run(self.net, init=init, numba=False)  # compiling would take longer than it saves
        except (pp.LoadflowNotConverged, FloatingPointError):
            return False
        # runpp_3ph takes a mismatch of NaN for convergence
        return not three_phase or bool(np.isfinite(self.voltages(True)).any(axis=(1, 2)).all())

    def voltages(self, three_phase: bool) -> Floats:
        """(C, buses, 3 or 1) in pu; NaN where a bus is not supplied."""
        found = self.net.res_bus_3ph[[f"vm_{p}_pu" for p in PHASES]] if three_phase else self.net.res_bus[["vm_pu"]]
        return found.where(found > 0).to_numpy(float).reshape(self.count, len(self.buses), -1)

    def between_phases(self) -> Floats:
        """(C, buses, 3) the voltages ab, bc and ca, in pu of `vn_kv`."""
        degrees = self.net.res_bus_3ph[[f"va_{p}_degree" for p in PHASES]].to_numpy(float)
        phasors = self.voltages(True) * np.exp(1j * np.radians(degrees)).reshape(self.count, -1, 3)
        return np.abs(phasors - np.roll(phasors, -1, 2)) / 3**0.5

    def results(self, element: str, column: str, three_phase: bool) -> Floats:
        """(C, rows) a column of an element's results."""
        if not len(table(self.net, element)):
            return np.zeros((self.count, 0))
        return self.net[f"res_{element}{'_3ph' * three_phase}"][column].to_numpy(float).reshape(self.count, -1)


def batches(count: int, net: Net, three_phase: bool) -> list[slice]:
    """`count` copies of a net, in as many at a time as are quickest."""
    return blocks(count, max((BUSES_PER_CALL_3PH if three_phase else BUSES_PER_CALL) // len(net.bus), 1))


def _repeated(net: Net, name: str, count: int) -> pd.DataFrame:
    frame = net[name].drop(columns="geo", errors="ignore")
    repeated = frame.iloc[np.tile(np.arange(len(frame)), count)].reset_index(drop=True)

    def places(target: str, labels: pd.Series) -> Ints:
        return (np.arange(count)[:, None] * len(net[target]) + net[target].index.get_indexer(labels)).ravel()

    for column in frame.columns.intersection(list(REFERENCES)):
        repeated[column] = places(REFERENCES[column], frame[column])
    if name == "switch":
        kinds = [repeated.et == kind for kind in SWITCHED]
        repeated["element"] = np.select(kinds, [places(target, frame.element) for target in SWITCHED.values()])
    return repeated
