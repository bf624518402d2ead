"""The parts of the measurement model, each against something that does not share its algebra."""

import copy
from dataclasses import replace

import numpy as np
import pandapower.networks as pn
import pytest
from nets import codes, estimate, hidden, model_of, ohms, pandapower_readings, street
from scipy.stats import multivariate_normal

import pandapower_impid as impid
from pandapower_impid.core.gaussian import Gaussian, Likelihood
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.measurement.noise import Noise, NoiseModel, with_remainder
from pandapower_impid.core.posterior import method

NET = street(9)


def regression(seed):
    rng = np.random.default_rng(seed)
    design, read, centre = rng.normal(size=(12, 5)), rng.normal(size=12), rng.normal(size=5)
    residual = read - design @ centre
    log_value = multivariate_normal.logpdf(residual, np.zeros(12))
    prior = Gaussian(rng.normal(size=5), 10 ** rng.uniform(-3, 1, 5))
    return design, read, Likelihood(centre, design.T @ residual, design.T @ design, log_value), prior


@pytest.mark.parametrize("seed", range(5))
def test_the_solver_gives_the_closed_form_in_one_go_or_in_two(seed):
    design, read, likelihood, prior = regression(seed)
    scatter = np.eye(12) + design * prior.std**2 @ design.T
    gain = prior.std[:, None] ** 2 * design.T @ np.linalg.inv(scatter)
    posterior = likelihood.posterior(prior)
    assert posterior.log_evidence == pytest.approx(multivariate_normal.logpdf(read, design @ prior.mean, scatter))
    assert posterior.mean == pytest.approx(prior.mean + gain @ (read - design @ prior.mean))
    assert posterior.covariance == pytest.approx((np.eye(5) - gain @ design) * prior.std**2)

    kept, others = likelihood.integrated(slice(2, None), prior[2:])
    first = kept.posterior(prior[:2])
    assert first.log_evidence == pytest.approx(posterior.log_evidence)
    assert np.r_[first.mean, others.mean(first.mean)] == pytest.approx(posterior.mean)


@pytest.mark.parametrize("lamp", [0.0, 3.0])
def test_the_remainder_holds_what_chance_cannot_explain(lamp):
    rng, sensors = np.random.default_rng(0), 20
    errors, pattern = NoiseModel(np.eye(sensors), np.zeros((2, sensors)), {}), np.ones(sensors) / sensors**0.5
    residual = rng.normal(size=(2000, sensors)) + lamp * rng.normal(size=(2000, 1)) * pattern
    noise = with_remainder(errors, Noise(np.ones(sensors)), residual.T @ residual / 2000, 2000, np.zeros(sensors))
    assert noise.remainder == pytest.approx(lamp**2 * np.outer(pattern, pattern), abs=0.06)


def test_exact_readings_in_cold_soil_give_every_type_and_the_factor():
    cold = copy.deepcopy(NET)
    cold.line["r_ohm_per_km"] *= 0.92
    result = estimate(hidden(NET), pandapower_readings(cold))
    assert result.lines.std_type.tolist() == NET.line.std_type.tolist()
    assert result.feeders.resistance_factor[0] == pytest.approx(0.92, abs=1e-3)
    assert result.lines.r_ohm.to_numpy() == pytest.approx(ohms(cold), rel=1e-3)


@pytest.mark.parametrize("earthing_ohm", [5.0, 30.0])
def test_the_earthing_of_the_neutral_is_learned_from_a_nodal_simulation(earthing_ohm):
    meas = impid.simulate_measurements(NET, days=2, unbalanced=True, earthing_ohm=earthing_ohm, voltage_std=2e-6)
    result = estimate(hidden(NET), meas)
    assert result.feeders.earthing_ohm[0] == pytest.approx(earthing_ohm, rel=0.2)
    assert result.lines.r0_ohm.to_numpy() == pytest.approx(ohms(NET, "r0_ohm_per_km"), rel=0.02)


def test_the_spread_of_the_power_gains_is_learned():
    meas = impid.simulate_measurements(NET, days=6, voltage_std=2e-5, power_gain_std=0.01)
    assert 0.005 < estimate(hidden(NET), meas).feeders.power_gain_std[0] < 0.02


def test_exact_readings_of_lines_far_from_the_library_are_not_taken_for_noise():
    net = pn.case33bw()
    meas = pandapower_readings(net, 25)
    lines, true = estimate(net, meas, length_std=0.05).lines[:32], ohms(net)[:32]
    assert lines.r_ohm.to_numpy() == pytest.approx(true, rel=0.03)
    assert true.between(0.999 * lines.r_ohm_low, 1.001 * lines.r_ohm_high).mean() > 0.8


def test_no_draw_is_clipped():
    samples = estimate(hidden(NET), impid.simulate_measurements(NET, voltage_std=5e-3), length_std=0.4).samples.r_ohm
    assert (samples > 0).all(axis=None)
    assert (samples == samples.min()).mean().max() < 0.01


@pytest.mark.parametrize("fault", ["no convergence", "absurd noise"])
def test_an_unsound_fit_says_so_and_identifies_nothing(fault, monkeypatch):
    meas = impid.simulate_measurements(NET, days=2, voltage_std=1e-5 if fault == "no convergence" else 0.02)
    if fault == "no convergence":
        monkeypatch.setattr(method, "regress", lambda *given, **_: replace(regress(*given), converged=False))
    result = estimate(NET, meas)
    assert "poor_fit" in codes(result)
    assert set(result.lines.reason) == {"poor fit"} and "identified" not in set(result.lines.status)


def test_a_fit_that_runs_out_of_rounds_has_not_converged():
    model = model_of(hidden(NET), impid.simulate_measurements(NET))
    assert regress(model).converged and not regress(model, rounds=2).converged
