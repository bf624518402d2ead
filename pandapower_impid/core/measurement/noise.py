"""The errors of the meters, and how they are learned from residuals.

Within a snapshot the residuals have the covariance

    C = diag(voltage^2) + active^2 R diag(p^2) R' + reactive^2 X diag(q^2) X'

where R and X are the sensors' sensitivities to the loads. The error of interval means acts as one in the currents,
so the power terms take it up. The level at each anchor, and the power of unmetered loads, are free in each snapshot.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from ..arrays import Floats
from ..inference.linalg import inverse, log_det

POOLING = 30.0  # readings' worth of belief that a meter is as noisy as the typical one
WORTH_A_SOURCE = 6.0  # gain in log likelihood
MOST_METER_POWER_NOISE = 0.15  # more comes from voltages and powers that do not cover the same time
ITERATIONS, TAKEOVER_ITERATIONS = 12, 3
GAIN_GRID = np.geomspace(1e-10, 0.03, 100)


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
    active: float = 0.0  # relative
    reactive: float = 0.0
    gain: float = 0.0


@dataclass(frozen=True)
class Structure:
    """What shapes C, apart from the sizes of the errors."""

    contrasts: Floats  # (M, M - levels) orthonormal combinations of sensors that no anchor's level shows in
    active: Floats  # (M, M) R diag(p^2) R'
    reactive: Floats  # (M, M)
    unmetered: Floats  # (M, U) one prior standard deviation of each power that is never read

    @classmethod
    def of(cls, references: Floats, sensitivity: Floats, read: Floats, unread: Floats) -> "Structure":
        """From (2 J, M) sensitivities, the (2 J,) size of the powers that are read, and the prior of the others."""
        contrasts = null_space(references.reshape(len(references), -1).T)
        return cls(contrasts, *_power_terms(sensitivity, read), (sensitivity * unread[:, None])[unread > 0].T)

    def with_powers(self, sensitivity: Floats, read: Floats) -> "Structure":
        return Structure(self.contrasts, *_power_terms(sensitivity, read), self.unmetered)

    def covariance(self, noise: Noise) -> Floats:
        return np.diag(noise.voltage**2) + noise.active**2 * self.active + noise.reactive**2 * self.reactive

    def precision(self, noise: Noise) -> tuple[Floats, float]:
        """W, the precision of a complete snapshot's residuals, and the log of its pseudo-determinant."""
        reduced = self.contrasts.T @ self.covariance(noise) @ self.contrasts
        if not self.unmetered.size:
            return self.contrasts @ inverse(reduced) @ self.contrasts.T, -log_det(reduced)
        # Unmetered power can exceed the noise by ten orders of magnitude, so it is added in whitened directions
        whitened = np.linalg.solve(np.linalg.cholesky(reduced), self.contrasts.T)
        directions, sizes, _ = np.linalg.svd(whitened @ self.unmetered)
        variance = 1 + np.r_[sizes**2, np.zeros(len(directions) - len(sizes))]
        root = directions.T @ whitened / np.sqrt(variance)[:, None]
        return root.T @ root, -log_det(reduced) - float(np.log(variance).sum())


def _power_terms(sensitivity: Floats, size: Floats) -> tuple[Floats, Floats]:
    p, q = (sensitivity[part::2] * size[part::2, None] for part in range(2))
    return p.T @ p, q.T @ q


