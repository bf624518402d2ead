"""Readings like those of real households, inputs that contradict the readings, and the verdict on each."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from nets import LIBRARY, TYPES, codes, estimate, hidden, make_net, ohms, street

import pandapower_impid as impid
from pandapower_impid.cli.summary import what_to_do

METERS = {"days": 7, "averaged": True, "voltage_std": 1e-4, "gain_std": 2e-3}
NET = street(8)


@cache
def readings():
    return impid.simulate_measurements(NET, **METERS)


def warned(result):
    return [finding for finding in result.findings if finding.severity != "info"]


def assert_types_withheld(result):
    assert set(result.lines.status) <= {"ambiguous", "unobserved"} and result.lines.record_probability.isna().all()
    with pytest.warns(impid.ImpidWarning, match=result.feeders.reason[0]):
        assert result.audit().empty


@cache
def one_phase_of_a_street():
    """One phase's meters on a street whose other customers nobody lists, with drift, risers and a joint drawn wrong."""
    truth = street(30)
    options = {"connection_ohm": 0.02, "drift_std": 1e-3, "voltage_std": 3e-4, "gain_std": 2e-3, "interval_min": 10}
    meas = impid.simulate_measurements(truth, days=14, unbalanced=True, **options)
    net, meas = hidden(truth), meas[(meas.phase == "a") & (meas.bus > 0)]
    net.load = net.load[net.load.bus.isin(meas.bus)]
    net.line.loc[net.line.to_bus == 38, "from_bus"] = 28
    return net, meas


@pytest.mark.parametrize(("factor", "gap"), [(0.5, 0.04), (2.5, 0.04), (np.nan, 0.12)])
def test_guessed_lengths_hardly_move_the_impedances_of_a_real_looking_street(factor, gap):
    net, meas = one_phase_of_a_street()
    guessed = copy.deepcopy(net)
    guessed.line["length_km"] *= factor
    results = [estimate(each, meas, library=LIBRARY, length_std=0.5) for each in (net, guessed)]
    # From the first joint with a meter on, since nothing is read at the station
    first, second = (result.buses.r_loop_ohm[net.load.bus] - result.buses.r_loop_ohm[1] for result in results)
    assert np.median(np.abs(second / first - 1)) < gap  # the ranges are some 15 % either way
    for result in results:
        feeder = result.feeders.loc[0]
        assert feeder.held_out_error_v < 1.03 * feeder.regression_error_v and feeder.power_gain_std <= 0.01
        assert not codes(result) & {"scale_mismatch", "swapped_meters", "unaligned_readings"}


def test_a_sound_feeder_is_as_good_as_its_noise_on_held_out_days():
    result = estimate(NET, readings(), library=LIBRARY)
    feeder, of_a_change = result.feeders.loc[0], 1e-4 * 400 / 3**0.5 * (2 * 8 / 9) ** 0.5
    assert (feeder.verdict, feeder.reason) == ("sound", "")
    assert [feeder.held_out_error_v, feeder.regression_error_v] == pytest.approx([of_a_change] * 2, rel=0.06)


def test_a_wrong_tree_withholds_the_types_and_the_audit(tmp_path):
    net = copy.deepcopy(NET)
    net.line.loc[net.line.to_bus == 16, "from_bus"] = 1
    result = estimate(net, readings(), library=LIBRARY)
    assert result.feeders.verdict[0] != "sound" and "poor_fit" in codes(result)
    assert_types_withheld(result)
    assert result.feeders.reason[0] in what_to_do(result, tmp_path).splitlines()[1]


def test_a_library_that_holds_none_of_the_cables_leaves_the_impedances():
    net = copy.deepcopy(NET)
    for name, (r, x, *_) in TYPES.items():
        net.std_types["line"][name] |= {"r_ohm_per_km": 0.62 * r, "x_ohm_per_km": 1.5 * x}
    result = estimate(net, impid.simulate_measurements(NET, days=3, voltage_std=2e-5), library=LIBRARY)
    assert result.feeders.verdict[0] == "impedances only" and "library_mismatch" in codes(result)
    assert_types_withheld(result)
    np.testing.assert_allclose(ohms(result.calibrated_net()), ohms(NET), rtol=0.08)


def test_types_that_are_pinned_wrongly_do_not_bend_the_impedances():
    pinned = dict.fromkeys(NET.line.index, LIBRARY[2:3])
    result = estimate(NET, readings(), library=pinned)
    assert result.feeders.verdict[0] == "impedances only"
    assert_types_withheld(result)
    np.testing.assert_allclose(ohms(result.calibrated_net()), ohms(NET), atol=0.003)


