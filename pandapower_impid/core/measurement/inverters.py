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


def reactive_pieces(model: Model, columns: Ints, power_mw: Floats) -> Floats:
    """(plants, pieces, T) Mvar: the rated power times how far the voltage has come along each piece, by day.

    From the columns of some customers that export, and their (T, plants) active powers.
    """
    everyone = np.nan_to_num(model.vm_pu - 1).sum(1) / (~np.isnan(model.vm_pu)).sum(1).clip(1) + 1
    vm_pu = np.where(np.isnan(model.meters.vm_pu[:, columns]), everyone[:, None], model.meters.vm_pu[:, columns])
    along = ((vm_pu.T[:, None] - KNEES_PU[:-1, None]) / np.diff(KNEES_PU)[:, None]).clip(0, 1)
    return np.quantile(-power_mw, PEAK, axis=0).clip(0)[:, None, None] * along * (power_mw < 0).any(1)
