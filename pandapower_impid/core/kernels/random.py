"""Random numbers inside kernels: xoshiro128** by Blackman and Vigna, a stream to each item of work.

The 32-bit words are held in int64 and masked, so no step overflows and every target gives the same stream.
"""

import math

import numpy as np

from ..arrays import Ints
from .device import device_function

_MASK = 0xFFFFFFFF


def streams(rng: np.random.Generator, count: int) -> Ints:
    """(count, 4) states of independent streams."""
    return rng.integers(1, _MASK, (count, 4), dtype=np.int64, endpoint=True)


@device_function
def _rotated(word: int, bits: int) -> int:
    return ((word << bits) | (word >> (32 - bits))) & _MASK


@device_function
def uniform(state: Ints) -> float:
    """A draw from the open interval (0, 1), which advances one row of `streams`."""
    a, b, c, d = state[0], state[1], state[2], state[3]
    word = (_rotated((b * 5) & _MASK, 7) * 9) & _MASK
    c ^= a
    d ^= b
    state[0], state[1], state[2], state[3] = a ^ d, b ^ c, c ^ ((b << 9) & _MASK), _rotated(d, 11)
    return (word + 0.5) * 2.0**-32


@device_function
def normal(state: Ints) -> float:
    """A standard normal draw, by Box and Muller."""
    radius = math.sqrt(-2 * math.log(uniform(state)))
    return radius * math.cos(2 * math.pi * uniform(state))
