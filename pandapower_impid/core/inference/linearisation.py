"""The point around which the AC power flow is linearised, and the power flow there."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import TypeVar

import numpy as np

from ..arrays import Bools, Complexes, Floats, Ints
from ..effects import EFFECTS
from ..effects.earthing import EARTHING
from ..effects.effect import Effect, Network
from ..effects.voltage_gains import VOLTAGE_GAINS
from ..kernels.device import to_host
from ..kernels.sweep import Connections
from ..kernels.threads import thread_map
from ..measurement.batches import Batch, Batches
from ..measurement.charging import susceptance_std
from ..measurement.model import Model
from ..measurement.observations import Observations
from ..network.powerflow import Circuit, solve

Value = TypeVar("Value")

SOURCE_STD = 0.5  # relative, before the readings
MOST_SOURCE_SCALE = 30.0  # the zero sequence of a Yyn transformer that the net takes for a Dyn
SOURCE_SNAPSHOTS = 300


@dataclass(frozen=True)
class Point:
    """A value for every parameter."""

    line_ohm: Floats  # (L, D)
    line_siemens: Complexes  # (L, S)
    siemens_std: Floats  # (L,) how far their positive-sequence susceptance may be off
    level_pu: Floats  # (T, anchors, P)
    values: dict[Effect, Floats]  # of the effects that the feeder has
    deviation: Floats | None = None  # (T, 2 J) of unknown powers from their prior, where the voltages fix them
    source_scale: tuple[float, float] = (1.0, 1.0)  # factors on the negative- and zero-sequence source impedance
    source_std: float = SOURCE_STD  # the larger of their standard deviations

    def circuit(self, model: Model) -> Circuit:
        return replace(Circuit.of(model.feeder, self.line_ohm, self.line_siemens), source_scale=self.source_scale)

    def network(self, readings: Observations) -> Network:
        circuit, siemens = self.circuit(readings.model), self.values.get(EARTHING)
        neutral = None if siemens is None else EARTHING.neutral(readings.model, circuit.chain_ohm, siemens)
        return Network(readings, circuit, neutral)

    def with_values(self, values: dict[Effect, Floats]) -> "Point":
        return replace(self, values=self.values | {effect: own.clip(*effect.limits) for effect, own in values.items()})

    @property
    def sensor_factors(self) -> Floats:
        """(M,) from the true voltages to the readings."""
        return np.asarray(prod(effect.sensor_factors(own) for effect, own in self.values.items()))

    def power(self, readings: Observations, batch: Batch) -> Floats:
        """(batch, 2 J) what the loads are taken to draw (6)."""
        power, each = batch.filled, self.values.items()
        if np.any((factors := np.asarray(prod(effect.power_factors(readings, own) for effect, own in each))) != 1):
            power = power * batch.put(factors)
        if np.any(mix := np.asarray(sum(effect.added_powers(readings, own) for effect, own in each))):
            power = power + batch.profiles[:, : len(mix)] @ batch.put(mix)
        if self.deviation is not None:
            power = power + batch.put(self.deviation[batch.rows])
        if readings.monitors is None:
            return power
        return readings.conditioned(power, self.circuit(readings.model), self.level_pu[batch.rows])


def spread_over_lines(model: Model, chain_ohm: Floats) -> Floats:
    """(L, D) line impedances that add up to the chains', in proportion to length."""
    feeder = model.feeder
    km, chain = feeder.lines.km, feeder.chain
    return chain_ohm.reshape(feeder.fixed_ohm.shape)[chain] * (km / np.bincount(chain, km)[chain])[:, None]


def with_rings_at(readings: Observations, point: Point) -> Observations:
    """The readings on a model whose rings divide their current as they do at the point."""
    model = readings.model.at(readings.model.feeder.chain_ohm(point.line_ohm))
    return readings if model is readings.model else replace(readings, model=model)


def level_estimator(model: Model, voltage_std: Floats) -> Floats:
    """(M, anchors P) takes residuals to the change of level that explains them best."""
    references = model.references.reshape(len(voltage_std), -1)
    return np.linalg.pinv(references / voltage_std[:, None]).T / voltage_std[:, None]


