"""The continuous fit of a feeder, and what follows from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..arrays import Bools, Floats
from ..measurement.model import Model
from ..measurement.noise import Known, Noise
from .likelihood import Gaussian, Likelihood, Update
from .point import Point
from .readings import Readings

ASSUMED_TAN_PHI_STD = 0.2
MAX_DILUTION = 0.5


@dataclass(frozen=True)
class Fit:
    """The state after a round."""

    readings: Readings
    known: Known
    prior: Gaussian
    noise: Noise
    update: Update
    point: Point  # of this round, but with the levels and unknown powers that its residuals suggest
    precision: Floats  # (M, M) W of a complete snapshot
    residual: Floats  # (T, M) pu, after levels and unknown powers; NaN in gaps and in snapshots that are not kept
    spikes: Bools  # (T, M) voltage readings that were set aside
    kept: Bools  # (T,)
    signal: float  # pu, the norm of all the voltage changes that one prior standard deviation of an impedance can make
    charging_error: float  # the squared norm, in standard deviations, of what wrong capacitances may leave unexplained
    charging_bias: Floats | None = None  # (n, D) ohm, what they may do to the estimate; None if that is not noticeable

    @property
    def model(self) -> Model:
        return self.readings.model

    @property
    def chain_ohm(self) -> Floats:
        """(n, D) the estimate."""
        return self.update.ohm.reshape(self.model.feeder.fixed_ohm.shape)

    @property
    def voltage_std(self) -> float:
        return float(np.median(self.noise.voltage))

    def is_steady(self, before: "Fit") -> bool:
        """Whether the misfit is about what it was."""
        return 0.7 < self.voltage_std / before.voltage_std < 1.4

    @cached_property
    def likelihood(self) -> Likelihood:
        """Widened for the errors that the noise model does not describe."""
        update, std = self.update, np.sqrt(self._assumption_variance())
        errors = [update.excess, np.diag(std)[:, std > 0]]
        if self.charging_bias is not None:
            errors.append(block_diag(*self.charging_bias[:, :, None]))
        if self._dilution:
            errors.append(self._dilution * update.ohm[:, None])
        return update.likelihood.tempered(update.inflation).blurred(np.hstack(errors))

    @property
    def _dilution(self) -> float:
        """Noise in the powers makes impedances look smaller by up to this share, all together and each on its own."""
        return min(2 * self.noise.active**2, MAX_DILUTION)

    def figures(self) -> dict[str, float]:
        return {
            "snapshots": int(self.kept.sum()),
            "voltage_std": self.voltage_std,
            "voltage_step_v": float(np.median(self.readings.step_pu)) * self.model.feeder.vn_kv * 1e3 / 3**0.5,
            "gain_std": self.update.gain_std,
            "power_std": self.noise.active,
            "variance_inflation": self.update.inflation,
        }

    def meter_columns(self) -> dict[str, NDArray]:
        meters, sensors = self.model.meters, self.model.sensors
        sound = ~np.isnan(self.residual) & ~self.spikes
        squares = (np.where(sound, self.residual, 0) ** 2).sum(0)
        of_sensors = {
            "spikes": self.spikes.sum(0),
            "noise_pu": self.noise.voltage,
            "gain": self.update.gain_at(self.update.ohm),
            "rmse_pu": np.sqrt(squares / np.maximum(sound.sum(0), 1)),
        }
        columns: dict[str, NDArray] = {"bus": meters.bus, "meter": meters.name, "phase": meters.phase}
        columns["readings"] = (~np.isnan(meters.vm_pu) | ~np.isnan(meters.p_mw)).sum(0)
        for name, values in of_sensors.items():
            columns[name] = np.full(len(meters.bus), 0 if name == "spikes" else np.nan)
            columns[name][sensors] = values
        return columns

    def _assumption_variance(self) -> Floats:
        """(n D,) How far off the impedances may appear because of what was assumed and not read."""
        model, feeder = self.model, self.model.feeder
        size = np.abs(self.chain_ohm)
        beyond = feeder.path[model.loads.node].T * self.readings.rms[::2]
        flow_mw = beyond.sum(1).clip(1e-300)
        # The impedance behind the root turns its phases by about this much, and is seldom known well
        turn = np.abs(feeder.source_ohm).max() * self.readings.rms[::2].sum() / feeder.vn_kv**2
        # Losses in a loop are those of a spanning tree with the recorded impedances; the chains above carry them
        loop_mw = feeder.meshed * np.abs(feeder.fixed_ohm[:, :2]).sum(1) * flow_mw**2 / feeder.vn_kv**2
        variance = (
            size * (self.point.source_std * turn + self._dilution + loop_mw @ feeder.path[1:] / flow_mw)[:, None]
        ) ** 2
        # A wrong power factor shows as resistance: r + x times the error in tan phi
        assumed = beyond @ model.meters.q_assumed[model.load_columns] / flow_mw
        reactance = np.maximum(size, self.prior.mean.reshape(size.shape))[:, 1::2]
        variance[:, ::2] += (ASSUMED_TAN_PHI_STD * assumed[:, None] * reactance) ** 2
        return variance.ravel()
