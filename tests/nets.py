"""Small nets and pandapower's own readings of them, for the tests to share."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd

import pandapower_impid as impid
from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study

# r, x, r0, x0 in ohm/km, and kA
TYPES = {
    "main 240": (0.125, 0.072, 0.50, 0.25, 0.36),
    "main 95": (0.320, 0.076, 1.28, 0.28, 0.21),
    "service 35": (0.868, 0.085, 2.60, 0.30, 0.12),
    "service 16": (1.910, 0.092, 3.80, 0.32, 0.08),
}
LIBRARY = list(TYPES)
_EMPTY = pp.create_empty_network(add_stdtypes=False)


def make_net(lines, loads, c_nf_per_km=0.0):
    """A 0.4 kV net fed at bus 0, from (from bus, to bus, metres, type) and the buses with a load."""
    net = copy.deepcopy(_EMPTY)
    for name, (r, x, r0, x0, ka) in TYPES.items():
        fields = {"r_ohm_per_km": r, "x_ohm_per_km": x, "r0_ohm_per_km": r0, "x0_ohm_per_km": x0, "max_i_ka": ka}
        pp.create_std_type(net, fields | {"c_nf_per_km": c_nf_per_km, "c0_nf_per_km": c_nf_per_km, "type": "cs"}, name)
    start, end, metres, names = zip(*lines, strict=True)
    buses = sorted({*start, *end})
    pp.create_buses(net, len(buses), 0.4, index=buses)
    pp.create_ext_grid(net, 0, s_sc_max_mva=1e6, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_lines(net, list(start), list(end), np.array(metres) / 1e3, list(names))
    for column in ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"):
        net.line[column] = [net.std_types["line"][name][column] for name in names]
    pp.create_loads(net, list(loads), 0.003, 0.001)
    return net


def street(houses=8, seed=0, joints=0, c_nf_per_km=0.0):
    """A tapering main with a service to each house. `joints` services have a degree-2 joint halfway."""
    rng = np.random.default_rng(seed)
    lines, loads, above = [], [], 0
    for house in range(houses):
        tee, meter = 3 * house + 1, 3 * house + 2
        service = LIBRARY[2 + (rng.random() < 0.4)]
        if house < houses - 1:
            lines.append((above, tee, rng.uniform(20, 60), LIBRARY[house >= houses // 2]))
            above = tee
        if house < joints:
            lines += [
                (above, meter + 1, rng.uniform(5, 15), LIBRARY[2]),
                (meter + 1, meter, rng.uniform(10, 30), service),
            ]
        else:
            lines.append((above, meter, rng.uniform(10, 30), service))
        loads.append(meter)
    return make_net(lines, loads, c_nf_per_km)


def hidden(net):
    """A copy in which no line has a type or its true impedance."""
    net = copy.deepcopy(net)
    net.line["std_type"] = None
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 0.6, 0.1
    return net


def ohms(net, column="r_ohm_per_km"):
    return net.line[column] * net.line.length_km / net.line.parallel


def exact_runpp(net):
    """To a mismatch safely above the rounding error of the largest admittance, which differs between processors."""
    ohm = np.hypot(ohms(net), ohms(net, "x_ohm_per_km")).min()
    largest = net.bus.vn_kv[net.line.from_bus].max() ** 2 / ohm / net.sn_mva
    pp.runpp(net, tolerance_mva=max(1e-11, 100 * np.finfo(float).eps * largest), numba=False)


def pandapower_readings(net, steps=12, seed=0):
    """Exact readings by `runpp` at the consumers and roots, under random multiples of the net's own powers."""
    rng, run = np.random.default_rng(seed), copy.deepcopy(net)
    consumers = {*net.load.bus, *net.sgen.bus, *net.storage.bus}
    buses = sorted(consumers | {*net.trafo.lv_bus, *net.ext_grid.bus})
    tables = []
    for step in range(steps):
        for name in ("load", "sgen", "storage"):
            run[name]["p_mw"] = net[name].p_mw * rng.uniform(0.05, 1.5, len(net[name]))
        run.load["q_mvar"] = run.load.p_mw * rng.uniform(-0.2, 0.6, len(net.load))
        run.ext_grid["vm_pu"] = net.ext_grid.vm_pu + rng.uniform(-0.01, 0.01)
        exact_runpp(run)
        table = run.res_bus.loc[buses, ["p_mw", "q_mvar", "vm_pu"]].assign(time=step, bus=buses)
        table.loc[~table.bus.isin(consumers), ["p_mw", "q_mvar"]] = np.nan
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def estimate(net, meas, **options):
    """`estimate_impedances` with exact lengths, and with warnings left to the findings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", impid.ImpidWarning)
        return impid.estimate_impedances(net, meas, **{"length_std": 0.0} | options)


def codes(result_or_error):
    return {finding.code for finding in result_or_error.findings}


def model_of(net, meas, **assumptions):
    """The core's model of a net with one feeder."""
    (part,) = Study(net, meas, Assumptions(**assumptions)).parts()
    return part.model


def meshed_street(c_nf_per_km=0.0):
    """Two rings that share lines, one of them through the root, of cables with unlike x / r and r0 / r."""
    net = street(8, c_nf_per_km=c_nf_per_km)
    pp.create_lines(net, [0, 7], [10, 16], [0.12, 0.07], ["main 95", "service 35"])
    for column in ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"):
        net.line[column] = [net.std_types["line"][name][column] for name in net.line.std_type]
    return net
