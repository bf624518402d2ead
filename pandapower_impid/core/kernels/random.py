"""Random numbers inside kernels: xoshiro128** by Blackman and Vigna, a stream to each item of work.

The 32-bit words are held in int64 and masked, so no step overflows and every target gives the same stream.
"""

import math

import numpy as np

from ..arrays import Floats, Ints
from .device import device_function

_MASK = 0xFFFFFFFF
_LAYERS, _TAIL, _AREA = 128, 3.442619855899, 9.91256303526217e-3  # of Marsaglia and Tsang's ziggurat


def _edges() -> Floats:
    """The half widths of layers of equal area that cover exp(-x^2 / 2), from the ground up."""
    edges = [_AREA / math.exp(-(_TAIL**2) / 2), _TAIL]
    while len(edges) < _LAYERS:
        edges.append(math.sqrt(-2 * math.log(_AREA / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _edges()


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
    """A standard normal draw. Nearly all fall within their layer's core, and cost one uniform draw."""
    while True:
        place = uniform(state) * _LAYERS
        layer = int(place)
        wide, narrow = _EDGES[layer], _EDGES[layer + 1]
        x = (2 * (place - layer) - 1) * wide
        if abs(x) < narrow:
            return x
        while layer == 0:
            beyond = math.sqrt(_TAIL**2 - 2 * math.log(uniform(state)))
            if uniform(state) * beyond < _TAIL:
                return math.copysign(beyond, x)
        if math.exp(-(wide**2) / 2) + uniform(state) * _AREA / wide < math.exp(-(x**2) / 2):
            return x
