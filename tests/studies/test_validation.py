import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from nets import codes, estimate, hidden, pandapower_readings, street

import pandapower_impid as impid


@pytest.fixture(scope="module")
def truth():
    return street(6, c_nf_per_km=300.0)


@pytest.fixture(scope="module")
def meas(truth):
    return impid.simulate_measurements(truth, snapshots=40)


@pytest.fixture(scope="module")
def result(truth, meas):
    return estimate(hidden(truth), meas)


def worst(table, net="best", column="max_pu"):
    return table[column][table.net == net].max()


def test_errors_equal_those_of_one_power_flow_per_snapshot(result, truth):
    meas = impid.simulate_measurements(truth, snapshots=3, seed=5, voltage_std=1e-4)
    table = result.validate(meas, n=2)
    assert list(table.net.unique())[:4] == ["input", "best", "calibrated", "solution 1"]

    net, errors = hidden(truth), []
    for _, rows in meas.set_index("bus").groupby("time"):
        net.load[["p_mw", "q_mvar"]] = rows.loc[net.load.bus, ["p_mw", "q_mvar"]].to_numpy()
        net.ext_grid["vm_pu"] = rows.vm_pu[0]
        pp.runpp(net, numba=False)
        errors.append((net.res_bus.vm_pu - rows.vm_pu)[net.load.bus])
    given = table[table.net == "input"].set_index("bus").loc[net.load.bus]
    expected = [np.sqrt(np.square(errors).mean(0)), np.mean(errors, 0), np.std(errors, 0), np.abs(errors).max(0)]
    np.testing.assert_allclose(given[["rmse_pu", "bias_pu", "std_pu", "max_pu"]].T, expected, atol=1e-8)
    assert (given.readings == 3).all() and given.root_measured.all()


def test_without_a_root_meter_its_voltage_is_fitted(result, meas):
    table = result.validate(meas[meas.bus != 0], n=0)
    assert not table.root_measured.any()
    assert worst(table) < 1e-6 < 1e-4 < worst(table, "input")
    one_left = meas.assign(vm_pu=meas.vm_pu.mask((meas.bus == 0) | ((meas.time == meas.time[0]) & (meas.bus != 2))))
    assert (result.validate(one_left, n=0).readings == 39).all()


def test_gaps_and_spikes_cost_only_their_readings(result, meas):
    times, faulty = meas.time.unique(), meas.copy()
    faulty.loc[(meas.time == times[3]) & (meas.bus == 5), "vm_pu"] += 0.05
    faulty.loc[(meas.time == times[4]) & (meas.bus == 8), ["p_mw", "q_mvar"]] = np.nan
    faulty.loc[(meas.time == times[5]) & meas.bus.isin([0]), "vm_pu"] = np.nan
    faulty.loc[(meas.time == times[6]) & (meas.bus == 2), "vm_pu"] = np.nan
    best = result.validate(faulty, n=0).query("net == 'best'").set_index("bus")
    assert best.max_pu.max() < 1e-6
    assert best.spikes[best.spikes > 0].to_dict() == {5: 1}
    assert best.readings.to_dict() == {2: 37, 5: 37, 8: 38, 11: 38, 14: 38, 17: 38}


def test_an_unmetered_load_is_stated(result, meas):
    with pytest.warns(impid.ImpidWarning, match="unmetered_load.*bus 8"):
        table = result.validate(meas[meas.bus != 8], n=0)
    assert 8 not in set(table.bus)
    assert worst(table, column="rmse_pu") < worst(table, "input", "rmse_pu")


@pytest.mark.parametrize(("ohm_per_km", "some_solve"), [(np.nan, False), (200.0, True)])
def test_placeholders_that_do_not_solve_cost_only_the_input_net(truth, meas, ohm_per_km, some_solve):
    net = hidden(truth)
    pp.create_line_from_parameters(net, 1, pp.create_bus(net, 0.4), 0.01, np.nan, np.nan, np.nan, np.nan)
    net.line.loc[truth.line.index, "r_ohm_per_km"] = ohm_per_km
    with pytest.warns(impid.ImpidWarning, match="no_convergence.*net 'input' at"):
        table = estimate(net, meas).validate(meas, n=0)
    given = table[table.net == "input"]
    assert (given.unsolved > 0).all() and (given.readings + given.unsolved == 40).all()
    assert given.readings.any() == some_solve
    assert worst(table) < 1e-6


def test_each_transformer_has_its_own_root_voltage():
    truth = pn.create_cigre_network_lv()
    pp.create_switch(truth, 11, pp.create_line(truth, 11, 12, 0.05, "UG3"), "l", closed=False)
    meas = pandapower_readings(truth, steps=8)
    table = estimate(truth, meas).validate(meas, n=0)
    assert set(table.root_bus) == set(truth.trafo.lv_bus)
    assert worst(table, "input") < 1e-7


def test_readings_by_phase_are_met_with_unequal_root_voltages(truth):
    meas = impid.simulate_measurements(truth, snapshots=30, unbalanced=True, root_swing=0.04)
    assert meas[meas.bus == 0].groupby("time").vm_pu.agg(np.ptp).max() > 0.005
    net = copy.deepcopy(truth)
    net.load["type"] = "HH"  # runpp_3ph would leave such loads out
    result = estimate(net, meas)
    table = result.validate(meas, n=0, max_snapshots=6)
    assert set(table.phase) == set("abc")
    assert worst(table, "input") < 1e-6
    assert worst(result.validate(meas[meas.bus != 0], n=0, max_snapshots=6), "input") < 1e-5

    mislabelled = meas.assign(phase=meas.phase.mask(meas.bus == 5, "c"))
    assert worst(result.validate(mislabelled, n=0, max_snapshots=6), "input") > 1e-3
    corrected = estimate(net, mislabelled).validate(mislabelled, n=0, max_snapshots=6)
    assert worst(corrected, "input") < 1e-6
    assert set(corrected.phase[corrected.bus == 5]) == {"b"}


def test_a_mistake_that_the_fit_repaired_is_pointed_out(truth, meas):
    flipped = meas.assign(p_mw=-meas.p_mw, q_mvar=-meas.q_mvar)
    with pytest.warns(impid.ImpidWarning, match="unrepaired_readings.*power_sign"):
        estimate(truth, flipped).validate(flipped, n=0, max_snapshots=2)


def test_unusable_requests_are_refused(result, meas):
    with pytest.raises(impid.ImpidError) as error:
        result.validate(meas.assign(vm_pu=meas.vm_pu.where(meas.bus == 0)))
    assert "no_readings" in codes(error.value)
    with pytest.raises(impid.ImpidError, match="max_snapshots"):
        result.validate(meas, max_snapshots=0)
