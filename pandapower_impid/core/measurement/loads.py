"""Priors for the powers that are not read (6): unmetered customers, gaps, missing reactive power, and the imbalance
of customers that report only their total.

Each is a sum of profiles, which come from the readings of that time, times factors that the fit learns; plus noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints
from ..gaussian import Gaussian
from .inverters import PIECE_STD, reactive_pieces
from .meters import NO_PHASE
from .model import IMBALANCES, Model
from .monitors import GAIN_STD, Monitors

TYPICAL_MW = 1e-3  # a household's load, where no meter tells
SIZE_STD = 0.6  # relative; the annual energies of the IEEE feeder's 100 load shapes scatter by about half their mean
TAN_PHI_STD = 0.2  # households range from slightly capacitive to a power factor of 0.9; as much again for each
SINGLE_PHASE_IMBALANCE = (2 / 3) ** 0.5  # of each pattern in `IMBALANCES`, if all power is on one phase at random
WRONG_PHASE = 0.15  # the chance that is allowed for a listed phase to be no better than a guess
SHARE_STD = 0.8  # relative, of a load's share in a flow, which goes with the square of its size
GENERATION_STD = 0.3  # of the rated power: the scatter of a solar plant's output over day and night
WEATHER_STD = 0.5  # relative: the scatter of its output at one time of day
PLANT_PATTERNS = 3  # in which plants differ: facing east or west, their tilt, and one for shade or the owners' loads
EXPORTING = 0.01  # share of its readings from which a customer counts as having a plant
LEAST_DAYS = 5  # to tell the usual course of a day
CONSTANT, ACTIVE, REACTIVE, GENERATION = range(4)  # the profiles that all loads share


@dataclass(frozen=True)
class LoadPrior:
    """R profiles, and E terms, each of which adds a profile times a weight and a factor to one of the 2 J powers."""

    profiles: Floats  # (T, R) MW; the first is 1
    profile: Ints  # (E,) index
    power: Ints  # (E,) index
    weights: sparse.csr_array  # (E, factors)
    factors: Gaussian
    spread: Floats  # (2 J,) MW, of the noise in each power that is not read; 0 for the others
    shares: Floats  # (2 J, 2 K) of each power in what the monitors read beyond all this

    @classmethod
    def none(cls, snapshots: int, powers: int) -> "LoadPrior":
        return _Terms().prior(np.ones((snapshots, 1)), np.zeros(powers))

    def mix(self, factors: Floats) -> Floats:
        """(R, 2 J) takes the profiles to what they add to the powers."""
        mix = np.zeros((self.profiles.shape[1], len(self.spread)))
        np.add.at(mix, (self.profile, self.power), self.weights @ factors)
        return mix


@dataclass(frozen=True)
class Neighbours:
    """What the metered loads say of any other, per unit of its size."""

    size: Floats  # (J,) each load's, relative to a typical one
    mean: Floats  # (2,) MW and Mvar
    swing: Floats  # (T, 2) what another load shares of their movement about the mean
    spread: Floats  # (2,) what it does not share
    generation: Floats  # (T,) of a typical customer that exports at times
    exporters: Bools  # (J,) such customers
    exporting: float  # their share among the metered

    @classmethod
    def of(cls, model: Model, power: Floats) -> "Neighbours":
        """From (T, 2 J) powers with NaN in their gaps."""
        count = len(power)
        s = power.reshape(count, -1, 2)
        read = ~np.isnan(s[..., 0]) & model.of_customers
        metered = np.asarray(read.any(0))
        exports = ((s[..., 0] < 0) & read).sum(0) > EXPORTING * read.sum(0)
        consumes = metered & ~exports if (metered & ~exports).any() else metered
        size = _relative_size(model, consumes, np.nanmean(s[:, consumes, 0], 0))
        if not metered.any():
            return cls(size, np.zeros(2), np.zeros((count, 2)), np.full(2, TYPICAL_MW), np.zeros(count), exports, 0.0)
        weight = size[consumes].clip(0.1)
        own = s[:, consumes] / weight[:, None]
        mean = np.nanmean(own, 0)
        own = np.nan_to_num(own - mean, copy=False)
        usual = _by_time_of_day(model, own.mean(1))
        own -= usual[:, None]
        common, n = own.mean(1), consumes.sum()
        each = np.einsum("tjk,tjk->k", own, own) / (count * n)
        shared = ((n * common.var(0) - each) / max(n - 1, 1)).clip(0)
        slope = shared / common.var(0).clip(1e-300)
        spread = np.sqrt(each - slope * shared)
        swing, generation = usual + slope * common, np.zeros(count)
        if (exports & ~consumes).any():
            theirs = s[:, exports, 0] - size[exports] * (mean[:, 0].mean() + swing[:, :1])
            generation = -np.nansum(theirs, 1) / read[:, exports].sum(1).clip(1)
            if usual.any():  # what the exporters consume blurs it, but at night there is no sun to blur
                sun = _by_time_of_day(model, generation[:, None])[:, 0]
                weather = (WEATHER_STD * sun.clip(0)) ** 2
                generation = sun + (generation - sun) * weather / (weather + spread[0] ** 2 / exports.sum() + 1e-300)
        spread[0] = spread[0] or max(abs(mean[:, 0].mean()), TYPICAL_MW)
        exports &= ~consumes
        return cls(size, mean.mean(0), swing, spread, generation, exports, exports.sum() / metered.sum())

    def plant_differences(self, filled: Floats) -> tuple[Floats, float]:
        """How a typical plant departs from `generation`: (patterns, T) principal courses, and its whole scatter.

        Those courses are in the metered exporters' powers too. Were they left to the noise, the drop that an unmetered
        plant makes would be put down to the lines of whichever exporter it resembles.
        """
        own, sun = filled[:, ::2][:, self.exporters], self.generation - self.generation.mean()
        size = sun @ own / (sun @ sun)
        rest = (own - own.mean(0) - np.outer(sun, size)) / np.linalg.norm(size)
        axes = np.linalg.eigh(rest.T @ rest)[1][:, -PLANT_PATTERNS:]
        return (rest @ axes).T, float(np.linalg.norm(rest) / len(rest) ** 0.5)


def _by_time_of_day(model: Model, series: Floats) -> Floats:
    """(T, any) the mean over all days of each half hour, interpolated; 0 if there are too few days."""
    time = model.meters.time
    if time.dtype.kind != "M":
        return np.zeros_like(series)
    days = (time - time[0].astype("M8[D]")) / np.timedelta64(1, "D")
    _, slot, count = np.unique((days % 1 * 48 + 1e-6).astype(int), return_inverse=True, return_counts=True)
    if len(np.unique(days.astype(int))) < LEAST_DAYS or np.median(count) < LEAST_DAYS:
        return np.zeros_like(series)
    centres, *means = (np.bincount(slot, values) / count for values in (days % 1, *series.T))
    return np.column_stack([np.interp(days % 1, centres, mean, period=1) for mean in means])


def _relative_size(model: Model, metered: Bools, mean_mw: Floats) -> Floats:
    """(J,) from the net's own figures, as far as they foretell the mean powers of the `metered` loads.

    Many nets hold one snapshot, which says little. So size goes with a power of the figure, fitted under a prior of
    1 +- 0.5; beyond the range of the metered loads, it goes with the figure itself.
    """
    rated = model.meters.demand_mw[model.load_columns]
    both = (rated[metered] > 0) & (mean_mw > 0)
    if not both.any():
        return np.ones(len(rated))
    usual = np.median(rated[metered][both])
    figure = np.log(np.where(rated > 0, rated, usual) / usual)
    x, y, weight = figure[metered][both], np.log(mean_mw[both]), (SIZE_STD / 0.5) ** 2
    exponent = np.clip(((x - x.mean()) @ y + weight) / (x.var() * len(x) + weight), 0, 1)
    within = figure.clip(x.min() - SIZE_STD, x.max() + SIZE_STD)
    return np.exp(exponent * within + figure - within)


def load_prior(model: Model, power: Floats, filled: Floats, near: Neighbours, monitors: Monitors | None) -> LoadPrior:
    """From the (T, 2 J) powers as read, and with their gaps filled."""
    meters, columns, terms = model.meters, model.load_columns, _Terms()
    profiles = [np.ones(len(power)), *near.swing.T, near.generation]
    unread, spread = np.asarray(np.isnan(power[:, ::2]).all(0)), np.zeros((len(columns), 2))
    direct = int(meters.loaded.sum())
    generates = np.nan_to_num(meters.generation_mw[columns])
    typical_generation = generates[(generates > 0) & ~unread].mean() if (generates * ~unread).any() else 0
    plant_spread, patterns = GENERATION_STD * generates, range(0)
    if typical_generation and generates[unread].any() and near.exporters.sum() > 1 and np.ptp(near.generation):
        courses, scatter = near.plant_differences(filled)
        patterns = range(len(profiles), len(profiles) + len(courses))
        profiles += list(courses)
        if near.exporters.sum() > PLANT_PATTERNS:  # fewer say too little of another
            plant_spread = scatter * generates / typical_generation

    for load in np.flatnonzero(unread[: len(columns) - len(model.monitors)]).tolist():
        total, p, q = model.load_of[columns[load]], 2 * load, 2 * load + 1
        mean, std = (1.0, SIZE_STD) if load < direct else (0.0, SINGLE_PHASE_IMBALANCE)
        if load >= direct and meters.phase_listed[columns[load]]:
            std *= (2 * WRONG_PHASE) ** 0.5  # two phases at random differ by twice the variance of one
        if not unread[total]:  # the imbalance of a metered total follows that total
            if (load - direct) % len(IMBALANCES) == 0:
                profiles += [filled[:, 2 * total], filled[:, 2 * total + 1]]
            terms.add(0.0, std, (len(profiles) - 2, p, 1.0), (len(profiles) - 1, q, 1.0))
            spread[load] = std * np.sqrt((filled[:, 2 * total : 2 * total + 2] ** 2).mean(0))
            continue
        size = near.size[load] * (meters.demand_mw[columns[load]] != 0 or not generates[load])
        terms.add(mean, std, (CONSTANT, p, size * near.mean[0]), (CONSTANT, q, size * near.mean[1]))
        terms.add(mean, std, (ACTIVE, p, size), (REACTIVE, q, size))
        spread[load] = np.hypot(size * near.spread, [plant_spread[load], 0]) * (mean or std)
        if near.exporting:
            # Where the net lists its generators, it says who has one; otherwise anyone may
            share = generates[load] / typical_generation if typical_generation else near.exporting
            doubt = 0 if typical_generation else share * (1 - share)
            of_share = np.sqrt((std * share) ** 2 + doubt * (mean or std) ** 2) or std * near.exporting
            terms.add(mean * share, of_share, (GENERATION, p, -1.0))
            for pattern in patterns if share else ():
                terms.add(0.0, np.hypot(mean * share, of_share), (pattern, p, 1.0))

    assumed = np.flatnonzero(meters.q_assumed[columns[:direct]] & ~unread[:direct])
    own = [(len(profiles) + k, 2 * load + 1, 1.0) for k, load in enumerate(assumed.tolist())]
    profiles += list(filled[:, 2 * assumed].clip(0).T)  # inverters mostly feed in at a power factor of 1
    for group in [own, *([term] for term in own)] if own else []:
        terms.add(0.0, TAN_PHI_STD, *group)
    if len(plants := assumed[(power[:, 2 * assumed] < 0).mean(0) > EXPORTING]):
        pieces = reactive_pieces(model, plants, filled[:, : 2 * direct : 2])
        for piece in np.flatnonzero(pieces.any((0, 2))):
            own = [(len(profiles) + k, 2 * load + 1, 1.0) for k, load in enumerate(plants.tolist())]
            profiles += list(pieces[:, piece])
            for group in [own, *([term] for term in own)]:
                terms.add(0.0, PIECE_STD, *group)
    spread[assumed, 1] = TAN_PHI_STD * np.sqrt((filled[:, 2 * assumed] ** 2).mean(0))
    spread += meters.unsure_mva[columns, None].view(float)
    prior = terms.prior(np.column_stack(profiles), spread.ravel())
    if monitors is None:
        return prior
    tan_phi = np.clip(near.mean[1] / max(near.mean[0], 1e-300), -1, 1)
    return _under_monitors(prior, terms, monitors, filled, np.repeat(unread, 2), tan_phi)


def _under_monitors(
    prior: LoadPrior, terms: "_Terms", monitors: Monitors, filled: Floats, unread: Bools, tan_phi: float
) -> LoadPrior:
    """With each load's share in the flows, a factor on that share, and a gain for each monitor."""
    shares, spread = monitors.shares(prior.spread * unread), prior.spread.copy()
    spread[monitors.powers] = monitors.noise
    surprise = filled @ monitors.balance.T + prior.profiles @ (prior.mix(prior.factors.mean) @ monitors.balance.T)
    first, count, flows = prior.profiles.shape[1], len(monitors.noise), np.arange(len(spread))[monitors.powers]
    for k in np.flatnonzero(shares[:, ::2].any(0) | shares[:, 1::2].any(0)).tolist():
        terms.add(0.0, GAIN_STD, *((first + count + 2 * k + part, flows[2 * k + part], 1.0) for part in (0, 1)))
    active = np.abs(shares[::2, ::2])
    # A load's small shares in the flows of other phases and places are left as they are
    for load, k in np.argwhere(active > active.max(1, keepdims=True) / 3).tolist():
        own = [(first + 2 * k + part, 2 * load + part, shares[2 * load + part, 2 * k + part]) for part in (0, 1)]
        terms.add(0.0, SHARE_STD, *own)
        if monitors.phase[k] == NO_PHASE:  # a total does not tell on which phase the load draws its share
            columns = monitors.model.load_columns
            for imbalance in np.flatnonzero(columns == columns[load])[1:].tolist():
                terms.add(0.0, SINGLE_PHASE_IMBALANCE, *((at, 2 * imbalance + p % 2, by) for at, p, by in own))
    for k in np.flatnonzero(active.any(0) & (monitors.sign[:, 1] == 0)).tolist():  # without Q, that follows P
        loads = np.flatnonzero(active[:, k]).tolist()
        terms.add(tan_phi, TAN_PHI_STD, *((first + 2 * k, 2 * j + 1, shares[2 * j, 2 * k]) for j in loads))
    profiles = np.hstack([prior.profiles, surprise - surprise.mean(0), filled[:, monitors.powers]])
    return replace(terms.prior(profiles, spread), shares=shares)


class _Terms:
    def __init__(self) -> None:
        self._terms: list[tuple[int, int, float, int]] = []
        self._factors: list[tuple[float, float]] = []

    def add(self, mean: float, std: float, *terms: tuple[int, int, float]) -> None:
        """A factor with its prior, and the profile, power and weight of each term that it multiplies."""
        self._terms += [(*term, len(self._factors)) for term in terms]
        self._factors.append((mean, std))

    def prior(self, profiles: Floats, spread: Floats) -> LoadPrior:
        profile, power, weight, factor = np.reshape(self._terms, (-1, 4)).T
        shape = len(weight), len(self._factors)
        weights = sparse.csr_array((weight, (np.arange(len(weight)), factor.astype(int))), shape)
        factors = Gaussian(*np.reshape(self._factors, (-1, 2)).T)
        return LoadPrior(profiles, profile.astype(int), power.astype(int), weights, factors, spread, np.zeros((0, 0)))
