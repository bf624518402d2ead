"""The readings as the fit uses them: what is missing, what stands in for it, and how sure that is."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats
from ..kernels.device import module_of
from ..network.powerflow import Circuit
from .loads import LoadPrior, Neighbours, load_prior
from .model import Model
from .monitors import Monitors
from .rounding import ROUNDING_VARIANCE, rounding_step

GAP_WIDTH = 3.0  # prior standard deviation of a missing power, in root mean squares of its meter
LEAST_POWER_SPIKE = 3.0  # in the same unit


@dataclass(frozen=True)
class Observations:
    """Powers are (T, 2 J): each load's active and reactive power in turn."""

    model: Model
    power: Floats  # NaN where missing or found faulty
    read: Floats  # the same, with the faulty ones
    monitors: Monitors | None = None

    @classmethod
    def of(cls, model: Model) -> "Observations":
        power = model.s_mva.view(float)
        alone = cls(model, power, power)
        if not len(model.monitors):
            return alone
        monitors, power = Monitors.of(model, power, alone.expected(), alone.prior.spread), power.copy()
        power[:, monitors.powers] = monitors.flow
        return cls(model, power, power, monitors)

    def expected(self) -> Floats:
        """(T, 2 J) with the load prior's means."""
        return self.filled + self.prior.profiles @ self.prior.mix(self.prior.factors.mean)

    def conditioned(self, power: Floats, circuit: Circuit, level_pu: Floats) -> Floats:
        """Some (any, 2 J) powers, on any device, with the unread ones moved towards what the monitors read."""
        if self.monitors is None or not self.prior.shares.any():
            return power
        balance, shares = map(module_of(power).asarray, (self.monitors.balance.T, self.prior.shares.T))
        shared = power @ balance @ shares
        return power + (self.monitors.remainder(shared + power, circuit, level_pu) - shared @ balance) @ shares

    def passed_on(self, sensitivity: Floats) -> Floats:
        """(2 J, M) with what a change in each power does to the unread loads under the same monitor."""
        if self.monitors is None:
            return sensitivity
        return sensitivity + self.monitors.balance.T @ (self.prior.shares.T @ sensitivity)

    def revised(self, spikes: Bools, estimate: Floats) -> "Observations":
        """Without the powers that are (T, 2 J) `spikes`, and with earlier ones back if the estimate agrees."""
        read = self.read
        if not spikes.any() and self.power is read:
            return self
        faulty = spikes | (self.absent & (np.abs(estimate - read) > LEAST_POWER_SPIKE * self.size))
        faulty = np.repeat(faulty[:, ::2] | faulty[:, 1::2], 2, axis=1)
        # A snapshot without any power is not used, so its readings could never come back
        faulty[(faulty | np.isnan(read)).all(1)] = False
        if np.array_equal(faulty | np.isnan(read), self.absent):
            return self
        return replace(self, power=np.where(faulty, np.nan, read))

    @cached_property
    def absent(self) -> Bools:
        """(T, 2 J)"""
        return np.isnan(self.power)

    @cached_property
    def unread(self) -> Bools:
        """(2 J,) never read."""
        return np.asarray(self.absent.all(0))

    @cached_property
    def filled(self) -> Floats:
        """(T, 2 J) with a meter's mean in its gaps, moved as its neighbours are; 0 where there is no meter."""
        if not self.absent.any():
            return self.power
        mean = np.nansum(self.power, 0) / np.maximum((~self.absent).sum(0), 1)
        time, power = np.nonzero(self.absent)
        filled, size = self.power.copy(), np.repeat(self.neighbours.size, 2) * ~self.unread
        filled[time, power] = mean[power] + size[power] * self.neighbours.swing[time, power % 2]
        if self.monitors is not None:
            flows = self.monitors.powers
            filled[:, flows] = np.where(self.absent[:, flows], self.monitors.stand_in, self.power[:, flows])
        return filled

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours.of(self.model, self.power)

    @cached_property
    def prior(self) -> LoadPrior:
        """Of the powers that are never read."""
        meters = self.model.meters
        if not (self.unread.any() or meters.q_assumed.any() or meters.unsure_mva.any() or self.monitors):
            return LoadPrior.none(*self.power.shape)
        return load_prior(self.model, self.power, self.filled, self.neighbours, self.monitors)

    @cached_property
    def profiles(self) -> Floats:
        """(T, R) the load prior's, the heat of the meters that drift, and last the daily cycles."""
        model = self.model
        return np.hstack([self.prior.profiles, model.heat(np.flatnonzero(model.meters.drifts)), model.cycles])

    @property
    def n_features(self) -> int:
        """F: the powers, and the profiles."""
        return self.power.shape[1] + self.profiles.shape[1]

    @cached_property
    def rms(self) -> Floats:
        """(2 J,) root mean square of what is read."""
        return np.sqrt(np.einsum("tj,tj->j", self.filled, self.filled) / len(self.filled))

    @cached_property
    def size(self) -> Floats:
        """(2 J,) the order of magnitude of each power, read or not."""
        typical = np.median(self.rms[::2][self.rms[::2] > 0]) if self.rms[::2].any() else 1e-3
        column = self.model.load_columns
        of_column = np.zeros(column.max() + 1)
        np.maximum.at(of_column, column, np.hypot(self.rms[::2], self.rms[1::2]))
        return np.repeat(np.maximum(of_column[column], typical), 2)

    @cached_property
    def missing(self) -> Bools:
        """(T, M + 2 J) the gaps, in voltages and then in the powers that have a meter."""
        return np.hstack([np.isnan(self.model.vm_pu), self.absent & ~self.unread])

    @cached_property
    def usable(self) -> Bools:
        """(T,) snapshots that have two voltages to compare and some power."""
        read = ~self.absent[:, ::2] & (self.rms[::2] > 0 if self.monitors else True)
        return ((~np.isnan(self.model.vm_pu)).sum(1) >= 2) & (read.any(1) | ~read.any())

    @cached_property
    def step_pu(self) -> Floats:
        """(M,) rounding of the voltages."""
        return rounding_step(self.model.vm_pu)

    @property
    def rounding_std(self) -> Floats:
        """(M,) pu, the noise that the rounding adds."""
        return self.step_pu * ROUNDING_VARIANCE**0.5
