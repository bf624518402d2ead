"""Where a station's tree is cut.

The branches that leave a node share nothing but its voltage. Given that, their equations and their noise are
independent. So they are packed into bundles, and each bundle is a feeder of its own. That is done at the busbar, and
along a long cable at further nodes, where an equivalent then stands for all that lies beyond.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Bools, Ints
from ..measurement.meters import NO_MONITOR, NO_PHASE, Meters
from ..network.feeder import MAX_UNKNOWNS, Feeder, Lines
from ..network.powerflow import as_complex

BUNDLE_CHAINS = 128  # up to about here, the time of a fit grows no faster than the feeder
LONG_CABLE = 2 * BUNDLE_CHAINS  # a shorter one takes under twice the time whole, and loses nothing to an equivalent
MOST_UNMETERED = 0.1  # of the loads; with four in ten, cuts doubled the ranges of simulated streets
LEAST_SENSORS = 3  # on either side of a cut, and beyond it on each phase: one sets the level, and two check each other


@dataclass(frozen=True)
class Bundle:
    """Some branches that leave one node, by their places in the station's arrays."""

    root: int  # that node
    chains: Ints
    lines: Ints
    columns: Ints  # those at the busbar are in each of its bundles; those at another root belong to the bundle above

    @classmethod
    def of(cls, root: int, nodes: Bools, feeder: Feeder, meters: Meters) -> "Bundle":
        """From the (n + 1,) mask of the nodes beyond the root."""
        columns = nodes[meters.node] | ((meters.node == 0) & (root == 0))
        return cls(root, *map(np.flatnonzero, (nodes[1:], nodes[1:][feeder.chain], columns)))

    @classmethod
    def whole(cls, feeder: Feeder, meters: Meters) -> "Bundle":
        return cls.of(0, np.arange(feeder.n_chains + 1) > 0, feeder, meters)

    def cut(self, feeder: Feeder, meters: Meters) -> tuple[Feeder, Meters]:
        """A monitor's flow counts only where what it feeds begins in the bundle."""
        if len(self.chains) == feeder.n_chains:
            return feeder, meters
        nodes, node = np.r_[self.root, self.chains + 1], np.full(feeder.n_chains + 1, NO_MONITOR)
        node[nodes] = np.arange(len(nodes))
        ties, shunts, source_ohm = node[feeder.ties], feeder.node_siemens[nodes], feeder.source_ohm
        shunts[0] *= self.root == 0
        if feeder.has_neutral:
            source_ohm = source_ohm + as_complex(feeder.typical_ohm[feeder.path[self.root]].sum(0))
        feeder = replace(
            feeder,
            upstream=node[feeder.upstream[self.chains]],
            first_line=np.r_[0, np.cumsum(np.diff(feeder.first_line)[self.chains])],
            fixed_ohm=feeder.fixed_ohm[self.chains],
            meshed=feeder.meshed[self.chains],
            ties=ties[(ties >= 0).all(1)],
            node_siemens=shunts,
            source_ohm=source_ohm,
            lines=Lines(*(getattr(feeder.lines, field.name)[self.lines] for field in fields(Lines))),
        )
        own = meters.of_columns(self.columns)
        feeds = np.where((own.feeds > 0) & (own.feeds != self.root), node[own.feeds], NO_MONITOR)
        own.p_mw[:, feeds != own.feeds] = own.q_mvar[:, feeds != own.feeds] = np.nan
        return feeder, replace(own, node=node[own.node], feeds=feeds)


