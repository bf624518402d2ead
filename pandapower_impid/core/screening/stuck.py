"""Meters that repeat one value. That alone is no fault: a root may be regulated, and a customer away."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..measurement.rounding import rounding_step
from .corrections import Corrections
from .estimable import ohm_range
from .residuals import Residuals
from .series import centred, least_gap
from .verdicts import Kind, Verdict

LEAST_RUN = 8  # readings
LONG_RUN = 0.25  # of the series; for a shorter while, the root may swing against the drop
LEAST_MOVE = 1e-5  # pu
LOOK_AHEAD = 100  # snapshots


def runs(values: Floats, least: int = LEAST_RUN, moving: Floats | None = None, by: float = 0.0) -> Iterator[Ints]:
    """The rows of each long run of one value, which gaps do not end; if given, those during which `moving` moves."""
    rows = np.flatnonzero(~np.isnan(values))
    edges = np.r_[0, np.flatnonzero(np.diff(values[rows])) + 1, len(rows)]
    long = np.diff(edges) >= least
    if moving is not None and long.any():
        long &= np.maximum.reduceat(moving[rows], edges[:-1]) - np.minimum.reduceat(moving[rows], edges[:-1]) > by
    for run in np.flatnonzero(long):
        yield rows[edges[run] : edges[run + 1]]


def before_fit(state: Corrections) -> Corrections:
    """Set aside voltages that stand still while the root or the load would move them, even with thick cables."""
    model = state.given
    suspects = _repeating(model.vm_pu, LONG_RUN * len(model.vm_pu) / 2)
    suspects = suspects[model.sensor_terminals.path[suspects].any(1)]
    if not len(suspects):
        return state
    feeder, time = model.feeder, model.meters.time
    least = model.sensitivity(feeder.chain_ohm(ohm_range(feeder)[0]))[:, suspects]
    power, steps = model.s_mva.view(float), rounding_step(model.vm_pu)
    steps = np.where(steps > 0, steps, min(least_gap(column) for column in model.vm_pu[:LOOK_AHEAD].T))
    at_root = model.vm_pu[:, model.meters.node[model.sensors] == 0]
    drops = least.T @ centred(power, ~np.isnan(power)).T
    drops -= centred(at_root, ~np.isnan(at_root)).sum(1) / max(at_root.shape[1], 1)
    long = max(LEAST_RUN, int(LONG_RUN * len(time)))
    stuck = [
        (model.sensors[sensor], time[rows[0]], time[rows[-1]])
        for sensor, drop in zip(suspects, drops, strict=True)
        for rows in _frozen(model.vm_pu[:, sensor], drop, steps[sensor], LEAST_MOVE, long)
    ]
    return replace(state, stuck_voltage=tuple(stuck)) if stuck else state


def voltages(residuals: Residuals, state: Corrections, *, beyond_doubt: bool = False) -> Iterator[Corrections]:
    """Those that stand still while the other meters show that they should not, as at a root that really swings."""
    model, fit, stuck = residuals.model, residuals.fit, []
    vm_pu, residual = residuals.vm_pu, residuals.excerpt(fit.residual)
    # Noise in the powers shows as a part of the drops
    least = max(3 * fit.voltage_std, 10 * residuals.resolution, 0.3 * residuals.drop_std)
    if beyond_doubt:  # more than any mistake in the powers leaves
        least = max(least, 8 * np.sqrt(np.median(residuals.mean_squares)))
    for sensor in _repeating(vm_pu):
        found = _frozen(vm_pu[:, sensor], residual[:, sensor], fit.readings.step_pu[sensor], least)
        if values := {vm_pu[rows[0], sensor] for rows in found}:
            column, time = model.sensors[sensor], state.timeline.time
            whole = state.given.meters.vm_pu[:, state.voltage_from[column]]
            stuck += [(column, time[rows[0]], time[rows[-1]]) for rows in runs(whole) if whole[rows[0]] in values]
    if stuck:
        # It may have feigned a wrong sign, and a true one is found again
        unsigned = replace(state, p_factor=abs(state.p_factor), q_factor=abs(state.q_factor))
        yield replace(unsigned, stuck_voltage=(*state.stuck_voltage, *stuck))


def verdicts(state: Corrections) -> list[Verdict]:
    return [
        Verdict.of(Kind.STUCK, [s[0] for s in stuck], times=[time for s in stuck for time in s[1:]], quantity=quantity)
        for quantity, stuck in (("voltage", state.stuck_voltage), ("power", state.stuck_power))
        if stuck
    ]


def _repeating(vm_pu: Floats, least: float = 0) -> Ints:
    """The sensors that may have a run."""
    some = np.flatnonzero((vm_pu[1:] == vm_pu[:-1]).sum(0) >= max(least, LEAST_RUN // 2))
    read = ~np.isnan(by_sensor := vm_pu.T[some])
    still = np.diff(by_sensor[read]) == 0
    for _ in range(LEAST_RUN - 2):
        still = still[1:] & still[:-1]
    return some[np.unique(np.searchsorted(read.sum(1).cumsum(), np.flatnonzero(still), "right"))]


def _frozen(vm_pu: Floats, moving: Floats, step: float, least: float, long: int = LEAST_RUN) -> list[Ints]:
    """The runs during which the voltage should have moved by several steps, and not just for a moment."""
    found = list(runs(vm_pu, long, moving, max(3 * step, least)))
    if found and np.nanmax(vm_pu) > np.nanmin(vm_pu):
        step = max(step, least_gap(vm_pu))  # a sensor with few values may be coarser than the others
    return [rows for rows in found if np.ptp(np.quantile(moving[rows], [0.2, 0.8])) > max(3 * step, least)]
