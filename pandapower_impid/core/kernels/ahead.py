"""Compiles the sampler into numba's cache before there is anything to sample, as a program of its own.

Its argument is D, the number of parts of an impedance. It takes half of all compiling off a first run.
"""

import sys

import numpy as np

from .layout import Blocks, Options, Scratch, State, Structure, Target
from .monte_carlo import particle_filter, sample


def compile_sampler(parts: int) -> None:
    """Only the types of the arguments count: empty integer and float arrays, named for their number of axes."""
    i1, i2, i3 = (np.empty((0,) * axes, int) for axes in (1, 2, 3))
    f1, f2, f3, f4 = (np.empty((0,) * axes) for axes in (1, 2, 3, 4))
    shared = (
        Options(i1, f2, f2, f1, i1, i1, i1, i1, i1, i1, i1),
        Structure(i1, i1, i1, i1, i1, i1, i1, f1, i1, f2, f2, (0.0, 0.0)),
        Blocks(i1, i1, i1, f2, i1, f2, f2, i1, f2, f1, f1),
        Target(f1, f1, f2, f2, f2, (0,) * parts),
        State(i2, f2, i2, f3, f2, f1, f2, f4),
        Scratch(f2, i2, f2, f2, i2, i2, f2, f3, f3),
    )
    particle_filter.compile(*shared, f3, i3, f2, f1, 0, 0)
    sample.compile(*shared, f1, True, 0, i3, f3, 0, 0)


if __name__ == "__main__":
    compile_sampler(int(sys.argv[1]))
