"""The evidence for any tree, quickly: a linear regression of the voltages on the currents that the tree implies.

    voltage[t, m] = level[t, phase(m)] - sum over branches e above m of flows[t, phase(m), e] . z[e] + error[t, m]

The level is free in each snapshot, the impedances z have a Gaussian prior, and the covariance of the errors between
meters has an inverse Wishart prior. All three are integrated out. Only second moments of the readings enter, so a
trial costs nothing per snapshot.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, helmert, qr
from scipy.optimize import minimize
from scipy.special import gammaln

from ..arrays import Bools, Floats
from ..gaussian import Gaussian, Likelihood
from ..linalg import inverse, log_det
from .series import Series

LEAST_STD = 1e-5  # pu; about what the linear model itself is wrong by
MOST_PASSES = 5
SETTLED = 0.3  # gain in log evidence below which another pass is not worth making
BLOCKS = 14  # stretches of the series whose scatter checks the stated errors: the days of a fortnight


@dataclass(frozen=True)
class Noise:
    """The prior of the errors' covariance: independent errors of one variance, as sure as `weight` snapshots."""

    variance: float  # pu^2
    weight: float = np.inf
    inflation: float = 1.0  # by how much errors that last make the snapshots overstate what they know
    floor: float = 0.0  # pu^2, the part of correlated errors that is each meter's own

    def log_levels(self, station: "Station") -> float:
        """What a station's free levels cost, so that trees which leave a station without meters can be compared.

        Each counts as an error of twice the usual size. That is too little for a whole station to gain by joining
        its neighbour, whose level may be much the same, and too much for one meter to gain by standing alone.
        """
        variance = 2**2 * (self.floor or self.variance)
        return -len(station.groups) * station.count / 2 * float(np.log(2 * np.pi * np.e * variance))

    def log_likelihood(self, squares: float, volume: float, size: int, count: int) -> float:
        """Of `count` residuals of `size` numbers each, whose scatter matrix S has the trace `squares`.

        `volume` is the log determinant of I + S / (weight variance).
        """
        if np.isinf(self.weight):
            return -(size * count * np.log(2 * np.pi * self.variance) + squares / self.variance) / 2
        halves = (self.weight + 2 + np.arange(size)) / 2
        constant = (gammaln(halves + count / 2) - gammaln(halves)).sum()
        constant -= size * count / 2 * np.log(np.pi * self.weight * self.variance)
        return float(constant - (self.weight + size + 1 + count) / 2 * volume)


@dataclass(frozen=True)
class Branches:
    """E branches of a tree. Beforehand, the impedance of each is mean + spread @ (D standard normal numbers)."""

    beyond: Bools  # (nodes, E) the nodes that a branch supplies
    mean: Floats  # (E, D) ohm
    spread: Floats  # (E, D, D) ohm


class Station:
    """The readings at the `nodes` that one source supplies, reduced to a few rows with the same second moments."""

    def __init__(self, series: Series, nodes: Sequence[int]) -> None:
        sensors, loads = (np.flatnonzero(np.isin(at, nodes)) for at in (series.sensor_node, series.load_node))
        self._series, self.sensors = series, sensors[np.argsort(series.sensor_phase[sensors], kind="stable")]
        self._loads, self.count = loads, len(series.voltage)
        self.sensor_node, self.load_node = series.sensor_node[self.sensors], series.load_node[loads]
        phases, sizes = np.unique(series.sensor_phase[sensors], return_counts=True)
        self.groups = [slice(stop - size, stop) for size, stop in zip(sizes, sizes.cumsum(), strict=True)]
        self.contrasts = block_diag(np.zeros((0, 0)), *(helmert(size).T for size in sizes))  # (M, m) blind to levels
        self.coupling = series.coupling(phases, series.load_phase[loads])  # (phases, J, D)
        current, self.voltage = self.snapshots()
        if self.count > current.shape[1] + self.voltage.shape[1] > 0:
            rows = qr(np.hstack([current, self.voltage]), mode="raw", check_finite=False)[1]
            current, self.voltage = rows[: current.shape[1], : current.shape[1]], rows[:, current.shape[1] :]
        self.current = current

    def snapshots(self) -> tuple[Floats, Floats]:
        """(T, 2 J) real and imaginary currents and (T, m) voltage contrasts."""
        current = self._series.current[:, self._loads]
        return np.hstack([current.real, current.imag]), self._series.voltage[:, self.sensors] @ self.contrasts

    def flows(self, beyond: Bools | Floats, directions: Floats, current: Floats | None = None) -> Floats:
        """(phases, rows, E K) the drop along each branch for each of its (E, D, K) impedances."""
        coupling = np.concatenate([self.coupling.real, -self.coupling.imag], 1)
        unit = coupling @ directions.transpose(1, 0, 2).reshape(directions.shape[1], -1)
        unit *= np.tile(np.repeat(beyond[self.load_node], directions.shape[2], 1), (2, 1))
        return (self.current if current is None else current) @ unit

    def residuals(self, beyond: Bools, ohm: Floats, snapshots: tuple[Floats, Floats] | None = None) -> Floats:
        """(rows, m) what (E, D) impedances leave unexplained."""
        current, voltage = snapshots or (self.current, self.voltage)
        paths, residuals = beyond[self.sensor_node].astype(float), voltage.copy()
        for group, drops in zip(self.groups, self.flows(beyond, ohm[..., None], current), strict=True):
            residuals[: len(drops)] += drops @ paths[group].T @ self.contrasts[group]
        return residuals


