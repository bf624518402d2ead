"""The covariance of one snapshot's residuals (7), and how it is learned from them (8), (9).

It has a variance for each sensor, and one for each kind of error in the powers. Those reach all sensors together,
through the sensitivities. The level at each anchor is free in each snapshot, so only contrasts between sensors count.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack, null_space, solve_triangular

from ..arrays import Floats
from ..linalg import cholesky
from .observations import Observations

POOLING = 30.0  # readings' worth of belief that a meter is as noisy as the typical one
WORTH_A_SOURCE = 6.0  # gain in log likelihood
MOST_METER_POWER_NOISE = 0.15  # more comes from voltages and powers that do not cover the same time
ITERATIONS, TAKEOVER_ITERATIONS = 12, 3
SETTLED = 0.05  # gain in log likelihood of an iteration; the variances are then within their standard errors
FINEST_VOLTAGE = 1e-6  # pu, a fortieth of what meters resolve; it takes two more rounds to learn less noise than that
OF_METERS, OF_PRIORS = ("active", "reactive"), ("assumed", "unread")  # the kinds of error in the powers


@dataclass(frozen=True)
class Known:
    """Standard deviations that the user states; None is learned."""

    voltage: float | None = None  # pu
    gain: float | None = None  # relative
    power: float | None = None  # relative
    least_voltage: float = 2e-9  # pu


@dataclass(frozen=True)
class Noise:
    """Standard deviations."""

    voltage: Floats  # (M,) pu, rounding included
    active: float = 0.0  # relative to the powers that are read
    reactive: float = 0.0
    assumed: float = 1.0  # of reactive power that is not read, relative to its prior
    unread: float = 1.0  # of loads that are not read, likewise
    remainder: Floats | float = 0.0  # (M, M) covariance that the residuals show beyond all these


@dataclass(frozen=True)
class NoiseModel:
    """What shapes the covariance, apart from the sizes of the errors."""

    contrasts: Floats  # (M, M - levels) orthonormal combinations of sensors that no anchor's level shows in
    sensitivity: Floats  # (2 J, M)
    sizes: dict[str, Floats]  # (2 J,) MW, for each kind of error that some power has

    @classmethod
    def of(cls, readings: Observations, sensitivity: Floats) -> "NoiseModel":
        references, spread = readings.model.references, readings.prior.spread
        is_active, read = np.arange(len(spread)) % 2 == 0, readings.rms * (spread == 0)
        sizes = read * is_active, read * ~is_active, spread * ~readings.unread, spread * readings.unread
        kinds = {kind: size for kind, size in zip(OF_METERS + OF_PRIORS, sizes, strict=True) if size.any()}
        return cls(null_space(references.reshape(len(references), -1).T), sensitivity, kinds)

    @cached_property
    def shapes(self) -> dict[str, Floats]:
        """(M, M) the covariance that each kind of error makes at a size of 1."""
        effects = {kind: (self.sensitivity * size[:, None])[size > 0] for kind, size in self.sizes.items()}
        return {kind: effect.T @ effect for kind, effect in effects.items()}

    def power_std(self, noise: Noise) -> Floats:
        """(2 J,) MW"""
        return sum((getattr(noise, kind) * size for kind, size in self.sizes.items()), np.zeros(len(self.sensitivity)))

    def covariance(self, noise: Noise) -> Floats:
        of_powers = sum(getattr(noise, kind) ** 2 * shape for kind, shape in self.shapes.items())
        return np.diag(noise.voltage**2) + of_powers + noise.remainder

    def precision(self, noise: Noise) -> tuple[Floats, float]:
        """W, the precision of a complete snapshot's residuals, and the log of its pseudo-determinant."""
        root = cholesky(self.contrasts.T @ self.covariance(noise) @ self.contrasts)
        whiten = lapack.dtrtri(root, lower=True)[0] @ self.contrasts.T if len(root) else self.contrasts.T
        return whiten.T @ whiten, -2 * float(np.log(root.diagonal()).sum())


def mean_scatter(seen: Floats, unseen: Floats, count: int, covariance: Floats, w: Floats) -> tuple[Floats, float]:
    """(M, M) of `count` snapshots' residuals, with their expected scatter in the gaps; and how many readings tell it.

    From the sums of products of the weighted residuals, and of the precision that the gaps took from `w`.
    """
    readings = float(np.vdot(count * w - unseen, covariance))
    whole = seen + unseen * np.vdot(seen, covariance) / max(readings, 1)
    return covariance @ whole @ covariance / max(count, 1), readings


