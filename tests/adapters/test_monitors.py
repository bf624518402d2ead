"""Customers without a meter, and flows that are measured above them."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import LIBRARY, codes, estimate, exact_runpp, hidden, model_of, ohms, street

import pandapower_impid as impid
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.measurement.balances import balances
from pandapower_impid.core.measurement.observations import Observations
from pandapower_impid.core.network.powerflow import Circuit

NET = street(9)
METERED = [2, 8, 14, 20, 26]
UNMETERED = [5, 11, 17, 23]
HEAD = {("line", 0): "power"}


def simulated(net=NET, **options):
    return impid.simulate_measurements(net, **{"days": 3, "monitors": HEAD, "seed": 1} | options)


@pytest.fixture(scope="module")
def phased():
    return simulated(unbalanced=True)


@pytest.fixture(scope="module")
def balanced():
    return simulated()


def seen(meas, net=NET):
    """The powers that the fit starts from, the figures and the findings, under the net's true impedances."""
    model = model_of(net, meas, library=LIBRARY)
    readings = Observations.of(model)
    at = Circuit.of(model.feeder, model.feeder.lines.recorded_ohm), np.ones((len(readings.power), 1, 1))
    return readings.conditioned(readings.expected(), *at), *balances(readings, *at)


def kw(meas, buses):
    return 1e3 * meas[meas.bus.isin(buses) & meas.line.isna()].groupby("time").p_mw.sum().to_numpy()


def test_the_shares_are_those_of_a_conditional_gaussian(phased):
    readings = Observations.of(model_of(NET, phased[~phased.bus.isin(UNMETERED)], library=LIBRARY))
    monitors, prior = readings.monitors, readings.prior
    draws = np.random.default_rng(0).normal(size=(200_000, len(prior.spread))) * prior.spread
    unread = draws[:, readings.unread]
    by_regression = np.linalg.lstsq(draws[:, monitors.powers] - unread @ monitors.balance[:, readings.unread].T, unread)
    np.testing.assert_allclose(prior.shares[readings.unread], by_regression[0].T, atol=0.02)


@pytest.mark.parametrize("kind", ["balanced", "phased"])
def test_the_flow_is_the_sum_of_the_meters_and_the_losses(kind, request):
    meas = request.getfixturevalue(kind)
    losses = 1e3 * meas.p_mw[meas.line.notna()].sum() / meas.time.nunique() - kw(meas, NET.load.bus).mean()
    _, figures, findings = seen(meas)
    assert abs(figures["unaccounted_kw"]) < 0.1 * losses and not findings


@pytest.mark.parametrize("what", ["power", "total", "current"])
def test_a_monitor_tells_what_the_unmetered_draw_together(what):
    meas = simulated(unbalanced=True, monitors={("line", 0): what})
    power, figures, findings = seen(meas[~meas.bus.isin(UNMETERED)])
    truth = kw(meas, UNMETERED)
    assert np.std(1e3 * power[:, 10:18:2].sum(1) - truth) < (0.2 if what == "current" else 0.02) * truth.std()
    assert figures["unaccounted_kw"] == pytest.approx(truth.mean(), rel=0.1 if what == "current" else 0.01)
    assert {finding.code for finding in findings} <= ({"flow_unused"} if what == "current" else set())


def test_a_current_is_not_used_while_unlisted_panels_may_turn_it_round():
    net = copy.deepcopy(NET)
    pp.create_sgens(net, UNMETERED, 0.003)
    flows, currents = (simulated(net, days=10, monitors={("line", 0): what}) for what in ("power", "current"))
    truth = flows.p_mw[flows.line.notna()].to_numpy()
    currents = currents[~currents.bus.isin(UNMETERED)]
    used = Observations.of(model_of(NET, currents, library=LIBRARY)).monitors.flow[:, 0]
    assert (truth < 0).mean() > 0.1 and (used * truth < 0).mean() < 0.01 and (used * truth > 0).mean() > 0.3
    assert [finding.code for finding in seen(currents)[2]] == ["flow_unused"]


def test_a_monitor_at_either_end_of_a_line_or_on_the_transformer():
    net = copy.deepcopy(NET)
    net.ext_grid["bus"] = pp.create_bus(net, 20.0)
    pp.create_transformer_from_parameters(net, net.ext_grid.bus[0], 0, 0.25, 20, 0.4, 1.4, 6, 0.8, 0.4)
    rng, rows = np.random.default_rng(0), []
    for time in range(4):
        net.load["p_mw"] = rng.uniform(0.001, 0.01, len(net.load))
        exact_runpp(net)
        rows += [
            {"time": time, "bus": bus, "kind": "", **net.res_bus.loc[bus, ["p_mw", "q_mvar", "vm_pu"]]}
            for bus in net.load.bus
        ]
        for element, label, side in (("line", 0, "from"), ("line", 0, "to"), ("trafo", 0, "lv"), ("trafo", 0, "hv")):
            flow = {
                f"{a}_{b}": net[f"res_{element}"].at[label, f"{a}_{side}_{b}"] for a, b in (("p", "mw"), ("q", "mvar"))
            }
            rows.append(
                {"time": time, "bus": net[element].at[label, f"{side}_bus"], element: label, "kind": side} | flow
            )
    meas = pd.DataFrame(rows)
    for side in ("from", "to", "lv", "hv"):
        own = meas[meas.kind.isin(["", side]) & (meas.bus != 5)].drop(columns="kind")
        assert seen(own, net)[1]["unaccounted_kw"] == pytest.approx(kw(meas, [5]).mean(), rel=0.02), side


