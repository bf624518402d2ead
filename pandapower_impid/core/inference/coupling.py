"""How far the voltages' answer to each load departs from all that the tree can give (27).

A joint that is drawn in the wrong place, or a neutral that is shared with another street, leaves such a departure. It
is the same on all days, so no length of series averages it out. Nor may it pass for noise in a few directions: the fit
would then drop whichever readings contradict the others.
"""

import numpy as np

from ..arrays import Floats
from ..linalg import solve
from ..measurement.observations import Observations
from .bands import Band

STRETCHES = 16  # that go to the two halves in turn; the coefficients within one are not independent
SIGMAS = 3.0  # the part of the estimate that chance may have made does not count
RIDGE = 0.01  # of a typical load's squares; solar plants move together


def coupling_error(fastest: Band, readings: Observations) -> float:
    """pu/MW, the root mean square over sensors and loads.

    The residuals are regressed on the active powers in two halves of the series. What both find alike is no noise.
    """
    power, residual = _active_powers(fastest, readings), readings.model.less_levels(fastest.residual.T).T
    if not power.size:
        return 0.0
    squares = (power**2).sum(0)
    even = np.arange(len(power)) * STRETCHES // len(power) % 2 == 0
    ridge = RIDGE * np.median(squares) * np.eye(len(squares))
    weight = np.sqrt(squares / squares.sum() / residual.shape[1])[:, None]
    halves = [(power[at], residual[at]) for at in (even, ~even)]
    first, second = (weight * solve(own.T @ own + ridge, own.T @ seen) for own, seen in halves)
    by_chance = np.linalg.norm((first - second) @ (first - second).T) / 2 / min(first.shape) ** 0.5
    return float(np.sqrt(max(np.vdot(first, second) - SIGMAS * by_chance, 0)))


def widening(error: float, bands: list[Band], precisions: list[Floats], readings: Observations) -> Floats:
    """(M, M) A, such that A C A in place of each band's covariance C adds the error to a typical load's drops.

    In each direction over the sensors, the bands keep their weights against each other.
    """
    squares = [len(band.row) * np.median(_active_powers(band, readings).var(0)) for band in bands]
    information, axes = np.linalg.eigh(np.tensordot(squares, precisions, 1))
    return axes * np.sqrt(1 + error**2 * information.clip(0)) @ axes.T


def _active_powers(band: Band, readings: Observations) -> Floats:
    """Of the customers whose power is read and varies."""
    power = band.features[:, : 2 * readings.model.meters.loaded.sum() : 2]
    return power[:, ~readings.unread[::2][: power.shape[1]] & (np.ptp(power, axis=0) > 0)]
