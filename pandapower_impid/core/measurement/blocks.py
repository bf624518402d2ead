"""Blocks of parameters: each has a Jacobian and a prior (10). The impedances are one; the others are integrated out.

To first order, every voltage is linear in F features of its snapshot: the 2 J powers over their voltages, and then the
load prior's profiles. So a block's Jacobian needs no time axis.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..arrays import Complexes, Floats, Ints
from ..inference.gaussian import Gaussian
from ..kernels.threads import blocks, thread_map
from ..network.earthing import Neutral
from ..network.feeder import IN_THE_DROP, Feeder
from ..network.powerflow import Circuit
from .model import Model
from .noise import Noise, NoiseModel
from .observations import Observations

TERMS_AT_ONCE = 192  # their products with all others stay in the cache
FIXED_OHM_STD = 1e-7
EARTHING = Gaussian(np.array([0.02]), np.array([0.05]))  # siemens a customer: none, or electrodes of 5 to 100 ohm
GAIN_SPREADS = (5e-4, 5e-3)  # of voltage channels: accuracy classes 0.15 to 1.5, taken as three standard deviations
DAILY_SPREADS = (2e-3, 5e-2)  # of `DAILY_MW`: from one lamp in a long street to one at every house
COMMON_POWER_GAIN = 3e-3  # meters of one make err alike, and mean powers understate mean losses by about as much
POWER_GAIN_SPREADS = (3e-3, 7e-3)  # likewise, the classes 1 and 2 of household meters
# A routine that a metered customer shares with an unmetered one passes for a gain. Per such neighbour, on simulated
# streets, it is about this large; only the nearest few matter.
LIKENESS, MOST_NEIGHBOURS = 6e-3, 5
USUAL_POWER_GAIN = sum(POWER_GAIN_SPREADS) / 2


@dataclass(frozen=True)
class Jacobian:
    """dv[t, m] / d parameter[i] = sum over K terms of (features[t] . series[:, k]) directions[m, k] loading[k, i]."""

    series: Floats  # (F, K)
    directions: Floats  # (M, K)
    loading: sparse.csr_array  # (K, N)

    @classmethod
    def joined(cls, parts: list["Jacobian"]) -> "Jacobian":
        series, directions = np.hstack([p.series for p in parts]), np.hstack([p.directions for p in parts])
        return cls(series, directions, sparse.csr_array(sparse.block_diag([p.loading for p in parts])))

    def response(self, step: Floats) -> Floats:
        """(F, M) what a step of the parameters adds to the voltages, per unit of each feature."""
        return self.series * (self.loading @ step) @ self.directions.T

    def score(self, moments: Floats) -> Floats:
        """(..., N) J'Wr, from the (..., F, M) sums of features times weighted residuals."""
        return np.einsum("...mk,mk->...k", moments.swapaxes(-1, -2) @ self.series, self.directions) @ self.loading

    def normal(self, gram: Floats, precision: Floats) -> Floats:
        """(N, N) J'WJ (11), from the (F, F) sums of products of the features, under one (M, M) precision."""
        summed = np.empty(self.loading.shape)

        def fill(some: slice) -> None:
            """These terms with themselves and all earlier ones: one half of the symmetric whole."""
            terms = self.series[:, : some.stop].T @ (gram @ self.series[:, some])
            terms *= self.directions[:, : some.stop].T @ (precision @ self.directions[:, some])
            terms[some] /= 2
            summed[some] = (self.loading[: some.stop].T @ terms).T

        thread_map(fill, blocks(len(summed), TERMS_AT_ONCE)[::-1])
        half = self.loading.T @ summed
        return half + half.T


@dataclass(frozen=True)
class Block:
    name: str  # of the field of `Point` that holds its values
    jacobian: Jacobian
    prior: Gaussian
    spreads: tuple[float, float] | None = None  # the usual range of a further spread, which the readings are to tell
    scale_std: float = 0.0  # of a further part that scales all drops alike, and is left to `FeederFactors`


