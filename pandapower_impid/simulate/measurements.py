"""Smart meter readings for a net whose lines are known, to try the identification before there is data."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike

from ..adapters.net_checks import check_tables
from ..adapters.topology import find_trees
from ..core.arrays import Floats, Ints
from ..findings import listing, refusal
from ..tables import Net
from .area import Area, Exact, Scenario
from .clocks import Schedule
from .customers import Choice, chosen
from .households import MINUTES
from .meters import ByBus, Errors, Settings, connections
from .radial import loaded_trees, radial_areas
from .whole import Wiring, whole_areas

START = pd.Timestamp("2026-01-05", tz="UTC")


def simulate_measurements(
    net: Net,
    *,
    days: int = 1,
    interval_min: ByBus[int] = 15,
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
    voltage_interval_min: ByBus[int] | None = None,
    voltage_timing: ByBus[str] | None = None,
    power_timing: ByBus[str] | None = None,
    clock_offset_min: ByBus[float] = 0.0,
    clock_drift_s: ByBus[float] = 0.0,
    free_clocks: bool = False,
    power_gain_std: float = 0.0,
    energy_step_kwh: float = 0.0,
    reactive: ByBus[str] = "measured",
    metered: Choice = 1.0,
    shapes_kw: ArrayLike | None = None,
    whole_net: bool = False,
    earthing_ohm: ByBus[float] | None = None,
    three_wire: bool = False,
    three_phase: Choice = 0.0,
    source_unbalance: float = 0.0,
    tap_step: float = 0.0,
    monitors: Mapping[tuple[str, int], str] | None = None,
    connection_ohm: ByBus[float] = 0.0,
    drift_std: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """A long table of readings at every consumer and root of a net, by its lines' own impedances.

    Each bus with a load gets a synthetic household, scaled up if the load exceeds 5 kW; sgens follow the sun.
    By default the readings are exact. A `ByBus` option takes one value for all meters, or a mapping by bus in which
    the meters not named keep the default.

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
        averaged: Make "start" the default of both timings, in place of "spot".
        voltage_interval_min: Minutes between voltage readings, if not `interval_min`.
        voltage_timing: "spot" for the instant of the stamp; "start" or "end" for the mean over the interval that
            starts or ends at the stamp.
        power_timing: The same for powers.
        clock_offset_min: Each clock is off by up to this much, either way. A mapping says how far each is ahead.
        clock_drift_s: The same for the seconds that a clock gains in a day.
        free_clocks: Each meter reads at its own second within the interval, and stamps that time.
        power_gain_std: Spread of the meters' constant power gain errors, relative.
        energy_step_kwh: Mean powers come from energy counters with this step.
        reactive: "measured", "missing" or "zero": what a meter reports as its reactive power.
        metered: The share of the customers that have a meter, or their buses.
        shapes_kw: Your own households: a column for each, with a row for each minute of whole days from midnight.
        whole_net: Solve the net from its ext_grids through its transformers, and not each feeder by itself.
            A closed loop and all options below imply it; the next four also imply `unbalanced`.
        earthing_ohm: Each low-voltage customer earths the neutral through this resistance; 5 to 100 is usual.
        three_wire: Low-voltage customers and voltages lie between two phases: "ab", "bc" or "ca".
        three_phase: The share of the customers that use all three phases and report each, or their buses.
        source_unbalance: The negative sequence of the grid's voltage, relative to the positive one.
        tap_step: The grid's voltage steps up or down by this much, in pu, six times a day.
        monitors: By `("line", index)` or `("trafo", index)`, what is measured into it: "power" or "current", by
            phase if there are phases, or the "total" power.
        connection_ohm: Resistance between a customer's bus and its meter, in each phase; 0.001 to 0.04 is usual.
        drift_std: Spread of a relative voltage error that wanders from day to day, for each meter on its own.
    """
    if not all(isinstance(count, Integral) for count in (days, seed, snapshots or 0)) or days < 1 or seed < 0:
        raise refusal("bad_option", "days, snapshots and seed must be whole numbers, and days at least 1.")
    if power_factor is not None and not 0 < power_factor <= 1:
        raise refusal("bad_option", f"power_factor must be above 0 and at most 1, not {power_factor}.")
    of_powers = power_std, power_gain_std, energy_step_kwh
    errors = Errors(voltage_std, gain_std, drift_std, voltage_step_v, *of_powers, gaps, spikes)
    check_tables(net)
    wiring = Wiring(earthing_ohm, three_wire, three_phase, source_unbalance, tap_step, monitors or {})
    rng, clock_rng, choice_rng, extra = (np.random.default_rng([seed, k] if k else seed) for k in range(4))
    timing = (interval_min, voltage_interval_min, power_timing, voltage_timing, averaged)
    meters = Settings(*timing, clock_offset_min, clock_drift_s, free_clocks, reactive).table(net.bus.index, clock_rng)
    meters["connection_ohm"] = connections(net.bus.index, connection_ohm)
    if energy_step_kwh and (meters.power_timing == "spot").all():
        raise refusal("bad_option", 'An energy counter gives means. Set power_timing to "start" or "end".')
    scenario = Scenario(days, unbalanced or wiring.needs_phases, power_factor, _days(shapes_kw), root_swing, rng, extra)

    areas = _areas(net, scenario, wiring, whole_net)
    customers = np.unique(np.concatenate([area.sensors.bus[area.customer] for area in areas]))
    meters["metered"] = meters.index.isin(chosen("metered", metered, customers, choice_rng))
    blocks = _kept_minutes(meters.loc[np.concatenate([area.sensors.bus for area in areas])], days, snapshots, rng)
    tables = [_readings(area, meters.loc[area.sensors.bus], blocks, errors, scenario) for area in areas]
    return pd.concat(tables, ignore_index=True)


def _days(shapes_kw: ArrayLike | None) -> Floats | None:
    """(minutes of a day, shapes)"""
    if shapes_kw is None:
        return None
    kw = pd.DataFrame(shapes_kw).apply(pd.to_numeric, errors="coerce") if np.ndim(shapes_kw) in (1, 2) else None
    if kw is None or not kw.size or len(kw) % MINUTES:
        raise refusal("bad_option", f"shapes_kw must be a table with a row for each minute, {MINUTES} to a day.")
    if len(wrong := kw.columns[~np.isfinite(kw.to_numpy(float, na_value=np.nan)).all(0)]):
        raise refusal("bad_option", f"shapes_kw has gaps or text in {listing('column', wrong)}. Fill or drop them.")
    return kw.to_numpy(float).T.reshape(-1, MINUTES).T


def _areas(net: Net, scenario: Scenario, wiring: Wiring, whole_net: bool) -> list[Area]:
    trees = find_trees(net)
    loaded = loaded_trees(net, trees)
    if whole_net or wiring.needs_whole_net or any(tree.meshed_lines for tree in loaded):
        areas = whole_areas(net, trees, scenario, wiring)
    else:
        areas = radial_areas(net, loaded, scenario)
    if not areas:
        raise refusal("no_root", "No line with a consumer beyond it is connected to an ext_grid or a transformer.")
    return areas


def _kept_minutes(meters: pd.DataFrame, days: int, snapshots: int | None, rng: Generator) -> Ints:
    """(snapshots, minutes in one), where a snapshot is the shortest time that all intervals divide."""
    period = np.lcm.reduce(np.r_[meters.power_interval_min, meters.voltage_interval_min])
    steps = days * MINUTES // period
    if snapshots is not None and not 1 <= snapshots <= steps:
        raise refusal("bad_option", f"snapshots must lie in 1 to {steps}, the readings of {days} days. Raise days.")
    kept = np.arange(steps) if snapshots is None else np.sort(rng.choice(steps, snapshots, replace=False))
    return kept[:, None] * period + np.arange(period)


def _drop_before(area: Area, meters: pd.DataFrame, exact: Exact) -> Floats:
    """(minutes, sensors) pu, in the customers' connections. Their small losses are not drawn from the net."""
    phases = np.where(area.sensors.get("phase", pd.Series(None, area.sensors.index)).isna(), 3, 1)
    per_mw = 1e6 * meters.connection_ohm.to_numpy() * area.customer / phases / area.volts_per_pu**2
    return np.nan_to_num(per_mw * exact.s_mva.real / exact.vm_pu)


