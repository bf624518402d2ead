"""Estimable functions: the sums of impedances that the readings determine, beside what the library allows."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats
from ..inference.fit import Fit
from ..linalg import diagonal_blocks, solve
from ..network.feeder import Feeder
from .thresholds import LOOK

MODEL_ERROR = 0.1  # of the library's least value: no function counts as known better than this


@dataclass(frozen=True)
class Estimable:
    """One weighted sum of impedances for each of the n chains, and last their total over the feeder."""

    weights: Floats  # (n, D)
    value: Floats  # (n + 1,)
    std: Floats
    least: Floats
    most: Floats

    @classmethod
    def of(cls, fit: Fit, weights: Floats) -> "Estimable":
        feeder = fit.model.feeder
        chains, parts = weights.shape
        weighted = np.einsum("ied,ed->ie", fit.step.posterior.covariance.reshape(-1, chains, parts), weights)
        covariance = np.einsum("cde,cd->ce", weighted.reshape(chains, parts, chains), weights)
        of_types = np.einsum("lkd,ld->lk", feeder.type_ohm, weights[feeder.chain])
        ends = (np.bincount(feeder.chain, end[:, 0], chains) for end in _ends(feeder, of_types[..., None]))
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

    @property
    def is_plausible(self) -> bool:
        return bool(self.least[-1] - self.std[-1] <= self.value[-1] <= self.most[-1] + self.std[-1])

    def factors(self, sigmas: float) -> tuple[Floats, Floats]:
        """(n + 1,) the least and the greatest factor on the library's values that would give the fitted one."""
        valid = self.least > 0
        low = (self.value - sigmas * self.std) / np.where(valid, self.most, 1)
        high = (self.value + sigmas * self.std) / np.where(valid, self.least, 1)
        return np.where(valid, low, -np.inf), np.where(valid, high, np.inf)


@dataclass(frozen=True)
class Estimables:
    apparent: Estimable  # r + x tan phi, at the power factor of the chain's flow: determined even if that is constant
    resistance: Estimable
    reactance: Estimable

    @classmethod
    def of(cls, fit: Fit, power_covariance: Floats, bias: float, caution: float, reactance_shows: bool) -> "Estimables":
        """Chains count by the drop that they cause at all sensors together.

        Standard errors grow by the `bias` of a sensor in pu, as a root of a sum of squares, and by a factor `caution`.
        """
        model, feeder = fit.model, fit.model.feeder
        is_r, path = np.arange(feeder.n_parts) % 2 == 0, model.load_terminals.path
        counts = np.abs(model.sensor_terminals.path).sum(0) * model.seen * (np.diff(feeder.first_line) > 0)
        information = diagonal_blocks(fit.step.likelihood.precision, feeder.n_parts)

        def weights(along: Bools, powers: slice) -> Floats:
            flow = np.sqrt((power_covariance[powers, powers] @ path * path).sum(0).clip(0)) / feeder.vn_kv**2
            pull = information @ along
            return pull * (counts * flow * feeder.n_phases / np.abs(pull * along).sum(1).clip(1e-300))[:, None]

        def widened(function: Estimable, in_total: float = counts.max(), factor: float = 1.0) -> Estimable:
            return replace(function, std=np.hypot(function.std, bias * np.r_[counts, in_total]) * caution * factor)

        active, reactive = weights(is_r, slice(0, None, 2)), weights(~is_r, slice(1, None, 2)) * ~is_r
        reactance = widened(_reactance(fit, reactive), 0, 1 if reactance_shows else np.inf)
        sums = widened(Estimable.of(fit, active)), widened(Estimable.of(fit, active * is_r)), reactance
        # The scatter between days costs half a round of the fit, and can only allay a suspicion
        if all(each.negative.max() < LOOK and each.is_plausible for each in sums):
            return cls(*sums)
        return cls(*(replace(each, std=each.std * fit.scatter.inflation**0.5) for each in sums))

    @property
    def negative(self) -> Floats:
        """(n + 1,) the worst of the three."""
        return np.max([self.apparent.negative, self.resistance.negative, self.reactance.negative], axis=0)


def _reactance(fit: Fit, weights: Floats) -> Estimable:
    """Its total weighs the chains by what the readings say of them, which is often so little that the prior must go."""
    mean, variance = fit.prior.mean[1::2], fit.prior.std[1::2] ** 2
    pull = solve(fit.step.posterior.covariance[1::2, 1::2], mean)
    informed = np.zeros_like(weights)
    informed[:, 1::2] = (pull - mean / variance).reshape(len(weights), -1)
    by_chain, total = Estimable.of(fit, weights), Estimable.of(fit, informed)
    by_chain.value[-1] = pull @ fit.step.posterior.mean[1::2] - mean @ (mean / variance)
    by_chain.std[-1] = np.sqrt(max(float(informed.ravel() @ fit.prior.mean), 1e-9))
    by_chain.least[-1], by_chain.most[-1] = total.least[-1], total.most[-1]
    return by_chain


def ohm_range(feeder: Feeder) -> tuple[Floats, Floats]:
    """(L, D) the least and the greatest impedance of each line."""
    return _ends(feeder, feeder.type_ohm)


def _ends(feeder: Feeder, of_types: Floats) -> tuple[Floats, Floats]:
    """Of (L, K, any) values, among each line's candidates and the lengths that it may have."""
    allowed, leeway = feeder.lines.allowed[:, :, None], feeder.lines.leeway[:, None]
    least, most = np.where(allowed, of_types, np.inf).min(1), np.where(allowed, of_types, -np.inf).max(1)
    return least / leeway ** np.sign(least), most * leeway ** np.sign(most)
