"""Readings of any timing: what is found, and what is made of them."""

import numpy as np
import pytest
from nets import codes, estimate, hidden, street

import pandapower_impid as impid
from pandapower_impid.readings import bind
from pandapower_impid.readings.timing.series import END, SPOT, START, Series, Windows
from pandapower_impid.readings.tracks import P, Source

NET = street(9)
FIELD = {"days": 14, "averaged": True, "voltage_std": 1e-4, "voltage_step_v": 0.1, "gain_std": 2e-3}


def table(meas, net=NET):
    readings = bind(meas, net)
    return readings.select(readings.buses)


def said(meas):
    (finding,) = (finding for finding in table(meas).findings if finding.code == "timing")
    return finding.message


@pytest.mark.parametrize("seed", range(5))
def test_means_over_other_windows_are_those_of_the_minutes(seed):
    rng = np.random.default_rng(seed)
    interval, kind, minutes = rng.choice([1, 5, 10, 15]), rng.choice([START, END]), rng.exponential(size=600)
    stamps = interval * (np.arange(600 // interval) + (kind == END)).astype(float)
    series = Series(0, Source("1"), 0, P, stamps, minutes.reshape(-1, interval).mean(1), interval, None, kind)
    assert series.fits(Windows(0, 30, np.arange(21))) and not series.fits(Windows(0.5, 30, np.arange(21)))
    assert series.means(Windows(0, 30, np.arange(21))) == pytest.approx(minutes.reshape(-1, 30).mean(1))


def test_spot_values_count_as_in_the_trapezoidal_rule_and_a_gap_is_no_mean():
    stamps, values = np.array([0.0, 15, 30, 45, 60, 105, 120]), np.array([1.0, 2, 4, 8, 16, 1, 1])
    means = Series(0, Source("1"), 0, P, stamps, values, 15, None, SPOT).means(Windows(0, 60, np.arange(3)))
    assert means[0] == pytest.approx((0.5 + 2 + 4 + 8 + 8) / 4) and np.isnan(means[1])


@pytest.mark.parametrize(
    ("system", "words"),
    [
        ({}, ["every 15 min, and nothing shows"]),
        ({"voltage_timing": "spot", "power_timing": "end"}, ["Voltages are spot", "at the end", "over 60 min"]),
        ({"voltage_timing": "spot", "power_timing": "start"}, ["Voltages are spot", "at the start"]),
        ({"voltage_timing": "end", "power_timing": "spot"}, ["Powers are spot"]),
        ({"interval_min": 30, "voltage_interval_min": 10}, ["10 min, stamped at the start", "averaged over 30 min."]),
        ({"voltage_interval_min": 10}, ["averaged over 30 min."]),
        ({"interval_min": {8: 60}}, ["averaged over 60 min."]),
        ({"interval_min": 5, "clock_offset_min": {14: 2.0}}, ["The clocks of 1 of 10 meters are off"]),
        ({"clock_drift_s": {14: 30.0}}, ["some drift"]),
        ({"free_clocks": True}, ["different moments"]),
        ({"energy_step_kwh": 1.0}, ["steps of 1 kWh"]),
    ],
)
def test_the_timing_is_told_from_the_readings(system, words):
    message = said(impid.simulate_measurements(NET, **FIELD | system))
    assert all(word in message for word in words), message


@pytest.mark.parametrize("houses", [1, 3, 8])
@pytest.mark.parametrize(
    "system", [{"days": 3}, FIELD | {"unbalanced": True, "gaps": 0.02, "spikes": 0.001}, {"interval_min": 1}]
)
def test_aligned_readings_are_left_as_they_are(houses, system):
    net = street(houses, houses)
    meas = impid.simulate_measurements(net, seed=houses, **system)
    found = table(meas, net)
    assert found.time.tolist() == sorted(set(meas.time)) and not found.mismatch.any()


def test_a_statement_is_not_overruled():
    meas = impid.simulate_measurements(NET, **FIELD | {"voltage_timing": "spot"})
    assert "as stated" in said(impid.read_measurements(meas, voltage_timing="start", power_timing="start"))
    short = impid.read_measurements(meas[meas.time < "2026-01-05 12:00Z"], voltage_timing="spot", power_timing="start")
    assert "Voltages are spot values" in said(short)


def test_readings_days_apart_are_named():
    meas = impid.simulate_measurements(NET, **FIELD | {"voltage_timing": "spot"})
    meas.loc[(meas.bus == 8) & (meas.time.dt.floor("D") != meas.time), "vm_pu"] = np.nan
    assert [f.buses for f in table(meas).findings if f.code == "unaligned_times"] == [(8,)]


def test_counters_too_coarse_for_the_series_are_named():
    meas = impid.simulate_measurements(NET, **FIELD | {"days": 1, "energy_step_kwh": 1.0})
    assert "coarse_energy" in {finding.code for finding in table(meas).findings}


def test_zeros_of_reactive_power_stand_only_in_a_calculation():
    resistive = impid.simulate_measurements(NET, snapshots=30, power_factor=1.0)
    assert "assumed_power_factor" not in codes(estimate(hidden(NET), resistive))
    assert "assumed_power_factor" in codes(estimate(hidden(NET), impid.simulate_measurements(NET, reactive="zero")))
