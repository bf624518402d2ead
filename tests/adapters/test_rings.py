"""Rings that are closed: their power flow, its derivatives, and their estimate."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import codes, estimate, hidden, make_net, meshed_street, model_of, ohms, pandapower_readings

import pandapower_impid as impid
from pandapower_impid.adapters import net_checks, rings
from pandapower_impid.core.effects.earthing import EARTHING
from pandapower_impid.core.effects.impedances import impedance_jacobian
from pandapower_impid.core.inference.linearisation import Linearisation, first_point, with_rings_at
from pandapower_impid.core.measurement.batches import Batches
from pandapower_impid.core.measurement.observations import Observations
from pandapower_impid.core.network.powerflow import Circuit

NET = meshed_street()
MEAS = pandapower_readings(NET, 16)


def swept(model):
    level = model.vm_pu[:, None, model.meters.node[model.sensors] == 0]
    circuit = Circuit.of(model.feeder, model.feeder.lines.recorded_ohm)
    return model.solve(circuit, np.nan_to_num(model.s_mva), level)[0]


def test_the_sweep_equals_runpp():
    net = meshed_street(800.0)
    model = model_of(net, pandapower_readings(net, 3))
    assert len(model.feeder.ties) == 2
    assert np.abs(swept(model) - model.vm_pu).max() < 1e-9


def test_the_sweep_equals_runpp_3ph():
    net, rng = meshed_street(800.0), np.random.default_rng(0)
    buses, net.sn_mva = net.load.bus.tolist(), 0.01
    net.load["in_service"] = False
    rows = [(0, phase, np.nan, np.nan) for phase in "abc"]
    for bus, phase, p_mw in zip(buses, rng.choice(list("abc"), 8), rng.uniform(0, 0.01, 8), strict=True):
        pp.create_asymmetric_load(net, bus, **{f"p_{phase}_mw": p_mw, f"q_{phase}_mvar": p_mw / 3})
        rows.append((bus, phase, p_mw, p_mw / 3))
    pp.runpp_3ph(net, tolerance_mva=1e-10, numba=False)
    meas = pd.DataFrame(rows, columns=["bus", "phase", "p_mw", "q_mvar"]).assign(time=0)
    meas["vm_pu"] = [net.res_bus_3ph.at[bus, f"vm_{phase}_pu"] for bus, phase, *_ in rows]
    model = model_of(net, meas)
    assert np.ptp(model.vm_pu) > 0.01
    assert np.abs(swept(model) - model.vm_pu).max() < 1e-7


@pytest.mark.parametrize("unbalanced", [False, True])
def test_the_jacobian_is_that_of_finite_differences(unbalanced):
    """Under light load, where the first order is all there is; by phase, with an earthed neutral."""
    meas = impid.simulate_measurements(NET, snapshots=5, unbalanced=unbalanced)
    meas[["p_mw", "q_mvar"]] *= 1e-2
    model = model_of(NET, meas.assign(vm_pu=1.0))
    feeder, readings = model.feeder, Observations.of(model)
    point = replace(first_point(readings, feeder.typical_ohm), line_ohm=feeder.lines.recorded_ohm)
    point = point.with_values({EARTHING: np.array([0.2])} if unbalanced else {})
    batches = Batches.of(readings)
    at = Linearisation(with_rings_at(readings, point), batches, point, 1e-14)
    jacobian = impedance_jacobian(at.readings, at.circuit, at.neutral)
    step = 1e-4 * point.line_ohm * np.random.default_rng(0).standard_normal(point.line_ohm.shape)
    (here,), (there,) = (
        at.solved,
        Linearisation(readings, batches, replace(point, line_ohm=point.line_ohm + step), 1e-14).solved,
    )
    change, linear = there.predicted - here.predicted, here.features @ jacobian.response(feeder.chain_ohm(step).ravel())
    assert np.abs(linear - change).max() < 2e-3 * np.abs(change).max()


def test_exact_readings_give_every_line_of_a_mesh():
    result = estimate(hidden(NET), MEAS)
    assert [(f.code, f.severity) for f in result.findings] == [("closed_ring", "info")]
    assert (result.lines.std_type == NET.line.std_type).all()
    assert result.lines.r_ohm.to_numpy() == pytest.approx(ohms(NET), rel=1e-3)
    assert result.buses.r_ohm.notna().all()
    assert not (impid.check_identifiability(NET, MEAS).lines.reason == "mesh").any()


def test_noisy_readings_by_phase_give_honest_ranges():
    meas = impid.simulate_measurements(NET, days=5, unbalanced=True, voltage_std=2e-4)
    result = estimate(hidden(NET), meas, length_std=0.05)
    assert {f.code for f in result.findings if f.severity != "info"} <= {"open_ring"}
    assert ohms(NET).between(result.lines.r_ohm_low, result.lines.r_ohm_high).mean() > 0.8
    assert (result.lines.std_type == NET.line.std_type).mean() > 0.8


def test_two_sides_of_a_ring_without_a_meter_between_them_are_not_determined():
    net = make_net(
        [(0, 1, 50, "main 95"), (1, 2, 40, "main 95"), (0, 2, 70, "main 240"), (2, 3, 20, "main 95")], [2, 3]
    )
    lines = impid.check_identifiability(net, pandapower_readings(net)).lines
    assert lines.sum_determined.tolist() == [False, False, False, True]


@pytest.mark.parametrize(("line", "noise"), [(6, 1e-4), (15, 5e-4)])
def test_a_ring_that_is_open_in_the_field_is_doubted(line, noise):
    truth = copy.deepcopy(NET)
    truth.line.loc[line, "in_service"] = False
    meas = impid.simulate_measurements(truth, days=3, voltage_std=noise, unbalanced=True)
    findings = estimate(hidden(NET), meas, length_std=0.05).findings
    assert any(f.code == "open_ring" and line in f.lines for f in findings)


def test_polytope_skips_rings():
    result = estimate(hidden(NET), MEAS, method=impid.Polytope())
    assert (result.lines.reason == "mesh").sum() == 8
    assert "only Posterior" in next(f.message for f in result.findings if f.code == "meshed")


def test_a_mesh_past_the_limit_is_named_before_any_fit(monkeypatch):
    monkeypatch.setattr(rings, "MAX_RINGS", 1)
    monkeypatch.setattr(impid.Posterior, "_regress", lambda *_: pytest.fail("a fit was started"))
    as_error = warnings.catch_warnings(action="error", category=impid.ImpidWarning)
    with as_error, pytest.raises(impid.ImpidWarning, match=r"more than 1 rings.*find_open_points"):
        impid.estimate_impedances(NET, MEAS)

    monkeypatch.setattr(net_checks, "MAX_MESHED_UNKNOWNS", 10)
    with pytest.raises(impid.ImpidError, match="find_open_points") as refused:
        estimate(NET, MEAS)
    assert codes(refused.value) == {"meshed"}
