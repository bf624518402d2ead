"""Smart meter readings for a net whose lines are known, to try the identification before there is data."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from ..adapters.net_checks import check_tables
from ..adapters.tables import Net
from ..core.arrays import Floats
from ..findings import refusal
from .grid import Scenario, exact_readings
from .households import MINUTES

START = pd.Timestamp("2026-01-05", tz="UTC")


def simulate_measurements(
    net: Net,
    *,
    days: int = 1,
    interval_min: int = 15,
    snapshots: int | None = None,
    unbalanced: bool = False,
    power_factor: float | None = None,
    root_swing: float = 0.01,
    voltage_std: float = 0.0,
    gain_std: float = 0.0,
    voltage_step_v: float = 0.0,
    power_std: float = 0.0,
    gaps: float = 0.0,
    spikes: float = 0.0,
    averaged: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """A long table of readings at every consumer and root of a radial net, by its lines' own impedances.

    Each bus with a load gets a synthetic household, scaled up if the load exceeds 5 kW; sgens follow the sun.
    By default the readings are exact.

    Args:
        days: Length of the series.
        interval_min: Minutes between readings; it must divide a day.
        snapshots: Keep only this many of the readings' times, chosen at random.
        unbalanced: Put each consumer on one phase: the one in `net.load.phase`, the heaviest of an asymmetric load,
            or else a, b and c in turn. Roots report three voltages.
        power_factor: Hold all loads at this power factor, as in the paper. By default it varies with the appliances.
        root_swing: Amplitude, in pu, of the slow variation of the voltage at the roots.
        voltage_std: Noise on each voltage reading, in pu.
        gain_std: Spread of the meters' constant voltage gain errors, relative.
        voltage_step_v: Rounding of voltages, in volts phase to neutral.
        power_std: Noise on each power reading, relative.
        gaps: Share of the readings that are missing.
        spikes: Share of the voltage readings that are several per cent off.
        averaged: Report means over each interval, as most real meters do, and not instantaneous values.
    """
    if not all(isinstance(count, Integral) for count in (days, interval_min, seed, snapshots or 0)):
        raise refusal("bad_option", "days, interval_min, snapshots and seed must be whole numbers.")
    if days < 1 or interval_min < 1 or MINUTES % interval_min:
        raise refusal("bad_option", "days must be at least 1, and interval_min must divide 1440.")
    steps = days * MINUTES // interval_min
    if snapshots is not None and not 1 <= snapshots <= steps:
        raise refusal("bad_option", f"snapshots must lie in 1 to {steps}, the readings of {days} days. Raise days.")
    if power_factor is not None and not 0 < power_factor <= 1:
        raise refusal("bad_option", f"power_factor must be above 0 and at most 1, not {power_factor}.")
    check_tables(net)
    rng = np.random.default_rng(seed)
    kept = np.arange(steps) if snapshots is None else np.sort(rng.choice(steps, snapshots, replace=False))
    minutes = kept[:, None] * interval_min + np.arange(interval_min if averaged else 1)
    scenario = Scenario(days, minutes, unbalanced, power_factor, root_swing, rng)
    errors = _MeterErrors(voltage_std, gain_std, voltage_step_v, power_std, gaps, spikes, rng)

    times = START + pd.to_timedelta(minutes[:, 0], "min")
    tables = []
    for bus, phase, s_mva, vm_pu in exact_readings(net, scenario):
        volts = net.bus.vn_kv[bus[0]] * 1e3 / 3**0.5
        table = pd.DataFrame({"time": times.repeat(len(bus)), "bus": np.tile(bus, len(times))})
        if unbalanced:
            table["phase"] = np.tile(np.array(list("abc"), object)[phase], len(times))
        table["p_mw"], table["q_mvar"] = errors.power(s_mva.real).ravel(), errors.power(s_mva.imag).ravel()
        table["vm_pu"] = errors.voltage(vm_pu, volts).ravel()
        tables.append(table[rng.random(len(table)) >= gaps] if gaps else table)
    if not tables:
        raise refusal("no_root", "No line with a consumer beyond it is connected to an ext_grid or a transformer.")
    return pd.concat(tables, ignore_index=True)


@dataclass(frozen=True)
class _MeterErrors:
    voltage_std: float
    gain_std: float
    voltage_step_v: float
    power_std: float
    gaps: float
    spikes: float
    rng: np.random.Generator

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "rng" and not 0 <= value < (10 if name == "voltage_step_v" else 1):
                raise refusal("bad_option", f"{name} cannot be {value}. Shares and noise are relative: 0.01 is 1 %.")

    def power(self, exact: Floats) -> Floats:
        return exact * self.rng.normal(1, self.power_std, exact.shape)

    def voltage(self, exact: Floats, volts_per_pu: float) -> Floats:
        vm = exact * self.rng.normal(1, self.gain_std, exact.shape[1]) + self.rng.normal(
            0, self.voltage_std, exact.shape
        )
        hit = self.rng.random(vm.shape) < self.spikes
        vm[hit] += self.rng.choice([-1, 1], hit.sum()) * self.rng.uniform(0.02, 0.08, hit.sum())
        step = self.voltage_step_v / volts_per_pu
        return np.round(vm / step) * step if step else vm
