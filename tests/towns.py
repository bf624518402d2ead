"""A net of several small feeders, and a strict comparison of results."""

import dataclasses

import numpy as np
import pandapower as pp
import pandas as pd
from nets import LIBRARY, make_net

import pandapower_impid as impid
from pandapower_impid.results.data import data_of
from pandapower_impid.results.draws import Block
from pandapower_impid.results.storage.samples import SampleFile


def town(feeders=3):
    """Feeder k has its root at bus 10 k, a main of two sections and three houses."""
    rng, lines, loads = np.random.default_rng(feeders), [], []
    for root in range(0, 10 * feeders, 10):
        for start, end, kind in ((0, 1, 0), (1, 2, 1), (1, 3, 2), (2, 4, 3), (2, 5, 2)):
            lines.append((root + start, root + end, rng.uniform(15, 60), LIBRARY[kind]))
        loads += [root + 3, root + 4, root + 5]
    net = make_net(lines, loads)
    for root in range(10, 10 * feeders, 10):
        pp.create_ext_grid(net, root, s_sc_max_mva=1e6, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    return net


def readings(net, **options):
    return impid.simulate_measurements(net, **{"voltage_std": 1e-5} | options)


def assert_same(found, expected):
    """Equal in type and to the last bit, all the way down."""
    if isinstance(expected, Block | SampleFile):  # it is the samples that count, not where they lie
        found, expected = found.read(), expected.read()
    assert type(found) is type(expected)
    if isinstance(expected, impid.Result):
        assert_same(data_of(found), data_of(expected))
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
        assert_same(found.select_dtypes(object).to_numpy().tolist(), expected.select_dtypes(object).to_numpy().tolist())
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.Index):
        pd.testing.assert_index_equal(found, expected, exact=True)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    elif dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            name = "buses" if field.name == "known_buses" else field.name  # whenever they were worked out
            assert_same(getattr(found, name), getattr(expected, name))
    elif isinstance(expected, dict):
        names = {name for name in (*found, *expected) if not str(name).startswith("_")}
        for name in names:
            assert_same(found[name], expected[name])
    elif isinstance(expected, list | tuple):
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other)
    elif isinstance(expected, pd.Timestamp):
        assert (found.isoformat(), str(found.tz)) == (expected.isoformat(), str(expected.tz))
    else:
        assert found is expected or found == expected or (found != found and expected != expected)
