"""Unbalanced feeders. The readings come from `runpp_3ph` or from the simulator."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import codes, estimate, hidden, ohms, street

import pandapower_impid as impid

NET = street(7, joints=1, c_nf_per_km=300.0)
THREE_PHASE = [2, 11]


def with_asymmetric_loads(net):
    net = copy.deepcopy(net)
    for bus in net.load.bus:
        pp.create_asymmetric_load(net, bus)
    net.load.drop(net.load.index, inplace=True)
    return net


@pytest.fixture(scope="module")
def behind_a_transformer():
    """The net, and readings of single-phase and three-phase customers under a root whose phases differ."""
    net, rng = with_asymmetric_loads(NET), np.random.default_rng(0)
    net.sn_mva = 0.01
    net.ext_grid.loc[0, ["bus", "s_sc_max_mva"]] = pp.create_bus(net, 20.0), 500.0
    zero = {"vk0_percent": 4, "vkr0_percent": 1.2, "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}
    pp.create_transformer_from_parameters(
        net, net.ext_grid.bus[0], 0, 0.16, 20, 0.4, 1.2, 4, 0, 0, 150, vector_group="Dyn", **zero
    )
    loads = net.asymmetric_load
    used = np.eye(3, dtype=bool)[np.arange(len(loads)) % 3] | loads.bus.isin(THREE_PHASE).to_numpy()[:, None]
    rows = []
    for time in range(14):
        p = used * rng.uniform(0, 0.004, used.shape)
        q = p * rng.uniform(-0.2, 0.6, used.shape)
        loads[["p_a_mw", "p_b_mw", "p_c_mw"]], loads[["q_a_mvar", "q_b_mvar", "q_c_mvar"]] = p, q
        pp.runpp_3ph(net, tolerance_mva=1e-11, numba=False)
        vm = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
        rows += [(time, 0, f"L{k + 1}", np.nan, np.nan, vm.loc[0].iloc[k]) for k in range(3)]
        rows += [
            (time, loads.bus[j], f"L{k + 1}", p[j, k], q[j, k], vm.loc[loads.bus[j]].iloc[k])
            for j, k in np.argwhere(used)
        ]
    return net, pd.DataFrame(rows, columns=["time", "bus", "phase", "p_mw", "q_mvar", "vm_pu"])


def test_mixed_meters_give_both_sequences_and_a_net_that_runpp_3ph_solves(behind_a_transformer):
    truth, meas = behind_a_transformer
    net = hidden(truth)
    net.line = net.line.drop(columns=["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"])
    result = estimate(net, meas)
    assert result.lines.std_type.tolist() == truth.line.std_type.tolist()
    assert result.lines.r0_ohm.to_numpy() == pytest.approx(ohms(truth, "r0_ohm_per_km"), rel=0.01)
    assert result.samples.r0_ohm.mean().to_numpy() == pytest.approx(result.lines.r0_ohm, rel=0.01)
    assert not result.findings
    best = result.best_net()
    assert best.line.c0_nf_per_km.tolist() == truth.line.c0_nf_per_km.tolist()
    pp.runpp_3ph(best, numba=False)
    assert best.res_bus_3ph.vm_a_pu.to_numpy() == pytest.approx(truth.res_bus_3ph.vm_a_pu, abs=1e-6)


def test_a_meter_with_three_voltages_and_total_power(behind_a_transformer):
    truth, meas = behind_a_transformer
    own = meas.bus == 11
    total = meas[own].groupby(["time", "bus"], as_index=False)[["p_mw", "q_mvar"]].sum()
    meas = pd.concat([meas.assign(p_mw=meas.p_mw.mask(own), q_mvar=meas.q_mvar.mask(own)), total])
    result = estimate(hidden(truth), meas)
    lines, right = result.lines, result.lines.std_type == truth.line.std_type
    assert right[lines.status == "identified"].all()
    assert right.mean() > 0.8
    assert not codes(result)


def test_types_without_zero_sequence_data_get_the_stated_ratio():
    truth = copy.deepcopy(NET)
    truth.line["r0_ohm_per_km"], truth.line["x0_ohm_per_km"] = 3.3 * truth.line.r_ohm_per_km, truth.line.x_ohm_per_km
    net = hidden(truth)
    for fields in net.std_types["line"].values():
        del fields["r0_ohm_per_km"], fields["x0_ohm_per_km"]
    meas = impid.simulate_measurements(truth, days=3, unbalanced=True, voltage_std=1e-4)
    result = estimate(net, meas, zero_sequence_ratio=(3.0, 1.0), zero_sequence_std=0.15)
    assert [finding.code for finding in result.findings] == ["assumed_zero_sequence", "timing"]
    assert (result.lines.std_type == truth.line.std_type).mean() > 0.85
    best = result.best_net().line
    assert best.r0_ohm_per_km.to_numpy() == pytest.approx(3 * best.r_ohm_per_km, rel=0.25)
    # The readings show the trunk's own ratio, and the nets get it
    assert best.r0_ohm_per_km[0] == pytest.approx(truth.line.r0_ohm_per_km[0], rel=0.08)
    assert result.solution_nets(1)[0].line.r0_ohm_per_km[0] != pytest.approx(3 * truth.line.r_ohm_per_km[0])


def test_field_conditions_leave_the_path_impedances_accurate():
    errors = {"gain_std": 2e-3, "voltage_std": 2e-4, "voltage_step_v": 0.1, "power_std": 5e-3, "gaps": 0.02}
    meas = impid.simulate_measurements(NET, days=20, unbalanced=True, averaged=True, spikes=1e-3, **errors)
    result = estimate(hidden(NET), meas, length_std=0.05)
    mains = NET.line.std_type.str.startswith("main")
    found, true = (2 * result.lines.r_ohm + result.lines.r0_ohm), 2 * ohms(NET) + ohms(NET, "r0_ohm_per_km")
    assert found[mains].sum() == pytest.approx(true[mains].sum(), rel=0.02)
    assert (result.lines.std_type == NET.line.std_type).mean() > 0.85
    assert all(finding.severity == "info" for finding in result.findings)


def test_warm_lines_are_written_so_that_runpp_3ph_sees_both_sequences_warm():
    warm = with_asymmetric_loads(NET)
    warm.asymmetric_load["p_a_mw"] = 0.003
    net = hidden(warm)
    warm.line[["r_ohm_per_km", "r0_ohm_per_km"]] *= 1.2
    result = estimate(net, impid.simulate_measurements(warm, snapshots=30, unbalanced=True), temperature_c=70)
    pp.runpp_3ph(warm, numba=False)
    for written in (result.best_net(), result.calibrated_net()):
        pp.runpp_3ph(written, numba=False)
        assert written.res_bus_3ph.vm_b_pu.to_numpy() == pytest.approx(warm.res_bus_3ph.vm_b_pu, abs=2e-5)


@pytest.mark.parametrize("seed", [0, 2, 4, 5])
def test_exact_readings_of_single_phase_customers_give_every_type(seed):
    truth = street(8, seed=seed)
    meas = impid.simulate_measurements(truth, days=4, unbalanced=True, seed=seed)
    assert estimate(hidden(truth), meas, length_std=0.05).lines.std_type.equals(truth.line.std_type)