def test_power_that_the_net_does_not_know_is_placed_between_two_monitors():
    meas, net = simulated(monitors=HEAD | {("line", 8): "power"}), copy.deepcopy(NET)
    net.load = net.load[net.load.bus != 23]
    _, figures, (finding,) = seen(meas[meas.bus != 23], net)
    assert figures["unaccounted_kw"] == pytest.approx(kw(meas, [23]).mean(), rel=0.05)
    assert finding.code == "unaccounted_power" and "line 8" in finding.message


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda m: m.assign(p_mw=-m.p_mw, q_mvar=-m.q_mvar), "monitor_reversed"),
        (lambda m: m.assign(q_mvar=-m.q_mvar), "monitor_reversed"),
        (
            lambda m: m.assign(
                p_mw=m.p_mw.where(m.phase != "b", -m.p_mw), q_mvar=m.q_mvar.where(m.phase != "b", -m.q_mvar)
            ),
            "monitor_reversed",
        ),
        (lambda m: m.assign(phase=m.phase.map({"a": "b", "b": "a", "c": "c"})), "monitor_phases"),
    ],
)
def test_a_miswired_monitor_is_named_and_put_right(phased, change, code):
    meas = phased[~phased.bus.isin(UNMETERED)]
    customers, flows = meas[meas.line.isna()], meas[meas.line.notna()]
    power, _, findings = seen(pd.concat([customers, change(flows)]))
    assert [finding.code for finding in findings] == [code]
    np.testing.assert_allclose(power[:, :-6], seen(meas)[0][:, :-6], atol=1e-12)


@pytest.mark.parametrize("factor", [1e-3, 40.0, 0.0])
def test_a_flow_in_another_unit_is_left_out(balanced, factor):
    meas = balanced[~balanced.bus.isin(UNMETERED)].copy()
    meas.loc[meas.line.notna(), ["p_mw", "q_mvar"]] *= factor
    power, figures, findings = seen(meas)
    assert [finding.code for finding in findings] == ["flow_unused"] and not figures
    np.testing.assert_allclose(power[:, :-2], seen(meas[meas.line.isna()])[0])


def test_a_flow_into_a_line_without_consumers_gets_a_finding(balanced):
    net = copy.deepcopy(NET)
    stub = pp.create_line(net, 0, pp.create_bus(net, 0.4), 0.1, LIBRARY[0])
    meas = balanced.assign(line=balanced.line.replace(0, stub))
    assert "flow_unused" in codes(impid.check_identifiability(net, meas, library=LIBRARY))


def test_a_monitor_with_gaps_and_a_gain_error_narrows_the_ranges():
    meas = simulated(days=7, voltage_std=1e-4, metered=METERED, gaps=0.02)
    meas.loc[meas.line.notna(), ["p_mw", "q_mvar"]] *= 1.02
    meas = meas[meas.line.isna() | (meas.time.dt.day != 7)]
    alone, helped = (estimate(hidden(NET), m, library=LIBRARY) for m in (meas[meas.line.isna()], meas))
    assert "unaccounted_kw" in helped.feeders and "unaccounted_kw" not in alone.feeders
    assert helped.lines.r_ohm[0] == pytest.approx(ohms(NET)[0], rel=0.03)
    wide, narrow = (regress(model_of(NET, m, library=LIBRARY)).step.posterior for m in (meas[meas.line.isna()], meas))
    assert narrow.covariance[0, 0] < 0.7 * wide.covariance[0, 0]
    errors = (result.validate(m, n=0) for result, m in ((alone, meas[meas.line.isna()]), (helped, meas)))
    with pytest.warns(impid.ImpidWarning):
        without, with_monitor = (table.rmse_pu[table.net == "calibrated"].mean() for table in errors)
    assert with_monitor < 0.9 * without  # most of what is left is the meters' noise


@pytest.mark.parametrize("listed", ["b", "c"])
def test_the_readings_overrule_a_listed_phase(listed):
    net = copy.deepcopy(NET)
    net.load["phase"] = list("abcabcabc")
    meas = simulated(net, unbalanced=True, monitors=None, voltage_std=1e-4)
    net.load.loc[net.load.bus == 14, "phase"] = listed
    fit = regress(model_of(net, meas[meas.bus != 14], library=LIBRARY))
    own = fit.model.meters.bus[fit.model.load_columns] == 14
    swing = (fit.power[:, ::2][:, own] @ fit.model.loads.share[own]).std(0)
    assert fit.model.meters.phase[-1] == "abc".index(listed) and swing.argmax() == 1


def test_the_net_gives_the_size_as_far_as_it_is_right_for_the_metered(balanced):
    net, meas = copy.deepcopy(NET), balanced[balanced.line.isna() & (balanced.bus != 5)].copy()
    net.load["p_mw"] = stated = np.geomspace(1e-4, 1e-2, 9)

    def size():
        return Observations.of(model_of(net, meas, library=LIBRARY)).neighbours.size[-1]

    assert size() > 0.5  # the metered customers are alike, whatever the net says
    meas["p_mw"] *= meas.bus.map(dict(zip(net.load.bus, stated / 1e-3, strict=True)))
    assert size() == pytest.approx(stated[1] / np.median(np.delete(stated, 1)), rel=0.4)


@pytest.mark.parametrize("monitored", [False, True])
def test_exact_readings_stay_exact_beside_an_unmetered_customer(monitored):
    meas = simulated(days=2, seed=0)
    lines = estimate(hidden(NET), meas[(meas.bus != 11) & (meas.line.isna() | monitored)], library=LIBRARY).lines
    sure = lines.status == "identified"
    assert sure.sum() >= 14
    np.testing.assert_allclose(lines.r_ohm[sure], ohms(NET)[sure], rtol=2e-3)
