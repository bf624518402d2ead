"""Medium-voltage lines from readings behind the transformers, against pandapower's power flow."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import codes, estimate, hidden, ohms

from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study
from pandapower_impid.adapters.transformer import Transformer

CABLES = ["NA2XS2Y 1x240 RM/25 12/20 kV", "NA2XS2Y 1x95 RM/25 12/20 kV"]
LIBRARY = [*CABLES, "NAYY 4x150 SE"]
STATIONS = 5


def district():
    """Station k has the buses k and 10 + k. Station 1 feeds two cables, and the others a load on the busbar."""
    net = pp.create_empty_network()
    pp.create_buses(net, STATIONS + 1, 20.0)
    pp.create_ext_grid(net, 0)
    for k in range(1, STATIONS + 1):
        pp.create_line(net, k - 1, k, 2.0, CABLES[k > 2])
        pp.create_transformer(
            net, k, pp.create_bus(net, 0.4, index=10 + k), "0.63 MVA 20/0.4 kV", index=k, tap_pos=k % 2
        )
    pp.create_buses(net, 2, 0.4, index=[21, 22])
    pp.create_lines(net, [11, 11], [21, 22], 0.1, LIBRARY[2], index=[21, 22])
    pp.create_loads(net, [21, 22, *range(12, 11 + STATIONS)], [0.1, 0.1] + [0.4] * (STATIONS - 1))
    return net


def lived(net, steps=30):
    """Rows of a `kind`: "meter", or a monitor on the "trafo", on the "hv" side, or on the "lines"; and the "truth"."""
    net, rng, rows, rated = copy.deepcopy(net), np.random.default_rng(0), [], net.load.p_mw.copy()
    for time in range(steps):
        net.load["p_mw"] = rated * rng.uniform(0.1, 1.2, len(rated))
        net.load["q_mvar"] = net.load.p_mw * rng.uniform(-0.2, 0.6, len(rated))
        pp.runpp(net, tolerance_mva=1e-11, numba=False)
        vm, trafo = net.res_bus.vm_pu, net.res_trafo
        own = [("meter", bus, None, None, np.nan, np.nan, vm[bus]) for bus in (0, 11)]
        own += [
            ("meter", b, None, None, p, q, vm[b]) for b, p, q in net.load[["bus", "p_mw", "q_mvar"]].to_numpy(object)
        ]
        own += [("trafo", 11, None, 1, trafo.p_lv_mw[1], trafo.q_lv_mvar[1], np.nan)]
        own += [("hv", 1, None, 1, trafo.p_hv_mw[1], trafo.q_hv_mvar[1], np.nan)]
        own += [("lines", 11, k, None, *net.res_line.loc[k, ["p_from_mw", "q_from_mvar"]], np.nan) for k in (21, 22)]
        own += [("truth", 1, None, None, trafo.p_hv_mw[1], trafo.q_hv_mvar[1], vm[1])]
        rows += [(time, *row) for row in own]
    return pd.DataFrame(rows, columns=["time", "kind", "bus", "line", "trafo", "p_mw", "q_mvar", "vm_pu"])


NET = district()


@pytest.fixture(scope="module")
def meas():
    return lived(NET)


def of_kinds(meas, *kinds):
    return meas[meas.kind.isin(["meter", *kinds])].drop(columns="kind")


def medium(net, meas):
    return next(Study(net, meas, Assumptions(LIBRARY)).parts())


@pytest.mark.parametrize(
    "values",
    [
        {"tap_pos": 2},
        {"tap_pos": -2, "tap_side": "lv", "parallel": 2},
        {"tap_pos": 1, "tap_step_degree": 30.0, "vn_lv_kv": 0.42, "i0_percent": 2.0},
        {"tap_pos": 2, "tap_changer_type": None},
        {"leakage_resistance_ratio_hv": 0.2, "leakage_reactance_ratio_hv": 0.9, "i0_percent": 3.0},
    ],
)
def test_the_transformer_is_that_of_runpp(values):
    net = copy.deepcopy(NET)
    net.trafo = net.trafo.assign(**values)
    pp.runpp(net, tolerance_mva=1e-11, numba=False)
    model, res = Transformer.of(net, 3), net.res_trafo.loc[[3]]
    low = res.vm_lv_pu.to_numpy(), -(res.p_lv_mw + 1j * res.q_lv_mvar).to_numpy()
    high = res.vm_hv_pu.to_numpy(), (res.p_hv_mw + 1j * res.q_hv_mvar).to_numpy()
    np.testing.assert_allclose([model.high_side(*low), model.low_side(*high)], [high, low], atol=1e-9)


@pytest.mark.parametrize(
    ("kinds", "error"), [(["trafo"], 1e-9), (["lines"], 1e-9), (["trafo", "hv"], 1e-9), ([], 2e-3)]
)
def test_a_station_with_a_feeder_is_seen_from_above(meas, kinds, error):
    meters, truth = medium(NET, of_kinds(meas, *kinds)).model.meters, meas[meas.kind == "truth"]
    for name in ("p_mw", "q_mvar", "vm_pu"):
        found = np.nansum(getattr(meters, name)[:, meters.bus == 1], 1)
        np.testing.assert_allclose(found, truth[name], atol=error / (10 if name == "vm_pu" else 1))


def test_a_partly_metered_station_takes_the_prior_and_gets_a_finding(meas):
    part = medium(NET, of_kinds(meas[meas.bus != 22]))
    meters = part.model.meters
    assert {"substation_unused", "unmetered_load"} <= codes(part)
    assert meters.demand_mw[meters.bus == 1] == pytest.approx([0.2]) and np.isnan(meters.p_mw[:, meters.bus == 1]).all()


def test_a_load_beside_a_metered_transformer_stays_unmetered(meas):
    net = copy.deepcopy(NET)
    pp.create_load(net, 3, 0.1)
    meters = medium(net, of_kinds(meas, "trafo")).model.meters
    assert np.isnan(meters.p_mw[0, meters.bus == 3]).tolist() == [False, True]


@pytest.mark.parametrize("wrong", [0, -1, 2])
def test_the_lines_are_identified_and_a_wrong_tap_is_named(meas, wrong):
    net = copy.deepcopy(NET)
    net.trafo.loc[4, "tap_pos"] += wrong
    result = estimate(hidden(net), of_kinds(meas, "trafo"), library=LIBRARY)
    np.testing.assert_allclose(result.lines.r_ohm[:STATIONS], ohms(NET)[:STATIONS], rtol=1e-3)
    taps = [finding for finding in result.findings if finding.code == "wrong_tap"]
    assert [(f.buses, f"tap_pos {-wrong:+d}" in f.message) for f in taps] == [((4,), True)] * bool(wrong)


def test_transformers_off_their_rated_impedance_do_not_bend_the_lines(meas):
    net = copy.deepcopy(NET)
    net.trafo["vk_percent"] *= [1.08, 0.93, 1.05, 1.0, 0.95]
    net.trafo["vkr_percent"] *= 1.15
    lines = estimate(hidden(net), of_kinds(meas, "trafo"), library=LIBRARY).lines
    last = STATIONS - 1  # it feeds one transformer, from which the readings cannot tell it
    np.testing.assert_allclose(lines.r_ohm[:last], ohms(NET)[:last], rtol=0.005)
    assert lines.r_ohm_low[last] < ohms(NET)[last] <= lines.r_ohm_high[last] * 1.001