def first_point(readings: Observations, chain_ohm: Floats) -> Point:
    """Each anchor starts at its own sensor's reading if it has one, else at the highest reading beyond it."""
    model = readings.model
    at_anchor = np.isin(model.meters.node[model.sensors], model.anchors)
    highest = np.nan_to_num(np.fmax.reduce(model.vm_pu, axis=1), nan=1.0)
    level = np.tile(highest[:, None, None], (1, *model.references.shape[1:]))
    for sensor in np.flatnonzero(at_anchor):
        vm_pu = model.vm_pu[:, sensor]
        level[:, model.references[sensor] > 0] = np.where(np.isnan(vm_pu), highest, vm_pu)[:, None]
    siemens = model.feeder.lines.recorded_siemens
    values = {effect: own for effect in EFFECTS if len(own := effect.start(readings))}
    return Point(spread_over_lines(model, chain_ohm), siemens, susceptance_std(model.feeder, siemens), level, values)


def with_shunts(model: Model, point: Point, power: Floats, line_siemens: Complexes) -> Point:
    """The point with other shunts, and with gains that take up the steady part of the difference."""
    moved = replace(point, line_siemens=line_siemens)
    s_mva, level = power.mean(0, keepdims=True).view(complex), point.level_pu.mean(0, keepdims=True)
    (before,), (after,) = (model.solve(p.circuit(model), s_mva, level, flows=False)[0] for p in (point, moved))
    return moved.with_values({VOLTAGE_GAINS: point.values[VOLTAGE_GAINS] + np.nan_to_num(before / after - 1)})


def with_fitted_source(
    readings: Observations, point: Point, precision: Floats, sound: Bools, tolerance: float
) -> Point:
    """The point with the source impedances that its (T, M) `sound` readings suggest.

    These impedances turn the root's phases against each other under unbalanced load, and are seldom known well.
    """
    rows = spread_evenly(np.flatnonzero(sound.all(1)), SOURCE_SNAPSHOTS)
    if not readings.model.feeder.source_ohm.any() or not len(rows):
        return point
    scale, batch = np.array(point.source_scale), Batch.of(readings, rows)
    predict, power = Prediction(readings, point, tolerance), point.power(readings, batch)
    circuits = [replace(predict.network.circuit, source_scale=(a, b)) for a, b in scale - np.eye(3, 2, -1)]
    here, *moved = thread_map(lambda circuit: predict(batch, power, circuit)[0], circuits)
    slopes = np.nan_to_num(here - np.array(moved))
    residual = np.nan_to_num(batch.vm_pu / point.sensor_factors - here)
    covariance = np.linalg.inv(np.einsum("atm,btm->ab", slopes @ precision, slopes) + np.eye(2) / SOURCE_STD**2)
    a, b = scale + covariance @ (np.einsum("atm,tm->a", slopes @ precision, residual) + (1 - scale) / SOURCE_STD**2)
    if not (min(a, b) > -SOURCE_STD and max(a, b) < MOST_SOURCE_SCALE):  # misfit or rounding has pushed it there
        return point
    # The types are not final yet, so the step itself is part of the uncertainty
    std = np.sqrt(np.diag(covariance) + (0.1 * (scale - (a, b))) ** 2).max()
    return replace(point, source_scale=(a, b), source_std=float(std))


