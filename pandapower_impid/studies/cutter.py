"""Single feeders of a net as nets of their own, each made in a time that does not grow with the net."""

import copy
from collections.abc import Iterable
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from ..tables import Net, in_service, table

SOURCE_PU = 1e-7j  # behind each root, per MVA: so small that the feeder's own currents do not show in it


class Cutter:
    def __init__(self, net: Net) -> None:
        self._net = net
        self._lines = _Lookup(in_service(net, "line"), "from_bus", "to_bus")
        self._switches = _Lookup(table(net, "switch"), "element")
        self._impedances = _Lookup(table(net, "impedance"), "from_bus")

    def cut_out(self, buses: list[int], root_bus: int) -> Net:
        """The lines and switches on these buses, without any consumer, and fed by a stiff source at the root."""
        net, feeder = self._net, copy.deepcopy(_empty_net())
        feeder.f_hz = net.get("f_hz", 50.0)
        feeder.user_pf_options = {
            k: v for k, v in net.get("user_pf_options", {}).items() if k == "consider_line_temperature"
        }
        feeder.line = self._lines.naming(buses)
        feeder.bus = net.bus.loc[np.unique(np.r_[buses, feeder.line.from_bus, feeder.line.to_bus])]
        if len(switch := self._switches.naming([*buses, *feeder.line.index])):
            on_line = (switch.et == "l") & switch.element.isin(feeder.line.index)
            feeder.switch = switch[on_line | ((switch.et == "b") & switch.bus.isin(buses) & switch.element.isin(buses))]
        if len(impedance := self._impedances.naming(buses)):
            feeder.impedance = impedance[impedance.to_bus.isin(buses)]
        # runpp_3ph takes 1.1 times the impedance that the short-circuit power implies
        pp.create_ext_grid(feeder, root_bus, s_sc_max_mva=1.1 / abs(SOURCE_PU), rx_max=0.0, x0x_max=1.0, r0x0_max=0.0)
        return feeder


class _Lookup:
    """Finds the rows of a table by the labels in some of its columns."""

    def __init__(self, frame: pd.DataFrame, *columns: str) -> None:
        self._frame = frame
        self._rows = [frame.groupby(column).indices for column in columns if len(frame)]

    def naming(self, labels: Iterable[int]) -> pd.DataFrame:
        """In the order of the table."""
        return self._frame.iloc[sorted({at for label in labels for rows in self._rows for at in rows.get(label, ())})]


@cache
def _empty_net() -> Net:
    return pp.create_empty_network(add_stdtypes=False)
