"""Lines without a length."""

import json

import numpy as np
import pandapower as pp
import pytest
from nets import LIBRARY, codes, estimate, exact_runpp, hidden, ohms, pandapower_readings, street

import pandapower_impid as impid
from pandapower_impid.adapters.lengths import USUAL_KM, likely_lengths

TRUTH = street(8, joints=2)
MEAS = pandapower_readings(TRUTH, 16)
SERVICES = TRUTH.line.index[TRUTH.line.to_bus.isin(TRUTH.load.bus)]


def without_lengths(net, lines=slice(None)):
    net = hidden(net)
    net.line.loc[lines, "length_km"] = np.nan
    return net


def voltages(net):
    exact_runpp(net)
    return net.res_bus.vm_pu[net.load.bus].to_numpy()


@pytest.mark.parametrize("lines", [SERVICES, TRUTH.line.index])
def test_written_nets_reproduce_the_voltages(lines, tmp_path):
    net = without_lengths(TRUTH, lines)
    result = estimate(net, MEAS)
    assert [(f.code, set(f.lines)) for f in result.findings if f.severity != "info"] == [("unknown_length", set(lines))]
    assert net.line.length_km.isna().sum() == len(lines)
    assert (result.samples.r_ohm > 0).all(axis=None)
    sure = result.lines.status == "identified"
    assert (result.lines.std_type == TRUTH.line.std_type)[sure].all()

    result = impid.load_result(result.save(tmp_path / "saved"))
    assert ohms(result.calibrated_net()).to_numpy() == pytest.approx(result.lines.r_ohm, rel=1e-3)
    assert voltages(result.calibrated_net()) == pytest.approx(voltages(TRUTH), abs=2e-6)
    for written in (result.best_net(), result.solution_nets(2)[0]):
        assert voltages(written) == pytest.approx(voltages(TRUTH), abs=1e-4)


@pytest.mark.parametrize("stretch", [0.2, 5.0])
def test_the_size_of_an_impedance_does_not_tell_the_type(stretch):
    """At one power factor nothing else does, however far the lengths are from the usual ones."""
    truth = street(8)
    truth.line["length_km"] *= stretch
    meas = impid.simulate_measurements(truth, days=2, voltage_std=2e-4).drop(columns="q_mvar")
    result = estimate(without_lengths(truth), meas)
    assert set(result.lines.status) == {"ambiguous"} and set(result.lines.reason) == {"unknown length"}
    assert result.lines.probability.max() < 0.8
    assert "scale_mismatch" not in codes(result)
    assert ohms(truth).between(result.lines.r_ohm_low, result.lines.r_ohm_high).mean() > 0.7


def test_a_pinned_type_gives_the_length():
    result = estimate(without_lengths(TRUTH, [0]), MEAS, library={0: LIBRARY[0]})
    assert "poor_fit" not in codes(result)
    assert result.best_net().line.length_km[0] == pytest.approx(TRUTH.line.length_km[0], rel=1e-3)


def test_coordinates_give_the_lengths_that_are_missing():
    net, x = without_lengths(TRUTH, SERVICES), {0: 0.0}
    for line in TRUTH.line.itertuples():
        x[line.to_bus] = x[line.from_bus] + 1e3 * line.length_km
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [500 + x[bus], 300]}) for bus in net.bus.index]
    result = estimate(net, MEAS)
    assert [(f.code, set(f.lines)) for f in result.findings if "length" in f.code] == [("drawn_length", set(SERVICES))]
    assert result.best_net().line.length_km.to_numpy() == pytest.approx(TRUTH.line.length_km)
    assert (result.lines.std_type == TRUTH.line.std_type).mean() > 0.85
    assert net.line.length_km[SERVICES].isna().all()


def test_a_parallel_row_lends_its_length():
    truth = street(4)
    second = pp.create_line(truth, 1, 4, truth.line.length_km[2], truth.line.std_type[2])
    result = estimate(without_lengths(truth, [second]), pandapower_readings(truth))
    assert result.best_net().line.length_km[second] == pytest.approx(truth.line.length_km[2], rel=1e-3)


def test_services_and_mains_learn_their_own_lengths():
    km, is_service = np.r_[[0.008] * 30, np.nan, [0.2] * 30, np.nan], np.arange(62) < 31
    median, _ = likely_lengths(km, is_service, 0.4)
    assert median[[30, 61]] == pytest.approx([0.008, 0.2], rel=0.15)
    assert likely_lengths(km * np.nan, is_service, 0.4)[0] == pytest.approx(USUAL_KM)


def test_polytope_asks_for_the_lengths():
    with pytest.raises(impid.ImpidError, match="Polytope needs a length_km for line 0"):
        estimate(without_lengths(TRUTH, [0]), MEAS, method=impid.Polytope())
