"""Integrating missing and faulty readings out of each snapshot.

An unknown reading moves a snapshot's residuals along one direction n, so integrating it out lowers their precision
W by rank one: W - l l', with l = W n / sqrt(n' W n + 1 / variance). Several unknowns are the steps of a Cholesky
factorisation of Q = N' W N. The first M directions are the sensors' own, so l is the first M entries of a factor row.

Arrays are copied in plain loops: an assignment to a slice takes seconds to compile, for the text of its error alone.
"""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bools, Floats, Ints
from .compiler import REORDERED, compiled

SPENT = 1e-9  # a direction with this share of its precision left has been integrated out with the others

_compiled = compiled(REORDERED - {"arcp"})
_inner = compiled(REORDERED - {"arcp"}, inner=True)


@_inner
def _doubled(rows: NDArray) -> NDArray:
    longer = np.empty((2 * len(rows), rows.shape[1]), rows.dtype)
    for i in range(len(rows)):
        for m in range(rows.shape[1]):
            longer[i, m] = rows[i, m]
    return longer


@_inner
def _factor_row(q: Floats, prior: Floats, factor: Floats, left: Floats, k: int, j: int) -> float:
    """Fill row k of the factor for direction j, and what is `left` of Q's diagonal after it. Returns the pivot."""
    pivot = np.sqrt(left[k, j] + prior[j]) if left[k, j] > SPENT * q[j, j] else np.inf
    row = factor[k]
    for m in range(len(row)):
        row[m] = q[j, m]
    for i in range(k):
        above, weight = factor[i], factor[i, j]
        for m in range(len(row)):
            row[m] -= weight * above[m]
    for m in range(len(row)):
        row[m] /= pivot
        left[k + 1, m] = left[k, m] - row[m] ** 2
    return pivot


@_inner
def _worst_spike(q: Floats, u: Floats, left: Floats, missing: Bools, limit: Floats, least: Floats) -> int:
    """A power can look just like one sensor's voltage. The voltages come first, and keep a near tie."""
    worst, score = -1, 0.0
    for j in range(len(u)):
        stands_out = u[j] ** 2 > max(limit[j] ** 2, 1.02 * score) * left[j]
        if stands_out and abs(u[j]) > least[j] * left[j] and left[j] > 1e-3 * q[j, j] and not missing[j]:
            worst, score = j, u[j] ** 2 / left[j]
    return worst


@_compiled
def eliminate(
    q: Floats,
    prior: Floats,
    limit: Floats,
    least: Floats,
    most_spikes: int,
    sensors: int,
    order: Ints,
    missing: Bools,
    u: Floats,
    kept: Bools,
    estimate: Floats,
    variance: Floats,
    spikes: Bools,
) -> tuple[Floats, Ints, float]:
    """Integrate out each snapshot's `missing` directions, in `order`, and then its spikes, worst first.

    `prior` is the precision of a missing value. A spike stands `limit` standard deviations out and is `least` in size.
    `u` comes in as N' W r and leaves with the lowered W. A snapshot with over `most_spikes` is no longer `kept`.
    Fills `estimate`, its `variance` and `spikes`. Returns the vectors l, the range of snapshots that each applies to,
    and the log of the factor that all this contributes to the likelihood.
    """
    count, size = u.shape
    depth = most_spikes + 1
    for t in range(count):
        gaps = 0
        for m in range(size):
            gaps += missing[t, m]
        depth = max(depth, gaps * kept[t] + most_spikes + 1)
    factor, left, flat = np.empty((depth, size)), np.empty((depth + 1, size)), np.empty(size)
    for m in range(size):
        left[0, m], flat[m] = q[m, m], 0.0
    direction, stored = np.empty(depth, np.int64), np.empty(depth, np.int64)
    pivot, step = np.empty(depth), np.empty(depth)
    rows, spans = np.empty((16, sensors)), np.empty((16, 2), np.int64)
    written, reusable, log_factor = 0, 0, 0.0

    for t in range(count):
        if not kept[t]:
            continue
        k, position, gaps, log_here = np.intp(0), 0, 0, 0.0  # a literal k would compile _factor_row twice
        while True:
            while position < len(order) and not missing[t, order[position]]:
                position += 1
            gap = position < len(order)
            j = order[position] if gap else _worst_spike(q, u[t], left[k], missing[t], limit, least)
            if j < 0 or k - gaps > most_spikes:
                break
            position, gaps = position + gap, gaps + gap
            if not (gap and k < reusable and direction[k] == j):  # gaps last, so their rows carry over
                direction[k], reusable = j, gaps
                pivot[k] = _factor_row(q, prior if gap else flat, factor, left, k, j)
                if written == len(rows):
                    rows, spans = _doubled(rows), _doubled(spans)
                for m in range(sensors):
                    rows[written, m] = factor[k, m]
                spans[written, 0], stored[k] = t, written
                written += 1
            spans[stored[k], 1] = t + 1
            step[k] = u[t, j] / pivot[k]
            for m in range(size):
                u[t, m] -= step[k] * factor[k, m]
            spikes[t, j] = not gap
            if pivot[k] < np.inf:
                log_here += step[k] ** 2 / 2 - np.log(pivot[k]) + (np.log(prior[j]) / 2 if prior[j] > 0 else 0)
            k += 1
        reusable = gaps
        if k - gaps > most_spikes:
            kept[t], spikes[t] = False, False
            continue
        log_factor += log_here
        for i in range(k - 1, -1, -1):
            value = step[i]
            for later in range(i + 1, k):
                value -= factor[i, direction[later]] * estimate[t, direction[later]]
            estimate[t, direction[i]], variance[t, direction[i]] = value / pivot[i], 1 / pivot[i] ** 2
    return rows[:written], spans[:written], log_factor
