"""How current divides on closed rings, by mesh analysis in each sequence.

A ring is cut open at one node, which makes the feeder a tree. A loop current through the cut then makes the drops
around the ring add up to zero. R is the number of rings, and C is `Feeder.loops`.
"""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Complexes, Floats
from .feeder import Feeder

LEAST_SHARE = 0.5  # of the resistance that a ring would have with the thickest types


def loop_gains(feeder: Feeder, chain_ohm: Floats) -> Complexes:
    """(S, R, n) G = (C Z C')^-1 C Z. With currents I in the tree's chains, those in the rings are I - C' G I."""
    drops = feeder.loops * (chain_ohm[:, ::2] + 1j * chain_ohm[:, 1::2]).T[:, None]
    return np.linalg.solve(drops @ feeder.loops.T, drops)


def distribution(feeder: Feeder, chain_ohm: Floats) -> NDArray:
    """(S, n + 1, n) the share of each node's current in each chain. A radial feeder has one real `path` for all S."""
    path = feeder.path[None].astype(float)
    if not len(feeder.ties):
        return path
    return path - path @ loop_gains(feeder, chain_ohm).transpose(0, 2, 1) @ feeder.loops


def opening_step(feeder: Feeder, chain_ohm: Floats, chain: int) -> Floats:
    """(D,) the step in a ring's chain that does to the linearised voltages what opening the chain would do.

    A step d acts as d / (1 + d / Z), with Z the impedance of the loop as seen from that chain. So it is Z.
    """
    share = loop_gains(feeder, chain_ohm)[:, :, chain] @ feeder.loops[:, chain]
    return (np.ascontiguousarray(chain_ohm[chain]).view(complex) / share).view(float)


def solvable(feeder: Feeder, chain_ohm: Floats) -> Floats:
    """The (n, D) impedances; but if they leave some loop next to no resistance, with a floor on the rings' chains.

    A step from too high an impedance overshoots, since a ring's drops grow ever less with it.
    """
    if not len(feeder.ties):
        return chain_ohm
    thickest = np.where(feeder.lines.allowed[:, :, None], feeder.type_ohm, np.inf).min(1)
    least = LEAST_SHARE * feeder.chain_ohm(thickest / feeder.lines.leeway[:, None])
    spare = feeder.loops * (chain_ohm - least).T[::2, None] @ feeder.loops.T
    if np.linalg.eigvalsh(spare).min() > 0:
        return chain_ohm
    return np.where(feeder.loops.any(0)[:, None], np.maximum(chain_ohm, least), chain_ohm)
