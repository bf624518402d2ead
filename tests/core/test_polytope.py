"""`estimate_impedances(method=Polytope())`, as a user meets it."""

import dataclasses
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import LIBRARY, codes, estimate, hidden, make_net, ohms, pandapower_readings, street

from pandapower_impid import ImpidError, Polytope, simulate_measurements
from pandapower_impid.core.polytope import published
from pandapower_impid.demo import hide_types, ieee_feeder


def run(net, meas, library=LIBRARY, length_std=0.0, **options):
    method = Polytope(**{"n_samples": 400} | options)
    return estimate(hidden(net), meas, library=library, length_std=length_std, method=method)


def readings(net, **options):
    return simulate_measurements(net, **{"snapshots": 20} | options)


def identified(result):
    return result.lines.index[result.lines.status == "identified"]


def assert_honest(result, net):
    lines, truth = result.lines.dropna(subset="r_ohm"), ohms(net)
    sure = lines.index[lines.probability >= 0.95]
    assert lines.std_type[sure].tolist() == net.line.std_type[sure].tolist()
    assert truth[lines.index].between(lines.r_ohm_low * 0.999, lines.r_ohm_high * 1.001).all()


def feeding(net, *buses):
    return net.line.index[net.line.to_bus.isin(buses)].tolist()


def test_ieee_feeder_from_ten_snapshots():
    net = ieee_feeder()
    meas = simulate_measurements(net, snapshots=10, power_factor=0.95)
    errors = []
    for relinearize in (False, True):
        method = Polytope(n_samples=30_000, relinearize=relinearize)
        result = estimate(hide_types(net), meas, library=list(net.std_types["line"]), method=method)
        errors.append((result.samples.r_ohm / ohms(net) - 1).abs().mean(axis=1).min())
    assert errors[1] < 0.01 and errors[1] < errors[0] < 0.06
    assert_honest(result, net)
    assert set(result.lines.reason) == {"", "degree-2 chain"}
    best = result.best_net()
    assert best.line.std_type.tolist() == net.line.std_type.tolist()
    pp.runpp(best, numba=False)


def test_readings_by_pandapower_with_metered_inner_buses_and_charging():
    lines = [(0, 1, 80, LIBRARY[0]), (1, 2, 60, LIBRARY[1]), (2, 3, 40, LIBRARY[2]), (1, 4, 25, LIBRARY[3])]
    net = make_net(lines, [1, 2, 3, 4], c_nf_per_km=600.0)
    result = run(net, pandapower_readings(net, 6))
    assert result.lines.std_type.tolist() == net.line.std_type.tolist()
    assert len(identified(result)) == 4 and not result.findings


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("options", [{}, {"relinearize": False, "kappa": 1.3}])
def test_voltage_noise_gives_a_warning_and_no_confident_error(seed, options):
    net = street(8, seed, joints=1)
    noise = [3e-5, 1e-4, 1e-3, 5e-3][seed]
    result = run(net, readings(net, snapshots=40, voltage_std=noise, power_factor=0.95, seed=seed), **options)
    assert "noisy_readings" in codes(result) or len(identified(result)) >= 12
    sure = identified(result)
    assert result.lines.std_type[sure].tolist() == net.line.std_type[sure].tolist()
    assert noise < 1e-3 or (result.lines.status == "ambiguous").mean() > 0.7


@pytest.mark.parametrize(
    "options", [{"snapshots": 1}, {"power_factor": 1.0}, {"gaps": 0.1}, {"days": 10, "snapshots": None}]
)
def test_poor_or_plentiful_data_is_answered_honestly(options):
    net = street(6, joints=1)
    result = run(net, readings(net, **options))
    assert_honest(result, net)
    assert options == {"snapshots": 1} or len(identified(result)) >= len(net.line) - 2


def test_spikes_are_set_aside():
    net = street(6)
    assert len(identified(run(net, readings(net, snapshots=90, spikes=0.01)))) == len(net.line)


