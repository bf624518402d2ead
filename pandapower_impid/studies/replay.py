"""Snapshots of one feeder's readings, replayed in pandapower."""

import bisect
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..adapters.topology import Tree
from ..core.arrays import Bools, Complexes, Floats, Ints
from ..core.measurement.meters import NO_PHASE, Meters
from ..core.measurement.model import Model
from ..core.measurement.observations import Observations
from ..core.network.feeder import Feeder
from ..core.network.powerflow import Circuit
from ..tables import Net
from .cutter import SOURCE_PU, Cutter
from .flows import Copies, batches

FEWEST_SNAPSHOTS = 12  # snapshots with gaps in the powers are used only to reach this number
TURN = np.exp(-2j * np.pi / 3 * np.arange(3))


@dataclass(frozen=True)
class Replay:
    """T snapshots, from light to heavy load. M sensors beyond the root, J loads, and P phases."""

    feeder: Feeder
    buses: list[int]
    meters: Meters
    sensors: Ints  # (M,) columns of `meters`
    share: Floats  # (M, P) each sensor's weight on each phase
    vm_pu: Floats  # (T, M)
    load_buses: Ints  # (J,)
    s_mva: Complexes  # (T, J, 3)
    root_pu: Floats  # (T, P), NaN for a phase without a meter at the root

    @classmethod
    def of(cls, tree: Tree, model: Model, line_ohm: Floats, max_snapshots: int) -> "Replay | None":
        """None if no snapshot has what it takes. The (L, D) impedances give the losses in a monitor's flow."""
        meters = model.meters
        by_phase = np.where((meters.phase == NO_PHASE)[:, None], 1 / 3, np.eye(3)[meters.phase])
        share = by_phase if (meters.phase != NO_PHASE).any() else np.ones((len(by_phase), 1))
        sensors = np.flatnonzero((meters.node > 0) & ~np.isnan(meters.vm_pu).all(0))
        root_pu = _root_voltage(meters, share)

        # Where a meter's own power is guessed, its voltage says little of the net
        vm_pu = np.where(meters.loaded & np.isnan(meters.p_mw), np.nan, meters.vm_pu)[:, sensors]
        # A voltage level that is fitted to a single reading would meet it exactly
        alone = np.isnan(root_pu) & (~np.isnan(vm_pu) @ (share[sensors] > 0).astype(int) == 1)
        vm_pu[alone @ (share[sensors] > 0).T] = np.nan
        usable = ~np.isnan(vm_pu).all(1) & (np.isnan(root_pu) == np.isnan(root_pu).all(0)).all(1)
        if not usable.any():
            return None
        s_mva, draws = _powers(model, line_ohm), model.loads.share.any(1)
        gaps = np.isnan(meters.p_mw + meters.q_mvar)[:, meters.loaded].sum(1)
        gaps += np.isnan(meters.p_mw[:, model.monitors]).sum(1)
        rows = _choose(usable, gaps, np.abs(s_mva[:, : meters.loaded.sum()]).sum(1), max_snapshots)
        buses = [bus for node in tree.buses for bus in node]
        on_phases = model.loads.share[draws] * np.ones(3) * model.feeder.n_phases / 3
        loads = meters.bus[model.load_columns[draws]], s_mva[rows][:, draws, None] * on_phases
        return cls(model.feeder, buses, meters, sensors, share[sensors], vm_pu[rows], *loads, root_pu[rows])

    @property
    def root_measured(self) -> bool:
        return not np.isnan(self.root_pu).any()

    def errors(self, net: Cutter) -> Floats:
        """(T, M) predicted less measured voltage; NaN without a reading or a solution."""
        feeder = net.cut_out(self.buses, self.feeder.root_bus)
        unknown = np.isnan(self.root_pu)
        level = np.where(unknown, np.nanmax(self.vm_pu, axis=1, keepdims=True).clip(0.9, 1.1), self.root_pu)
        errors = self._predict(feeder, level) - self.vm_pu
        if not unknown.any():
            return errors
        # The level that no meter shows is the one that fits best. The drops depend on it slightly, so solve again
        errors = self._predict(feeder, level - unknown * self._offset(errors)) - self.vm_pu
        return errors - (unknown * self._offset(errors)) @ self.share.T

    def _offset(self, errors: Floats) -> Floats:
        """(T, P) the median error of the sensors on each phase."""
        on_phase = np.where(self.share > 0, errors[:, :, None], np.nan)
        return np.ma.median(np.ma.masked_invalid(on_phase), axis=1).filled(0)

    def _predict(self, feeder: Net, level: Floats) -> Floats:
        """(T, M) voltages. One snapshot without a solution fails all in its call, so the heaviest are given up."""
        vm_pu = np.full(self.vm_pu.shape, np.nan)

        def fails(start: int, stop: int) -> bool:
            found = self._solve(feeder, level[start:stop], self.s_mva[start:stop])
            if found is not None:
                vm_pu[start:stop] = found
            return found is None

        for rows in batches(len(level), feeder, level.shape[1] == 3):
            if fails(rows.start, rows.stop):
                bisect.bisect_left(range(rows.start + 1, rows.stop), True, key=partial(fails, rows.start))
                break
        return vm_pu

    def _solve(self, feeder: Net, level: Floats, s_mva: Complexes) -> Floats | None:
        three_phase, three_wire = level.shape[1] == 3, self.feeder.three_wire
        copies = Copies.of(feeder, len(level))
        at_root = _star_voltages(level) if three_wire else level * TURN
        copies.net.ext_grid["vm_pu"] = np.abs((at_root / TURN).mean(1))
        copies.add_loads(copies.at(self.load_buses), s_mva, "delta" if three_wire else "wye")
        if three_phase:
            copies.add_loads(copies.at(np.array([self.feeder.root_bus])), _unbalancing_power(at_root))
        if not copies.solve(three_phase, init="flat"):
            return None
        vm_pu = copies.between_phases() if three_wire else copies.voltages(three_phase)
        at_sensors = vm_pu[:, feeder.bus.index.get_indexer(self.meters.bus[self.sensors])]
        return (at_sensors * self.share).sum(2)


