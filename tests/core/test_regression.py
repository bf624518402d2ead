"""The continuous fit: its statistics against a dense least-squares problem, and the noise that it learns."""

import numpy as np
import pytest
from nets import hidden, model_of, street

from pandapower_impid import simulate_measurements
from pandapower_impid.core.effects.earthing import EARTHING
from pandapower_impid.core.effects.impedances import impedance_jacobian
from pandapower_impid.core.effects.jacobian import Jacobian
from pandapower_impid.core.inference import statistics
from pandapower_impid.core.inference.gauss_newton import polished, regress
from pandapower_impid.core.inference.linearisation import Linearisation
from pandapower_impid.core.measurement.noise import Known, Noise, NoiseModel
from pandapower_impid.core.measurement.observations import GAP_WIDTH
from pandapower_impid.core.measurement.rounding import rounding_step
from pandapower_impid.core.measurement.weights import Weights

NET = street(8, joints=1)


def fitted(known=None, **errors):
    return regress(model_of(hidden(NET), simulate_measurements(NET, **errors)), known)


@pytest.mark.parametrize("unbalanced", [False, True])
@pytest.mark.parametrize("rows_worth_a_product", [0, 10**9])
def test_statistics_equal_the_dense_problem_with_every_unknown_spelt_out(unbalanced, rows_worth_a_product, monkeypatch):
    monkeypatch.setattr(statistics, "rows_worth_a_product", lambda _: rows_worth_a_product)
    meas = simulate_measurements(NET, snapshots=30, voltage_std=1e-4, gaps=0.04, unbalanced=unbalanced)
    meas = meas[~((meas.bus == 5) & meas.time.between(*meas.time.quantile([0.2, 0.6])))]
    fit = regress(model_of(hidden(NET), meas))
    model, readings = fit.model, fit.readings
    point = fit.point.with_values({EARTHING: np.zeros(1)} if unbalanced else {})
    at = Linearisation(readings, fit.batches.holding(readings), point, 1e-11)
    (own,) = at.solved
    sensors, features = len(model.sensors), own.features
    # The sweep's own derivative, for the loads' currents and independent of the blocks' algebra
    flows = model.lossless_flows(np.nan_to_num(features[:, : readings.power.shape[1]]).copy().view(complex))
    structure = NoiseModel.of(readings, at.sensitivity)
    noise = Noise(np.linspace(1e-4, 2e-4, sensors), 0.02, 0.05)
    weights = Weights(readings, structure, noise)
    cleaned = weights.clean(own.batch.gaps, own.residual, fit.kept, np.full(readings.missing.shape[1], np.inf))
    gains = Jacobian.on_features(readings.n_features, np.full(sensors, readings.power.shape[1]), np.eye(sensors))
    jacobian = Jacobian.joined([impedance_jacobian(readings, at.circuit, at.neutral), gains])
    found = statistics.Statistics.of(features, cleaned, jacobian, np.zeros(30, int))

    normal, score = 0, 0
    for t in np.flatnonzero(fit.kept):
        read, lost = ~readings.missing[t, :sensors], readings.missing[t, sensors:]
        unknown = at.sensitivity[lost] * GAP_WIDTH * readings.size[lost, None]
        w = np.linalg.inv((structure.covariance(noise) + unknown.T @ unknown)[np.ix_(read, read)])
        levels = model.references.reshape(sensors, -1)[read]
        w -= w @ levels @ np.linalg.pinv(levels.T @ w @ levels) @ levels.T @ w
        design = np.hstack([-np.einsum("mpc,pcd->mcd", model.paths, flows[t]).reshape(sensors, -1), np.eye(sensors)])[
            read
        ]
        normal, score = normal + design.T @ w @ design, score + design.T @ w @ own.residual[t, read]
    scale = np.sqrt(np.diag(normal))
    assert readings.missing.sum() > 40
    assert np.abs((found.normal(jacobian, weights.precision) - normal) / np.outer(scale, scale)).max() < 1e-7
    assert np.abs((found.score(jacobian) - score) / scale).max() < 1e-6


def test_voltage_noise_gains_and_rounding_are_learned():
    figures = fitted(days=8, voltage_std=4e-4, gain_std=2e-3, voltage_step_v=0.1).figures()
    assert figures["voltage_std"] == pytest.approx(np.hypot(4e-4, 0.1 / 231 / 12**0.5), rel=0.06)
    assert figures["voltage_step_v"] == pytest.approx(0.1, rel=1e-3)
    assert 1e-3 < figures["gain_std"] < 4e-3
    assert figures["power_std"] < 0.05


def test_power_noise_is_learned_and_rounding_is_not_taken_for_it():
    assert fitted(days=8, voltage_std=1e-6, power_std=0.02).figures()["power_std"] == pytest.approx(0.02, rel=0.25)
    assert fitted(days=20, voltage_step_v=0.1).figures()["power_std"] < 0.03


