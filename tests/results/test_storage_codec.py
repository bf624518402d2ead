import json
from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from towns import assert_same, town

from pandapower_impid.results.storage.codec import decode, encode
from pandapower_impid.results.storage.nets import decode_net, encode_net

AUTUMN = pd.date_range("2026-10-25 01:30", periods=4, freq="30min", tz="Europe/Berlin")
VALUES = [
    [None, True, 2**70, "ä\n=1", 1 / 3, 1e-300, float("inf"), float("nan"), 1 - 2j, pd.NA, pd.NaT],
    {1: (2, [3]), (4, 5): {6}, "$": frozenset("ab"), "plain": {"a": range(3)}},
    [np.float32(0.1), np.uint32(7), np.bool_(True), np.str_("a"), np.float64("-inf"), np.datetime64("2026-01-01T10")],
    [np.zeros((0, 3)), np.array([[1 + 1e-17j, np.nan]]), np.array(["NaT", "2026"], "M8[s]"), np.array(["a", "bcd"])],
    [*AUTUMN, pd.Timestamp("2026-01-01 00:00:00.000000001"), pd.Timedelta("15min")],
    pd.Timestamp("2026-01-01", tz=timezone(-timedelta(hours=3, minutes=30))),
    [date(1987, 6, 5), datetime(1987, 6, 5, 4, 3)],
    pd.Series(pd.cut([0.02, 0.3, np.nan], [0, 0.1, 1])),
    pd.Series([1.5, None, "a", [1, 2]], [9, 3, 3, 1], name=("a", 1)),
    pd.DataFrame(np.eye(2), pd.MultiIndex.from_tuples([(1, "a"), (0, "b")], names=["n", None]), ["same", "same"]),
    pd.DataFrame(index=pd.Index([], dtype="int64")),
    pd.DataFrame(
        {
            "text": pd.array(["a", None, "", "nan"], "string"),
            "count": pd.array([1, None, 2**62 + 1, 0], "Int64"),
            "kind": pd.Categorical(["b", None, "a", "b"], ["b", "a"], ordered=True),
            "when": AUTUMN,
            "boxed": np.array([1.0, 2.0, None, np.nan], object),
            7: np.array([1, 2, 3, 4], "uint32"),
        },
        AUTUMN,
    ),
]


def through_json(stored):
    return json.loads(json.dumps(stored, allow_nan=False))


@pytest.mark.parametrize("value", VALUES, ids=range(len(VALUES)))
def test_values_survive_strict_json(value):
    assert_same(decode(through_json(encode(value))), value)


def test_floats_keep_every_bit():
    floats = np.random.default_rng(0).integers(0, 2**64, 2000, np.uint64).view(float)
    floats = floats[~np.isnan(floats)]
    assert decode(through_json(encode(floats))).tobytes() == floats.tobytes()


def test_a_net_keeps_what_to_json_loses():
    net = town(1)
    net.line = net.line.set_axis([40, 7, 1000, 3, 12])
    net.line.loc[7, "length_km"] = 1.2345678901234567e-5
    net.line["max_loading_percent"] = np.inf
    net.line["z"] = 1 + 2j
    net["profile"] = pd.DataFrame({3: 1.0}, AUTUMN)
    net["by_bus"], net["_mine"] = {3: "a"}, [1]
    pp.runpp(net, numba=False)

    loaded = decode_net(through_json(encode_net(net)))
    assert_same(loaded, net)
    assert loaded["_mine"] == [1]
    pp.runpp(loaded, numba=False)
    assert_same(loaded.res_line, net.res_line)


def test_controllers_still_control():
    net = town(1)
    ConstControl(net, "load", "p_mw", 0, profile_name="p", data_source=DFData(pd.DataFrame({"p": [0.001, 0.007]})))
    loaded = decode_net(through_json(encode_net(net)))
    loaded.controller.object[0].time_step(loaded, 1)
    assert loaded.load.p_mw[0] == 0.007


def test_a_column_type_that_is_unknown_here_keeps_its_values():
    stored = encode(pd.Series([1, None], dtype="Int64"))
    stored["values"]["dtype"] = "another package's"
    assert decode(stored).tolist() == [1, pd.NA]
