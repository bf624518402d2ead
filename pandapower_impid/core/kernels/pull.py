"""The nearest cable type to each sampled impedance. The way there is the paper's gradient of Q."""

import math
from typing import NamedTuple

from ..arrays import NO_TYPE, Bools, Floats, Ints
from .device import device_function, kernel


class Shelf(NamedTuple):
    """The types that some lines may have."""

    ohm: Floats  # (lines, K, D)
    play: Floats  # (K, D) relative; how far an assumed zero-sequence value may be off
    choices: Ints  # (lines, K) one type of each family, then NO_TYPE
    most_stretch: Floats  # (lines,) a length may be off by this factor, either way
    order: Ints  # (lines,) chain by chain, the longest line first
    leads: Bools  # (lines,) comes first in its chain
    uptake: Floats  # (lines, D, D) the part that a line takes of what those before it leave of the chain's sum


@device_function
def _allowed(ohm: float, nominal: float, play: float) -> float:
    return min(max(ohm, nominal * (1 - play)), nominal * (1 + play))


@device_function
def _nearest(shelf: Shelf, line: int, stretch: float, ohm: Floats) -> int:
    nearest, least = NO_TYPE, math.inf
    for slot in range(shelf.choices.shape[1]):
        kind = shelf.choices[line, slot]
        if kind == NO_TYPE:
            break
        distance = (stretch * shelf.ohm[line, kind, 0] - ohm[0]) ** 2 + (
            stretch * shelf.ohm[line, kind, 1] - ohm[1]
        ) ** 2
        for part in range(2, len(ohm)):
            closest = _allowed(ohm[part], stretch * shelf.ohm[line, kind, part], shelf.play[kind, part])
            distance += (closest - ohm[part]) ** 2
        if distance < least:
            nearest, least = kind, distance
    return nearest


@device_function
def _onto_type(shelf: Shelf, line: int, kind: int, ohm: Floats) -> None:
    """Move an impedance to a type, at whichever plausible length fits best."""
    nominal, most = shelf.ohm[line, kind], shelf.most_stretch[line]
    fitting = (ohm[0] * nominal[0] + ohm[1] * nominal[1]) / (nominal[0] ** 2 + nominal[1] ** 2)
    fitting = min(max(fitting, 1 / most), most)
    for part in range(len(ohm)):
        ohm[part] = _allowed(ohm[part], fitting * nominal[part], shelf.play[kind, part])


@device_function
def _snap_sample(shelf: Shelf, stretch: Floats, ohm: Floats, left: Floats, goal: Floats, types: Ints) -> None:
    parts = ohm.shape[1]
    for line in shelf.order:
        for part in range(parts):
            goal[line, part] = ohm[line, part]
            if shelf.leads[line]:
                left[part] = 0.0
            else:
                for other in range(parts):
                    goal[line, part] += shelf.uptake[line, part, other] * left[other]
        kind = _nearest(shelf, line, stretch[line], goal[line])
        types[line] = kind
        if kind != NO_TYPE:
            _onto_type(shelf, line, kind, goal[line])
        for part in range(parts):
            left[part] += ohm[line, part] - goal[line, part]


@kernel
def nearest_types(
    start: int,
    stop: int,
    step: int,
    shelf: Shelf,
    stretch: Floats,
    ohm: Floats,
    left: Floats,
    goal: Floats,
    types: Ints,
) -> None:
    """For each sample of (samples, lines, D) `ohm`, fill its `goal` and (samples, lines) `types`.

    The type is chosen at the sample's own guess of each length, `stretch`, so that the shares of the types reflect
    the doubt about lengths. `left`, (samples, D), is scratch.
    """
    for sample in range(start, stop, step):
        _snap_sample(shelf, stretch[sample], ohm[sample], left[sample], goal[sample], types[sample])
