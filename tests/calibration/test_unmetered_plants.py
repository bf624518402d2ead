"""Large solar plants without a meter, on roofs that face different ways."""

import numpy as np
import pandapower as pp
import pytest
from nets import LIBRARY, model_of, street

import pandapower_impid as impid
from pandapower_impid.core.inference.gauss_newton import regress


@pytest.mark.parametrize("seed", range(3))
def test_the_metered_plants_foretell_their_scatter_and_the_paths_stay_within_their_errors(seed):
    net, rng = street(14, seed), np.random.default_rng(seed)
    pp.create_sgens(net, plants := net.load.bus.to_numpy()[2:12], rng.uniform(0.008, 0.025, len(plants)))
    meas = impid.simulate_measurements(net, days=7, voltage_std=2e-4, seed=seed)
    fit = regress(model_of(net, meas[~meas.bus.isin(plants[1::3])], library=LIBRARY))
    feeder, path = fit.model.feeder, fit.model.sensor_terminals.path[1:]
    error = path @ (fit.chain_ohm - feeder.chain_ohm(feeder.lines.recorded_ohm))[:, 0]
    std = np.sqrt(((path @ fit.step.posterior.covariance[::2, ::2]) * path).sum(1))
    assert np.abs(error / std).max() < 3.5
    assert 0.4 < fit.noise.unread < 2
