"""LinDistFlow as linear equations in the chain impedances: the rows of the paper's M, formed only on demand (22).

A row compares two readings of one snapshot and phase, so no voltage level enters it:

    vm[t, partner]^2 - vm[t, sensor]^2 = 2 * sum over the chains between them of (r P + x Q)

The partner is the nearest reading towards the root, which splits the tree at metered inner buses. No row crosses a
chain whose flow is unknown, be it for a skipped loop or a missing power; the readings beyond one are compared with
each other.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Bools, Complexes, Floats, Ints
from .measurement.meters import NO_PHASE
from .measurement.model import NO_SHARE, Model

_NONE = -1


@dataclass(frozen=True)
class Drops:
    """R rows over V voltages: the sensors, and the mean over the phases wherever all three are read."""

    model: Model
    s_mva: Complexes  # (T, J) with a stand-in for each unknown power
    mix: Floats  # (V, M) weights of the sensors in each voltage
    time: Ints  # (R,)
    sensor: Ints  # (R,) among the V
    partner: Ints  # (R,)
    measured: Floats  # (R,) pu^2

    @classmethod
    def of(cls, model: Model, snapshots: Ints | None = None, *, bridge_gaps: bool = False) -> "Drops":
        """The rows of some snapshots, by default all. With `bridge_gaps`, a meter's mean counts as a reading."""
        at = slice(None) if snapshots is None else snapshots
        s_mva, missing = _filled(model.s_mva[at])
        metered = model.meters.loaded.sum()
        if bridge_gaps:
            missing = np.broadcast_to(missing.all(0) & (np.arange(missing.shape[1]) < metered), missing.shape)
        mix, node, phase = _voltages(model)
        squares = _mixed(model.vm_pu[at], mix) ** 2
        carries = model.carries.astype(np.float32)
        partners = np.full(squares.shape, _NONE, np.int32)
        for kind in np.unique(phase):
            # How a load is spread over the phases leaves their mean alone
            loads = slice(metered if kind == NO_PHASE else None)
            unknown = (missing[:, loads] @ carries[loads] > 0) | model.feeder.meshed
            own = np.flatnonzero(phase == kind)
            found = _partners(model.feeder.upstream, unknown.T, node[own], ~np.isnan(squares[:, own].T)).T
            partners[:, own] = np.r_[own, _NONE][found]
        sensor, time = np.nonzero(((partners != _NONE) & (node[partners] != node)).T)
        partner = partners[time, sensor]
        return cls(model, s_mva, mix, time, sensor, partner, squares[time, partner] - squares[time, sensor])

    def __len__(self) -> int:
        return len(self.time)

    def matrix(self, rows: Ints | slice = slice(None)) -> Floats:
        """(rows, n, D) pu^2 per ohm."""
        times, at = np.unique(self.time[rows], return_inverse=True)
        sensor, (paths, shares) = self.sensor[rows], self._terminals
        kinds, kind = np.unique(shares, axis=0, return_inverse=True)
        flows = np.tensordot(2 * kinds, self.model.lossless_flows(self.s_mva[times]), (1, 1))[kind.ravel()[sensor], at]
        between = paths[sensor] - paths[self.partner[rows]]
        for part in range(flows.shape[2]):
            flows[:, :, part] *= between
        return flows

    def linear(self, chain_ohm: Floats) -> Floats:
        """(R,) the matrix times (n, D) impedances."""
        drop = (2 * self.mix @ self.model.sensitivity(chain_ohm).T) @ self.s_mva.view(float).T
        return drop.take(self._places[0]) - drop.take(self._places[1])

    def at_sensors(self, chain_ohm: Floats) -> Floats:
        """(T, M) LinDistFlow's drop in |V|^2 from the anchors."""
        return self.s_mva.view(float) @ (2 * self.model.sensitivity(chain_ohm))

    def between(self, vm_pu: Floats) -> Floats:
        """(R,) what the rows would measure for other (T, M) voltages."""
        squares = _mixed(vm_pu, self.mix) ** 2
        return squares[self.time, self.partner] - squares[self.time, self.sensor]

    @cached_property
    def crossed(self) -> Bools:
        """(n,) the chains that carry load and lie between the two readings of some row."""
        paired = np.zeros((len(self.mix), len(self.mix)), bool)
        paired[self.sensor, self.partner] = True
        sensor, partner = np.nonzero(paired)
        paths, _ = self._terminals
        return (np.abs(paths[sensor] - paths[partner]) > NO_SHARE).any(0) & self.model.seen

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        """Of each row's two readings in a flat (V, T) array."""
        return self.sensor * len(self.s_mva) + self.time, self.partner.astype(int) * len(self.s_mva) + self.time

    @cached_property
    def _terminals(self) -> tuple[Floats, Floats]:
        """Each voltage's (V, n) path, and its (V, P) weights on the phases, which its partners have too."""
        return self.mix @ self.model.sensor_terminals.path, self.mix @ self.model.sensor_terminals.share


