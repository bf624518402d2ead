"""Priors for the powers that are not read (6): unmetered customers, gaps, missing reactive power, and the imbalance
of customers that report only their total.

Each is a sum of profiles, which come from the readings of that time, times factors that the fit learns; plus noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints
from ..inference.gaussian import Gaussian
from .model import IMBALANCES, Model

TYPICAL_MW = 1e-3  # a household's load, where no meter tells
SIZE_STD = 0.6  # relative; the annual energies of the IEEE feeder's 100 load shapes scatter by about half their mean
TAN_PHI_STD = 0.2  # households range from slightly capacitive to a power factor of 0.9; as much again for each
SINGLE_PHASE_IMBALANCE = (2 / 3) ** 0.5  # of each pattern in `IMBALANCES`, if all power is on one phase at random
GENERATION_STD = 0.3  # of the rated power: the scatter of a solar plant's output over day and night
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

    @classmethod
    def none(cls, snapshots: int, powers: int) -> "LoadPrior":
        return _Terms().prior(np.ones((snapshots, 1)), np.zeros(powers))

    def expected(self, factors: Floats) -> tuple[Ints, Floats]:
        """The powers that have terms, and (T, those) their sums."""
        powers, column = np.unique(self.power, return_inverse=True)
        mix = np.zeros((self.profiles.shape[1], len(powers)))
        np.add.at(mix, (self.profile, column), self.weights @ factors)
        return powers, self.profiles @ mix


@dataclass(frozen=True)
class Neighbours:
    """What the metered loads say of any other, per unit of its size."""

    size: Floats  # (J,) each load's, relative to a typical one
    mean: Floats  # (2,) MW and Mvar
    swing: Floats  # (T, 2) what another load shares of their movement about the mean
    spread: Floats  # (2,) what it does not share
    generation: Floats  # (T,) of a typical customer that exports at times
    exporting: float  # the share of such customers

    @classmethod
    def of(cls, model: Model, power: Floats) -> "Neighbours":
        """From (T, 2 J) powers with NaN in their gaps."""
        count = len(power)
        s = power.reshape(count, -1, 2)
        read = ~np.isnan(s[..., 0])
        metered, size = read.any(0), _relative_size(model, np.asarray(~read.any(0)))
        if not metered.any():
            return cls(size, np.zeros(2), np.zeros((count, 2)), np.full(2, TYPICAL_MW), np.zeros(count), 0.0)
        exports = (s[..., 0] < 0).sum(0) > 0.01 * read.sum(0)
        consumes = metered & ~exports if (metered & ~exports).any() else metered
        weight = size[consumes].clip(0.1)
        own = s[:, consumes] / weight[:, None]
        mean = np.nanmean(own, 0)
        own = np.nan_to_num(own - mean, copy=False)
        common, n = own.mean(1), consumes.sum()
        each = np.einsum("tjk,tjk->k", own, own) / (count * n)
        shared = ((n * common.var(0) - each) / max(n - 1, 1)).clip(0)
        slope = shared / common.var(0).clip(1e-300)
        spread = np.sqrt(each - slope * shared)
        generation = np.zeros(count)
        if (exports & ~consumes).any():
            theirs = s[:, exports, 0] - size[exports] * (mean[:, 0].mean() + slope[0] * common[:, :1])
            generation = -np.nansum(theirs, 1) / read[:, exports].sum(1).clip(1)
        spread[0] = spread[0] or max(abs(mean[:, 0].mean()), TYPICAL_MW)
        return cls(size, mean.mean(0), slope * common, spread, generation, (exports & ~consumes).sum() / metered.sum())


def _relative_size(model: Model, unread: Bools) -> Floats:
    """(J,) from the net's own figures, where it has them for metered loads too."""
    rated = model.meters.demand_mw[model.load_columns]
    known = rated > 0
    if not (known & ~unread).any():
        return np.ones(len(rated))
    return np.where(known, rated / np.median(rated[known & ~unread]), 1.0)


def load_prior(model: Model, power: Floats, filled: Floats, near: Neighbours) -> LoadPrior:
    """From the (T, 2 J) powers as read, and with their gaps filled."""
    meters, columns, terms = model.meters, model.load_columns, _Terms()
    profiles = [np.ones(len(power)), *near.swing.T, near.generation]
    unread, spread = np.asarray(np.isnan(power[:, ::2]).all(0)), np.zeros((len(columns), 2))
    direct = int(meters.loaded.sum())
    generates = np.nan_to_num(meters.generation_mw[columns])
    typical_generation = np.median(generates[(generates > 0) & ~unread]) if (generates * ~unread).any() else 0

    for load in np.flatnonzero(unread).tolist():
        total, p, q = model.load_of[columns[load]], 2 * load, 2 * load + 1
        mean, std = (1.0, SIZE_STD) if load < direct else (0.0, SINGLE_PHASE_IMBALANCE)
        if not unread[total]:  # the imbalance of a metered total follows that total
            if (load - direct) % len(IMBALANCES) == 0:
                profiles += [filled[:, 2 * total], filled[:, 2 * total + 1]]
            terms.add(0.0, std, (len(profiles) - 2, p, 1.0), (len(profiles) - 1, q, 1.0))
            spread[load] = std * np.sqrt((filled[:, 2 * total : 2 * total + 2] ** 2).mean(0))
            continue
        size = near.size[load] * (meters.demand_mw[columns[load]] != 0 or not generates[load])
        terms.add(mean, std, (CONSTANT, p, size * near.mean[0]), (CONSTANT, q, size * near.mean[1]))
        terms.add(mean, std, (ACTIVE, p, size), (REACTIVE, q, size))
        spread[load] = np.hypot(size * near.spread, [GENERATION_STD * generates[load], 0]) * (mean or std)
        if near.exporting:
            # Where the net lists its generators, it says who has one; otherwise anyone may
            share = generates[load] / typical_generation if typical_generation else near.exporting
            terms.add(mean * share, std * max(share, near.exporting**0.5), (GENERATION, p, -1.0))

    assumed = np.flatnonzero(meters.q_assumed[columns[:direct]] & ~unread[:direct])
    own = [(len(profiles) + k, 2 * load + 1, 1.0) for k, load in enumerate(assumed.tolist())]
    profiles += list(filled[:, 2 * assumed].clip(0).T)  # inverters mostly feed in at a power factor of 1
    for group in [own, *([term] for term in own)] if own else []:
        terms.add(0.0, TAN_PHI_STD, *group)
    spread[assumed, 1] = TAN_PHI_STD * np.sqrt((filled[:, 2 * assumed] ** 2).mean(0))
    return terms.prior(np.column_stack(profiles), spread.ravel())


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
        return LoadPrior(profiles, profile.astype(int), power.astype(int), weights, factors, spread)
