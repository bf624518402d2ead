"""Measured flows into lines and transformers, and what they say of the loads that are not read.

A monitor's P and Q come last among the 2 J powers, so its gaps, spikes, noise and gain are handled like a meter's.
It draws nothing. Instead, what it reads beyond the loads and the losses is shared out among the unread loads.
K is the number of monitors, counted by phase.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bools, Complexes, Floats, Ints
from ..kernels.device import module_of
from ..kernels.sweep import TURN
from ..network.earthing import neutral_ohm
from ..network.powerflow import Circuit
from .meters import NO_PHASE
from .model import Model

NOISE = 0.005  # relative, from one reading to the next; the losses, which are known only roughly, add as much
GAIN_STD = 0.02  # clamp-on current transformers and Rogowski coils are of class 1 to 3
SIGMAS = 4.0
LEAST_SLOPE = 0.7  # of a flow on the metered loads; it is 1, or 0.5 if a current is paired with another phase's voltage
LEAST_SNAPSHOTS = 20
TURNING = 0.05  # share of an hour's currents near zero: one quarter-hour on every fifth day
SPIKE = 10.0  # times the 99th percentile of a flow: an error code, since a fuse would blow


@dataclass(frozen=True)
class Monitors:
    """The flows as they are used, which may not be as they were labelled."""

    model: Model
    phase: Ints  # (K,)
    sign: Floats  # (K, 2) the factors on P and Q as read; 0 for one that is not used
    slope: Floats  # (K,) of the flow as read on the metered loads, where that is why it is not used; else NaN
    spikes: Ints  # (K,) readings that were left out as far too large
    flow: Floats  # (T, 2 K) MW and Mvar; NaN in a gap, 0 if not used
    noise: Floats  # (2 K,) likewise
    stand_in: Floats  # (T, 2 K) for the gaps

    @classmethod
    def of(cls, model: Model, read: Floats, expected: Floats, spread: Floats) -> "Monitors":
        """From the (T, 2 J) powers as `read` and as `expected` without monitors, and the (2 J,) spread of that."""
        meters, columns = model.meters, model.monitors
        labels, apparent = meters.phase[columns], meters.apparent[columns]
        flow = np.stack([meters.p_mw[:, columns], meters.q_mvar[:, columns]], -1)
        size = np.nan_to_num(np.abs(flow)).max(2)
        spikes = size > SPIKE * np.array([np.quantile(own[own > 0], 0.99) if own.any() else 0 for own in size.T])
        flow[spikes] = np.nan
        weights = nodes_beyond(model)[:, model.loads.node, None] * model.loads.share
        sums = [
            _Sums.of(own if label != NO_PHASE else own.sum(1, keepdims=True), read, expected, spread)
            for own, label in zip(weights, labels, strict=True)
        ]

        def oriented(phases: Ints) -> list[NDArray]:
            found = map(_orientation, flow.transpose(1, 0, 2), sums, phases, apparent)
            return list(map(np.array, zip(*found, strict=True)))

        phase, sign, slope = oriented(labels.clip(0))
        # A phase with few meters may not show by itself, but the monitor's other two leave only one
        device = np.unique(np.c_[meters.name, meters.bus, meters.feeds][columns], axis=0, return_inverse=True)[
            1
        ].ravel()
        for k in np.flatnonzero(labels != NO_PHASE):
            others = phase[(device == device[k]) & (labels != NO_PHASE) & (labels != labels[k])]
            if phase[k] == labels[k] and phase[k] in others and len(set(others)) == 2:
                phase[k] = 3 - sum(set(others))
                phase, sign, slope = oriented(phase)

        noise = np.zeros((len(columns), 2))
        usual = np.stack([own.expected[:, at] for own, at in zip(sums, phase, strict=True)], 1)
        for k in np.flatnonzero(apparent):
            flow[:, k, 0], noise[k, 0] = _active_part(flow[:, k, 0], usual[:, k], sums[k].spread[phase[k]], meters.time)
        sign *= np.nan_to_num(flow).any(0)
        flow = np.where(sign != 0, flow * sign, 0)
        stand_in = (sign != 0) * (usual + np.nanmean(flow - usual, 0) * ~apparent[:, None])  # its gaps are no sample
        noise = (sign != 0) * np.hypot(noise, NOISE * np.sqrt(np.nanmean(flow**2, 0).sum(1, keepdims=True)))
        flow, stand_in = (values.reshape(len(read), -1) for values in (flow, stand_in))
        phase = np.where(labels == NO_PHASE, NO_PHASE, phase)
        return cls(model, phase, sign, slope, spikes.sum(0), flow, noise.ravel(), stand_in)

    @property
    def powers(self) -> slice:
        """The monitors' place among the 2 J powers."""
        return slice(-len(self.noise), None)

    @cached_property
    def phases(self) -> Floats:
        """(K, P) 1 for each phase that a monitor reads."""
        return (
            (self.phase[:, None] == np.arange(self.model.feeder.n_phases)) | (self.phase[:, None] == NO_PHASE)
        ) * 1.0

    @cached_property
    def balance(self) -> Floats:
        """(2 K, 2 J) B, which takes the powers to each flow less the loads beyond it."""
        loads = self.model.loads
        balance = -np.kron(nodes_beyond(self.model)[:, loads.node] * (self.phases @ loads.share.T), np.eye(2))
        balance[:, self.powers] = np.eye(len(balance))
        return balance * (self.sign.reshape(-1, 1) != 0)

    def shares(self, spread: Floats) -> Floats:
        """(2 J, 2 K) G, the Kalman gain: the share of a flow's remainder that goes to each power of this spread."""
        covariance = -(self.balance * spread**2).T
        total = np.diag(self.noise**2 + (self.noise == 0)) - self.balance @ covariance
        return np.linalg.solve(total, covariance.T).T

    def remainder(self, power: Floats, circuit: Circuit, level_pu: Floats) -> Floats:
        """(T, 2 K) the flows less the (T, 2 J) powers beyond them and the losses, on the device of the powers."""
        balance, used = map(module_of(power).asarray, (self.balance.T, self.sign.ravel() != 0))
        return power @ balance - self._losses(power, circuit, level_pu).view(float) * used

    def _losses(self, power: Floats, circuit: Circuit, level_pu: Floats) -> Complexes:
        """(T, K) in the lines beyond each monitor, their charging included, to first order in the voltage drop."""
        model, feeder, ohm, put = self.model, self.model.feeder, circuit.chain_ohm, module_of(power).asarray
        squared_kv = put((level_pu[:, 0].mean(1, keepdims=True) * feeder.vn_kv) ** 2 / feeder.n_phases)
        paths = (put(model.load_terminals.path * on[:, None] + 0j) for on in model.loads.share.T)
        flows = [power.view(complex) @ path for path in paths]
        beyond = nodes_beyond(model)
        chains = beyond[:, 1:] & (np.arange(1, feeder.n_chains + 1) != model.meters.node[model.monitors, None])
        # The charging at the monitor's own end of its line is not told apart from that of the other lines there
        total, neutral = put(beyond @ circuit.node_siemens[:, 0].conj() * self.phases.sum(1)) * squared_kv, 0j
        if feeder.n_phases == 3:
            neutral = put(neutral_ohm(ohm)) * sum(flow.conj() * turn for flow, turn in zip(flows, TURN, strict=True))
        for flow, turn, reads in zip(flows, TURN, self.phases.T, strict=False):
            drop = put(ohm[:, 0] + 1j * ohm[:, 1]) * flow.conj() + turn.conj() * neutral
            total += (drop * flow) @ put(chains.T * reads) / squared_kv
        return total


