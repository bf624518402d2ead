import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from nets import TYPES, codes, estimate, hidden, make_net, ohms, pandapower_readings, street
from scipy.optimize import brentq

import pandapower_impid as impid
from pandapower_impid import planning
from pandapower_impid.planning import search, zbus
from pandapower_impid.planning.inspection import choose
from pandapower_impid.planning.solutions import solution_nets, weighted_range
from pandapower_impid.results.data import data_of


@pytest.fixture(scope="module")
def result():
    """Readings so noisy that the services stay open."""
    truth = street(4)
    return estimate(hidden(truth), impid.simulate_measurements(truth, snapshots=40, voltage_std=6e-4))


@pytest.fixture(scope="module")
def town():
    """Three transformers behind bus-bus switches, and a line that is open at one end."""
    net = pn.create_cigre_network_lv()
    pp.create_switch(net, 11, pp.create_line(net, 11, 12, 0.05, "UG3"), "l", closed=False)
    return estimate(net, pandapower_readings(net, steps=8), library=dict(net.line.std_type))


def heavy(net):
    net.load["p_mw"] = 0.065


def solved(net, scenario=None):
    if scenario:
        scenario(net)
    pp.runpp(net, numba=False)
    return net


def test_weighted_ranges_equal_those_of_repeated_values():
    rng = np.random.default_rng(0)
    values, counts = rng.normal(size=(5, 12)), rng.multinomial(89, rng.dirichlet(np.ones(12))) + 1
    found = weighted_range([pd.Series(column) for column in values.T], counts / counts.sum())
    repeated = values.repeat(counts, axis=1)
    bounds = np.quantile(repeated, [0.05, 0.95, 0, 1], axis=1, method="inverted_cdf")
    np.testing.assert_allclose(found.T, [repeated.mean(1), *bounds])


def test_a_range_holds_nine_tenths_of_the_samples():
    truth = street(20)
    result = estimate(hidden(truth), impid.simulate_measurements(truth, snapshots=40, voltage_std=1e-3), length_std=0.1)
    found = planning.run_study(result, ohms)
    samples = result.samples.r_ohm
    assert 0.86 < ((samples >= found.low) & (samples <= found.high)).mean(axis=None) < 0.95


def test_a_study_may_return_numbers_in_any_form(result):
    nets, line = solution_nets(data_of(result), 8), (result.type_probabilities["service 16"] - 0.5).abs().idxmin()
    thin = nets.weights @ [net.line.std_type[line] == "service 16" for net in nets]
    found = planning.run_study(result, lambda net: net.line.std_type[line] == "service 16", n=8)
    assert 0 < thin < 1
    assert found["mean"].item() == pytest.approx(thin)
    table = planning.run_study(result, lambda net: net.line[["length_km", "max_i_ka"]], n=2)
    assert table.loc[(2, "length_km"), "mean"] == pytest.approx(nets[0].line.length_km[2])
    partial = planning.run_study(result, lambda net: {"always": 1, ohms(net).sum(): 1}, n=8)
    assert list(partial["max"].dropna().index) == ["always"]
    for study in (lambda net: None, lambda net: net.line.std_type, lambda net: net):
        with pytest.raises(impid.ImpidError, match="must return numbers"):
            planning.run_study(result, study, n=1)


def test_voltage_range_is_that_of_plain_power_flows(result):
    nets = solution_nets(data_of(result), 4)
    voltages = pd.DataFrame([solved(net, heavy).res_bus.vm_pu for net in nets])
    found = planning.voltage_range(result, scenario=heavy, n=4)
    np.testing.assert_allclose(
        found[["mean", "min", "max"]].T, [nets.weights @ voltages, voltages.min(), voltages.max()]
    )
    assert (found.high - found.low).max() > 1e-3