def test_without_root_voltage_only_the_first_line_is_lost():
    net = street(6)
    meas = readings(net)
    result = run(net, meas[meas.bus != 0])
    assert_honest(result, net)
    assert result.lines.reason[result.lines.status != "identified"].to_dict() == {0: "no root voltage"}


def test_an_unmetered_load_costs_the_lines_above_it():
    net = street(6)
    meas = readings(net)
    result = run(net, meas[meas.bus != 5])
    assert_honest(result, net)
    assert [finding.lines for finding in result.findings if finding.code == "unknown_flow"] == [
        tuple(feeding(net, 1, 2, 4, 7))
    ]
    assert set(feeding(net, 8, 10, 11, 13, 14, 17)) <= set(identified(result))


def test_lines_around_a_loop_are_identified():
    net = street(7)
    pp.create_line(net, 4, 10, 0.05, LIBRARY[1])
    result = run(net, pandapower_readings(net, 12))
    assert_honest(result, net)
    assert set(feeding(net, 1, 2, 13, 14, 16, 17, 20)) <= set(identified(result))


def test_three_phase():
    net = street(9)
    result = run(net, readings(net, unbalanced=True, snapshots=30))
    assert_honest(result, net)
    sure = result.lines.index[result.lines.probability == 1]
    assert len(sure) >= 13  # the last three houses are on a phase each, so nothing ties their voltages together
    np.testing.assert_allclose(result.lines.r0_ohm[sure], ohms(net, "r0_ohm_per_km")[sure], rtol=0.02)


def test_three_phase_meters_that_give_only_their_total_power():
    net = street(6)
    meas = readings(net)
    voltages = [meas.assign(phase=phase, p_mw=np.nan, q_mvar=np.nan) for phase in "abc"]
    result = run(net, pd.concat([*voltages, meas[meas.bus != 0].assign(phase=None, vm_pu=np.nan)]))
    assert_honest(result, net)
    assert len(identified(result)) == len(net.line)


def test_uncertain_lengths_keep_the_measured_impedance():
    net = street(6)
    meas, surveyed = readings(net, power_factor=0.95), hidden(net)
    surveyed.line["length_km"] *= np.resize([1.06, 0.95], len(net.line))
    result = run(surveyed, meas, length_std=0.05)
    assert_honest(result, net)
    assert result.lines.std_type.tolist() == net.line.std_type.tolist()
    assert codes(run(surveyed, meas)) & {"off_library"}


def test_near_identical_types_share_their_samples():
    net = street(4)
    pp.create_std_type(net, net.std_types["line"][LIBRARY[0]] | {"r_ohm_per_km": 0.1255}, "twin")
    result = run(net, readings(net), [*LIBRARY, "twin"])
    assert result.type_probabilities.loc[0, [LIBRARY[0], "twin"]].tolist() == [0.5, 0.5]
    assert result.lines.reason[0] == "near-identical types"
    assert result.samples.r_ohm[0].nunique() == 2


def test_libraries_by_line_and_pins():
    net = street(5, joints=1)
    joint, service = feeding(net, 3, 2)
    library = dict.fromkeys(net.line.index, LIBRARY) | {joint: LIBRARY[2], 0: LIBRARY[:2]}
    result = run(net, readings(net), library)
    assert len(identified(result)) == len(net.line)
    assert result.lines.std_type[service] == net.line.std_type[service]


def test_a_cable_between_the_types_is_not_snapped():
    net = street(5)
    net.line.loc[3, "r_ohm_per_km"] = 1.35
    result = run(net, readings(net))
    assert result.lines.status[3] == "not_in_library"
    np.testing.assert_allclose(result.lines.r_ohm, ohms(net), rtol=1e-3)


@pytest.mark.parametrize("error_bound", ["noise", "minimax"])
def test_an_empty_polytope_names_the_line_and_its_remedy_works(error_bound):
    net = street(5)
    net.line.loc[3, "r_ohm_per_km"] = 3.0
    meas = readings(net)
    with pytest.raises(ImpidError, match="r_bounds") as caught:
        run(net, meas, error_bound=error_bound)
    assert [finding.lines for finding in caught.value.findings if finding.code == "empty_polytope"] == [(3,)]
    assert run(net, meas, error_bound=error_bound, r_bounds=(0.9, 2)).lines.status[3] == "not_in_library"


