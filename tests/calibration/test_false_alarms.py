"""Sound readings raise no alarm, and cost no second fit."""

import numpy as np
import pandapower as pp
import pytest
from mistaken import FIELD, FINE, alarms, model_of, only, simulated
from nets import LIBRARY, make_net, pandapower_readings, street

import pandapower_impid as impid
from pandapower_impid.core.inference.gauss_newton import polished, regress
from pandapower_impid.core.screening import changes
from pandapower_impid.core.screening.residuals import Residuals

CONDITIONS = {
    "exact": {"snapshots": 10},
    "three snapshots": {"snapshots": 3, "voltage_std": 5e-3},
    "fine": FINE,
    "field": FIELD,
    "three-phase field": FIELD | {"unbalanced": True, "days": 4},
    "half a per cent": {"voltage_std": 5e-3, "days": 2},
    "rounded under a constant root": {"voltage_step_v": 0.1, "root_swing": 0.0, "days": 4},
    "constant power factor": {"power_factor": 0.95, "power_std": 0.03, "root_swing": 0.0},
    "hardly any reactive power": {"power_factor": 0.9999, "voltage_std": 1e-4},
    "many gaps": {"gaps": 0.1, "days": 5, "voltage_std": 1e-4, "power_std": 0.005},
}


def assert_silent(model):
    fits = []
    fit, found = alarms(model, lambda model: fits.append(regress(model, rough=True)) or fits[-1])
    assert not found
    assert fit is fits[0]
    # Between two voltages a spike cannot be placed, and stays in the residuals to raise a suspicion
    assert len(fits) == 1 or model.feeder.n_chains == 1


@pytest.mark.parametrize(("houses", "seed"), [(1, 0), (2, 1), (7, 2), (15, 3)])
@pytest.mark.parametrize("conditions", CONDITIONS.values(), ids=CONDITIONS)
def test_simulated_streets(houses, seed, conditions):
    assert_silent(simulated(houses, seed, **conditions))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("oddity", ["export", "no root", "no q", "unread", "lengths", "thick library", "thin library"])
def test_odd_but_sound_studies(oddity, seed):
    net = street(10, seed)
    if oddity == "export":
        pp.create_sgens(net, net.load.bus[::2], 0.01)
    meas = impid.simulate_measurements(net, seed=seed, **FINE)
    meas = {"no root": meas[meas.bus > 0], "no q": meas.drop(columns="q_mvar"), "unread": meas[meas.bus != 14]}.get(
        oddity, meas
    )
    if oddity == "lengths":
        net.line["length_km"] *= np.random.default_rng(seed).uniform(0.7, 1.3, len(net.line))
    library = {"thick library": LIBRARY[:2], "thin library": LIBRARY[1:3]}.get(oddity, LIBRARY)
    assert_silent(model_of(net, meas, library, 0.17 * (oddity == "lengths")))


def test_reactive_power_that_is_always_0_counts_as_not_measured():
    fit, _ = only(simulated(7, 2, power_factor=1.0, voltage_std=1e-4), "assumed_power_factor")
    np.testing.assert_array_equal(fit.model.meters.q_assumed, fit.model.meters.loaded)


def test_a_customer_who_is_away_is_not_stuck():
    net = street(5)
    net.load.loc[2, ["p_mw", "q_mvar"]] = 0.0
    assert_silent(model_of(net, pandapower_readings(net, steps=24)))


def test_lines_that_really_are_one_km_long_pass():
    net = make_net([(0, 1, 1000, LIBRARY[0]), (1, 2, 1000, LIBRARY[1]), (1, 3, 1000, LIBRARY[0])], [2, 3])
    assert_silent(model_of(net, impid.simulate_measurements(net, **FINE)))


def test_the_step_that_a_rough_fit_has_left_is_not_taken_for_a_change_in_time():
    fit = regress(simulated(houses=30, days=1, interval_min=1, voltage_std=1e-3), rough=True)
    rough, converged = (changes._by_stretch(Residuals(each), np.eye(1, 2))[0] for each in (fit, polished(fit)))
    assert fit.rough
    assert (np.linalg.norm(rough - converged, axis=0) < 0.3 * np.linalg.norm(converged, axis=0)).all()
