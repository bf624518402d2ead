"""Inverters that draw reactive power as their voltage rises, where no meter reads it.

They do so just when they export most, so the voltage rises less than their power says, and the lines seem thicker.
Grid codes differ in the curve: VDE-AR-N 4105 goes from 1.03 to 1.07 pu, IEEE 1547 from 1.02 to 1.08, and AS/NZS 4777.2
from 1.04 to 1.12. So it is fitted, in straight pieces.
"""

import numpy as np

from ..arrays import Floats, Ints
from .model import Model

KNEES_PU = np.array([1.02, 1.04, 1.06, 1.08, 1.12])
PIECE_STD = 0.15  # of the rated power, over one piece; the codes ask for 0.33 to 0.6 over the whole curve
PEAK = 0.995  # the quantile of a plant's export that stands for its rated power


def reactive_pieces(model: Model, plants: Ints, power_mw: Floats) -> Floats:
    """(plants, pieces, T) Mvar: the rated power times how far the voltage has come along each piece, by day.

    From the loads that export, and the (T, loads) active powers. The voltage is what those powers and the level
    foretell: the one that was read holds the very errors that the fit would then explain by it.
    """
    own, at_root = power_mw[:, plants], model.meters.node[model.sensors] == 0
    rated = np.quantile(-own, PEAK, axis=0).clip(0)[:, None, None] * (own < 0).any(1)
    level = _filled(model.vm_pu[:, at_root]) if at_root.any() else _filled(model.vm_pu).mean(1, keepdims=True)
    vm_pu = _filled(np.c_[model.meters.vm_pu[:, model.load_columns[plants]], level])[:, : len(plants)]
    causes = np.c_[np.ones(len(own)), level - 1, power_mw]
    for _ in range(2):  # the inverters' answer is one of the causes
        foretold = causes @ np.linalg.lstsq(causes, vm_pu, rcond=None)[0]
        pieces = rated * ((foretold.T[:, None] - KNEES_PU[:-1, None]) / np.diff(KNEES_PU)[:, None]).clip(0, 1)
        causes = np.c_[causes, pieces.sum(0).T, pieces.sum(1).T]
    return pieces


def _filled(vm_pu: Floats) -> Floats:
    """With the mean of the other columns in each gap, or else 1."""
    read = ~np.isnan(vm_pu)
    return np.where(read, vm_pu, 1 + np.nansum(vm_pu - 1, 1, keepdims=True) / read.sum(1, keepdims=True).clip(1))