class Regressors:
    """The voltage drops that K impedances in each of E branches would cause."""

    def __init__(self, station: Station, beyond: Bools | Floats, directions: Floats) -> None:
        self.station, self.size = station, directions.shape[2]
        self.flows, self.paths = station.flows(beyond, directions), beyond[station.sensor_node].astype(float)

    def gram(self, other: "Regressors", weight: Floats) -> Floats:
        """(E K, E' K') inner products with other regressors, under an (M, M) weight."""
        groups, total = self.station.groups, np.zeros((self.paths.shape[1], self.size, other.flows.shape[2]))
        for a, b in np.ndindex(len(groups), len(groups)):
            if other is not self or a <= b:
                shared = self.paths[groups[a]].T @ weight[groups[a], groups[b]] @ other.paths[groups[b]]
                products = (self.flows[a].T @ other.flows[b]).reshape(total.shape)
                products *= np.repeat(shared / 2 if other is self and a == b else shared, other.size, 1)[:, None]
                total += products
        flat = total.reshape(-1, total.shape[2])
        return flat + flat.T if other is self else flat

    def squares(self, weight: Floats) -> Floats:
        """(E K,) the diagonal of `gram` with themselves."""
        groups, total = self.station.groups, np.zeros(self.flows.shape[2])
        for a, b in np.ndindex(len(groups), len(groups)):
            shared = (self.paths[groups[a]] * (weight[groups[a], groups[b]] @ self.paths[groups[b]])).sum(0)
            total += (self.flows[a] * self.flows[b]).sum(0) * np.repeat(shared, self.size)
        return total

    def scores(self, weighted: Floats, flows: Floats | None = None) -> Floats:
        """(rows, E K) each row's slope of the log likelihood, from (rows, M) weighted residuals."""
        flows = self.flows if flows is None else flows
        scores = np.zeros(flows.shape[1:])
        for group, drops in zip(self.station.groups, flows, strict=True):
            scores -= drops * np.repeat(weighted[: len(drops), group] @ self.paths[group], self.size, 1)
        return scores


