"""The point around which the AC power flow is linearised, and the power flow there."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Bools, Complexes, Floats
from ..kernels.threads import blocks, thread_map
from ..measurement.model import Model
from ..network.powerflow import Circuit
from .charging import susceptance_std
from .readings import Readings

SOURCE_STD = 0.5  # relative, before the readings
MAX_CACHED_FLOWS = 2**25  # numbers; a longer series is solved twice and not stored


@dataclass(frozen=True)
class Point:
    line_ohm: Floats  # (L, D)
    line_siemens: Complexes  # (L, S)
    siemens_std: Floats  # (L,) how far their positive-sequence susceptance may be off
    gain: Floats  # (M,) relative error of each sensor
    level_pu: Floats  # (T, anchors, P)
    power: Floats  # (T, 2 J) the readings, with estimates in their gaps
    source_scale: tuple[float, float] = (1.0, 1.0)  # factors on the negative- and zero-sequence source impedance
    source_std: float = SOURCE_STD  # the larger of their standard deviations

    def circuit(self, model: Model) -> Circuit:
        return replace(Circuit.of(model.feeder, self.line_ohm, self.line_siemens), source_scale=self.source_scale)


def spread_over_lines(model: Model, chain_ohm: Floats) -> Floats:
    """(L, D) line impedances that add up to the chains', in proportion to length."""
    feeder = model.feeder
    km, chain = feeder.lines.km, feeder.chain
    return chain_ohm.reshape(feeder.fixed_ohm.shape)[chain] * (km / np.bincount(chain, km)[chain])[:, None]


def level_estimator(model: Model, voltage_std: Floats) -> Floats:
    """(M, anchors P) takes residuals to the change of level that explains them best."""
    references = model.references.reshape(len(voltage_std), -1)
    return np.linalg.pinv(references / voltage_std[:, None]).T / voltage_std[:, None]


def first_point(readings: Readings, chain_ohm: Floats) -> Point:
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
    return Point(spread_over_lines(model, chain_ohm), siemens, std, gain, level, readings.filled)


def with_shunts(model: Model, point: Point, line_siemens: Complexes) -> Point:
    """The point with other shunts, and with gains that take up the steady part of the difference."""
    moved = replace(point, line_siemens=line_siemens)
    s_mva, level = point.power.mean(0, keepdims=True).view(complex), point.level_pu.mean(0, keepdims=True)
    (before,), (after,) = (model.solve(p.circuit(model), s_mva, level, flows=False)[0] for p in (point, moved))
    return replace(moved, gain=point.gain + np.nan_to_num(before / after - 1))


def with_fitted_source(model: Model, point: Point, precision: Floats, sound: Bools) -> Point:
    """The point with the source impedances that its (T, M) `sound` readings suggest.

    These impedances turn the root's phases against each other under unbalanced load, and are seldom known well.
    """
    rows = np.flatnonzero(sound.all(1))
    rows = rows[:: max(len(rows) // 500, 1)]
    if not model.feeder.source_ohm.any() or not len(rows):
        return point
    circuit, s_mva = point.circuit(model), point.power[rows].view(complex)
    scale = np.array(point.source_scale)
    here, *moved = (
        model.solve(replace(circuit, source_scale=(a, b)), s_mva, point.level_pu[rows], flows=False)[0]
        for a, b in scale - np.eye(3, 2, -1)
    )
    slopes = np.nan_to_num(here - np.array(moved))
    residual = np.nan_to_num(model.vm_pu[rows] / (1 + point.gain) - here)
    covariance = np.linalg.inv(np.einsum("atm,btm->ab", slopes @ precision, slopes) + np.eye(2) / SOURCE_STD**2)
    a, b = scale + covariance @ (np.einsum("atm,tm->a", slopes @ precision, residual) + (1 - scale) / SOURCE_STD**2)
    # The types are not final yet, so the step itself is part of the uncertainty
    std = np.sqrt(np.diag(covariance) + (0.1 * (scale - (a, b))) ** 2).max()
    return replace(point, source_scale=(a, b), source_std=float(std))


class Linearisation:
    """The AC solution at a point, block by block."""

    def __init__(self, readings: Readings, point: Point, tolerance: float) -> None:
        self.readings, self.point, self._tolerance = readings, point, tolerance
        model, count = readings.model, len(point.power)
        self.circuit = point.circuit(model)
        self.blocks = blocks(count, max(768, self.circuit.chain_ohm.size))
        store = count * model.feeder.n_phases * self.circuit.chain_ohm.size <= MAX_CACHED_FLOWS
        solved = thread_map(lambda rows: self._solve(rows, store), self.blocks)
        self._flows = {rows.start: flows for rows, (_, flows) in zip(self.blocks, solved, strict=True) if store}
        self.predicted = np.vstack([vm_pu for vm_pu, _ in solved])  # (T, M)
        self.converged = ~np.isnan(self.predicted).any(1)

    @cached_property
    def sensitivity(self) -> Floats:
        """(2 J, M)"""
        return self.readings.model.sensitivity(self.circuit.chain_ohm)

    @cached_property
    def residual(self) -> Floats:
        """(T, M) reading less prediction, 0 in a gap, as it would be with `Readings.filled` for the powers."""
        readings = self.readings
        residual = np.nan_to_num(readings.model.vm_pu / (1 + self.point.gain) - self.predicted, copy=False)
        estimated = (readings.filled != self.point.power).any(0)
        return residual + (readings.filled[:, estimated] - self.point.power[:, estimated]) @ self.sensitivity[estimated]

    def flows(self, rows: slice) -> Floats:
        return self._flows[rows.start] if self._flows else self._solve(rows, True)[1]

    def _solve(self, rows: slice, flows: bool) -> tuple[Floats, Floats]:
        s_mva, level = np.ascontiguousarray(self.point.power[rows]).view(complex), self.point.level_pu[rows]
        return self.readings.model.solve(self.circuit, s_mva, level, flows=flows, tolerance=self._tolerance)
