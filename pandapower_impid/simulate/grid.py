"""Exact readings of a net's feeders under synthetic consumption."""

from collections.abc import Iterator
from dataclasses import dataclass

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
from ..core.measurement.meters import NO_PHASE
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
    minutes: Ints  # (T, minutes in a reading) since the start
    unbalanced: bool
    power_factor: float | None
    root_swing: float
    rng: np.random.Generator


def exact_readings(net: Net, scenario: Scenario) -> Iterator[tuple[Ints, Ints, Complexes, Floats]]:
    """For each feeder, its meters' buses and phases, the root's first, and their (T, meters) powers and voltages."""
    assumptions = Assumptions()
    data = LineData.of(net, assumptions, scenario.unbalanced)
    catalogue = make_catalogue(net, [], assumptions.zero_sequence_ratio, 0.0)
    consumers = _consumers(net)
    for tree in find_trees(net):
        own = consumers[consumers.index.isin([bus for node in tree.buses[1:] for bus in node])]
        if not len(own):
            continue
        check_tree(net, tree, data)
        feeder, placement = build_feeder(net, tree, set(own.index), data, catalogue)
        node = np.array([placement.node[bus] for bus in own.index])
        phase = own.phase.to_numpy() if scenario.unbalanced else np.full(len(own), NO_PHASE)
        if tree.meshed_lines:
            message = f"Only radial nets are simulated. Open the loop of {listing('line', tree.meshed_lines)}."
            raise refusal("meshed", message, lines=tuple(tree.meshed_lines))
        s_mva = _consumption(own, scenario)
        vm_pu = _voltages(feeder, node, phase, s_mva, scenario)
        at_root = feeder.n_phases
        s_mva = np.hstack([np.full((len(s_mva), at_root), complex(np.nan, np.nan)), s_mva])
        means = (a.reshape(*scenario.minutes.shape, -1).mean(1) for a in (s_mva, vm_pu))
        yield np.r_[[tree.root_bus] * at_root, own.index], np.r_[np.arange(at_root), phase], *means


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


def _consumption(consumers: pd.DataFrame, scenario: Scenario) -> Complexes:
    """(minutes, consumers) in MVA."""
    count, rng = len(consumers), scenario.rng
    if scenario.days * MINUTES * count > MAX_VALUES:
        most = int(MAX_VALUES / MINUTES / count)
        raise refusal("limit_exceeded", f"A feeder of {count} consumers can be simulated for {most} days at most.")
    homes = np.maximum(consumers.load_mw.to_numpy() / HOUSEHOLD_MW, 1)
    minutes, pieces = scenario.minutes.ravel(), []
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


def _voltages(feeder: Feeder, node: Ints, phase: Ints, s_mva: Complexes, scenario: Scenario) -> Floats:
    """(minutes, root's phases + consumers) in pu."""
    if len(unknown := feeder.lines.label[~np.isfinite(feeder.lines.recorded_ohm).all(1)]):
        message = f"Simulation needs r_ohm_per_km and x_ohm_per_km of {listing('line', unknown)}. Give the line a type."
        raise refusal("bad_net", message, lines=tuple(unknown))
    hours = scenario.minutes.reshape(-1, 1, 1) / 60
    offset = scenario.rng.uniform(0, 2 * np.pi, (2, feeder.n_phases))
    swing = 0.8 * np.sin(hours * 2 * np.pi / 24 + offset[0, 0]) + 0.2 * np.sin(hours * 1.7 + offset[1])
    level = 1 + scenario.root_swing * swing
    loads = Loads(node, np.eye(3)[phase] if scenario.unbalanced else np.ones((len(node), 1)))
    circuit = Circuit.of(feeder, feeder.lines.recorded_ohm)
    vm_pu = np.vstack(
        [
            solve(circuit, loads, s_mva[rows], level[rows], flows=False).vm_pu[:, np.maximum(phase, 0), node]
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