def test_a_noisy_meter_gets_its_own_noise():
    meas = simulate_measurements(NET, days=4, voltage_std=1e-4)
    noisy = meas.bus == 8
    meas.loc[noisy, "vm_pu"] += np.random.default_rng(0).normal(0, 1e-3, noisy.sum())
    columns = regress(model_of(hidden(NET), meas)).meter_columns()
    assert columns["noise_pu"][columns["bus"] == 8] == pytest.approx(1e-3, rel=0.15)
    assert np.all(columns["noise_pu"][columns["bus"] != 8] < 1.3e-4)


@pytest.mark.parametrize("errors", [{}, {"gaps": 0.02, "unbalanced": True}, {"power_std": 0.02, "days": 50}])
def test_a_rough_fit_is_the_converged_one_within_its_errors(errors):
    model = model_of(hidden(NET), simulate_measurements(NET, **{"days": 10, "voltage_std": 2e-4} | errors))
    rough, converged = regress(model, rough=True), regress(model)
    apart = (rough.chain_ohm - converged.chain_ohm).ravel()
    assert rough.rough and not converged.rough
    assert apart @ converged.step.likelihood.precision @ apart < 0.1 * converged.step.determined
    assert rough.voltage_std == pytest.approx(converged.voltage_std, rel=0.1)
    assert polished(rough).step.posterior.log_evidence == pytest.approx(converged.step.posterior.log_evidence, abs=0.1)


def test_exact_readings_get_no_rough_fit():
    assert regress(model_of(hidden(NET), simulate_measurements(NET, days=3)), rough=True).is_exact


def test_stated_noise_is_used_as_given():
    figures = fitted(Known(3e-4, 1e-3, 0.01), voltage_std=1e-4).figures()
    assert (figures["voltage_std"], figures["gain_std"], figures["power_std"]) == (3e-4, 1e-3, 0.01)


def test_gaps_and_spikes_cost_only_the_readings_they_touch():
    whole, holed = (fitted(days=6, voltage_std=1e-4, **errors) for errors in ({}, {"gaps": 0.02, "spikes": 0.005}))
    assert holed.readings.missing.any(1).mean() > 0.1
    assert holed.kept.all()
    assert holed.spikes.sum() == pytest.approx(0.005 * holed.spikes.size, rel=0.5)
    assert holed.voltage_std == pytest.approx(1e-4, rel=0.06)
    assert np.median(np.diag(holed.step.posterior.covariance) / np.diag(whole.step.posterior.covariance)) < 1.3


def test_a_wild_power_reading_is_set_aside():
    meas = simulate_measurements(NET, voltage_std=1e-6)
    meas.loc[meas.index[meas.bus == 11][40], "p_mw"] = 0.09
    fit = regress(model_of(NET, meas))
    truth = fit.model.feeder.chain_ohm(fit.model.feeder.lines.recorded_ohm)
    assert fit.readings.absent[:, ::2].sum() == 1
    assert fit.chain_ohm[:, 0] == pytest.approx(truth[:, 0], rel=0.04)


def test_errors_that_last_widen_the_likelihood():
    meas = simulate_measurements(NET, days=4, interval_min=2)
    hourly = np.random.default_rng(0).normal(0, 2e-4, (96, meas.bus.nunique())).repeat(30, axis=0)
    meas["vm_pu"] += hourly.ravel()
    assert regress(model_of(hidden(NET), meas)).scatter.inflation > 4
    assert fitted(days=4, interval_min=2, voltage_std=2e-4).scatter.inflation < 1.3


@pytest.mark.parametrize("count", [1, 3, 40, 5000])
def test_unrounded_readings_have_no_step(count):
    assert not rounding_step(np.random.default_rng(count).normal(1, 0.01, (count, 9))).any()


def test_gain_errors_alone_leave_the_fit_exact():
    meas = simulate_measurements(NET, gain_std=2e-3)
    fit = regress(model_of(NET, meas))
    truth = fit.model.feeder.chain_ohm(fit.model.feeder.lines.recorded_ohm)
    assert fit.chain_ohm == pytest.approx(truth, rel=2e-3)


def test_gaps_are_not_taken_for_power_noise():
    assert fitted(days=7, voltage_std=2e-4, gaps=0.1).figures()["power_std"] < 0.03


def test_whole_volts_are_not_taken_for_spikes():
    assert not fitted(days=30, voltage_step_v=1.0).spikes.any()


def test_two_spikes_at_one_meter_among_few_snapshots_are_both_found():
    meas = simulate_measurements(NET, snapshots=10)
    meas.loc[meas.index[meas.bus == 11][[2, 7]], "vm_pu"] += 0.05
    fit = regress(model_of(NET, meas))
    assert fit.spikes.sum() == 2
    assert fit.voltage_std < 1e-6
