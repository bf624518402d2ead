"""The split into time scales, and what weighing them apart gains."""

import numpy as np
import pytest
from nets import LIBRARY, estimate, hidden, ohms, street

from pandapower_impid import simulate_measurements
from pandapower_impid.core.inference.bands import LEAST_COEFFICIENTS, Band, split


def series(count, rng, sensors=3):
    values = rng.standard_normal((count, 4)), rng.standard_normal((count, sensors))
    return Band(np.arange(count), *values, np.zeros((count, sensors + 4), bool))


@pytest.mark.parametrize("count", [64, 65, 127, 331, 1000, 4097])
def test_the_bands_hold_every_sum_of_products_of_the_series(count):
    whole = series(count, np.random.default_rng(count))
    bands = split(whole, np.eye(3))
    assert sum(len(band.row) for band in bands) == count
    assert min(len(band.row) for band in bands) >= LEAST_COEFFICIENTS
    np.testing.assert_allclose(sum(b.features.T @ b.residual for b in bands), whole.features.T @ whole.residual)


def test_an_offset_stays_in_the_slowest_band_through_any_gaps():
    rng = np.random.default_rng(0)
    whole = series(500, rng)
    whole.missing[:, 1] = rng.random(500) < 0.4
    whole.missing[100:180, 1] = True
    whole.residual[:] = ~whole.missing[:, :3] * [0, 1, 0]
    *faster, slowest = split(whole, np.eye(3))
    assert all(not band.residual[~band.missing[:, 1]].any() for band in faster)
    assert (slowest.residual[~slowest.missing[:, 1], 1] ** 2).sum() > 300 and slowest.missing[:, 1].any()


def test_meters_that_drift_or_are_exchanged_cost_little_and_raise_no_alarm():
    net, errors = street(12), {}
    for drift in (0.0, 2e-3):
        meas = simulate_measurements(net, days=7, averaged=True, unbalanced=True, voltage_std=1e-4, drift_std=drift)
        meas.loc[meas.bus.isin([8, 20]) & (meas.time > meas.time.quantile(0.4)), "vm_pu"] *= 1 + 2 * drift
        result = estimate(hidden(net), meas, library=LIBRARY, length_std=0.3)
        errors[drift] = np.abs(result.lines.r_ohm / ohms(net) - 1).median()
        assert not [str(finding) for finding in result.findings if finding.severity != "info"]
    assert errors[2e-3] < 3 * errors[0.0]  # the drift is twenty times the noise