class TreeFit:
    """A tree's impedances and evidence, by least squares that are weighted again with their own residuals."""

    def __init__(self, station: Station, branches: Branches, noise: Noise) -> None:
        self.station, self.branches, self.noise = station, branches, noise
        self.regressors = Regressors(station, branches.beyond, branches.spread)
        self.standard = np.zeros(branches.mean.size)  # the impedances in prior standard deviations
        self.residuals = station.residuals(branches.beyond, branches.mean)
        self.precision = np.eye(self.residuals.shape[1]) / noise.variance  # (m, m) of the errors
        self.log_evidence = -np.inf
        for _ in range(1 if np.isinf(noise.weight) else MOST_PASSES):
            before = self.log_evidence
            self._step()
            if self.log_evidence - before < SETTLED:
                break

    @property
    def ohm(self) -> Floats:
        """(E, D)"""
        standard = self.standard.reshape(self.branches.mean.shape)
        return self.branches.mean + np.einsum("edk,ek->ed", self.branches.spread, standard)

    def weighted(self, residuals: Floats) -> Floats:
        """(rows, M)"""
        return residuals @ (self.station.contrasts.T @ self.weight)

    def trial(self, beyond: Bools | Floats, directions: Floats) -> tuple[Floats, Floats, Floats]:
        """Score tests of K further branches, each with an unknown multiple of one of the (K, D) impedances.

        Returns the (K,) slopes and curvatures of the log evidence, and (E D, K) how `standard` would give way to each.
        """
        new = Regressors(self.station, beyond, directions[..., None])
        overlap = self.regressors.gram(new, self.weight)
        shift = self.posterior.times_covariance(overlap)
        information = (new.squares(self.weight) - (overlap * shift).sum(0)).clip(0)
        return new.scores(self.weighted(self.residuals)).sum(0), information, shift

    def inflation(self) -> float:
        """The scatter of the slopes between stretches of the series, over what independent snapshots would give."""
        station, beyond, spread = self.station, self.branches.beyond, self.branches.spread
        snapshots = station.snapshots()
        first = Regressors(station, beyond, spread[..., :1])
        weighted = self.weighted(station.residuals(beyond, self.ohm, snapshots))
        scores = first.scores(weighted, station.flows(beyond, spread[..., :1], snapshots[0]))
        blocks = np.array([block.sum(0) for block in np.array_split(scores, min(BLOCKS, len(scores)))])
        expected = first.squares(self.weight) / self.noise.inflation
        seen = expected > 1e-9 * expected.max(initial=0)
        return float(np.mean(len(blocks) * blocks.var(0, ddof=1)[seen] / expected[seen])) if seen.any() else 1.0

    def _step(self) -> None:
        station, noise = self.station, self.noise
        self.weight = station.contrasts @ self.precision @ station.contrasts.T / noise.inflation  # (M, M)
        slope = self.regressors.scores(self.weighted(self.residuals)).sum(0)
        likelihood = Likelihood(self.standard, slope, self.regressors.gram(self.regressors, self.weight), 0.0)
        self.posterior = likelihood.posterior(Gaussian.standard(len(slope)))
        self.standard = self.posterior.mean
        self.residuals = station.residuals(self.branches.beyond, self.ohm)

        size, volume = self.residuals.shape[1], 0.0
        if np.isfinite(noise.weight):
            scatter = np.eye(size) + self.residuals.T @ self.residuals / (noise.weight * noise.variance)
            volume, freedom = log_det(scatter), noise.weight + size + 1 + station.count
            self.precision = inverse(scatter) * freedom / (noise.weight * noise.variance)
        fit = noise.log_likelihood(float((self.residuals**2).sum()), volume, size, station.count)
        fit += noise.log_levels(station)
        occam = self.standard @ self.standard / 2 + self.posterior.log_peak - self.posterior.log_evidence
        self.log_evidence = float(fit / noise.inflation - occam)


def white_noise(residuals: Sequence[Floats], count: int) -> Noise:
    """Independent errors of the size of the stations' residuals."""
    squares, size = sum(float((each**2).sum()) for each in residuals), sum(each.shape[1] for each in residuals)
    return Noise(max(squares / max(size * count, 1), LEAST_STD**2))


def likeliest_noise(fits: Sequence[TreeFit], correlated: bool = True) -> Noise:
    """The prior of the errors that makes the stations' residuals most probable."""
    residuals, count = [fit.residuals for fit in fits], fits[0].station.count
    inflation = np.average([fit.inflation() for fit in fits], weights=[each.shape[1] for each in residuals])
    white = replace(white_noise(residuals, count), inflation=max(float(inflation), 1.0))
    if not correlated:
        return white
    spectra = [np.linalg.eigvalsh(each.T @ each).clip(0) for each in residuals]

    def cost(logs: Floats) -> float:
        noise = Noise(*np.exp(logs))
        log_dets = (np.log1p(values / (noise.weight * noise.variance)).sum() for values in spectra)
        return -sum(noise.log_likelihood(0, d, len(s), count) for d, s in zip(log_dets, spectra, strict=True)) / count

    bounds = [(np.log(LEAST_STD**2), 0), (0, np.log(100 * count))]
    best = minimize(cost, np.log([white.variance, count]), method="Nelder-Mead", bounds=bounds)
    variance, weight = np.exp(best.x).tolist()
    floor = np.median(np.concatenate([values[1 - count :] / max(count, len(values)) for values in spectra]))
    return Noise(variance, weight, white.inflation, max(float(floor), LEAST_STD**2))
