"""Integrating missing and faulty readings out of each snapshot.

An unknown reading moves a snapshot's residuals along one direction n, so integrating it out lowers their precision
W by rank one: W - l l', with l = W n / sqrt(n' W n + 1 / variance). Several unknowns are the steps of a Cholesky
factorisation of Q = N' W N. The first M directions are the sensors' own, so l is the first M entries of a factor row.
"""

import numpy as np

from ..arrays import Bools, Floats, Ints
from .compiler import REORDERED, compiled

SPENT = 1e-9  # a direction with this share of its precision left has been integrated out with the others

_compiled = compiled(REORDERED - {"arcp"})


@_compiled
def _factor_row(q: Floats, prior: Floats, factor: Floats, left: Floats, k: int, j: int) -> float:
    """Fill row k of the factor for direction j, and what is `left` of Q's diagonal after it. Returns the pivot."""
    pivot = np.sqrt(left[k, j] + prior[j]) if left[k, j] > SPENT * q[j, j] else np.inf
    row = factor[k]
    row[:] = q[j]
    for i in range(k):
        above, weight = factor[i], factor[i, j]
        for m in range(len(row)):
            row[m] -= weight * above[m]
    for m in range(len(row)):
        row[m] /= pivot
        left[k + 1, m] = left[k, m] - row[m] ** 2
    return pivot


@_compiled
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
        depth = max(depth, (missing[t].sum() if kept[t] else 0) + most_spikes + 1)
    factor, left = np.empty((depth, size)), np.empty((depth + 1, size))
    left[0] = np.diag(q)
    direction, pivot, step, stored = (
        np.empty(depth, np.int64),
        np.empty(depth),
        np.empty(depth),
        np.empty(depth, np.int64),
    )
    rows, spans = np.empty((16, sensors)), np.empty((16, 2), np.int64)
    flat = np.zeros(size)
    written, reusable, log_factor = 0, 0, 0.0

    for t in range(count):
        if not kept[t]:
            continue
        k, position, gaps, log_here = 0, 0, 0, 0.0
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
                    rows, spans = np.concatenate((rows, rows)), np.concatenate((spans, spans))
                rows[written], spans[written, 0], stored[k] = factor[k, :sensors], t, written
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
