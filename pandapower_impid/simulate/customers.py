"""Who draws power where, on which phase, and how much in each minute."""

from collections.abc import Collection
from numbers import Real

import numpy as np
import pandas as pd
from numpy.random import Generator

from ..core.arrays import Complexes, Ints
from ..core.kernels.threads import blocks
from ..findings import listing, refusal
from ..tables import Net, in_service, numbers, texts
from .area import Scenario
from .households import MINUTES, household_kva, replayed_kva, solar_share

HOUSEHOLD_MW = 0.005  # a load above this stands for several households
MAX_VALUES = 5e8  # minutes times consumers of one feeder
PHASES = ("a", "b", "c")
PAIRS = ("ab", "bc", "ca")
Choice = float | Collection[int]


def customers_at(net: Net, at: Collection[int], labels: tuple[str, ...] = PHASES) -> pd.DataFrame:
    """By bus: the load and the generation that the net states, and a phase as its place in `labels`."""
    buses = pd.Index(sorted(at), dtype=int)

    def total(name: str, column: str = "p_mw") -> pd.Series:
        frame = in_service(net, name)
        power = pd.Series(numbers(frame, column, 0) * numbers(frame, "scaling", 1), frame.get("bus", []))
        return power.groupby(level=0).sum().reindex(buses, fill_value=0.0)

    by_phase = pd.concat([total("asymmetric_load", f"p_{letter}_mw") for letter in PHASES], axis=1)
    phase = pd.Series(np.arange(len(buses)) % 3, buses).mask(by_phase.any(axis=1), by_phase.idxmax(axis=1))
    load, place = in_service(net, "load"), {name: k for names in (PHASES, labels) for k, name in enumerate(names)}
    for bus, label in zip(load.get("bus", ()), texts(load, "phase"), strict=True):
        if label.lower() in place and bus in buses:
            phase[bus] = place[label.lower()]
    return pd.DataFrame({"load_mw": total("load"), "sgen_mw": total("sgen"), "phase": phase.astype(int)})


def chosen(name: str, choice: Choice, buses: Ints, rng: Generator) -> Ints:
    """The customers that an option names, or that share of them at random. A larger share holds a smaller one."""
    if isinstance(choice, Real) and 0 <= float(choice) <= 1:
        return rng.permutation(buses)[: round(float(choice) * len(buses))]
    if not isinstance(choice, Collection) or isinstance(choice, str):
        raise refusal("bad_option", f"{name} must be a share from 0 to 1 or a list of buses, not {choice!r}.")
    known = set(buses)
    if others := [bus for bus in choice if bus not in known]:
        raise refusal("bad_option", f"{name} names {listing('bus', others)}, where no customer is supplied.")
    return np.array(list(choice), int)


def homes(customers: pd.DataFrame) -> pd.Series:
    return np.maximum(customers.load_mw / HOUSEHOLD_MW, 1)


def check_length(days: int, count: int) -> None:
    if days * MINUTES * count > MAX_VALUES:
        most = int(MAX_VALUES / MINUTES / count)
        raise refusal("limit_exceeded", f"A feeder of {count} consumers can be simulated for {most} days at most.")


def consumption(customers: pd.DataFrame, scenario: Scenario, minutes: Ints) -> Complexes:
    """(minutes, customers) in MVA."""
    count, rng, shapes = len(customers), scenario.rng, scenario.shapes_kw
    size, pieces = homes(customers).to_numpy(), []
    for month in blocks(scenario.days, 30):
        days = month.stop - month.start
        rows = minutes[minutes // MINUTES // 30 == month.start // 30] - month.start * MINUTES
        s = (household_kva(count, days, rng) if shapes is None else replayed_kva(shapes, count, days, rng))[rows] / 1e3
        # Many households together vary less than one
        s = size * s.mean(1, keepdims=True) + size**0.75 * (s - s.mean(1, keepdims=True))
        if scenario.power_factor is not None:
            s = s.real * (1 + 1j * np.tan(np.arccos(scenario.power_factor)))
        pieces.append(s - customers.sgen_mw.to_numpy() * solar_share(count, days, rng)[rows])
    return np.vstack(pieces)
