"""A large station in parts: against pandapower's power flow, the truth, and the same station solved as one."""

import copy

import numpy as np
import pandapower as pp
import pytest
from nets import LIBRARY, codes, estimate, hidden, make_net, model_of, ohms, pandapower_readings, street

import pandapower_impid as impid
from pandapower_impid.core import solve
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.network import feeder as feeders
from pandapower_impid.core.partition import bundles
from pandapower_impid.core.partition.equivalents import Equivalent

METERS = {"days": 5, "averaged": True, "voltage_std": 2e-4, "gain_std": 2e-3, "gaps": 0.01}


@pytest.fixture
def small(monkeypatch):
    """Parts of some 30 chains, so that a short street is cut."""
    monkeypatch.setattr(bundles, "BUNDLE_CHAINS", 32)
    monkeypatch.setattr(bundles, "LONG_CABLE", 40)


@pytest.fixture
def sizes(monkeypatch):
    """The chains of each part that is solved."""
    seen, bundle = [], solve._bundle
    monkeypatch.setattr(solve, "_bundle", lambda job, *rest: seen.append(job.feeder.n_chains) or bundle(job, *rest))
    return seen


def tree(houses, seed=0, forks=0.0, cables=1):
    """A joint and a service for each house. A joint hangs on the one before, or at a fork on any earlier one."""
    rng, lines = np.random.default_rng(seed), []
    for house in range(houses):
        above = rng.integers(house + 1) if rng.random() < forks else house
        above = 0 if house % (houses // cables) == 0 or not above else 2 * above - 1
        lines.append((above, 2 * house + 1, rng.uniform(5, 15), LIBRARY[0]))
        lines.append((2 * house + 1, 2 * house + 2, rng.uniform(10, 30), LIBRARY[2 + rng.integers(2)]))
    net = make_net(lines, range(2, 2 * houses + 1, 2))
    net.load["p_mw"], net.load["phase"] = 0.001, np.resize(list("abc"), houses)
    return net


def to_customers(net, column="r_ohm_per_km"):
    graph = pp.topology.create_nxgraph(net)
    for *ends, (_, line) in graph.edges:
        graph.edges[*ends, ("line", line)]["weight"] = ohms(net, column)[line]
    return pp.topology.calc_distance_to_bus(net, 0, g=graph)[net.load.bus]


@pytest.mark.parametrize("seed", range(6))
def test_each_chain_and_each_customer_is_in_one_part_and_no_ring_is_cut(small, seed):
    net = tree(60, seed, forks=0.2, cables=1 + seed % 2)
    if seed > 2:
        pp.create_line(net, 9, 51, 0.03, LIBRARY[0])
    model = model_of(net, pandapower_readings(net, 3))
    feeder, meters, parts = model.feeder, model.meters, []
    taken, nodes = np.zeros(feeder.n_chains + 1, bool), bundles.cuts(feeder, meters)
    for node in (*nodes, 0):
        for part in bundles.bundles(feeder, meters, node, taken):
            taken[part.chains + 1] = True
            parts.append(part)
    assert len(parts) > 1 and sorted(np.concatenate([part.chains for part in parts])) == list(range(feeder.n_chains))
    assert sum(meters.loaded[part.columns].sum() for part in parts) == 60
    assert sum(len(part.cut(feeder, meters)[0].ties) for part in parts) == len(feeder.ties)


def test_an_equivalent_draws_what_pandapower_feeds_in():
    net = street(6, c_nf_per_km=800)
    meas = pandapower_readings(net, 20)
    fit = regress(model_of(net, meas))
    found = Equivalent.of(fit, fit.point.line_ohm[None], fit.model.meters.time, np.arange(7))
    last = meas[meas.time == 19].set_index("bus")
    net.load[["p_mw", "q_mvar"]] = last.loc[net.load.bus, ["p_mw", "q_mvar"]].to_numpy()
    net.ext_grid["vm_pu"] = last.vm_pu[0]
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert found.s_mva[-1, 0] == pytest.approx(complex(*net.res_ext_grid.iloc[0]), rel=1e-5)
    assert found.vm_pu[-1, 0] == pytest.approx(last.vm_pu[0], abs=1e-7) and found.customers == 6


@pytest.mark.parametrize(("cables", "root"), [(1, True), (1, False), (3, True), (3, False)])
def test_exact_readings_give_every_type_in_parts(small, sizes, cables, root):
    net = tree(45, cables=cables)
    meas = impid.simulate_measurements(net, snapshots=80)
    result = estimate(hidden(net), meas if root else meas[meas.bus > 0], library=LIBRARY)
    seen = result.lines.status != "unobserved"
    assert len(sizes) > 1 and sum(sizes) == 89 + 1 - cables and seen.sum() >= 89
    assert (result.lines.std_type == net.line.std_type)[seen].all() and len(result.meters) == 45 + root
    np.testing.assert_allclose(result.lines.r_ohm[seen], ohms(net)[seen], rtol=2e-3)


def test_a_cut_cable_is_nearly_as_good_as_a_whole_one_and_its_ranges_hold(small, sizes, monkeypatch):
    net = tree(45)
    meas = impid.simulate_measurements(net, unbalanced=True, **METERS)
    true = (2 * to_customers(net) + to_customers(net, "r0_ohm_per_km")) / 3
    cut = estimate(hidden(net), meas, library=LIBRARY, length_std=0.05)
    assert max(sizes) < 40 and not [finding for finding in cut.findings if finding.severity != "info"]
    monkeypatch.setattr(bundles, "LONG_CABLE", 999)
    whole = estimate(hidden(net), meas, library=LIBRARY, length_std=0.05)
    of_cut, of_whole = (np.abs(each.buses.r_loop_ohm[true.index] / true - 1).mean() for each in (cut, whole))
    assert of_cut < 1.5 * of_whole
    assert true.between(cut.buses.r_loop_ohm_low[true.index], cut.buses.r_loop_ohm_high[true.index]).mean() > 0.8


@pytest.mark.parametrize("code", ["power_sign", "time_shift"])
def test_a_mistake_of_all_meters_is_repaired_on_both_sides_of_a_cut(small, code):
    net = tree(45)
    meas = impid.simulate_measurements(net, **METERS)
    powers = meas.pivot(index="time", columns="bus", values=["p_mw", "q_mvar"])
    spoilt = (-powers if code == "power_sign" else powers.shift()).stack(future_stack=True)
    meas = meas[["time", "bus", "vm_pu"]].join(spoilt, on=["time", "bus"])
    result = estimate(hidden(net), meas, library=LIBRARY, length_std=0.05)
    (finding,) = (finding for finding in result.findings if finding.severity != "info")
    assert (finding.code, sorted(finding.buses)) == (code, list(net.load.bus)) and "onwards" not in finding.message
    assert np.abs(result.buses.r_ohm[net.load.bus] / to_customers(net) - 1).mean() < 0.03


def test_a_calculation_by_phase_and_a_cable_with_few_meters_are_solved_whole(small, sizes):
    net = tree(45)
    result = estimate(hidden(net), impid.simulate_measurements(net, snapshots=80, unbalanced=True), library=LIBRARY)
    assert sizes[-1] == 89 and (result.lines.std_type == net.line.std_type).all()
    meas = impid.simulate_measurements(net, **METERS)
    model = model_of(net, meas[meas.bus % 6 != 2])
    assert not bundles.cuts(model.feeder, model.meters)


def test_the_limit_on_sections_is_one_on_each_part(small, monkeypatch):
    net = tree(45, cables=3)
    meas = impid.simulate_measurements(net, snapshots=80)
    monkeypatch.setattr(feeders, "MAX_UNKNOWNS", 100)
    assert "limit_exceeded" not in codes(estimate(net, meas))
    assert "limit_exceeded" in codes(impid.check_identifiability(net, meas))
    ringed = copy.deepcopy(net)
    pp.create_lines(ringed, [29, 59], [59, 89], 0.03, LIBRARY[0])
    with pytest.raises(impid.ImpidError, match="solved as one; the limit is 50"):
        estimate(ringed, meas)