def nodes_beyond(model: Model) -> Bools:
    """(K, n + 1) the nodes that each monitor feeds."""
    path = model.feeder.path
    return np.column_stack([np.ones(len(path), bool), path]).T[model.meters.feeds[model.monitors]]


@dataclass(frozen=True)
class _Sums:
    """P and Q of the loads beyond a monitor, on each of the phases that it may be on."""

    metered: Floats  # (T, phases, 2) NaN in a gap of more than half of the meters
    expected: Floats  # (T, phases, 2) with the unread loads
    spread: Floats  # (phases, 2)
    reach: float  # the number of all loads over that of the metered ones

    @classmethod
    def of(cls, weights: Floats, read: Floats, expected: Floats, spread: Floats) -> "_Sums":
        absent, expected = np.isnan(read[:, ::2]), expected.reshape(len(read), -1, 2)
        of_meters = weights * ~np.all(absent, 0, keepdims=True).T
        metered, everything = ((expected.transpose(0, 2, 1) @ w).transpose(0, 2, 1) for w in (of_meters, weights))
        metered[absent @ of_meters.sum(1) > of_meters.sum() / 2] = np.nan
        spread = np.sqrt(weights.T**2 @ spread.reshape(-1, 2) ** 2)
        return cls(metered, everything, spread, weights.sum() / max(of_meters.sum(), 1e-9))


