"""Readings in the form in which any tree can be judged: voltages and currents, complete and about their means.

Nothing here depends on a tree, so all trees are judged on the same numbers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from ..arrays import Bools, Complexes, Floats, Ints
from ..linalg import inverse
from ..measurement.meters import NO_PHASE

ANGLES = np.radians([0, -120, 120, 30, -90, 150])  # of the voltages a, b, c, ab, bc, ca
SNAPSHOTS_PER_COLUMN = 15  # five for each of its three series; with fewer, their covariance is mostly noise
MOST_COLUMNS = 64  # whose gaps are filled together
FILL_ROUNDS = 12
NEIGHBOURS = 7  # whose median shows a spike
SPIKE_PU = 0.015  # 3.5 V, which is 15 kW on the longest of services
SPIKE_SIGMAS = 10
RHYTHMS = 2


@dataclass(frozen=True)
class Series:
    """T snapshots of M voltage sensors and J loads. Taking out the means takes out the meters' gain errors."""

    voltage: Floats  # (T, M) pu
    current: Complexes  # (T, J) pu of drop per ohm, at the angle that it has to its own voltage
    sensor_node: Ints  # (M,)
    sensor_phase: Ints  # (M,) index in ANGLES, or NO_PHASE
    load_node: Ints  # (J,)
    load_phase: Ints  # (J,)

    @cached_property
    def phased(self) -> bool:
        return bool((self.sensor_phase != NO_PHASE).any() or (self.load_phase != NO_PHASE).any())

    def coupling(self, sensor_phase: Ints, load_phase: Ints) -> Complexes:
        """(sensors, loads, D) k, such that a line that both share drops the voltage by Re(k . z * current)."""
        terms = _sequences(sensor_phase)[:, None] * _sequences(load_phase).conj()
        of_z1, of_z0 = terms[..., 1] + terms[..., 2], terms[..., 0]
        return np.stack([of_z1, 1j * of_z1, of_z0, 1j * of_z0][: 4 if self.phased else 2], -1)


def make_series(vm_pu: Floats, s_mva: Complexes, loaded: Bools, node: Ints, phase: Ints, vn_kv: Floats) -> Series:
    """From (T, C) readings with gaps. A `loaded` column without any power draws what the mean metered node does."""
    sensing, metered = (np.isfinite(values).sum(0) > 0 for values in (vm_pu, s_mva))
    distance = _distances(vm_pu)
    vm_pu = np.where(_spikes(vm_pu, distance, sensing), np.nan, vm_pu)
    values = np.stack([vm_pu, s_mva.real, np.where(np.isnan(s_mva), np.nan, s_mva.imag)], 1)
    for block in _blocks(distance, len(vm_pu)):
        values[..., block] = _filled(values[..., block].reshape(len(values), -1)).reshape(len(values), 3, -1)
    vm_pu, p_mw, q_mvar = values.transpose(1, 0, 2)
    local_pu = np.where(sensing, vm_pu, vm_pu[:, sensing].mean(1, keepdims=True))
    current = (p_mw - 1j * q_mvar) / local_pu / vn_kv**2
    typical = current[:, metered].sum(1, keepdims=True) / len(set(node[metered].tolist()))
    current = np.where(metered, current, typical / np.bincount(node, loaded).clip(1)[node])[:, loaded]
    voltage, current = (vm_pu - vm_pu.mean(0))[:, sensing], current - current.mean(0)
    rhythms = _rhythms(current[:, metered[loaded]].real)
    voltage, current = (values - rhythms @ (rhythms.T @ values) for values in (voltage, current))
    return Series(voltage, current, node[sensing], phase[sensing], node[loaded], phase[loaded])