def test_impedances_that_a_regression_beats_are_called_unreliable_first(tmp_path, monkeypatch):
    identify = impid.Posterior._identify

    def bent(*arguments):
        found = identify(*arguments)
        return replace(found, mean_ohm=1.5 * found.mean_ohm)

    monkeypatch.setattr(impid.Posterior, "_identify", bent)
    result = estimate(NET, readings(), library=LIBRARY)
    feeder = result.feeders.loc[0]
    assert feeder.verdict == "unreliable" and feeder.held_out_error_v > 1.2 * feeder.regression_error_v
    assert_types_withheld(result)
    steps = what_to_do(result, tmp_path)
    assert "regression" in steps.splitlines()[1] and "calibrated_net" not in steps
    page = result.report(tmp_path / "report.html").read_text("utf-8")
    assert "Do not plan with" in page.partition("</h1>")[0] and "A plain regression predicts" in page


@pytest.mark.parametrize(("line", "factor", "word"), [(4, 0.01, "short"), (4, 30, "long"), (5, 30, "long")])
def test_one_length_far_off_is_named_and_moves_nothing_else(line, factor, word):
    net = copy.deepcopy(NET)
    net.line.loc[line, "length_km"] *= factor
    result = estimate(net, readings(), library=LIBRARY, length_std=0.05)
    (finding,) = warned(result)
    assert (finding.code, finding.lines) == ("wrong_length", (line,)) and f"too {word}" in finding.message
    assert result.lines.reason[line] == "wrong length" and result.audit().empty
    np.testing.assert_allclose(result.lines.r_ohm, ohms(NET), rtol=0.08)
    assert ohms(result.best_net())[line] == pytest.approx(ohms(NET)[line], rel=0.08)


@pytest.mark.parametrize("giant", [1, 60])
def test_one_odd_voltage_is_set_aside_and_blames_no_unit(giant):
    truth = street(8)
    truth.load.loc[7, "p_mw"] *= giant
    meas = impid.simulate_measurements(truth, **METERS)
    at_root, odd = meas.vm_pu[meas.bus == 0].to_numpy(), meas.bus == 23
    meas.loc[odd, "vm_pu"] = at_root - 0.1 * (at_root - meas.vm_pu[odd])
    result = estimate(truth, meas, library=LIBRARY, length_std=0.05)
    assert [finding.buses for finding in warned(result)] == [(23,)]
    assert not codes(result) & {"scale_mismatch", "poor_fit"} and result.audit().empty


def test_a_large_plant_beside_two_odd_voltages_is_no_wrong_unit():
    truth = street(8)
    truth.load.loc[7, "p_mw"] *= 60
    meas = impid.simulate_measurements(truth, **METERS)
    for odd, taken_at in ((23, 14), (5, 0)):
        meas.loc[meas.bus == odd, "vm_pu"] = meas.vm_pu[meas.bus == taken_at].to_numpy() + 1e-3
    result = estimate(truth, meas, library=LIBRARY, length_std=0.05)
    assert warned(result) and not any("labelled" in finding.message for finding in result.findings)


@pytest.mark.parametrize("seed", range(4))
def test_no_range_goes_below_zero(seed):
    rng = np.random.default_rng(seed)
    meas = impid.simulate_measurements(NET, snapshots=8, voltage_std=2e-3, unbalanced=bool(seed % 2), seed=seed)
    result = estimate(hidden(NET), meas[meas.bus.isin([0, *rng.choice(NET.load.bus, 3)])], length_std=0.5)
    assert result.samples.r_ohm.min().min() >= 0 and result.samples.x_ohm.min().min() >= 0
    assert result.lines[["r_ohm_low", "x_ohm_low"]].min().min() >= 0


def test_exact_readings_on_one_phase_behind_a_weak_source():
    net = make_net([(0, 1, 100, LIBRARY[1]), (1, 2, 30, LIBRARY[2]), (1, 3, 40, LIBRARY[3])], [2, 3])
    net.load["phase"], net.ext_grid["s_sc_max_mva"] = "a", 1.25
    result = estimate(net, impid.simulate_measurements(net, snapshots=12, unbalanced=True), library=LIBRARY)
    loop = (2 * ohms(net) + ohms(net, "r0_ohm_per_km")) / 3
    assert result.buses.r_loop_ohm[3] == pytest.approx(loop[[0, 2]].sum(), rel=0.01) and not warned(result)
