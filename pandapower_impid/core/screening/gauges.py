"""The fitted impedances, in the combinations that the readings determine, beside what the library allows."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats
from ..inference.fit import Fit
from ..linalg import solve
from ..network.feeder import Feeder

MODEL_ERROR = 0.1  # of the library's least value: no gauge counts as finer than this


@dataclass(frozen=True)
class Gauge:
    """One weighted sum of impedances for each of the n chains, and last their total over the feeder."""

    weights: Floats  # (n, D)
    value: Floats  # (n + 1,)
    std: Floats
    least: Floats
    most: Floats

    @classmethod
    def of(cls, fit: Fit, weights: Floats) -> "Gauge":
        feeder = fit.model.feeder
        chains, parts = weights.shape
        weighted = np.einsum("ied,ed->ie", fit.step.posterior.covariance.reshape(-1, chains, parts), weights)
        covariance = np.einsum("cde,cd->ce", weighted.reshape(chains, parts, chains), weights) * fit.scatter.inflation
        of_types = np.einsum("lkd,ld->lk", feeder.type_ohm, weights[feeder.chain])
        ends = (
            np.bincount(feeder.chain, end, chains) for end in _ends(of_types, feeder.lines.allowed, feeder.lines.leeway)
        )
        value, least, most = (np.r_[part, part.sum()] for part in ((fit.chain_ohm * weights).sum(1), *ends))
        variance = np.r_[np.diag(covariance), covariance.sum()].clip(0)
        return cls(weights, value, np.sqrt(variance).clip(1e-300), least, most)

    @property
    def negative(self) -> Floats:
        """(n + 1,) by how many standard errors a value lies below zero, where no cable's does.

        A total is also held against the library: the root of twice the log-likelihood that the other sign would gain.
        """
        below = (-self.value).clip(0)
        below[-1] = max(below[-1], 2 * np.sqrt(below[-1] * max(self.least[-1], 0)))
        return np.where(self.least > 0, below / np.hypot(self.std, MODEL_ERROR * self.least), 0)

    def factors(self, sigmas: float) -> tuple[Floats, Floats]:
        """(n + 1,) the least and the greatest factor on the library's values that would give the fitted one."""
        valid = self.least > 0
        low = (self.value - sigmas * self.std) / np.where(valid, self.most, 1)
        high = (self.value + sigmas * self.std) / np.where(valid, self.least, 1)
        return np.where(valid, low, -np.inf), np.where(valid, high, np.inf)


@dataclass(frozen=True)
class Gauges:
    apparent: Gauge  # r + x tan phi, at the power factor of the chain's flow: determined even if that is constant
    resistance: Gauge
    reactance: Gauge

    @classmethod
    def of(cls, fit: Fit, flow_gram: Floats, bias: float, caution: float, reactance_shows: bool) -> "Gauges":
        """From the (n, D, D) sums of products of each chain's flows. Chains count by the drop that they cause.

        Standard errors grow by the `bias` of a sensor, as a root of a sum of squares, and by the factor `caution`.
        """
        model = fit.model
        is_r = np.arange(model.feeder.n_parts) % 2 == 0
        counts = model.paths.sum((0, 1)) * model.seen * (np.diff(model.feeder.first_line) > 0)

        def weights(along: Bools) -> Floats:
            pull = flow_gram @ along
            return pull * (counts / np.sqrt((pull @ along).clip(1e-300)))[:, None]

        def widened(gauge: Gauge, in_total: float = counts.max(), factor: float = 1.0) -> Gauge:
            return replace(gauge, std=np.hypot(gauge.std, bias * np.r_[counts, in_total]) * caution * factor)

        active = weights(is_r)
        reactance = widened(_reactance(fit, weights(~is_r) * ~is_r), 0, 1 if reactance_shows else np.inf)
        return cls(widened(Gauge.of(fit, active)), widened(Gauge.of(fit, active * is_r)), reactance)

    @property
    def negative(self) -> Floats:
        """(n + 1,) the worst of the three."""
        return np.max([self.apparent.negative, self.resistance.negative, self.reactance.negative], axis=0)


def _reactance(fit: Fit, weights: Floats) -> Gauge:
    """Its total weighs the chains by what the readings say of them, which is often so little that the prior must go."""
    mean, variance = fit.prior.mean[1::2], fit.prior.std[1::2] ** 2
    pull = solve(fit.step.posterior.covariance[1::2, 1::2], mean)
    informed = np.zeros_like(weights)
    informed[:, 1::2] = (pull - mean / variance).reshape(len(weights), -1)
    by_chain, total = Gauge.of(fit, weights), Gauge.of(fit, informed)
    by_chain.value[-1] = pull @ fit.step.posterior.mean[1::2] - mean @ (mean / variance)
    by_chain.std[-1] = np.sqrt(max(float(informed.ravel() @ fit.prior.mean), 1e-9) * fit.scatter.inflation)
    by_chain.least[-1], by_chain.most[-1] = total.least[-1], total.most[-1]
    return by_chain


def ohm_range(feeder: Feeder) -> tuple[Floats, Floats]:
    """(L, D) the least and the greatest impedance of each line."""
    return _ends(feeder.type_ohm, feeder.lines.allowed[:, :, None], feeder.lines.leeway[:, None])


def _ends(of_types: Floats, allowed: Bools, leeway: Floats) -> tuple[Floats, Floats]:
    least, most = np.where(allowed, of_types, np.inf).min(1), np.where(allowed, of_types, -np.inf).max(1)
    return least / leeway ** np.sign(least), most * leeway ** np.sign(most)
