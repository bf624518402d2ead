"""A repair needs proof, can be turned off, and hides nothing; a line that changes is named."""

import numpy as np
import pandas as pd
import pytest
from mistaken import FINE, alarms, late, model_of, only, simulated, spoiled, with_meters, without
from nets import LIBRARY, codes, estimate, hidden, street

import pandapower_impid as impid
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.measurement.meters import NO_PHASE
from pandapower_impid.core.screening import screen
from pandapower_impid.core.screening.verdicts import Kind, Verdict

NOISY = {"days": 6, "averaged": True, "voltage_std": 1e-4, "gain_std": 0.002, "gaps": 0.02}


def test_a_mistake_in_a_part_of_the_series_is_named_but_not_repaired():
    clean = simulated(**FINE)
    model = spoiled(clean, slice(1, None), lambda power: np.r_[power[:110], late(power)[110:]])
    fit, found = alarms(model)
    assert {finding.code for finding in found} == {"time_shift", "poor_fit"}
    assert "nothing was changed" in found[0].message
    np.testing.assert_array_equal(fit.model.meters.p_mw, model.meters.p_mw)


def test_without_repairs_a_mistake_is_named_and_the_readings_stay():
    model = spoiled(simulated(**FINE), [9], np.negative)
    fit, findings = screen(model, regress, repair=False)
    assert {"power_sign", "poor_fit"} <= {finding.code for finding in findings}
    assert "turned off" in findings[0].message
    np.testing.assert_array_equal(fit.model.meters.p_mw, model.meters.p_mw)


def test_the_switch_reaches_the_result_and_the_checkpoint(tmp_path):
    truth = street(6)
    meas = impid.simulate_measurements(truth, **FINE)
    meas.loc[meas.bus == 8, ["p_mw", "q_mvar"]] *= -1
    result = estimate(hidden(truth), meas, library=LIBRARY, repair=False, checkpoint=tmp_path)
    assert {"power_sign", "poor_fit"} <= codes(result)
    with pytest.raises(impid.ImpidError, match="differs from this one in: repair"):
        estimate(hidden(truth), meas, library=LIBRARY, checkpoint=tmp_path)


def test_an_unmetered_load_does_not_hide_a_wrong_tree():
    truth, net = street(12), street(12)
    net.line.loc[net.line.to_bus == 25, "from_bus"] = 10
    model = without(model_of(net, impid.simulate_measurements(truth, **FINE)), 11)
    assert "poor_fit" in {finding.code for finding in alarms(model)[1]}


@pytest.mark.parametrize("factor", [0.8, 0.88, 1.12, 1.2])
def test_cold_soil_and_slack_are_no_wrong_unit(factor):
    assert not alarms(spoiled(simulated(**FINE), slice(1, None), lambda power: power / factor))[1]


def test_a_factor_of_two_at_240_volts_suggests_split_phase():
    net = street(12)
    net.bus["vn_kv"], net.load["scaling"] = 0.24, 0.3
    meas = impid.simulate_measurements(net, **FINE)
    result = estimate(hidden(net), meas.assign(p_mw=meas.p_mw / 2, q_mvar=meas.q_mvar / 2), library=LIBRARY)
    (finding,) = (finding for finding in result.findings if finding.code == "scale_mismatch")
    assert finding.message.startswith("Most likely the feeder is split-phase (120/240 V)")


@pytest.mark.parametrize("labelled", [0, 1, 14])
def test_meters_on_one_phase_are_inferred_rightly_or_named(labelled):
    whole = simulated(42, unbalanced=True, days=2, averaged=True, voltage_std=1e-4)
    net, meters = street(42), whole.meters
    others = np.flatnonzero((meters.phase != 0) | ~meters.loaded)
    clean = without(whole, others)
    if labelled:
        phase = np.where(np.arange(14) < labelled, 0, NO_PHASE)
        fit, found = alarms(with_meters(clean, phase=phase))
        assert not fit.model.meters.phase[:14].any()
        assert {finding.code for finding in found} <= {"poor_fit", "unmetered_load"}
    else:
        meas = impid.simulate_measurements(net, unbalanced=True, days=2, averaged=True, voltage_std=1e-4)
        net.load = net.load[net.load.bus.isin(clean.meters.bus)]
        fit, found = alarms(model_of(net, meas[meas.bus.isin(clean.meters.bus)].drop(columns="phase")))
        assert found[0].code == "scale_mismatch" and "phase column" in found[0].message