def test_asymmetric_loads_are_solved_by_phase(result):
    def charger(net):
        net.load["type"] = "HH"  # runpp_3ph would leave such loads out
        pp.create_asymmetric_load(net, 11, p_b_mw=0.007)
        pp.create_line(net, 1, pp.create_bus(net, 0.4, in_service=False), 0.01, "main 95")

    net = solution_nets(data_of(result), 1)[0]
    pp.create_asymmetric_load(net, 11, p_b_mw=0.007)
    pp.runpp_3ph(net, numba=False)
    found = planning.voltage_range(result, scenario=charger, n=1)["mean"].unstack().dropna()
    np.testing.assert_allclose(found, net.res_bus_3ph.loc[found.index, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]], atol=1e-8)


def test_overload_follows_the_candidate_types(result):
    found = planning.overload_probability(result, scenario=heavy, n=3)
    amperes = solved(result.best_net(), heavy).res_line.i_ka
    too_thin = amperes.to_numpy()[:, None] > [TYPES[name][4] for name in result.type_probabilities]
    np.testing.assert_allclose(found.probability, (result.type_probabilities * too_thin).sum(axis=1), atol=1e-9)
    np.testing.assert_allclose(found.unrated, 1 - result.type_probabilities.sum(axis=1), atol=1e-6)
    assert found.probability.between(0.1, 0.9).any()

    def reinforced(net):
        heavy(net)
        pp.change_std_type(net, 1, "main 240")

    line = planning.overload_probability(result, scenario=reinforced, n=3).loc[1]
    assert found.probability[1] > 0 == line.probability
    assert line.loading_high == pytest.approx(100 * line.i_ka / 0.36, rel=0.02)


def capacity_by_root_finding(net, bus, sign, low=0.9, high=1.1, most=0.2):
    net = copy.deepcopy(net)
    unit = pp.create_load(net, bus, 0.0)

    def excess(mw):
        net.load.loc[unit, "p_mw"] = sign * mw
        vm = solved(net).res_bus.vm_pu
        loading = pd.concat([net.res_line.loading_percent, net.res_trafo.loading_percent])
        return max(low - vm.min(), vm.max() - high, loading.max() / 100 - 1)

    return brentq(excess, 0, most, rtol=1e-4)


@pytest.mark.parametrize(("kind", "limits", "limit"), [("pv", (0.9, 1.02), "bus 11"), ("ev", (0.8, 1.1), "line 6")])
def test_hosting_capacity_is_where_the_first_limit_is_reached(kind, limits, limit):
    result = estimate(hidden(street(4)), impid.simulate_measurements(street(4), snapshots=10))
    found = planning.hosting_capacity(result, kind, vm_limits_pu=limits, n=1)
    assert list(found.index) == [2, 5, 8, 11]
    expected = capacity_by_root_finding(solution_nets(data_of(result), 1)[0], 11, {"pv": -1, "ev": 1}[kind], *limits)
    assert (found["mean"][11], found.limit[11]) == (pytest.approx(expected, rel=2e-3), limit)


def test_each_net_gets_its_own_capacity(result):
    found = planning.hosting_capacity(result, buses=[8], vm_limits_pu=(0.9, 1.02), n=3).loc[8]
    expected = [capacity_by_root_finding(net, 8, -1, high=1.02) for net in solution_nets(data_of(result), 3)]
    assert [found["min"], found["max"]] == pytest.approx([min(expected), max(expected)], rel=2e-3)


def test_hosting_capacity_sees_transformers_and_switches(town):
    def light(net):
        net.load["scaling"] = 0.5
        net.line["max_i_ka"] = 1.0

    found = planning.hosting_capacity(town, "ev", buses=[16, 42, 0], scenario=light, n=1)
    net = solved(solution_nets(data_of(town), 1)[0], light)
    assert found["mean"][42] == pytest.approx(capacity_by_root_finding(net, 42, 1, most=0.09), rel=2e-3)
    assert found["mean"][0] == np.inf


