"""A small set of readings whose right table is known, for the tests of the readers."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pandapower_impid.findings import ImpidError
from pandapower_impid.readings import bind, read_measurements

BUSES = np.array([3, 10, 42])
METERS = ("007", "Süd 1", "871687400009123457")
TIME = pd.date_range("2024-03-14 22:00", periods=24, freq="15min")
VOLTS = 400 / 3**0.5
_rng = np.random.default_rng(0)
P_KW, Q_KVAR = _rng.uniform(-2, 9, (24, 3)).round(3), _rng.uniform(-1, 2, (24, 3)).round(3)
U_V = _rng.uniform(222, 238, (24, 3)).round(1)
NET = SimpleNamespace(
    bus=pd.DataFrame({"vn_kv": 0.4, "name": ["far", "busbar", None, "7"]}, index=[42, 5, 3, 10]),
    load=pd.DataFrame({"name": METERS, "bus": BUSES}, index=[8, 2, 5]),
    sgen=pd.DataFrame({"name": ["roof"], "bus": [10]}),
)


def long(by="bus", time=TIME):
    labels = np.tile(BUSES if by == "bus" else METERS, len(time))
    values = {"p_kw": P_KW.ravel(), "q_kvar": Q_KVAR.ravel(), "vm_v": U_V.ravel()}
    return pd.DataFrame({"time": time.repeat(3), by: labels, **values})


def wide(by="bus"):
    labels = BUSES if by == "bus" else list(METERS)
    return {name: pd.DataFrame(v, TIME, labels) for name, v in (("p_kw", P_KW), ("q_kvar", Q_KVAR), ("vm_v", U_V))}


def field(by="bus"):
    return long(by).set_axis(["Time", by.title(), "P [kW]", "Q [kvar]", "U [V]"], axis=1)


def read(source, **options):
    """The table of all buses, and the codes of all findings."""
    readings = bind(read_measurements(source, **options), NET)
    table = readings.select(readings.buses)
    return table, {finding.code for finding in readings.findings + table.findings}


def assert_sample(source, codes=(), time=TIME, **options):
    table, found = read(source, **options)
    assert found == set(codes)
    assert table.time.tolist() == time.tolist()
    assert table.bus.tolist() == BUSES.tolist()
    assert table.phase.tolist() == [-1] * 3
    for got, wanted in ((table.p_mw, P_KW / 1e3), (table.q_mvar, Q_KVAR / 1e3), (table.vm_pu, U_V / VOLTS)):
        np.testing.assert_allclose(got, wanted, rtol=1e-9, atol=1e-15)
        assert got.flags.c_contiguous
    return table


def refused(code, source, **options):
    """The message of the error, which must have this code."""
    with pytest.raises(ImpidError) as caught:
        read(source, **options)
    assert code in {finding.code for finding in caught.value.findings if finding.severity == "error"}
    return str(caught.value)
