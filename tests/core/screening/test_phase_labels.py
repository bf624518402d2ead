"""Wrong and missing phase labels are found from the voltages."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from mistaken import FIELD, FINE, alarms, model_of, only, simulated, spoiled, with_meters
from nets import LIBRARY, estimate, hidden, street

import pandapower_impid as impid
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.measurement.meters import NO_PHASE
from pandapower_impid.core.screening import screen

FINE, FIELD = FINE | {"unbalanced": True}, FIELD | {"unbalanced": True, "days": 5}
either_noise = pytest.mark.parametrize("noise", [FINE, FIELD], ids=["fine", "field"])


def relabelled(model, columns, change):
    return spoiled(model, columns, change, ("phase",))


@either_noise
@pytest.mark.parametrize("seed", range(3))
def test_wrong_labels_are_corrected(noise, seed):
    clean, rng = simulated(15, seed, **noise), np.random.default_rng(seed)
    columns = np.sort(rng.choice(np.arange(4, 18), 3, replace=False))
    fit, finding = only(relabelled(clean, columns, lambda phase: (phase + rng.integers(1, 3, 3)) % 3), "wrong_phase")
    assert finding.buses == tuple(clean.meters.bus[columns])
    np.testing.assert_array_equal(fit.model.meters.phase, clean.meters.phase)


def test_the_phase_of_a_meter_without_voltage_shows_in_the_others():
    clean = spoiled(simulated(**FINE), [10], lambda _: np.nan, ("vm_pu",))
    fit, _ = only(relabelled(clean, [10], lambda phase: (phase + 1) % 3), "wrong_phase")
    np.testing.assert_array_equal(fit.model.meters.phase, clean.meters.phase)


def test_reversed_rotation_is_not_taken_for_a_wrong_sign():
    clean = simulated(**FINE)
    fit, _ = only(with_meters(clean, phase=-clean.meters.phase % 3), "wrong_phase")
    np.testing.assert_array_equal(fit.model.meters.phase, clean.meters.phase)


@either_noise
@pytest.mark.parametrize("columns", [[9], [10, 11], list(range(6, 15))], ids=["one", "two", "most"])
def test_missing_labels_are_inferred(noise, columns):
    clean = simulated(**noise)
    fit, findings = screen(relabelled(clean, columns, lambda _: NO_PHASE), regress)
    (finding,) = (finding for finding in findings if finding.code != "spikes")
    assert (finding.code, finding.severity) == ("inferred_phase", "info")
    assert finding.buses == tuple(clean.meters.bus[columns])
    np.testing.assert_array_equal(fit.model.meters.phase, clean.meters.phase)


@pytest.mark.parametrize("three_phase", [[4], [1, 3, 4, 6]])
def test_three_phase_meters_that_give_one_voltage_keep_no_label(three_phase):
    net, rng, rows = street(8), np.random.default_rng(0), []
    buses, net.load["in_service"] = net.load.bus.tolist(), False
    share = np.eye(3)[np.arange(8) % 3]
    share[three_phase] = 1 / 3
    for bus in buses:
        pp.create_asymmetric_load(net, bus)
    for time in range(30):
        p_mw = rng.uniform(0, 0.005, 8)
        q_mvar = p_mw * rng.uniform(0, 0.5, 8)
        net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]] = p_mw[:, None] * share
        net.asymmetric_load[["q_a_mvar", "q_b_mvar", "q_c_mvar"]] = q_mvar[:, None] * share
        pp.runpp_3ph(net, numba=False)
        vm_pu = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
        rows += [(time, 0, phase, np.nan, np.nan, vm) for phase, vm in zip("abc", vm_pu.loc[0], strict=True)]
        for at, bus in enumerate(buses):
            phase = None if at in three_phase else "abc"[at % 3]
            rows.append((time, bus, phase, p_mw[at], q_mvar[at], vm_pu.loc[bus] @ share[at]))
    model = model_of(net, pd.DataFrame(rows, columns=["time", "bus", "phase", "p_mw", "q_mvar", "vm_pu"]))
    fit, found = alarms(model)
    assert not found
    np.testing.assert_array_equal(fit.model.meters.phase, model.meters.phase)


def without_phases(houses, noise):
    net = street(houses)
    meas = impid.simulate_measurements(net, **noise)
    return model_of(net, meas[(meas.bus > 0) | (meas.phase == "a")].drop(columns="phase"))


@pytest.mark.parametrize(("houses", "noise"), [(6, FINE), (15, FINE), (15, FIELD)])
def test_single_phase_readings_without_phases_are_refused(houses, noise):
    fit, finding = only(without_phases(houses, noise), "missing_phases")
    assert fit is None and "phase column" in finding.message


def test_few_noisy_single_phase_meters_do_not_pass_in_silence():
    (finding,) = alarms(without_phases(6, FIELD))[1]
    assert "phase column" in finding.message


def test_the_result_shows_both_labels_and_the_right_types():
    truth = street(6)
    meas = impid.simulate_measurements(truth, **FINE)
    meas.loc[meas.bus == 8, "phase"] = "a"
    meas.loc[meas.bus == 14, "phase"] = None
    result = estimate(hidden(truth), meas, library=LIBRARY)
    meters = result.meters.set_index("bus")
    assert meters.loc[[8, 14, 17], "phase"].tolist() == ["c", "b", "c"]
    assert meters.loc[[8, 14, 17], "recorded_phase"].tolist() == ["a", "", "c"]
    assert result.lines.std_type.tolist() == truth.line.std_type.tolist()
