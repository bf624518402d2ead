"""Intervals in which the supply was off for a while, so that their mean voltage is none that the feeder ever had."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from ..measurement.model import Model
from .quality import MOST_TIMES
from .verdicts import Kind, Verdict

DIP = 0.05  # pu: a minute in a quarter-hour takes 0.067, and two steps of a tap changer at most 0.05
AROUND = 9  # snapshots; a long outage spoils only its first and its last interval
LONGEST_INTERVAL = np.timedelta64(1, "h")  # snapshots further apart say little of each other


def left_out(model: Model) -> tuple[Model, list[Verdict]]:
    """Without the snapshots in which even the highest voltage of some phase is far below those around it."""
    meters = model.meters
    if meters.time.dtype.kind != "M" or len(meters.time) < AROUND or np.median(np.diff(meters.time)) > LONGEST_INTERVAL:
        return model, []
    dips, phase = np.zeros(len(meters.time), bool), meters.phase[model.sensors]
    for own in (phase == each for each in np.unique(phase)):
        highest = np.fmax.reduce(model.vm_pu[:, own], axis=1)
        rows = np.flatnonzero((~np.isnan(model.vm_pu[:, own])).sum(1) > max(own.sum() / 2, 1))
        dips[rows] |= highest[rows] < median_filter(highest[rows], AROUND, mode="mirror") - DIP
    if not dips.any():
        return model, []
    meters = replace(meters, vm_pu=np.where(dips[:, None], np.nan, meters.vm_pu))
    return Model(model.feeder, meters), [
        Verdict.of(Kind.OUTAGE, times=meters.time[dips][:MOST_TIMES], count=dips.sum())
    ]
