"""The measurement model: how impedances and powers show in the voltage readings, on one phase or three.

A reading is the level of its anchor less the drops along its path:

    vm[t, m] = references[m] . level[t] - sum over p, c of paths[m, p, c] * (flows[t, p, c] . chain_ohm[c])

The root's meter is a sensor like any other, with an empty path. M is the number of sensors, J that of loads.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Bools, Complexes, Floats, Ints
from ..network.feeder import Feeder
from ..network.powerflow import Circuit, Loads, solve
from .meters import NO_PHASE, Meters

# How the power of a meter that gives only its total may be spread unevenly over the phases
IMBALANCES = np.array([[1, -1, 0], [1 / 3**0.5, 1 / 3**0.5, -2 / 3**0.5]]) / 2


@dataclass(frozen=True)
class Model:
    feeder: Feeder
    meters: Meters

    @cached_property
    def sensors(self) -> Ints:
        """(M,) the columns with a voltage reading."""
        return np.flatnonzero(~np.isnan(self.meters.vm_pu).all(0))

    @cached_property
    def vm_pu(self) -> Floats:
        """(T, M) voltage readings."""
        return np.ascontiguousarray(self.meters.vm_pu[:, self.sensors])

    @cached_property
    def load_columns(self) -> Ints:
        """(J,) the column of each load. The columns in `totals` come twice more, for their imbalance."""
        return np.r_[np.flatnonzero(self.meters.loaded), np.repeat(self.totals, len(IMBALANCES))]

    @cached_property
    def load_of(self) -> Ints:
        """(C,) the load of each column; it means nothing for one that is not `loaded`."""
        return np.cumsum(self.meters.loaded) - 1

    @cached_property
    def totals(self) -> Ints:
        """The columns of a three-phase feeder whose power is known only in total."""
        return np.flatnonzero(self.meters.loaded & (self.meters.phase == NO_PHASE) & (self.feeder.n_phases == 3))

    @cached_property
    def loads(self) -> Loads:
        share = self.share[self.meters.loaded]
        if len(self.totals):
            share = np.vstack([share, np.tile(IMBALANCES, (len(self.totals), 1))])
        return Loads(self.meters.node[self.load_columns], share)

    @cached_property
    def s_mva(self) -> Complexes:
        """(T, J) power readings; either part is NaN where it is unknown."""
        metered = self.meters.loaded.sum()
        s = np.full((len(self.meters.time), len(self.load_columns)), complex(np.nan, 0))
        s.real[:, :metered] = self.meters.p_mw[:, self.meters.loaded]
        s.imag[:, :metered] = self.meters.q_mvar[:, self.meters.loaded]
        return s

    @cached_property
    def anchors(self) -> Ints:
        """The root, and the other anchors that some sensor counts from."""
        return np.union1d([0], self.feeder.anchor[self.meters.node[self.sensors]])

    @cached_property
    def references(self) -> Floats:
        """(M, anchors, P) the voltage level that each sensor counts from."""
        anchor = self.feeder.anchor[self.meters.node[self.sensors]]
        return (anchor[:, None] == self.anchors)[:, :, None] * self.share[self.sensors, None]

    @cached_property
    def paths(self) -> Floats:
        """(M, P, n) the chains and phases between each sensor and its anchor."""
        path, node = self.feeder.path, self.meters.node[self.sensors]
        return self.share[self.sensors, :, None] * (path[node] & ~path[self.feeder.anchor[node]])[:, None]

    @cached_property
    def relative_paths(self) -> Floats:
        """(M, P, n) `paths` less what a change of level would do as well, which only adds rounding errors to a fit."""
        levels, paths = (array.reshape(len(self.sensors), -1) for array in (self.references, self.paths))
        return (paths - levels @ (np.linalg.pinv(levels) @ paths)).reshape(self.paths.shape)

    @cached_property
    def seen(self) -> Bools:
        """(n,) chains with load beyond them, and with sensors on both sides that share a voltage level."""
        beyond = self.paths.any(1).T.astype(float)
        levels = self.references.reshape(len(self.sensors), -1)
        spanned = ((beyond @ levels > 0) & ((1 - beyond) @ levels > 0)).any(1)
        drawing = (self.s_mva != 0).any(0)
        return spanned & self.feeder.path[self.loads.node[drawing]].any(0)

    def solve(
        self, circuit: Circuit, s_mva: Complexes, level_pu: Floats, *, flows: bool = True, tolerance: float = 1e-11
    ) -> tuple[Floats, Floats]:
        """(T, M) AC voltages at the sensors and (T, P, n, D) flows, for (T, J) powers and (T, anchors, P) levels."""
        solution = solve(circuit, self.loads, s_mva, level_pu, self.anchors, flows=flows, tolerance=tolerance)
        at_sensors = solution.vm_pu[:, :, self.meters.node[self.sensors]]
        return np.einsum("tpm,mp->tm", at_sensors, self.share[self.sensors]), solution.flows

    def lossless_flows(self, s_mva: Complexes) -> Floats:
        """(T, P, n, D) flows at 1 pu and without losses. LinDistFlow's drop in |V|^2 is twice the drop these give."""
        level = np.ones((len(s_mva), 1, self.feeder.n_phases))
        return solve(Circuit.ideal(self.feeder), self.loads, s_mva, level).flows

    def drops(self, flows: Floats, chain_ohm: Floats) -> Floats:
        """(T, M) voltage drops from the anchors to the sensors."""
        along_chains = np.einsum("tpcd,cd->tpc", flows, chain_ohm)
        return along_chains.reshape(len(flows), -1) @ self.paths.reshape(len(self.sensors), -1).T

    def sensitivity(self, chain_ohm: Floats) -> Floats:
        """(2 J, M) drop per MW and per Mvar of each load, in turn."""
        return self.drops(self.unit_flows, chain_ohm)

    @cached_property
    def unit_flows(self) -> Floats:
        """(2 J, P, n, D) lossless flows of one MW and of one Mvar at each load, in turn."""
        return self.lossless_flows(np.kron(np.eye(len(self.load_columns)), np.array([[1], [1j]])))

    @cached_property
    def share(self) -> Floats:
        """(C, P) each column's weight on each phase."""
        if self.feeder.n_phases == 1:
            return np.ones((len(self.meters.phase), 1))
        return np.where((self.meters.phase == NO_PHASE)[:, None], 1 / 3, np.eye(3)[self.meters.phase])