def learn_noise(model: NoiseModel, scatter: Floats, count: float, start: Noise, floor: Floats, known: Known) -> Noise:
    """Restricted maximum likelihood (8), from the (M, M) mean `scatter` of `count` snapshots' residuals.

    Each variance is multiplied in turn by the ratio of the scatter it sees to the scatter it predicts.
    """
    learned = [kind for kind in model.shapes if known.power is None or kind in OF_PRIORS]

    def improved(noise: Noise, iterations: int) -> tuple[Noise, float]:
        """With its log likelihood."""
        before = -np.inf
        for left in range(iterations, -1, -1):
            w, log_det_w = model.precision(noise)
            log_likelihood = count * (log_det_w - float(np.vdot(w, scatter))) / 2
            if not left or abs(log_likelihood - before) < SETTLED:
                break
            before = log_likelihood
            seen = w @ scatter @ w
            sizes: dict[str, Any] = {
                kind: getattr(noise, kind) * _std_ratio(w, seen, model.shapes[kind]) for kind in learned
            }
            if known.voltage is None:
                sizes["voltage"] = np.maximum(_pooled_std(noise.voltage**2, w, seen, count), floor)
            noise = replace(noise, **sizes)
        return noise, log_likelihood

    noise, log_likelihood = improved(_restart(model, scatter, start, floor, known), ITERATIONS)
    if known.power is not None:
        return noise
    # The iteration only creeps towards 0, so a source goes if the others can take over what it explains
    for without in (replace(noise, active=0.0, reactive=0.0), replace(noise, reactive=0.0), replace(noise, active=0.0)):
        simpler, reached = improved(without, TAKEOVER_ITERATIONS)
        if reached > log_likelihood - WORTH_A_SOURCE:
            return simpler
    return noise


def with_remainder(model: NoiseModel, noise: Noise, scatter: Floats, count: float, floor: Floats) -> Noise:
    """With the residuals' own variance in the directions where chance cannot explain its size (9).

    By chance, whitened variances lie between the edges of the Marchenko-Pastur law. What the sources above do not
    describe, such as street lamps or meters on another clock, falls outside.
    """
    contrasts = model.contrasts
    root = cholesky(contrasts.T @ model.covariance(noise) @ contrasts)
    whiten = solve_triangular(root, contrasts.T, lower=True)
    seen, axes = np.linalg.eigh(whiten @ scatter @ whiten.T)
    ratio = len(seen) / count
    least, most = (1 - ratio**0.5) ** 2 if ratio < 0.5 else -np.inf, (1 + ratio**0.5) ** 2
    # A direction that was picked for its small scatter shows more in other readings
    lowered = np.maximum(seen / max(1 - ratio, 0.5) ** 2, (axes.T @ whiten) ** 2 @ floor**2).clip(max=1)
    change = np.where(seen < least, lowered - 1, (seen - most).clip(0))
    directions = contrasts @ root @ axes
    return replace(noise, remainder=directions * change @ directions.T)


def _std_ratio(w: Floats, seen: Floats, shape: Floats) -> float:
    predicted = float(np.vdot(w, shape))
    return float(np.sqrt(np.vdot(seen, shape).clip(0) / predicted)) if predicted > 0 else 0.0


def _pooled_std(variance: Floats, w: Floats, seen: Floats, count: float) -> Floats:
    """Each sensor's own estimate, drawn towards the typical one."""
    squares, readings = count * variance**2 * np.diag(seen).clip(0), count * variance * np.diag(w)
    typical, informed = squares.sum() / readings.sum().clip(1e-6), readings > 1e-6
    if count >= POOLING and informed.any():  # one bad meter must not make the others look noisy
        typical = np.minimum(typical, np.median(squares[informed] / readings[informed]))
    return np.sqrt((squares + POOLING * typical) / (readings + POOLING))


def _restart(model: NoiseModel, scatter: Floats, start: Noise, floor: Floats, known: Known) -> Noise:
    """A start at which every source explains a fair part of the scatter, since a variance of 0 would stay 0."""

    def size(matrix: Floats) -> float:
        return float(np.vdot(w, matrix))

    w, _ = model.precision(Noise(start.voltage))
    total = max(size(scatter), 0)
    voltage = start.voltage * np.sqrt(total / max(size(np.diag(start.voltage**2)), 1e-9))
    noise = Noise(np.maximum(voltage if known.voltage is None else known.voltage, floor))
    if known.power is not None:
        return replace(noise, active=known.power, reactive=known.power)
    active, reactive = (size(model.shapes[kind]) if kind in model.shapes else 0.0 for kind in OF_METERS)
    active, reactive = (np.sqrt(0.1 * total / seen) if seen > 0 else 0.0 for seen in (active, reactive))
    return Noise(noise.voltage, active, reactive)
