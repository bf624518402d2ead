"""What the readings of one feeder would say of its impedances, had there been more devices all along.

The information is that of the fit's own Jacobian and noise model. It depends on the powers and not on the voltages, so
a new device only needs plausible powers: those of the fit, plus one draw of what the load prior leaves open.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.effects import EFFECTS
from ..core.effects.earthing import EARTHING
from ..core.effects.effect import Setting
from ..core.effects.impedances import impedance_jacobian
from ..core.effects.jacobian import Jacobian
from ..core.gaussian import Gaussian, Likelihood
from ..core.inference.fit import EXACT_PU, Fit
from ..core.measurement.loads import Neighbours
from ..core.measurement.meters import NO_MONITOR, NO_PHASE, Meters
from ..core.measurement.model import IMBALANCES
from ..core.measurement.monitors import Monitors
from ..core.measurement.noise import NoiseModel
from ..core.measurement.observations import Observations

MAX_SNAPSHOTS = 1500  # a fortnight of quarter-hours; a longer series is sampled
METER, VOLTAGE, MONITOR = "meter", "station voltage", "monitor"


@dataclass(frozen=True)
class Device:
    kind: str
    bus: int
    chain: int = -1  # that a monitor reads the flow into


@dataclass(frozen=True)
class _Planned(Observations):
    """Readings that keep today's picture of a typical customer, so that drawn powers cannot change it."""

    typical: Neighbours = field(kw_only=True)

    @property
    def neighbours(self) -> Neighbours:
        added = len(self.model.load_columns) - len(self.typical.size)
        return replace(self.typical, size=np.pad(self.typical.size, (0, added)))


