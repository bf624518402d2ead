"""The batched sweep against pandapower's power flows."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from nets import pandapower_readings, street

from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study
from pandapower_impid.core.network.powerflow import Circuit
from pandapower_impid.simulate import simulate_measurements


def models(net, meas):
    return [part.model for part in Study(net, meas, Assumptions()).parts() if part.model]


def sweep(model):
    """The circuit as recorded, its voltages and flows, and the root's voltage."""
    circuit = Circuit.of(model.feeder, model.feeder.lines.recorded_ohm)
    level = model.vm_pu[:, None, model.meters.node[model.sensors] == 0]
    return circuit, *model.solve(circuit, np.nan_to_num(model.s_mva), level), level


@pytest.mark.parametrize("make", [pn.mv_oberrhein, lambda: street(6, joints=2, c_nf_per_km=800.0)])
def test_balanced_sweep_equals_runpp(make):
    net = make()
    for model in models(net, pandapower_readings(net, 3)):
        assert np.abs(sweep(model)[1] - model.vm_pu).max() < 5e-7


@pytest.mark.parametrize("unbalanced", [False, True])
def test_flows_give_the_ac_drops_exactly(unbalanced):
    net = street(7, joints=2, c_nf_per_km=500.0)
    (model,) = models(net, simulate_measurements(net, snapshots=40, unbalanced=unbalanced))
    circuit, vm_pu, flows, level = sweep(model)
    linear = np.einsum("map,tap->tm", model.references, level) - model.drops(flows, circuit.chain_ohm)
    assert np.abs(linear - vm_pu).max() < 1e-12


def test_three_phase_sweep_equals_runpp_3ph_behind_a_transformer():
    net = pn.ieee_european_lv_asymmetric()
    net.sn_mva = 0.1  # runpp_3ph stops at a mismatch that is fixed in per unit
    pp.runpp_3ph(net, tolerance_mva=1e-10, numba=False)
    loads = net.asymmetric_load.set_index("bus")
    rows = []
    for bus in [net.trafo.lv_bus[0], *loads.index]:
        for phase in "abc":
            p, q = loads.loc[bus, [f"p_{phase}_mw", f"q_{phase}_mvar"]] if bus in loads.index else (np.nan, np.nan)
            rows.append((0, bus, phase, p, q, net.res_bus_3ph.at[bus, f"vm_{phase}_pu"]))
    (model,) = models(net, pd.DataFrame(rows, columns=["time", "bus", "phase", "p_mw", "q_mvar", "vm_pu"]))
    assert np.ptp(model.vm_pu) > 0.01
    assert np.abs(sweep(model)[1] - model.vm_pu).max() < 1e-6