def spread_evenly(rows: Ints, most: int) -> Ints:
    return rows[np.arange(most) * len(rows) // most] if len(rows) > most else rows


class Prediction:
    """The voltages at the sensors under a point's parameters (2), less the sensors' own errors."""

    def __init__(self, readings: Observations, point: Point, tolerance: float) -> None:
        self._model, self._level, self._tolerance = (model := readings.model), point.level_pu, tolerance
        self.network = point.network(readings)
        self.rise = np.zeros((readings.n_features, len(model.sensors)))  # by the effects, per unit of each feature
        for effect, values in point.values.items():
            self.rise += effect.added_voltages(self.network, values)
        sensors, loads = model.sensor_terminals.probes, model.load_terminals.probes
        self._probes = Connections(np.r_[sensors.node, loads.node], np.r_[sensors.share, loads.share])

    def __call__(self, batch: Batch, power: Floats, circuit: Circuit | None = None) -> tuple[Floats, Floats]:
        """The (batch, M) voltages under its (batch, 2 J) powers, and its (batch, F) features; see `Jacobian`."""
        model, xp, sensors = self._model, batch.xp, self.rise.shape[1]
        circuit = circuit or self.network.circuit
        state = model.loads, self._probes, power.view(complex), self._level[batch.rows], model.anchors
        vm_pu, _ = solve(circuit, *state, flows=False, tolerance=self._tolerance, device=batch.device)
        features = xp.concatenate([power / vm_pu[:, sensors:].repeat(2, axis=1), batch.profiles], axis=1)
        at_sensors = vm_pu[:, :sensors].copy()
        if self.rise.any():
            at_sensors += features @ batch.put(self.rise)
        return at_sensors, features


@dataclass(frozen=True)
class Solved:
    """A batch at a point. All is 0 in a snapshot that is not kept."""

    batch: Batch
    kept: Bools  # (T,) usable, and with a solution of the power flow; on the host
    features: Floats  # (T, F)
    predicted: Floats  # (T, M)
    residual: Floats  # (T, M) reading less prediction, as it would be with the unknown powers at their prior


class Linearisation:
    """The AC solution at a point, and the residuals there. They stay on the device of each batch."""

    def __init__(self, readings: Observations, batches: Batches, point: Point, tolerance: float) -> None:
        self.readings, self.batches, self.point = readings, batches, point
        self._predict = predict = Prediction(readings, point, tolerance)
        self.circuit, self.neutral = predict.network.circuit, predict.network.neutral
        of_lines = readings.model.sensitivity(self.circuit.chain_ohm)
        self.sensitivity = readings.passed_on(of_lines - predict.rise[: len(of_lines)])
        self.kept = readings.usable.copy()
        self.solved = list(batches.map(self._solve))

    def map(self, work: Callable[[Solved], Value]) -> Iterator[Value]:
        return self.batches.map(work, self.solved)

    def move(self, response: Floats) -> None:
        """Take an (F, M) response to a step of the parameters out of the residuals."""
        for own in self.solved:
            own.residual[...] -= own.features @ own.batch.put(response)

    def swing(self) -> Floats:
        """(M,) the variance of the predicted voltages."""
        total = sum(to_host(own.predicted.sum(0)) for own in self.solved)
        squares = sum(to_host(own.batch.xp.einsum("tm,tm->m", own.predicted, own.predicted)) for own in self.solved)
        return np.maximum(squares / self.kept.sum() - (total / self.kept.sum()) ** 2, 0)

    def sample(self, count: int) -> tuple[Ints, Floats]:
        """Up to so many kept snapshots, evenly spread; and their residuals, on the host."""
        rows = spread_evenly(np.flatnonzero(self.kept), count)
        place, residual = np.full(len(self.kept), -1), np.empty((len(rows), self.sensitivity.shape[1]))
        place[rows] = np.arange(len(rows))
        for own in self.solved:
            some = np.flatnonzero(place[own.batch.rows] >= 0)
            residual[place[own.batch.rows][some]] = to_host(own.residual[own.batch.put(some)])
        return rows, residual

    def _solve(self, batch: Batch) -> Solved:
        point, xp = self.point, batch.xp
        predicted, features = self._predict(batch, point.power(self.readings, batch))
        self.kept[batch.rows] &= ~to_host(xp.isnan(predicted[:, 0]))
        residual = xp.where(xp.isnan(batch.vm_pu), 0.0, batch.vm_pu / batch.put(point.sensor_factors) - predicted)
        if point.deviation is not None:
            residual -= batch.put(point.deviation[batch.rows]) @ batch.put(self.sensitivity)
        if len(dropped := batch.put(np.flatnonzero(~self.kept[batch.rows]))):
            features[dropped] = predicted[dropped] = residual[dropped] = 0.0
        return Solved(batch, self.kept[batch.rows], features, predicted, residual)
