"""Reactive power that is always 0: most meters that measure none export zeros."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...findings import Finding, listing
from ..inference.fit import Fit
from ..measurement.model import Model


def zeros_as_missing(model: Model, regress: Callable[[Model], Fit]) -> tuple[Model, list[Finding]]:
    """No real load keeps a power factor of exactly 1, so the zeros stand only if they explain the voltages exactly."""
    meters = model.meters
    zero = ~meters.q_assumed & ~np.nan_to_num(meters.q_mvar).any(0) & (meters.p_mw > 0).any(0) & meters.loaded
    if not zero.any() or regress(model).is_exact:
        return model, []
    q_mvar = np.where(zero, meters.p_mw.clip(0) * meters.tan_phi, meters.q_mvar)
    message = (
        f"Reactive power is always 0 for {listing('bus', meters.bus[zero])}, so it counts as not measured. The power "
        "factor there is fitted, which widens the ranges. Export reactive power if the meters record it."
    )
    finding = Finding("assumed_power_factor", "warning", message, tuple(meters.bus[zero]))
    return Model(model.feeder, replace(meters, q_mvar=q_mvar, q_assumed=meters.q_assumed | zero)), [finding]
