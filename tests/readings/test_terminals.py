"""Monitors on lines and transformers, pairs of phases, and three-wire meters."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from readings_sample import P_KW, TIME, U_V

from pandapower_impid.findings import ImpidError
from pandapower_impid.readings import bind, read_measurements
from pandapower_impid.readings.placement import place


@pytest.fixture(scope="module")
def net():
    """A busbar (1) with a bay (2) and two cables, to customers at 3 and 4."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [20, 0.23, 0.23, 0.23, 0.23])
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV", name="T1")
    pp.create_switch(net, 1, 2, "b")
    pp.create_lines(net, [1, 2], [3, 4], 0.1, "NAYY 4x50 SE", index=[7, 9], name=["north", "south"])
    pp.create_loads(net, [3, 4], 0.01)
    return net


def rows(bus, **columns):
    return pd.DataFrame({"time": TIME, "bus": bus, **columns})


def selected(frame, net):
    readings = bind(frame, net)
    table = readings.select(readings.buses, three_wire=True)
    return table, " ".join(map(str, readings.findings + table.findings))


STATION = pd.concat(
    [
        rows(1, line=7, p_kw=5.0, i_a=20.0, vm_v=231.0),
        rows(1, line="south", i_a=30.0),
        rows(1, trafo="T1", p_kw=-9.0),
        rows(3, p_kw=4.0, vm_v=229.0),
    ]
)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_monitors_on_one_bus_stay_apart(suffix, net, tmp_path):
    getattr(STATION.astype({"line": "string"}), f"to_{suffix}")(tmp_path / f"a.{suffix}", index=False)
    meas = read_measurements(tmp_path)
    first = meas.to_frame().iloc[:4].fillna({"line": "", "trafo": ""}).set_index(["bus", "line", "trafo"])
    assert first.p_mw.dropna().round(9).to_dict() == {(1, 7, ""): 0.005, (1, "", "T1"): -0.009, (3, "", ""): 0.004}
    assert first.i_ka.dropna().to_dict() == {(1, "south", ""): 0.03}
    pd.testing.assert_frame_equal(read_measurements(meas.to_frame()).to_frame(), meas.to_frame())
    places = place(meas._input.sources, net, None, [])
    assert [p.source.element for p in places.values()] == [("trafo", "0"), ("line", "7"), ("line", "9"), None]


def test_the_fit_gets_the_flows_and_a_current_as_apparent_power(net):
    table, _ = selected(STATION, net)
    np.testing.assert_allclose(table.p_mw[0], [-0.009, 0.005, 3**0.5 * 230 * 30e-6, 0.004])
    assert table.names.tolist() == ["trafo 0", "line 7", "line 9", ""]
    assert table.apparent.tolist() == [False, False, True, False]


def test_an_element_that_does_not_end_at_the_bus(net):
    table, said = selected(pd.concat([rows(3, trafo="T1", p_kw=4.0), rows(1, line=8, p_kw=5.0)]), net)
    assert table.bus.tolist() == [3] and (table.p_mw == 0.004).all()
    assert "count as those of customers" in said and "line '8'. The readings were left out" in said


@pytest.mark.parametrize(
    "labels", ["ab bc ca", "L1-L2 L2-L3 L3-L1", "12 23 31", "U12 U32 U13", "RS ST TR", "A-B C-B A-C", "L1L2 L2/L3 L31"]
)
def test_pairs_in_rows(labels):
    frame = pd.concat(rows(3, phase=label, p_kw=float(i)) for i, label in enumerate(labels.split()))
    got = read_measurements(frame).to_frame()[:3]
    assert (got.phase.tolist(), got.p_mw.tolist()) == (["ab", "bc", "ca"], [0, 0.001, 0.002])


@pytest.mark.parametrize(
    "names",
    [
        "U12 [V];U23 [V];U31 [V]",
        "vm_ab_v;vm_bc_v;vm_ca_v",
        "U L1-L2 [V];U L2-L3 [V];U L1-L3 [V]",
        "Vab;Vbc;Vca",
        "U_12 [V];U_23 [V];U_31 [V]",
        "UL1L2 (V);UL2L3 (V);UL3L1 (V)",
        "Voltage A-B (V);Voltage B-C (V);Voltage C-A (V)",
    ],
)
def test_line_to_line_voltages_beside_a_total_power_give_their_mean(names, net, tmp_path):
    frame = rows(3, **{"P L1-L3 [kW]": P_KW[:, 0]}, **dict(zip(names.split(";"), U_V.T, strict=True)))
    first = read_measurements(frame).to_frame()[1:4]
    assert (first.phase.tolist(), first.vm_v.tolist()) == (["ab", "bc", "ca"], U_V[0].tolist())
    table, said = selected(frame, net)
    assert (table.phase.tolist(), said) == ([-1], "")
    frame.to_parquet(tmp_path / "a.parquet")
    assert not bind(tmp_path, net).phased
    np.testing.assert_allclose([table.p_mw[:, 0], table.vm_pu[:, 0]], [P_KW[:, 0] / 1e3, U_V.mean(1) / 230])


def test_other_readings_between_phases_are_named(net):
    with pytest.raises(ImpidError, match="bus 3: the customers lie between two phases"):
        bind(rows(3, phase="L2-L3", p_kw=1.0, vm_v=230.0), net).select([3])
    table, said = selected(rows(3, p_kw=1.0, vm_v=230 / 3**0.5, vm_ab_v=231.0), net)
    assert np.allclose(table.vm_pu, 1) and "line-to-line voltages were left out" in said


@pytest.mark.parametrize(
    "powers",
    [
        {"p_kw": 3.0},
        {"p_l1_kw": 1.0, "p_l2_kw": 0.0, "p_l3_kw": 2.0},
        {"p_l1_kw": 1.0, "p_l2_kw": 0.5, "p_l3_kw": 1.5, "p_kw": 3.0},
    ],
)
def test_a_three_wire_meter_measures_against_l2(powers, net):
    table, said = selected(rows(3, vm_l1_v=U_V[:, 0], vm_l2_v=0.0, vm_l3_v=U_V[:, 2], **powers), net)
    assert table.phase.tolist() == [-1, 0, 1] and table.three_wire and "L2" in said
    np.testing.assert_allclose(table.p_mw[:, 0], 0.003)
    np.testing.assert_allclose(table.vm_pu[:, 1:], U_V[:, ::2] / 230)


def test_a_dead_l2_beside_voltages_to_neutral_is_no_three_wire_meter(net):
    table, said = selected(rows(3, vm_l1_v=133.0, vm_l2_v=0.0, vm_l3_v=132.0, p_kw=3.0), net)
    assert (table.phase.tolist(), said) == ([-1, 0, 2], "")
