"""What one bundle's fit tells the others: the voltage at its root, and the power that it draws there (30)."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Complexes, Floats, Ints
from ..inference.fit import Fit
from ..kernels.sweep import Connections
from ..kernels.threads import blocks
from ..measurement.batches import SNAPSHOTS_AT_ONCE
from ..measurement.meters import NO_MONITOR, NO_PHASE, Meters, with_columns
from ..network.powerflow import as_complex, solve


@dataclass(frozen=True)
class Equivalent:
    """Bundles as the rest of the station sees them: one meter with P phases. It has gaps where a fit kept nothing."""

    vm_pu: Floats  # (T, P)
    s_mva: Complexes  # (T, P) with the losses
    variance: Floats  # (P, 2) of its P and Q, by the gaps and the customers without a meter
    unsure_ohm: float  # of its voltage
    customers: int
    column: int  # the first meter beyond the root, which lends it a name

    @classmethod
    def of(cls, fit: Fit, ohm: Floats, time: np.ndarray, columns: Ints) -> "Equivalent":
        """At the station's `time`, from the fit and the (samples, L, D) impedances of a bundle of its `columns`."""
        model, readings = fit.model, fit.readings
        rows = np.searchsorted(time, model.meters.time[fit.kept])
        vm_pu = np.full((len(time), model.feeder.n_phases), np.nan)
        s_mva, sensed = vm_pu * (1 + 1j), model.references[:, 0].any(0)
        vm_pu[rows], s_mva[rows] = np.where(sensed, fit.point.level_pu[fit.kept, 0], np.nan), _inflow(fit)
        in_gaps = readings.filled.var(0) * (readings.absent & ~readings.unread).mean(0)
        variance = model.loads.share.T**2 @ (in_gaps + readings.prior.spread**2).reshape(-1, 2)
        own = model.sensors[model.sensors < len(columns)]
        first = columns[own[model.meters.node[own].argmin()]]
        return cls(vm_pu, s_mva, variance, _unsure_ohm(fit, ohm), int(model.customers_at[1:].sum()), first)

    def __add__(self, other: "Equivalent") -> "Equivalent":
        """The other was told this one's voltage."""
        customers = self.customers + other.customers
        return replace(
            self, s_mva=self.s_mva + other.s_mva, variance=self.variance + other.variance, customers=customers
        )

    def as_root(self, meters: Meters, bus: int) -> Meters:
        """Another bundle's meters, with this voltage in place of the readings at their root."""
        unread = replace(meters, vm_pu=np.where(meters.node == 0, np.nan, meters.vm_pu))
        return self._added(unread, 0, bus, "")

    def as_load(self, meters: Meters, node: int) -> Meters:
        """The station's meters, with this one at its node."""
        return self._added(
            meters,
            node,
            meters.bus[self.column],
            meters.name[self.column],
            loaded=True,
            p_mw=self.s_mva.real,
            q_mvar=self.s_mva.imag,
            unsure_mva=np.sqrt(self.variance) @ np.array([1, 1j]),
            stands_for=self.customers,
        )

    def _added(self, meters: Meters, node: int, bus: int, name: str, **values: object) -> Meters:
        phases = np.arange(3) if self.vm_pu.shape[1] == 3 else np.array([NO_PHASE])
        values |= {"bus": bus, "name": name, "vm_pu": self.vm_pu, "unsure_ohm": self.unsure_ohm, "feeds": NO_MONITOR}
        return with_columns(meters, np.full(len(phases), node), phases, **values)


def _unsure_ohm(fit: Fit, ohm: Floats) -> float:
    """The root's voltage is the mean of the readings plus their drops, so a line counts by the sensors and the load
    beyond it. This is the largest error among the parts of that sum, as far as the samples lie from the fit's point.
    """
    model, size = fit.model, fit.readings.rms[::2] + fit.readings.prior.spread[::2]
    sensed = np.average(model.sensor_terminals.path, 0, fit.noise.voltage**-2.0)
    weight = (sensed * np.average(model.load_terminals.path, 0, size))[model.feeder.chain]
    return float(np.sqrt(np.mean((weight @ (ohm - fit.point.line_ohm)) ** 2, 0)).max())


def _inflow(fit: Fit) -> Complexes:
    """(kept, P) MVA, as the flow of a chain without impedance that is put before the root."""
    model, circuit = fit.model, fit.point.circuit(fit.model)
    feeder, power, level = model.feeder, fit.power[fit.kept].view(complex), fit.point.level_pu[fit.kept]
    chain_ohm, siemens = np.insert(circuit.chain_ohm, 0, 0, axis=0), np.insert(circuit.node_siemens, 0, 0, axis=0)
    led = replace(feeder, upstream=np.r_[0, feeder.upstream + 1], ties=feeder.ties + 1, fixed_ohm=chain_ohm)
    circuit = replace(circuit, feeder=led, chain_ohm=chain_ohm, node_siemens=siemens)
    loads = Connections(model.loads.node + 1, model.loads.share)
    nowhere = Connections(loads.node[:0], loads.share[:0])
    flows = [
        as_complex(solve(circuit, loads, nowhere, power[some], level[some], tolerance=1e-9)[1][:, :, 0]).sum(-1)
        for some in blocks(len(power), SNAPSHOTS_AT_ONCE)
    ]
    return np.concatenate(flows) * level[:, 0] * feeder.vn_kv**2 / feeder.n_phases