def learn_noise(
    structure: Structure, scatter: Floats, count: float, start: Noise, floor: Floats, known: Known
) -> Noise:
    """Restricted maximum likelihood, from the (M, M) mean `scatter` of `count` snapshots' residuals.

    Each variance is multiplied in turn by the ratio of the scatter it sees to the scatter it predicts.
    """

    def improved(noise: Noise, iterations: int) -> Noise:
        for _ in range(iterations):
            w, _ = structure.precision(noise)
            seen = w @ scatter @ w
            if known.voltage is None:
                noise = replace(noise, voltage=np.maximum(_pooled_std(noise.voltage**2, w, seen, count), floor))
            if known.power is None:
                active, reactive = (_std_ratio(w, seen, shape) for shape in (structure.active, structure.reactive))
                noise = replace(noise, active=noise.active * active, reactive=noise.reactive * reactive)
        return noise

    def log_likelihood(noise: Noise) -> float:
        w, log_det_w = structure.precision(noise)
        return count * (log_det_w - float(np.vdot(w, scatter))) / 2

    noise = improved(_restart(structure, scatter, start, floor, known), ITERATIONS)
    if known.power is not None:
        return noise
    # The iteration only creeps towards 0, so a source goes if the others can take over what it explains
    enough = log_likelihood(noise) - WORTH_A_SOURCE
    for without in (replace(noise, active=0.0, reactive=0.0), replace(noise, reactive=0.0), replace(noise, active=0.0)):
        if log_likelihood(simpler := improved(without, TAKEOVER_ITERATIONS)) > enough:
            return simpler
    return noise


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


def _restart(structure: Structure, scatter: Floats, start: Noise, floor: Floats, known: Known) -> Noise:
    """A start at which every source explains a fair part of the scatter, since a variance of 0 would stay 0."""

    def size(matrix: Floats) -> float:
        return float(np.vdot(w, matrix))

    w, _ = structure.precision(Noise(start.voltage))
    total = max(size(scatter), 0)
    voltage = start.voltage * np.sqrt(total / max(size(np.diag(start.voltage**2)), 1e-9))
    powers = [np.sqrt(0.1 * total / size(c)) if size(c) > 0 else 0.0 for c in (structure.active, structure.reactive)]
    return Noise(
        np.maximum(voltage if known.voltage is None else known.voltage, floor),
        *(powers if known.power is None else [known.power] * 2),
    )


def learn_gain(precision: Floats, pull: Floats) -> float:
    """Posterior median of the gains' spread, under a log-uniform prior and the likelihood exp(pull.g - g'Pg / 2)."""
    values, vectors = np.linalg.eigh(precision)
    informed = values > 1e-10 * max(values[-1], 0)
    values, along = values[informed], (pull @ vectors)[informed]
    spread = 1 + GAIN_GRID[:, None] ** 2 * values
    log_p = -(along**2 / values / spread + np.log(spread)).sum(1) / 2
    mass = np.cumsum(np.exp(log_p - log_p.max()))
    return float(GAIN_GRID[np.searchsorted(mass, mass[-1] / 2)])


def rounding_step(vm_pu: Floats) -> Floats:
    """(M,) the step that each sensor's readings are rounded to, or 0.

    A sensor with too few distinct values to tell takes the step that most of the others share.
    """
    gaps = np.diff(np.sort(vm_pu[:: max(len(vm_pu) // 500, 1)], axis=0), axis=0)
    if not len(gaps):
        return np.zeros(vm_pu.shape[1])
    gaps = np.sort(np.where(gaps > 1e-9, gaps, np.nan), axis=0)
    count = np.isfinite(gaps).sum(0)
    step = gaps[count // 10, np.arange(len(count))]  # not the very least, which a spike may have made
    off = np.abs(gaps / step - np.round(gaps / step)) > 0.02
    regular = (count > 0) & (off.sum(0) <= 0.1 * count) & (step > 1e-7)
    typical = np.quantile(step[regular], 0.5, method="lower") if regular.any() else 0.0
    if np.isclose(step, typical, rtol=0.02).sum() <= max((count > 0).sum() / 2, 1):
        typical = 0.0
    return np.where(count >= 5, np.where(regular, step, 0.0), typical)


def shared_rounding(vm_pu: Floats, step: Floats, voltage_std: Floats) -> Floats:
    """(M, M) covariance between sensors of the errors of rounding the (T, M) predicted voltages.

    Neighbours with nearly the same voltage round alike, which must not be taken for power noise. Other noise ahead of
    the rounding wipes that out.
    """
    unit = np.where(step > 0, step, 1.0)
    survives = np.exp(-2 * np.pi**2 * ((voltage_std / unit) ** 2 - 1 / 12).clip(0))
    errors = (np.round(vm_pu / unit) - vm_pu / unit) * step * survives
    covariance = errors.T @ errors / len(errors)
    return covariance - np.diag(np.diag(covariance))
