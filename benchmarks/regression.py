"""The yardstick: a linear regression of voltage drops on currents, for single-phase customers on a known tree.

Each line has four unknowns: r and x of a phase, and of the neutral. A weak prior keeps them finite, and the meters are
weighted by the covariance of their residuals. It names no types and states no uncertainty.
"""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph

PRIOR_OHM_PER_KM = np.array([0.5, 0.1, 0.5, 0.1])  # mean and spread alike: the middle of the low-voltage range
TAN_PHI = 0.33  # a power factor of 0.95, where there is no reactive power
SHRINKAGE = 0.05  # of the residuals' covariance towards its diagonal
ROUNDS = 4
TURN = np.exp(-2j * np.pi / 3 * np.arange(3))


def root_bus(net: Any) -> int:
    return int(net.trafo.lv_bus.iloc[0] if len(net.trafo) else net.ext_grid.bus.iloc[0])


def paths(net: Any) -> pd.DataFrame:
    """Customers' buses by lines: 1 where the line lies between the root and the customer."""
    graph, root = create_nxgraph(net, include_trafos=False), root_bus(net)
    routes = nx.single_source_shortest_path(graph, root)
    table = pd.DataFrame(0.0, sorted(set(net.load.bus) & set(routes) - {root}), net.line.index)
    for bus in table.index:
        edges = (next(iter(graph[a][b])) for a, b in nx.utils.pairwise(routes[bus]))
        table.loc[bus, [label for element, label in edges if element == "line"]] = 1.0
    return table


def loop_resistance(net: Any, meas: pd.DataFrame, window_min: int) -> pd.Series:
    """In ohm, by metered customer. Readings are averaged over windows, by stamps that start their intervals."""
    route, root = paths(net), root_bus(net)
    volts = net.bus.vn_kv[root] * 1e3 / 3**0.5
    means = meas.groupby([meas.time.dt.floor(f"{window_min}min"), "bus", "phase"])[["p_mw", "q_mvar", "vm_pu"]].mean()
    wide = means.unstack(["bus", "phase"])
    meters = [(bus, letter) for bus, letter in wide.vm_pu.columns if bus in route.index]
    buses, letters = map(list, zip(*meters, strict=True))

    drop = _filled(
        volts * (wide.vm_pu[root][letters].set_axis(wide.vm_pu[meters].columns, axis=1) - wide.vm_pu[meters])
    )
    p, q = wide.p_mw[meters], wide.q_mvar[meters]
    read = 1e6 / volts * (_filled(p) - 1j * _filled(q.fillna(TAN_PHI * p))) / _filled(wide.vm_pu[meters])
    # A customer without a meter draws the mean of the others, a third of it on each phase
    phase, on_path = np.array(["abc".index(letter) for letter in letters]), route.loc[buses].to_numpy()
    unread = read.mean(1, keepdims=True) * route.drop(buses).sum().to_numpy() / 3
    current = np.array([read[:, phase == k] @ on_path[phase == k] + unread for k in range(3)])
    neutral = np.tensordot(TURN, current, 1) / TURN[:, None, None]
    features = np.concatenate([current.real, -current.imag, neutral.real, -neutral.imag], axis=2)

    km = (net.line.length_km / net.line.parallel).to_numpy()
    ohm = _fit(features, np.tile(on_path, 4), phase, drop, np.outer(PRIOR_OHM_PER_KM, km).ravel()).reshape(4, -1)
    return pd.Series(on_path @ (ohm[0] + ohm[2]), buses)


def _filled(table: pd.DataFrame) -> np.ndarray:
    return table.interpolate(limit_direction="both").to_numpy()


def _fit(features: np.ndarray, used: np.ndarray, phase: np.ndarray, drop: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Solves drop[t, m] = offset[m] + sum over u of used[m, u] features[phase[m], t, u] ohm[u]."""
    features, drop = features - features.mean(1, keepdims=True), drop - drop.mean(0)
    by_phase = [used * (phase == k)[:, None] for k in range(3)]
    products = {(j, k): features[j].T @ features[k] for j in range(3) for k in range(3)}
    ohm = prior
    for _ in range(ROUNDS):
        residual = drop - sum(features[k] * ohm @ by_phase[k].T for k in range(3))
        covariance = residual.T @ residual / len(drop)
        weight = np.linalg.inv((1 - SHRINKAGE) * covariance + SHRINKAGE * np.diag(np.diag(covariance)))
        normal = sum(by_phase[j].T @ weight @ by_phase[k] * product for (j, k), product in products.items())
        right = sum((drop @ weight @ by_phase[k] * features[k]).sum(0) for k in range(3))
        ohm = np.linalg.solve(normal + np.diag(prior**-2.0), right + 1 / prior)
    return ohm
