"""The simulator against pandapower's power flow, and its meter errors against what was asked for."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import exact_runpp, make_net, street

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
        ({"metered": [2, 1]}, "bus 1, where no customer"),
        ({"interval_min": 1440, "averaged": True, "free_clocks": True}, "Raise days"),
        ({"metered": 60}, "share from 0 to 1"),
        ({"earthing_ohm": 0}, "positive"),
        ({"monitors": [3]}, "monitors must map"),
        ({"monitors": {("line", 99): "power"}}, "line 99"),
        ({"shapes_kw": np.ones((96, 3))}, "each minute"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(impid.ImpidError, match=message):
        impid.simulate_measurements(NET, **options)


@pytest.mark.parametrize("whole_net", [False, True])
def test_a_net_without_customers_is_refused(whole_net):
    net = copy.deepcopy(NET)
    net.load["in_service"] = False
    with pytest.raises(impid.ImpidError, match="no_root"):
        impid.simulate_measurements(net, whole_net=whole_net)


def test_unmetered_customers_still_draw():
    everyone, some, named = (impid.simulate_measurements(NET, metered=m) for m in (1, 0.6, [5]))
    assert some.bus.nunique() == 1 + 3
    assert set(named.bus) == {0, 5}
    pd.testing.assert_frame_equal(some, everyone[everyone.bus.isin(some.bus)].reset_index(drop=True))


def test_own_shapes_are_played_whole():
    shapes = np.random.default_rng(0).random((2 * 1440, 2))
    p = wide(impid.simulate_measurements(NET, interval_min=1440, averaged=True, shapes_kw=shapes), "p_mw")
    daily = shapes.reshape(2, 1440, 2).mean(1).ravel() / 1e3
    assert np.isclose(p.drop(columns=0).to_numpy().T, daily, rtol=1e-12, atol=0).any(axis=1).all()


@pytest.mark.parametrize("unbalanced", [False, True])
def test_both_solvers_agree_on_a_radial_feeder(unbalanced):
    swept, nodal = (
        impid.simulate_measurements(NET, unbalanced=unbalanced, root_swing=0, whole_net=w).set_index(["time", "bus"])
        for w in (False, True)
    )
    pd.testing.assert_frame_equal(swept.sort_index(), nodal.sort_index(), rtol=0, atol=1e-8)


def two_stations():
    """A 20 kV line to two transformers, whose low sides are tied through a street with a ring."""
    net = copy.deepcopy(NET)
    grid, near, far = pp.create_buses(net, 3, 20.0)
    net.ext_grid[["bus", "vm_pu", "s_sc_max_mva"]] = grid, 1.02, 100.0
    for a, b in ((grid, near), (far, near)):
        pp.create_line(net, a, b, 2.0, "main 95")
    pp.create_line(net, 7, 1, 0.1, "service 35")
    zero = {"vk0_percent": 5.0, "vkr0_percent": 1.5, "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}
    for hv, lv, side, position in ((near, 0, "hv", 1), (far, 10, "lv", -1)):
        tap = {"tap_side": side, "tap_pos": position, "tap_neutral": 0, "tap_step_percent": 2.5}
        rest = {"shift_degree": 150, "vector_group": "Dyn", "tap_changer_type": "Ratio"}
        pp.create_transformer_from_parameters(net, hv, lv, 0.25, 20, 0.41, 1.3, 4, 0.5, 0.3, **zero, **tap, **rest)
    for column in ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"):
        net.line[column] = [net.std_types["line"][name][column] for name in net.line.std_type]
    return net


def split(meas):
    monitor = meas.line.notna() | meas.trafo.notna()
    return meas[~monitor], meas[monitor]


def test_a_meshed_net_and_its_monitors_satisfy_runpp():
    net = two_stations()
    pp.create_load(net, 10, 0.2)  # a meter right behind a transformer
    medium = net.line.index[-2]
    monitors = {("line", medium): "power", ("trafo", 1): "total", ("line", 0): "current"}
    meters, flows = split(impid.simulate_measurements(net, snapshots=1, root_swing=0, monitors=monitors))
    meters = meters.set_index("bus")
    net.load[["p_mw", "q_mvar"]] = meters.loc[net.load.bus, ["p_mw", "q_mvar"]].to_numpy()
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    assert meters.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu[meters.index], abs=1e-9)
    assert list(flows.bus) == [net.line.to_bus[medium], 10, 0]
    expected = [net.res_line.loc[medium, ["p_to_mw", "q_to_mvar"]], net.res_trafo.loc[1, ["p_lv_mw", "q_lv_mvar"]]]
    assert flows[["p_mw", "q_mvar"]][:2].to_numpy() == pytest.approx(np.array(expected), abs=1e-8)
    assert flows.i_ka.iloc[2] == pytest.approx(net.res_line.i_from_ka[0], abs=1e-8)
    assert flows[["p_mw", "q_mvar", "vm_pu", "i_ka"]].count(axis=1).tolist() == [2, 2, 1]


@pytest.mark.parametrize("three_wire", [False, True])
def test_phases_satisfy_runpp_3ph(three_wire):
    net = two_stations()
    net.trafo[["pfe_kw", "i0_percent", "tap_pos"]] = 0.0
    options = {"three_wire": three_wire, "three_phase": [5], "monitors": {("line", 0): "power", ("trafo", 0): "total"}}
    meters, flows = split(impid.simulate_measurements(net, snapshots=1, root_swing=0, seed=1, **options))
    assert list(meters.phase[meters.bus == 5]) == (["ab", "bc", "ca"] if three_wire else list("abc"))
    net.load["in_service"] = False
    for row in meters.dropna(subset="p_mw").itertuples():
        power = {f"p_{row.phase[0]}_mw": row.p_mw, f"q_{row.phase[0]}_mvar": row.q_mvar}
        pp.create_asymmetric_load(net, row.bus, type="delta" if three_wire else "wye", **power)
    pp.runpp_3ph(net, numba=False)
    res = net.res_bus_3ph
    v = {k: res[f"vm_{k}_pu"] * np.exp(1j * np.radians(res[f"va_{k}_degree"])) for k in "abc"}
    v |= {a + b: (v[a] - v[b]) / 3**0.5 for a, b in ("ab", "bc", "ca")}
    expected = [abs(v[row.phase][row.bus]) for row in meters.itertuples()]
    assert meters.vm_pu.to_numpy() == pytest.approx(expected, abs=1e-7)
    into_line = [net.res_line_3ph[f"p_{k}_from_mw"][0] for k in "abc"]
    assert flows.p_mw.to_numpy() == pytest.approx([*into_line, -sum(into_line)], abs=1e-7)


def test_an_electrode_takes_its_share_of_the_neutral_current():
    net = make_net([(0, 1, 400, "service 35")], [1])
    net.ext_grid["s_sc_max_mva"] = 1e12
    meas = impid.simulate_measurements(net, root_swing=0, earthing_ohm=5.0).dropna()
    phase, neutral = 0.4 * (0.868 + 0.085j), 0.4 * (2.60 + 0.30j - 0.868 - 0.085j) / 3
    soil = 5 + 2 + 0.4 * (0.04935 + 0.06283j * np.log(931.3 / 0.015))
    loop = phase + neutral * soil / (neutral + soil)
    kv = meas.vm_pu * 0.4 / 3**0.5
    source_kv = np.abs(kv + loop * (meas.p_mw - 1j * meas.q_mvar) / kv)
    assert source_kv.to_numpy() == pytest.approx(0.4 / 3**0.5, rel=1e-8)


def test_the_source_steps_and_is_unbalanced_as_asked():
    meas = impid.simulate_measurements(NET, interval_min=1, root_swing=0, tap_step=0.015, source_unbalance=0.01)
    root = meas[meas.bus == 0].pivot(index="time", columns="phase", values="vm_pu")
    level = root.mean(axis=1)
    assert level.diff().abs().nlargest(7).to_numpy() == pytest.approx([0.015] * 6 + [0], abs=1e-5)
    assert (2**0.5 * root.std(axis=1, ddof=0) / level).to_numpy() == pytest.approx(0.01, rel=0.01)
