"""The readings as the regression uses them: what is missing, what stands in for it, and how sure that is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats
from ..measurement.model import Model
from ..measurement.noise import rounding_step

GAP_WIDTH = 3.0  # prior standard deviation of a missing power, in root mean squares of its meter
LEAST_POWER_SPIKE = 3.0  # in the same unit
UNMETERED_WIDTH = 30.0  # the same for a power that is never read: so wide that its mean cannot leak into the fit


@dataclass(frozen=True)
class Readings:
    """Powers are (T, 2 J): each load's active and reactive power in turn."""

    model: Model
    power: Floats  # NaN where missing or found faulty

    @classmethod
    def of(cls, model: Model) -> "Readings":
        return cls(model, model.s_mva.view(float))

    def revised(self, spikes: Bools, estimate: Floats) -> "Readings":
        """Without the powers that are (T, 2 J) `spikes`, and with earlier ones back if the estimate agrees."""
        read = self.model.s_mva.view(float)
        if not spikes.any() and not self.absent[:, ~self.unread].any():
            return self
        faulty = spikes | (self.absent & (np.abs(estimate - read) > LEAST_POWER_SPIKE * self.size))
        faulty = np.repeat(faulty[:, ::2] | faulty[:, 1::2], 2, axis=1)
        # A snapshot without any power is not used, so its readings could never come back
        faulty[(faulty | np.isnan(read)).all(1)] = False
        if np.array_equal(faulty | np.isnan(read), self.absent):
            return self
        return Readings(self.model, np.where(faulty, np.nan, read))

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
        """(T, 2 J) with a meter's mean in its gaps, and 0 where there is no meter."""
        if not self.absent.any():
            return self.power
        mean = np.nansum(self.power, 0) / np.maximum((~self.absent).sum(0), 1)
        return np.where(self.absent, mean, self.power)

    @cached_property
    def rms(self) -> Floats:
        """(2 J,) root mean square of what is read."""
        return np.sqrt(np.einsum("tj,tj->j", self.filled, self.filled) / len(self.filled))

    @cached_property
    def telling(self) -> Floats:
        """(2 J,) the size of each power in the snapshots that tell most. Its noise is largest just there."""
        squares = self.filled**2
        return np.sqrt(np.einsum("tj,tj->j", squares, squares) / squares.sum(0).clip(1e-300))

    @cached_property
    def size(self) -> Floats:
        """(2 J,) the order of magnitude of each power, read or not."""
        typical = np.median(self.rms[::2][self.rms[::2] > 0]) if self.rms[::2].any() else 1e-3
        column = self.model.load_columns
        of_column = np.zeros(column.max() + 1)
        np.maximum.at(of_column, column, np.hypot(self.rms[::2], self.rms[1::2]))
        return np.repeat(np.maximum(of_column[column], typical), 2)

    @cached_property
    def unread_std(self) -> Floats:
        """(2 J,) prior standard deviation of the powers that are never read; 0 for the others."""
        return UNMETERED_WIDTH * self.size * self.unread

    @cached_property
    def missing(self) -> Bools:
        """(T, M + 2 J) the gaps, in voltages and then in the powers that have a meter."""
        return np.hstack([np.isnan(self.model.vm_pu), self.absent & ~self.unread])

    @cached_property
    def usable(self) -> Bools:
        """(T,) snapshots that have two voltages to compare and most of the powers."""
        sensors = len(self.model.sensors)
        voltages, lost = (~self.missing[:, :sensors]).sum(1), self.missing[:, sensors::2].sum(1)
        return (voltages >= 2) & (lost < np.maximum((~self.unread[::2]).sum(), 1))

    @cached_property
    def step_pu(self) -> Floats:
        """(M,) rounding of the voltages."""
        return rounding_step(self.model.vm_pu)

    @property
    def rounding_std(self) -> Floats:
        """(M,) pu, the noise that the rounding adds."""
        return self.step_pu / 12**0.5
