"""How current divides on closed rings, by mesh analysis in each sequence (3).

A ring is cut open at one node, which makes the feeder a tree. A loop current through the cut then makes the drops
around the ring add up to zero. R is the number of rings, and C is `Feeder.loops`.
"""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Complexes, Floats
from .feeder import Feeder

TRUST = 0.4  # the share of a loop's resistance by which its chains may change together in one step


def loop_gains(feeder: Feeder, chain_ohm: Floats) -> Complexes:
    """(S, R, n) G = (C Z C')^-1 C Z. With currents I in the tree's chains, those in the rings are I - C' G I."""
    drops = feeder.loops * (chain_ohm[:, ::2] + 1j * chain_ohm[:, 1::2]).T[:, None]
    return np.asarray(np.linalg.solve(drops @ feeder.loops.T, drops), complex)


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


def trusted_part(feeder: Feeder, chain_ohm: Floats, target_ohm: Floats) -> float:
    """How much of the way from some (n, D) impedances to others the linearisation holds; on a tree, all of it.

    A ring's drops are not linear in its impedances, so a whole step may overshoot, even to a loop without resistance.
    """
    if not len(feeder.ties):
        return 1.0
    mesh, change = (
        feeder.loops * ohm.T[::2, None] @ feeder.loops.T for ohm in (chain_ohm, abs(target_ohm - chain_ohm))
    )
    return TRUST / max(TRUST, float(np.abs(np.linalg.eigvals(np.linalg.solve(mesh, change))).max()))
