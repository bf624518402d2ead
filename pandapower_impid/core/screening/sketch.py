"""A linear picture of a fit, on an excerpt of its snapshots, in which many suspicions are tested at little cost.

All series are centred, so the meters' gains play no part. Powers are (T, 2 J), as in `Readings`.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, null_space, solve_triangular

from ..arrays import Bools, Floats, Ints
from ..inference.fit import Fit
from ..linalg import cholesky, inverse, log_det
from ..measurement.observations import GAP_WIDTH
from .gauges import Gauges, ohm_range
from .series import centred, least_gap, without_holes
from .timeline import Timeline, excerpt

RESOLUTION = 1e-3  # of the voltage drops; below it, residuals are taken for the model's own error
METER_NOISE = 0.02  # relative, of a power
ASSUMED_Q_NOISE = 1.5  # relative error of an assumed reactive power
PERIODS = 32
FEW = 300
FEW_TO_SPARE = 15.0  # readings


class Sketch:
    def __init__(self, fit: Fit) -> None:
        self.fit, self.model = fit, fit.model
        rows = excerpt(len(fit.kept))
        self.rows = rows[fit.kept[rows]] if fit.kept[rows].any() else np.flatnonzero(fit.kept)
        self.timeline = Timeline(self.model.meters.time[self.rows])
        self.read: Bools = ~fit.readings.absent[self.rows]
        # The fit may hold an estimate in place of a reading that it has since taken back into favour
        held = fit.power[self.rows]
        self._restored = np.where(self.read & (fit.readings.prior.spread == 0), fit.readings.power[self.rows] - held, 0)
        self.power = centred(held + self._restored)
        self.unit_flows = self.model.unit_flows
        self._gram = self.power.T @ self.power

    @cached_property
    def gauges(self) -> Gauges:
        flows = self.unit_flows
        weighted = (self._gram @ flows.reshape(len(flows), -1)).reshape(flows.shape)
        by_chain = (a.reshape(-1, *flows.shape[2:]).transpose(1, 0, 2) for a in (flows, weighted))
        gram = next(by_chain).transpose(0, 2, 1) @ next(by_chain)
        reactance_shows = self._power_factor_varies() and self.rounding_bias < 0.1 * self.drop.std()
        bias = self.rounding_bias * np.sqrt(len(self.rows) * flows.shape[1])
        return Gauges.of(self.fit, gram, bias, 1 + (FEW_TO_SPARE / self.freedom) ** 2, reactance_shows)

    @cached_property
    def chain_ohm(self) -> Floats:
        """(n, D) the fit's impedances, less what a mistake may have done to them."""
        least, most = map(self.model.feeder.chain_ohm, ohm_range(self.model.feeder))
        return self.fit.chain_ohm.clip(0.7 * least, 1.5 * most)

    @cached_property
    def sensitivity(self) -> Floats:
        """(2 J, M) at `chain_ohm`."""
        return self.model.sensitivity(self.chain_ohm)

    @cached_property
    def fitted(self) -> Floats:
        """(2 J, M) the sensitivity at the fit's own impedances."""
        return self.model.sensitivity(self.fit.chain_ohm)

    @cached_property
    def drop(self) -> Floats:
        """(T, M) as fitted."""
        return self.power @ self.fitted

    @cached_property
    def resolution(self) -> float:
        """pu, as a noise that hides the model's own errors."""
        bias = self.rounding_bias * max(np.sqrt(len(self.rows)) / 8, 2)
        return max(RESOLUTION * float(self.drop.std()), bias, 1e-9)

    @cached_property
    def step(self) -> float:
        """pu, the typical sensor's rounding. Voltages that hardly change do not show it, but bound it."""
        step, vm_pu = float(np.median(self.fit.readings.step_pu)), self.model.vm_pu[self.rows]
        beyond = vm_pu[:, self.model.paths.any((1, 2))]
        if step or 2 * (beyond[1:] == beyond[:-1]).sum() <= beyond[1:].size:
            return step
        return min(map(least_gap, vm_pu.T))

    @cached_property
    def rounding_bias(self) -> float:
        """pu. Where nothing but the load moves the voltages, rounding is an error that no length of series cures."""
        if not (step := self.step):
            return 0.0
        dither = self.fit.point.level_pu[self.rows].var(0).min() + self.fit.voltage_std**2
        return step / 2 * np.exp(-10 * max(dither / step**2 - 1 / 8, 0))

    @cached_property
    def freedom(self) -> float:
        """The readings that the fit has to spare. With few, the noise that it has learned may be far too small."""
        unknowns = np.linalg.matrix_rank(self.model.references.reshape(len(self.model.sensors), -1))
        if (unread := self.fit.readings.unread[::2]).any():
            unknowns += np.linalg.matrix_rank(self.model.sensitivity(self.fit.chain_ohm)[::2][unread])
        readings = self.sound.sum() - len(self.rows) * unknowns
        return max(readings * self.fit.kept.sum() / len(self.rows) - self.fit.step.determined, 0.01)

    @cached_property
    def power_noise(self) -> tuple[float, float]:
        """Active and reactive, as learned but no more than meters have: the rest may be a mistake in disguise."""
        noise = self.fit.noise
        if self.fit.known.power is not None or self.model.meters.mismatch.any():
            return noise.active, noise.reactive
        assumed = self.model.meters.q_assumed.any()
        return min(noise.active, METER_NOISE), min(noise.reactive, ASSUMED_Q_NOISE if assumed else 2 * METER_NOISE)

    @cached_property
    def precision(self) -> Floats:
        """(M, M) W, with `power_noise`, and with `resolution` as further noise in the voltages."""
        return self.precision_at(*self.power_noise)[0]

    def precision_at(self, active: float, reactive: float) -> tuple[Floats, float]:
        """W under some noise in the powers, and the log of its pseudo-determinant."""
        basis, sizes = self._contrasts, self.fit.readings.rms * np.tile([active, reactive], len(self.fitted) // 2)
        if not basis.size:
            return np.zeros((len(basis), len(basis))), 0.0
        effect = self.fitted * sizes[:, None] @ basis
        covariance = basis.T * (self.fit.noise.voltage**2 + self.resolution**2) @ basis + effect.T @ effect
        return basis @ inverse(covariance) @ basis.T, -log_det(covariance)

    @cached_property
    def sound(self) -> Bools:
        """(T, M) voltages that were read and are no spikes."""
        return ~np.isnan(self.fit.residual[self.rows]) & ~self.fit.spikes[self.rows]

    @cached_property
    def residual(self) -> Floats:
        """(T, M) with gaps, spikes and missing powers at the values that the other readings suggest."""
        residual, readings = self.fit.residual[self.rows], self.fit.readings
        residual = centred(residual + self._restored @ self.fitted if self._restored.any() else residual, self.sound)
        holes = np.hstack([~self.sound, (~self.read & ~readings.unread)[:, ::2]])
        if not holes.any():
            return residual
        directions = np.vstack([np.eye(residual.shape[1]), self.fitted[::2]])
        prior = np.r_[np.zeros(residual.shape[1]), (GAP_WIDTH * readings.size[::2]) ** -2]
        return centred(without_holes(residual, holes, directions, self.precision, prior))

    @cached_property
    def mean_squares(self) -> Floats:
        """(M,) of the sound residuals."""
        return np.einsum("tm,tm->m", self.residual, self.residual * self.sound) / self.sound.sum(0).clip(1)

    @cached_property
    def weighted(self) -> Floats:
        """(T, M) W times the residuals that remain once the impedances are fitted to this excerpt alone."""
        fit, weighted = self.fit, self.residual @ self.precision
        moments = ((self.power.T @ weighted) @ self._paths).reshape(self.unit_flows.shape[:3])
        pull = (fit.prior.mean - fit.step.posterior.mean) / fit.prior.std**2
        step = cho_solve((self._factor, True), pull - np.einsum("jpcd,jpc->cd", self.unit_flows, moments).ravel())
        return weighted + self.power @ (self.model.sensitivity(step.reshape(fit.chain_ohm.shape)) @ self.precision)

    @cached_property
    def trusted(self) -> Bools:
        """(T, 2 J) powers that were read, as was the voltage of the same meter if it has one."""
        sound = np.ones((len(self.rows), len(self.model.meters.bus)), bool)
        sound[:, self.model.sensors] = self.sound
        return self.read & sound[:, np.repeat(self.model.load_columns, 2)]

    @cached_property
    def trusted_power(self) -> Floats:
        """(T, 2 J), 0 where not `trusted`."""
        return self.power if self.trusted.all() else centred(self.power, self.trusted)

    @cached_property
    def cross(self) -> tuple[Floats, Floats]:
        """The (J, M) products of active powers with `weighted`, and the (J,) squares of the powers."""
        active = np.ascontiguousarray(self.trusted_power[:, ::2])
        return active.T @ self.weighted, np.einsum("tj,tj->j", active, active)

    @cached_property
    def some(self) -> Ints:
        """Fewer snapshots still, for the mistakes that affect all meters."""
        return np.arange(0, len(self.rows), -(-len(self.rows) // FEW))

    def absorbed(self, series: Floats, weighted_directions: Floats) -> Floats:
        """(K,) the information on each pattern of a `Probe` that goes into the impedances."""
        count, parts, sensors = weighted_directions.shape
        moments = series.reshape(len(series), -1).T @ self.power
        flows = (moments @ self.unit_flows.reshape(moments.shape[1], -1)).reshape(-1, *self.unit_flows.shape[1:])
        along = (weighted_directions.reshape(-1, sensors) @ self._paths).reshape(flows.shape[:3])
        coupling = np.einsum("kpcd,kpc->kcd", flows, along).reshape(count, parts, -1).sum(1)
        return (solve_triangular(self._factor, coupling.T, lower=True, check_finite=False) ** 2).sum(0)

    def by_period(self, values: Floats) -> Floats:
        """Sums over stretches of time, which are nearly independent even where errors last."""
        return np.add.reduceat(values, np.unique(np.arange(PERIODS) * len(values) // PERIODS))

    def own_power(self, columns: Ints) -> Floats:
        """(T, columns, 2), 0 for a column that draws none."""
        load = self.model.load_of[columns]
        return self.power.reshape(len(self.rows), -1, 2)[:, load] * self.model.meters.loaded[columns, None]

    @cached_property
    def node_voltages(self) -> Floats:
        """(P, T, n + 1) as fitted."""
        nodes = np.arange(self.model.feeder.n_chains + 1)
        return self.levels(nodes) - self.drops(nodes, self.fit.chain_ohm)

    def levels(self, nodes: Ints) -> Floats:
        """(P, T, nodes) at the nodes' anchors; of no meaning beyond a loop that has no sensor."""
        anchors = self.model.anchors
        slot = np.searchsorted(anchors, self.model.feeder.anchor[nodes]).clip(max=len(anchors) - 1)
        return centred(self.fit.point.level_pu[self.rows]).transpose(2, 0, 1)[:, :, slot]

    def drops(self, nodes: Ints, chain_ohm: Floats) -> Floats:
        """(P, T, nodes) from their anchors."""
        path, anchor = self.model.feeder.path, self.model.feeder.anchor
        along = np.einsum("jpcd,cd->pjc", self.unit_flows, chain_ohm)
        return self.power @ (along @ (path[nodes] & ~path[anchor[nodes]]).T)

    @cached_property
    def predicted(self) -> Floats:
        """(T, M) the sensors' voltages as fitted."""
        level = self.fit.point.level_pu[self.rows].reshape(len(self.rows), -1)
        return centred(level) @ self.model.references.reshape(len(self.precision), -1).T - self.drop

    @cached_property
    def _contrasts(self) -> Floats:
        """(M, any) the combinations of sensors in which neither a level nor an unread power shows."""
        free = np.hstack(
            [self.model.references.reshape(self.fitted.shape[1], -1), self.fitted[self.fit.readings.unread].T]
        )
        return null_space((free / np.linalg.norm(free, axis=0).clip(1e-300)).T, 1e-6)

    def _power_factor_varies(self) -> bool:
        """Beyond what noise in the powers does, which would pass for a reactance of zero."""
        pp, qq, pq = np.diag(self._gram)[::2], np.diag(self._gram)[1::2], np.diag(self._gram, 1)[::2]
        free = (qq - pq**2 / pp.clip(1e-300)) @ ~self.model.meters.q_assumed[self.model.load_columns]
        return bool(free > max(0.2**2 * qq.sum(), 0.02**2 * pp.sum()))

    @property
    def _paths(self) -> Floats:
        return self.model.paths.reshape(len(self.precision), -1)

    @cached_property
    def _factor(self) -> Floats:
        """Cholesky factor of the impedances' normal matrix."""
        _, phases, chains, parts = self.unit_flows.shape
        paths, normal = self.model.paths, np.diag(self.fit.prior.std**-2)
        flows = [self.unit_flows[:, phase].reshape(-1, chains * parts) for phase in range(phases)]
        for a in range(phases):
            weighted = flows[a].T @ self._gram
            for b in range(a, phases):
                coupling = np.repeat(paths[:, a].T @ self.precision @ paths[:, b], parts, axis=1)
                term = ((weighted @ flows[b]).reshape(chains, parts, -1) * coupling[:, None]).reshape(normal.shape)
                normal += term if a == b else term + term.T
        return cholesky(normal)
