"""The point around which the AC power flow is linearised, and the power flow there."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Bools, Complexes, Floats, Ints
from ..kernels.threads import blocks, thread_map
from ..measurement.blocks import EARTHING, earthing_rise
from ..measurement.charging import susceptance_std
from ..measurement.model import Model
from ..measurement.observations import Observations
from ..measurement.transformers import drop_rise, no_drop_errors
from ..network.earthing import Neutral
from ..network.powerflow import Circuit, solve

SOURCE_STD = 0.5  # relative, before the readings
SNAPSHOTS_AT_ONCE = 768
SOURCE_SNAPSHOTS = 300


@dataclass(frozen=True)
class Point:
    """A value for every parameter. The fields that a `Block` names hold its values."""

    line_ohm: Floats  # (L, D)
    line_siemens: Complexes  # (L, S)
    siemens_std: Floats  # (L,) how far their positive-sequence susceptance may be off
    level_pu: Floats  # (T, anchors, P)
    gain: Floats  # (M,)
    power_gain: Floats  # (J,)
    load_factor: Floats
    daily: Floats
    drop_error: Floats
    earthing: Floats = field(default_factory=EARTHING.mean.copy)  # (1,)
    deviation: Floats | None = None  # (T, 2 J) of unknown powers from their prior, where the voltages fix them
    source_scale: tuple[float, float] = (1.0, 1.0)  # factors on the negative- and zero-sequence source impedance
    source_std: float = SOURCE_STD  # the larger of their standard deviations

    def circuit(self, model: Model) -> Circuit:
        return replace(Circuit.of(model.feeder, self.line_ohm, self.line_siemens), source_scale=self.source_scale)

    def power(self, readings: Observations) -> Floats:
        """(T, 2 J) what the loads are taken to draw (6)."""
        power = readings.filled
        if self.power_gain.any() or len(self.load_factor) or self.deviation is not None:
            power = readings.expected(self.load_factor, np.exp(self.power_gain))
            power += 0 if self.deviation is None else self.deviation
        if readings.monitors is None:
            return power
        return readings.conditioned(power, self.circuit(readings.model), self.level_pu)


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
    siemens, gain = model.feeder.lines.recorded_siemens, np.zeros(len(model.sensors))
    std = susceptance_std(model.feeder, siemens)
    daily = np.zeros(model.cycles.shape[1] * model.daily_patterns.shape[1])
    power_gain, factors = np.zeros(len(model.load_columns)), readings.prior.factors.mean
    line_ohm = spread_over_lines(model, chain_ohm)
    return Point(line_ohm, siemens, std, level, gain, power_gain, factors, daily, no_drop_errors(model))


def with_shunts(model: Model, point: Point, power: Floats, line_siemens: Complexes) -> Point:
    """The point with other shunts, and with gains that take up the steady part of the difference."""
    moved = replace(point, line_siemens=line_siemens)
    s_mva, level = power.mean(0, keepdims=True).view(complex), point.level_pu.mean(0, keepdims=True)
    (before,), (after,) = (model.solve(p.circuit(model), s_mva, level, flows=False)[0] for p in (point, moved))
    return replace(moved, gain=point.gain + np.nan_to_num(before / after - 1))


def with_fitted_source(readings: Observations, point: Point, precision: Floats, sound: Bools) -> Point:
    """The point with the source impedances that its (T, M) `sound` readings suggest.

    These impedances turn the root's phases against each other under unbalanced load, and are seldom known well.
    """
    rows = np.flatnonzero(sound.all(1))
    rows = rows[:: max(len(rows) // SOURCE_SNAPSHOTS, 1)]
    if not readings.model.feeder.source_ohm.any() or not len(rows):
        return point
    scale, power = np.array(point.source_scale), point.power(readings)[rows]
    points = [replace(point, source_scale=(a, b)) for a, b in scale - np.eye(3, 2, -1)]
    here, *moved = thread_map(lambda each: Prediction(readings.model, each, 1e-11)(power, rows)[0], points)
    slopes = np.nan_to_num(here - np.array(moved))
    residual = np.nan_to_num(readings.model.vm_pu[rows] / (1 + point.gain) - here)
    covariance = np.linalg.inv(np.einsum("atm,btm->ab", slopes @ precision, slopes) + np.eye(2) / SOURCE_STD**2)
    a, b = scale + covariance @ (np.einsum("atm,tm->a", slopes @ precision, residual) + (1 - scale) / SOURCE_STD**2)
    # The types are not final yet, so the step itself is part of the uncertainty
    std = np.sqrt(np.diag(covariance) + (0.1 * (scale - (a, b))) ** 2).max()
    return replace(point, source_scale=(a, b), source_std=float(std))


class Prediction:
    """The voltages at the sensors under a point's parameters (2), less the sensors' own errors."""

    def __init__(self, model: Model, point: Point, tolerance: float) -> None:
        self._model, self._level, self._tolerance = model, point.level_pu, tolerance
        self.circuit, self.neutral = point.circuit(model), None
        self.rise = drop_rise(model, point.drop_error)  # by transformers and by the earthing, per MW and Mvar
        if model.feeder.has_neutral:
            electrodes = np.unique(model.loads.node)
            self.neutral = Neutral.of(model.feeder, self.circuit.chain_ohm, electrodes, float(point.earthing[0]))
            self.rise += earthing_rise(model, self.neutral.relief)
        self._daily = point.daily.reshape(-1, model.daily_patterns.shape[1]) @ model.daily_patterns.T

    def __call__(self, power: Floats, rows: slice | Ints) -> tuple[Floats, Floats]:
        """(rows, M) voltages and the (rows, J) ones at the loads, under the (rows, 2 J) powers of some snapshots."""
        model, s_mva = self._model, np.ascontiguousarray(power).view(complex)
        state = model.loads, s_mva, self._level[rows], model.anchors
        vm_pu = solve(self.circuit, *state, flows=False, tolerance=self._tolerance).vm_pu
        at_sensors, at_loads = model.sensor_terminals.voltage(vm_pu), model.load_terminals.voltage(vm_pu)
        if self.rise.any():
            at_sensors += _currents(power, at_loads) @ self.rise
        if self._daily.any():
            at_sensors += model.cycles[rows] @ self._daily
        return at_sensors, at_loads


def _currents(power: Floats, at_loads: Floats) -> Floats:
    return power / np.repeat(at_loads, 2, axis=1)


class Linearisation:
    """The AC solution at a point, and the residuals there."""

    def __init__(self, readings: Observations, point: Point, tolerance: float) -> None:
        self.readings, self.point, self.power = readings, point, point.power(readings)
        predict = Prediction(readings.model, point, tolerance)
        self.circuit, self.neutral = predict.circuit, predict.neutral
        self.sensitivity = readings.passed_on(readings.model.sensitivity(self.circuit.chain_ohm) - predict.rise)
        count = -(-len(self.power) // SNAPSHOTS_AT_ONCE)
        self.blocks = blocks(len(self.power), -(-len(self.power) // count))  # of one size, so that no thread waits
        solved = thread_map(lambda rows: predict(self.power[rows], rows), self.blocks)
        self.predicted, self._at_loads = map(np.vstack, zip(*solved, strict=True))  # (T, M) and (T, J)
        self.converged = ~np.isnan(self.predicted).any(1)

    @cached_property
    def residual(self) -> Floats:
        """(T, M) reading less prediction, 0 in a gap, as it would be with the unknown powers at their prior."""
        point = self.point
        residual = np.nan_to_num(self.readings.model.vm_pu / (1 + point.gain) - self.predicted, copy=False)
        return residual if point.deviation is None else residual - point.deviation @ self.sensitivity

    def move(self, response: Floats) -> None:
        """Take an (F, M) response to a step of the parameters out of the residuals."""
        for rows in self.blocks:
            self.residual[rows] -= np.nan_to_num(self.features(rows), copy=False) @ response

    def features(self, rows: slice) -> Floats:
        """(rows, F); see `blocks`."""
        return np.hstack([_currents(self.power[rows], self._at_loads[rows]), self.readings.profiles[rows]])