def broad_prior(feeder: Feeder, fitted_ohm: Floats | None = None) -> Gaussian:
    """Wide enough for any type of the library and for cables well outside it: it only keeps the fit well-posed.

    Where a length is unknown, it takes its size from an earlier (n, D) fit. A prior as wide as all possible lengths
    would let r and r0 drift far apart where only their sum shows, and the power flow is not linear that far.
    """
    lines, mean = feeder.lines, feeder.typical_ohm
    std = feeder.chain_ohm((feeder.type_ohm * lines.allowed[:, :, None]).max(1)) - feeder.fixed_ohm
    if fitted_ohm is not None and lines.unknown_length.any():
        leeway, drop = np.ones(feeder.n_chains), IN_THE_DROP[: feeder.n_parts]
        np.maximum.at(leeway, feeder.chain, lines.leeway)
        size = (fitted_ohm @ drop / (mean @ drop).clip(FIXED_OHM_STD)).clip(leeway**-0.5, leeway**2)[:, None]
        mean, std = mean * size, std * size
    return Gaussian(mean.ravel(), std.clip(FIXED_OHM_STD).ravel())


def impedances(readings: Observations, circuit: Circuit, neutral: Neutral | None) -> Jacobian:
    """By the n D chain impedances. A wire's drop is its current under the loads, times the sensor's share in it.

    By reciprocity, that share is the current that a unit load at the sensor would put in the wire, on rings too.
    """
    model, feeder = readings.model, readings.model.feeder
    sensors, loads, parts = model.sensor_terminals, model.load_terminals, feeder.n_parts
    per_ohm = feeder.n_phases / feeder.vn_kv**2
    charging = circuit.node_siemens[:, 0] @ model.distribution[0]
    series: list[Floats] = []
    directions: list[Floats] = []
    entries: list[tuple[Ints, Ints, Floats]] = []  # of the loading

    def wire(current: NDArray, steady: NDArray, seen: NDArray, ohm: dict[int, float]) -> None:
        """Re(seen z current) of each chain, with z the sum of its impedance's parts times the factors `ohm`."""
        for angle, share in ((1, seen.real), (1j, seen.imag)):
            chains = np.flatnonzero(share.any(0) & (current.any(0) | (steady != 0)))
            for part, turn in enumerate((angle, 1j * angle)):
                by_feature, turned = np.zeros((readings.n_features, len(chains))), turn * current[:, chains]
                by_feature[: 2 * len(current) : 2] = per_ohm * turned.real
                by_feature[1 : 2 * len(current) : 2] = per_ohm * turned.imag
                by_feature[2 * len(current)] = (turn * steady[chains]).real
                terms = sum(s.shape[1] for s in series) + np.arange(len(chains))
                entries.extend((terms, chains * parts + at + part, np.full(len(chains), by)) for at, by in ohm.items())
                series.append(by_feature)
                directions.append(-share[:, chains])

    for phase in range(feeder.n_phases):
        seen, current = (ends.share[:, [phase]] * ends.by_sequence[0] for ends in (sensors, loads))
        wire(current, charging, seen, {0: 1.0})
    if feeder.n_phases == 3:
        # The neutral's impedance is (z0 - z1) / 3. On a ring each of the two has its own current; three wires lack z0
        currents = model.distribution if neutral is None else neutral.current
        factors = [{0: -1 / 3, 2: 1 / 3}] if feeder.has_neutral and len(currents) == 1 else [{0: -1 / 3}, {2: 1 / 3}]
        for shares, ohm in zip(currents, factors, strict=False):
            seen = sensors.unbalance.conj()[:, None] * (shares[sensors.node] - shares[feeder.anchor[sensors.node]])
            wire(loads.unbalance[:, None] * shares[loads.node], np.zeros(feeder.n_chains), seen, ohm)
    term, parameter, factor = map(np.concatenate, zip(*entries, strict=True))
    stacked = np.hstack(series)
    loading = sparse.csr_array((factor, (term, parameter)), (stacked.shape[1], feeder.fixed_ohm.size))
    return Jacobian(stacked, np.hstack(directions), loading)


def voltage_gains(readings: Observations, least_std: float, known_std: float | None) -> Block:
    """Each sensor's relative error, which at about 1 pu is an offset."""
    sensors = len(readings.model.sensors)
    constant = np.full(sensors, readings.power.shape[1])
    jacobian = _on_features(readings, constant, np.eye(sensors), sparse.eye_array(sensors))
    prior = Gaussian(np.zeros(sensors), np.full(sensors, max(known_std or 0.0, least_std)))
    return Block("gain", jacobian, prior, GAIN_SPREADS if known_std is None else None)


