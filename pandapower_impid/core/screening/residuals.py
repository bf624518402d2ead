"""The linearised residual model: a fit on an excerpt of its snapshots, in which many suspicions are tested cheaply.

All series are centred, so the meters' gains play no part. Powers are (T, 2 J), as in `Observations`.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..arrays import Bools, Floats, Ints
from ..effects.jacobian import Jacobian
from ..gaussian import GaussianPosterior, Likelihood
from ..inference.fit import Fit
from ..measurement.meters import with_columns
from ..measurement.model import Model
from ..measurement.rounding import ROUNDING_VARIANCE
from . import thresholds
from .estimable import Estimables, ohm_range
from .series import centred, least_gap, orthonormal, products
from .timeline import Timeline, excerpt

FEW_TO_SPARE = 15.0  # readings


class Residuals:
    def __init__(self, fit: Fit) -> None:
        self.fit, self.model, self.precision = fit, fit.model, fit.precision
        rows = excerpt(len(fit.kept))
        self.rows = rows[fit.kept[rows]] if fit.kept[rows].any() else np.flatnonzero(fit.kept)
        self.timeline = Timeline(self.model.meters.time[self.rows])
        self.read: Bools = ~self.excerpt(fit.readings.absent)
        self.vm_pu, residual = self.excerpt(self.model.vm_pu), self.excerpt(fit.residual)
        self.sound: Bools = ~np.isnan(residual) & ~self.excerpt(fit.spikes)  # (T, M) voltages
        self.power = centred(self.excerpt(fit.power))
        self.gram = self.power.T @ self.power
        self.values = centred(residual, self.sound)  # (T, M), 0 where not sound
        self.mean_squares = products(self.values, self.values) / self.sound.sum(0).clip(1)
        self.drop = self.power @ self.model.sensitivity(fit.chain_ohm)  # (T, M) as fitted
        self.drop_std = float(np.linalg.norm(self.drop)) / self.drop.size**0.5

    def excerpt(self, series: NDArray) -> NDArray:
        """The `rows` of one of the fit's arrays; not to be written to."""
        return series if len(series) == len(self.rows) else series[self.rows]

    @cached_property
    def chain_ohm(self) -> Floats:
        """(n, D) the fit's impedances, less what a mistake may have done to them."""
        least, most = self.library_ohm
        return self.fit.chain_ohm.clip(0.7 * least, 1.5 * most)

    @cached_property
    def library_ohm(self) -> list[Floats]:
        """(n, D) the least and the greatest impedances that the types and lengths allow."""
        return [self.model.feeder.chain_ohm(ohm) for ohm in ohm_range(self.model.feeder)]

    @cached_property
    def sensitivity(self) -> Floats:
        """(2 J, M) at `chain_ohm`."""
        return self.model.sensitivity(self.chain_ohm)

    @cached_property
    def estimables(self) -> Estimables:
        pp, qq, pq = np.diag(self.gram)[::2], np.diag(self.gram)[1::2], np.diag(self.gram, 1)[::2]
        # Noise in the powers varies the power factor too, and would pass for a reactance of zero
        free = (qq - pq**2 / pp.clip(1e-300)) @ (self.metered & ~self.model.meters.q_assumed[self.model.load_columns])
        varies = free > max(0.2**2 * qq @ self.metered, 0.02**2 * pp @ self.metered)
        shows = varies and self.rounding_bias < 0.1 * self.drop_std
        caution = 1 + (FEW_TO_SPARE / self.freedom) ** 2
        return Estimables.of(self.fit, self.gram / len(self.rows), self.rounding_bias, caution, shows)

    @cached_property
    def metered(self) -> Bools:
        """(J,) the loads that are customers with readings."""
        return self.read[:, ::2].any(0) & self.model.of_customers

    @cached_property
    def power_error(self) -> Floats:
        """(2 J,) how far sound readings may miss each power, as a share of its load's active power."""
        meters, columns = self.model.meters, self.model.load_columns
        rough = thresholds.ROUGH_POWER * ((meters.mismatch > 0) | (meters.sampled > 0))[columns]
        return np.column_stack([rough, thresholds.TAN_PHI * meters.q_assumed[columns]]).ravel()

    @cached_property
    def power_noise(self) -> float:
        """What was learned beyond that of rough timing, as noise in the active powers; 0 where it may be chance."""
        fit = self.fit
        if fit.known.power is not None or self.rounding_bias > 0.1 * self.drop_std:
            return 0.0
        unit = self.sensitivity * (fit.readings.rms * (fit.readings.prior.spread == 0))[:, None]
        effect = unit * np.tile([fit.noise.active, fit.noise.reactive], len(unit) // 2)[:, None]
        if len(self.rows) * ((effect @ fit.precision @ effect.T) ** 2).sum() < thresholds.ACCUSATION**2:
            return 0.0
        if (self.model.less_levels(effect.T) ** 2).sum(1).mean() < (self.step / 2) ** 2:  # neighbours round alike
            return 0.0
        return float(np.linalg.norm(effect) / np.linalg.norm(unit[::2]) - 2 * self.power_error[::2].max())

    @cached_property
    def resolution(self) -> float:
        """pu, as a noise that hides the model's own errors."""
        bias = self.rounding_bias * max(np.sqrt(len(self.rows)) / 8, 2)
        return max(thresholds.RESOLUTION * self.drop_std, bias, 1e-9)

    @cached_property
    def step(self) -> float:
        """pu, the typical sensor's rounding. Voltages that hardly change do not show it, but bound it."""
        step = float(np.median(self.fit.readings.step_pu))
        unchanged = (self.vm_pu[1:] == self.vm_pu[:-1])[:, self.model.sensor_terminals.path.any(1)]
        return step if step or 2 * np.count_nonzero(unchanged) <= unchanged.size else min(map(least_gap, self.vm_pu.T))

    @cached_property
    def rounding_bias(self) -> float:
        """pu. Where nothing but the load moves the voltages, rounding is an error that no length of series cures."""
        if not (step := self.step):
            return 0.0
        dither = self.fit.point.level_pu[self.rows].var(0).min() + self.fit.voltage_std**2
        return step / 2 * np.exp(-10 * max(dither / step**2 - 1.5 * ROUNDING_VARIANCE, 0))

    @cached_property
    def freedom(self) -> float:
        """The readings that the fit has to spare. With few, the noise that it has learned may be far too small."""
        spare = np.diag(self.precision) * self.fit.noise.voltage**2 @ self.sound.mean(0)
        levels = np.linalg.matrix_rank(self.model.references.reshape(len(self.precision), -1))
        if not self.fit.readings.unread.any():
            spare = self.sound.sum(1).mean() - levels
        return max(spare * self.fit.kept.sum() - self.fit.step.determined, 0.01)

    @cached_property
    def white_precision(self) -> Floats:
        """(M, M) W without the noise in the powers, behind which a gross mistake hides."""
        contrasts = self.model.less_levels(np.eye(len(self.precision)))
        return contrasts / (self.mean_squares + self.resolution**2) @ contrasts

    @cached_property
    def weighted(self) -> Floats:
        """(T, M) W times the residuals that remain once the impedances are fitted to this excerpt alone."""
        step = self._impedances.mean - self.fit.step.likelihood.centre
        return self._as_fitted - self.power @ (self._jacobian.response(step) @ self.precision)

    @cached_property
    def weighted_changes(self) -> Floats:
        """(T - 1, M) likewise, of the changes from one snapshot to the next, which slow errors hardly touch."""
        power, seen = np.diff(self.power, axis=0), np.diff(self._as_fitted, axis=0)
        centre, normal = self.fit.step.likelihood.centre, self._jacobian.normal(power.T @ power, self.precision)
        fitted = Likelihood(centre, self._jacobian.score(power.T @ seen), normal, 0.0).posterior(self.fit.prior)
        return seen - power @ (self._jacobian.response(fitted.mean - centre) @ self.precision)

    def absorbed(self, moments: Floats, weighted_directions: Floats) -> Floats:
        """(K,) the information on each of K patterns that goes into the impedances.

        From the (K, R, 2 J) products of its series with the powers, and its (K, R, M) directions times W.
        """
        jacobian = self._jacobian
        if moments.shape[1] > moments.shape[2] / 2:
            coupling = jacobian.score(moments.transpose(0, 2, 1) @ weighted_directions)
        else:
            terms = (moments @ jacobian.series) * (weighted_directions @ jacobian.directions)
            coupling = terms.sum(1) @ jacobian.loading
        return (self._impedances.whitened(coupling.T) ** 2).sum(0)

    @cached_property
    def trusted(self) -> Bools:
        """(T, 2 J) customers' powers that were read, as was the voltage of the same meter if it has one."""
        sound = np.ones((len(self.rows), len(self.model.meters.bus)), bool)
        sound[:, self.model.sensors] = self.sound
        return self.read & np.repeat(sound[:, self.model.load_columns] & self.metered, 2, axis=1)

    @cached_property
    def trusted_power(self) -> Floats:
        """(T, 2 J), 0 where not `trusted`."""
        return centred(self.power, self.trusted)

    def beyond_own_power(self, *series: Floats) -> Floats:
        """(S, S, M) the sums of products of some (T, M) series, where the voltages are sound, less what a constant and
        the power of each sensor's own meter explain."""
        masked = np.array([each * self.sound for each in series])
        along = products(masked[:, None], self.own_basis)
        return products(masked[:, None], masked) - products(along[:, None], along)

    @cached_property
    def own_basis(self) -> Floats:
        """(3, T, M) orthonormal series, 0 where not `sound`, that span a constant and each sensor's own P and Q."""
        model, sound = self.model, self.sound
        own = (self.power.take(2 * model.load_of[model.sensors] + part, 1) for part in range(2))
        powers = orthonormal(np.array([centred(power, sound & model.meters.loaded[model.sensors]) for power in own]))
        return np.array([sound / np.sqrt(sound.sum(0).clip(1)), *powers])

    @cached_property
    def predicted(self) -> Floats:
        """(T, M) the sensors' voltages as fitted."""
        return self._levels @ self.model.references.reshape(len(self.precision), -1).T - self.drop

    def voltages_at(self, nodes: Ints, chain_ohm: Floats) -> tuple[Floats, Floats]:
        """(P, T, nodes) the level, and the drop from there, that a sensor would see on each phase of some nodes."""
        model, own = self.model, len(self.precision)
        sensitivity = self._extended(nodes, vm_pu=1.0).sensitivity(chain_ohm)[:, own:]
        # Of no meaning beyond a loop that has no sensor
        slot = np.searchsorted(model.anchors, model.feeder.anchor[nodes]).clip(max=len(model.anchors) - 1)
        levels = self._levels.reshape(len(self.rows), len(model.anchors), -1).transpose(2, 0, 1).take(slot, 2)
        return levels, self.power @ np.array(np.hsplit(sensitivity, len(levels)))

    def loads_at(self, nodes: Ints) -> Floats:
        """(P, nodes, 2, M) the drops per MW and Mvar that a load would make on each phase of some nodes."""
        first, phases = 2 * self.model.meters.loaded.sum(), self.model.feeder.n_phases
        sensitivity = self._extended(nodes, loaded=True).sensitivity(self.chain_ohm)
        return sensitivity[first : first + 2 * phases * len(nodes)].reshape(phases, len(nodes), 2, -1)

    def _extended(self, nodes: Ints, **values: Any) -> Model:
        """The model of one snapshot, with a further column on each phase of some nodes."""
        count, meters = self.model.feeder.n_phases, self.model.meters
        vm_pu = np.where(np.isin(np.arange(len(meters.bus)), self.model.sensors), 1.0, np.nan)[None]
        meters = replace(meters, time=meters.time[:1], p_mw=meters.p_mw[:1], q_mvar=meters.q_mvar[:1], vm_pu=vm_pu)
        phases = np.repeat(np.arange(count), len(nodes))
        return replace(self.model, meters=with_columns(meters, np.tile(nodes, count), phases, **values))

    @cached_property
    def _levels(self) -> Floats:
        return centred(self.fit.point.level_pu[self.rows].reshape(len(self.rows), -1))

    @cached_property
    def _as_fitted(self) -> Floats:
        return centred(self.excerpt(self.fit.weighted))

    @cached_property
    def _jacobian(self) -> Jacobian:
        return self.jacobian_along(np.eye(self.model.feeder.n_parts))

    def jacobian_along(self, changes: Floats) -> Jacobian:
        """By some (any, D) changes of each chain's impedance, with the powers as the only features."""
        whole, unknowns = self.fit.jacobian, sparse.kron(sparse.eye_array(len(self.fit.chain_ohm)), changes.T, "csr")
        loading = whole.loading[:, : self.fit.chain_ohm.size] @ unknowns
        terms = np.flatnonzero(np.diff(loading.indptr))
        directions = self.model.less_levels(whole.directions[:, terms])
        return Jacobian(whole.series[: len(self.gram), terms], directions, loading[terms])

    @cached_property
    def _impedances(self) -> GaussianPosterior:
        score = self._jacobian.score(self.power.T @ self._as_fitted)
        normal = self._jacobian.normal(self.gram, self.precision)
        return Likelihood(self.fit.step.likelihood.centre, score, normal, 0.0).posterior(self.fit.prior)
