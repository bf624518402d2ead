"""Meters that repeat one value. That alone is no fault: a root may be regulated, and a customer away."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...findings import Finding
from ..feeder import Floats, Ints
from ..regression.noise import rounding_step
from .corrections import Corrections, Stretch
from .gauges import ohm_range
from .sketch import Sketch

LEAST_RUN = 8  # readings
WHOLE_VOLT = 1 / 230  # pu


def runs(values: Floats, least: int = LEAST_RUN) -> Iterator[Ints]:
    """The rows of each long run of one value in a series; gaps do not end it."""
    rows = np.flatnonzero(~np.isnan(values))
    edges = np.r_[0, np.flatnonzero(np.diff(values[rows])) + 1, len(rows)]
    for run in np.flatnonzero(np.diff(edges) >= least):
        yield rows[edges[run] : edges[run + 1]]


def before_fit(state: Corrections) -> Corrections:
    """Set aside voltages that stand still while even the thickest cables would move them by several steps."""
    model = state.given
    suspects = [m for m in _repeating(model.vm_pu) if model.paths[m].any()]
    if not suspects:
        return state
    feeder, time = model.feeder, model.meters.time
    power = model.s_mva.view(float)
    least = model.sensitivity(feeder.chain_ohm(ohm_range(feeder)[0]))[:, suspects]
    drops, steps = np.nan_to_num(power) @ least, rounding_step(model.vm_pu)
    stuck = [
        (model.sensors[sensor], time[rows[0]], time[rows[-1]])
        for sensor, drop in zip(suspects, drops.T, strict=True)
        for limit in [3 * _step(model.vm_pu[:, sensor], steps[sensor]) + 1e-5]
        for rows in runs(model.vm_pu[:, sensor])
        if np.ptp(drop[rows]) > limit and np.ptp(np.quantile(drop[rows], [0.2, 0.8])) > limit
    ]
    return replace(state, stuck_voltage=tuple(stuck)) if stuck else state


def voltages(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """Those that stand still while the other meters show that they should not, as at a root that really swings."""
    model, fit, stuck = sketch.model, sketch.fit, []
    vm_pu, residual = model.vm_pu[sketch.rows], fit.residual[sketch.rows]
    for sensor in _repeating(vm_pu):
        step = _step(vm_pu[:, sensor], fit.readings.step_pu[sensor])
        limit = 3 * max(step / 2, np.median(np.delete(fit.noise.voltage, sensor)), 10 * sketch.resolution)
        frozen = {
            vm_pu[rows[0], sensor]
            for rows in runs(vm_pu[:, sensor])
            if np.ptp(values := residual[rows, sensor]) > limit and np.ptp(np.quantile(values, [0.2, 0.8])) > limit
        }
        column = state.voltage_from[model.sensors[sensor]]
        whole, time = state.given.meters.vm_pu[:, column], state.timeline.time
        stuck += [(model.sensors[sensor], time[r[0]], time[r[-1]]) for r in runs(whole) if whole[r[0]] in frozen]
    if stuck:
        yield replace(state, stuck_voltage=(*state.stuck_voltage, *stuck))


def findings(state: Corrections) -> list[Finding]:
    return [
        *_finding(state, state.stuck_voltage, "voltage", "while the load and the other voltages change"),
        *_finding(state, state.stuck_power, "power", "while the voltages show a load there that changes"),
    ]


def _finding(state: Corrections, stuck: tuple[Stretch, ...], quantity: str, contrast: str) -> list[Finding]:
    message = (
        f"The {quantity} of {{meters}} is stuck at one value {contrast}. These readings were set aside; `times` holds "
        "the first and last of each stretch. Have the meter checked, and leave out values that only fill a gap."
    )
    times = tuple(time for _, *ends in stuck for time in ends)
    return state.finding("bad_meter", "warning", message, [column for column, *_ in stuck], times=times)


def _repeating(vm_pu: Floats) -> Ints:
    """The sensors that may have a run."""
    return np.flatnonzero((vm_pu[1:] == vm_pu[:-1]).sum(0) >= LEAST_RUN // 2)


def _step(vm_pu: Floats, usual: float) -> float:
    """A sensor with few values may be coarser than the others."""
    gaps = np.diff(np.unique(vm_pu[~np.isnan(vm_pu)]))
    return max(usual, min(gaps.min(), WHOLE_VOLT)) if len(gaps) else usual
