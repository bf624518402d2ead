"""`estimate_impedances` with its default method, as a user meets it."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from nets import LIBRARY, codes, estimate, hidden, make_net, ohms, pandapower_readings, street

import pandapower_impid as impid
from pandapower_impid.demo import hide_types, ieee_feeder

NET = street(8, joints=2)
CLEAN = impid.simulate_measurements(NET, snapshots=30)
NOISY = impid.simulate_measurements(NET, days=3, voltage_std=1e-4)


def right(result, truth=NET):
    return result.lines.std_type == truth.line.std_type


def test_ten_clean_snapshots_at_one_power_factor_give_every_type_of_the_ieee_feeder():
    truth = ieee_feeder()
    result = estimate(hide_types(truth), impid.simulate_measurements(truth, snapshots=10, power_factor=0.95))
    assert right(result, truth).all()
    assert (result.best_net().line.std_type == truth.line.std_type).all()
    assert not result.findings


def test_readings_by_pandapower_with_line_charging_are_matched_exactly():
    truth = street(6, joints=2, c_nf_per_km=900.0)
    net = hidden(truth)
    net.line["c_nf_per_km"] = 0.0
    lines = estimate(net, pandapower_readings(truth)).lines
    assert (lines.status == "identified").all()
    assert lines.r_ohm.to_numpy() == pytest.approx(ohms(truth), rel=1e-3)
    assert lines.x_ohm.to_numpy() == pytest.approx(ohms(truth, "x_ohm_per_km"), rel=1e-3)


def test_heavy_noise_gives_wide_ranges_and_no_certainty():
    lines = estimate(hidden(NET), impid.simulate_measurements(NET, voltage_std=5e-3)).lines
    assert ohms(NET).between(0.999 * lines.r_ohm_low, 1.001 * lines.r_ohm_high).mean() > 0.85
    assert (lines.status == "ambiguous").mean() > 0.8
    assert lines.r_ohm.between(lines.r_ohm_low, lines.r_ohm_high).all()


def test_wrong_lengths_are_integrated_out():
    net = hidden(NET)
    net.line["length_km"] *= np.random.default_rng(0).normal(1, 0.05, len(net.line))
    result = estimate(net, CLEAN, length_std=pd.Series(0.05, net.line.index))
    single = result.lines.reason != "degree-2 chain"
    assert right(result)[single].all()
    assert "not_in_library" not in codes(result)
    pp.runpp(truth := copy.deepcopy(NET))
    for fitted in (result.calibrated_net(), result.solution_nets(2)[0]):
        pp.runpp(fitted)
        assert np.abs(fitted.res_bus.vm_pu - truth.res_bus.vm_pu)[NET.load.bus].max() < 1e-4


def test_without_root_voltage_only_the_first_line_is_hidden():
    net = hidden(NET)
    result = estimate(net, CLEAN[CLEAN.bus != 0])
    assert result.lines.loc[0, ["status", "reason"]].tolist() == ["unobserved", "no root voltage"]
    assert right(result)[1:].all()
    assert [finding.lines for finding in result.findings if finding.code == "unobserved"] == [(0,)]
    assert result.best_net().line.loc[0].equals(net.line.loc[0])


def test_a_meter_without_voltage_still_gives_its_power():
    result = estimate(hidden(NET), CLEAN.assign(vm_pu=CLEAN.vm_pu.mask(CLEAN.bus == 11)))
    service = NET.line.to_bus == 11
    assert result.lines.status[service].tolist() == ["unobserved"]
    assert right(result)[~service].all()


def test_without_reactive_power_a_power_factor_is_assumed_and_stated():
    result = estimate(hidden(NET), NOISY.drop(columns="q_mvar"), power_factor=0.98)
    (finding,) = (finding for finding in result.findings if finding.code == "assumed_power_factor")
    assert "0.98" in finding.message
    assert "not_in_library" not in codes(result)
    assert right(result)[result.lines.status == "identified"].all()
    assert right(result).mean() > 0.75


def test_the_audit_lists_the_wrong_records_with_the_true_type():
    net = copy.deepcopy(NET)
    pp.change_std_type(net, 3, "main 95")
    pp.change_std_type(net, 9, "main 240")
    result = estimate(net, NOISY)
    assert sorted(result.audit().index) == [3, 9]
    assert (result.audit().std_type == NET.line.std_type[result.audit().index]).all()
    assert result.audit().record_probability.is_monotonic_increasing
    assert (result.lines.record_probability.drop([3, 9]) > 0.5).all()


def test_records_count_as_evidence_unless_told_otherwise():
    weak = impid.simulate_measurements(NET, voltage_std=1e-3)
    with_records, without = (estimate(NET, weak, method=impid.Posterior(use_records=use)) for use in (True, False))
    assert with_records.lines.record_probability.mean() > without.lines.record_probability.mean() + 0.15
    assert without.type_probabilities.equals(estimate(hidden(NET), weak).type_probabilities)


def test_pinning_one_line_of_a_chain_settles_the_other():
    truth = make_net([(0, 1, 20, "main 95"), (1, 2, 20, "service 35")], [2])
    meas = impid.simulate_measurements(truth, snapshots=20)
    free = estimate(hidden(truth), meas).lines
    assert free.reason.tolist() == ["degree-2 chain"] * 2
    pinned = estimate(hidden(truth), meas, library={0: "main 95"}).lines
    assert pinned.std_type.tolist() == truth.line.std_type.tolist()
    assert pinned.probability[0] == 1 and pinned.probability[1] > 0.99  # it may still be a cable outside the library


def test_a_pin_that_the_readings_contradict_is_reported():
    result = estimate(hidden(NET), NOISY, library={3: "service 16"})
    assert [(f.code, f.lines) for f in result.findings if f.severity != "info"] == [("poor_fit", (3,))]
    np.testing.assert_allclose(result.lines.r_ohm, ohms(NET), rtol=0.15)


@pytest.mark.parametrize("r_ohm_per_km", [0.05, 0.52, 3.5])
def test_a_cable_outside_the_library_is_named_and_bends_no_neighbour(r_ohm_per_km):
    truth = copy.deepcopy(NET)
    truth.line.loc[8, "r_ohm_per_km"] = r_ohm_per_km
    result = estimate(hidden(truth), impid.simulate_measurements(truth, days=3, voltage_std=1e-5))
    assert result.lines.index[result.lines.status == "not_in_library"].tolist() == [8]
    assert result.lines.r_ohm[8] == pytest.approx(ohms(truth)[8], rel=0.05)
    assert right(result).drop(8).all()
    best = result.best_net().line.loc[8]
    assert (best.std_type, best.r_ohm_per_km) == (None, pytest.approx(r_ohm_per_km, rel=0.05))


@pytest.mark.parametrize("all_metered", [True, False])
def test_a_customer_without_a_meter_is_named_as_a_cause_of_a_foreign_cable(all_metered):
    truth = copy.deepcopy(NET)
    truth.line.loc[8, "r_ohm_per_km"] = 3.5
    meas = impid.simulate_measurements(truth, days=3, voltage_std=1e-5)
    result = estimate(hidden(truth), meas if all_metered else meas[meas.bus != truth.load.bus.iloc[0]])
    (finding,) = [f for f in result.findings if f.code == "not_in_library"]
    assert ("without a meter" in finding.message) != all_metered


@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_a_wrong_unit_that_noise_hides_from_the_screening_is_named_by_its_factor(factor):
    truth = ieee_feeder()
    meas = impid.simulate_measurements(truth, days=7, voltage_std=1e-3, power_factor=0.95)
    meas[["p_mw", "q_mvar"]] /= factor
    (finding,) = [f for f in estimate(hide_types(truth), meas).findings if f.code == "scale_mismatch"]
    assert f"are {factor:.2g} times" in finding.message
    assert "three" in finding.message


def test_a_library_without_the_mains_is_no_wrong_unit():
    truth = ieee_feeder()
    types = truth.line.groupby("std_type").r_ohm_per_km.first().sort_values().index
    meas = impid.simulate_measurements(truth, days=7, voltage_std=1e-3, power_factor=0.95)
    found = codes(estimate(hide_types(truth), meas, library=list(types[3:])))
    assert "not_in_library" in found
    assert "scale_mismatch" not in found


@pytest.mark.parametrize("restriction", ["cable or overhead", "a few types each"])
def test_narrow_candidates_do_not_make_lines_look_foreign(restriction):
    if restriction == "cable or overhead":
        truth, library = pn.create_synthetic_voltage_control_lv_network("rural_2"), None
    else:
        truth, rng = street(20), np.random.default_rng(0)
        library = {
            line: {name, rng.choice([t for t in LIBRARY if t != name])} for line, name in truth.line.std_type.items()
        }
    meas = impid.simulate_measurements(truth, days=2, voltage_std=3e-3)
    result = estimate(hide_types(truth), meas, library=library, length_std=0.05)
    assert result.type_probabilities.sum(axis=1).min() > 0.75


def test_a_placeholder_capacitance_does_not_hide_overhead_lines():
    truth = pn.create_cigre_network_mv()
    result = estimate(hide_types(truth), impid.simulate_measurements(truth), length_std=0.05)
    assert result.lines.status[[10, 11]].tolist() == ["identified"] * 2
    assert right(result, truth)[:12].all()


def test_voltage_noise_among_few_meters_is_not_taken_for_power_noise():
    truth = pn.create_cigre_network_lv()
    result = estimate(hide_types(truth), impid.simulate_measurements(truth, days=14, voltage_std=1e-3))
    assert result.feeders.power_std.tolist() == [0, 0, 0]
    assert result.feeders.voltage_std.tolist() == pytest.approx([1e-3] * 3, rel=0.04)


def test_the_peaks_of_a_single_customer_are_no_spikes():
    truth = make_net([(0, 1, 100, "main 95")], [1])
    assert not estimate(hidden(truth), impid.simulate_measurements(truth)).findings


def test_drops_below_the_rounding_step_are_not_taken_for_power_spikes():
    truth = make_net([(0, 1, 12, "main 95"), (1, 2, 10, "main 95")], [1, 2])
    meas = impid.simulate_measurements(truth, days=14, voltage_step_v=0.1, averaged=True)
    result = estimate(hidden(truth), meas)
    assert "spikes" not in codes(result)
    assert result.lines.r_ohm.sum() == pytest.approx(ohms(truth).sum(), rel=0.15)


def test_charging_is_not_taken_for_reactance_at_a_constant_power_factor():
    truth = pp.create_empty_network()
    pp.create_buses(truth, 5, 20.0)
    pp.create_ext_grid(truth, 0)
    types = ["NA2XS2Y 1x95 RM/25 12/20 kV", "48-AL1/8-ST1A 20.0", "NA2XS2Y 1x240 RM/25 12/20 kV", "94-AL1/15-ST1A 20.0"]
    pp.create_lines(truth, [0, 1, 0, 2], [1, 2, 3, 4], [2.1, 0.6, 2.6, 1.4], types)
    pp.create_loads(truth, [1, 2, 3, 4], 0.3)
    result = estimate(hide_types(truth), impid.simulate_measurements(truth, power_factor=0.95))
    assert result.lines.std_type.tolist() == types
    assert result.lines.x_ohm.to_numpy() == pytest.approx(ohms(truth, "x_ohm_per_km"), rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_lightly_loaded_cables_do_not_pass_for_foreign_ones(seed):
    truth = pp.create_empty_network()
    pp.create_buses(truth, 3, 20.0)
    pp.create_ext_grid(truth, 0)
    types = ["NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"]
    pp.create_lines(truth, [0, 0], [1, 2], [2.2, 1.0], types)
    pp.create_loads(truth, [1, 2], 0.02)
    meas = impid.simulate_measurements(truth, snapshots=20, power_factor=0.95, seed=seed)
    assert estimate(hide_types(truth), meas).lines.std_type.tolist() == types


@pytest.mark.parametrize("seed", range(4))
def test_two_meters_without_a_root_voltage_identify_the_line_between(seed):
    truth = make_net([(0, 1, 30, "main 240"), (1, 2, 40, "main 95")], [1, 2])
    meas = impid.simulate_measurements(truth, power_factor=0.95, seed=seed)
    result = estimate(hidden(truth), meas[meas.bus > 0])
    assert result.lines.status.tolist() == ["unobserved", "identified"]
    assert result.lines.std_type[1] == "main 95"
    assert "spikes" not in codes(result)


def test_a_rounded_data_sheet_is_no_foreign_cable():
    truth = copy.deepcopy(NET)
    truth.line.loc[8, "r_ohm_per_km"] *= 1.0004
    assert right(estimate(hidden(truth), impid.simulate_measurements(truth, snapshots=30))).all()


def test_conductor_temperature_is_applied_and_written_back():
    truth = copy.deepcopy(NET)
    truth.line["temperature_degree_celsius"], truth.line["alpha"] = 60.0, 0.0036
    pp.set_user_pf_options(truth, consider_line_temperature=True)
    meas = pandapower_readings(truth)
    untold = estimate(hidden(NET), meas)
    assert untold.feeders.resistance_factor[0] == pytest.approx(1.144, rel=1e-3)
    assert right(untold).all()
    pp.runpp(truth)
    told = hidden(NET)
    told.line["alpha"] = 0.0036
    for result in (estimate(told, meas, temperature_c=60), estimate(hidden(truth), meas)):
        assert right(result).all()
        assert result.lines.r_ohm.to_numpy() == pytest.approx(1.144 * ohms(NET), rel=1e-3)
        for net in (result.best_net(), result.calibrated_net()):
            pp.runpp(net)
            assert net.res_bus.vm_pu.to_numpy() == pytest.approx(truth.res_bus.vm_pu, abs=1e-6)


def test_twin_types_share_their_probability():
    net = hidden(NET)
    pp.create_std_type(net, dict(net.std_types["line"]["main 240"]), "twin")
    first = estimate(net, CLEAN).lines.loc[0]
    assert (first.probability, first.status, first.reason) == (0.5, "ambiguous", "near-identical types")


def test_a_long_chain_of_short_segments_is_split_where_its_type_changes():
    metres = np.random.default_rng(0).uniform(0.5, 6, 25)
    types = ["main 240"] * 9 + ["main 95"] * 11 + ["service 35"] * 5
    truth = make_net([(i, i + 1, metres[i], types[i]) for i in range(25)], [25])
    assert right(estimate(hidden(truth), impid.simulate_measurements(truth, snapshots=30)), truth).all()


def test_the_seed_and_nothing_else_decides_the_result(monkeypatch):
    net = hidden(NET)
    before = copy.deepcopy(net)
    first = estimate(net, NOISY, length_std=0.05)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert estimate(net, NOISY, length_std=0.05).samples.r_ohm.equals(first.samples.r_ohm)
    assert not estimate(net, NOISY, length_std=0.05, seed=1).samples.r_ohm.equals(first.samples.r_ohm)
    assert pp.toolbox.nets_equal(net, before)


def test_the_meter_class_sets_gain_and_power_noise():
    figures = estimate(hidden(NET), NOISY, method=impid.Posterior(meter_class=0.6)).feeders.loc[0]
    assert (figures.gain_std, figures.power_std) == pytest.approx((0.002, 0.002))


@pytest.mark.parametrize("snapshots", [1, 2])
def test_too_few_snapshots_give_no_false_certainty(snapshots):
    lines = estimate(hidden(NET), impid.simulate_measurements(NET, snapshots=snapshots, voltage_std=3e-4)).lines
    assert (lines.std_type == NET.line.std_type)[lines.status == "identified"].all()
    assert (lines.status != "not_in_library").all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"length_std": 5}, "0.05 stands for 5 %"),
        ({"length_std": pd.Series({0: 0.1})}, "lines 1, 2"),
        ({"method": "polytope"}, "Polytope"),
        ({"seed": -1}, "seed"),
        ({"method": impid.Polytope(free=(1, 77))}, "line 77"),
        ({"power_factor": 95}, "power_factor"),
        ({"library": ["main 24"]}, "Did you mean 'main 240'"),
        ({"library": {99: LIBRARY}}, "line 99"),
        ({"library": []}, "no candidate type"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(impid.ImpidError, match=cause):
        estimate(hidden(NET), CLEAN, **options)


def test_doubts_are_warnings_at_the_callers_line():
    with pytest.warns(impid.ImpidWarning, match="unmetered_load.*bus 11") as caught:
        impid.estimate_impedances(hidden(NET), NOISY[NOISY.bus != 11])
    assert caught[0].filename == __file__


def test_the_power_factor_is_blamed_only_for_types_that_it_confuses():
    net = hidden(NET)
    pp.create_std_type(net, {**net.std_types["line"]["main 240"], "x_ohm_per_km": 0.3}, "overhead")
    meas = impid.simulate_measurements(NET, days=3, power_factor=0.99999, voltage_std=3e-4)
    reasons = estimate(net, meas).lines.reason
    assert reasons[0] == "extreme power factor"
    assert set(reasons[NET.line.std_type.str.startswith("service")]) <= {"", "noise", "degree-2 chain"}


def long_chain(types, seed=0):
    metres, end = np.random.default_rng(seed).uniform(3, 15, len(types)), len(types)
    services = [(end, end + 1, 20, "service 35"), (end, end + 2, 25, "service 16")]
    return make_net([*((i, i + 1, metres[i], name) for i, name in enumerate(types)), *services], [end + 1, end + 2])


def test_right_records_on_a_long_chain_with_many_changes_stand():
    truth = long_chain([LIBRARY[i // 3 % 2] for i in range(40)])
    result = estimate(truth, impid.simulate_measurements(truth))
    assert right(result, truth).all()
    assert result.audit().empty


def test_pins_along_a_long_chain_make_no_other_line_wrongly_certain():
    types = [LIBRARY[np.searchsorted([7, 13, 22, 26, 35], i, "right") % 2] for i in range(40)]
    truth = long_chain(types)
    result = estimate(hidden(truth), impid.simulate_measurements(truth), library={i: types[i] for i in range(0, 40, 4)})
    assert right(result, truth)[result.lines.status == "identified"].all()
    assert right(result, truth).mean() > 0.8


def test_a_type_that_the_readings_do_not_test_is_not_called_identified():
    net = copy.deepcopy(NET)
    net.line["std_type"] = "main 240"
    net.std_types["line"] = {"main 240": net.std_types["line"]["main 240"]}
    result = estimate(net, impid.simulate_measurements(NET, snapshots=12, voltage_std=3e-3))
    assert (result.lines.status == "ambiguous").all()
    assert set(result.lines.reason[result.lines.probability >= 0.95]) == {"prior only"}
    assert "prior_only" in codes(result)


@pytest.mark.parametrize("averaged", [["vm_pu"], ["p_mw", "q_mvar"]])
def test_means_beside_instantaneous_values_are_named_and_widen_the_ranges(averaged):
    minutes = impid.simulate_measurements(NET, days=7, interval_min=1, root_swing=0)
    quarters = minutes.assign(time=minutes.time.dt.floor("15min")).groupby(["time", "bus"])
    meas = quarters.nth(7).set_index(["time", "bus"]).assign(**quarters[averaged].mean()).reset_index()
    meas["vm_pu"] += np.random.default_rng(0).normal(0, 1e-4, len(meas))
    result = estimate(hidden(NET), meas)
    assert "unaligned_readings" in codes(result)
    assert not {"time_shift", "unmetered_load"} & codes(result)
    assert right(result)[result.lines.status == "identified"].all()