def test_bounds_that_exclude_the_library_are_refused():
    net = street(3)
    with pytest.raises(ImpidError, match="lower_line") as caught:
        run(net, readings(net), lower_line=(0, 0.5))
    assert "empty_polytope" in codes(caught.value)


def test_free_overrides_the_choice_without_false_certainty():
    net = street(5, joints=2)
    net.line.index = 100 - net.line.index
    first, second = feeding(net, 3, 2), feeding(net, 6, 5)
    result = run(net, readings(net), free=first, refine=False)
    assert result.samples.r_ohm.columns[result.samples.r_ohm.nunique() > 1].tolist() == first
    (held,) = (finding.lines for finding in result.findings if finding.code == "held_open")
    assert second[0] in held and result.lines.probability[second[0]] < 0.7


def test_sums_of_chains_survive_refinement_by_keep_sums_or_the_penalty():
    net = street(5, joints=1)
    meas, chain = readings(net), feeding(net, 3, 2)

    def missed(**options):
        return (run(net, meas, **options).samples.r_ohm[chain].sum(axis=1) / ohms(net)[chain].sum() - 1).abs().mean()

    assert missed(refine=False) < 1e-4
    assert max(missed(), missed(rho=1.0)) < 0.8 * missed(keep_sums=False)


@pytest.mark.parametrize("n_neighbors", [None, 5])
def test_solution_nets_follow_the_options(n_neighbors):
    net = street(5, joints=3)
    nets = run(net, readings(net), n_solutions=3, n_neighbors=n_neighbors).solution_nets()
    assert len({tuple(solution.line.std_type) for solution in nets}) == len(nets) == 3
    assert nets.weights.sum() == pytest.approx(1)


def test_published_toolchain_end_to_end():
    for name in published.PACKAGES:
        pytest.importorskip(name)
    net = street(4, joints=1)
    result = run(net, readings(net), toolchain="published", n_solutions=2)
    assert result.best_net().line.std_type.tolist() == net.line.std_type.tolist()
    assert result.solution_nets().weights.sum() == pytest.approx(1)


def test_missing_extra_and_too_many_samples_are_refused(monkeypatch):
    net = street(70)
    meas = readings(net, snapshots=3, power_factor=0.95)
    monkeypatch.setattr(published, "find_spec", lambda name: None)
    with pytest.raises(ImpidError, match=r"\.\[paper\]"):
        run(net, meas, toolchain="published")
    with pytest.raises(ImpidError, match="Set n_samples to"):
        run(net, meas, n_samples=1_000_000)


@pytest.mark.parametrize(
    "option",
    [
        {"n_samples": 1},
        {"n_samples": 2.5},
        {"n_samples": None},
        {"kappa": 1},
        {"kappa": float("nan")},
        {"rho": -1},
        {"relinearize": "no"},
        {"r_bounds": (1.1, 0.9)},
        {"x_bounds": 1.1},
        {"upper_line": (1, 2, 3)},
        {"free": "12"},
        {"toolchain": "paper"},
        {"error_bound": 0.1},
    ],
)
def test_bad_options_are_refused_by_name(option):
    with pytest.raises(ImpidError, match=next(iter(option))):
        Polytope(**option)


def test_options_survive_json():
    method = Polytope(n_samples=np.int64(50), free=np.array([3, 4]), upper_line=[0.03, 0.068])
    assert Polytope(**json.loads(json.dumps(dataclasses.asdict(method)))) == method


def test_too_large_a_feeder_is_refused_before_any_fit(monkeypatch):
    monkeypatch.setattr("pandapower_impid.core.polytope.doubts.MAX_UNKNOWNS", 6)
    monkeypatch.setattr("pandapower_impid.core.polytope.method.regress", None)
    net = street(3)
    with pytest.raises(ImpidError, match=r"limit_exceeded.*3 loaded lines"):
        estimate(net, simulate_measurements(net, snapshots=10), method=Polytope())
