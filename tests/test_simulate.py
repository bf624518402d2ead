"""The simulator against pandapower's power flow, and its meter errors against what was asked for."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import exact_runpp, street

import pandapower_impid as impid

NET = street(5, joints=1, c_nf_per_km=400.0)


def test_exact_readings_satisfy_pandapowers_power_flow():
    net = copy.deepcopy(NET)
    pp.create_sgen(net, 5, 0.02)
    meas = impid.simulate_measurements(net)
    assert meas.p_mw[meas.bus == 5].min() < -0.003
    net.sgen["in_service"] = False
    for _, snapshot in list(meas.set_index("bus").groupby("time"))[10::35]:
        net.load[["p_mw", "q_mvar"]] = snapshot.loc[net.load.bus, ["p_mw", "q_mvar"]].to_numpy()
        net.ext_grid["vm_pu"] = snapshot.vm_pu[0]
        exact_runpp(net)
        assert net.res_bus.vm_pu[snapshot.index].to_numpy() == pytest.approx(snapshot.vm_pu, abs=1e-9)


def test_errors_have_the_sizes_asked_for():
    exact, noisy = (
        impid.simulate_measurements(NET, days=10, **e) for e in ({}, {"voltage_std": 1e-3, "power_std": 0.02})
    )
    assert (noisy.vm_pu - exact.vm_pu).std() == pytest.approx(1e-3, rel=0.05)
    assert (noisy.p_mw / exact.p_mw).std() == pytest.approx(0.02, rel=0.05)
    holed = impid.simulate_measurements(NET, days=10, gaps=0.1, voltage_step_v=1, power_factor=0.8).dropna()
    assert len(holed) / len(exact.dropna()) == pytest.approx(0.9, abs=0.02)
    volts = holed.vm_pu * 400 / 3**0.5
    assert np.allclose(volts, volts.round())
    assert np.allclose(holed.q_mvar, 0.75 * holed.p_mw)


def test_phases_follow_the_loads_and_the_root_has_three():
    net = copy.deepcopy(NET)
    net.load["phase"] = list("ccaab")
    meas = impid.simulate_measurements(net, snapshots=1, unbalanced=True)
    assert "".join(meas.phase) == "abc" + "ccaab"


def test_a_loop_is_refused():
    net = copy.deepcopy(NET)
    pp.create_line(net, 1, 7, 0.1, "main 95")
    with pytest.raises(impid.ImpidError, match="radial"):
        impid.simulate_measurements(net)


def wide(meas, column):
    """Minutes since the start by bus."""
    minute = (meas.time - pd.Timestamp("2026-01-05", tz="UTC")).dt.total_seconds() / 60
    return meas.assign(minute=minute).pivot(index="minute", columns="bus", values=column).dropna(how="all")


@pytest.fixture(scope="module")
def minutely():
    meas = impid.simulate_measurements(NET, interval_min=1)
    return wide(meas, "p_mw"), wide(meas, "vm_pu")


def test_each_quantity_and_meter_has_its_own_window(minutely):
    p, vm = minutely
    meas = impid.simulate_measurements(
        NET, interval_min={2: 30}, power_timing="end", voltage_interval_min=10, voltage_timing={5: "start"}
    )
    for bus, width in ((2, 30), (5, 15)):
        read = wide(meas, "p_mw")[bus].dropna()
        assert list(read.index) == list(range(width, 1441, width))
        assert np.allclose(read, p[bus].to_numpy().reshape(-1, width).mean(1), rtol=1e-12)
    assert np.allclose(wide(meas, "vm_pu")[2], vm[2][::10], rtol=0, atol=1e-10)
    assert np.allclose(wide(meas, "vm_pu")[5], vm[5].to_numpy().reshape(-1, 10).mean(1), rtol=0, atol=1e-10)


def test_clocks_that_are_off_or_drift_read_other_times_than_they_stamp(minutely):
    p = minutely[0]
    meas = impid.simulate_measurements(NET, averaged=True, clock_offset_min={2: 2.5}, clock_drift_s={5: -720})
    seconds = p.to_numpy().repeat(60, axis=0)
    for bus, stamp, true in ((2, 1080, 1077.5), (5, 1080, 1089), (8, 1080, 1080)):
        expected = seconds[int(60 * true) :][:900, p.columns.get_loc(bus)].mean()
        assert wide(meas, "p_mw")[bus][stamp] == pytest.approx(expected, rel=1e-9)


def test_free_clocks_stamp_their_true_times(minutely):
    read = wide(impid.simulate_measurements(NET, interval_min=5, free_clocks=True), "vm_pu")
    assert (read.count(axis=1) == 1).all()
    for bus in read:
        own = read[bus].dropna()
        assert np.allclose(np.diff(own.index), 5)
        assert np.allclose(own, minutely[1][bus][np.floor(own.index)], rtol=0, atol=1e-10)


def test_counters_lose_no_energy_and_gains_are_constant():
    exact, counted, scaled = (
        impid.simulate_measurements(NET, days=3, power_timing="start", **options)
        for options in ({}, {"energy_step_kwh": 1}, {"power_gain_std": 0.01, "reactive": {2: "zero", 5: "missing"}})
    )
    kwh, true = (250 * wide(meas, "p_mw").drop(columns=0) for meas in (counted, exact))
    assert np.allclose(kwh, kwh.round())
    assert (kwh - true).cumsum().abs().max().max() < 1
    gain = 250 * wide(scaled, "p_mw").drop(columns=0) / true
    assert gain.std().max() < 1e-12
    assert 0.002 < gain.mean().std() < 0.03
    q = wide(scaled, "q_mvar")
    assert ((q[2] == 0) & q[5].isna() & (q[8] != 0)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"voltage_timing": "mean"}, "voltage_timing must be one of"),
        ({"interval_min": {2: 7}}, "not 7 at bus 2"),
        ({"clock_offset_min": {99: 1}}, "bus 99"),
        ({"energy_step_kwh": 1}, "power_timing"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(impid.ImpidError, match=message):
        impid.simulate_measurements(NET, **options)
