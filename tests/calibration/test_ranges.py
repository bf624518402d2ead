"""The 90 % ranges over several draws of the readings and of the true lengths, under each metering system."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from nets import codes, estimate, hidden, ohms, street

import pandapower_impid as impid

MAP = street(9)
FIELD = {"days": 14, "averaged": True, "unbalanced": True, "voltage_std": 1e-4, "voltage_step_v": 0.1, "gain_std": 2e-3}
ALARMS = {"unmetered_load", "poor_fit", "scale_mismatch", "time_shift", "line_changed", "bad_meter", "not_in_library"}
LENGTH_STD = 0.05
DRAWS = 12
SYSTEMS = {  # with the mean error that each may have
    "means": ({}, 0.01),
    "spot voltages": ({"voltage_timing": "spot"}, 0.05),
    "two intervals": ({"interval_min": 30, "voltage_interval_min": 10}, 0.02),
    "clocks off": ({"interval_min": 5, "averaged": False, "clock_offset_min": 2.0}, 0.02),
    "no reactive power": ({"reactive": "zero"}, 0.02),
    "whole kWh": ({"energy_step_kwh": 1.0}, 0.06),
}
BURSTS = pytest.mark.xfail(
    reason="the noise of a spot voltage comes in bursts, which the fit does not know", strict=True
)
HONEST = [pytest.param(name, marks=[BURSTS] * (name == "spot voltages")) for name in SYSTEMS]


def loop_resistance(net):
    loop = pd.Series((2 * ohms(net) + ohms(net, "r0_ohm_per_km")).to_numpy() / 3, net.line.to_bus)
    for line in net.line.itertuples():
        loop[line.to_bus] += loop.get(line.from_bus, 0)
    return loop[net.load.bus]


def customers(system, seed):
    truth = copy.deepcopy(MAP)
    truth.line["length_km"] *= np.random.default_rng(seed).normal(1, LENGTH_STD, len(truth.line))
    meas = impid.simulate_measurements(truth, seed=seed, **FIELD | system)
    result = estimate(hidden(MAP), meas, length_std=LENGTH_STD, method=impid.Posterior(sweeps=60, n_samples=300))
    alarms = codes(result) & ALARMS - ({"time_shift"} if "clock_offset_min" in system else set())
    return result.buses.loc[MAP.load.bus].assign(true=loop_resistance(truth), alarms=" ".join(alarms))


@cache
def drawn(name):
    return pd.concat(customers(SYSTEMS[name][0], seed) for seed in range(DRAWS))


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_resistance_to_each_customer_is_found(name):
    found = drawn(name)
    assert np.abs(found.r_loop_ohm / found.true - 1).mean() < SYSTEMS[name][1]


@pytest.mark.parametrize("name", HONEST)
def test_the_ranges_hold_and_nothing_is_blamed(name):
    """Of 108 customers, 90 % within their ranges have a standard error of 3 points, and more as they share mains."""
    found = drawn(name)
    assert found.true.between(found.r_loop_ohm_low, found.r_loop_ohm_high).mean() >= 0.82
    assert set(found.alarms) == {""}
