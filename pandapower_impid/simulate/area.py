"""What both solvers take and give."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
from numpy.random import Generator

from ..core.arrays import Bools, Complexes, Floats, Ints
from ..findings import ImpidError, refusal


@dataclass(frozen=True)
class Scenario:
    """See `simulate_measurements`."""

    days: int
    unbalanced: bool
    power_factor: float | None
    shapes_kw: Floats | None  # (minutes of a day, shapes)
    root_swing: float
    rng: Generator
    extra: Generator  # for what only some systems have, so that trying these leaves the households as they are


@dataclass(frozen=True)
class Exact:
    """(minutes, sensors), NaN for what a sensor does not measure."""

    s_mva: Complexes
    vm_pu: Floats
    i_ka: Floats | None = None


@dataclass(frozen=True)
class Area:
    """A part of the net that is solved by itself. The arrays are by sensor."""

    sensors: pd.DataFrame  # the columns that name a sensor in the readings
    volts_per_pu: Floats
    customer: Bools
    at_root: Bools
    solve: Callable[[Ints], Exact]  # at these minutes since the start


def no_solution(root_bus: int) -> ImpidError:
    message = (
        f"The power flow of the feeder at bus {root_bus} has no solution under household loads. "
        "Check that length_km is in kilometres and the loads in MW."
    )
    return refusal("scale_mismatch", message, buses=(root_bus,))
