"""Building a station's net from its readings alone, and the quick evidence behind it."""

import warnings

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from nets import estimate, make_net, ohms, street
from scipy.stats import multivariate_normal, multivariate_t

import pandapower_impid as impid
from pandapower_impid.core.topology.regression import Branches, Noise, Station, TreeFit
from pandapower_impid.core.topology.series import Series, make_series

TRUTH = street(7)
MEAS = impid.simulate_measurements(TRUTH, days=7, voltage_std=1e-5, gain_std=0.002)


def build(meas, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", impid.ImpidWarning)
        net = impid.net_from_readings(meas, **options)
    return net, {str(each.message).split("]")[0][1:] for each in caught if each.category is impid.ImpidWarning}


def stretches(net, labels=None, loop=False):
    """The resistance of each line, by the customers beyond it."""
    tree = nx.DiGraph(list(zip(net.line.from_bus, net.line.to_bus, strict=True)))
    label = dict(zip(net.load.bus, net.load.bus if labels is None else labels, strict=True))
    ohm = (2 * ohms(net) + ohms(net, "r0_ohm_per_km")) / 3 if loop else ohms(net)
    beyond = [{bus, *nx.descendants(tree, bus)} & set(label) for bus in net.line.to_bus]
    return {frozenset(map(label.get, buses)): r for buses, r in zip(beyond, ohm, strict=True)}


def test_the_tree_and_its_impedances_are_found_and_the_net_can_be_used():
    net, warned = build(MEAS, root=0)
    found, true = stretches(net), stretches(TRUTH)
    assert found == pytest.approx(true, rel=0.1)
    assert 0.3 < np.std([found[key] - true[key] for key in found] / net.line.r_ohm_std) < 3
    assert net.line.probability.min() > 0.95
    assert not warned
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.between(0.95, 1).all()
    fitted, net.line["length_km"] = ohms(net).tolist(), np.nan
    assert estimate(net, MEAS).lines.r_ohm.tolist() == pytest.approx(fitted, rel=0.1)


def test_named_single_phase_meters_with_gaps_need_no_station_meter():
    truth = street(12)
    meas = impid.simulate_measurements(truth, days=14, unbalanced=True, voltage_std=5e-5, gaps=0.03)
    meas = meas[meas.bus > 0].assign(meter=lambda frame: "M" + frame.bus.astype(str)).drop(columns="bus")
    net, _ = build(meas)
    true = stretches(truth, [f"M{bus}" for bus in truth.load.bus], loop=True)
    del true[frozenset(net.load.name)]  # no reading shows what all customers share
    found = stretches(net, net.load.name, loop=True)
    assert found.keys() <= true.keys()
    assert len(found) >= 0.9 * len(true)
    assert np.median([abs(found[key] / true[key] - 1) for key in found]) < 0.05


@pytest.mark.parametrize("seed", range(4))
def test_random_trees_get_all_their_joints_and_no_others(seed):
    rng, lines, loads = np.random.default_rng(seed), [], []
    for joint in range(1, 5):
        lines.append((rng.integers(joint), joint, rng.uniform(30, 80), "main 95"))
        for house in 10 * joint + np.arange(rng.integers(2, 5)):
            lines.append((joint, house, rng.uniform(10, 30), "service 35"))
            loads.append(house)
    truth = make_net(lines, loads)
    net, _ = build(impid.simulate_measurements(truth, days=7, voltage_step_v=0.1, seed=seed), root=0)
    assert {key for key, ohm in stretches(net).items() if ohm > 0.002} == set(stretches(truth))


def test_single_phase_meters_without_their_phases_are_a_poor_fit():
    meas = impid.simulate_measurements(TRUTH, days=3, unbalanced=True)
    assert "poor_fit" in build(meas[meas.bus > 0].drop(columns="phase"))[1]


def test_a_forgotten_station_meter_is_pointed_out():
    assert "no_root" in build(MEAS)[1]


@pytest.mark.parametrize(
    ("meas", "options", "cause"),
    [
        (MEAS, {"root": "station"}, "root is 'station', but"),
        (MEAS, {"vn_kv": 0}, "vn_kv must"),
        (MEAS, {"vn_kv": 20, "root": 0, "power_factor": 2}, "power_factor must"),
        (MEAS.assign(vm_pu=1.0), {"root": 0}, "voltages that vary"),
        (MEAS.drop(columns="vm_pu"), {"root": 0}, "no voltages"),
        (MEAS[MEAS.bus < 3], {"root": 0}, "two customers or more"),
        (MEAS.assign(bus=MEAS.bus + 10**11), {}, "Call that column"),
    ],
)
def test_bad_input_is_refused_with_its_cause(meas, options, cause):
    with pytest.raises(impid.ImpidError, match=cause):
        impid.net_from_readings(meas, **options)


def test_the_quick_evidence_is_the_density_of_the_readings():
    """Against one dense Gaussian over all readings, built from phase impedances and not from sequences."""
    rng, count = np.random.default_rng(0), 30
    node, phase = np.array([1, 2, 3, 4, 4]), np.array([0, 0, 1, 1, 0])
    beyond = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 0], [1, 1, 1]], bool)
    series = Series(rng.normal(size=(count, 5)), rng.normal(size=(count, 5, 2)) @ [1, 1j], node, phase, node, phase)
    branches = Branches(beyond, rng.normal(size=(3, 4)), rng.normal(size=(3, 4, 4)))
    station, noise = Station(series, range(5)), Noise(0.7)

    turn = np.exp(-2j * np.pi / 3 * (phase - phase[:, None]))
    of_z1, of_z0 = 3 * (phase == phase[:, None]) - turn, turn
    coupling, paths = [of_z1, 1j * of_z1, of_z0, 1j * of_z0], beyond[node]
    per_ohm = np.einsum("tj,dmj,me,je->tmed", series.current, coupling, paths, paths)
    design = -np.einsum("tmed,mc->tced", per_ohm.real[:, station.sensors], station.contrasts).reshape(-1, 3, 4)
    spread = np.einsum("ned,edk->nek", design, branches.spread).reshape(len(design), -1)
    density = multivariate_normal((design * branches.mean).sum((1, 2)), spread @ spread.T + 0.7 * np.eye(len(design)))
    expected = density.logpdf((series.voltage[:, station.sensors] @ station.contrasts).ravel())
    assert TreeFit(station, branches, noise).log_evidence - noise.log_levels(station) == pytest.approx(expected)


def test_one_snapshot_of_correlated_errors_has_a_student_density():
    error, noise = np.array([0.3, -1.2, 0.8]), Noise(0.5, weight=4.0)
    found = noise.log_likelihood(error @ error, np.log1p(error @ error / (4 * 0.5)), 3, 1)
    assert found == pytest.approx(multivariate_t(np.zeros(3), 4 * 0.5 / 6 * np.eye(3), df=6).logpdf(error))


def test_gaps_and_spikes_are_filled_from_the_other_meters():
    wide = MEAS.pivot(index="time", columns="bus")
    vm_pu, s_mva = wide.vm_pu.to_numpy(), (wide.p_mw + 1j * wide.q_mvar).to_numpy()
    columns = np.arange(8) > 0, np.arange(8), np.full(8, -1), np.full(8, 0.4)
    marred = vm_pu.copy()
    marred[100:140, 3], marred[300, 5] = np.nan, 1.07
    error = make_series(marred, s_mva, *columns).voltage - make_series(vm_pu, s_mva, *columns).voltage
    assert np.abs(error).max() < 5e-4 < vm_pu.std(0).min() / 10