def _rhythms(current: Floats) -> Floats:
    """(T, K) orthonormal series that many loads share, such as the time of day and the sun.

    Loads without a meter follow them too, and their drops would be put down to the metered ones.
    """
    size = np.linalg.norm(current, axis=0)
    series, values, _ = np.linalg.svd(current / size.clip(1e-30), full_matrices=False)
    by_chance = (1 + np.sqrt(current.shape[1] / len(current))) ** 2  # the edge of the Marchenko-Pastur law
    return series[:, values**2 > 2 * by_chance][:, : min(RHYTHMS, len(current) // 8)]


def _sequences(phase: Ints) -> Complexes:
    """(C, 3) the weights of the zero, positive and negative sequence in the voltage across each meter."""
    turn, single = np.exp(-1j * ANGLES[phase]), phase != NO_PHASE
    return np.column_stack([turn * (single & (phase < 3)), np.ones(len(phase)), turn**2 * single])


def _distances(vm_pu: Floats) -> Floats:
    """(C, C) the variance of the difference between two columns' voltages, or 1 if they have none to compare."""
    read = (~np.isnan(vm_pu)).astype(float)
    centred = np.nan_to_num(vm_pu - np.nansum(vm_pu, 0) / read.sum(0).clip(1))
    squares, shared = (centred**2).T @ read, read.T @ read
    return np.where(shared > 1, (squares + squares.T - 2 * centred.T @ centred) / shared.clip(1), 1.0).clip(0)


def _spikes(vm_pu: Floats, distance: Floats, sensing: Bools) -> Bools:
    """(T, C) voltages that lie far from the median of their neighbours', both in volts and for that meter."""
    spikes, centred = np.zeros(vm_pu.shape, bool), np.full(vm_pu.shape, np.nan)
    centred[:, sensing] = vm_pu[:, sensing] - np.nanmedian(vm_pu[:, sensing], 0)
    for column in np.flatnonzero(sensing):
        read, near = ~np.isnan(centred[:, column]), np.argsort(distance[column], kind="stable")[:NEIGHBOURS]
        around = np.sort(centred[:, np.union1d(near, column)][read], axis=1)
        median = around[np.arange(len(around)), (~np.isnan(around)).sum(1) // 2]
        off = np.abs(centred[read, column] - median)
        spikes[read, column] = off > max(SPIKE_PU, SPIKE_SIGMAS * np.quantile(off, 0.68))
    return spikes


def _blocks(distance: Floats, count: int) -> list[Ints]:
    """The columns in groups of like voltages, as large as `count` snapshots allow."""
    order = leaves_list(linkage(squareform(distance, checks=False), "average"))
    return np.array_split(order, -(-len(order) // np.clip(count // SNAPSHOTS_PER_COLUMN, 4, MOST_COLUMNS)))


def _filled(values: Floats) -> Floats:
    """(T, N) with each gap at its expected value, given the rest of its snapshot: EM for a Gaussian."""
    used, result = ~np.isnan(values).all(0), np.nan_to_num(values)
    gap = np.isnan(values[:, used])
    if not gap.any():
        return result
    mean, std = np.nanmean(values[:, used], 0), np.nanstd(values[:, used], 0).clip(1e-12)
    standard, unsure = np.nan_to_num((values[:, used] - mean) / std), np.diag(gap.sum(0).astype(float))
    alike = [np.flatnonzero(gap.sum(1) == size) for size in np.unique(gap.sum(1)) if size]
    for _ in range(FILL_ROUNDS):
        centred = standard - standard.mean(0)
        precision = inverse((centred.T @ centred + unsure) / len(gap) + 1e-7 * np.eye(len(std)))
        pull, unsure = centred @ precision, np.zeros_like(unsure)
        for rows in alike:
            at = np.nonzero(gap[rows])[1].reshape(len(rows), -1)
            covariance = np.linalg.inv(precision[at[:, :, None], at[:, None]])
            standard[rows[:, None], at] -= np.einsum("tij,tj->ti", covariance, pull[rows[:, None], at])
            np.add.at(unsure, (at[:, :, None], at[:, None]), covariance)
    result[:, used] = mean + std * standard
    return result
