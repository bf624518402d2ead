"""The readings of one feeder, as arrays."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bools, Complexes, Floats, Ints

NO_PHASE = -1
"""In an array of phases: all phases together."""
NO_MONITOR = -1


@dataclass(frozen=True)
class Meters:
    """The readings of one feeder, a column per meter and phase. NaN is a missing reading.

    A load without a meter is a column that is `loaded` and has no power reading. A monitor's column is not
    `loaded`; its powers are the flow away from the root.
    """

    time: NDArray  # (T,) ascending: datetime64 or step numbers
    bus: Ints  # (C,) index in net.bus
    name: NDArray[np.str_]  # (C,) meter ID, or empty
    node: Ints  # (C,)
    phase: Ints  # (C,) 0, 1, 2 or NO_PHASE
    loaded: Bools  # (C,) draws power; if not, the column only senses voltage
    p_mw: Floats  # (T, C) consumption
    q_mvar: Floats  # (T, C)
    vm_pu: Floats  # (T, C)
    q_assumed: Bools  # (C,) q_mvar comes from an assumed power factor
    tan_phi: Floats  # (C,) the one to assume, of the power consumed
    demand_mw: Floats  # (C,) the consumption that the net states for it; 0 or NaN if it states none
    generation_mw: Floats  # (C,)
    mismatch: Floats  # (C,) how far the power read may miss the one that moved the voltages, as a relative gain
    apart: Floats  # (C,) the most of its power's effect that meters on other clocks may miss
    sampled: Floats  # (C,) the share of that miss's variance which is noise in the power read; NaN if not known
    rounded: Floats  # (C,) the share of the power's variance that the steps of its counter make
    phase_listed: Bools  # (C,) the phase is only what the net lists for a customer without a meter
    feeds: Ints  # (C,) a monitor's flow supplies this node and all beyond it; else NO_MONITOR
    apparent: Bools  # (C,) the monitor reads only a current, and p_mw holds the apparent power
    tap_step: Floats  # (C,) what one step up of a tap would add to vm_pu, if that was read behind a transformer; else 0
    own_drop: Complexes  # (C,) what that transformer is taken to add to vm_pu, per MW and per Mvar
    drifts: Bools  # (C,) the voltage is taken to drift with the meter's own heat
    rescaled: Bools  # (C,) the screening has put a rough factor on the power
    stands_for: Ints  # (C,) 0 for a meter; else the column is an `Equivalent` of so many customers
    unsure_mva: Complexes  # (C,) the noise in the P and the Q of such a column
    unsure_ohm: Floats  # (C,) the error of a voltage that is told by another bundle, per ampere; else 0

    @property
    def of_customers(self) -> Bools:
        """(C,) the columns with a load that is not an equivalent."""
        return self.loaded & (self.stands_for == 0)

    def of_columns(self, columns: Ints) -> "Meters":
        """A copy with only those."""
        by_column = (field.name for field in fields(self) if field.name != "time")
        return replace(self, **{name: getattr(self, name).take(columns, -1) for name in by_column})


def with_columns(meters: Meters, node: Ints, phase: Ints, **values: Any) -> Meters:
    """With further columns, which have no readings unless `values` gives some."""
    unknown = dict.fromkeys(("p_mw", "q_mvar", "vm_pu", "demand_mw", "generation_mw", "sampled"), np.nan)
    nil = dict.fromkeys(("mismatch", "rounded", "own_drop", "stands_for", "unsure_mva", "unsure_ohm"), 0)
    new = unknown | nil | {"bus": -1, "name": "", "node": node, "phase": phase} | values
    customer = int(meters.loaded.argmax())

    def extended(name: str) -> NDArray:
        old = getattr(meters, name)
        value = new.get(name, False if old.dtype == bool else old[..., [customer]])
        return np.concatenate([old, np.full((*old.shape[:-1], len(node)), value, old.dtype)], axis=-1)

    return replace(meters, **{field.name: extended(field.name) for field in fields(meters) if field.name != "time"})
