"""Brief gaps by their mean, against the same gaps counted one by one."""

import numpy as np
import pytest
from nets import LIBRARY, hidden, model_of, street

from pandapower_impid import simulate_measurements
from pandapower_impid.core.inference import brief_gaps
from pandapower_impid.core.inference.gauss_newton import regress


@pytest.mark.parametrize(("seed", "houses", "gaps"), [(0, 10, 0.03), (1, 10, 0.03), (2, 20, 0.3)])
def test_the_estimate_is_the_same_and_so_is_its_precision(monkeypatch, seed, houses, gaps):
    net = street(houses, seed)
    meas = simulate_measurements(net, days=10, voltage_std=2e-4, unbalanced=True, gaps=gaps, seed=seed)
    meas = meas[(meas.bus != 8) | (meas.time > meas.time.quantile(0.4))]  # a gap that lasts, beside the brief ones
    model = model_of(hidden(net), meas, library=LIBRARY)
    by_mean = regress(model)
    monkeypatch.setattr(brief_gaps, "ENOUGH", len(meas))
    exact = regress(model)
    std, of_mean = (np.sqrt(fit.step.posterior.covariance.diagonal()) for fit in (exact, by_mean))
    assert np.sqrt(np.mean(((by_mean.chain_ohm - exact.chain_ohm).ravel() / std) ** 2)) < 0.1 + 2 * gaps
    assert 0.9 < (of_mean / std).min() < (of_mean / std).max() < 1.02 + gaps
