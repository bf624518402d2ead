"""Coordinate hit-and-run in a polytope `A y <= b`, a walker to each item."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .device import device_function, kernel
from .random import uniform

_TINY = 1e-18  # keeps slacks and chords finite under rounding


class Columns(NamedTuple):
    """The columns of A, each from its first to its last entry that is not zero."""

    values: Floats
    offset: Ints  # (dimensions + 1,) column j is values[offset[j]:offset[j + 1]]
    first_row: Ints  # (dimensions,)

    @classmethod
    def of(cls, matrix: Floats) -> "Columns":
        first, after = (matrix != 0).argmax(0), len(matrix) - (matrix != 0)[::-1].argmax(0)
        values = np.concatenate([column[a:b] for column, a, b in zip(matrix.T, first, after, strict=True)])
        return cls(values, np.r_[0, np.cumsum(after - first)], first)


class Walkers(NamedTuple):
    position: Floats  # (walkers, dimensions)
    slack: Floats  # (walkers, rows) b - A position
    stream: Ints  # (walkers, 4)


@device_function
def _bits(value: float) -> Any:
    return np.float64(value).view(np.int64)


@device_function
def _value(bits: int) -> Any:
    return np.int64(bits).view(np.float64)


@device_function
def _move(column: Floats, slack: Floats, share: float) -> float:
    """Go to the point `share` along the chord of one direction, and return the step."""
    # Positive floats are ordered like their bits, and LLVM vectorises a maximum of integers but not one of floats
    backward = forward = _bits(_TINY)
    for row in range(len(column)):
        rate = column[row] / slack[row]
        backward, forward = max(backward, _bits(-rate)), max(forward, _bits(rate))
    step = share / _value(forward) - (1 - share) / _value(backward)
    for row in range(len(column)):
        slack[row] = max(slack[row] - step * column[row], _TINY)
    return step


@kernel
def hit_and_run(
    start: int, stop: int, step: int, columns: Columns, walkers: Walkers, first: int, count: int, out: Floats
) -> None:
    """Make `count` moves, along one coordinate after another, from move number `first` on.

    From move 0 on, each sweep over all coordinates gives a draw in (walkers, draws, dimensions) `out`.
    """
    dimensions = out.shape[2]
    for walker in range(start, stop, step):
        position, slack, stream = walkers.position[walker], walkers.slack[walker], walkers.stream[walker]
        draw, j = first // dimensions, first % dimensions
        for _ in range(count):
            column = columns.values[columns.offset[j] : columns.offset[j + 1]]
            position[j] += _move(column, slack[columns.first_row[j] :], uniform(stream))
            if draw >= 0:
                out[walker, draw, j] = position[j]
            j += 1
            if j == dimensions:
                draw, j = draw + 1, 0