def _root_voltage(meters: Meters, share: Floats) -> Floats:
    """(T, P) the mean of the root's meters on each phase."""
    at_root = meters.node == 0
    read = ~np.isnan(meters.vm_pu[:, at_root])
    weight = read @ share[at_root]
    return np.nan_to_num(meters.vm_pu[:, at_root]) @ share[at_root] / np.where(weight > 0, weight, np.nan)


def _powers(model: Model, line_ohm: Floats) -> Complexes:
    """(T, J) as read, and as the fit's prior has them where they are not."""
    readings = Observations.of(model)
    level = np.ones((len(readings.power), 1, 1))
    circuit = Circuit.of(model.feeder, line_ohm)
    return readings.conditioned(readings.expected(), circuit, level).view(complex)


def _choose(usable: Bools, gaps: Ints, load: Floats, most: int) -> Ints:
    """Snapshots with as few gaps as can be had, spread evenly from the lightest to the heaviest."""
    tolerated = np.sort(gaps[usable])[: min(most, FEWEST_SNAPSHOTS)].max()
    rows = np.flatnonzero(usable & (gaps <= tolerated))
    rows = rows[np.argsort(load[rows], kind="stable")]
    return rows[np.unique(np.linspace(len(rows) - 1, 0, most).round().astype(int))]


def _star_voltages(level: Floats) -> Complexes:
    """(T, 3) the phasors from the centre of the triangle whose sides ab, bc and ca have the lengths `level`."""
    ab, bc, ca = level.T
    u_bc = bc * np.exp(-1j * np.arccos(((ca**2 - ab**2 - bc**2) / (2 * ab * bc)).clip(-1, 1)))
    sides = np.column_stack([ab, u_bc, -ab - u_bc])
    return (sides - np.roll(sides, 1, 1)) / 3**0.5


def _unbalancing_power(phasors: Complexes) -> Complexes:
    """(T, 3) a load at the root that gives its phases these voltages.

    An ext_grid holds only the positive sequence. The other two arise from current through its impedance.
    """
    current = ((phasors / TURN).mean(1, keepdims=True) * TURN - phasors) / SOURCE_PU
    return phasors * current.conj() / 3
