"""Readings that are right, but too coarse, and single readings that are not."""

import numpy as np

from ...findings import Finding
from ..arrays import Bools
from ..inference.fit import Fit
from ..measurement.model import Model
from .corrections import named
from .sketch import Sketch

COARSE_VOLTS = 0.45
MOST_ERROR = 0.1  # relative standard error of a typical customer's resistance to the root
LEAST_SNAPSHOTS = 8  # fewer do not show the step
MOST_TIMES = 1000


def coarse_voltages(sketch: Sketch) -> list[Finding]:
    """Rounding averages out only over many readings, and only if the voltages wander across its steps."""
    fit, model, step = sketch.fit, sketch.model, sketch.step
    volts = step * model.feeder.vn_kv * 1e3 / 3**0.5
    if volts < COARSE_VOLTS * model.feeder.vn_kv / 0.4 or len(fit.kept) < LEAST_SNAPSHOTS:
        return []
    if not fit.readings.step_pu.any() and not _whole_volts(model):
        return []
    if np.median(np.nanstd(model.vm_pu, axis=0)) < step / 2:
        why, remedy = "they hardly leave one step", "readings from a time of heavier load"
    elif (error := _path_error(fit)) > MOST_ERROR:
        why = f"{fit.kept.sum()} snapshots leave a customer's resistance to the root {error:.0%} uncertain"
        remedy = f"a series at least {np.ceil((2 * error / MOST_ERROR) ** 2):.0f} times as long"
    else:
        return []
    message = (
        f"The voltages of the feeder at bus {model.feeder.root_bus} are rounded to {volts:.2g} V, and {why}. The "
        f"result rests largely on the library and the records. Export voltages with a decimal, or give {remedy}."
    )
    return [Finding("coarse_voltage", "warning", message, (model.feeder.root_bus,))]


def spikes(fit: Fit) -> list[Finding]:
    model, found = fit.model, []
    meters, powers = model.meters, power_spikes(fit)
    if fit.spikes.any() or powers.any():
        columns = np.union1d(model.sensors[fit.spikes.any(0)], model.load_columns[powers.any(0)])
        message = (
            f"{fit.spikes.sum()} voltage and {powers.sum()} power readings of {named(meters, columns)} are far from "
            "what all other readings imply, and were set aside. Nothing needs doing unless they pile up at one meter."
        )
        times = meters.time[fit.spikes.any(1) | powers.any(1)][:MOST_TIMES]
        found.append(Finding("spikes", "info", message, tuple(meters.bus[columns]), times=tuple(times)))
    if (dropped := fit.readings.usable & ~fit.kept).any():
        message = (
            f"{dropped.sum()} of {len(dropped)} snapshots of the feeder at bus {model.feeder.root_bus} were dropped, "
            "since many of their readings do not fit. If they are consecutive, look for switching or an outage then."
        )
        times = meters.time[dropped][:MOST_TIMES]
        found.append(Finding("dropped_snapshots", "info", message, (model.feeder.root_bus,), times=tuple(times)))
    return found


def power_spikes(fit: Fit) -> Bools:
    """(T, J) power readings that were set aside."""
    return fit.readings.absent[:, ::2] & ~np.isnan(fit.model.s_mva.real)


def _path_error(fit: Fit) -> float:
    """Median over the sensors, at the feeder's mean power factor."""
    model = fit.model
    p, q = np.abs(fit.readings.filled).reshape(-1, 2).sum(0)
    parts = np.kron([1] if model.feeder.n_phases == 1 else [2, 1], [p, q])
    weights = np.kron(model.paths.sum(1) * model.seen, parts)
    weights = weights[weights.any(1)]
    variance = (weights @ fit.step.posterior.covariance * weights).sum(1) * fit.scatter.inflation
    return float(np.median(np.sqrt(variance.clip(0)) / np.abs(weights @ fit.step.posterior.mean).clip(1e-300)))


def _whole_volts(model: Model) -> bool:
    """Phase to neutral, or between the phases."""
    volts = model.vm_pu[~np.isnan(model.vm_pu)] * model.feeder.vn_kv * 1e3
    return any(np.allclose(read, np.round(read), rtol=0, atol=0.01) for read in (volts, volts / 3**0.5))
