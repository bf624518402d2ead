"""Nets as operators have them. The readings come from pandapower's power flow."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from nets import codes, estimate, hidden, make_net, model_of, ohms, pandapower_readings, street

import pandapower_impid as impid
from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study


def identify(truth, **options):
    return estimate(hidden(truth), pandapower_readings(truth), **options)


def assert_right(result, truth, except_for=()):
    lines = result.lines.drop(list(except_for))
    assert lines.std_type.tolist() == truth.line.std_type[lines.index].tolist()
    assert lines.r_ohm.to_numpy() == pytest.approx(ohms(truth)[lines.index], rel=5e-3)


def why(result, line):
    return tuple(result.lines.loc[line, ["status", "reason"]])


def two_stations():
    """Two streets, each behind its own transformer."""
    net = pp.toolbox.merge_nets(street(4), street(4, seed=1), validate=False, net2_reindex_log_level=None)
    roots = net.ext_grid.bus.tolist()
    net.ext_grid.drop(net.ext_grid.index, inplace=True)
    pp.create_ext_grid(net, grid := pp.create_bus(net, 20.0))
    for root in roots:
        pp.create_transformer_from_parameters(net, grid, root, 0.25, 20, 0.4, 1.2, 4, 0.5, 0.2)
    return net, roots


def test_switches_stubs_dead_elements_and_every_kind_of_consumer():
    net = street(6, c_nf_per_km=500.0)
    fused, behind_ohms, dead_end, off, cut_off = pp.create_buses(net, 5, 0.4)
    pp.create_switch(net, 4, fused, "b")
    pp.create_switch(net, 8, behind_ohms, "b", z_ohm=0.01)
    beyond_switch = pp.create_line(net, fused, house := pp.create_bus(net, 0.4), 0.02, "service 16")
    stub = pp.create_line(net, 7, dead_end, 0.3, "main 95")
    tie = pp.create_line(net, 2, 14, 0.2, "main 95")
    pp.create_switch(net, 14, tie, "l", closed=False)
    spare = pp.create_line(net, 1, 13, 0.1, "main 95", in_service=False)
    to_off, island = pp.create_line(net, 10, off, 0.05, "main 95"), pp.create_line(net, off, cut_off, 0.05, "main 95")
    net.bus.loc[off, "in_service"] = False
    pp.create_loads(net, [0, 7, house, behind_ohms], 0.004)
    pp.create_sgen(net, 5, 0.008)
    pp.create_storage(net, 10, -0.002, 0.01)
    net.line.loc[2, "parallel"] = 2
    net.line.loc[1, ["from_bus", "to_bus"]] = net.line.loc[1, ["to_bus", "from_bus"]].to_numpy()

    result = identify(net)
    assert_right(result, net, [stub, tie, spare, to_off, island])
    assert result.lines.status[beyond_switch] == "identified"
    assert [why(result, line) for line in (stub, tie, to_off)] == [("unobserved", "no flow")] * 3
    assert [why(result, spare), why(result, island)] == [("skipped", "out of service"), ("skipped", "not supplied")]
    assert not result.findings
    pp.runpp(best := result.best_net())
    pp.runpp(net)
    assert best.res_bus.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu, abs=1e-6, nan_ok=True)


def test_gappy_shuffled_indexes_missing_columns_and_na():
    truth, rng = street(5), np.random.default_rng(0)
    pp.toolbox.reindex_buses(truth, dict(zip(truth.bus.index, 100 + 7 * rng.permutation(len(truth.bus)), strict=True)))
    truth.line.index = 1000 - 13 * rng.permutation(len(truth.line))
    meas, net = pandapower_readings(truth), hidden(truth)
    net.line = net.line.drop(columns=["name", "geo", "g_us_per_km", "parallel", "in_service", "df"])
    net.line["std_type"] = net.line["type"] = pd.array([pd.NA] * len(net.line), "string")
    net.line["r_ohm_per_km"] = pd.array([pd.NA] * len(net.line), "Float64")
    net.load = net.load.drop(columns="name")
    result = estimate(net, meas)
    assert result.lines.index.equals(net.line.index)
    assert_right(result, truth)
    assert result.best_net().line.r_ohm_per_km.tolist() == truth.line.r_ohm_per_km.tolist()
    errors = result.validate(meas, n=1, max_snapshots=3)
    assert errors.rmse_pu[errors.net == "best"].max() < 1e-7


def test_parallel_rows_are_one_type_and_never_called_identified():
    net = street(4)
    second = pp.create_line(net, 1, 4, 1.5 * net.line.length_km[2], net.line.std_type[2])
    result = identify(net)
    assert_right(result, net)
    assert why(result, 2) == why(result, second) == ("ambiguous", "parallel rows")
    assert "parallel_rows" in codes(result)

    pp.change_std_type(net, second, "main 95")
    recorded = estimate(net, pandapower_readings(net))
    assert why(recorded, 2) == why(recorded, second) == ("skipped", "mesh")


def test_a_second_source_is_a_loop_through_the_grid():
    net, roots = two_stations()
    pp.create_line(net, 1, net.line.to_bus[net.line.from_bus == roots[1]].iloc[0], 0.1, "main 95")
    result = identify(net)
    assert (result.lines.reason == "mesh").sum() == 3
    assert_right(result, net, result.lines.index[result.lines.status.isin(["skipped", "unobserved"])])
    assert (result.lines.status == "identified").sum() >= 10


def test_an_unmetered_load_costs_only_the_lines_near_it():
    net = street(10)
    meas = pandapower_readings(net, 25)
    result = estimate(hidden(net), meas[meas.bus != 14])
    assert [finding.buses for finding in result.findings if finding.code == "unmetered_load"] == [(14,)]
    assert_right(result, net, net.line.index[net.line.to_bus == 14])


def test_one_failing_feeder_does_not_sink_the_other():
    truth, roots = two_stations()
    meas, net = pandapower_readings(truth), hidden(truth)
    net.line.loc[1, "length_km"] = 0.0
    result = estimate(net, meas)
    first = net.line.index[:7]
    assert {why(result, line) for line in first} == {("skipped", "bad length")}
    assert [(finding.code, finding.lines) for finding in result.findings] == [("bad_length", (1,))]
    assert_right(result, truth, first)
    assert result.feeders.identified.to_dict() == {roots[0]: 0, roots[1]: 7}


def test_meters_on_one_bus_add_up_and_an_exchanged_meter_leaves_no_gap():
    net = street(5)
    meas = pandapower_readings(net, 20).assign(meter=lambda table: "m" + table.bus.astype(str))
    meas.loc[(meas.bus == 8) & (meas.time >= 9), "meter"] = "successor"
    meas.loc[meas.bus == 5, ["p_mw", "q_mvar"]] /= 2
    meas = pd.concat([meas, meas[meas.bus == 5].assign(meter="flat")])
    places = meas.drop_duplicates("meter").set_index("meter").bus
    result = estimate(hidden(net), impid.read_measurements(meas.drop(columns="bus"), meters=places))
    assert_right(result, net)
    assert (result.lines.status == "identified").all()


@pytest.mark.parametrize(
    "make", [pn.create_cigre_network_mv, pn.create_kerber_landnetz_kabel_1, pn.create_dickert_lv_network]
)
def test_bundled_nets_with_the_default_library(make):
    truth = make()
    net = copy.deepcopy(truth)
    net.line["std_type"] = None
    result = estimate(net, pandapower_readings(truth, 15))
    lines = result.lines[result.lines.status != "unobserved"]
    assert lines.r_ohm.to_numpy() == pytest.approx(ohms(truth)[lines.index], rel=0.01)
    assert not {finding.code for finding in result.findings if finding.severity != "info"}


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (lambda net: net.ext_grid.drop(0, inplace=True), "no_root"),
        (lambda net: net.bus.drop(2, inplace=True), "bad_net"),
        (lambda net: net.bus.__setitem__("vn_kv", [0.4, 0.4, 0.23]), "bad_net"),
        (lambda net: net.line.__setitem__("parallel", [1, "two"]), "bad_net"),
        (lambda net: net.std_types["line"].clear(), "empty_library"),
    ],
)
def test_an_unusable_net_is_refused_with_its_cause(spoil, code):
    net = make_net([(0, 1, 30, "main 95"), (1, 2, 20, "service 35")], [1, 2])
    meas, net = impid.simulate_measurements(net), hidden(net)
    spoil(net)
    with pytest.raises(impid.ImpidError) as caught:
        estimate(net, meas)
    assert code in codes(caught.value)


def test_many_unmetered_houses_on_one_spur_cost_only_the_spur():
    net = street(8)
    spur = pp.create_line(net, 10, fork := pp.create_bus(net, 0.4), 0.03, "main 95")
    houses = pp.create_buses(net, 9, 0.4)
    pp.create_lines(net, [fork] * 9, houses, 0.02, "service 35")
    pp.create_loads(net, houses, 0.001)
    meas = impid.simulate_measurements(net, days=4, voltage_std=1e-5)
    result = estimate(hidden(net), meas[~meas.bus.isin(houses)], method=impid.Posterior(voltage_std=1e-5))
    assert_right(result, net, net.line.index[spur:])
    assert {finding.code for finding in result.findings if finding.severity != "info"} == {"unmetered_load"}


def test_power_read_at_a_joint_without_a_consumer_is_questioned():
    net = street(5)
    meas = impid.simulate_measurements(net)
    beyond = meas[meas.bus >= 8].groupby("time", as_index=False)[["p_mw", "q_mvar"]].sum()
    findings = impid.check_identifiability(net, pd.concat([meas, beyond.assign(bus=7)])).findings
    assert [finding.buses for finding in findings if finding.code == "no_consumer"] == [(7,)]


def test_a_line_with_neither_an_impedance_nor_an_estimate_gets_a_placeholder_and_a_warning():
    truth = street(4)
    meas, net = impid.simulate_measurements(truth), hidden(truth)
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = np.nan
    result = estimate(net, meas[meas.bus != 0])
    with pytest.warns(impid.ImpidWarning, match="for line 0\\."):
        best = result.best_net()
    pp.runpp(best, numba=False)
    assert best.converged


@pytest.mark.parametrize("length", [0, np.nan])
def test_a_dead_stub_needs_no_length(length):
    truth = street(3)
    net, readings = hidden(truth), pandapower_readings(truth)
    stub = pp.create_line(net, 1, pp.create_bus(net, 0.4), length, "main 95")
    result = estimate(net, readings)
    assert_right(result, truth, [stub])
    assert why(result, stub) == ("unobserved", "no flow")
    with pytest.warns(impid.ImpidWarning, match="no length"):
        pp.runpp(result.best_net(), numba=False)


def test_a_customer_whose_service_is_missing_is_named():
    net = street(3)
    readings, bus = pandapower_readings(net), net.load.bus.iloc[0]
    net.line = net.line[net.line.to_bus != bus]
    findings = impid.check_identifiability(net, readings).findings
    assert [f.buses for f in findings if f.code == "not_supplied"] == [(bus,)]


@pytest.mark.parametrize("fault", ["load", "vn_kv", "switch"])
def test_broken_tables_are_named(fault):
    net = street(3)
    readings = pandapower_readings(net)
    if fault == "load":
        net.load.loc[0, "bus"] = 99
    elif fault == "vn_kv":
        net.bus["vn_kv"] = net.bus.vn_kv.astype(object).mask(net.bus.index == 2, pd.NA)
    else:
        net.switch = pd.DataFrame({"bus": [1], "element": [0], "closed": [False]})
    with pytest.raises(impid.ImpidError, match=f"bad_net.*{fault}"):
        estimate(net, readings)


@pytest.mark.parametrize("meter", ["7", "roof"])
def test_a_load_that_no_meter_is_named_after_is_unmetered(meter):
    net = street(3)
    readings, bus = pandapower_readings(net), net.load.bus.iloc[0]
    net.load.loc[net.load.bus == bus, "name"] = "007"
    pp.create_load(net, bus, 0.001, name="008")
    pp.create_sgen(net, bus, 0.001, name="roof")
    parts = [readings[readings.bus != bus], readings[readings.bus == bus].drop(columns="bus").assign(meter=meter)]
    findings = impid.check_identifiability(net, parts).findings
    assert [f.buses for f in findings if f.code == "unmetered_load"] == [(bus,)]


def test_a_meter_and_its_successor_may_share_a_snapshot():
    net = street(3)
    readings, bus = pandapower_readings(net), net.load.bus.iloc[0]
    own = readings[readings.bus == bus].reset_index(drop=True)
    shared = own.copy()
    shared.loc[5, ["p_mw", "q_mvar"]] /= 2
    parts = [readings[readings.bus != bus], shared[:6].assign(meter="old"), shared[5:].assign(meter="new")]
    meters = next(Study(net, parts, Assumptions()).parts()).model.meters
    assert meters.p_mw[:, meters.bus == bus].sum(1) == pytest.approx(own.p_mw.to_numpy())


def test_an_impedance_element_has_its_own_zero_sequence():
    net = street(3)
    net.line.loc[0, "from_bus"] = middle = pp.create_bus(net, 0.4)
    meas = impid.simulate_measurements(street(3), snapshots=12, unbalanced=True)
    pp.create_impedance(net, 0, middle, 0.02, 0.06, 0.32, rft0_pu=0.08, xft0_pu=0.2)
    assert model_of(net, meas).feeder.fixed_ohm[0] == pytest.approx([0.01, 0.03, 0.04, 0.1])


@pytest.mark.parametrize(("vn_kv", "f_hz", "said"), [(0.24, 60, ["warning"]), (0.24, 50, ["info"]), (0.23, 50, [])])
def test_a_net_that_may_be_split_phase_is_named_but_not_refused(vn_kv, f_hz, said):
    net = street(3)
    net.bus["vn_kv"], net.f_hz = vn_kv, f_hz
    result = estimate(net, impid.simulate_measurements(net, snapshots=12))
    assert [finding.severity for finding in result.findings if finding.code == "split_phase"] == said
