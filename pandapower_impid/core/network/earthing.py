"""A neutral that is earthed at the customers as well as at the station (5).

A part of the return current then takes the soil, so the loop looks better than its conductors.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Floats, Ints
from .feeder import Feeder
from .rings import distribution

STATION_OHM = 2.0  # the customary limit for all earths of a station together
SOIL_OHM_PER_KM = 0.049 + 0.70j  # Carson's earth return at 50 Hz, under soil of 100 ohm metres


@dataclass(frozen=True)
class Neutral:
    """The return path of one ampere that is drawn from a phase at each of the n + 1 nodes."""

    current: Complexes  # (S, n + 1, n) in the neutral of each chain; `rings.distribution` without earthing
    relief: Complexes  # (n + 1, n + 1) ohm by which earthing lowers the neutral's transfer impedance
    relief_slope: Complexes  # the same per siemens of each electrode

    @classmethod
    def of(cls, feeder: Feeder, chain_ohm: Floats, counts: Ints, siemens: float) -> "Neutral":
        """With (n + 1,) so many electrodes of this conductance at each node."""
        ohm = neutral_ohm(chain_ohm)
        ohm = ohm.real.clip(0) + 1j * ohm.imag  # an early estimate may be negative, and would make the soil resonate
        length_km = np.bincount(feeder.chain, np.sqrt(feeder.lines.km * feeder.lines.shunt_km), feeder.n_chains)
        path, positive = distribution(feeder, chain_ohm), (chain_ohm[:, 0] + 1j * chain_ohm[:, 1]) / 3
        electrodes, weight = np.flatnonzero(counts), np.sqrt(counts[counts > 0])
        earthed = path[:, electrodes] * weight[:, None]
        # On a ring, z0 and z1 each divide the current in their own way
        wires = np.array([ohm] if len(path) == 1 else [-positive, ohm + positive])
        rise = (earthed * wires[:, None] @ path.transpose(0, 2, 1)).sum(0)  # at each electrode, were none of them there
        loop = (rise[:, electrodes] + STATION_OHM * weight[:, None]) * weight
        loop += (earthed[-1] * SOIL_OHM_PER_KM * length_km) @ earthed[-1].T
        across = np.linalg.solve(np.eye(len(electrodes)) + siemens * loop, rise)
        return cls(path - siemens * across.T @ earthed, siemens * rise.T @ across, across.T @ across)


def neutral_ohm(chain_ohm: Floats) -> Complexes:
    """(n,) from (n, D) sequence impedances: z0 = z1 + 3 zn. The pairs of three wires have z0 = 0."""
    zero = chain_ohm[:, 2:] if chain_ohm.shape[1] == 4 else 0
    return (zero - chain_ohm[:, :2]) @ np.array([1, 1j]) / 3
