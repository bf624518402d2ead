"""Brief gaps by their mean, against the same gaps counted one by one."""

import numpy as np
import pytest
from nets import LIBRARY, hidden, model_of, street

from pandapower_impid import simulate_measurements
from pandapower_impid.core.inference import brief_gaps
from pandapower_impid.core.inference.gauss_newton import regress


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_is_the_same_and_claims_no_more_precision(monkeypatch, seed):
    net = street(10, seed)
    meas = simulate_measurements(net, days=10, voltage_std=2e-4, unbalanced=True, gaps=0.03, seed=seed)
    meas = meas[(meas.bus != 8) | (meas.time > meas.time.quantile(0.4))]  # a gap that lasts, beside the brief ones
    model = model_of(hidden(net), meas, library=LIBRARY)
    by_mean = regress(model)
    monkeypatch.setattr(brief_gaps, "ENOUGH", len(meas))
    exact = regress(model)
    std, of_mean = (np.sqrt(fit.step.posterior.covariance.diagonal()) for fit in (exact, by_mean))
    assert (np.abs(by_mean.chain_ohm - exact.chain_ohm).ravel() < 0.4 * std).all()
    assert 0.95 < (of_mean / std).min() < (of_mean / std).max() < 1.15 and not np.array_equal(of_mean, std)
