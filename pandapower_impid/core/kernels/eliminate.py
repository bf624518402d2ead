"""Integrating missing and faulty readings out of each snapshot.

An unknown reading moves a snapshot's residuals along one direction n, so integrating it out lowers their precision
W by rank one: W - l l', with l = W n / sqrt(n' W n + 1 / variance). Several unknowns are the steps of a Cholesky
factorisation of Q = N' W N. The first M directions are the sensors' own, so l is the first M entries of a factor row.
"""

import math
from typing import NamedTuple

from ..arrays import Bools, Floats, Ints
from .device import device_function, kernel

SPENT = 1e-9  # a direction with this share of its precision left has been integrated out with the others


class Directions(NamedTuple):
    """The U = M + 2 J readings of a snapshot."""

    q: Floats  # (U, U)
    prior: Floats  # (U,) precision of a missing value
    limit: Floats  # (U,) a spike stands so many standard deviations out
    least: Floats  # (U,) and is of this size
    most_spikes: int  # a snapshot with more is not kept


class Pattern(NamedTuple):
    """What is missing, and where the vectors l go: snapshot t skips its first `shared[t]`, and fills its `place`."""

    missing: Bools  # (T, U)
    order: Ints  # the directions that have gaps, as they are integrated out
    shared: Ints  # (T,)
    place: Ints  # (T + 1,) the rows place[t]:place[t + 1] of the downdates


class Factors(NamedTuple):
    """Working memory for each thread, deep enough for the unknowns of any snapshot."""

    rows: Floats  # (threads, depth, U)
    left: Floats  # (threads, depth + 1, U) of Q's diagonal, before each row
    direction: Ints  # (threads, depth)
    pivot: Floats  # (threads, depth)
    step: Floats  # (threads, depth)


class Eliminated(NamedTuple):
    u: Floats  # (T, U) comes in as N' W r, and leaves with the lowered W
    kept: Bools  # (T,)
    estimate: Floats  # (T, U) of each unknown; like all below, it comes in as 0
    precision: Floats  # (T, U) of that estimate
    spikes: Bools  # (T, U)
    log_factor: Floats  # (T,) what the unknowns add to the log likelihood
    downdates: Floats  # (rows, M)


@device_function
def _factor_row(q: Floats, prior: float, factor: Floats, left: Floats, k: int, j: int) -> float:
    """Fill row k of the factor for direction j, and what is `left` of Q's diagonal after it. Returns the pivot."""
    pivot = math.sqrt(left[k, j] + prior) if left[k, j] > SPENT * q[j, j] else math.inf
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


@device_function
def _worst_spike(of: Directions, u: Floats, left: Floats, missing: Bools) -> int:
    """A power can look just like one sensor's voltage. The voltages come first, and keep a near tie."""
    worst, score = -1, 0.0
    for j in range(len(u)):
        stands_out = u[j] ** 2 > max(of.limit[j] ** 2, 1.02 * score) * left[j]
        if stands_out and abs(u[j]) > of.least[j] * left[j] and left[j] > 1e-3 * of.q[j, j] and not missing[j]:
            worst, score = j, u[j] ** 2 / left[j]
    return worst


@device_function
def _store_estimates(t: int, own: int, count: int, gaps: int, factors: Factors, out: Eliminated) -> None:
    """By back substitution."""
    direction, pivot = factors.direction[own], factors.pivot[own]
    for k in range(count - 1, -1, -1):
        out.spikes[t, direction[k]] = k >= gaps
        if pivot[k] < math.inf:
            value = factors.step[own, k]
            out.log_factor[t] += value**2 / 2 - math.log(pivot[k])
            for later in range(k + 1, count):
                value -= factors.rows[own, k, direction[later]] * out.estimate[t, direction[later]]
            out.estimate[t, direction[k]], out.precision[t, direction[k]] = value / pivot[k], pivot[k] ** 2


@kernel
def eliminate(
    start: int, stop: int, stride: int, of: Directions, pattern: Pattern, factors: Factors, out: Eliminated
) -> None:
    """Integrate out each snapshot's missing directions, and then its spikes, worst first.

    An item is a thread's run of snapshots. Gaps last, so their rows of the factor carry over to the next snapshot.
    """
    count, size = out.u.shape
    threads, order = len(factors.rows), pattern.order
    for own in range(start, stop, stride):
        factor, left, direction, pivot = (
            factors.rows[own],
            factors.left[own],
            factors.direction[own],
            factors.pivot[own],
        )
        for m in range(size):
            left[0, m] = of.q[m, m]
        reusable = 0
        for t in range(own * count // threads, (own + 1) * count // threads):
            u, missing, position, gaps, log_prior = out.u[t], pattern.missing[t], 0, 0, 0.0
            for k in range(len(factor)):
                while position < len(order) and not missing[order[position]]:
                    position += 1
                gap = position < len(order)
                j = order[position] if gap else _worst_spike(of, u, left[k], missing) if out.kept[t] else -1
                if j >= 0 and k - gaps >= of.most_spikes and not gap:
                    j, out.kept[t] = -1, False
                if j < 0:
                    if out.kept[t]:
                        out.log_factor[t] = log_prior
                        _store_estimates(t, own, k, gaps, factors, out)
                    break
                position, gaps = position + gap, gaps + gap
                if not (gap and k < reusable and direction[k] == j):
                    direction[k], reusable = j, gaps
                    pivot[k] = _factor_row(of.q, of.prior[j] * gap, factor, left, k, j)
                row = pattern.place[t] + k - pattern.shared[t]
                if pattern.place[t] <= row < pattern.place[t + 1]:
                    for m in range(out.downdates.shape[1]):
                        out.downdates[row, m] = factor[k, m]
                factors.step[own, k] = step = u[j] / pivot[k]
                for m in range(size):
                    u[m] -= step * factor[k, m]
                if of.prior[j] > 0 and pivot[k] < math.inf:
                    log_prior += math.log(of.prior[j]) / 2
            reusable = gaps
