"""The continuous fit of a feeder, and what follows from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..arrays import Bools, Floats
from ..effects.effect import Effect
from ..effects.jacobian import Jacobian
from ..effects.power_gains import POWER_GAINS
from ..effects.voltage_gains import VOLTAGE_GAINS
from ..gaussian import Gaussian, Likelihood
from ..kernels.threads import blocks, thread_map
from ..measurement.batches import Batches
from ..measurement.loads import EXPORTING
from ..measurement.model import Model
from ..measurement.noise import Known, Noise
from ..measurement.observations import Observations
from .discrepancy import Scatter
from .linearisation import Point
from .statistics import Statistics
from .step import Step
from .weighing import BandNoise

EXACT_PU, EXACT_POWER = 1e-5, 1e-3  # meters resolve 0.01 V at best, and a watt in a kilowatt
ABSURD_PU, ABSURD_POWER = 0.01, 0.5  # three times the noise of a class 1 meter; a power that is half noise
ROUGHER = 2.0  # hourly spot values of households miss the means of four hours by 0.5
LINEAR_GAIN = 0.03  # its square, a tenth of a per cent, is then the error of an impedance
MOST_COUPLING_ERROR = 0.025  # of a typical customer's own drop; twice that is a quarter of the step between two sizes
SHARED_HABITS = 0.2  # of that drop, if nobody had a meter; as on simulated streets with unmetered solar plants
PERIODS_AT_ONCE = 4  # their products stay in the cache


@dataclass(frozen=True)
class Fit:
    """The state after a round."""

    readings: Observations
    batches: Batches
    known: Known
    prior: Gaussian  # the broad one of the impedances
    noise: Noise
    by_band: BandNoise | None  # None if all time scales are weighed alike
    step: Step
    centre: Floats  # (N,) the parameters at which the residuals were taken
    point: Point  # of this round, but with the levels and unknown powers that its residuals suggest
    power: Floats  # (T, 2 J) at that point
    jacobian: Jacobian  # by the impedances and then the step's effects
    statistics: Statistics
    periods_per_day: int
    precision: Floats  # (M, M) W of a complete snapshot
    covariance: Floats  # (M, M) of which that is the inverse, but for the levels
    residual: Floats  # (T, M) pu, after levels and unknown powers; NaN in gaps and in snapshots that are not kept
    weighted: Floats  # (T, M) W_t r, as in `Cleaned`
    spikes: Bools  # (T, M) voltage readings that were set aside
    kept: Bools  # (T,)
    signal: float  # pu, the norm of all the voltage changes that one prior standard deviation of an impedance can make
    charging_error: float  # the squared norm, in standard deviations, of what wrong capacitances may leave unexplained
    scale_std: float  # relative, of what timing and noise may do to all powers alike
    charging_bias: Floats | None = None  # (n, D) ohm, what they may do to the estimate; None if that is not noticeable
    converged: bool = False
    rough: bool = False  # see `regress`

    @property
    def model(self) -> Model:
        return self.readings.model

    @property
    def chain_ohm(self) -> Floats:
        """(n, D) the estimate."""
        return self.step.posterior.mean.reshape(self.model.feeder.fixed_ohm.shape)

    @property
    def voltage_std(self) -> float:
        return float(np.median(self.noise.voltage))

    @property
    def is_exact(self) -> bool:
        """Whether the readings fit better than any meter's could, so that they come from a calculation."""
        of_powers = self.noise.active, self.noise.reactive, self.noise.assumed * self.model.meters.q_assumed.any()
        return self.voltage_std < EXACT_PU and max(of_powers) < EXACT_POWER

    @property
    def is_sound(self) -> bool:
        """Whether it has converged, with errors that meters and their timing can have."""
        most_power = ABSURD_POWER * (ROUGHER if self.model.meters.mismatch.any() else 1)
        plausible = self.known.power is not None or self.noise.active < most_power
        return self.converged and plausible and (self.known.voltage is not None or self.voltage_std < ABSURD_PU)

    @property
    def is_linear(self) -> bool:
        """Whether the power gains are so near the point's that their product with the impedances is linear."""
        start = self.point.values[POWER_GAINS]
        return bool(abs(np.mean(self.step.values().get(POWER_GAINS, start) - start)) < LINEAR_GAIN)

    @cached_property
    def coupling_error(self) -> float:
        """(27), as a share of a typical customer's own drop."""
        if self.by_band is None or not self.by_band.coupling_error:
            return 0.0
        drops = np.abs(self.model.sensitivity(self.chain_ohm)[: 2 * self.model.meters.loaded.sum() : 2]).max(1)
        return self.by_band.coupling_error / float(np.median(drops))

    @property
    def departs_from_tree(self) -> bool:
        """Whether the voltages answer to the loads so differently from any tree's that types cannot be told."""
        meters, customers = self.model.meters, slice(0, 2 * self.model.meters.loaded.sum(), 2)
        # Clocks that differ leave such an error too, and so do unmetered customers with the habits of metered ones
        excused = np.nan_to_num(meters.apart).max() + SHARED_HABITS * self.readings.unread[customers].mean()
        return bool(self.coupling_error > MOST_COUPLING_ERROR + excused)

    def is_steady(self, before: "Fit") -> bool:
        """Whether the misfit is about what it was."""
        return 0.7 < self.voltage_std / before.voltage_std < 1.4

    @cached_property
    def scatter(self) -> Scatter:
        periods = [moments for _, moments in sorted(self.statistics.moments.items())]
        few = blocks(len(periods), PERIODS_AT_ONCE)
        scores = np.vstack(thread_map(lambda some: self.jacobian.score(np.array(periods[some])), few))
        covariance, parts = self.step.posterior.covariance, self.model.feeder.n_parts
        influence = self.step.influence(scores)
        return Scatter.of(influence, self.periods_per_day, covariance, self.prior.std, parts)

    @cached_property
    def likelihood(self) -> Likelihood:
        """Widened for the errors that the noise model does not describe (18)."""
        return self._widened(self.scatter)

    @property
    def unscattered_likelihood(self) -> Likelihood:
        """Without the scatter between days, which is costly and hardly moves the types that a first run finds."""
        return self._widened(Scatter(1.0, np.zeros((self.chain_ohm.size, 0))))

    def _widened(self, scatter: Scatter) -> Likelihood:
        errors = [scatter.excess]
        if self.charging_bias is not None:
            errors.append(block_diag(*self.charging_bias[:, :, None]))
        return self.step.likelihood.tempered(scatter.inflation).marginalised(np.hstack(errors), self._assumption_std())

    def figures(self) -> dict[str, float]:
        return {
            "snapshots": int(self.kept.sum()),
            "voltage_std": self.voltage_std,
            "voltage_step_v": float(np.median(self.readings.step_pu)) * self.model.feeder.meter_volts,
            "gain_std": self.step.spreads.get(VOLTAGE_GAINS, self.known.gain or 0.0),
            "power_std": self.noise.active,
            "power_gain_std": self.step.spreads.get(POWER_GAINS, np.nan),
            "variance_inflation": self.scatter.inflation,
            "converged": float(self.converged),
        }

    def meter_columns(self) -> dict[str, NDArray]:
        meters, sensors = self.model.meters, self.model.sensors
        sound = ~np.isnan(self.residual) & ~self.spikes
        squares = (np.where(sound, self.residual, 0) ** 2).sum(0)
        of_sensors = {
            "spikes": self.spikes.sum(0),
            "noise_pu": self.noise.voltage,
            "gain": self.step.values()[VOLTAGE_GAINS],
            "rmse_pu": np.sqrt(squares / np.maximum(sound.sum(0), 1)),
        }
        columns: dict[str, NDArray] = {"bus": meters.bus, "meter": meters.name, "phase": meters.phase}
        columns["readings"] = (~np.isnan(meters.vm_pu) | ~np.isnan(meters.p_mw)).sum(0)
        for name, values in of_sensors.items():
            columns[name] = np.full(len(meters.bus), 0 if name == "spikes" else np.nan)
            columns[name][sensors] = values
        return columns

    def draw_effects(self, chain_ohm: Floats, rng: np.random.Generator) -> dict[Effect, Floats]:
        """(samples, any) values of each, given (samples, n D) impedances."""
        others = self.step.others
        drawn = others.mean(chain_ohm) + others.at_centre.deviations(len(chain_ohm), rng) * self.scatter.inflation**0.5
        return {effect: drawn[:, place] for effect, place in self.step.places.items()}

    def _assumption_std(self) -> Floats:
        """(n D,) How far off the impedances may appear because of what was assumed and not read."""
        model, feeder = self.model, self.model.feeder
        flow_mw = (self.readings.rms[::2] @ feeder.path[model.loads.node]).clip(1e-300)
        # The impedance behind the root turns its phases by about this much, and is seldom known well
        turn = np.abs(feeder.source_ohm).max() * self.readings.rms[::2].sum() / feeder.vn_kv**2
        # Losses in a loop are those of a spanning tree with the recorded impedances; the chains above carry them
        loop_mw = feeder.meshed * np.abs(feeder.fixed_ohm[:, :2]).sum(1) * flow_mw**2 / feeder.vn_kv**2
        share = self.point.source_std * turn + loop_mw @ feeder.path[1:] / flow_mw
        # Behind a meter with a plant, not even the consumption is read that the assumed reactive power should follow
        hidden = model.meters.q_assumed[model.load_columns] & ((self.power[:, ::2] < 0).mean(0) > EXPORTING)
        of_plants = (hidden * self.readings.rms[::2]) @ feeder.path[model.loads.node] / flow_mw
        of_reactance = np.outer(of_plants, 1 - feeder.in_series) * self.prior.mean.reshape(len(share), -1)
        return np.hypot(self.chain_ohm * share[:, None], of_reactance).ravel()
