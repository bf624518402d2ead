"""The tables of a result and the nets that it writes back."""

import copy
import subprocess
import sys

import numpy as np
import pandapower as pp
import pytest
from nets import TYPES, estimate, hidden, ohms, street

import pandapower_impid as impid
from pandapower_impid.core.thinning import thin

TRUTH = street(6, joints=1)
TRUTH.line.loc[0, "parallel"] = 2


@pytest.fixture(scope="module")
def result():
    """Of a net with stale values in every column that depends on the type, and with old results."""
    net = hidden(TRUTH)
    net.std_types["line"]["main 240"]["q_mm2"] = 240
    net.line[["max_i_ka", "c_nf_per_km", "g_us_per_km", "r0_ohm_per_km", "q_mm2"]] = 9.0, 1.0, 1e-3, 9.0, 9
    pp.runpp(net)
    return estimate(net, impid.simulate_measurements(TRUTH, voltage_std=3e-4))


def test_written_nets_have_their_types_values_and_nothing_stale(result):
    for net in (result.best_net(), result.solution_nets()[0]):
        assert net.res_bus.empty and not net.converged
        expected = np.array([TYPES[name] for name in net.line.std_type])
        columns = ["r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "max_i_ka"]
        assert net.line[columns].to_numpy().tolist() == expected.tolist()
        assert not net.line[["c_nf_per_km", "g_us_per_km"]].to_numpy().any()
        assert net.line.q_mm2.notna().equals(net.line.std_type == "main 240")
        assert net.line[["length_km", "parallel"]].equals(TRUTH.line[["length_km", "parallel"]])
        pp.runpp(net)
        assert net.converged


def test_the_calibrated_net_has_the_tables_impedances_and_no_name_that_belies_them(result):
    assert result.lines.r_ohm.to_numpy() == pytest.approx(ohms(result.calibrated_net()), rel=1e-3)
    truth = copy.deepcopy(TRUTH)
    truth.line.loc[3, "r_ohm_per_km"] *= 1.3
    net = estimate(hidden(TRUTH), impid.simulate_measurements(truth, snapshots=20)).calibrated_net()
    named = net.line.dropna(subset="std_type")
    assert 0 < len(named) < len(net.line)
    assert named.r_ohm_per_km.tolist() == [TYPES[name][0] for name in named.std_type]


def test_solution_nets_are_distinct_samples_with_weights(result):
    nets = result.solution_nets(4)
    assert len(nets) == len({tuple(net.line.std_type) for net in nets}) == 4
    assert nets.weights.sum() == pytest.approx(1)
    assert [net.weight for net in nets[1:]] == sorted(nets.weights, reverse=True)[1:]
    # A net has the types of one sample; the sample's resistances also bear the feeder's common factor
    ratio = result.samples.r_ohm / ohms(nets[-1])
    assert np.isclose(result.samples.x_ohm, ohms(nets[-1], "x_ohm_per_km"), rtol=1e-4).all(1).any()
    assert ratio.std(axis=1).min() < 0.01


def test_a_certain_result_has_a_single_solution_net():
    nets = estimate(hidden(TRUTH), impid.simulate_measurements(TRUTH, snapshots=20)).solution_nets()
    assert nets.weights.tolist() == [1.0]


def test_the_tables_agree_with_each_other(result):
    lines, probabilities = result.lines, result.type_probabilities
    assert probabilities.idxmax(axis=1).equals(lines.std_type)
    assert probabilities.max(axis=1).equals(lines.probability)
    assert (lines.status == "identified").equals((lines.probability >= 0.95) & (lines.reason != "prior only"))
    assert result.samples.x_ohm.shape == (1000, len(lines))
    assert repr(result).startswith("Posterior result for 12 lines in 1 feeder")


def test_thinning_covers_clusters_of_very_unequal_size():
    rng = np.random.default_rng(0)
    sizes = np.array([4000, 1500, 300, 60, 20])
    cluster = np.repeat(np.arange(5), sizes)
    rows, weights = thin(10 * np.eye(5)[cluster] + rng.normal(0, 1e-3, (len(cluster), 5)), 5)
    assert cluster[rows].tolist() == [0, 1, 2, 3, 4]
    assert weights == pytest.approx(sizes / sizes.sum())


def test_the_core_needs_neither_pandas_nor_pandapower():
    code = "import sys, pandapower_impid.core.solve, pandapower_impid.core.posterior, pandapower_impid.core.polytope\n"
    code += "print(sorted({'pandas', 'pandapower'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("method", [impid.Posterior(use_records=False), impid.Polytope()])
def test_the_audit_does_not_hold_a_twin_against_a_record(method):
    net = street(5)
    for name, fields in list(net.std_types["line"].items()):
        pp.create_std_type(net, fields | {"r_ohm_per_km": 1.004 * fields["r_ohm_per_km"]}, f"{name} twin")
    meas = impid.simulate_measurements(net)
    pp.change_std_type(net, 2, "main 95")
    assert estimate(net, meas, method=method, length_std=0.01).audit().index.tolist() == [2]


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda: impid.planning.voltage_range(TRUTH), "not a pandapowerNet"),
        (lambda: impid.plotting.plot_map(TRUTH), "not a pandapowerNet"),
        (lambda: impid.simulate_measurements(TRUTH, days=7.0), "whole numbers"),
        (lambda: impid.simulate_measurements(TRUTH, snapshots=0), "snapshots must lie"),
        (lambda: impid.rank_topologies({"a": TRUTH}, None, temperature=30), "temperature_c"),
    ],
)
def test_a_newcomers_slip_is_named(slip, cause):
    with pytest.raises(impid.ImpidError, match=cause):
        slip()


def without_names(net, factor=1.0):
    net = copy.deepcopy(net)
    net.line["std_type"], net.line["r_ohm_per_km"] = None, factor * net.line.r_ohm_per_km
    return net


@pytest.mark.parametrize(("factor", "wrong"), [(1.0, 0.32), (0.93, 0.32), (1.0, 0.5), (1.0, 0.04)])
def test_a_record_without_a_type_name_is_audited_by_its_resistance(factor, wrong):
    """Whether or not the wrong value is that of a type, and though all records are a few per cent off."""
    net = without_names(street(5), factor)
    net.line.loc[2, "r_ohm_per_km"] = wrong
    meas = impid.simulate_measurements(street(5), voltage_std=1e-4)
    audit = estimate(net, meas, length_std=0.0 if factor < 1 else 0.05).audit()
    assert audit.index.tolist() == [2]
    assert audit.recorded_r_ohm[2] == pytest.approx(ohms(net)[2])
    assert audit.std_type[2] == "main 240"


def test_a_right_record_is_not_doubted_for_being_outside_the_library():
    meas = impid.simulate_measurements(street(8), snapshots=60, voltage_std=2e-3)
    result = estimate(without_names(street(8)), meas, library=["main 240", "service 16"], length_std=0.05)
    assert result.audit().empty


def test_a_placeholder_is_no_record(result):
    assert result.lines.record_probability.isna().all() and result.audit().empty
