"""Bayesian identification: every assignment of types, weighed by how well it explains noisy readings."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import ClassVar

import numpy as np

from ...findings import refusal
from ..arrays import Floats, Ints
from ..effects.earthing import EARTHING, electrode_ohm
from ..estimate import Estimate
from ..inference.fit import Fit
from ..inference.gauss_newton import regress
from ..kernels.device import LEAST_GPU_THREADS, choose_device
from ..measurement.model import Model
from ..measurement.noise import Known
from ..thinning import thin
from .connections import Split
from .doubts import (
    assumed_noise,
    connections_found,
    contradicted_pins,
    disagreement,
    open_rings,
    unaligned_readings,
    unsound_fit,
)
from .prior import make_prior
from .relinearisation import relinearised, start_by_strata
from .summary import line_ohms, line_types, summarise
from .units import wrong_unit

WORK_PER_CHAIN = 1e4  # operations in a sweep
EFFECT_SAMPLES = 100  # enough for a mean and a spread
CLASS_SIGMAS = 3  # a meter's class is its largest error, in per cent


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """The default method, for clean and noisy readings alike. It needs no tuning.

    Attributes:
        voltage_std: Noise of a voltage reading in pu, rounding included. By default it is learned, per meter.
        gain_std: Relative spread of the meters' constant voltage errors. By default it is learned.
        power_std: Relative noise of a power reading. By default it is learned.
        meter_class: Accuracy class in per cent, such as 0.5. A third of it stands for `gain_std` and `power_std`.
        use_records: Whether each line's `std_type` counts as evidence. The readings decide how much.
        n_samples: Joint samples to keep in the result.
        replicas: Independent runs of the sampler, which are compared and pooled.
        sweeps: Length of each run. More makes the probabilities more precise, not the answer more certain.
    """

    voltage_std: float | None = None
    gain_std: float | None = None
    power_std: float | None = None
    meter_class: float | None = None
    use_records: bool = True
    n_samples: int = 1000
    replicas: int = 6
    sweeps: int = 200

    _DOUBTED: ClassVar[float] = 0.5
    _IN_BUNDLES: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, most in (("voltage_std", 0.1), ("gain_std", 0.1), ("power_std", 1), ("meter_class", 10)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) <= most):
                unit = "per cent" if name == "meter_class" else "relative, so 0.001 is 0.1 %"
                raise refusal("bad_option", f"{name} must lie in 0 to {most} ({unit}), not {value!r}.")
        for name, least, most in (("n_samples", 1, 100_000), ("replicas", 2, 4096), ("sweeps", 10, 100_000)):
            value = getattr(self, name)
            if not (isinstance(value, Integral) and least <= int(value) <= most):
                raise refusal("bad_option", f"{name} must be a whole number from {least} to {most}, not {value!r}.")

    def _known(self) -> Known:
        by_class = None if self.meter_class is None else self.meter_class / 100 / CLASS_SIGMAS
        gain, power = (by_class if given is None else given for given in (self.gain_std, self.power_std))
        return Known(self.voltage_std, gain, power)

    def _regress(self, model: Model, device: str = "cpu") -> Fit:
        return regress(model, self._known(), device=device, rough=True)

    def _identify(self, fit: Fit, rng: np.random.Generator, device: str) -> Estimate:
        feeder, prior = fit.model.feeder, make_prior(fit.model, self.use_records)
        findings = [*assumed_noise(fit, self.voltage_std), *contradicted_pins(fit, prior)]
        plain, (fit, prior, factors, planner) = fit, relinearised(fit, prior, rng)

        kept = max(self.sweeps, -(-self.n_samples // self.replicas))
        work = WORK_PER_CHAIN * feeder.n_chains * kept * self.replicas
        device = choose_device(device, work if self.replicas >= LEAST_GPU_THREADS else 0)
        sampler = start_by_strata(fit, factors, planner, prior, self.replicas, rng, device)
        sampler.common = factors.directions
        sampler.adapt(sampler.sweep(kept // 8, kept // 16 + 1)[0])
        choices, chain_ohm = sampler.sweep(kept + kept // 16, kept)

        types = line_types(feeder, sampler.mixture.options, choices)
        pooled = types.reshape(-1, feeder.n_lines)
        split = Split.of(feeder, prior, sampler.mixture, choices.reshape(len(pooled), -1), chain_ohm, rng)
        ohm = line_ohms(feeder, prior, pooled, split.chain_ohm, rng)
        amount = factors.draw(chain_ohm.reshape(len(pooled), -1), rng)
        best = line_types(feeder, sampler.mixture.options, sampler.mode(choices))
        real, before_meters = ohm + factors.added(amount[:, :2]), split.ohm + factors.before_meters(amount)
        estimate = summarise(feeder, prior, pooled, real, before_meters, best, self.n_samples, rng)

        some = slice(None, None, -(-len(pooled) // EFFECT_SAMPLES))
        seeming = ohm[some] + split.ohm[some, :, None] * feeder.in_series + factors.added(amount[some])
        effects = fit.draw_effects(np.array([feeder.chain_ohm(each).ravel() for each in seeming]), rng)
        connection_ohm, of_connections = connections_found(fit.model, prior, estimate, split.is_bad, effects)
        findings += [
            *of_connections,
            *unaligned_readings(plain, fit),
            *wrong_unit(fit, factors.likelihood, prior, estimate.probability, rng),
            *unsound_fit(fit),
            *open_rings(fit),
            *disagreement(feeder, prior, types),
        ]
        figures = fit.figures() | factors.figures(amount)
        if feeder.has_neutral:
            figures["earthing_ohm"] = electrode_ohm(effects.get(EARTHING))
        meters = {"connection_ohm": connection_ohm}
        return replace(
            estimate,
            findings=tuple(findings),
            figures=figures,
            meters=meters,
            strained=factors.is_strained(amount),
            fit=fit,
        )

    def _thin(self, points: Floats, count: int | None) -> tuple[Ints, Floats]:
        return thin(points, count)
