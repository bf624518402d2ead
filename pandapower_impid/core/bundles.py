"""A large station as several small problems.

Outgoing cables share nothing but the busbar's voltage. Given that, their equations and their noise are independent.
So they are packed into bundles, and each bundle is a feeder of its own.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .arrays import Bools, Ints
from .inference.fit import Fit
from .measurement.meters import NO_MONITOR, Meters, with_columns
from .network.feeder import Feeder, Lines

BUNDLE_CHAINS = 128  # up to about here, the time of a fit grows no faster than the feeder


@dataclass(frozen=True)
class Bundle:
    """Some whole cables of a station, by their places in its arrays. The meters at the busbar are in every bundle."""

    chains: Ints
    lines: Ints
    columns: Ints

    @classmethod
    def whole(cls, feeder: Feeder, meters: Meters) -> "Bundle":
        return cls(*map(np.arange, (feeder.n_chains, feeder.n_lines, len(meters.bus))))

    def cut(self, feeder: Feeder, meters: Meters) -> tuple[Feeder, Meters]:
        """A monitor's flow counts only where all that it feeds is in the bundle."""
        nodes, node = np.r_[0, self.chains + 1], np.full(feeder.n_chains + 1, NO_MONITOR)
        node[nodes] = np.arange(len(nodes))
        ties = node[feeder.ties]
        feeder = replace(
            feeder,
            upstream=node[feeder.upstream[self.chains]],
            first_line=np.r_[0, np.cumsum(np.diff(feeder.first_line)[self.chains])],
            fixed_ohm=feeder.fixed_ohm[self.chains],
            meshed=feeder.meshed[self.chains],
            ties=ties[(ties >= 0).all(1)],
            node_siemens=feeder.node_siemens[nodes],
            lines=Lines(*(getattr(feeder.lines, field.name)[self.lines] for field in fields(Lines))),
        )
        own = meters.of_columns(self.columns)
        feeds = np.where(own.feeds > 0, node[own.feeds], NO_MONITOR)
        own.p_mw[:, feeds != own.feeds] = own.q_mvar[:, feeds != own.feeds] = np.nan
        return feeder, replace(own, node=node[own.node], feeds=feeds)


def bundles(feeder: Feeder, meters: Meters) -> list[Bundle]:
    """Each has a cable with readings. Unless the busbar is read, the first has two, so that it can tell its voltage."""
    cable = cables(feeder)
    sensing = ~np.isnan(meters.vm_pu).all(0) & (feeder.anchor[meters.node] == 0)
    drawing = meters.loaded & np.nan_to_num(meters.p_mw).any(0)
    metered = set(cable[meters.node[sensing]].tolist()) & set(cable[meters.node[drawing]].tolist()) - {0}
    size = np.bincount(cable)
    packs: list[list[int]] = [[]]
    lacking = 1 if reads_busbar(feeder, meters) else 2
    for own in range(1, len(size)):
        if lacking <= 0 and size[packs[-1]].sum() + size[own] > BUNDLE_CHAINS:
            packs, lacking = [*packs, []], 1
        packs[-1].append(own)
        lacking -= own in metered
    if lacking > 0 and len(packs) > 1:
        packs[-2:] = [packs[-2] + packs[-1]]

    def bundle(nodes: Bools) -> Bundle:
        return Bundle(*map(np.flatnonzero, (nodes[1:], nodes[1:][feeder.chain], nodes[meters.node])))

    return [bundle(np.isin(cable, [0, *pack])) for pack in packs]


def cables(feeder: Feeder) -> Ints:
    """(n + 1,) each node's outgoing cable, counted from 1; the root has 0. Cables that form a ring are one."""
    ends = np.vstack([np.column_stack([feeder.upstream, np.arange(feeder.n_chains) + 1]), feeder.ties])
    ends = ends[ends.all(1)]
    graph = sparse.coo_array((np.ones(len(ends)), ends.T), (feeder.n_chains + 1,) * 2)
    return np.asarray(connected_components(graph, directed=False)[1], int)


def reads_busbar(feeder: Feeder, meters: Meters) -> bool:
    """Whether its voltage is read in most snapshots, on each phase."""
    at_root = np.flatnonzero(meters.node == 0)
    read = at_root[np.isnan(meters.vm_pu[:, at_root]).mean(0) < 0.5]
    phases = set(meters.phase[read].tolist())
    return bool(phases) if feeder.n_phases == 1 else phases >= {0, 1, 2}


def with_busbar(meters: Meters, fit: Fit) -> Meters:
    """With the busbar's voltage as another bundle's fit has it, in place of the readings there."""
    model = fit.model
    sensors = model.sensors[model.references[:, 0].any(1)]
    phases, first = np.unique(model.meters.phase[sensors], return_index=True)
    vm_pu = np.full((len(meters.time), len(phases)), np.nan)
    rows = np.searchsorted(meters.time, model.meters.time[fit.kept])
    vm_pu[rows] = fit.point.level_pu[fit.kept, 0] @ model.share[sensors[first]].T
    unread = replace(meters, vm_pu=np.where(meters.node == 0, np.nan, meters.vm_pu))
    return with_columns(unread, 0 * phases, phases, bus=model.feeder.root_bus, vm_pu=vm_pu, feeds=NO_MONITOR)