def power_gains(readings: Observations, errors: NoiseModel, noise: Noise) -> Block:
    """The log of a factor on each meter's P and Q.

    Besides the meter's own error, it takes up the regression dilution (15) of noise in the powers that are read.
    """
    model, read = readings.model, ~readings.unread[::2]
    mismatch, sampled = (values[model.load_columns] for values in (model.meters.mismatch, model.meters.sampled))
    noisy = (errors.power_std(noise)[::2] ** 2 / readings.filled[:, ::2].var(0).clip(1e-300) * read).clip(max=0.5)
    mean = np.log1p(-np.nan_to_num(sampled) * noisy)
    metered = read[: model.meters.loaded.sum()]
    likeness = LIKENESS * min((~metered).sum() / max(metered.sum(), 1), MOST_NEIGHBOURS)
    std = np.hypot(np.hypot(np.nan_to_num(mismatch), likeness), np.where(np.isnan(sampled), noisy, mean / 2)) * read

    powers = np.flatnonzero(~readings.unread)
    loading = sparse.csr_array(np.eye(len(read))[powers // 2])
    jacobian = _on_features(readings, powers, -errors.sensitivity[powers].T, loading)
    # What the timing leaves uncertain in one meter's gain is as uncertain in all together
    common = float(np.hypot(np.average(std, weights=readings.rms[::2] ** 2 + 1e-300), _common_gain(model)))
    mean += read * _common_gain(model) / 2  # means hide losses, and spot values do not
    if likeness:  # the readings would tell too large a spread
        return Block("power_gain", jacobian, Gaussian(mean, np.hypot(std, USUAL_POWER_GAIN)), None, common)
    return Block("power_gain", jacobian, Gaussian(mean, std), POWER_GAIN_SPREADS, common)


def _common_gain(model: Model) -> float:
    """The longer an interval, the more of the powers' variance its mean hides, and so of the losses."""
    time = model.meters.time
    quarters = np.median(np.diff(time)) / np.timedelta64(15, "m") if time.dtype.kind == "M" and len(time) > 1 else 1
    return COMMON_POWER_GAIN * float(np.clip(quarters, 1, 4)) ** 0.5


def load_factors(readings: Observations, sensitivity: Floats) -> Block:
    """The factors of the load prior: sizes of unmetered customers, and power factors where Q is missing."""
    prior = readings.prior
    jacobian = _on_features(readings, len(sensitivity) + prior.profile, -sensitivity[prior.power].T, prior.weights)
    return Block("load_factor", jacobian, prior.factors)


def daily_loads(readings: Observations) -> Block:
    """Small loads that nobody lists and that come back every day, such as street lamps.

    They go with the customers' own daily cycle, so they bias the fit alike on all days, and no scatter shows it.
    """
    patterns, harmonics = readings.model.daily_patterns, readings.model.cycles.shape[1]
    features = np.repeat(readings.n_features - harmonics + np.arange(harmonics), patterns.shape[1])
    jacobian = _on_features(readings, features, np.tile(patterns, harmonics), sparse.eye_array(len(features)))
    return Block("daily", jacobian, Gaussian(*np.zeros((2, len(features)))), DAILY_SPREADS)


def earthing(readings: Observations, neutral: Neutral) -> Block:
    """The conductance of each customer's earth electrode."""
    rise = earthing_rise(readings.model, neutral.relief_slope)
    loading = sparse.csr_array(np.ones((len(rise), 1)))
    return Block("earthing", _on_features(readings, np.arange(len(rise)), rise.T, loading), EARTHING)


def earthing_rise(model: Model, relief: Complexes) -> Floats:
    """(2 J, M) what an (n + 1, n + 1) relief of the neutral adds to the voltages, per MW and Mvar."""
    sensors, loads = model.sensor_terminals.node, model.load_terminals.node
    return model.per_power(model.through_neutral((relief[sensors] - relief[model.feeder.anchor[sensors]])[:, loads]))


def _on_features(readings: Observations, features: Ints, directions: Floats, loading: sparse.sparray) -> Jacobian:
    """Terms that each follow one feature."""
    series = np.zeros((readings.n_features, len(features)))
    series[features, np.arange(len(features))] = 1
    return Jacobian(series, directions, sparse.csr_array(loading))