def _readings(area: Area, meters: pd.DataFrame, blocks: Ints, errors: Errors, scenario: Scenario) -> pd.DataFrame:
    """The rows of one area. `meters` holds the settings of each of its sensors."""
    schedule, rng, extra = Schedule(meters, blocks, scenario.days), scenario.rng, scenario.extra
    exact, gain = area.solve(schedule.minutes), extra.normal(1, errors.power_gain_std, len(meters))
    p, q = (errors.power(schedule.read("power", part), gain, rng) for part in (exact.s_mva.real, exact.s_mva.imag))
    counter = area.customer & (meters.power_timing != "spot").to_numpy()
    for power in (p, q):
        power[:, counter] = errors.counted(power[:, counter], meters.power_interval_min.to_numpy()[counter], extra)
    q = np.where(meters.reactive == "measured", q, np.where(meters.reactive == "zero", np.abs(0 * q), np.nan))
    at_meters = errors.drifted(exact.vm_pu - _drop_before(area, meters, exact), schedule.minutes, extra)
    vm = errors.voltage(schedule.read("voltage", at_meters), area.volts_per_pu, rng)
    unread = area.customer & ~meters.metered.to_numpy()
    p[:, unread] = q[:, unread] = vm[:, unread & ~area.at_root] = np.nan
    values = pd.DataFrame({"p_mw": p.ravel(), "q_mvar": q.ravel(), "vm_pu": vm.ravel()})
    if exact.i_ka is not None:
        values["i_ka"] = errors.power(schedule.read("power", exact.i_ka), gain, extra).ravel()

    seconds = 60 * schedule.stamps[:, None] + np.round(60 * meters.tick_min.to_numpy()).astype(int)
    table = area.sensors.iloc[np.tile(np.arange(len(meters)), len(seconds))].reset_index(drop=True)
    table.insert(0, "time", START + pd.to_timedelta(seconds.ravel(), "s"))
    kept = values.notna().any(axis=1)
    if errors.gaps:
        kept &= rng.random(len(table)) >= errors.gaps
    return table.join(values)[kept]
