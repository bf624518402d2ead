"""Each meter's settings, and the errors that it adds to what it reads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..findings import listing, refusal
from .households import MINUTES

T = TypeVar("T")
ByBus: TypeAlias = T | Mapping[int, T]
TIMINGS = ("spot", "start", "end")
DRIFT_MINUTES = 720  # from day to night
REACTIVE = ("measured", "missing", "zero")


def by_bus(buses: pd.Index, name: str, given: Any, default: Any, valid: Callable[[Any], bool], rule: str) -> pd.Series:
    """An option that is one value or a mapping by bus, for every bus. Those not named take the default."""
    values = pd.Series(default, buses, object)
    if given is None:
        return values
    named = dict(given.items()) if isinstance(given, Mapping | pd.Series) else None
    if named and (unknown := [bus for bus in named if bus not in buses]):
        raise refusal("bad_option", f"{name} names {listing('bus', unknown)}, which net.bus lacks.")
    for bus, value in ({None: given} if named is None else named).items():
        if not valid(value):
            where = "" if bus is None else f" at bus {bus}"
            raise refusal("bad_option", f"{name} must {rule}, not {value!r}{where}.")
    if named is None:
        return pd.Series(given, buses, object)
    values.loc[list(named)] = list(named.values())
    return values


@dataclass(frozen=True)
class Settings:
    """See `simulate_measurements`."""

    interval_min: ByBus[int]
    voltage_interval_min: ByBus[int] | None
    power_timing: ByBus[str] | None
    voltage_timing: ByBus[str] | None
    averaged: bool
    clock_offset_min: ByBus[float]
    clock_drift_s: ByBus[float]
    free_clocks: bool
    reactive: ByBus[str]

    def table(self, buses: pd.Index, rng: np.random.Generator) -> pd.DataFrame:
        """A row for the meter at each bus."""

        def interval(name: str, default: Any) -> pd.Series:
            rule = "be a whole number that divides 1440"
            return by_bus(buses, name, getattr(self, name), default, _divides_a_day, rule).astype(int)

        def choice(name: str, default: str, known: tuple[str, ...]) -> pd.Series:
            rule = f"be one of {', '.join(map(repr, known))}"
            return by_bus(buses, name, getattr(self, name), default, lambda v: isinstance(v, str) and v in known, rule)

        def clock(name: str) -> pd.Series:
            given = getattr(self, name)
            values = by_bus(buses, name, given, 0.0, _is_clock_error, f"be a number within {MINUTES} of 0")
            share = rng.uniform(-1, 1, len(buses))
            return values.astype(float) * (share if isinstance(given, Real) else 1)

        meters = pd.DataFrame({"power_interval_min": interval("interval_min", 15)})
        meters["voltage_interval_min"] = interval("voltage_interval_min", meters.power_interval_min)
        for name in ("power_timing", "voltage_timing"):
            meters[name] = choice(name, "start" if self.averaged else "spot", TIMINGS)
        meters["reactive"] = choice("reactive", "measured", REACTIVE)
        meters["clock_offset_min"], meters["clock_drift_s"] = clock("clock_offset_min"), clock("clock_drift_s")
        meters["tick_min"] = rng.integers(60 * meters.power_interval_min.to_numpy()) / 60 * bool(self.free_clocks)
        return meters


def connections(buses: pd.Index, given: ByBus[float]) -> pd.Series:
    def valid(value: Any) -> bool:
        return isinstance(value, Real) and 0 <= float(value) <= 1

    return by_bus(buses, "connection_ohm", given, 0.0, valid, "lie in 0 to 1 ohm").astype(float)


def _divides_a_day(value: Any) -> bool:
    return isinstance(value, Integral) and int(value) > 0 and not MINUTES % int(value)


def _is_clock_error(value: Any) -> bool:
    return isinstance(value, Real) and abs(float(value)) <= MINUTES


@dataclass(frozen=True)
class Errors:
    """See `simulate_measurements`. Readings are (stamps, sensors)."""

    voltage_std: float
    gain_std: float
    drift_std: float
    voltage_step_v: float
    power_std: float
    power_gain_std: float
    energy_step_kwh: float
    gaps: float
    spikes: float

    def __post_init__(self) -> None:
        for field in fields(self):
            value, limit = getattr(self, field.name), {"voltage_step_v": 10, "energy_step_kwh": 1e3}.get(field.name, 1)
            if not isinstance(value, Real) or not 0 <= float(value) < limit:
                hint = (
                    "Shares and noise are relative: 0.01 is 1 %." if limit == 1 else f"It must lie in 0 to {limit:g}."
                )
                raise refusal("bad_option", f"{field.name} cannot be {value!r}. {hint}")

    def power(self, exact: Floats, gain: Floats, rng: np.random.Generator) -> Floats:
        return exact * rng.normal(1, self.power_std, exact.shape) * gain

    def counted(self, mw: Floats, interval_min: Ints, rng: np.random.Generator) -> Floats:
        """Mean powers as the differences of an import and an export counter show them."""
        if not self.energy_step_kwh:
            return mw
        step_mw = self.energy_step_kwh / 1e3 * 60 / interval_min

        def ticks(flow: Floats) -> Floats:
            counter = rng.random(len(interval_min)) + np.cumsum(np.fmax(flow, 0), axis=0) / step_mw
            return np.diff(np.floor(counter), axis=0, prepend=0)

        return np.where(np.isnan(mw), mw, (ticks(mw) - ticks(-mw)) * step_mw)

    def drifted(self, vm_pu: Floats, minutes: Ints, rng: np.random.Generator) -> Floats:
        """Of (minutes, sensors) voltages. Each gain goes straight from one random value to the next."""
        if not self.drift_std:
            return vm_pu
        knots = np.arange(minutes.min(), minutes.max() + 2 * DRIFT_MINUTES, DRIFT_MINUTES)
        gains = rng.normal(1, self.drift_std, (vm_pu.shape[1], len(knots)))
        return vm_pu * np.column_stack([np.interp(minutes, knots, own) for own in gains])

    def voltage(self, exact: Floats, volts_per_pu: Floats, rng: np.random.Generator) -> Floats:
        vm = exact * rng.normal(1, self.gain_std, exact.shape[1]) + rng.normal(0, self.voltage_std, exact.shape)
        hit = rng.random(vm.shape) < self.spikes
        vm[hit] += rng.choice([-1, 1], hit.sum()) * rng.uniform(0.02, 0.08, hit.sum())
        step = self.voltage_step_v / volts_per_pu
        return np.round(vm / step) * step if self.voltage_step_v else vm
