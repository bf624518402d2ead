"""Sensors and loads on a feeder: how impedances and powers show in the voltage readings, on one phase or three.

A reading is the level of its anchor less the drops along its path (1). The root's meter is a sensor like any other,
with an empty path. M is the number of sensors, J that of loads.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_banded

from ..arrays import Bools, Complexes, Floats, Ints
from ..kernels.sweep import TURN, Connections
from ..network.feeder import Feeder
from ..network.powerflow import Circuit, as_complex, solve
from ..network.rings import distribution
from .meters import NO_MONITOR, NO_PHASE, Meters

# How the power of a meter that gives only its total may be spread unevenly over the phases
IMBALANCES = np.array([[1, -1, 0], [1 / 3**0.5, 1 / 3**0.5, -2 / 3**0.5]]) / 2
HARMONICS = np.arange(1, 4)  # of a day; they hold nine tenths of a street lamp's variance
DAILY_MW = 2e-3  # the unit of a load that comes back every day
NO_SHARE = 1e-9  # of a current; less is a rounding error
WARM_MW = 9.2e-3  # 40 A at 230 V
WARMING = np.timedelta64(30, "m")  # the time constant of a meter, which the standards take to settle in an hour or two
DAILY_PATTERNS = 12  # four stretches of each phase


@dataclass(frozen=True)
class Terminals:
    """Where K sensors or loads are connected."""

    node: Ints  # (K,)
    share: Floats  # (K, P) weight on each phase
    by_sequence: NDArray  # (S, K, n) weight on each chain; see `rings.distribution`

    @cached_property
    def path(self) -> Floats:
        """(K, n) 1 on the way from the root, and a signed share on a ring. Any such shares add up the drops rightly."""
        return np.ascontiguousarray(self.by_sequence[0].real)

    @cached_property
    def unbalance(self) -> Complexes:
        """(K,) the current in the neutral, per unit drawn from the phases; 0 for a balanced one."""
        return np.round(self.share @ TURN, 15)

    @cached_property
    def probes(self) -> Connections:
        """Where their voltage is taken; on several phases, it is the mean of all."""
        several, phases = np.count_nonzero(self.share, axis=1) > 1, self.share.shape[1]
        return Connections(self.node, np.where(several[:, None], 1 / phases, np.eye(phases)[self.share.argmax(1)]))


def _product(left: Floats, ohm: Complexes, right: NDArray) -> Complexes:
    return (left * ohm.real) @ right.T + 1j * ((left * ohm.imag) @ right.T)


@dataclass(frozen=True)
class Model:
    feeder: Feeder
    meters: Meters
    ring_ohm: Floats | None = None  # (n, D) by which current divides on rings; by default, the typical resistances

    def at(self, ring_ohm: Floats | None) -> "Model":
        """With the current on rings divided by other impedances."""
        return replace(self, ring_ohm=ring_ohm) if len(self.feeder.ties) and ring_ohm is not self.ring_ohm else self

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
        """(J,) the column of each load. The columns in `totals` come twice more, for their imbalance; then monitors."""
        return np.r_[np.flatnonzero(self.meters.loaded), np.repeat(self.totals, len(IMBALANCES)), self.monitors]

    @cached_property
    def of_customers(self) -> Bools:
        """(J,) the loads that are neither a monitor nor an equivalent."""
        return self.meters.of_customers[self.load_columns]

    @cached_property
    def customers_at(self) -> Ints:
        """(n + 1,) 1 for a node with a load, or as many as an equivalent there stands for."""
        count = np.zeros(self.feeder.n_chains + 1, int)
        np.maximum.at(count, self.loads.node, self.meters.stands_for[self.load_columns].clip(1))
        return count

    @cached_property
    def monitors(self) -> Ints:
        """(K,) the columns that hold a flow. As loads they draw nothing; see `monitors`."""
        return np.flatnonzero(self.meters.feeds != NO_MONITOR)

    @cached_property
    def load_of(self) -> Ints:
        """(C,) the load of each column; it means nothing for one that is not `loaded`."""
        return np.cumsum(self.meters.loaded) - 1

    @cached_property
    def totals(self) -> Ints:
        """The columns of a three-phase feeder whose power is known only in total."""
        unsure = (self.meters.phase == NO_PHASE) | self.meters.phase_listed
        return np.flatnonzero(self.meters.loaded & unsure & (self.feeder.n_phases == 3))

    @cached_property
    def loads(self) -> Connections:
        share = self.share[self.meters.loaded]
        if len(self.totals):
            share = np.vstack([share, np.tile(IMBALANCES, (len(self.totals), 1))])
        share = np.vstack([share, np.zeros((len(self.monitors), share.shape[1]))])
        return Connections(self.meters.node[self.load_columns] * share.any(1), share)

    @cached_property
    def s_mva(self) -> Complexes:
        """(T, J) power readings; either part is NaN where it is unknown."""
        metered = self.meters.loaded.sum()
        s = np.full((len(self.meters.time), len(self.load_columns)), complex(np.nan, np.nan))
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
        return self.sensor_terminals.share[:, :, None] * self.sensor_terminals.path[:, None]

    @cached_property
    def cycles(self) -> Floats:
        """(T, any) the first harmonics of the time of day, weighted as in a switched load; none without days."""
        time = self.meters.time
        if time.dtype.kind != "M" or time[-1] - time[0] < np.timedelta64(2, "D"):
            return np.zeros((len(time), 0))
        days = (time - time[0].astype("M8[D]")) / np.timedelta64(1, "D")
        return (np.exp(2j * np.pi * days[:, None] * HARMONICS) / HARMONICS).view(float)

    @cached_property
    def daily_patterns(self) -> Floats:
        """(M, any) the principal ways in which a load at each customer moves the voltages, with typical cables."""
        effect = DAILY_MW * self.less_levels(self.at(None).sensitivity(self.feeder.typical_ohm)[::2].T)
        effect *= np.sqrt(self.meters.stands_for[self.load_columns].clip(1))
        variance, axes = np.linalg.eigh(effect @ effect.T)
        return (axes * np.sqrt(variance.clip(0)))[:, -DAILY_PATTERNS:]

    def heat(self, columns: Ints) -> Floats:
        """(T, columns) how warm their own current makes some meters; 1 under a lasting `WARM_MW` a phase."""
        time, phases = self.meters.time, np.where(self.meters.phase[columns] == NO_PHASE, 3, 1)
        squares = np.nan_to_num(self.meters.p_mw[:, columns] / phases / WARM_MW) ** 2
        if len(time) < 2 or not len(columns):
            return squares
        steps = float(np.median(np.diff(time)) / WARMING)
        kept, mean_kept = np.exp(-steps), -np.expm1(-steps) / steps  # of the heat at an interval's start
        decay = np.vstack([np.ones(len(time)), np.full(len(time), -kept)])
        at_end = solve_banded((1, 0), decay, (1 - kept) * squares, check_finite=False)
        return (1 - mean_kept) * squares + mean_kept * np.vstack([at_end[:1], at_end[:-1]])

    def less_levels(self, directions: Floats) -> Floats:
        """(M, any) changes of the voltages, less what a change of level would do as well."""
        levels = self.references.reshape(len(self.sensors), -1)
        return directions - levels @ (np.linalg.pinv(levels) @ directions)

    @cached_property
    def seen(self) -> Bools:
        """(n,) chains that carry load, and that some two sensors with one voltage level count differently."""
        levels, path = self.references.reshape(len(self.sensors), -1).T > 0, self.sensor_terminals.path
        spanned = np.any([np.ptp(path[own], axis=0) > NO_SHARE for own in levels if own.any()], axis=0)
        return spanned & self.carries[(self.s_mva != 0).any(0)].any(0)

    @cached_property
    def carries(self) -> Bools:
        """(J, n) whether some of a load's current passes a chain."""
        return np.abs(self.load_terminals.path) > NO_SHARE

    def solve(
        self, circuit: Circuit, s_mva: Complexes, level_pu: Floats, *, flows: bool = True, tolerance: float = 1e-11
    ) -> tuple[Floats, Floats]:
        """(T, M) AC voltages at the sensors and (T, P, n, D) flows, for (T, J) powers and (T, anchors, P) levels."""
        ends = self.loads, self.sensor_terminals.probes
        return solve(circuit, *ends, s_mva, level_pu, self.anchors, flows=flows, tolerance=tolerance)

    def lossless_flows(self, s_mva: Complexes) -> Floats:
        """(T, P, n, D) flows at 1 pu and without losses. LinDistFlow's drop in |V|^2 is twice the drop these give."""
        level = np.ones((len(s_mva), 1, self.feeder.n_phases))
        nowhere = Connections(self.loads.node[:0], self.loads.share[:0])
        return solve(Circuit.ideal(self.feeder, self._dividing_ohm), self.loads, nowhere, s_mva, level)[1]

    def drops(self, flows: Floats, chain_ohm: Floats) -> Floats:
        """(T, M) voltage drops from the anchors to the sensors."""
        along_chains = np.einsum("tpcd,cd->tpc", flows, chain_ohm)
        return along_chains.reshape(len(flows), -1) @ self.paths.reshape(len(self.sensors), -1).T

    def sensitivity(self, chain_ohm: Floats) -> Floats:
        """(2 J, M) drop per MW and per Mvar of each load, in turn, without losses and earthing (4)."""
        sensors, loads = self.sensor_terminals, self.load_terminals
        z = as_complex(chain_ohm)
        shared = _product(sensors.path, z[:, 0], loads.by_sequence[0])
        ohm = sensors.share @ loads.share.T * shared
        if self.feeder.n_phases == 3:
            zero = _product(sensors.path, z[:, 1], loads.by_sequence[-1]) if self.feeder.has_neutral else 0
            ohm += self.through_neutral((zero - shared) / 3)
        return self.per_power(ohm)

    def through_neutral(self, ohm: Complexes) -> Complexes:
        """(M, J) what a transfer impedance of the neutral does between the sensors' and the loads' phases."""
        return np.outer(self.sensor_terminals.unbalance.conj(), self.load_terminals.unbalance) * ohm

    def per_power(self, ohm: Complexes) -> Floats:
        """(2 J, M) drops per MW and Mvar, from (M, J) transfer impedances."""
        return np.ascontiguousarray(ohm * (self.feeder.n_phases / self.feeder.vn_kv**2)).view(float).T

    @cached_property
    def sensor_terminals(self) -> Terminals:
        node, shares = self.meters.node[self.sensors], self.distribution
        return Terminals(node, self.share[self.sensors], shares[:, node] - shares[:, self.feeder.anchor[node]])

    @cached_property
    def load_terminals(self) -> Terminals:
        return Terminals(self.loads.node, self.loads.share, self.distribution[:, self.loads.node])

    @property
    def distribution(self) -> NDArray:
        """(S, n + 1, n); see `rings.distribution`."""
        return distribution(self.feeder, self._dividing_ohm)

    @property
    def _dividing_ohm(self) -> Floats:
        if self.ring_ohm is None and len(self.feeder.ties):
            return self.feeder.typical_ohm[:, :1] * (np.arange(self.feeder.n_parts) % 2 == 0)
        return self.feeder.fixed_ohm if self.ring_ohm is None else self.ring_ohm

    @cached_property
    def share(self) -> Floats:
        """(C, P) each column's weight on each phase."""
        if self.feeder.n_phases == 1:
            return np.ones((len(self.meters.phase), 1))
        return np.where((self.meters.phase == NO_PHASE)[:, None], 1 / 3, np.eye(3)[self.meters.phase])
