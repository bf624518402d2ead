"""Vectors of the D parts of an impedance, as tuples. Unlike arrays, they stay in registers.

A vector always has four entries. `parts` is a tuple of length D, so that D is a constant of the compiled code; where it
is 2, the last two entries are zero and cost nothing. A matrix is an array of its rows, end to end. A triangle is the
same of a lower Cholesky factor, without the zeros and with its diagonal inverted.
"""

from ..arrays import Floats
from .device import device_function

Parts = tuple[int, ...]
Vector = tuple[float, float, float, float]


@device_function
def load(parts: Parts, array: Floats, i: int) -> Vector:
    """Vector i of those that lie end to end in an array."""
    at = max(i, 0) * len(parts)  # spares each index the test for a negative one
    return (
        (array[at], array[at + 1], array[at + 2], array[at + 3])
        if len(parts) == 4
        else (array[at], array[at + 1], 0.0, 0.0)
    )


@device_function
def store(parts: Parts, array: Floats, i: int, v: Vector) -> None:
    at = max(i, 0) * len(parts)
    array[at], array[at + 1] = v[0], v[1]
    if len(parts) == 4:
        array[at + 2], array[at + 3] = v[2], v[3]


@device_function
def plus(u: Vector, v: Vector) -> Vector:
    return u[0] + v[0], u[1] + v[1], u[2] + v[2], u[3] + v[3]


@device_function
def minus(u: Vector, v: Vector) -> Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2], u[3] - v[3]


@device_function
def scaled(u: Vector, v: Vector) -> Vector:
    return u[0] * v[0], u[1] * v[1], u[2] * v[2], u[3] * v[3]


@device_function
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2] + u[3] * v[3]


@device_function
def times(parts: Parts, m: Floats, v: Vector) -> Vector:
    """M v."""
    if len(parts) == 2:
        return m[0] * v[0] + m[1] * v[1], m[2] * v[0] + m[3] * v[1], 0.0, 0.0
    a, b = dot((m[0], m[1], m[2], m[3]), v), dot((m[4], m[5], m[6], m[7]), v)
    return a, b, dot((m[8], m[9], m[10], m[11]), v), dot((m[12], m[13], m[14], m[15]), v)


@device_function
def times_transposed(parts: Parts, m: Floats, v: Vector) -> Vector:
    """M' v."""
    if len(parts) == 2:
        return m[0] * v[0] + m[2] * v[1], m[1] * v[0] + m[3] * v[1], 0.0, 0.0
    a, b = dot((m[0], m[4], m[8], m[12]), v), dot((m[1], m[5], m[9], m[13]), v)
    return a, b, dot((m[2], m[6], m[10], m[14]), v), dot((m[3], m[7], m[11], m[15]), v)


@device_function
def solve(parts: Parts, t: Floats, v: Vector) -> Vector:
    """x with T x = v, for the triangle T."""
    a = v[0] * t[0]
    b = (v[1] - t[1] * a) * t[2]
    if len(parts) == 2:
        return a, b, 0.0, 0.0
    c = (v[2] - t[3] * a - t[4] * b) * t[5]
    return a, b, c, (v[3] - t[6] * a - t[7] * b - t[8] * c) * t[9]


@device_function
def solve_transposed(parts: Parts, t: Floats, v: Vector) -> Vector:
    """x with T' x = v."""
    if len(parts) == 2:
        return (v[0] - t[1] * v[1] * t[2]) * t[0], v[1] * t[2], 0.0, 0.0
    d = v[3] * t[9]
    c = (v[2] - t[8] * d) * t[5]
    b = (v[1] - t[7] * d - t[4] * c) * t[2]
    return (v[0] - t[6] * d - t[3] * c - t[1] * b) * t[0], b, c, d