class Design:
    """A fitted feeder, and the devices that it lacks. Customers of unknown phase get one that depends on `turn`."""

    @classmethod
    def cases(cls, fit: Fit) -> list["Design"]:
        """Equally likely ones, in which each customer of unknown phase is once on each."""
        meters = fit.model.meters
        unknown = (meters.phase[_unmetered(meters)] == NO_PHASE).any()
        return [cls(fit, turn) for turn in range(fit.model.feeder.n_phases if unknown else 1)]

    def __init__(self, fit: Fit, turn: int) -> None:
        rng, given, meters = np.random.default_rng(turn), fit.readings, fit.model.meters
        rows = np.sort(rng.permutation(np.flatnonzero(fit.kept))[:MAX_SNAPSHOTS])
        series = {name: getattr(meters, name)[rows] for name in ("time", "p_mw", "q_mvar")}
        sensed = np.where(np.isnan(meters.vm_pu).all(0), np.nan, np.ones((len(rows), 1)))
        self._fit, self._model = fit, replace(fit.model, meters=replace(meters, vm_pu=sensed, **series))
        self._read, self._expected = given.power[rows], fit.power[rows]
        near = given.neighbours
        self._typical = replace(near, swing=near.swing[rows], generation=near.generation[rows])
        self._unmetered, self._phase = _unmetered(meters), meters.phase
        if fit.model.feeder.n_phases == 3:
            self._phase = np.where(meters.phase == NO_PHASE, (np.arange(len(meters.phase)) + turn) % 3, meters.phase)
        self._drawn = self._draw(rng)

    def devices(self) -> list[Device]:
        """A meter for each customer without one, the station's voltage, and a monitor on each outgoing cable."""
        model, feeder, meters = self._model, self._model.feeder, self._model.meters
        found = [Device(METER, bus) for bus in np.unique(meters.bus[self._unmetered]).tolist()]
        if meters.node[model.sensors].all():
            found.append(Device(VOLTAGE, feeder.root_bus))
        # A monitor tells only of the loads that are not read, and the fit uses none on a ring
        useful = (feeder.upstream == 0) & feeder.path[meters.node[self._unmetered]].any(0)
        useful &= (np.diff(feeder.first_line) > 0) & ~feeder.loops.any(0)
        useful &= ~np.isin(np.arange(feeder.n_chains) + 1, meters.feeds)
        return found + [Device(MONITOR, feeder.root_bus, chain) for chain in np.flatnonzero(useful).tolist()]

    def information(self, devices: Sequence[Device] = ()) -> Floats:
        """(n D, n D) the precision of the chains' impedances, with the effects integrated out."""
        fit, (readings, power) = self._fit, self._equipped(devices)
        model, circuit = readings.model, fit.point.circuit(readings.model)
        sensitivity = readings.passed_on(model.sensitivity(circuit.chain_ohm))
        errors = NoiseModel.of(readings, sensitivity)
        voltage = np.pad(fit.noise.voltage, (0, len(model.sensors) - len(fit.noise.voltage)), "median")
        noise = replace(fit.noise, voltage=voltage.clip(EXACT_PU), remainder=0.0)
        siemens = fit.point.values.get(EARTHING)
        neutral = None if siemens is None else EARTHING.neutral(model, circuit.chain_ohm, siemens)
        setting = Setting(readings, circuit, neutral, sensitivity, errors.power_std(noise), EXACT_PU, fit.known)
        others = {effect: effect.block(setting) for effect in EFFECTS if len(effect.start(readings))}
        parts = [impedance_jacobian(readings, circuit, neutral), *(block.jacobian for block in others.values())]
        features = np.hstack([power, readings.profiles])
        gram = features.T @ features * fit.kept.sum() / len(features)
        normal = Jacobian.joined(parts).normal(gram, errors.precision(noise)[0])
        # A spread that the fit has not learned is taken at the low end of its usual range
        spreads = {effect: block.spread.low for effect, block in others.items() if block.spread} | fit.step.spreads
        std = np.concatenate([np.hypot(block.prior.std, spreads.get(effect, 0)) for effect, block in others.items()])
        zero = np.zeros(len(normal))
        joint = Likelihood(zero, zero, normal, 0.0)
        marginal, _ = joint.integrated(slice(fit.chain_ohm.size, None), Gaussian(0 * std, std))
        return marginal.tempered(fit.scatter.inflation).precision

    def _loads(self, column: int) -> Ints:
        """A column's load, and then those that stand for its imbalance."""
        return np.flatnonzero(self._model.load_columns == column)

    def _draw(self, rng: np.random.Generator) -> Floats:
        """(T, 2 J) powers that the loads might have drawn."""
        model, given = self._model, self._fit.readings
        deviation = rng.standard_normal(self._read.shape) * given.prior.spread * given.unread * self._fit.noise.unread
        by_load = deviation.view(complex)
        for column in np.intersect1d(self._unmetered, model.totals).tolist():
            loads, off_phase = self._loads(column), np.eye(3)[self._phase[column]] - model.share[column]
            by_load[:, loads[1:]] = by_load[:, loads[:1]] * (off_phase @ np.linalg.pinv(IMBALANCES))
        if given.monitors is not None:
            deviation += deviation @ given.monitors.balance.T @ given.prior.shares.T
        return self._expected + deviation

    def _equipped(self, devices: Sequence[Device]) -> tuple[Observations, Floats]:
        """The readings with these devices, and the (T, 2 J) powers that a fit of them would take."""
        model, meters = self._model, self._model.meters
        read, power = self._read.copy(), self._expected.copy()
        phases = [NO_PHASE] if model.feeder.n_phases == 1 else [0, 1, 2]
        for device in devices:
            if device.kind == METER:
                for column in self._unmetered[meters.bus[self._unmetered] == device.bus].tolist():
                    own = (2 * self._loads(column)[:, None] + np.arange(2)).ravel()
                    read[:, own] = power[:, own] = self._drawn[:, own]
                    if column not in model.sensors:
                        meters = _with_column(meters, node=meters.node[column], phase=self._phase[column], vm_pu=1.0)
            elif device.kind == VOLTAGE:
                for phase in phases:
                    meters = _with_column(meters, phase=phase, vm_pu=1.0)
            else:
                beyond = model.feeder.path[model.loads.node, device.chain, None] * model.loads.share
                for phase, flow in zip(phases, (self._drawn.view(complex) @ beyond).T, strict=True):
                    meters = _with_column(meters, phase=phase, feeds=device.chain + 1, p_mw=flow.real, q_mvar=flow.imag)
        model = replace(model, meters=meters)
        if not len(model.monitors):
            return _Planned(model, read, read, typical=self._typical), power
        added = (0, 0), (0, 2 * len(model.load_columns) - read.shape[1])
        read, power = np.pad(read, added, constant_values=np.nan), np.pad(power, added)
        monitors = Monitors.of(model, read, power, np.pad(self._fit.readings.prior.spread, added[1]))
        read[:, monitors.powers] = monitors.flow
        readings = _Planned(model, read, read, monitors, typical=self._typical)
        power[:, monitors.powers] = readings.filled[:, monitors.powers]
        return readings, power + power @ monitors.balance.T @ readings.prior.shares.T


def _unmetered(meters: Meters) -> Ints:
    """The columns of customers whose power is never read."""
    return np.flatnonzero(meters.loaded & np.isnan(meters.p_mw).all(0) & (meters.bus >= 0))


def _with_column(meters: Meters, **values: object) -> Meters:
    """With one more column, which draws no power. Unless stated, it is at the root and reads nothing."""
    values = {"feeds": NO_MONITOR, **dict.fromkeys(("p_mw", "q_mvar", "vm_pu", "sampled"), np.nan), **values}
    wider = {}
    for name in (own.name for own in fields(meters) if own.name != "time"):
        old = getattr(meters, name)
        wider[name] = np.concatenate([old, np.zeros_like(old[..., :1])], -1)
        if name in values:
            wider[name][..., -1] = values[name]
    return replace(meters, **wider)
