"""The simulator against pandapower's power flow, and its meter errors against what was asked for."""

import copy

import numpy as np
import pandapower as pp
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