def cuts(feeder: Feeder, meters: Meters) -> list[int]:
    """The nodes of long cables at which all that is left beyond is solved on its own, from the far ends inwards."""
    cable, unmetered = branches(feeder, 0), np.isnan(meters.p_mw[:, meters.loaded]).all(0).mean()
    # What the voltages and the monitors say of unmetered customers does not reach across a cut
    spoils = unmetered > MOST_UNMETERED * (meters.feeds == NO_MONITOR).all()
    long = (np.bincount(cable)[cable] > (MAX_UNKNOWNS // feeder.n_parts if spoils else LONG_CABLE)) & (cable > 0)
    if not long.any():
        return []
    sensing, phases = _sensing(feeder, meters), np.unique(meters.phase[meters.phase != NO_PHASE])
    labelled = meters.phase[:, None] == phases if feeder.n_phases == 3 else np.ones((len(sensing), 1), bool)
    sensors = np.zeros((feeder.n_chains + 1, labelled.shape[1]), int)
    np.add.at(sensors, meters.node, labelled & sensing[:, None])
    # A ring must lie on one side of a cut, and so must a loop that is skipped
    whole = feeder.loops.any(0) | feeder.path[1:][feeder.meshed].any(0) | (feeder.anchor[1:] > 0)
    metered = feeder.path[meters.node[sensing]].any(0) & feeder.path[meters.node[_drawing(meters)]].any(0)
    forks = np.bincount(feeder.upstream, metered, len(cable)) > 1

    left, beyond, found = np.zeros(len(cable), int), np.zeros_like(sensors), []
    for node in range(feeder.n_chains, 0, -1):
        enough = min(beyond[node].min(), sensors.sum() - beyond[node].sum()) >= LEAST_SENSORS
        if long[node] and left[node] >= 0.75 * BUNDLE_CHAINS and forks[node] and enough and not whole[node - 1]:
            found.append(node)
            left[node] = 0
        left[feeder.upstream[node - 1]] += left[node] + 1
        beyond[feeder.upstream[node - 1]] += beyond[node] + sensors[node]
    return found


def bundles(feeder: Feeder, meters: Meters, root: int, taken: Bools) -> list[Bundle]:
    """Of the branches that leave `root`, without the (n + 1,) nodes that other bundles have `taken`.

    Each has a branch with readings. Unless the root's voltage is read, the first has two, so that it can tell it.
    """
    branch = branches(feeder, root) * ~taken
    sensed, loaded = (set(branch[meters.node[some]].tolist()) for some in (_sensing(feeder, meters), _drawing(meters)))
    size = np.bincount(branch)
    packs: list[list[int]] = [[]]
    lacking = 1 if root == 0 and reads_busbar(feeder, meters) else 2
    for own in (np.flatnonzero(size[1:]) + 1).tolist():
        if lacking <= 0 and size[packs[-1]].sum() + size[own] > BUNDLE_CHAINS:
            packs, lacking = [*packs, []], 1
        packs[-1].append(own)
        lacking -= own in sensed & loaded
    if lacking > 0 and len(packs) > 1:
        packs[-2:] = [packs[-2] + packs[-1]]
    return [Bundle.of(root, np.isin(branch, pack), feeder, meters) for pack in packs]


def branches(feeder: Feeder, root: int) -> Ints:
    """(n + 1,) a number from 1 for the branch by which each node is fed from `root`, or 0. Those on a ring are one."""
    ends = np.vstack([np.column_stack([feeder.upstream, np.arange(feeder.n_chains) + 1]), feeder.ties])
    ends = ends[(ends != root).all(1)]
    graph = sparse.coo_array((np.ones(len(ends)), ends.T), (feeder.n_chains + 1,) * 2)
    part = np.asarray(connected_components(graph, directed=False)[1], int)
    return np.where((part == part[0]) | (part == part[root]), 0, part)


def reads_busbar(feeder: Feeder, meters: Meters) -> bool:
    """Whether its voltage is read in most snapshots, on each phase."""
    at_root = np.flatnonzero(meters.node == 0)
    read = at_root[np.isnan(meters.vm_pu[:, at_root]).mean(0) < 0.5]
    phases = set(meters.phase[read].tolist())
    return bool(phases) if feeder.n_phases == 1 else phases >= {0, 1, 2}


def _sensing(feeder: Feeder, meters: Meters) -> Bools:
    """(C,) the columns whose voltage counts from the root."""
    return ~np.isnan(meters.vm_pu).all(0) & (feeder.anchor[meters.node] == 0)


def _drawing(meters: Meters) -> Bools:
    return meters.loaded & (np.abs(meters.p_mw) > 0).any(0)
