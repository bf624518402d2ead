"""What it costs that a line's capacitance is as unknown as its type.

A wrong capacitance shifts each voltage by a near constant, as a gain error does. The little that varies can still
outweigh the noise of clean readings, and at a constant power factor it would pass for another reactance.
"""

import numpy as np

from ..arrays import Complexes, Floats
from ..network.feeder import Feeder
from .model import Model

STUB_STD = 0.5  # relative; no reading tells the type of a line without load


def susceptance_std(feeder: Feeder, line_siemens: Complexes, probability: Floats | None = None) -> Floats:
    """(L,) how far the (L, S) shunts may be off, given the types' (L, K) probabilities; the rest may be any type."""
    lines, known = feeder.lines, 0 * feeder.lines.allowed if probability is None else probability
    chance = known + (1 - known.sum(1, keepdims=True)).clip(0) * lines.allowed / lines.allowed.sum(1, keepdims=True)
    error = lines.shunt_km[:, None] * feeder.library.siemens_per_km[:, 0].imag - line_siemens[:, :1].imag
    of_length = lines.length_spread * line_siemens[:, 0].imag
    return np.sqrt((chance * error**2).sum(1) + of_length**2) + STUB_STD * lines.stub_siemens[:, 0].imag


def charging_offsets(model: Model, chain_ohm: Floats, std: Floats) -> Floats:
    """(M,) the shift of each voltage, in pu, if all (L,) susceptances are off by their `std`."""
    feeder = model.feeder
    beyond = np.bincount(feeder.chain, std, feeder.n_chains) @ feeder.path[1:]
    return model.paths.sum(1) @ (np.abs(chain_ohm[:, 1]) * beyond)
