"""The impedance to each bus and its fault currents, against pandapower's short-circuit calculation."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import estimate, hidden, ohms, street
from pandapower.shortcircuit import calc_sc

import pandapower_impid as impid
from pandapower_impid.adapters.topology import find_trees
from pandapower_impid.results.buses import bus_columns, bus_table
from pandapower_impid.results.draws import OHM_COLUMNS
from pandapower_impid.results.supply import Supply
from pandapower_impid.results.thevenin import driving_point

pytestmark = pytest.mark.filterwarnings("ignore:Calculation does not support", "ignore:Downcasting")

C_MIN = 0.95  # calc_sc's voltage factor for a tolerance of 6 %
GRID = {"s_sc_min_mva": 40.0, "rx_min": 0.3, "x0x_min": 1.0, "r0x0_min": 0.1}


def behind_transformers(net, count=1, vector_group="Dyn"):
    """The street, fed through 3 km of medium-voltage cable."""
    grid, station = pp.create_buses(net, 2, 20.0, index=[900, 901])
    net.ext_grid["bus"] = grid
    net.ext_grid[list(GRID)] = list(GRID.values())
    zero = {"r0_ohm_per_km": 1.0, "x0_ohm_per_km": 0.4, "c0_nf_per_km": 0.0}
    pp.create_line_from_parameters(net, grid, station, 3.0, 0.6, 0.13, 0.0, 0.2, **zero)
    for number in range(count):
        pp.create_transformer_from_parameters(
            *(net, station, 0, 0.25 * (1 + number), 20.0, 0.41, 1.3, 4.0, 0.0, 0.0),
            vk0_percent=3.8,
            vkr0_percent=1.2,
            mag0_percent=600,
            mag0_rx=0.2,
            si0_hv_partial=0.9,
            vector_group=vector_group,
            name="Mill Lane",
        )
    return net


def known_buses(net, unknown=()):
    """The table as it is for a result that knows all lines but some."""
    lines = pd.DataFrame({name: ohms(net, f"{name}_per_km") for name in OHM_COLUMNS}).assign(status="identified")
    known, trees = lines.drop(list(unknown)), find_trees(net)
    supply, ohm = Supply(net, trees), np.stack([known[list(OHM_COLUMNS)].to_numpy()] * 2)
    columns = {
        (root := tree.root_bus): bus_columns(tree, known.index, ohm, supply.at(root), net.bus.vn_kv[root], 0.05, False)
        for tree in trees
    }
    return bus_table(net, trees, supply, 4, columns)


def by_pandapower(net, fault):
    net = copy.deepcopy(net)
    net.line["endtemp_degree"] = 20.0
    calc_sc(net, fault=fault, case="min", lv_tol_percent=6)
    return net.res_bus_sc[net.bus.vn_kv < 1]


@pytest.mark.parametrize(("count", "vector_group"), [(1, "Dyn"), (2, "Dyn"), (1, "Yyn")])
def test_fault_currents_on_rings_are_those_of_calc_sc(count, vector_group):
    net = street(6)
    for start, end in ((2, 14), (8, 17), (0, 1)):
        pp.create_line(net, start, end, 0.07, "main 95")
    pp.create_switch(net, 5, pp.create_bus(net, 0.4), "b")
    net = behind_transformers(net, count, vector_group)
    net.line = net.line.fillna({"r0_ohm_per_km": 1.3, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0.0})
    buses = known_buses(net)[net.bus.vn_kv < 1]
    np.testing.assert_allclose(C_MIN * buses.ik3_ka, by_pandapower(net, "3ph").ikss_ka, rtol=1e-6)
    np.testing.assert_allclose(C_MIN * buses.ik1_ka, by_pandapower(net, "1ph").ikss_ka, rtol=1e-6)
    np.testing.assert_allclose(buses.z_fault_loop_ohm * buses.ik1_ka, 0.4 / 3**0.5)
    assert set(buses.root_name) == {"Mill Lane"}


@pytest.mark.parametrize("seed", range(5))
def test_the_driving_point_impedance_is_the_diagonal_of_the_inverse_admittance(seed):
    rng = np.random.default_rng(seed)
    parent = [-1, *(int(rng.integers(node)) for node in range(1, 12))]
    closing = [tuple(rng.choice(12, 2, replace=False)) for _ in range(seed)]
    ends = np.array([*enumerate(parent), *closing][1:])
    incidence = (np.eye(12)[ends[:, 0]] - np.eye(12)[ends[:, 1]])[:, 1:]
    ohm = rng.uniform(0.1, 1, (3, len(ends), 2)) @ [1, 1j]
    expected = [np.linalg.inv(incidence.T / sample @ incidence).diagonal() for sample in ohm]
    np.testing.assert_allclose(driving_point(parent, closing, ohm)[:, 1:], expected)


def test_a_line_without_an_estimate_blanks_only_the_buses_that_depend_on_it():
    net = street(6)
    ring = pp.create_line(net, 8, 14, 0.05, "main 95")
    buses = known_buses(net, unknown=[ring])
    assert buses.index[buses.r_ohm.notna()].tolist() == [0, 1, 2, 4, 5, 7]
    assert buses.root_bus.eq(0).all()


def test_a_source_that_the_net_does_not_describe_gives_no_fault_current():
    net = street(3)
    net.ext_grid["s_sc_max_mva"] = np.nan
    buses = known_buses(net)
    assert buses.r_loop_ohm.notna().all() and buses[["ik1_ka", "ik3_ka", "z_fault_loop_ohm"]].isna().all(axis=None)


def test_an_estimate_brackets_the_true_fault_current_and_names_the_places():
    truth = street(5)
    truth.line["name"], truth.bus.loc[0, "name"] = [f"K{line}" for line in truth.line.index], "Mill Lane"
    truth.line.loc[4, "from_bus"] = 0
    truth.ext_grid[list(GRID)] = list(GRID.values())
    result = estimate(
        hidden(truth), impid.simulate_measurements(truth, days=4, unbalanced=True, voltage_std=5e-5), length_std=0.03
    )
    buses = result.buses.loc[truth.load.bus]
    truth.ext_grid["s_sc_min_mva"] *= 0.95 / 0.9  # the tolerance also enters the impedance of a low-voltage grid
    true = by_pandapower(truth, "1ph").ikss_ka[buses.index] / C_MIN
    np.testing.assert_allclose(buses.ik1_ka, true, rtol=0.03)
    assert true.between(buses.ik1_ka_low, buses.ik1_ka_high).sum() >= 3
    assert buses.r_ohm[2] == pytest.approx(result.lines.r_ohm[[0, 1]].sum())
    assert buses.outgoing_name.tolist() == ["K0", "K0", "K4", "K4", "K4"]
    assert result.lines.outgoing_line.tolist() == [0] * 4 + [4] * 5
    assert set(result.lines.root_name) == {"Mill Lane"}
