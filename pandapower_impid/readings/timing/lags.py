"""How much later one series is than another, from their changes alone (21).

Regress one on the other at a few neighbouring times. Whatever the windows, the centroid of the coefficients is the
distance between their middles. All lags are in windows.
"""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, Ints

TAPS = np.arange(-2, 3)
STRETCHES = 12  # whose scatter gives the standard errors
TOLERANCE = 0.03  # windows; what a centroid of so few taps may be off by
MOST_WINDOWS = 6000  # a longer series is represented by stretches of it
LEAST_LIKENESS = 0.3  # correlation below which the changes of two voltages say little of each other's time


@dataclass(frozen=True)
class Response:
    """Of K voltages to their own meters' powers, and last of all together."""

    taps: Floats  # (K + 1, TAPS) the coefficients
    covariance: Floats  # (K + 1, TAPS, TAPS)

    @classmethod
    def of(cls, voltage: Floats, power: Floats) -> "Response":
        """From the (T, K) changes of both, 0 in gaps."""
        rows, power = _stretches(voltage), np.ascontiguousarray(power.T)

        def moments(some: Ints) -> tuple[Floats, Floats, Floats]:
            y = np.ascontiguousarray(voltage[some].T)
            x = power.take(some + TAPS[:, None], 1)
            x *= (y != 0)[:, None]
            return np.einsum("kat,kbt->kab", x, x), np.einsum("kat,kt->ka", x, y), np.einsum("kt,kt->k", y, y)

        gram, cross, squares = map(np.array, zip(*map(moments, rows), strict=True))
        squares, count = squares.sum(0), np.count_nonzero(voltage[rows.ravel()], axis=0)
        weight = (count > 0) / (squares * np.einsum("skaa->k", gram) / len(TAPS) / rows.size**2).clip(1e-300) ** 0.5
        # A meter whose power has the wrong sign shows its timing all the same
        sign = np.sign(cross.sum((0, 2)) + cross[..., len(TAPS) // 2].sum(0))
        gram, cross = gram * weight[:, None, None], cross * weight[:, None]
        scale = np.trace(gram.sum(0), axis1=1, axis2=2).clip(1e-300)
        together = np.einsum("skab,k->sab", gram, 1 / scale), np.einsum("ska,k->sa", cross, np.where(sign, sign, 0))
        gram, cross = (
            np.concatenate([own, all_[:, None]], 1) for own, all_ in zip((gram, cross), together, strict=True)
        )
        inverse = np.linalg.pinv(gram.sum(0), hermitian=True)
        taps = np.einsum("kab,kb->ka", inverse, cross.sum(0))
        pulls = np.einsum("kab,skb->ska", inverse, cross - np.einsum("skab,kb->ska", gram, taps))
        # The scatter between stretches misses the error of a few large changes, which the coefficients fit exactly
        noise = squares / count.clip(1) * weight
        of_noise = inverse * np.r_[noise, 0][:, None, None]
        return cls(taps, np.einsum("ska,skb->kab", pulls, pulls) + of_noise / 2)

    def _sigmas(self, contrasts: Floats, least: Floats | float = 0.0) -> Floats:
        """(..., K + 1) of (..., TAPS) combinations of the coefficients."""
        variance = np.einsum("...a,kab,...b->...k", contrasts, self.covariance, contrasts) + least**2
        return np.abs(contrasts @ self.taps.T) / np.sqrt(variance.clip(1e-300))

    @property
    def strength(self) -> Floats:
        """(K + 1,) the response itself, in standard errors, of the two neighbouring taps that show it best."""
        return self._sigmas(np.eye(len(TAPS))[1:] + np.eye(len(TAPS))[:-1]).max(0)

    def deviance(self, lags: Floats) -> Floats:
        """(lags, K + 1) by how many squared standard errors the taps fail to balance about each of some lags.

        The taps next to a lag tell it most sharply; all of them rule out a lag that has no response near it.
        """
        arms, size = TAPS - lags[:, None], np.abs(self.taps[:, 1:] + self.taps[:, :-1]).max(1)
        arms = np.array([arms, arms * (3 - 2 * np.abs(arms)).clip(0, 1)])
        return self._sigmas(arms, TOLERANCE * size).max(0) ** 2


@dataclass(frozen=True)
class Trend:
    """A lag of each of G meters, as a straight line over time. Row 0 is its mean, and row 1 its rise to the end."""

    size: Floats  # (2, G) windows
    sigmas: Floats  # (2, G) the same in standard errors, without the sign

    @classmethod
    def of(cls, lags: Floats) -> "Trend":
        """From each stretch's (STRETCHES, G) lags."""
        time = np.linspace(-1, 1, STRETCHES) * (1 - 1 / STRETCHES)
        design = np.array([np.ones(STRETCHES), time])
        squares = (design**2).sum(1, keepdims=True)
        size = design @ lags / squares
        scatter = np.sqrt(((lags - design.T @ size) ** 2).sum(0) / (STRETCHES - 2))
        # Twelve values may agree by chance, so no meter counts as steadier than the typical one
        scatter = np.maximum(scatter, np.median(scatter)).clip(1e-9)
        return cls(size, np.abs(size) / scatter * np.sqrt(squares))


def clock_lags(changes: Floats, meter: Ints, phase: Ints) -> tuple[Floats, Floats]:
    """By how much each meter's voltages belong later than those most like them, (STRETCHES, G); and the (G, G) weights.

    From the (T, M) changes of the voltages, 0 in gaps, and each one's meter and phase. Only those on one phase
    are compared, since the phases' own slow swings may lead one another.
    """
    rows = _stretches(changes)
    now = changes[rows.ravel()]
    size = np.sqrt(np.einsum("tm,tm->m", now, now)).clip(1e-150)
    changes, now = changes / size, now / size
    likeness, second = now.T @ now, now.T @ changes[rows.ravel() + 2]
    next_ = now.reshape(*rows.shape, -1).swapaxes(1, 2) @ changes[rows + 1]
    # With y = (1 - d) x[t] + d x[t + 1], the covariances at lags 1 and -1 differ by d times those at 0 and 2
    beside = np.abs((total := next_.sum(0)) - total.T)
    slope = (likeness + beside - (second + second.T) / 2).clip(LEAST_LIKENESS)
    alike = np.hypot(likeness.clip(0), beside).clip(max=0.95) * (meter[:, None] != meter) * (phase[:, None] == phase)
    weight = alike**2 / (1 - alike**2) * (alike > LEAST_LIKENESS)
    next_ *= STRETCHES * weight / slope
    member = np.eye(meter.max() + 1)[meter]
    pairs = member.T @ weight @ member
    return (next_.sum(2) - next_.sum(1)) @ member / pairs.sum(1).clip(1e-300), pairs


def against_typical(local: Floats, pairs: Floats) -> Floats:
    """From what `clock_lags` gives, to each meter's lags against the typical meter."""
    lags = (local * pairs.sum(1)) @ np.linalg.pinv(np.diag(pairs.sum(1)) - pairs, 1e-9, hermitian=True)
    typical = np.argsort(lags.mean(0))[(len(pairs) - 1) // 4 : len(pairs) - len(pairs) // 4]
    return (lags - lags[:, typical if len(pairs) > 2 else [0]].mean(1, keepdims=True)) * pairs.any(1)


def changes(values: Floats, apart: int = 1) -> Floats:
    """(T - apart, K) differences, 0 in gaps, and cut off where a spike would outweigh all others."""
    change = values[apart:] - values[:-apart]
    change[np.isnan(change)] = 0
    limit = 5 * np.sqrt(np.einsum("tk,tk->k", change, change) / max(len(change), 1))
    return change.clip(-limit, limit, out=change)


def own_part(voltage: Floats, group: Ints) -> Floats:
    """(T, M) each voltage's changes less the mean of the others in its group, which takes the grid above out."""
    labels, member, size = np.unique(group, return_inverse=True, return_counts=True)
    pools = 1.0 * ((group[:, None] == labels) | (size == 1))  # one that is alone is compared with all
    read = voltage != 0
    others = (read @ pools - 1).clip(1)
    return (voltage * (1 + 1 / others).take(member, 1) - (voltage @ pools / others).take(member, 1)) * read


def usable(changes: Floats) -> Ints:
    """The rows of (T, K) changes that are no gap, and leave room for the taps."""
    reach = TAPS.max()
    return reach + np.flatnonzero(changes[reach:-reach].any(1))


def _stretches(changes: Floats) -> Ints:
    """(STRETCHES, length) rows"""
    rows = usable(changes)
    length = min(len(rows), MOST_WINDOWS) // STRETCHES
    return rows[np.linspace(0, len(rows) - length, STRETCHES).astype(int)[:, None] + np.arange(length)]
