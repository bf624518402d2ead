"""Voltages that are rounded to a step."""

import numpy as np

from ..arrays import Floats
from ..kernels.device import module_of, to_host

ROUNDING_VARIANCE = 1 / 12  # of an error that is uniform over one step


def rounding_step(vm_pu: Floats) -> Floats:
    """(M,) the step that each sensor's readings are rounded to, or 0.

    A sensor with too few distinct values to tell takes the step that most of the others share.
    """
    gaps = np.diff(np.sort(vm_pu[:: max(len(vm_pu) // 500, 1)], axis=0), axis=0)
    if not len(gaps):
        return np.zeros(vm_pu.shape[1])
    gaps = np.sort(np.where(gaps > 1e-9, gaps, np.nan), axis=0)
    count = np.isfinite(gaps).sum(0)
    step = gaps[count // 10, np.arange(len(count))]  # not the very least, which a spike may have made
    off = np.abs(gaps / step - np.round(gaps / step)) > 0.02
    regular = (count > 0) & (off.sum(0) <= 0.1 * count) & (step > 1e-7)
    typical = np.quantile(step[regular], 0.5, method="lower") if regular.any() else 0.0
    if np.isclose(step, typical, rtol=0.02).sum() <= max((count > 0).sum() / 2, 1):
        typical = 0.0
    return np.where(count >= 5, np.where(regular, step, 0.0), typical)


def shared_rounding(vm_pu: Floats, step: Floats, voltage_std: Floats) -> Floats:
    """(M, M) covariance between sensors of the errors of rounding (T, M) predicted voltages, on any device.

    Neighbours with nearly the same voltage round alike, which must not be taken for power noise. Other noise ahead of
    the rounding wipes that out.
    """
    unit = np.where(step > 0, step, 1.0)
    survives = np.exp(-2 * np.pi**2 * ((voltage_std / unit) ** 2 - ROUNDING_VARIANCE).clip(0))
    xp = module_of(vm_pu)
    errors = vm_pu / xp.asarray(unit)
    errors -= xp.rint(errors)
    covariance = to_host(errors.T @ errors) / len(errors) * np.outer(step * survives, step * survives)
    return covariance - np.diag(np.diag(covariance))
