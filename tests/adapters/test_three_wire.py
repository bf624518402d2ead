"""Grids without a neutral. The readings come from `runpp_3ph` with delta loads, or from the nodal simulator."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import codes, estimate, hidden, model_of, ohms, street

import pandapower_impid as impid
from pandapower_impid.core.network.powerflow import Circuit

PAIRS = ["ab", "bc", "ca"]


def at_230_volts(net):
    net.bus["vn_kv"] = 0.23
    return net


NET = at_230_volts(street(7, joints=1, c_nf_per_km=300.0))
MEAS = impid.simulate_measurements(NET, days=2, three_wire=True, source_unbalance=0.005, voltage_std=5e-5)
TRUE_PAIR = MEAS[MEAS.bus > 0].groupby("bus").phase.first()


def by_runpp_3ph(net, snapshots):
    """Under a source so weak that the root's three voltages differ. The first customer is on all three pairs."""
    net, rng, rows = copy.deepcopy(net), np.random.default_rng(0), []
    net.sn_mva, net.ext_grid["s_sc_max_mva"] = 0.01, 1.0
    for bus in net.load.bus:
        pp.create_asymmetric_load(net, bus, type="delta")
    net.load["in_service"], loads = False, net.asymmetric_load
    used = np.eye(3, dtype=bool)[np.arange(len(loads)) % 3] | (loads.index == 0)[:, None]
    for time in range(snapshots):
        p = used * rng.uniform(-0.001, 0.004, used.shape)
        q = p * rng.uniform(-0.2, 0.6, used.shape)
        loads[["p_a_mw", "p_b_mw", "p_c_mw"]], loads[["q_a_mvar", "q_b_mvar", "q_c_mvar"]] = p, q
        pp.runpp_3ph(net, tolerance_mva=1e-11, numba=False)
        res = net.res_bus_3ph
        v = {k: res[f"vm_{k}_pu"] * np.exp(1j * np.radians(res[f"va_{k}_degree"])) for k in "abc"}
        vm = [abs(v[first] - v[second]) / 3**0.5 for first, second in PAIRS]
        rows += [(time, 0, PAIRS[k], np.nan, np.nan, vm[k][0]) for k in range(3)]
        rows += [(time, loads.bus[j], PAIRS[k], p[j, k], q[j, k], vm[k][loads.bus[j]]) for j, k in np.argwhere(used)]
    return pd.DataFrame(rows, columns=["time", "bus", "phase", "p_mw", "q_mvar", "vm_pu"])


def assert_right(result, net=NET, rel=0.02):
    assert result.lines.r_ohm.to_numpy() == pytest.approx(ohms(net), rel=rel)


@pytest.mark.parametrize("ring", [False, True])
def test_the_sweep_equals_runpp_3ph_with_delta_loads(ring):
    net = copy.deepcopy(NET)
    if ring:
        pp.create_line(net, 1, 13, 0.1, "service 35")
        net.line = net.line.fillna({"r0_ohm_per_km": 9.0, "x0_ohm_per_km": 2.0, "c0_nf_per_km": 0.0})
    model = model_of(net, by_runpp_3ph(net, 3))
    circuit = Circuit.of(model.feeder, model.feeder.lines.recorded_ohm)
    level = model.vm_pu[:, None, model.meters.node[model.sensors] == 0]
    vm_pu, flows = model.solve(circuit, model.s_mva, level)
    assert np.ptp(level, axis=2).min() > 1e-3
    assert np.abs(vm_pu - model.vm_pu).max() < 1e-7
    linear = np.einsum("map,tap->tm", model.references, level) - model.drops(flows, circuit.chain_ohm)
    assert np.abs(linear - vm_pu).max() < 1e-12


def test_exact_readings_give_the_types_and_nothing_of_the_zero_sequence():
    net, meas = hidden(NET), by_runpp_3ph(NET, 10)
    net.line = net.line.drop(columns=["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"])
    result = estimate(net, meas)
    assert result.lines.std_type.tolist() == NET.line.std_type.tolist() and not result.findings
    assert result.lines.columns.intersection(["r0_ohm", "x0_ohm"]).empty and "ik1_ka" not in result.buses
    assert result.buses.r_loop_ohm[2] == pytest.approx(2 * ohms(NET)[:3].sum(), rel=1e-3)
    assert set(result.best_net().load.type) == {"delta"} and set(net.load.type) == {"wye"}
    errors = result.validate(meas, n=0)
    assert set(errors.phase) == set(PAIRS)
    assert errors.rmse_pu[errors.net == "best"].max() < 1e-6 < 1e-4 < errors.rmse_pu[errors.net == "input"].max()


