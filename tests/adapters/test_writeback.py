"""What ran on the input runs on every net that a result writes."""

import copy

import numpy as np
import pandapower as pp
import pandapower.shortcircuit as sc
import pytest
from nets import estimate, street

import pandapower_impid as impid

THIN, MIDDLE, THICK = LIBRARY = ["NAYY 4x50 SE", "NAYY 4x120 SE", "NAYY 4x150 SE"]
OWN = ["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "endtemp_degree"]
CONFIRMED, AS_ANOTHER_LINE, AS_NO_OTHER, OUTSIDE = [0, 1], 2, 3, 4


def with_own_values(types):
    """Built-in types, which state no zero sequence and no end temperature, so the lines do."""
    net = pp.create_empty_network()
    pp.create_buses(net, 6, 0.4)
    grid = {f"{name}_{case}": v for case in ("min", "max") for name, v in (("rx", 0.1), ("x0x", 1), ("r0x0", 0.1))}
    pp.create_ext_grid(net, 0, s_sc_max_mva=10, s_sc_min_mva=8, **grid)
    pp.create_lines(net, [0, 1, 1, 1, 1], [1, 2, 3, 4, 5], 0.12, types)
    pp.create_loads(net, [1, 2, 3, 4, 5], 0.004, 0.001)
    line, thin = net.line, net.line.std_type == THIN
    line["r0_ohm_per_km"] = np.where(thin, 3.0, 2.5) * line.r_ohm_per_km
    line["x0_ohm_per_km"], line["c0_nf_per_km"] = 2 * line.x_ohm_per_km, 0.5 * line.c_nf_per_km
    line["endtemp_degree"] = np.where(thin, 160.0, 140.0)
    return net


TRUTH = with_own_values([THICK, THIN, THIN, MIDDLE, THIN])
TRUTH.line.loc[OUTSIDE, ["r_ohm_per_km", "r0_ohm_per_km"]] = 1.9, 5.7
RECORDED = with_own_values([THICK, THIN, THICK, THICK, THIN])


@pytest.fixture(scope="module")
def balanced():
    return estimate(RECORDED, impid.simulate_measurements(TRUTH, snapshots=40), library=LIBRARY)


@pytest.fixture(scope="module")
def warm_by_phase():
    meas = impid.simulate_measurements(TRUTH, snapshots=40, unbalanced=True)
    return estimate(RECORDED, meas, library=LIBRARY, temperature_c=25, length_std=0.02)


def test_confirmed_lines_keep_their_own_values(balanced):
    assert balanced.best_net().line.loc[CONFIRMED].equals(RECORDED.line.loc[CONFIRMED])


def test_corrected_lines_follow_the_nets_own_convention(balanced):
    line = balanced.best_net().line
    assert line.std_type[[AS_ANOTHER_LINE, AS_NO_OTHER, OUTSIDE]].tolist() == [THIN, MIDDLE, None]
    np.testing.assert_allclose(line[OWN].drop(OUTSIDE), TRUTH.line[OWN].drop(OUTSIDE))
    outside = line.loc[OUTSIDE]
    assert outside[OWN].tolist() == pytest.approx([3 * outside.r_ohm_per_km, 2 * outside.x_ohm_per_km, 105, 160])


@pytest.mark.parametrize("fit", ["balanced", "warm_by_phase"])
def test_each_written_net_runs_what_the_input_ran(fit, request):
    result = request.getfixturevalue(fit)
    for net in (result.best_net(), result.calibrated_net(), result.solution_nets(1)[0]):
        assert net.line.dtypes[RECORDED.line.columns].equals(RECORDED.line.dtypes)
        pp.runpp_3ph(net, numba=False)
        sc.calc_sc(net, fault="1ph", case="min")
        assert net.res_bus_3ph.vm_a_pu.notna().all() and (net.res_bus_sc.ikss_ka > 0).all()


def test_short_circuit_currents_are_those_of_the_true_net(balanced):
    nets = balanced.best_net(), copy.deepcopy(TRUTH)
    for net in nets:
        sc.calc_sc(net, fault="1ph", case="min")
    np.testing.assert_allclose(*(net.res_bus_sc.ikss_ka.drop(TRUTH.line.to_bus[OUTSIDE]) for net in nets), rtol=1e-6)


def test_a_line_that_loses_its_types_name_keeps_its_zero_sequence():
    truth = street(3)
    net = copy.deepcopy(truth)
    net.line = net.line.drop(columns=OWN[:3]).assign(length_km=1.04 * net.line.length_km)
    written = estimate(net, impid.simulate_measurements(truth, snapshots=40), length_std=0.05).calibrated_net()
    assert written.line.std_type.isna().all()
    np.testing.assert_allclose(written.line.r0_ohm_per_km, truth.line.r0_ohm_per_km / 1.04, rtol=0.01)
    pp.runpp_3ph(written, numba=False)