def changing(line, ohm, zero_ohm, unbalanced):
    """A street in which a line gains resistance at noon of the fourth day; and the street from then on."""
    net, after = street(12), street(12)
    after.line.loc[line, ["r_ohm_per_km", "r0_ohm_per_km"]] += np.array([ohm, zero_ohm]) / net.line.length_km[line]
    sound, bad = (impid.simulate_measurements(each, unbalanced=unbalanced, **NOISY) for each in (net, after))
    when = pd.Timestamp("2026-01-08 12:00", tz="UTC")
    return model_of(net, pd.concat([sound[sound.time < when], bad[bad.time >= when]])), model_of(net, bad)


@pytest.mark.parametrize(
    ("line", "ohm", "zero_ohm", "unbalanced", "words", "size"),
    [
        (8, 0.03, 0.03, False, "the phases of line", 0.03),
        (2, -0.006, -0.006, False, "fell", 0.006),
        (8, 0.0, 0.09, True, "the neutral of line", 0.03),
        (9, 0.0, 0.09, True, "the phase or the neutral", 0.03),
        (6, 0.02, 0.02, True, "the phases of line", 0.02),
        (8, 0.02, 0.08, True, "the phases and the neutral", 0.02),
    ],
)
def test_a_line_that_changes_is_named_and_the_estimate_is_of_the_later_state(
    line, ohm, zero_ohm, unbalanced, words, size
):
    model, later = changing(line, ohm, zero_ohm, unbalanced)
    fit, finding = only(model, "line_changed")
    assert line in finding.lines and len(finding.lines) <= 3 and words in finding.message
    assert abs(finding.times[0] - np.datetime64("2026-01-08T12:00")) <= np.timedelta64(3, "h")
    assert float(finding.message.split(" by ")[1].split()[0]) == pytest.approx(size, rel=0.2)
    loop = [2 / 3, 0, 1 / 3, 0] if unbalanced else [1, 0]
    ours, true = (model.feeder.path @ each.chain_ohm @ loop for each in (fit, regress(later)))
    assert ours[-1] == pytest.approx(true[-1], abs=size / 2) and np.median(abs(ours - true)) < size / 3


def test_a_meter_that_jumps_or_a_load_that_arrives_is_no_changed_line():
    clean = simulated(**NOISY)
    later = np.arange(len(clean.meters.time))[:, None] > 300
    jumped = spoiled(clean, [9], lambda vm_pu: vm_pu + 0.002 * later, ("vm_pu",))
    halved = spoiled(clean, [9], lambda power: power / (1 + later))
    for model in (jumped, halved):
        assert "line_changed" not in {finding.code for finding in alarms(model)[1]}


@pytest.mark.parametrize("seed", range(3))
def test_meters_that_are_all_mixed_up_cost_few_fits_and_are_no_changed_line(seed):
    clean, fits = simulated(20, seed, **NOISY), []
    order = np.r_[0, 1 + np.random.default_rng(seed).permutation(20)]
    model = spoiled(clean, slice(None), lambda values: values[:, order], ("p_mw", "q_mvar", "vm_pu"))
    _, found = alarms(model, lambda model: fits.append(model) or regress(model, rough=True))
    assert "poor_fit" in {finding.code for finding in found} and len(fits) <= 20
    assert not {"line_changed", "swapped_meters"} & {finding.code for finding in found}


def test_a_suspicion_names_only_the_meters_that_were_not_repaired():
    signs, phases = Verdict.of(Kind.POWER_SIGN, [5, 9], reactive=True), Verdict.of(Kind.WRONG_PHASE, [5], phases=(1,))
    suspected = Verdict.of(Kind.POWER_SIGN, [2, 5, 9], reactive=True)
    assert suspected.beyond(signs) == Verdict.of(Kind.POWER_SIGN, [2], reactive=True)
    assert suspected.beyond(phases) == suspected
    moved = Verdict.of(Kind.WRONG_PHASE, [5, 7], phases=(1, 2))
    assert moved.beyond(phases) == Verdict.of(Kind.WRONG_PHASE, [7], phases=(2,))
