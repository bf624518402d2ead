"""The feeder of the demo: the IEEE European LV test feeder that pandapower ships, reduced as in the paper."""

import copy
import json
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd

from .tables import Net

__all__ = ["hide_types", "ieee_feeder"]

PER_KM = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km")
# Ampacity as a power of the resistance per km, through pandapower's NAYY 4x50 SE and NAYY 4x150 SE
KA_AT_1_OHM, AMPACITY_POWER = 0.1103, -0.57


def ieee_feeder() -> Net:
    """The IEEE European LV feeder without its unloaded stubs, and with each run of one cable type as one line.

    An ext_grid feeds it at the LV busbar, bus 0. Each of the 55 customers is a balanced load, and `net.load.phase`
    holds the phase that it has in the original. Coordinates are in metres. The original has no ampacities,
    so they follow from the resistances, as those of pandapower's NAYY cables do.
    """
    return copy.deepcopy(_reduced())


def hide_types(net: Net) -> Net:
    """A copy in which no line has a `std_type`, and all lines have the same values per km: the net's medians."""
    net = copy.deepcopy(net)
    net.line["std_type"] = None
    for column in net.line.columns.intersection([*PER_KM, "g_us_per_km", "max_i_ka", "q_mm2"]):
        net.line[column] = pd.to_numeric(net.line[column]).median()
    return net


@cache
def _reduced() -> Net:
    import pandapower as pp
    from pandapower.networks import ieee_european_lv_asymmetric

    full = ieee_european_lv_asymmetric()
    root = int(full.trafo.lv_bus.iloc[0])
    runs = _runs(full, root)
    kept = [root, *(buses[-1] for _, buses in runs)]
    number = pd.Series(range(len(kept)), kept)

    net = pp.create_empty_network("IEEE European LV feeder, reduced", add_stdtypes=False)
    pp.create_buses(net, len(kept), full.bus.vn_kv[root], name=full.bus.name[kept].tolist())
    net.bus["geo"] = full.bus.geo[kept].to_numpy()
    pp.create_ext_grid(net, 0, name="LV busbar", s_sc_max_mva=1e6, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    _add_lines(net, full, runs, number)
    _add_loads(net, full.asymmetric_load, number)
    return net


def _runs(full: Net, root: int) -> list[tuple[list[int], list[int]]]:
    """The lines and buses of each unbranched run of one type that leads to a customer, from the root outwards."""
    graph = nx.from_pandas_edgelist(full.line.reset_index(names="line"), "from_bus", "to_bus", "line")
    customers, paths = set(full.asymmetric_load.bus), nx.single_source_shortest_path(graph, root)
    graph.remove_nodes_from(set(graph) - {bus for customer in customers for bus in paths[customer]})
    kind = full.line.std_type.to_dict()
    runs: list[tuple[list[int], list[int]]] = []
    for above, below in nx.dfs_edges(graph, root, sort_neighbors=sorted):
        line = graph.edges[above, below]["line"]
        joint = above != root and graph.degree[above] == 2 and above not in customers
        if not (joint and kind[runs[-1][0][-1]] == kind[line]):
            runs.append(([], [above]))
        runs[-1][0].append(line)
        runs[-1][1].append(below)
    return runs


def _add_lines(net: Net, full: Net, runs: list[tuple[list[int], list[int]]], number: pd.Series) -> None:
    import pandapower as pp

    first = full.line.loc[[lines[0] for lines, _ in runs]]
    for name in sorted(set(first.std_type)):
        # The source holds single precision: 1.15 comes as 1.149999976
        values = {key: round(float(full.std_types["line"][name][key]), 5) for key in PER_KM}
        max_i_ka = round(KA_AT_1_OHM * values["r_ohm_per_km"] ** AMPACITY_POWER, 3)
        pp.create_std_type(net, {**values, "max_i_ka": max_i_ka, "type": "cs"}, name)
    pp.create_lines(
        net,
        number[[buses[0] for _, buses in runs]].tolist(),
        number[[buses[-1] for _, buses in runs]].tolist(),
        np.round([full.line.length_km[lines].sum() for lines, _ in runs], 8),
        first.std_type.tolist(),
        name=first.name.tolist(),
    )
    for column in PER_KM:
        net.line[column] = [net.std_types["line"][name][column] for name in first.std_type]
    point = {bus: np.round(json.loads(geo)["coordinates"], 3).tolist() for bus, geo in full.bus.geo.items()}
    routes = ([point[bus] for bus in buses] for _, buses in runs)
    net.line["geo"] = [json.dumps({"coordinates": route, "type": "LineString"}) for route in routes]


def _add_loads(net: Net, customers: pd.DataFrame, number: pd.Series) -> None:
    import pandapower as pp

    p_mw = customers[[f"p_{phase}_mw" for phase in "abc"]].to_numpy(float)
    q_mvar = customers[[f"q_{phase}_mvar" for phase in "abc"]].to_numpy(float)
    pp.create_loads(net, number[customers.bus].tolist(), p_mw.sum(1), q_mvar.sum(1), name=customers.name.tolist())
    net.load["phase"] = np.array(list("abc"), object)[p_mw.argmax(1)]
