"""Each source of error, put into readings by means that do not share the fit's model."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import LIBRARY, codes, estimate, exact_runpp, hidden, make_net, model_of, ohms, pandapower_readings, street

import pandapower_impid as impid
from pandapower_impid.core.effects import EFFECTS
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.inference.linearisation import Linearisation, first_point

METERS = {"days": 7, "averaged": True, "voltage_std": 1e-4, "gain_std": 2e-3}
NET = street(24)
TRUE = estimate(NET, impid.simulate_measurements(NET, snapshots=40), library=LIBRARY).buses.r_ohm[NET.load.bus]


def warned(result):
    return {finding.code for finding in result.findings if finding.severity != "info"}


def test_the_manual_has_a_row_for_each_effect():
    manual = (Path(__file__).parents[2] / "docs/model.md").read_text("utf-8")
    for effect in EFFECTS:
        assert f"| {effect.name} | {effect.shared_by} | {'grid' if effect.of_grid else 'meters'} |" in manual


def test_usual_resistance_before_the_meters_leaves_the_records_alone_and_reaches_the_written_net(tmp_path):
    ohm = pd.Series(np.random.default_rng(0).uniform(0.005, 0.03, 24), NET.load.bus)
    meas = impid.simulate_measurements(NET, connection_ohm=ohm, **METERS)
    result = estimate(NET, meas, library=LIBRARY, length_std=0.03)
    assert "connection_resistance" in codes(result) and not warned(result) and result.audit().empty
    np.testing.assert_allclose(result.lines.r_ohm, ohms(NET), rtol=0.1)
    np.testing.assert_allclose(result.meters.set_index("bus").connection_ohm[ohm.index], ohm, atol=0.005)
    for each in (result, impid.load_result(result.save(tmp_path / "result"))):
        np.testing.assert_allclose(each.buses.r_ohm[ohm.index], TRUE + ohm, atol=0.005)
        assert ohms(each.calibrated_net()).sum() == pytest.approx(ohms(NET).sum() + ohm.sum(), rel=0.02)
        assert each.samples.r_ohm.sum(axis=1).mean() == pytest.approx(ohms(NET).sum() + ohm.sum(), rel=0.02)


def test_a_bad_terminal_among_sound_ones_is_named():
    meas = impid.simulate_measurements(NET, connection_ohm={14: 0.12}, **METERS)
    result = estimate(NET, meas, library=LIBRARY, length_std=0.03)
    (finding,) = (finding for finding in result.findings if finding.severity != "info")
    assert (finding.code, finding.buses) == ("connection_resistance", (14,)) and result.audit().empty
    found = result.meters.set_index("bus").connection_ohm
    assert found[14] == pytest.approx(0.12, rel=0.1) and not found.drop([0, 14]).any()


def test_resistance_before_a_meter_on_the_main_is_told_from_the_lines():
    lines = [(bus, bus + 1, 50, LIBRARY[1]) for bus in range(6)]
    net, wired = make_net(lines, range(1, 7)), make_net([*lines, (3, 7, 25, LIBRARY[3])], [1, 2, 7, 4, 5, 6])
    meas = pandapower_readings(wired, 120).replace({"bus": {7: 3}})
    meas["vm_pu"] += np.random.default_rng(0).normal(0, 2e-5, len(meas))
    result = estimate(hidden(net), meas, library=LIBRARY)
    assert (result.lines.std_type == LIBRARY[1]).all()
    assert result.meters.set_index("bus").connection_ohm[3] == pytest.approx(ohms(wired)[6], rel=0.05)
    assert [f.buses for f in result.findings if f.severity != "info"] == [(3,)]


def test_meters_that_warm_with_their_own_current_do_not_pass_for_thinner_services():
    minutes = impid.simulate_measurements(NET, days=7, interval_min=1)
    rng, load = np.random.default_rng(0), (minutes.p_mw.fillna(0) / 3 / 9.2e-3) ** 2
    heat = load.groupby(minutes.bus).transform(lambda own: own.ewm(alpha=1 / 25).mean())
    minutes["vm_pu"] *= 1 + heat * rng.normal(0, 0.008, minutes.bus.max() + 1)[minutes.bus]
    meas = minutes.groupby([minutes.time.dt.floor("15min"), "bus"])[["p_mw", "q_mvar", "vm_pu"]].mean().reset_index()
    meas["vm_pu"] += rng.normal(0, 2e-5, len(meas))
    result = estimate(hidden(NET), meas, library=LIBRARY, length_std=0.3)
    plain = regress(model_of(hidden(NET), meas, library=LIBRARY))
    as_resistance = plain.model.feeder.path[plain.model.loads.node] @ plain.chain_ohm[:, 0] / TRUE - 1
    assert np.abs(result.buses.r_ohm[TRUE.index] / TRUE - 1).mean() < 0.6 * np.abs(as_resistance).mean()


def test_inverters_that_hold_the_voltage_unread_do_not_pass_for_thicker_lines():
    net, rng, rows = street(6), np.random.default_rng(0), []
    net.line["x_ohm_per_km"], net.ext_grid["vm_pu"] = 0.3, 1.03
    for kind in net.std_types["line"].values():
        kind["x_ohm_per_km"] = 0.3
    pp.create_sgens(net, net.load.bus[::2], 0.0)
    for step in range(150):
        net.load["p_mw"] = rng.exponential(0.004, 6)
        net.load["q_mvar"], net.sgen["p_mw"] = 0.2 * net.load.p_mw, 0.04 * rng.random() * rng.uniform(0.7, 1, 3)
        for _ in range(2):
            exact_runpp(net)
            q_mvar = net.sgen.q_mvar.copy()
            net.sgen["q_mvar"] = -0.015 * ((net.res_bus.vm_pu[net.sgen.bus].to_numpy() - 1.03) / 0.04).clip(0, 1)
            net.sgen["q_mvar"] = (net.sgen.q_mvar + q_mvar) / 2 if _ else net.sgen.q_mvar
        exact_runpp(net)
        rows.append(net.res_bus.loc[[0, *net.load.bus], ["p_mw", "vm_pu"]].assign(time=step, bus=[0, *net.load.bus]))
    meas = pd.concat(rows, ignore_index=True)
    meas["p_mw"], meas["vm_pu"] = meas.p_mw.where(meas.bus > 0), meas.vm_pu + rng.normal(0, 1e-4, len(meas))
    result = estimate(hidden(net), meas, library=LIBRARY, length_std=0.3)
    assert result.lines.r_ohm.sum() == pytest.approx(ohms(net).sum(), rel=0.05)


def test_intervals_with_an_outage_are_left_out_and_named():
    meas = impid.simulate_measurements(NET, **METERS)
    times = meas.time.unique()[[100, 300, 301, 302, 500]]
    supplied = meas.time.map(dict(zip(times, [14 / 15, 0.6, 0.0, 0.2, 0.8], strict=True))).fillna(1)
    meas[["p_mw", "q_mvar", "vm_pu"]] = meas[["p_mw", "q_mvar", "vm_pu"]].mul(supplied, axis=0)
    result = estimate(hidden(NET), meas, library=LIBRARY)
    assert not warned(result) and result.feeders.snapshots[0] == 7 * 96 - 5
    assert {time for f in result.findings if "outage" in f.message for time in f.times} == set(times[[0, 1, 4]])


def test_the_jacobian_of_each_effect_is_the_change_that_it_makes():
    net = make_net([(bus, bus + 1, 50, LIBRARY[1]) for bus in range(6)], range(1, 7))
    meas = impid.simulate_measurements(net, days=3, unbalanced=True, voltage_std=1e-4, reactive={2: "missing"})
    meas[["p_mw", "q_mvar"]] *= 0.01  # so that the first order is all there is
    model = model_of(net, meas.assign(vm_pu=1.0))
    model.meters.drifts[model.meters.loaded] = model.meters.rescaled[-1] = True
    model.meters.unsure_ohm[np.isin(model.meters.node, [0, 6])] = 0.01
    fit = regress(model, rounds=1)
    point = first_point(fit.readings, model.feeder.typical_ohm)
    assert len(fit.step.places) == len(EFFECTS) - 2  # but for the power gains and the transformers
    for effect, place in fit.step.places.items():
        step = np.zeros(len(fit.centre) - fit.chain_ohm.size)
        step[place] = 1e-4 * np.random.default_rng(0).random(place.stop - place.start)
        moved = point.with_values({effect: point.values[effect] + step[place]})
        (here,), (there,) = (Linearisation(fit.readings, fit.batches, at, 1e-14).solved for at in (point, moved))
        expected = here.features @ fit.jacobian.response(np.r_[0 * fit.prior.mean, step])
        np.testing.assert_allclose(here.residual - there.residual, expected, atol=0.02 * np.abs(expected).max())