@pytest.mark.filterwarnings("ignore:invalid value")  # from runpp_3ph, at the bus without supply
def test_a_violation_leaves_no_capacity_on_its_own_island_only():
    truth = make_net([(0, 1, 100, "main 95"), (2, 3, 100, "main 95"), (4, 5, 10, "main 95")], [1, 3])
    pp.create_ext_grid(truth, 2, s_sc_max_mva=1e6, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    result = estimate(truth, impid.simulate_measurements(truth, snapshots=20))

    def overloaded(net):
        net.load["p_mw"] = [0.2, 0.0]

    found = planning.hosting_capacity(result, "ev", buses=[1, 3, 5], scenario=overloaded, n=1)
    assert (found["mean"][1], found.limit[1]) == (0, "line 0")
    assert found["mean"][3] == pytest.approx(3**0.5 * 0.4 * 0.21 * (1 - 0.21 * 0.032 * 3**0.5 / 0.4), rel=2e-3)
    assert np.isnan(found["mean"][5])

    one_phase = planning.hosting_capacity(result, "ev", buses=[3, 5], phase="b", n=1)["mean"]
    assert np.isnan(one_phase[5])
    net = solution_nets(data_of(result), 1)[0]
    pp.create_asymmetric_load(net, 3, p_b_mw=one_phase[3])
    pp.runpp_3ph(net, numba=False)
    assert net.res_line_3ph.loading_percent[1] == pytest.approx(100, abs=0.2)


@pytest.mark.parametrize(
    ("study", "options", "code"),
    [
        (planning.hosting_capacity, {"kind": "wind"}, "bad_option"),
        (planning.hosting_capacity, {"vm_limits_pu": (207, 253)}, "bad_option"),
        (planning.hosting_capacity, {"buses": [99]}, "unknown_bus"),
        (planning.voltage_range, {"scenario": lambda net: net.load.drop(net.load.index, inplace=True)}, "no_load"),
        (planning.voltage_range, {"scenario": lambda net: pp.create_load(net, 11, 30.0)}, "no_convergence"),
        (planning.voltage_range, {"scenario": {"p_mw": 0.004}}, "bad_option"),
        (planning.worth_inspecting, {"n": 0}, "bad_option"),
    ],
)
def test_unusable_requests_are_refused(result, study, options, code):
    with pytest.raises(impid.ImpidError) as error:
        study(result, **options)
    assert codes(error.value) == {code}


def test_inspection_finds_the_lines_that_others_follow():
    """Lines 0 to 4 share one type, and so do 5 and 6. Each is a coin toss, with a doubt of 1/2, as are 13 others."""
    types = np.random.default_rng(0).integers(0, 2, (2000, 20))
    types[:, 1:5], types[:, 6] = types[:, :1], 1 - types[:, 5]
    picks = choose(lambda _: (np.arange(20), types, None), 1, 3)
    assert picks.index[0] < 5 <= picks.index[1] <= 6 < picks.index[2]
    expected = np.array([[1, 4, 15], [1, 1, 13], [1, 0, 12]]) / 20
    np.testing.assert_allclose(picks, expected, atol=0.005)

    ohm = (types * np.where(np.arange(20) == 6, 10.0, 1.0))[:, :, None]
    assert choose(lambda _: (np.arange(20), types, ohm), 1, 1).index[0] == 5


@pytest.mark.parametrize(("seed", "stickiness"), [(0, 1), (1, 1), (2, 10), (3, 25)])
def test_inspection_is_not_fooled_by_sampling_noise(seed, stickiness):
    types = np.random.default_rng(seed).choice(4, (600 // stickiness, 150), p=[0.6, 0.3, 0.08, 0.02])
    picks = choose(lambda _: (np.arange(150), types.repeat(stickiness, axis=0), None), 1, 4)
    assert (picks.others == 0).all()
    assert picks.remaining.iloc[-1] > 0.95


def test_inspection_names_lines_in_doubt_and_stops_when_none_is(result, town):
    picks = planning.worth_inspecting(result, 3)
    assert len(picks) == 3 and (result.lines.status[picks.index] == "ambiguous").all()
    assert picks.remaining.is_monotonic_decreasing
    assert planning.worth_inspecting(town).empty


def as_from_gis(truth):
    net = hidden(truth)
    net.line["max_i_ka"] = np.nan
    return net


def test_lines_without_an_estimate_are_named_once_they_carry_power():
    truth = street(3)
    stub = pp.create_line(truth, 4, end := pp.create_bus(truth, 0.4), 0.3, "service 16")
    result = estimate(as_from_gis(truth), impid.simulate_measurements(truth, snapshots=20))

    def new_house(net):
        pp.create_load(net, end, 0.005)

    def known(net):
        pp.change_std_type(net, stub, "service 16")

    for study in (planning.voltage_range, planning.overload_probability):
        with pytest.warns(impid.ImpidWarning, match=f"not_estimated.*line {stub},"):
            study(result, scenario=new_house, n=1)
    with pytest.warns(impid.ImpidWarning, match="not_estimated"):
        planning.run_study(result, lambda net: solved(net, new_house).res_bus.vm_pu, n=1)
    with pytest.warns(impid.ImpidWarning) as caught:
        planning.hosting_capacity(result, "ev", buses=[end], n=1)
    assert [str(each.message).split()[0] for each in caught] == ["[not_estimated]", "[unrated]"]
    with warnings.catch_warnings(action="error", category=impid.ImpidWarning):
        planning.voltage_range(result, n=1)
        found = planning.hosting_capacity(result, "ev", buses=[end], scenario=known, n=1)
    assert found["mean"][end] == pytest.approx(capacity_by_root_finding(truth, end, 1, most=0.04), rel=2e-3)


def test_a_cable_outside_the_library_is_not_taken_to_carry_any_current():
    truth = street(4)
    truth.line.loc[3, ["r_ohm_per_km", "max_i_ka"]] = 4.6, TYPES["service 16"][4]
    result = estimate(as_from_gis(truth), impid.simulate_measurements(truth, snapshots=40))
    with pytest.warns(impid.ImpidWarning, match="unrated.*line 3 "):
        found = planning.hosting_capacity(result, buses=[5], n=1)
    assert found["mean"][5] == pytest.approx(capacity_by_root_finding(truth, 5, -1), rel=5e-3)


def test_hosting_capacity_at_a_bus_that_the_scenario_adds(town):
    def extended(net):
        net.load["scaling"] = 0.2
        pp.create_line(net, 24, pp.create_bus(net, 0.4, index=99), 0.2, "NAYY 4x50 SE")

    found = planning.hosting_capacity(town, "ev", buses=99, scenario=extended, n=1)
    expected = capacity_by_root_finding(solved(town.best_net(), extended), 99, 1, most=0.1)
    assert found["mean"][99] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("known_from", ["types", "readings"])
def test_studies_by_phase_use_the_zero_sequence_that_is_known(known_from):
    def charger(net):
        pp.create_asymmetric_load(net, 11, p_a_mw=0.011)

    truth = street(4)
    truth.line["r0_ohm_per_km"] = 2.5 * truth.line.r_ohm_per_km
    net = copy.deepcopy(truth)
    net.line = net.line.drop(columns=["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"])
    for fields in net.std_types["line"].values():
        fields["r0_ohm_per_km"] = 2.5 * fields["r_ohm_per_km"] if known_from == "types" else np.nan
    meas = impid.simulate_measurements(truth, snapshots=60, unbalanced=known_from == "readings")
    result = estimate(net, meas, library=dict(net.line.std_type))
    with warnings.catch_warnings(action="error", category=impid.ImpidWarning):
        found = planning.voltage_range(result, scenario=charger, n=2)
    charger(truth)
    pp.runpp_3ph(truth, numba=False)
    assert found["mean"][11, "a"] == pytest.approx(truth.res_bus_3ph.vm_a_pu[11], abs=5e-4)


def test_zbus_flow_equals_runpp_with_loops_taps_and_dead_parts():
    rng, net = np.random.default_rng(0), pn.create_cigre_network_lv()
    net.sn_mva = 10.0
    net.trafo["vn_lv_kv"] *= rng.uniform(0.97, 1.05, 3)
    net.trafo["parallel"], net.line["df"] = [1, 2, 1], rng.uniform(0.6, 1, len(net.line))
    pp.create_line(net, 12, 16, 0.1, "UG3", index=90)
    pp.create_line(net, 12, 17, 0.1, "UG3", index=70, in_service=False)
    pp.create_switch(net, 11, pp.create_line(net, 11, 12, 0.05, "UG3", parallel=2), "l", closed=False)
    pp.create_line(net, 5, pp.create_bus(net, 0.4, index=77, in_service=False), 0.05, "UG3")
    buses, s_mva = rng.choice(net.load.bus, 3), rng.uniform(-0.04, 0.02, 3) + 0.005j
    wanted = np.arange(len(net.bus) + len(net.line) + len(net.trafo))
    found = zbus.Solved.of(solved(net)).values(net.bus.index.get_indexer(buses), s_mva, wanted)
    unit = pp.create_load(net, 0, 0.0)
    for values, bus, s in zip(found, buses, s_mva, strict=True):
        net.load.loc[unit, ["bus", "p_mw", "q_mvar"]] = bus, s.real, s.imag
        expected = np.r_[solved(net).res_bus.vm_pu, net.res_line.loading_percent, net.res_trafo.loading_percent]
        np.testing.assert_allclose(values, np.nan_to_num(expected), rtol=1e-4, atol=1e-5)


def test_pandapower_overrules_a_search_that_it_does_not_confirm(result, monkeypatch):
    calls, by_pandapower, values = [], search.Search._by_pandapower, zbus.Solved.values
    monkeypatch.setattr(search.Search, "_by_pandapower", lambda *a: calls.append(len(a[1])) or by_pandapower(*a))
    expected = planning.hosting_capacity(result, n=1).capacity_mw
    assert calls == [search.CONFIRMED]
    monkeypatch.setattr(zbus.Solved, "values", lambda self, buses, s, wanted: values(self, buses, 1.1 * s, wanted))
    np.testing.assert_allclose(planning.hosting_capacity(result, n=1).capacity_mw, expected, rtol=2e-3)


def test_hosting_capacity_beside_a_voltage_dependent_load(result):
    def furnace(net):
        pp.create_load(net, 7, 0.1, const_z_p_percent=100)

    found = planning.hosting_capacity(result, "ev", buses=[11], scenario=furnace, n=1)
    expected = capacity_by_root_finding(solved(solution_nets(data_of(result), 1)[0], furnace), 11, 1)
    assert found.capacity_mw[11] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    "scenario", [lambda net: pp.create_dcline(net, 2, 5, 0.01, 0, 0, 1.0, 1.0), lambda net: pp.create_gen(net, 2, 0.01)]
)
def test_what_runpp_3ph_does_not_model_is_refused(result, scenario):
    with pytest.raises(impid.ImpidError, match=r"does not model the table (dcline|gen)"):
        planning.voltage_range(result, scenario=scenario, three_phase=True, n=1)


def test_a_study_by_phase_says_that_loads_are_constant(result):
    def heaters(net):
        net.load["const_z_p_percent"] = 100.0

    with pytest.warns(impid.ImpidWarning, match="constant_power"):
        planning.voltage_range(result, scenario=heaters, three_phase=True, n=1)


def test_tables_carry_units_and_names_and_studies_show_progress(result, capsys):
    def named(net):
        for element in ("bus", "line", "load"):
            net[element]["name"] = [f"{element[:2]}-{row}" for row in net[element].index]

    options = {"scenario": named, "n": 1, "progress": True}
    row = planning.hosting_capacity(result, buses=[11], **options).loc[11]
    assert row[["name", "customers", "limit", "limit_name"]].tolist() == ["bu-11", "lo-3", "line 6", "li-6"]
    row = planning.voltage_range(result, three_phase=True, **options).loc[8, "b"]
    assert (row["name"], row.vm_pu, row.vm_pu_low) == ("bu-8", row["mean"], row.low)
    assert planning.overload_probability(result, **options).name[2] == "li-2"
    bars = capsys.readouterr().err
    assert all(f"{title}: 1/1" in bars for title in ("Hosting capacity", "Voltages", "Loadings"))


def partly_metered(truth, buses, monitor=False, **options):
    """The same three days of loads, whichever devices read them."""
    meas = impid.simulate_measurements(truth, days=3, voltage_std=3e-4, monitors={("line", 0): "power"}, **options)
    return meas[np.where(meas.line.isna(), meas.bus.isin(buses), monitor)]


def squared_ranges(result, truth):
    buses, loop = result.buses.loc[truth.load.bus], "_loop" * ("r_loop_ohm" in result.buses)
    return sum(((buses[f"{part}{loop}_ohm_high"] - buses[f"{part}{loop}_ohm_low"]) ** 2).sum() for part in "rx")


@pytest.mark.parametrize("unbalanced", [False, True])
def test_the_recommended_meter_narrows_the_ranges_most(unbalanced):
    truth, buses = street(10, seed=4), [0, 2, 8, 11, 20]

    def estimated(*more):
        return estimate(hidden(truth), partly_metered(truth, [*buses, *more], unbalanced=unbalanced))

    today = estimated()
    advice = planning.worth_metering(today, partly_metered(truth, buses, unbalanced=unbalanced), 10)
    meters = advice[advice.device == "meter"].set_index("bus").alone
    assert set(meters.index) == set(truth.load.bus) - set(buses) and "station voltage" not in set(advice.device)
    assert advice.gain[0] == advice.alone.max() and advice.remaining.is_monotonic_decreasing
    best, worst = (
        1 - squared_ranges(estimated(bus), truth) / squared_ranges(today, truth)
        for bus in (meters.idxmax(), meters.idxmin())
    )
    assert best > worst + 0.3 and best == pytest.approx(meters.max(), abs=0.25)


def test_the_stations_voltage_and_a_monitor_are_advised_only_where_they_lack():
    truth, buses = street(12, seed=1), [5, 14, 23, 35]

    def advised(meas):
        result = estimate(hidden(truth), meas)
        return squared_ranges(result, truth), planning.worth_metering(result, meas, 10).set_index("device")

    today, advice = advised(partly_metered(truth, buses))
    assert (advice.bus["station voltage"], advice.line["monitor"]) == (0, 0)
    equipped, later = advised(partly_metered(truth, [0, *buses], monitor=True))
    assert set(later.index) == {"meter"} and equipped < today * (1 - advice.alone["station voltage"] / 2)


def test_a_fully_metered_feeder_needs_no_device(result):
    meas = impid.simulate_measurements(street(4), snapshots=40, voltage_std=6e-4)
    advice = planning.worth_metering(result, meas)
    assert advice.empty and {"device", "name", "remaining"} <= set(advice)
    for readings, n, code in ((meas, 0, "bad_option"), (meas[meas.bus == 0], 1, "no_readings")):
        with pytest.raises(impid.ImpidError) as error:
            planning.worth_metering(result, readings, n)
        assert code in codes(error.value)


def test_the_check_names_unmetered_customers_and_the_flows_in_use():
    truth, monitors = street(6), {("line", 0): "power", ("line", 4): "current", ("line", 6): "power"}
    meas = impid.simulate_measurements(truth, days=2, metered=[2, 8, 11, 17], monitors=monitors)
    meas.loc[meas.line == 0, ["p_mw", "q_mvar"]] *= -1
    meas.loc[meas.line == 6, ["p_mw", "q_mvar"]] *= 1000
    check = impid.check_identifiability(truth, meas)
    assert check.meters.query("role == 'customer' and power == ''").bus.tolist() == [5, 14]
    assert check.meters.query("role == 'monitor'").power.tolist() == ["P and Q", "current", ""]
    assert {"monitor_reversed", "flow_unused"} <= codes(check) and "2 of 6 customers" in repr(check)
