"""Exact readings of radial feeders, each by itself, from the sweep that the fit also uses."""

from functools import partial

import numpy as np
import pandas as pd

from ..adapters.assumptions import Assumptions
from ..adapters.feeders import LineData, build_feeder
from ..adapters.library import make_catalogue
from ..adapters.net_checks import check_tree
from ..adapters.topology import Tree, consumer_buses
from ..core.arrays import Ints
from ..core.kernels.sweep import Connections
from ..core.network.feeder import Feeder
from ..core.network.powerflow import Circuit, solve
from ..tables import Net
from .area import Area, Exact, Scenario, no_solution
from .circuit import check_impedances
from .customers import PHASES, check_length, consumption, customers_at


def loaded_trees(net: Net, trees: list[Tree]) -> list[Tree]:
    consumers = consumer_buses(net)
    return [tree for tree in trees if any(bus in consumers for node in tree.buses[1:] for bus in node)]


def radial_areas(net: Net, trees: list[Tree], scenario: Scenario) -> list[Area]:
    """One for each of the loaded `trees`, with its root's sensors first."""
    assumptions = Assumptions()
    data = LineData.of(net, assumptions, scenario.unbalanced)
    catalogue = make_catalogue(net, [], assumptions.zero_sequence_ratio, 0.0)
    customers, areas = customers_at(net, consumer_buses(net)), []
    for tree in trees:
        own = customers[customers.index.isin([bus for node in tree.buses[1:] for bus in node])]
        check_tree(net, tree, data)
        feeder, placement = build_feeder(net, tree, set(own.index), data, catalogue)
        check_impedances(feeder.lines.label, feeder.lines.recorded_ohm)
        check_length(scenario.days, len(own))
        node = np.array([placement.node[bus] for bus in own.index])
        sensors = pd.DataFrame({"bus": np.r_[[tree.root_bus] * feeder.n_phases, own.index]})
        if scenario.unbalanced:
            sensors["phase"] = np.array(PHASES, object)[np.r_[:3, own.phase]]
        volts, at_root = np.full(len(sensors), feeder.vn_kv * 1e3 / 3**0.5), np.arange(len(sensors)) < feeder.n_phases
        areas.append(Area(sensors, volts, ~at_root, at_root, partial(_solve, feeder, node, own, scenario)))
    return areas


def _solve(feeder: Feeder, node: Ints, customers: pd.DataFrame, scenario: Scenario, minutes: Ints) -> Exact:
    s_mva, hours = consumption(customers, scenario, minutes), minutes.reshape(-1, 1, 1) / 60
    offset = scenario.rng.uniform(0, 2 * np.pi, (2, feeder.n_phases))
    swing = 0.8 * np.sin(hours * 2 * np.pi / 24 + offset[0, 0]) + 0.2 * np.sin(hours * 1.7 + offset[1])
    level = 1 + scenario.root_swing * swing
    phase = customers.phase.to_numpy() * scenario.unbalanced
    loads = Connections(node, np.eye(feeder.n_phases)[phase])
    vm_pu, _ = solve(Circuit.of(feeder, feeder.lines.recorded_ohm), loads, loads, s_mva, level, flows=False)
    if np.isnan(vm_pu).any():
        raise no_solution(feeder.root_bus)
    at_root = np.full((len(minutes), feeder.n_phases), complex(np.nan, np.nan))
    return Exact(np.hstack([at_root, s_mva]), np.hstack([level[:, 0], vm_pu]))
