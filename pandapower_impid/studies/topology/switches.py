"""The switches on a net's lines: what they say beforehand of where it is open, and setting them."""

import copy

import numpy as np
import pandas as pd

from ...core.arrays import Floats
from ...tables import Net, flags, table

SWITCH_ODDS = 20.0  # that a loop is open at a line with a switch, against one without
RECORD_ODDS = 20.0  # that it is open at a switch that is open in the net, against a closed one


class Switches:
    def __init__(self, net: Net) -> None:
        self._net, switch = net, table(net, "switch")
        self._own = switch[switch.et.isin(["l"])] if len(switch) else pd.DataFrame({"element": []})
        self._switched = set(self._own.element)
        self.open_lines = set(self._own.element[~flags(self._own, "closed", True)])

    def all_closed(self) -> Net:
        """The net without these switches. It shares its other tables with the original."""
        net = copy.copy(self._net)
        net["switch"] = table(self._net, "switch").drop(self._own.index)
        return net

    def log_prior(self, connections: pd.DataFrame) -> Floats:
        """Log odds that each connection is closed."""
        held = [(self._switched.issuperset(lines), self.open_lines.issuperset(lines)) for lines in connections.lines]
        return np.array(held) @ -np.log([SWITCH_ODDS, RECORD_ODDS])

    def net_with(self, is_open: pd.Series) -> Net:
        """A copy with these lines open or closed. Opening a line takes its first switch, or else its `in_service`."""
        net, own = copy.deepcopy(self._net), self._own
        opened = set(is_open.index[is_open]) - self.open_lines
        net.line.loc[sorted(opened - self._switched), "in_service"] = False
        if len(own):
            net.switch.loc[own.index[own.element.isin(opened) & ~own.element.duplicated()], "closed"] = False
            net.switch.loc[own.index[own.element.isin(is_open.index[~is_open])], "closed"] = True
        return net
