"""Residuals that no assignment of types explains, and for which no single cause was found."""

import numpy as np

from ..arrays import Floats, Ints
from .residuals import FEW_TO_SPARE, Residuals
from .series import products, sandwich
from .thresholds import ACCUSATION, COUPLING, POWER_NOISE, ROUGH_POWER, VOLTAGE_NOISE
from .verdicts import Kind, Verdict

ROUNDING_LEFT = 0.1  # of a step; neighbours round alike, and for long
MOST_LOST = 0.15  # of the snapshots
LARGE_RESIDUAL = 0.3  # of the drops
LEAST_KINSHIP = 0.2  # correlation
SLOWEST = 0.2  # squared changes over squared values: 2 for white noise, and this for what lasts ten snapshots
STATED_NOISE_FACTOR = 2.0


def verdict(residuals: Residuals) -> Verdict | None:
    """The first sign of a poor fit, from the most to the least specific."""
    if residuals.freedom < 2 * FEW_TO_SPARE:
        return _negative_chains(residuals)
    return _cross_talk(residuals) or _negative_chains(residuals) or _noise(residuals) or _kinship(residuals)


def _cross_talk(residuals: Residuals) -> Verdict | None:
    """The voltages beyond a chain follow some load more, or less, than the tree allows."""
    model, power = residuals.model, residuals.trusted_power[:, ::2]
    beyond = model.paths.reshape(len(model.sensors), -1)
    weight, squares = (residuals.precision @ beyond * beyond).sum(0), np.einsum("tj,tj->j", power, power).clip(1e-30)
    information = np.outer(squares, np.where(weight > 1e-6 * weight.max(), weight, np.inf))
    score = power.T @ residuals.weighted @ beyond

    # Customers without a meter keep the same hours as those with one
    unread = 1 - residuals.metered[: model.meters.loaded.sum()].mean()
    own = np.abs(residuals.sensitivity).max(1)
    tolerance = (own * residuals.power_error).reshape(-1, 2).sum(1) + (COUPLING + ROUGH_POWER * unread) * own[::2]
    tolerance += ROUNDING_LEFT * residuals.step / np.sqrt(squares / len(power))
    large = np.abs(score) / information > tolerance[:, None]
    large &= score**2 > ACCUSATION**2 * information
    if large.any():  # meters that drift follow the loads' daily cycle, but not their changes
        changes = np.diff(power, axis=0)
        slope = (
            changes.T
            @ residuals.weighted_changes
            @ beyond
            * (squares / products(changes, changes).clip(1e-30))[:, None]
        )
        large &= slope * np.sign(score) / information > tolerance[:, None]
    load, place = np.nonzero(large)
    if not len(load):
        return None
    worst = np.argsort(-(score[load, place] ** 2) / information[load, place])[:200]
    load, place = load[worst], place[worst]
    pull, _, variance = sandwich(power[:, load] * (residuals.weighted @ beyond[:, place]), power[:, load] ** 2)
    sigmas = np.abs(pull) / np.sqrt(np.maximum(variance, information[load, place]))
    strong = np.flatnonzero(sigmas > max(ACCUSATION, 0.5 * sigmas.max()))[:5]
    lines = _lines(residuals, place[strong] % model.feeder.n_chains)
    return Verdict.of(Kind.CROSS_TALK, model.load_columns[load[strong]], lines) if len(strong) else None


def _negative_chains(residuals: Residuals) -> Verdict | None:
    lines = _lines(residuals, np.flatnonzero(residuals.estimables.apparent.negative[:-1] > ACCUSATION))
    return Verdict.of(Kind.NEGATIVE_LINES, lines=lines) if len(lines) else None


def _noise(residuals: Residuals) -> Verdict | None:
    fit, rms = residuals.fit, np.sqrt(residuals.mean_squares)
    freedom = residuals.freedom * len(residuals.rows) / fit.kept.sum()
    ratio = np.sqrt(max(np.vdot(residuals.values, residuals.weighted), 0) / freedom)
    exceeds = ratio > STATED_NOISE_FACTOR * (1 + 3 / np.sqrt(freedom)) and rms.max() > residuals.resolution
    if fit.known.voltage is not None and exceeds:
        kind, size = Kind.ABOVE_STATED_NOISE, ratio
    elif rms.max() > VOLTAGE_NOISE and np.median(np.abs(residuals.values), 0).max() > 0.7 * VOLTAGE_NOISE:
        kind, size = Kind.VOLTAGE_NOISE, rms.max()
    elif (size := residuals.power_noise) > POWER_NOISE:
        kind = Kind.POWER_NOISE
    elif (size := 1 - fit.kept.sum() / fit.readings.usable.sum()) > MOST_LOST:
        kind = Kind.LOST_SNAPSHOTS
    else:
        return None
    worst = np.argsort(-rms)[:3]
    return Verdict.of(kind, residuals.model.sensors[worst[rms[worst] > 0.7 * rms.max()]], size=size)


def _kinship(residuals: Residuals) -> Verdict | None:
    """Large residuals that two meters have in common, beyond what the learned noise allows."""
    w = residuals.precision
    large = np.sqrt(residuals.mean_squares) > max(LARGE_RESIDUAL * residuals.drop_std, residuals.step)
    large &= np.diag(w) * residuals.fit.noise.voltage**2 > 0.01
    # Clocks that are off alike make neighbours stray together
    if large.sum() < 2 or residuals.power_error[::2].any():
        return None
    # A spike that could not be placed is shared among several meters
    limit = 3 * np.sqrt(np.diag(w).clip(0))
    weighted = residuals.weighted.clip(-limit, limit)
    excess = (_correlation(weighted.T @ weighted) - _correlation(w)) * np.outer(large, large)
    # Meters that drift stray together too, but only slowly
    changes = np.diff(residuals.values, axis=0)
    excess *= np.outer(*2 * [products(changes, changes) / len(changes) > SLOWEST * residuals.mean_squares])
    if excess.max() < LEAST_KINSHIP + ACCUSATION / np.sqrt(len(weighted)):
        return None
    return Verdict.of(Kind.KINSHIP, residuals.model.sensors[list(divmod(int(excess.argmax()), len(w)))])


def _correlation(covariance: Floats) -> Floats:
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)).clip(1e-300))


def _lines(residuals: Residuals, chains: Ints) -> Ints:
    return np.flatnonzero(np.isin(residuals.model.feeder.chain, chains))