def test_wrong_and_missing_pairs_are_found():
    wrong, blank = TRUE_PAIR.index[1], TRUE_PAIR.index[3:5]
    other = PAIRS[PAIRS.index(TRUE_PAIR[wrong]) - 1]
    result = estimate(NET, MEAS.assign(phase=MEAS.phase.mask(MEAS.bus == wrong, other).mask(MEAS.bus.isin(blank))))
    assert result.meters[result.meters.bus > 0].phase.tolist() == TRUE_PAIR.tolist()
    assert any(f"{wrong} from {other} to {TRUE_PAIR[wrong]}" in finding.message for finding in result.findings)
    assert_right(result)


def test_no_customer_needs_a_label_if_the_root_has_them():
    result = estimate(hidden(NET), MEAS.assign(phase=MEAS.phase.where(MEAS.bus == 0)))
    assert result.meters[result.meters.bus > 0].phase.tolist() == TRUE_PAIR.tolist()
    assert_right(result)


def test_single_letters_mean_pairs_where_the_volts_show_it():
    lettered = MEAS.assign(phase=MEAS.phase.str[0])
    result = estimate(hidden(NET), lettered.assign(vm_v=230 * MEAS.vm_pu).drop(columns="vm_pu"))
    assert "three_wire" in codes(result) and set(result.meters.phase) == set(PAIRS)
    assert_right(result)
    in_per_unit = impid.check_identifiability(NET, lettered).findings
    assert any(f.severity == "warning" and "against a neutral" in f.message for f in in_per_unit)


def test_a_monitor_and_a_meter_that_measure_the_conductors_count_by_their_totals():
    options = {"three_wire": True, "three_phase": [5], "monitors": {("line", 0): "power"}, "voltage_std": 5e-5}
    meas = impid.simulate_measurements(NET, days=2, **options)
    meas["phase"] = meas.phase.mask(meas.bus == 5, meas.phase.str[0])
    meters = model_of(NET, meas).meters
    assert meters.phase[meters.bus == 5].tolist() == [-1, 0, 1, 2] and meters.phase[meters.feeds >= 0].tolist() == [-1]
    result = estimate(hidden(NET), meas)
    assert not [finding for finding in result.findings if finding.severity != "info"]
    assert_right(result)


def test_a_customer_on_the_neutral_beside_customers_on_pairs_is_named():
    bus = TRUE_PAIR.index[0]
    meas = MEAS.assign(vm_v=230 * MEAS.vm_pu).drop(columns="vm_pu")
    meas.loc[meas.bus == bus, ["phase", "vm_v"]] = "a", 133.0
    with pytest.raises(impid.ImpidError, match=f"bus {bus}: a customer lies between a phase and the neutral"):
        estimate(NET, meas)


def test_feeders_with_and_without_a_neutral_in_one_net(tmp_path):
    other = street(4, seed=1)
    pp.toolbox.reindex_buses(other, {bus: bus + 100 for bus in other.bus.index})
    net = pp.toolbox.merge_nets(NET, other, validate=False, net2_reindex_log_level=None)
    meas = pd.concat([MEAS, impid.simulate_measurements(other, days=2, unbalanced=True, voltage_std=5e-5)])
    estimate(hidden(net), meas, length_std=0.01).save(tmp_path / "both.impid")
    result = impid.load_result(tmp_path / "both.impid")
    assert_right(result, net, rel=0.03)
    assert result.lines.r0_ohm.isna().tolist() == (net.line.from_bus < 100).tolist()
    assert result.buses.r_loop_ohm.notna().all() and result.buses.ik1_ka.isna().tolist() == list(net.bus.index < 100)
    for written in (result.calibrated_net(), *result.solution_nets(2)):
        assert written.load.type.tolist() == np.where(net.load.bus < 100, "delta", "wye").tolist()
        assert (written.line.r0_ohm_per_km / written.line.r_ohm_per_km).between(1.9, 4.5).all()
    errors = result.validate(meas, n=0, max_snapshots=12)
    assert errors.rmse_pu[errors.net == "calibrated"].max() < 2e-4


def test_a_total_flow_does_not_pass_for_balanced_load_of_the_unmetered_customers():
    net = at_230_volts(street(12))
    options = {"metered": 0.6, "monitors": {("line", 0): "power"}, "voltage_step_v": 0.1, "seed": 1}
    result = estimate(hidden(net), impid.simulate_measurements(net, days=5, three_wire=True, **options))
    main = net.line.std_type.str.startswith("main")
    assert (result.lines.r_ohm / ohms(net) - 1)[main].abs().median() < 0.03
    assert "not_in_library" not in codes(result)


def test_a_study_by_phase_is_refused_since_it_would_assume_a_neutral():
    result = estimate(hidden(NET), MEAS)
    with pytest.raises(impid.ImpidError, match="assume a neutral"):
        impid.planning.voltage_range(result, three_phase=True, n=1)
    assert len(impid.planning.voltage_range(result, three_phase=False, n=1)) == len(NET.bus)