def _orientation(flow: Floats, sums: _Sums, label: int, apparent: bool) -> tuple[int, Floats, float]:
    """The phase that a (T, 2) flow is on, the factors on its P and Q, and its slope if that rules it out.

    When a metered load beyond it changes, a flow changes by as much; or by more, since the unread loads go along.
    """
    metered, least = sums.metered, LEAST_SLOPE
    if apparent:  # near zero, a current does not follow the sign of the power
        steady = metered + (sums.expected - np.nan_to_num(metered)).mean(0)
        metered, least = np.linalg.norm(steady, axis=2, keepdims=True) * np.ones(2), least / 2
    slope, std = _slopes(flow[:, 0], metered[..., 0])
    shows, possible = np.abs(slope) > SIGMAS * std, np.abs(slope) + SIGMAS * std > least
    others = np.flatnonzero(shows & possible)
    at = int(others[np.abs(slope[others]).argmax()]) if len(others) and not possible[label] else label
    if not possible[at] or abs(slope[at]) - SIGMAS * std[at] > 2 * sums.reach:
        return label, np.zeros(2), float(slope[at])
    exports_always = (flow[:, 0] < 0).sum() > 9 * (flow[:, 0] > 0).sum() and (sums.expected[:, at, 0] > 0).all()
    of_p = -1.0 if not apparent and (slope[at] < 0 if shows[at] else exports_always) else 1.0
    slope, std = _slopes(flow[:, 1], metered[..., 1])
    return at, np.array([of_p, np.sign(slope[at]) if abs(slope[at]) > SIGMAS * std[at] else of_p]), np.nan


def _slopes(flow: Floats, loads: Floats) -> tuple[Floats, Floats]:
    """(phases,) of the steps of a (T,) flow on those of (T, phases) loads, and their robust standard errors."""
    steps = np.diff(np.column_stack([flow, loads]), axis=0)
    steps = steps[~np.isnan(steps).any(1)]
    slope, std = np.zeros(loads.shape[1]), np.full(loads.shape[1], np.inf)
    if len(steps) < LEAST_SNAPSHOTS or not (moves := steps[:, 1:].any(0)).any():
        return slope, std
    x, y = steps[:, 1:][:, moves], steps[:, 0]
    if np.linalg.matrix_rank(x) < x.shape[1]:
        return slope, std
    influence = np.linalg.pinv(x)
    slope[moves] = influence @ y
    # Steps of independent errors are correlated, which adds half to the variance
    std[moves] = np.sqrt(1.5 * influence**2 @ (y - x @ slope[moves]) ** 2)
    return slope, std


def _active_part(apparent: Floats, expected: Floats, spread: Floats, time: NDArray) -> tuple[Floats, float]:
    """(T,) P from |S| and the (T, 2) expected P and Q, and its error. NaN where its direction is in doubt."""
    size = np.sqrt((apparent**2 - expected[:, 1] ** 2).clip(0))
    # The log odds of the two directions, under the prior, are 2 |P| E[P] / var P
    clear = (2 * size * np.abs(expected[:, 0]) > SIGMAS * spread[0] ** 2) | (expected[:, 0] > 0).all()
    near_zero = size <= np.abs(expected[:, 1])
    clear &= ~near_zero
    if time.dtype.kind == "M":
        clear &= _at_night(near_zero, time.astype("M8[h]").astype(int) % 24)
    if not clear.any():
        return np.full(len(size), np.nan), 0.0
    error = spread[1] * np.sqrt(np.mean((expected[clear, 1] ** 2 + spread[1] ** 2) / size[clear] ** 2))
    return np.where(clear, np.sign(expected[:, 0]) * size, np.nan), float(error)


def _at_night(near_zero: Bools, hour: Ints) -> Bools:
    """(T,) the longest part of the day in which a current keeps off zero. In the rest, unlisted panels may turn it."""
    turns = np.bincount(hour, near_zero, 24) > TURNING * np.bincount(hour, minlength=24)
    turns |= np.roll(turns, 1) | np.roll(turns, -1)
    part = np.cumsum(turns) % max(turns.sum(), 1)
    return (~turns & (part == np.bincount(part, ~turns).argmax()))[hour]
