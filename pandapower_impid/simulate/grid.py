"""Exact readings of a net's feeders under synthetic consumption."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..adapters.assumptions import Assumptions
from ..adapters.feeders import LineData, build_feeder
from ..adapters.library import make_catalogue
from ..adapters.net_checks import check_tree
from ..adapters.tables import Net, in_service, numbers, texts
from ..adapters.topology import consumer_buses, find_trees
from ..core.arrays import Complexes, Floats, Ints
from ..core.kernels.threads import blocks
from ..core.network.feeder import Feeder
from ..core.network.powerflow import Circuit, Loads, solve
from ..findings import listing, refusal
from .households import MINUTES, household_kva, solar_share

HOUSEHOLD_MW = 0.005  # a load above this stands for several households
MAX_VALUES = 5e8  # minutes times consumers of one feeder


@dataclass(frozen=True)
class Scenario:
    """See `simulate_measurements`."""

    days: int
    unbalanced: bool
    power_factor: float | None
    root_swing: float
    rng: np.random.Generator


@dataclass(frozen=True)
class Exact:
    """(minutes, sensors), NaN for what a sensor does not measure."""

    s_mva: Complexes
    vm_pu: Floats


@dataclass(frozen=True)
class Area:
    """A part of the net that is solved by itself."""

    sensors: pd.DataFrame  # the columns that name a sensor in the readings
    volts_per_pu: Floats  # (sensors,)
    solve: Callable[[Ints], Exact]  # at these minutes since the start


def radial_areas(net: Net, scenario: Scenario) -> list[Area]:
    """One for each feeder, with its root's sensors first."""
    assumptions = Assumptions()
    data = LineData.of(net, assumptions, scenario.unbalanced)
    catalogue = make_catalogue(net, [], assumptions.zero_sequence_ratio, 0.0)
    consumers, areas = _consumers(net), []
    for tree in find_trees(net):
        own = consumers[consumers.index.isin([bus for node in tree.buses[1:] for bus in node])]
        if not len(own):
            continue
        check_tree(net, tree, data)
        feeder, placement = build_feeder(net, tree, set(own.index), data, catalogue)
        node = np.array([placement.node[bus] for bus in own.index])
        if tree.meshed_lines:
            message = f"Only radial nets are simulated. Open the loop of {listing('line', tree.meshed_lines)}."
            raise refusal("meshed", message, lines=tuple(tree.meshed_lines))
        sensors = pd.DataFrame({"bus": np.r_[[tree.root_bus] * feeder.n_phases, own.index]})
        if scenario.unbalanced:
            sensors["phase"] = np.array(list("abc"), object)[np.r_[:3, own.phase]]
        volts = np.full(len(sensors), feeder.vn_kv * 1e3 / 3**0.5)
        areas.append(Area(sensors, volts, partial(_solve, feeder, node, own, scenario)))
    return areas


def _solve(feeder: Feeder, node: Ints, consumers: pd.DataFrame, scenario: Scenario, minutes: Ints) -> Exact:
    phase = consumers.phase.to_numpy() * scenario.unbalanced
    s_mva = _consumption(consumers, scenario, minutes)
    at_root = np.full((len(minutes), feeder.n_phases), complex(np.nan, np.nan))
    return Exact(np.hstack([at_root, s_mva]), _voltages(feeder, node, phase, s_mva, scenario, minutes))


def _consumers(net: Net) -> pd.DataFrame:
    """By bus: the load and the generation that the net states, and a phase."""
    buses = pd.Index(sorted(consumer_buses(net)), dtype=int)

    def total(name: str, column: str = "p_mw") -> pd.Series:
        frame = in_service(net, name)
        power = pd.Series(numbers(frame, column, 0) * numbers(frame, "scaling", 1), frame.get("bus", []))
        return power.groupby(level=0).sum().reindex(buses, fill_value=0.0)

    by_phase = pd.concat([total("asymmetric_load", f"p_{letter}_mw") for letter in "abc"], axis=1)
    phase = pd.Series(np.arange(len(buses)) % 3, buses).mask(by_phase.any(axis=1), by_phase.idxmax(axis=1))
    load = in_service(net, "load")
    for bus, letter in zip(load.get("bus", ()), texts(load, "phase"), strict=True):
        if letter.lower() in ("a", "b", "c"):
            phase[bus] = "abc".index(letter.lower())
    return pd.DataFrame({"load_mw": total("load"), "sgen_mw": total("sgen"), "phase": phase.astype(int)})


def _consumption(consumers: pd.DataFrame, scenario: Scenario, minutes: Ints) -> Complexes:
    """(minutes, consumers) in MVA."""
    count, rng = len(consumers), scenario.rng
    if scenario.days * MINUTES * count > MAX_VALUES:
        most = int(MAX_VALUES / MINUTES / count)
        raise refusal("limit_exceeded", f"A feeder of {count} consumers can be simulated for {most} days at most.")
    homes = np.maximum(consumers.load_mw.to_numpy() / HOUSEHOLD_MW, 1)
    pieces = []
    for month in blocks(scenario.days, 30):
        days = month.stop - month.start
        rows = minutes[minutes // MINUTES // 30 == month.start // 30] - month.start * MINUTES
        s = household_kva(count, days, rng)[rows] / 1e3
        # Many households together vary less than one
        s = homes * s.mean(1, keepdims=True) + homes**0.75 * (s - s.mean(1, keepdims=True))
        if scenario.power_factor is not None:
            s = s.real * (1 + 1j * np.tan(np.arccos(scenario.power_factor)))
        pieces.append(s - consumers.sgen_mw.to_numpy() * solar_share(count, days, rng)[rows])
    return np.vstack(pieces)


def _voltages(feeder: Feeder, node: Ints, phase: Ints, s_mva: Complexes, scenario: Scenario, minutes: Ints) -> Floats:
    """(minutes, root's phases + consumers) in pu."""
    if len(unknown := feeder.lines.label[~np.isfinite(feeder.lines.recorded_ohm).all(1)]):
        message = f"Simulation needs r_ohm_per_km and x_ohm_per_km of {listing('line', unknown)}. Give the line a type."
        raise refusal("bad_net", message, lines=tuple(unknown))
    hours = minutes.reshape(-1, 1, 1) / 60
    offset = scenario.rng.uniform(0, 2 * np.pi, (2, feeder.n_phases))
    swing = 0.8 * np.sin(hours * 2 * np.pi / 24 + offset[0, 0]) + 0.2 * np.sin(hours * 1.7 + offset[1])
    level = 1 + scenario.root_swing * swing
    loads = Loads(node, np.eye(3)[phase] if scenario.unbalanced else np.ones((len(node), 1)))
    circuit = Circuit.of(feeder, feeder.lines.recorded_ohm)
    vm_pu = np.vstack(
        [
            solve(circuit, loads, s_mva[rows], level[rows], flows=False).vm_pu[:, phase, node]
            for rows in blocks(len(s_mva), 8192)
        ]
    )
    if np.isnan(vm_pu).any():
        message = (
            f"The power flow of the feeder at bus {feeder.root_bus} has no solution under household loads. "
            "Check that length_km is in kilometres and the loads in MW."
        )
        raise refusal("scale_mismatch", message, buses=(feeder.root_bus,))
    return np.hstack([level[:, 0], vm_pu])
