"""Readings that are right but say little, and single readings that are not right."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Bools
from ..inference.fit import Fit
from ..measurement.model import Model
from .residuals import Residuals
from .verdicts import Kind, Verdict

COARSE_VOLTS = 0.45  # at 0.4 kV
MOST_ERROR = 0.1  # relative standard error of a typical customer's resistance to the root
LEAST_SNAPSHOTS = 8  # fewer do not show the step
MOST_SPIKES = 0.03  # of one meter's readings
MOST_TIMES = 1000


def zeros_as_missing(model: Model, regress: Callable[[Model], Fit]) -> tuple[Model, list[Verdict]]:
    """Most meters that measure no reactive power export zeros. They stand only if they explain the voltages exactly."""
    meters = model.meters
    zero = ~meters.q_assumed & ~np.nan_to_num(meters.q_mvar).any(0) & (meters.p_mw > 0).any(0) & meters.loaded
    if not zero.any() or regress(model).is_exact:
        return model, []
    q_mvar = np.where(zero, meters.p_mw.clip(0) * meters.tan_phi, meters.q_mvar)
    meters = replace(meters, q_mvar=q_mvar, q_assumed=meters.q_assumed | zero)
    return Model(model.feeder, meters), [Verdict.of(Kind.ZERO_Q, np.flatnonzero(zero))]


def coarse_voltages(residuals: Residuals) -> list[Verdict]:
    """Rounding averages out only over many readings, and only if the voltages wander across its steps."""
    fit, model, step = residuals.fit, residuals.model, residuals.step
    volts = step * model.feeder.meter_volts
    if volts < COARSE_VOLTS * model.feeder.vn_kv / 0.4 or len(fit.kept) < LEAST_SNAPSHOTS:
        return []
    if not fit.readings.step_pu.any() and not _whole_volts(model):
        return []
    if np.median(np.nanstd(model.vm_pu, axis=0)) < step / 2:
        return [Verdict.of(Kind.ONE_STEP, volts=volts)]
    if (error := _path_error(residuals)) > MOST_ERROR:
        longer = np.ceil((2 * error / MOST_ERROR) ** 2)
        return [Verdict.of(Kind.FEW_STEPS, volts=volts, count=fit.kept.sum(), error=error, longer=longer)]
    return []


def spikes(fit: Fit) -> list[Verdict]:
    model, found = fit.model, []
    powers: Bools = fit.readings.absent[:, ::2] & ~np.isnan(model.s_mva.real)
    counts = np.bincount(
        np.r_[model.sensors, model.load_columns], np.r_[fit.spikes.sum(0), powers.sum(0)], len(model.meters.bus)
    )
    counts *= model.meters.stands_for == 0
    if (piled := counts > max(MOST_SPIKES * len(fit.kept), 10 + 5 * np.median(counts))).any():
        found.append(Verdict.of(Kind.PILED_SPIKES, np.flatnonzero(piled), count=counts.max()))
    if counts.any():
        times = model.meters.time[fit.spikes.any(1) | powers.any(1)][:MOST_TIMES]
        columns = np.flatnonzero(counts)
        found.append(Verdict.of(Kind.SPIKES, columns, times=times, voltages=fit.spikes.sum(), powers=powers.sum()))
    if (dropped := fit.readings.usable & ~fit.kept).any():
        times = model.meters.time[dropped][:MOST_TIMES]
        found.append(Verdict.of(Kind.DROPPED_SNAPSHOTS, times=times, count=dropped.sum(), total=len(dropped)))
    return found


def _path_error(residuals: Residuals) -> float:
    """Median over the sensors, at the feeder's mean power factor."""
    fit, model = residuals.fit, residuals.model
    p, q = np.abs(fit.readings.filled).reshape(-1, 2).sum(0)
    parts = np.kron([1] if model.feeder.n_parts == 2 else [2, 1], [p, q])
    weights = np.kron(model.sensor_terminals.path * model.seen, parts)
    weights = weights[weights.any(1)]
    variance = (weights @ fit.step.posterior.covariance * weights).sum(1) * fit.scatter.inflation
    return float(np.median(np.sqrt(variance.clip(0)) / np.abs(weights @ fit.step.posterior.mean).clip(1e-300)))


def _whole_volts(model: Model) -> bool:
    """Phase to neutral, or between the phases."""
    volts = model.vm_pu[~np.isnan(model.vm_pu)] * model.feeder.vn_kv * 1e3
    return any(np.allclose(read, np.round(read), rtol=0, atol=0.01) for read in (volts, volts / 3**0.5))
