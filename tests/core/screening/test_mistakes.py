"""Each mistake in the readings gets its own finding, and no other."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from mistaken import FIELD, FINE, alarms, late, model_of, only, path_ohm, simulated, spoiled, with_meters, without
from nets import LIBRARY, codes, estimate, hidden, ohms, street

import pandapower_impid as impid
from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.measurement.model import Model
from pandapower_impid.core.measurement.noise import Known
from pandapower_impid.core.screening import screen
from pandapower_impid.core.screening.timeline import Timeline

ALL, ONE, OTHER = slice(1, None), 9, 4
BUS = 26
P, Q, V = ("p_mw",), ("q_mvar",), ("vm_pu",)
either_noise = pytest.mark.parametrize("noise", [FINE, FIELD], ids=["fine", "field"])


def with_lengths(model, km):
    lines = replace(model.feeder.lines, km=km, shunt_km=km)
    return Model(replace(model.feeder, lines=lines), model.meters)


@either_noise
@pytest.mark.parametrize(
    ("code", "columns", "change", "names", "words"),
    [
        ("power_sign", ALL, np.negative, P + Q, "Active and reactive power have the opposite sign at all meters"),
        ("power_sign", [ONE], np.negative, P + Q, f"the meter at bus {BUS}"),
        ("time_shift", ALL, late, P + Q, "all meters of the feeder is stamped 1 interval (15 min) late"),
        ("time_shift", ALL, partial(late, by=-4), P + Q, "4 intervals (60 min) early"),
        ("time_shift", [ONE], late, P + Q, f"The power of the meter at bus {BUS}"),
        ("time_shift", [ONE], late, V, f"The voltage of the meter at bus {BUS}"),
        ("time_shift", [ONE], late, P + Q + V, f"All readings of the meter at bus {BUS}"),
        ("time_shift", [0], partial(late, by=4), V, "bus 0 is stamped 4 intervals (60 min) late"),
    ],
)
def test_a_repair_restores_the_fit(noise, code, columns, change, names, words):
    clean = simulated(**noise)
    fit, finding = only(spoiled(clean, columns, change, names), code)
    assert finding.severity == "warning" and words in finding.message
    assert finding.buses == tuple(clean.meters.bus[columns])
    np.testing.assert_allclose(path_ohm(fit), path_ohm(regress(clean)), rtol=0.05, atol=0.002)


@pytest.mark.parametrize(
    ("code", "columns", "change", "names"),
    [
        ("power_sign", ALL, np.negative, P),
        ("reactive_sign", ALL, np.negative, Q),
        ("reactive_sign", [ONE], np.negative, Q),
        ("power_sign", [OTHER, ONE], np.negative, P + Q),
        ("swapped_meters", [OTHER, ONE], np.fliplr, P + Q + V),
        ("swapped_meters", [OTHER, ONE], np.fliplr, P + Q),
        ("swapped_meters", [OTHER, ONE], np.fliplr, V),
    ],
)
def test_fine_voltages_show_subtler_mistakes(code, columns, change, names):
    clean = simulated(**FINE)
    fit, finding = only(spoiled(clean, columns, change, names), code)
    assert finding.buses == tuple(clean.meters.bus[columns])
    np.testing.assert_allclose(path_ohm(fit), path_ohm(regress(clean)), rtol=1e-3)


def test_the_sign_of_a_lone_customer_shows_in_its_line():
    fit, _ = only(spoiled(simulated(houses=1, **FINE), [1], np.negative), "power_sign")
    np.testing.assert_allclose(fit.chain_ohm[0, 0], ohms(street(1)).sum(), rtol=0.01)


def test_several_mistakes_are_each_named_once():
    model = spoiled(spoiled(simulated(**FINE), ALL, lambda power: late(-power)), [OTHER], lambda _: 0.99, V)
    _, found = alarms(model)
    assert sorted(finding.code for finding in found) == ["bad_meter", "power_sign", "time_shift"]


def test_a_long_series_is_repaired_in_full():
    clean = simulated(houses=6, days=2, interval_min=1, voltage_std=1e-4)
    fit, _ = only(spoiled(clean, ALL, late), "time_shift")
    np.testing.assert_array_equal(fit.model.meters.p_mw[:-1], clean.meters.p_mw[:-1])


def test_a_shift_follows_the_clock_across_gaps_and_the_rows_where_there_is_no_beat():
    minutes = np.array([0, 15, 30, 75, 90, 105]) * 60 + [0, 3, -2, 0, 5, 0]
    stamps = np.datetime64("2026-01-05T00:00:00") + minutes.astype("timedelta64[s]")
    assert Timeline(stamps).later(1).tolist() == [1, 2, -1, 4, 5, -1]
    assert Timeline(stamps).hour == 4
    assert Timeline(np.array([0, 1, 9, 40, 43, 143])).later(-1).tolist() == [-1, 0, 1, 2, 3, 4]


@either_noise
@pytest.mark.parametrize(
    ("columns", "factor", "words"),
    [
        (ALL, 1e3, "kW are labelled MW"),
        (ALL, 1e-3, "kW are labelled W"),
        ([ONE], 1e3, f"bus {BUS}"),
    ],
)
def test_powers_in_another_unit_are_refused(noise, columns, factor, words):
    fit, finding = only(spoiled(simulated(**noise), columns, lambda power: power * factor), "scale_mismatch")
    assert fit is None and words in finding.message


@pytest.mark.parametrize(
    ("factor", "words"), [(1 / 4, "quarter-hour kWh"), (1 / 3, "one phase is given"), (3, "total of three phases")]
)
def test_a_small_factor_suggests_its_cause(factor, words):
    fit, finding = only(spoiled(simulated(**FINE), ALL, lambda power: power * factor), "scale_mismatch")
    assert fit is None and words in finding.message


@pytest.mark.parametrize(
    ("noise", "factor", "words"),
    [
        (FINE, 4, "quarter-hour kWh"),
        (FINE, 1.4, "passes the meter unread"),
        (FINE, 1e3, "labelled W"),
        (FIELD, 1e3, "labelled W"),
    ],
)
def test_one_meter_that_reads_too_little_is_named_and_scaled(noise, factor, words):
    clean = simulated(**noise)
    fit, finding = only(spoiled(clean, [ONE], lambda power: power / factor), "scale_mismatch")
    assert finding.buses == (BUS,) and words in finding.message
    np.testing.assert_allclose(path_ohm(fit), path_ohm(alarms(clean)[0]), rtol=0.02 if noise is FINE else 0.15)


def test_under_noise_a_factor_shows_against_the_records():
    net = street(20)
    meas = impid.simulate_measurements(net, **FIELD | {"power_factor": 0.95})
    for factor, expected in ((1, []), (1 / 4, ["scale_mismatch"]), (3, ["scale_mismatch"])):
        scaled = meas.assign(p_mw=factor * meas.p_mw, q_mvar=factor * meas.q_mvar)
        (part,) = Study(net, scaled, Assumptions(LIBRARY)).parts()
        assert [finding.code for finding in alarms(part.model)[1]] == expected


def test_a_factor_shows_in_the_pattern_of_types_at_a_constant_power_factor():
    meas = impid.simulate_measurements(street(12), power_factor=0.95, voltage_std=1e-6)
    result = estimate(hidden(street(12)), meas.assign(p_mw=meas.p_mw / 4, q_mvar=meas.q_mvar / 4), library=LIBRARY)
    (finding,) = (finding for finding in result.findings if finding.code == "scale_mismatch")
    assert "quarter-hour kWh" in finding.message


@either_noise
def test_metres_and_placeholders_are_told_apart(noise):
    model = simulated(**noise)
    km = model.feeder.lines.km
    assert "metres" in only(with_lengths(model, 1e3 * km), "scale_mismatch")[1].message
    fit, finding = only(with_lengths(model, np.ones_like(km)), "dummy_lengths")
    assert fit is None and len(finding.lines) == len(km)


def test_one_placeholder_among_real_lengths_is_named():
    model = simulated(**FINE)
    km = np.where(model.feeder.lines.label == 0, 1.0, model.feeder.lines.km)
    fit, finding = only(with_lengths(model, km), "wrong_length")
    assert finding.lines == (0,)
    np.testing.assert_allclose(path_ohm(fit), path_ohm(alarms(model)[0]), atol=3e-4)


@either_noise
@pytest.mark.parametrize("column", [0, ONE])
@pytest.mark.parametrize("start", [0, 150])
def test_a_stuck_voltage_is_set_aside(noise, column, start):
    clean = simulated(**noise)
    vm_pu = clean.meters.vm_pu.copy()
    vm_pu[start:, column] = 0.995
    fit, finding = only(with_meters(clean, vm_pu=vm_pu), "bad_meter")
    assert finding.buses == (clean.meters.bus[column],) and finding.times[0] == clean.meters.time[start]
    assert np.isnan(fit.model.meters.vm_pu[start:, column]).all()
    np.testing.assert_array_equal(fit.model.meters.vm_pu[:start], vm_pu[:start])


def test_a_stuck_power_is_set_aside():
    fit, finding = only(spoiled(simulated(**FINE), [ONE], np.zeros_like), "bad_meter")
    assert finding.buses == (BUS,) and "power" in finding.message
    assert np.isnan(fit.model.meters.p_mw[:, ONE]).all()


def test_a_feeder_whose_only_customer_is_stuck_is_refused():
    fit, found = alarms(spoiled(simulated(houses=1, **FINE), [1], lambda _: 0.99, V))
    assert fit is None and "bad_meter" in {finding.code for finding in found}


def test_a_meter_on_the_wrong_bus_is_named():
    clean = simulated(**FINE)
    model = spoiled(clean, ONE, lambda _: clean.meters.node[OTHER], ("node",))
    assert only(model, "wrong_bus")[1].buses == (BUS,)


def test_a_load_that_the_net_lacks_is_located():
    clean = simulated(**FINE)
    fit, finding = only(without(clean, ONE), "unmetered_load")
    assert {BUS - 3, BUS + 3} & set(finding.buses) and finding.lines
    np.testing.assert_allclose(path_ohm(fit)[:8], path_ohm(regress(clean))[:8], rtol=0.1)


def test_a_misconnected_branch_is_a_poor_fit():
    truth, net = street(12), street(12)
    (line,) = net.line.index[net.line.to_bus == 25]
    net.line.loc[line, "from_bus"] = 10
    _, finding = only(model_of(net, impid.simulate_measurements(truth, **FINE)), "poor_fit")
    assert min(finding.buses) > 10


def test_noise_far_above_the_stated_is_a_poor_fit():
    model = simulated(days=2, voltage_std=1e-3)
    assert "stated noise" in only(model, "poor_fit", partial(regress, known=Known(1e-4, 0.0, 0.0)))[1].message
    assert not alarms(model, partial(regress, known=Known(1e-3, 0.0, 0.0)))[1]


def test_whole_volts_need_a_long_series():
    assert "rounded to 1 V" in only(simulated(voltage_step_v=1.0, snapshots=30), "coarse_voltage")[1].message
    assert not alarms(simulated(20, voltage_step_v=1.0, voltage_std=1e-3, days=30))[1]


def test_spikes_and_dropped_snapshots_are_listed():
    clean = simulated(**FINE)
    vm_pu = clean.meters.vm_pu.copy()
    vm_pu[40, ONE] += 0.03
    vm_pu[100] += 0.02 * (-1) ** np.arange(13) * np.linspace(1, 2, 13)
    spikes, dropped = screen(with_meters(clean, vm_pu=vm_pu), regress)[1]
    assert (spikes.code, spikes.severity, spikes.buses) == ("spikes", "info", (BUS,))
    assert spikes.times == (clean.meters.time[40],)
    assert (dropped.code, dropped.times) == ("dropped_snapshots", (clean.meters.time[100],))
    assert "Sound meters" not in spikes.message


def test_spikes_are_not_blamed_on_meters_that_cover_different_times_or_only_some_loads():
    clean = simulated(**FINE)
    vm_pu, unread = clean.meters.vm_pu.copy(), np.where(np.arange(13) == OTHER, np.nan, 1)
    vm_pu[40, ONE] += 0.03
    causes = {
        "only a voltage or only a power": {"mismatch": np.full(13, 0.01)},
        "has no meter": {"p_mw": clean.meters.p_mw * unread, "q_mvar": clean.meters.q_mvar * unread},
    }
    for words, changes in causes.items():
        (spikes,) = screen(with_meters(clean, vm_pu=vm_pu, **changes), regress)[1]
        assert words in spikes.message


def test_a_repair_reaches_the_result_and_warns():
    truth = street(6)
    meas = impid.simulate_measurements(truth, **FINE)
    with pytest.warns(impid.ImpidWarning, match="power_sign"):
        result = impid.estimate_impedances(
            hidden(truth), meas.assign(p_mw=-meas.p_mw, q_mvar=-meas.q_mvar), LIBRARY, length_std=0
        )
    assert result.lines.std_type.tolist() == truth.line.std_type.tolist()


def test_a_hidden_load_adds_no_meter_to_the_result_and_a_wrong_unit_gives_none():
    truth, net = street(8), hidden(street(8))
    meas = impid.simulate_measurements(truth, **FINE)
    net.load = net.load[net.load.bus != 14]
    result = estimate(net, meas[meas.bus != 14], library=LIBRARY)
    assert "unmetered_load" in codes(result)
    assert sorted(result.meters.bus) == sorted(set(meas.bus) - {14})
    with pytest.raises(impid.ImpidError) as error:
        estimate(hidden(truth), meas.rename(columns={"p_mw": "p_kw", "q_mvar": "q_kvar"}), library=LIBRARY)
    assert codes(error.value) == {"scale_mismatch", "timing"}


def test_times_reach_the_user_as_timestamps():
    truth = street(6)
    meas = impid.simulate_measurements(truth, **FINE)
    meas.loc[meas.bus == 8, "vm_pu"] = 0.99
    (finding,) = (f for f in estimate(hidden(truth), meas, library=LIBRARY).findings if f.code == "bad_meter")
    assert finding.times == (pd.Timestamp("2026-01-05", tz="UTC"), meas.time.max())
