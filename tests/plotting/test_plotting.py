import copy
import io
import re

import numpy as np
import pandapower as pp
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.path import Path
from nets import TYPES, estimate, street

import pandapower_impid as impid
from pandapower_impid import plotting
from pandapower_impid.adapters.geodata import layout
from pandapower_impid.plotting.legends import RED, legend
from pandapower_impid.results.data import data_of

ODD_NAME = r"$\odd{$ 25"


@pytest.fixture(scope="module")
def meas():
    return impid.simulate_measurements(street(4), snapshots=40, voltage_std=1e-6)


@pytest.fixture(scope="module")
def result(meas):
    net = street(4)
    net.std_types["line"][ODD_NAME] = net.std_types["line"].pop("main 95")
    net.line["std_type"] = net.line.std_type.replace("main 95", ODD_NAME)
    pp.change_std_type(net, 0, "service 16")
    return estimate(net, meas)


def drawn(plot, *arguments, **options):
    ax = plot(*arguments, ax=Figure().add_subplot(), **options)
    ax.figure.savefig(io.BytesIO(), dpi=20)
    return ax


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("by", ["type", "certainty", "record", "impedance"])
def test_the_map_draws_each_line_once(result, by):
    ax = drawn(plotting.plot_map, result, by)
    assert sum(len(lines.get_segments()) for lines in ax.collections) == len(result.lines)


def test_the_map_marks_the_doubted_record(result):
    ax = drawn(plotting.plot_map, result, "record")
    red = [
        route
        for lines in ax.collections
        if to_hex(lines.get_color()[0]) == RED.lower()
        for route in lines.get_segments()
    ]
    np.testing.assert_array_equal(red, [layout(street(4)).routes[0]])
    assert labels(ax)[0] == "doubted (1)"


def test_the_map_of_impedance_puts_each_line_in_the_class_of_its_far_end(result):
    key = legend(data_of(result), "impedance")
    far_end = 1e3 * result.buses.r_ohm[street(4).line.to_bus]
    for entry, milliohm in zip(key.entry, far_end, strict=True):
        low, high, *_ = [*map(float, re.findall(r"[\d.]+", key.entries[entry].label)), np.inf]
        assert low <= milliohm < high


def test_a_record_that_only_the_prior_supports_is_not_confirmed(result):
    result = copy.deepcopy(result)
    result.lines.loc[1, ["status", "reason"]] = "ambiguous", "prior only"
    assert labels(drawn(plotting.plot_map, result, "record"))[:3] == ["doubted (1)", "undecided (1)", "confirmed (5)"]
    assert "assumed, not tested (1)" in labels(drawn(plotting.plot_map, result, "certainty"))


def test_ranges_show_the_estimate_and_the_contradicting_record(result):
    ax = drawn(plotting.plot_ranges, result, lines=[0])
    metres = 1e3 * street(4).line.length_km[0]
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([0.125 * metres, 1.91 * metres], rel=1e-3)
    with pytest.raises(impid.ImpidError, match="line 99"):
        plotting.plot_ranges(result, lines=[0, 99])


def test_the_bounds_hold_the_types_with_their_margins(result):
    ax = drawn(plotting.plot_library, result)
    corners, types = ax.patches[0].get_xy(), np.array(list(TYPES.values()))[:, :2]
    assert Path(corners).contains_points(types).all()
    np.testing.assert_allclose([corners.min(0), corners.max(0)], [0.9 * types.min(0), 1.1 * types.max(0)])
    assert np.median(np.abs(ax.lines[0].get_xydata()[:, None] - types).sum(2).min(1)) < 1e-6


def test_residuals_are_shown_by_meter(result, meas):
    bars = drawn(plotting.plot_residuals, result).patches
    assert [bar.get_height() for bar in bars] == pytest.approx(list(100 * result.meters.rmse_pu))
    ax = drawn(plotting.plot_residuals, result, result.validate(meas, n=1, max_snapshots=4))
    assert labels(ax) == ["solutions", "input", "best", "calibrated"]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["2", "5", "8", "11"]