def _filled(s_mva: Complexes) -> tuple[Complexes, Bools]:
    """The powers with each load's mean in its gaps, and where the gaps are."""
    missing = np.isnan(s_mva)
    known = np.where(missing, 0, s_mva)
    return np.ascontiguousarray(known + missing * known.sum(0) / np.maximum((~missing).sum(0), 1)), missing


def _voltages(model: Model) -> tuple[Floats, Ints, Ints]:
    """The mix, node and phase of the V voltages. Means are added only where some row needs them."""
    node, phase = model.meters.node[model.sensors], model.meters.phase[model.sensors]
    mix = np.eye(len(node))
    if model.feeder.n_phases == 1:
        return mix, node, np.full(len(node), NO_PHASE)
    if not len(model.totals) and NO_PHASE not in phase:
        return mix, node, phase
    full = np.array([at for at in np.unique(node) if {0, 1, 2} <= set(phase[node == at])], int)
    means = np.zeros((len(full), len(node)))
    for row, at in enumerate(full):
        means[row, [np.argmax((node == at) & (phase == p)) for p in range(3)]] = 1 / 3
    return np.vstack([mix, means]), np.r_[node, full], np.r_[phase, np.full(len(full), NO_PHASE)]


def _mixed(vm_pu: Floats, mix: Floats) -> Floats:
    """(T, V); a gap spoils only the means that it is part of."""
    means = [vm_pu[:, weights > 0].mean(1) for weights in mix[vm_pu.shape[1] :]]
    return np.column_stack([vm_pu, *means])


def _partners(upstream: Ints, unknown: Bools, node: Ints, present: Bools) -> Ints:
    """(sensors, T) partners, from (n, T) chains of unknown flow and (sensors, T) readings.

    Unknown flows cut the tree into islands. A reading with none above it on its island pairs with the island's first.
    """
    times, cut = np.arange(present.shape[1]), set(np.flatnonzero(unknown.any(1)).tolist())
    # By node, the (T,) nearest sensor at or above it, and the top of its island
    above, island = [np.full(len(times), _NONE, np.int32)], [np.zeros(len(times), np.int32)]
    first, partners = np.full((len(upstream) + 1, len(times)), _NONE, np.int32), np.empty(present.shape, np.int32)
    for sensor in np.argsort(node, kind="stable").tolist():
        at = node[sensor]
        for chain in range(len(above) - 1, at):
            parent = upstream[chain]
            above.append(np.where(unknown[chain], _NONE, above[parent]) if chain in cut else above[parent])
            island.append(np.where(unknown[chain], chain + 1, island[parent]) if chain in cut else island[parent])
        head = first[island[at], times]
        partners[sensor] = np.where(above[at] == _NONE, head, above[at])
        first[island[at], times] = np.where(present[sensor] & (head == _NONE), sensor, head)
        above[at] = np.where(present[sensor], sensor, above[at])
    partners[~present] = _NONE
    return partners
